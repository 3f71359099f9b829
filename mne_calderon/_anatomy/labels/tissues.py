"""The tissue of each voxel, from labels or probability maps, and its conductivity."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mne.utils import logger

from ..._adapter.base.files import existing_file
from ..._adapter.base.private_mne import check_option, validate_type
from ..._adapter.model.compartments import check_conductivity
from ..._adapter.model.roles import LESION, plain_name
from ..._core.geometry.frame import Frame
from ..._core.geometry.head import AIR, Role
from ..._core.runtime.threads import fill_in_parts
from ..folders.fiducials import identified
from ..folders.folder import folder_of
from ..images.dicom import refuse_dicom
from ..images.frames import own_frame, subject_frame
from ..images.reading import Header, Image, open_image, read_image
from ..images.volume import MAX_COMPARTMENTS, Volume
from ..images.voxels import PLANES_PER_TASK, distinct_values
from .fieldtrip import read_fieldtrip
from .simnibs import CHARM, find_simnibs_labels

#: The labels that subject_head saves.
HEAD = dict(enumerate(["scalp", "skull", "csf", "brain", "grey", "white", LESION], 1))
#: Like CSF, a lesion lies inside the skull and holds no sources.
HEAD_ROLES = {LESION: "csf"}
_PRESETS = dict(simnibs=CHARM, head=HEAD)
#: In S/m. The first five are from FieldTrip's tutorial on FEM head models, and the others
#: from SimNIBS. A lesion has that of CSF, which fills a cavity or an old stroke.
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
    LESION: 1.79,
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
    data = image.data.T if np.isfortran(image.data) else image.data

    def look_up(part: slice) -> np.ndarray:
        some, others = np.full(data[part].shape, tissues[0]), values[0] != data[part]
        some[others] = tissues[np.searchsorted(values, data[part][others])]
        return some

    found = fill_in_parts(np.empty(data.shape, np.int8), look_up, PLANES_PER_TASK)
    found = found if data is image.data else found.T
    return Volume(found, image.affine)


def _frame_of(header: Header, t1: Any) -> Frame:
    frame = own_frame(header) if t1 is None else subject_frame(t1)
    frame = identified(frame, folder_of(header.name if t1 is None else t1))
    logger.info(f"The head model will be in {frame}")
    return frame


def may_name_its_labels(path: Path) -> bool:
    """Tell a folder of SimNIBS or a file of FieldTrip from a plain image."""
    return path.is_dir() or path.suffix.lower() == ".mat"


def _open_labels(image: Any, t1: Any) -> tuple[Header, Mapping[int, str] | None]:
    """Open an image, a folder of SimNIBS or a file of FieldTrip, with any names it gives."""
    if not isinstance(image, str | os.PathLike):
        return open_image(image, "image"), None
    path = Path(image).expanduser()
    if not may_name_its_labels(path):
        return open_image(path, "image"), None
    if not path.is_dir():
        labels, names = read_fieldtrip(existing_file(path, "image"), t1 is not None)
        return open_image(labels, str(path)), names
    if found := find_simnibs_labels(path):
        return open_image(found[0], "image"), found[1]
    refuse_dicom(path)
    raise FileNotFoundError(
        f"The folder {path} has neither the final_tissues.nii.gz of SimNIBS's charm nor the "
        "*_final_contr.nii.gz of its headreco. Give a subject's m2m folder, or a file of "
        "labels."
    )


def _names_of_labels(
    tissues: Any, own: Mapping[int, str] | None, source: str
) -> Mapping[int, str]:
    """Take the caller's names, or else those that came with the labels."""
    validate_type(
        tissues,
        (Mapping, str, None),
        "tissues",
        "a dict of names by label, 'simnibs' or 'head'",
    )
    # A folder of SimNIBS tells which of its programs wrote it, and so numbers it rightly.
    if own is not None and tissues in (None, "simnibs"):
        logger.info(f"The labels of {source} are {own}")
        return own
    if tissues is None:
        raise TypeError(
            f"{source} does not name its labels, so tissues must be a dict of names by label, "
            "'simnibs' or 'head' (--tissues or --simnibs)"
        )
    if isinstance(tissues, str):
        check_option("tissues", tissues, tuple(_PRESETS))
        return _PRESETS[tissues]
    return tissues


def _from_labels(image: Any, tissues: Any, t1: Any) -> Tissues:
    header, own_names = _open_labels(image, t1)
    tissues = _names_of_labels(tissues, own_names, header.name)
    if not all(isinstance(label, Real) and label % 1 == 0 for label in tissues):
        raise TypeError(
            "tissues must map whole numbers to names, as in {1: 'scalp', 2: 'skull'}, but "
            f"its keys are {list(tissues)}"
        )
    names, numbers = _tissue_names(list(tissues.values()), "tissues")
    table = {0: AIR} | dict(zip(map(int, tissues), numbers))
    cure = "Give each a name in tissues, which may be 'air'."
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
