"""The images that a subject's head is built from, and the frame that they define."""

from pathlib import Path
from typing import Any, NamedTuple

from mne.utils import warn

from ..._adapter.base.files import PathLike
from ..._adapter.model.growth import cover_at
from ..._core.geometry.frame import Frame
from ..images.frames import frame_of_images, own_frame
from ..images.lesion_mask import read_lesion
from ..images.reading import Header, Image, open_image
from .fiducials import identified
from .folder import ASEGS, folder_of, subject_folder
from .sized_template import TemplateSize
from .subject import Subject, read_subject


class SubjectFiles(NamedTuple):
    """What a head is built from. The template, or a scaled copy of it, has a size."""

    t1: Header | None
    aseg: Header | None
    frame: Frame
    subject: Subject | None = None
    template: TemplateSize | None = None
    #: True in the voxels of a lesion.
    lesion: Image | None = None
    #: Whether the caller named a T1 or an aseg in place of the subject's own.
    are_images_given: bool = False

    @property
    def is_plain_template(self) -> bool:
        """Whether the head is the template, with nothing that the user drew or gave."""
        if self.template is None or self.subject is None or self.are_images_given:
            return False
        images = self.subject.head_inputs.values() if self.subject.made_by else ()
        return not any(map(self.subject.was_edited, images))

    def at_age(self, age: float | None) -> "SubjectFiles":
        """Take an age in place of the subject's own, if one is given."""
        if age is None:
            return self
        if self.template and cover_at(age) != cover_at(self.template.age):
            warn(
                f"The age of {age:g} years sets only the skull's conductivity, since this "
                "template was made for another age. For its size and the thickness of its "
                "skull and scalp, give that age to make_subject."
            )
        return self._replace(frame=self.frame._replace(age=age))


def _in_folder(folder: Path, image: Any) -> Any:
    """As in MNE, a bare name may be that of a file in the subject's mri folder."""
    is_name = isinstance(image, str) and not Path(image).is_file()
    if is_name and (folder / "mri" / image).is_file():
        return folder / "mri" / image
    return image


def _of_images(t1: Any, aseg: Any) -> SubjectFiles:
    if t1 is None:
        raise ValueError("Give a subject, or a T1-weighted image as t1")
    image = open_image(t1, "t1")
    labels = None if aseg is None else open_image(aseg, "aseg")
    return SubjectFiles(image, labels, identified(own_frame(image), folder_of(t1)))


def _of_folder(folder: Path, t1: Any, aseg: Any) -> SubjectFiles:
    found = read_subject(folder)
    are_given = t1 is not None or aseg is not None
    size = found.template if t1 is None else None
    # The template's T1 is an average too blurred to show its skull.
    if t1 is None and not found.is_template and found.t1.is_file():
        t1 = found.t1
    if aseg is None and found.aseg.is_file():
        aseg = found.aseg
    if t1 is None and aseg is None:
        raise FileNotFoundError(
            f"{folder / 'mri'} has none of {', '.join(ASEGS)}, and no T1 of a person in "
            "which to find the brain. Name the file as aseg or t1."
        )
    image = None if t1 is None else open_image(_in_folder(folder, t1), "t1")
    labels = None if aseg is None else open_image(_in_folder(folder, aseg), "aseg")
    given = [header for header in (image, labels) if header is not None]
    frame = found.frame or frame_of_images(given, folder)
    is_average = size is not None and size.is_scaled and not size.is_fitted
    frame = identified(frame, folder)._replace(age=found.age, is_average=is_average)
    return SubjectFiles(image, labels, frame, found, size, are_images_given=are_given)


def find_subject(
    subject: str | None,
    subjects_dir: PathLike | None,
    t1: Any,
    aseg: Any,
    lesion: Any = None,
) -> SubjectFiles:
    """Open the images that are given, and else the subject's."""
    if subject is None:
        files = _of_images(t1, aseg)
    else:
        folder = subject_folder(subject, subjects_dir)
        files, lesion = _of_folder(folder, t1, aseg), _in_folder(folder, lesion)
    if lesion is None:
        return files
    return files._replace(lesion=read_lesion(lesion, files.frame))
