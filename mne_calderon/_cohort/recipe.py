"""The head that a row or a command asks for, and the last one made, which rows share."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import mne

from .._adapter.base.files import PathLike, existing_file
from .._adapter.base.running import caught_warnings
from .._anatomy.folders.bem_surfaces import subject_surfaces, surface_files
from .._anatomy.folders.fiducials import fiducials_file, is_file_name
from .._anatomy.folders.folder import TEMPLATE, subject_aseg, subject_folder, subject_t1
from .._api.anatomy import add_csf
from .._api.bem import SymmetricBEM, as_bem, solving
from .._api.positions import has_coils, moving_coils
from .._api.problem import read_problem
from .._api.subject import subject_head
from .._core.sensors.moving_coils import MovingCoils


class Recipe(NamedTuple):
    """A BEM file, or else a subject's surfaces or images, and what to do with them."""

    bem: PathLike | None
    subject: str
    subjects_dir: PathLike | None
    from_mri: bool = False
    ico: int | None = 4
    refine: int = 0
    csf: PathLike | None = None
    #: Whether a scalp is needed. Without, the inner skull will do.
    all_layers: bool = True

    @property
    def folder(self) -> Path:
        """The subject's folder."""
        return subject_folder(self.subject, self.subjects_dir)

    def inputs(self) -> dict[str, Any]:
        """Name the settings and the files that the head is made from."""
        inputs: dict[str, Any] = dict(ico=self.ico, refine=self.refine, csf=self.csf)
        if self.bem is not None:
            return inputs | dict(bem=self.bem)
        if self.from_mri:
            folder = self.folder
            return inputs | dict(t1=subject_t1(folder), aseg=subject_aseg(folder))
        return inputs | surface_files(self.folder)

    def mri(self) -> Path | None:
        """Return an image to draw the head over."""
        if not self.subject:
            return None
        try:
            paths = subject_t1(self.folder), subject_aseg(self.folder)
        except (OSError, ValueError):  # a BEM file needs no subject
            return None
        return next(filter(Path.is_file, paths), None)

    def fiducials(self, given: PathLike | None) -> PathLike | None:
        """Take those of the head's subject by default, or those that a BEM file holds."""
        if not given and self.bem is not None:
            return None
        name = given or self.subject
        if name == TEMPLATE or is_file_name(name):
            return name
        return fiducials_file(str(name), self.subjects_dir)

    def make(self, n_jobs: int | None) -> SymmetricBEM:
        """Build and check the head, leaving the assembly for later."""
        surfs: Any = self.bem
        if self.from_mri:
            if self.bem is not None or self.csf is not None or self.ico != 4:
                raise ValueError(
                    "A head model that is built from the MRI (from_mri) has its own "
                    "surfaces and CSF, so leave out bem, csf and ico"
                )
            surfs = subject_head(self.subject, self.subjects_dir, n_jobs=n_jobs)
        elif self.bem is None:
            surfs = subject_surfaces(self.folder, self.ico, all_layers=self.all_layers)
        bem = as_bem(surfs, n_jobs, self.refine)
        if self.csf is None:
            return bem
        return as_bem(
            add_csf(bem, existing_file(self.csf, "csf"), n_jobs=n_jobs), n_jobs
        )


class _Made(NamedTuple):
    key: object
    bem: SymmetricBEM
    messages: list[str]


# The last head as it was made, and as its last row changed it.
_last: list[_Made] = []
# The coils solved for a head, which go when it does.
_coils: WeakKeyDictionary[SymmetricBEM, MovingCoils] = WeakKeyDictionary()


def forget_model() -> None:
    """Free the last head's memory."""
    _last.clear()


def shared_model(
    recipe: Recipe, key: object, conductivity: Mapping[str, float], n_jobs: int | None
) -> SymmetricBEM:
    """Make a head, unless the last one had the same ``key``. Its warnings come again."""
    last = _last[:]  # another thread may forget it
    if not last or last[0].key != key:
        del last[:], _last[:]
        with caught_warnings() as messages:
            bem = recipe.make(n_jobs)
        last.append(_Made(key, bem, messages))
    for message in last[0].messages:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if not conductivity:
        del last[1:]
    elif last[-1].key != conductivity:
        last[1:] = [
            _Made(conductivity, last[0].bem.with_conductivity(conductivity), [])
        ]
    _last[:] = last
    return last[-1].bem


def shared_forward(
    info: Any, trans: Any, src: Any, bem: SymmetricBEM, **options: Any
) -> mne.Forward:
    """Make a Forward, from those of earlier rows if only the head position differs."""
    problem = read_problem(info, trans, src, bem, **options)
    if not has_coils(problem):
        return problem.solve()
    # Taken out while in use, so that another thread starts its own.
    coils = moving_coils(problem, _coils.pop(bem, None))
    with solving(bem, None):
        readings, error = coils.readings(problem.channels.sensors, problem.n_bytes)
    _coils[bem] = coils
    return problem.forward(readings, error=error)
