"""What a subject is, where its frame lies and what made it. Nothing else decides these."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from ..._core.geometry.frame import SAME_PLACE, Frame, shift_between
from ..._core.geometry.head import Head
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import nearest
from ..._core.inspection.heads import outer_surface
from ..images.reading import open_image
from .folder import (
    TEMPLATE,
    folder_frame,
    subject_aseg,
    subject_scalp,
    subject_t1,
    template_scalp,
)

#: In a folder that make_subject wrote, this file says so.
RECORD = "mne-calderon.json"
# Head models of the template, down to 320 triangles a surface, have its scalp to within
# this, in the median over the upper head.
_SAME_SCALP = 0.002
# The voxels of the white matter and the lateral ventricles on each side, counted in
# fsaverage's aseg.mgz. No person has all four to within the tolerance, which is a guess
# at how far releases of FreeSurfer differ.
_TEMPLATE_VOXELS = {2: 257_534, 41: 262_165, 4: 21_472, 43: 19_705}
_COUNT_TOLERANCE = 0.01


class Subject(NamedTuple):
    """A subject's folder. Its T1 and its aseg need not exist."""

    folder: Path
    t1: Path
    aseg: Path
    #: Its surface RAS, if one of those images defines it.
    frame: Frame | None
    #: The release of make_subject that wrote the folder. None for any other program.
    made_by: str | None
    #: For the template or a copy, the factors by which ``mne.scale_mri`` stretched it.
    template_scale: np.ndarray | None

    @property
    def is_template(self) -> bool:
        """Whether the anatomy is fsaverage's, under any name and at any scale."""
        return self.template_scale is not None


def _read_record(folder: Path) -> dict[str, Any]:
    with suppress(OSError, TypeError, ValueError):
        return dict(json.loads((folder / RECORD).read_bytes()))
    return {}


def _may_be_template(frame: Frame | None) -> bool:
    """Check that surface RAS is scanner RAS, as for the template and few people."""
    if frame is None or frame.to_scanner is None:
        return True
    return shift_between(frame.to_scanner, np.eye(4)) < SAME_PLACE


def _is_template_scalp(scalp: Mesh) -> bool:
    points = template_scalp().mesh.vertices
    upper = points[points[:, 2] > 0]
    return bool(np.median(nearest(scalp, upper).distances) < _SAME_SCALP)


def _is_template_aseg(path: Path) -> bool:
    labels = np.asarray(open_image(path, "aseg").image.dataobj)
    return all(
        abs(np.count_nonzero(labels == label) / count - 1) < _COUNT_TOLERANCE
        for label, count in _TEMPLATE_VOXELS.items()
    )


def _holds_template(folder: Path) -> bool:
    """Go by make_subject's record, else by the name, else by the anatomy itself."""
    if "template" in (record := _read_record(folder)):
        return bool(record["template"])
    if folder.name == TEMPLATE:
        return True
    if not _may_be_template(folder_frame(folder)):
        return False
    with suppress(Exception):  # whoever needs a damaged file will report it
        if subject_aseg(folder).is_file():
            return _is_template_aseg(subject_aseg(folder))
        scalp = subject_scalp(folder)
        return scalp is not None and _is_template_scalp(scalp.mesh)
    return False


def _template_scale(folder: Path) -> np.ndarray | None:
    with suppress(OSError):
        scaling = mne.coreg.read_mri_cfg(folder.name, folder.parent)
        if _holds_template(folder.parent / scaling["subject_from"]):
            return np.ones(3) * scaling["scale"]
    return np.ones(3) if _holds_template(folder) else None


def read_subject(folder: Path) -> Subject:
    """Describe a subject's folder, however little it holds."""
    return Subject(
        folder,
        subject_t1(folder),
        subject_aseg(folder),
        folder_frame(folder),
        _read_record(folder).get("made_by"),
        _template_scale(folder),
    )


def is_template_head(head: Head) -> bool:
    """Tell whether a head model has the template's scalp, at the template's own size."""
    return _may_be_template(head.frame) and _is_template_scalp(outer_surface(head))
