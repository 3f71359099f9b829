"""The tissue of each voxel, from labels or probability maps, and its conductivity."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..._core.geometry.head import AIR
from ..._core.meshing.simplify import MAX_COMPARTMENTS
from ..._core.meshing.volume import Volume
from ..private_mne import check_option, validate_type
from .images import Image, read_image
from .model import check_conductivity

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
}
#: In S/m. The manual's page on anatomy gives their sources.
CONDUCTIVITY = {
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
}
_SYNONYMS = dict(
    brain="grey",
    gray="grey",
    gm="grey",
    wm="white",
    bone="skull",
    skin="scalp",
    eye="eyes",
)
# More unknown values than this are intensities, not labels that were forgotten.
_MOST_FORGOTTEN = 50


def _usual_conductivity(name: str) -> float | None:
    """Look up a usual name, in any case and with or without "matter"."""
    key = re.sub(r"[\s_-]+", "_", name.lower()).removesuffix("_matter")
    return CONDUCTIVITY.get(_SYNONYMS.get(key, key))


def choose_conductivity(
    names: Sequence[str], given: Any, defaults: Mapping[str, float] | None = None
) -> np.ndarray:
    """Take each tissue's conductivity as given, else from ``defaults``, else by its name."""
    validate_type(
        given, (Mapping, None), "conductivity", "a dict of S/m by name, or None"
    )
    given = {**(defaults or {}), **(given or {})}
    if given.pop("air", 0) != 0:
        raise ValueError("'air' insulates; give a tissue that conducts another name")
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"conductivity has {unknown}, but the tissues are {list(names)}"
        )
    chosen = {name: given.get(name, _usual_conductivity(name)) for name in names}
    if missing := [name for name in names if chosen[name] is None]:
        raise ValueError(
            f"There is no default conductivity for {missing}. Give it in S/m, as in "
            f"conductivity={{{missing[0]!r}: 0.3}}, or use the names {list(CONDUCTIVITY)}."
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


def relabel(image: Image, table: Mapping[int, int], cure: str) -> Volume:
    """Look up each voxel's label. ``cure`` is for labels that the table lacks."""
    values = np.unique(image.data)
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
    return Volume(tissues[np.searchsorted(values, image.data)], image.affine)


def _from_labels(image: Any, tissues: Any, t1: Any) -> tuple[Volume, list[str]]:
    validate_type(
        tissues, (Mapping, str), "tissues", "a dict of names by label, or 'simnibs'"
    )
    if isinstance(tissues, str):
        check_option("tissues", tissues, ("simnibs",))
        tissues = SIMNIBS
    if not all(isinstance(label, Real) and label % 1 == 0 for label in tissues):
        raise TypeError(
            "tissues must map whole numbers to names, as in {1: 'scalp', 2: 'skull'}, but "
            f"its keys are {list(tissues)}"
        )
    names, numbers = _tissue_names(list(tissues.values()), "tissues")
    table = {0: AIR} | dict(zip(map(int, tissues), numbers))
    cure = "Give each a name in tissues, which may be 'air'."
    return relabel(read_image(image, "image", t1), table, cure), names


def _from_maps(maps: Mapping[str, Any], t1: Any) -> tuple[Volume, list[str]]:
    """Take the likeliest tissue, where tissue is likelier than air."""
    names, numbers = _tissue_names(list(maps), "image")
    volume = None
    for (name, given), number in zip(maps.items(), numbers):
        data, affine, source = read_image(given, f"image[{name!r}]", t1)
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
    return volume, names


def read_tissues(image: Any, tissues: Any, t1: Any) -> tuple[Volume, list[str]]:
    """Return a volume that indexes a list of names, of which some may not occur."""
    if not isinstance(image, Mapping):
        volume, names = _from_labels(image, tissues, t1)
    elif tissues is None:
        volume, names = _from_maps(image, t1)
    else:
        raise ValueError(
            "The keys of image already name the tissues; leave tissues out"
        )
    if (volume.labels == AIR).all():
        raise ValueError("image holds nothing but air. Check it, and tissues.")
    return volume, names
