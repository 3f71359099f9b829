"""FieldTrip's segmentation in a ``.mat`` file, as its ``ft_datatype_segmentation`` has it.

In the indexed style, a field such as ``tissue`` holds labels, and ``tissuelabel`` their names.
In the probabilistic style, each tissue has a field with a mask or a map of probabilities.
"""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from mne.utils import logger
from scipy.io import loadmat
from scipy.io.matlab import matfile_version

_MM_PER_UNIT = dict(mm=1.0, cm=10.0, dm=100.0, m=1000.0)
# No image of a head is narrower or wider, and no two of those units both fall between.
_NARROWEST_MM, _WIDEST_MM = 60, 600
# Frames that the fiducials define, and so not the scanner. All have their third axis upwards.
_HEAD_FRAMES = "ctf", "4d", "bti", "yokogawa", "eeglab", "neuromag", "itab", "captrak"
# The other right-handed frames with their third axis upwards.
_IMAGE_FRAMES = "ras", "acpc", "spm", "mni", "tal", "fsaverage", "scanras", "nifti"
_TURNED_FRAMES = "als", "lps", "prs", "dicom", "scanlps"
_NOT_TISSUES = "anatomy", "inside"
_SYNONYMS = dict(gray="grey", softtissue="scalp")
_THREE_LAYERS = {1: "scalp", 2: "skull", 3: "brain"}


def _load_structure(path: Path) -> dict[str, Any]:
    try:
        is_hdf5 = matfile_version(path)[0] == 2
        content = {} if is_hdf5 else loadmat(path, simplify_cells=True)
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(
            f"Could not read MATLAB's variables from {path} ({error})"
        ) from error
    if is_hdf5:
        raise ValueError(
            f"{path} is in MATLAB's format 7.3, which is not read here. Save the "
            "segmentation again in MATLAB, as with save('seg.mat', 'seg', '-v7')."
        )
    # With the flag -struct, MATLAB saves the fields as variables of their own.
    found = {
        name: value
        for name, value in {**content, "the file itself": content}.items()
        if isinstance(value, dict) and "transform" in value and _volumes(value)
    }
    if len(found) > 1:
        raise ValueError(
            f"{path} holds several segmentations, {list(found)}. Save one of them alone."
        )
    if not found:
        raise ValueError(
            f"{path} holds no segmentation of FieldTrip, which is a structure with the "
            "field transform and a volume of tissues. Save the result of ft_volumesegment."
        )
    return next(iter(found.values()))


def _volumes(structure: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the fields that have a value for each voxel, other than the MRI itself."""
    shape = tuple(int(n) for n in np.ravel(structure.get("dim", ())))
    volumes = {}
    for name, value in structure.items():
        if name in _NOT_TISSUES or not isinstance(value, np.ndarray):
            continue
        if value.ndim == 3:
            volumes[name] = value
        elif len(shape) == 3 and value.shape == (np.prod(shape),):
            volumes[name] = value.reshape(shape, order="F")
    return volumes


def _text(structure: dict[str, Any], field: str) -> str:
    value = structure.get(field)
    return value.strip().lower() if isinstance(value, str) else ""


def _affine_mm(
    structure: dict[str, Any], shape: tuple[int, ...], path: Path
) -> np.ndarray:
    transform = np.array(structure["transform"], float)
    if transform.shape != (4, 4):
        raise ValueError(f"The transform in {path} is not a 4 by 4 matrix")
    width = (np.linalg.norm(transform[:3, :3], axis=0) * shape).max()
    if not (unit := _text(structure, "unit")):
        fitting = [
            u
            for u, mm in _MM_PER_UNIT.items()
            if _NARROWEST_MM < mm * width < _WIDEST_MM
        ]
        unit = fitting[0] if fitting else "mm"
        logger.info(
            f"{path} has no field unit. By the size of the image, it is {unit}."
        )
    if unit not in _MM_PER_UNIT:
        raise ValueError(
            f"{path} has the unit {unit!r}. Convert it to mm with ft_convert_units."
        )
    counting_from_one = nibabel.affines.from_matvec(np.eye(3), np.ones(3))
    return np.diag([*[_MM_PER_UNIT[unit]] * 3, 1]) @ transform @ counting_from_one


def _check_frame(structure: dict[str, Any], path: Path, has_t1: bool) -> None:
    system = _text(structure, "coordsys")
    if system in ("", "unknown", *_IMAGE_FRAMES):
        return
    if system not in (*_HEAD_FRAMES, *_TURNED_FRAMES):
        raise ValueError(
            f"{path} is in the coordinate system {system!r}, but a head model needs a "
            "right-handed one with its third axis upwards. Convert it with "
            "ft_convert_coordsys(seg, 'ras')."
        )
    if has_t1:
        raise ValueError(
            f"{path} is in the coordinate system {system!r}, so it is not in register with "
            "t1. Leave t1 out, or segment the MRI in the scanner's coordinates."
        )
    logger.info(
        f"{path} is in the coordinate system {system!r}, which the head model keeps. Give "
        "fiducials, electrodes and sources in those coordinates, in metres."
    )


def _named(names: Any) -> dict[int, str]:
    """Give names the labels from 1. A cell array may be empty where a label is not used."""
    cells = [names] if isinstance(names, str) else names
    stripped = [name.strip() if isinstance(name, str) else "" for name in cells]
    return {i: _SYNONYMS.get(name, name) for i, name in enumerate(stripped, 1) if name}


def _is_three_layers(labels: np.ndarray) -> bool:
    """Tell whether the labels are 1, 2 and 3, each spread less widely than the last."""
    if set(np.unique(labels).tolist()) - {0} != set(_THREE_LAYERS):
        return False
    spreads = [
        np.argwhere(labels == label).var(axis=0).sum() for label in _THREE_LAYERS
    ]
    return bool(spreads[0] > spreads[1] > spreads[2])


def _from_tissue_fields(fields: dict[str, np.ndarray], path: Path) -> np.ndarray:
    """Label each voxel by the number of its field, counted from 1.

    A mask may include those inside it, as the brain's does grey matter, so smaller masks go
    over larger ones. Maps of probability go over all masks, where they add up to a half.
    """
    masks: dict[int, np.ndarray] = {}
    maps: dict[int, np.ndarray] = {}
    for label, (name, values) in enumerate(fields.items(), 1):
        if values.min() < -0.05 or values.max() > 1.05:
            raise ValueError(
                f"The field {name} in {path} is not a mask or a probability, and there is no "
                f"field {name}label to name its values. Remove it, or keep it alone and "
                "name its labels with tissues (--tissues)."
            )
        is_mask = ((values == 0) | (values == 1)).all()
        (masks if is_mask else maps)[label] = values
    labels = np.zeros(next(iter(fields.values())).shape, np.uint8)
    for label in sorted(masks, key=lambda label: -np.count_nonzero(masks[label])):
        labels[masks[label] == 1] = label
    if maps:
        stacked = np.array(list(maps.values()), np.float32)
        is_likely = stacked.sum(axis=0) >= 0.5
        labels[is_likely] = np.take(list(maps), stacked[:, is_likely].argmax(axis=0))
    return labels


def _labels_of(
    structure: dict[str, Any], path: Path
) -> tuple[np.ndarray, dict[int, str] | None]:
    fields = {name: np.nan_to_num(v) for name, v in _volumes(structure).items()}
    if len({values.shape for values in fields.values()}) > 1:
        raise ValueError(f"The volumes {list(fields)} in {path} differ in their shape")
    indexed = [name for name in fields if f"{name}label" in structure]
    if len(indexed) > 1:
        raise ValueError(
            f"{path} holds several volumes of labels, {indexed}. Keep one of these fields."
        )
    if indexed:
        if others := [name for name in fields if name not in indexed]:
            logger.info(f"The field {indexed[0]} of {path} is used, and not {others}")
        return fields[indexed[0]], _named(structure[f"{indexed[0]}label"])
    first = next(iter(fields.values()))
    if len(fields) > 1 or first.max() <= 1.05:
        return _from_tissue_fields(fields, path), _named(fields)
    # FieldTrip's own standard_seg.mat has the three layers of a BEM, and no names.
    return first, _THREE_LAYERS if _is_three_layers(first) else None


def read_fieldtrip(
    path: Path, has_t1: bool
) -> tuple[nibabel.Nifti1Image, dict[int, str] | None]:
    """Return the labels, and their names if the file tells them."""
    structure = _load_structure(path)
    _check_frame(structure, path, has_t1)
    labels, names = _labels_of(structure, path)
    affine = _affine_mm(structure, labels.shape, path)
    return nibabel.Nifti1Image(labels, affine, dtype=labels.dtype), names
