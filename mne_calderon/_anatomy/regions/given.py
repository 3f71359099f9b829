"""Read and check the atlas that a user gives, in each of the forms that it comes in."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mne.utils import warn
from nibabel import freesurfer
from nibabel.spatialimages import SpatialImage

from ..._adapter.base.files import existing_file
from ..._core.geometry.queries import contains
from ..folders.folder import read_surface, template_file
from ..images.frames import SCANNER_FRAME
from ..images.reading import open_image, read_image
from ..images.voxels import distinct_values
from ..labels.from_t1 import MM
from .atlases import (
    GRADES,
    HEMISPHERES,
    Parcels,
    RegionGrid,
    SurfaceAtlas,
    VolumeAtlas,
    distinct_colours,
    fsaverage_sphere,
    whole_numbers,
)

_FORMS = (
    "atlas must be the paths of lh.NAME.annot and rh.NAME.annot, a pair of an image in MNI "
    'space and its names, what one of nilearn\'s fetch_atlas functions returns, or "aparc"'
)
_UNNAMED = "atlas"
_BACKGROUND = {"background", "unknown", "none", "???"}
# In fsaverage's order, most edges join two vertices of one parcel, even with 500 parcels on
# fsaverage5. In another order they do so by chance. This is the least share of the rest.
_LEAST_COHERENCE = 0.2
# The MNI's brains are a few mm larger than fsaverage's, and hardly reach its inner skull.
_LEAST_IN_SKULL = 0.9
_SIDE_WORDS = {"left": -1, "lh": -1, "l": -1, "right": 1, "rh": 1, "r": 1}
# About this many voxels of an atlas are enough to tell where it lies.
_N_SAMPLES = 3000


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_annot(value: Any) -> bool:
    return _is_path(value) and Path(value).suffix == ".annot"


def _text(name: Any) -> str:
    return (
        name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    ).strip()


def _check_fsaverage(indices: np.ndarray, source: str) -> None:
    cure = "Give the atlas on fsaverage, or on one of fsaverage3 to fsaverage6."
    if len(indices) not in GRADES:
        raise ValueError(
            f"{source} has {len(indices):,} vertices, so it is for another surface than "
            f"fsaverage's, which has 163,842. {cure}"
        )
    if (indices < 0).all():
        raise ValueError(f"{source} labels no vertex. {cure}")
    corners = indices[fsaverage_sphere(len(indices)).triangles]
    by_chance = np.sum((np.bincount(indices + 1) / len(indices)) ** 2)
    alike = np.mean(corners == np.roll(corners, 1, axis=1))
    if by_chance < 1 and alike - by_chance < _LEAST_COHERENCE * (1 - by_chance):
        raise ValueError(
            f"The parcels of {source} are scattered over fsaverage, so its vertices are "
            f"those of another surface. {cure}"
        )


def _read_annot(path: Path) -> Parcels:
    try:
        codes, table, names = freesurfer.read_annot(path, orig_ids=True)
    except Exception as error:  # nibabel fails in many ways on what is no annotation
        raise ValueError(
            f"Could not read an annotation from {path} ({error})"
        ) from error
    if len(table) > len(names):  # nibabel gives empty rows for unused numbers
        is_used = table.any(axis=1)
        is_used[0] |= is_used.sum() < len(names)
        table = table[is_used]
    present, inverse = np.unique(codes, return_inverse=True)
    row_of = {code: row for row, code in reversed(list(enumerate(table[:, 4])))}
    indices = np.array([row_of.get(code, -1) for code in present], int)[inverse]
    _check_fsaverage(indices, str(path))
    return Parcels(indices, [_text(name) for name in names], table[:, :3])


def _annot_pair(paths: Sequence[Any]) -> tuple[SurfaceAtlas, str]:
    """Take the sides from the files' names, or if those do not say, from their order."""
    files = [existing_file(path, "atlas") for path in paths]
    words = [re.split(r"[._-]", file.stem) for file in files]
    sides = [tuple(side for side in HEMISPHERES if side in these) for these in words]
    if sides[0] == ("rh",) or sides[1] == ("lh",):
        files, sides = files[::-1], sides[::-1]
    if files[0] == files[1] or sides[0] == ("rh",) or sides[1] == ("lh",):
        raise ValueError(
            f"{files[0]} and {files[1]} are of the same hemisphere. Give one of each."
        )
    name = re.sub(r"^lh[._-]|[._-]lh(?=$|[._-])", "", files[0].stem)
    return dict(zip(HEMISPHERES, map(_read_annot, files))), name


def _vertex_arrays(atlas: Mapping[str, Any]) -> SurfaceAtlas:
    """Read what nilearn's ``fetch_atlas_surf_destrieux`` returns."""
    names, found = [_text(name) for name in atlas["labels"]], {}
    for side, key in zip(HEMISPHERES, ("map_left", "map_right")):
        indices = np.asarray(atlas[key], int)
        _check_fsaverage(indices, f"The atlas's {key}")
        if indices.max() >= len(names):
            raise ValueError(
                f"The atlas's {key} has the number {indices.max()}, but its labels end at "
                f"{len(names) - 1}. Give a name for each number."
            )
        found[side] = Parcels(indices, names, distinct_colours(len(names)))
    return found


def _numbered_list(names: list[str], numbers: list[int], source: str) -> dict[int, str]:
    """Match a list to the numbers from 1 on, or else to those that the image has."""
    if names and names[0].lower() in _BACKGROUND:
        names = names[1:]
    if len(names) == numbers[-1]:
        return dict(enumerate(names, 1))
    if len(names) == len(numbers):
        return dict(zip(numbers, names))
    raise ValueError(
        f"{source} has {len(numbers)} regions, numbered up to {numbers[-1]}, but there are "
        f"{len(names)} names besides that of the background. Give the names as a dict "
        "from each number to its name."
    )


def _numbered(names: Any, numbers: list[int], source: str) -> dict[int, str]:
    if names is None:
        return {number: str(number) for number in numbers}
    if _is_path(names):
        raise TypeError(
            "The names must be a list, a dict from numbers to names, or a table with the "
            f"columns index and name, and not a path. Read {names} into one of those."
        )
    if getattr(getattr(names, "index", None), "name", None) == "index":
        names = names.reset_index()  # a table of pandas whose rows have the numbers
    columns = getattr(
        names, "columns", getattr(getattr(names, "dtype", 0), "names", None)
    )
    if columns is not None:
        if not {"index", "name"} <= set(columns):
            raise ValueError(
                f"A table of names needs the columns index and name, but has {[*columns]}"
            )
        names = dict(zip(names["index"], names["name"]))
    if not isinstance(names, Mapping):
        return _numbered_list([_text(name) for name in names], numbers, source)
    if all(
        isinstance(key, str) and isinstance(value, int | np.integer)
        for key, value in names.items()
    ):
        names = {number: name for name, number in names.items()}  # as MNE has them
    return {int(number): _text(name) for number, name in names.items()}


def _region_names(names: Any, numbers: list[int], source: str) -> dict[int, str]:
    """Name each number of an image, with no name twice."""
    table = _numbered(names, numbers, source)
    if unnamed := [number for number in numbers if number not in table]:
        raise ValueError(
            f"{source} has {len(unnamed)} regions with no name, such as number {unnamed[0]}. "
            "Give the names that belong to this image."
        )
    counts = Counter(table[number] for number in numbers)
    return {
        n: table[n] if table[n] and counts[table[n]] == 1 else f"{table[n]}_{n}"
        for n in numbers
    }


def _named_side(name: str) -> int:
    sides = {_SIDE_WORDS.get(word, 0) for word in re.split(r"[\W_]+", name.lower())}
    return sum(sides)


def _check_mni(atlas: VolumeAtlas, source: str) -> None:
    labelled = atlas.grid.numbers != 0
    some = slice(None, None, 1 + np.count_nonzero(labelled) // _N_SAMPLES)
    places = atlas.grid.places(labelled)[some].astype(float)
    skull = read_surface(template_file("inner_skull-bem"))
    if (share := contains(skull, places / 1e3).mean()) < _LEAST_IN_SKULL:
        raise ValueError(
            f"{source} is not in MNI space: {100 * (1 - share):.0f} % of its regions' volume "
            "lies outside the template's cranium. Check its affine, or give its MNI version."
        )
    side_of = {number: _named_side(name) for number, name in atlas.names.items()}
    sides = np.array([side_of[n] for n in atlas.grid.numbers[labelled][some]])
    if sides.min() < 0 < sides.max() and np.sum(sides * np.sign(places[:, 0])) < 0:
        warn(
            f"In {source}, the regions whose names say left lie on the right, and the "
            "reverse. The image is mirrored, or the names are not its own."
        )


def _volume(image: Any, names: Any) -> tuple[VolumeAtlas, str]:
    cure = "Give a deterministic atlas, with a whole number for each region, and 0 elsewhere."
    try:
        header = open_image(image, "atlas")
    except ValueError as error:
        if "one 3D volume" not in str(error):
            raise
        raise ValueError(f"The atlas is not one 3D volume. {cure}") from None
    data, affine, source = read_image(header, SCANNER_FRAME)
    values = distinct_values(data).astype(float)
    if values[0] < 0 or abs(values - np.round(values)).max() > 0.01:
        raise ValueError(f"{source} holds fractions or negative values. {cure}")
    if not (numbers := sorted({round(value) for value in values} - {0})):
        raise ValueError(f"{source} is empty. {cure}")
    grid = RegionGrid(whole_numbers(data), MM @ affine)
    atlas = VolumeAtlas(grid, _region_names(names, numbers, source))
    _check_mni(atlas, source)
    return atlas, _stem(header.image.get_filename())


def _stem(fname: Any) -> str:
    return Path(Path(fname).name.removesuffix(".gz")).stem if fname else _UNNAMED


def _fetched(atlas: Mapping[str, Any]) -> tuple[SurfaceAtlas | VolumeAtlas, str]:
    if {"map_left", "map_right", "labels"} <= set(atlas):
        return _vertex_arrays(atlas), _UNNAMED
    if "maps" not in atlas:
        raise ValueError(
            f"The atlas has no entry maps, only {', '.join(map(str, atlas))}. Give one of "
            "its images and that image's names as a pair."
        )
    if atlas.get("template") == "Talairach":
        raise ValueError(
            "The atlas is in Talairach space, which lies up to a centimetre from MNI "
            "space. Give an atlas in MNI space."
        )
    names = atlas.get("lut", atlas.get("labels"))
    if "lut" not in atlas and "indices" in atlas and names is not None:
        names = dict(zip(atlas["indices"], names))
    volume, name = _volume(atlas["maps"], names)
    return volume, _stem(atlas["filename"]) if atlas.get("filename") else name


def read_atlas(atlas: Any) -> tuple[SurfaceAtlas | VolumeAtlas, str]:
    """Return an atlas, and the name that its files suggest."""
    if isinstance(atlas, Mapping):
        return _fetched(atlas)
    if isinstance(atlas, list | tuple) and len(atlas) == 2:
        if all(map(_is_annot, atlas)):
            return _annot_pair(atlas)
        if not any(map(_is_annot, atlas)):
            return _volume(*atlas)
    is_image_file = _is_path(atlas) and Path(atlas).suffix and not _is_annot(atlas)
    if is_image_file or isinstance(atlas, SpatialImage):
        return _volume(atlas, None)
    raise (ValueError if _is_path(atlas) else TypeError)(f"{_FORMS}, got {atlas!r}")
