"""The labels of a subject's head in a file, such as ``mri/head.mgz``, which users may edit."""

from pathlib import Path

import nibabel
import numpy as np
from mne.utils import logger, warn

from ..._adapter.base.files import atomic_write
from ..._adapter.model.roles import LESION, decide_roles
from ..._core.geometry.frame import SURFACE_RAS, Frame
from ..._core.geometry.head import AIR
from ..folders.inputs import SubjectFiles
from ..folders.subject import Subject
from ..images.frames import conformed
from ..images.reading import Image, open_image, read_image
from ..images.volume import on_cubes
from ..images.voxels import distinct_values
from .checks import check_labels
from .tissues import HEAD, HEAD_ROLES, Tissues, relabel
from .whole_head import Labelled, label_subject, tissue_names

_LABEL_OF = {name: label for label, name in HEAD.items()}
# Air around the head, so that no sample of the labels reaches the edge of the grid.
_MARGIN = 6e-3


def label_endings(frame: Frame) -> tuple[str, ...]:
    """Return the kinds of file that are read back into the same frame."""
    return (".mgz",) if frame.kind == SURFACE_RAS else (".nii", ".nii.gz")


def write_labels(path: Path, tissues: Tissues) -> None:
    """Save a subject's labels, by the numbers in ``HEAD``."""
    (volume, names, frame), kind = tissues, nibabel.Nifti1Image
    if frame.kind == SURFACE_RAS:
        volume, kind = conformed(volume), nibabel.MGHImage
    labels = np.array([*(_LABEL_OF[name] for name in names), 0], np.uint8)[
        volume.labels
    ]
    in_mm = np.diag([1e3, 1e3, 1e3, 1]) @ frame.to_scanner @ volume.affine
    with atomic_write(path) as draft:
        kind(labels, in_mm).to_filename(draft)


def as_read(tissues: Tissues) -> Tissues:
    """Put labels on the grid on which ``read_labels`` gives them."""
    return tissues._replace(volume=on_cubes(tissues.volume, _MARGIN, _MARGIN))


def read_labels(path: Path, frame: Frame, white: bool) -> Tissues:
    """Read what ``write_labels`` saved, on any grid."""
    image = read_image(open_image(path, "labels"), frame)
    values = distinct_values(image.data)
    present = {HEAD.get(round(float(value))) for value in values}
    names = tissue_names(white)
    if LESION in present:
        names.append(LESION)
    same = dict(brain="grey") if white else dict(grey="brain", white="brain")
    table = {
        label: names.index(same.get(name, name))
        for label, name in HEAD.items()
        if name in present
    }
    key = ", ".join(f"{label} for {name}" for label, name in HEAD.items())
    cure = f"Its labels must be 0 for air, {key}."
    volume = relabel(image, values, table | {0: AIR}, cure)
    found = {names[tissue] for tissue in table.values()}
    if missing := [name for name in names if name not in found]:
        raise ValueError(f"{path} has no voxel of {' or '.join(missing)}. {cure}")
    return as_read(Tissues(volume, names, frame))


def _stored_head(subject: Subject, frame: Frame, white: bool) -> Labelled:
    logger.info(f"Reading the tissues from {subject.labels}")
    tissues, origin = read_labels(subject.labels, frame, white), subject.origin
    if subject.was_edited(subject.labels):
        origin += " The labels were then edited."
    else:
        for message in subject.warnings:
            warn(message)
    if not subject.is_as_written(subject.labels):
        check_labels(tissues.volume, decide_roles(tissues.names, HEAD_ROLES))
    return Labelled(tissues, origin, subject.childlike)


def _uses_stored_head(subject: Subject, are_images_given: bool) -> bool:
    """Choose between ``head.mgz`` and labelling anew, so that no edit is lost in silence."""
    is_edited = subject.was_edited(subject.labels)
    if are_images_given:
        if is_edited:
            warn(
                f"The edits of {subject.labels} are not used, since the head is labelled "
                "anew from the t1 or aseg that you gave. Leave both out to use the edits."
            )
        return False
    changed = [path for path in (subject.t1, subject.aseg) if subject.was_edited(path)]
    if changed and is_edited:
        warn(
            f"Both {subject.labels} and {changed[0].name} were edited, and only the first is "
            f"used. Delete it to label the head anew from {changed[0].name}."
        )
    elif changed:
        logger.info(f"{changed[0]} was edited, so the head is labelled anew from it")
    elif subject.has_old_skull and not is_edited:
        logger.info(
            f"{subject.labels} is of a release that found the skull less well, so the head "
            "is labelled anew"
        )
        return False
    return is_edited or not changed


def _stored_lesion(subject: Subject, frame: Frame) -> Image | None:
    image = read_image(open_image(subject.labels, "labels"), frame)
    mask = image.data == _LABEL_OF[LESION]
    return image._replace(data=mask) if mask.any() else None


def head_labels(files: SubjectFiles, white: bool) -> Labelled:
    """Read the head that ``make_subject`` labelled, or else label it from the images."""
    subject = files.subject
    if subject is None or not subject.has_labels:
        return label_subject(files, white)
    if _uses_stored_head(subject, files.are_images_given):
        labelled = _stored_head(subject, files.frame, white)
    elif (stored := _stored_lesion(subject, files.frame)) is not None:
        labelled = label_subject(files._replace(lesion=stored), white)
    else:
        return label_subject(files, white)
    if files.lesion is None:
        return labelled
    return labelled.with_lesion(files.lesion)
