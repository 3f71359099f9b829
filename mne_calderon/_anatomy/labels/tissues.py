"""The tissue of each voxel, from labels or probability maps, and its conductivity."""

from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from mne.utils import logger

from ..._adapter.base.files import atomic_write
from ..._adapter.base.private_mne import check_option, validate_type
from ..._adapter.model.compartments import check_conductivity
from ..._adapter.model.roles import plain_name
from ..._core.geometry.frame import SURFACE_RAS, Frame
from ..._core.geometry.head import AIR, Role
from ..folders.fiducials import identified
from ..folders.folder import folder_of
from ..images.frames import conformed, own_frame, subject_frame
from ..images.reading import Header, Image, open_image, read_image
from ..images.volume import MAX_COMPARTMENTS, Volume

#: The labels of SimNIBS's charm.
SIMNIBS = {
    1: "white",
    2: "grey",
    3: "csf",
    4: "bone",
    5: "scalp",
    6: "eyes",
    7: "compact_bone",
    8: "spongy_bone",
    9: "blood",
    10: "muscle",
    11: "cartilage",
    12: "fat",
}
#: The labels that subject_head saves.
HEAD = dict(enumerate(["scalp", "skull", "csf", "brain", "grey", "white"], 1))
_PRESETS = dict(simnibs=SIMNIBS, head=HEAD)
#: In S/m. The first five are from FieldTrip's tutorial on FEM head models, and the others
#: from SimNIBS.
TISSUE_CONDUCTIVITY = {
    "grey": 0.33,
    "white": 0.14,
    "csf": 1.79,
    "skull": 0.01,
    "scalp": 0.43,
    "eyes": 0.5,
    "compact_bone": 0.008,
    "spongy_bone": 0.025,
    "blood": 0.6,
    "muscle": 0.16,
    "cartilage": 0.88,
    "fat": 0.078,
}
_SYNONYMS = dict(
    eye="eyes",
    eye_balls="eyes",
    eyeballs="eyes",
    compact="compact_bone",
    compacta="compact_bone",
    cortical_bone="compact_bone",
    bone_compact="compact_bone",
    spongy="spongy_bone",
    spongiosa="spongy_bone",
    diploe="spongy_bone",
    cancellous_bone="spongy_bone",
    bone_spongy="spongy_bone",
)
_TYPICAL_OF = {Role.BRAIN: "grey", Role.INTRACRANIAL: "grey", Role.BONE: "skull"}
# More unknown values than this are intensities, not labels that were forgotten. It is a
# guess.
_MOST_FORGOTTEN = 50


class Tissues(NamedTuple):
    """A volume that indexes a list of names, of which some may not occur."""

    volume: Volume
    names: list[str]
    frame: Frame


def _usual_conductivity(name: str, role: Role | None) -> float | None:
    """Look up a usual name, or else the typical tissue of the role."""
    key = plain_name(name)
    key = _SYNONYMS.get(key, key)
    if key not in TISSUE_CONDUCTIVITY and role:
        key = _TYPICAL_OF.get(role, role.value)
    return TISSUE_CONDUCTIVITY.get(key)


def choose_conductivity(
    names: Sequence[str],
    roles: Sequence[Role | None],
    given: Any,
    defaults: Mapping[str, float] | None = None,
) -> np.ndarray:
    """Take each tissue's conductivity as given, else from ``defaults``, else as usual."""
    validate_type(
        given, (Mapping, None), "conductivity", "a dict of S/m by name, or None"
    )
    given = {**(defaults or {}), **(given or {})}
    if given.pop("air", 0) != 0:
        raise ValueError(
            "The name 'air' is kept for an insulator. Give a tissue that conducts "
            "another name."
        )
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"conductivity has {unknown}, but the tissues are {list(names)}"
        )
    chosen = {
        name: given.get(name, _usual_conductivity(name, role))
        for name, role in zip(names, roles)
    }
    if missing := [name for name in names if chosen[name] is None]:
        raise ValueError(
            f"There is no default conductivity for {missing}. Give it in S/m, as in "
            f"conductivity={{{missing[0]!r}: 0.3}}, or use the names "
            f"{list(TISSUE_CONDUCTIVITY)}."
        )
    return check_conductivity(list(chosen.values()), names, "conductivity")


def _tissue_names(names: Sequence[Any], argument: str) -> tuple[list[str], list[int]]:
    """Return the distinct names other than air, and the number of each given one."""
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise TypeError(
            f"{argument} must name each tissue by a string, got {list(names)}"
        )
    tissues = [name for name in dict.fromkeys(names) if name.lower() != "air"]
    if not 0 < len(tissues) <= MAX_COMPARTMENTS:
        raise ValueError(
            f"{argument} must name from 1 to {MAX_COMPARTMENTS} tissues other than air, got "
            f"{len(tissues)}. Several labels may share a name."
        )
    return tissues, [tissues.index(name) if name in tissues else AIR for name in names]


def distinct_values(data: np.ndarray) -> np.ndarray:
    """Sort only the first voxel of each run, which is far quicker for labels."""
    flat = data.ravel("K")
    return np.unique(np.r_[flat[0], flat[1:][flat[1:] != flat[:-1]]])


def relabel(
    image: Image, values: np.ndarray, table: Mapping[int, int], cure: str
) -> Volume:
    """Look up the image's distinct ``values``. ``cure`` is for those that the table lacks."""
    labels = np.round(values.astype(float))
    if (fractional := np.abs(values - labels) > 0.01).any():
        raise ValueError(
            f"{image.name} has values such as {values[fractional][0]:.4g}, so it holds "
            "intensities, probabilities or interpolated labels. Give a segmentation, and "
            "resample it only by nearest neighbours."
        )
    unknown = sorted({int(label) for label in labels} - set(table))
    if len(unknown) > _MOST_FORGOTTEN:
        raise ValueError(
            f"{image.name} has {len(unknown)} unknown values, from {unknown[0]} to "
            f"{unknown[-1]}, so it looks like an intensity image. Segment it first. If "
            f"they are labels: {cure}"
        )
    if unknown:
        raise ValueError(f"{image.name} has the unknown label(s) {unknown}. {cure}")
    tissues = np.array([table[int(label)] for label in labels], np.int8)
    # Most of an image is its first value, the background.
    found = np.full_like(image.data, tissues[0], np.int8)
    others = values[0] != image.data.T
    found.T[others] = tissues[np.searchsorted(values, image.data.T[others])]
    return Volume(found, image.affine)


def _frame_of(header: Header, t1: Any) -> Frame:
    frame = own_frame(header) if t1 is None else subject_frame(t1)
    frame = identified(frame, folder_of(header.name if t1 is None else t1))
    logger.info(f"The head model will be in {frame}")
    return frame


def _from_labels(image: Any, tissues: Any, t1: Any) -> Tissues:
    validate_type(
        tissues,
        (Mapping, str),
        "tissues",
        "a dict of names by label, 'simnibs' or 'head'",
    )
    if isinstance(tissues, str):
        check_option("tissues", tissues, tuple(_PRESETS))
        tissues = _PRESETS[tissues]
    if not all(isinstance(label, Real) and label % 1 == 0 for label in tissues):
        raise TypeError(
            "tissues must map whole numbers to names, as in {1: 'scalp', 2: 'skull'}, but "
            f"its keys are {list(tissues)}"
        )
    names, numbers = _tissue_names(list(tissues.values()), "tissues")
    table = {0: AIR} | dict(zip(map(int, tissues), numbers))
    cure = "Give each a name in tissues, which may be 'air'."
    header = open_image(image, "image")
    frame = _frame_of(header, t1)
    read = read_image(header, frame)
    return Tissues(relabel(read, distinct_values(read.data), table, cure), names, frame)


def _from_maps(maps: Mapping[str, Any], t1: Any) -> Tissues:
    """Take the likeliest tissue, where tissue is likelier than air."""
    names, numbers = _tissue_names(list(maps), "image")
    headers = [open_image(given, f"image[{name!r}]") for name, given in maps.items()]
    volume, frame = None, _frame_of(headers[0], t1)
    for header, number in zip(headers, numbers):
        data, affine, source = read_image(header, frame)
        if volume is None:
            volume = Volume(np.full(data.shape, AIR, np.int8), affine)
            best, total = np.zeros((2, *data.shape), np.float32)
        if data.shape != best.shape or not np.allclose(
            affine, volume.affine, atol=1e-6
        ):
            raise ValueError(
                f"{source} is not on the grid of the first map. Resample all maps to one."
            )
        if data.min() < -0.05 or data.max() > 1.05:
            raise ValueError(
                f"{source} has values from {data.min():.4g} to {data.max():.4g}, but a "
                "probability map runs from 0 to 1. Scale it."
            )
        if number != AIR:
            volume.labels[data > best] = number
            best, total = np.maximum(best, data), total + data
    assert volume is not None
    if (total > 1.5).sum() > 0.01 * (total > 0.5).sum():
        raise ValueError(
            f"The maps in image add up to {total.max():.2g}, so they overlap. Each must "
            "hold its own tissue alone, without those inside it."
        )
    volume.labels[total < 0.5] = AIR
    return Tissues(volume, names, frame)


def read_tissues(image: Any, tissues: Any, t1: Any) -> Tissues:
    """Read labels or probability maps."""
    if not isinstance(image, Mapping):
        found = _from_labels(image, tissues, t1)
    elif tissues is None:
        found = _from_maps(image, t1)
    else:
        raise ValueError(
            "The keys of image already name the tissues; leave tissues out"
        )
    if (found.volume.labels == AIR).all():
        raise ValueError(
            "image holds nothing but air. Check the image, and the label names in tissues."
        )
    return found


def label_endings(frame: Frame) -> tuple[str, ...]:
    """Return the kinds of file that are read back into the same frame."""
    return (".mgz",) if frame.kind == SURFACE_RAS else (".nii", ".nii.gz")


def write_labels(path: Path, tissues: Tissues) -> None:
    """Save a subject's labels, by the numbers in ``HEAD``."""
    (volume, names, frame), kind = tissues, nibabel.Nifti1Image
    if frame.kind == SURFACE_RAS:
        volume, kind = conformed(volume), nibabel.MGHImage
    number = {name: label for label, name in HEAD.items()}
    labels = np.array([*(number[name] for name in names), 0], np.uint8)[volume.labels]
    in_mm = np.diag([1e3, 1e3, 1e3, 1]) @ frame.to_scanner @ volume.affine
    with atomic_write(path) as draft:
        kind(labels, in_mm).to_filename(draft)
    logger.info(f"Wrote {path}")
