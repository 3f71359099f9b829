"""What a subject is, where its frame lies and what made it. Nothing else decides these."""

import json
import zlib
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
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
from .sized_template import TemplateSize

BRAIN_FROM_T1 = "The brain was segmented in the T1-weighted image."
# In a folder that make_subject wrote, this file says so.
_RECORD = "mne-calderon.json"
# Head models of the template, down to 320 triangles a surface, have its scalp to within
# this, in the median over the upper head.
_SAME_SCALP = 0.002
# The voxels of the white matter and the lateral ventricles on each side, counted in
# fsaverage's aseg.mgz. No person has all four to within the tolerance, which is a guess
# at how far releases of FreeSurfer differ.
_TEMPLATE_VOXELS = {2: 257_534, 41: 262_165, 4: 21_472, 43: 19_705}
_COUNT_TOLERANCE = 0.01
# The images whose edits count.
_EDITABLE = "T1.mgz", "aseg.mgz", "head.mgz"
# In seconds. A file this much younger than the record was not copied along with it. The
# FAT file system keeps times no more finely.
_LATER = 2


class Subject(NamedTuple):
    """A subject's folder. Its T1 and its aseg need not exist."""

    folder: Path
    t1: Path
    aseg: Path
    #: Its surface RAS, if one of those images defines it.
    frame: Frame | None
    #: What make_subject says of the folder. It is empty if another program wrote that.
    record: dict[str, Any]
    #: For the template or a copy, what make_subject or ``mne.scale_mri`` made of its size.
    template: TemplateSize | None

    @property
    def is_template(self) -> bool:
        """Whether the anatomy is fsaverage's, under any name and at any scale."""
        return self.template is not None

    @property
    def age(self) -> float | None:
        """The age in years that make_subject was given."""
        return self.record.get("age")

    @property
    def made_by(self) -> str | None:
        """The release of make_subject that wrote the folder, if one did."""
        return self.record.get("made_by")

    @property
    def is_ours_alone(self) -> bool:
        """Whether make_subject wrote the folder, and recon-all has left no logs in it."""
        return bool(self.made_by) and not (self.folder / "scripts").exists()

    @property
    def labels(self) -> Path:
        """Where make_subject puts the tissues of the whole head."""
        return self.folder / "mri" / "head.mgz"

    @property
    def has_labels(self) -> bool:
        """Whether that file is there. Other programs may give its name to other things."""
        return bool(self.made_by) and self.labels.is_file()

    @property
    def has_old_skull(self) -> bool:
        """Whether the folder is of format 1, whose release took grey marrow for scalp."""
        return "crc32" not in self.record

    @property
    def head_inputs(self) -> dict[str, Path]:
        """The images whose change makes a head model out of date."""
        images = dict(t1=self.t1, aseg=self.aseg)
        return dict(images, labels=self.labels) if self.has_labels else images

    @property
    def brain_origin(self) -> str:
        """A sentence, with a space after it, on where make_subject took a brain from."""
        if not self.made_by or self.is_template:
            return ""
        return f"{self.record.get('brain', BRAIN_FROM_T1)} "

    @property
    def origin(self) -> str:
        """How make_subject labelled the head, in sentences."""
        return self.brain_origin + str(self.record.get("head", ""))

    @property
    def warnings(self) -> list[str]:
        """The warnings that it gave as it did so."""
        return list(self.record.get("warnings", ()))

    @property
    def childlike(self) -> str:
        """A sentence on why the head looks like a child's, if it does."""
        return str(self.record.get("childlike", ""))

    def is_as_written(self, image: Path) -> bool:
        """Tell whether an image is known to be as make_subject left it."""
        return self.record.get("crc32", {}).get(image.name) == _checksum(image)

    def was_edited(self, image: Path) -> bool:
        """Go by an image's checksum, or by its age if the record has no checksums."""
        if not image.is_file():
            return False
        if "crc32" in self.record:
            return not self.is_as_written(image)
        return image.stat().st_mtime > (self.folder / _RECORD).stat().st_mtime + _LATER


def _checksum(path: Path) -> int:
    return zlib.crc32(path.read_bytes())


def write_subject_record(
    folder: Path, t1: str | None, warnings: Sequence[str], **facts: Any
) -> None:
    """Say what made a folder, from the T1 of this name or else from the template."""
    record = dict(
        made_by=f"mne_calderon.make_subject, version {version('mne-calderon')}",
        template=t1 is None,
        t1=t1 and Path(t1).name,
        **facts,
        warnings=list(warnings),
        crc32={name: _checksum(folder / "mri" / name) for name in _EDITABLE},
    )
    (folder / _RECORD).write_text(json.dumps(record, indent=2), encoding="utf-8")


def _read_record(folder: Path) -> dict[str, Any]:
    with suppress(OSError, TypeError, ValueError):
        return dict(json.loads((folder / _RECORD).read_bytes()))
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


def _own_size(folder: Path) -> TemplateSize | None:
    if not _holds_template(folder):
        return None
    record = _read_record(folder)
    scale = np.ones(3) * record.get("scale", 1)
    return TemplateSize(scale, record.get("age"), record.get("fitted", False))


def _template_size(folder: Path) -> TemplateSize | None:
    with suppress(OSError):
        scaling = mne.coreg.read_mri_cfg(folder.name, folder.parent)
        if size := _own_size(folder.parent / scaling["subject_from"]):
            return size._replace(scale=size.scale * scaling["scale"], is_fitted=True)
    return _own_size(folder)


def read_subject(folder: Path) -> Subject:
    """Describe a subject's folder, however little it holds."""
    return Subject(
        folder,
        subject_t1(folder),
        subject_aseg(folder),
        folder_frame(folder),
        _read_record(folder),
        _template_size(folder),
    )


def is_template_head(head: Head) -> bool:
    """Tell whether a head model has the template's scalp, at a size that is nobody's own."""
    if head.frame.is_average:
        return True
    return _may_be_template(head.frame) and _is_template_scalp(outer_surface(head))
