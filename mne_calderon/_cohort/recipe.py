"""The head model that a command, a row or a recording asks for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .._adapter.base.files import PathLike
from .._anatomy.folders.bem_surfaces import subject_surfaces, surface_files
from .._anatomy.folders.fiducials import fiducials_file, is_file_name
from .._anatomy.folders.folder import TEMPLATE, subject_aseg, subject_folder, subject_t1
from .._anatomy.folders.subject import read_subject
from .._anatomy.images.reading import image_file
from .._api.anatomy import add_csf
from .._api.bem import SymmetricBEM, as_bem
from .._api.subject import subject_head

#: The tissues whose conductivity has a flag and a column, such as ``skullc``.
TISSUES = "brain", "csf", "skull", "scalp"


class Recipe(NamedTuple):
    """A BEM file, or else a subject's surfaces or images, and what to do with them."""

    bem: PathLike | None
    subject: str
    subjects_dir: PathLike | None
    from_mri: bool = False
    ico: int | None = 4
    refine: int = 0
    csf: PathLike | None = None
    #: In S/m, for those of ``TISSUES`` that are not to keep their own.
    conductivity: Mapping[str, float] = {}
    #: Whether a scalp is needed. Without, the inner skull will do.
    all_layers: bool = True

    @property
    def folder(self) -> Path:
        """The subject's folder."""
        return subject_folder(self.subject, self.subjects_dir)

    def inputs(self) -> dict[str, Any]:
        """Name the settings and the files that the head's geometry is made from."""
        inputs: dict[str, Any] = dict(ico=self.ico, refine=self.refine, csf=self.csf)
        if self.bem is not None:
            return inputs | dict(bem=self.bem)
        if self.from_mri:
            return inputs | read_subject(self.folder).head_inputs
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
        if self.csf is not None:
            aseg = image_file(self.csf, "csf")
            bem = as_bem(add_csf(bem, aseg, n_jobs=n_jobs), n_jobs)
        return bem.with_conductivity(self.conductivity) if self.conductivity else bem
