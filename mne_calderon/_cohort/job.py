"""One Forward, as the command line, a table's row and a BIDS recording all describe it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import mne

from .._adapter.base.files import PathLike
from .._adapter.channels.info import INTRACRANIAL, names_of, read_info
from .._adapter.channels.references import names_references
from .._api.bem import SymmetricBEM
from .._api.montage import coregister, fit_montage
from .._placement.files.coordsystem import coordsystem_files
from .._placement.files.reading import montage_for
from .corrections import Stage
from .recipe import Recipe

#: In place of a trans, this asks for a fit of the digitised points to the scalp.
AUTO = "auto"


class Alignment(NamedTuple):
    """How the sensors get onto the head: by a trans, which may be ``AUTO``, or a montage."""

    trans: PathLike | None = None
    montage: PathLike | None = None
    #: Those of the head model, for a fit.
    fiducials: PathLike | None = None

    @property
    def is_fitted(self) -> bool:
        """Whether the trans is to be found."""
        return self.montage is not None or self.trans == AUTO

    def inputs(self) -> dict[str, Any]:
        """Name the settings and the files that it takes."""
        if isinstance(self.montage, Path):
            return self._asdict() | dict(coordsystem=coordsystem_files(self.montage))
        return self._asdict()

    def apply(
        self, info: Any, make_model: Callable[[], SymmetricBEM]
    ) -> dict[str, Any]:
        """Return ``bem``, ``info`` and ``trans``. Files are read before the long work."""
        if not self.is_fitted:
            return dict(bem=make_model(), info=info, trans=self.trans)
        given = read_info(info)
        if self.montage is None:
            bem = make_model()
            return dict(
                bem=bem, info=info, trans=coregister(given, bem, self.fiducials)
            )
        montage, bem = montage_for(given, self.montage), make_model()
        fitted, trans = fit_montage(given, bem, self.fiducials, montage=montage)
        return dict(bem=bem, info=fitted, trans=trans)


def choose_alignment(
    head: Recipe,
    trans: PathLike | None,
    montage: PathLike | None,
    fiducials: PathLike | None,
) -> Alignment:
    """Refuse options that do not go together, and find the fiducials for a fit."""
    if trans is not None and montage is not None:
        raise ValueError(
            "A fitted montage makes its own trans; give only one of the two"
        )
    alignment = Alignment(trans, montage)
    if trans == AUTO and not fiducials:
        with suppress(FileNotFoundError):  # this fit can do without them
            return alignment._replace(fiducials=head.fiducials(None))
        return alignment
    if alignment.is_fitted:
        return alignment._replace(fiducials=head.fiducials(fiducials))
    if fiducials:
        raise ValueError(
            "fiducials are used only for a fit to the scalp. Give a montage (--montage) or "
            f"the trans {AUTO}, or leave them out."
        )
    return alignment


class Options(NamedTuple):
    """The further arguments of ``make_forward_solution``."""

    meg: bool = True
    eeg: bool = True
    intracranial: bool = True
    compartments: str | Sequence[str] | None = None
    mindist: float = 0.0
    ignore_ref: bool = False


class Job(NamedTuple):
    """All that a Forward is made from."""

    head: Recipe
    alignment: Alignment
    info: Path
    src: Path
    options: Options = Options()

    def inputs(self) -> dict[str, Any]:
        """Name the settings and the files, for the output's record."""
        own = dict(
            info=self.info, src=self.src, conductivity=dict(self.head.conductivity)
        )
        return (
            self.head.inputs() | self.alignment.inputs() | own | self.options._asdict()
        )

    def stages(self) -> set[Stage]:
        """List the stages that it passes through, of those that were ever corrected."""
        stages = set()
        if self.head.from_mri:
            stages.add(Stage.HEAD_FROM_IMAGE)
        if self.alignment.is_fitted or names_references(read_info(self.info)):
            stages.add(Stage.PLACEMENT)
        return stages

    def _needs_scalp(self, info: mne.Info) -> bool:
        kinds = INTRACRANIAL if self.options.intracranial else {}
        electric = names_of(info, eeg=self.options.eeg, **kinds)
        return self.alignment.is_fitted or bool(electric)

    def arguments(self, make: Callable[[Recipe], SymmetricBEM]) -> dict[str, Any]:
        """Make the head and place the sensors, for ``make_forward_solution``."""
        head = self.head._replace(all_layers=self._needs_scalp(read_info(self.info)))
        placed = self.alignment.apply(self.info, partial(make, head))
        return placed | dict(src=self.src) | self.options._asdict()
