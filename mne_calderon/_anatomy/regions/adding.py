"""Write an atlas into a subject's folder: annotations, a volume, and a table of its names."""

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import mne
import nibabel
import numpy as np
from mne.utils import logger, warn

from ..._adapter.base.files import atomic_write
from ..._core.runtime.threads import run_together
from ..folders.subject import Subject, read_subject
from ..images.reading import Header
from ..images.voxels import distinct_values
from ..labels.from_t1 import MM
from ..registration.warp import Warp
from .atlases import (
    HEMISPHERES,
    RegionGrid,
    SurfaceAtlas,
    VolumeAtlas,
    distinct_colours,
)
from .carrying import (
    FIRST_PARCEL,
    into_cortical_voxels,
    into_voxels,
    lacking_surface,
    onto_cortex,
    read_cortex,
    read_grid,
    sample_cortex,
)
from .desikan import (
    APARC,
    DEEP_LABELS,
    NEEDS_ABAGEN,
    abagen_folder,
    desikan_parcels,
    freesurfer_table,
    with_deep_structures,
)
from .licences import write_licences
from .mirroring import on_left_sphere
from .mni import MniMap, mni_map, write_mni_map

# For an atlas with too many parcels for FreeSurfer's numbers.
_WIDE_FIRSTS = dict(lh=1_000_000, rh=2_000_000)


class Region(NamedTuple):
    """A line of the table of a volume."""

    name: str
    number: int
    colour: np.ndarray


class Carried(NamedTuple):
    """An atlas on a subject, in as many of its two forms as the subject's files allow."""

    parcels: SurfaceAtlas | None
    grid: RegionGrid | None
    regions: list[Region]


class AtlasFiles(NamedTuple):
    """Where an atlas of some name is stored."""

    table: Path
    volume: Path
    lh: Path
    rh: Path


def atlas_files(folder: Path, name: str, is_volume: bool) -> AtlasFiles:
    """Name the files as FreeSurfer does, and a volume so that it is none of FreeSurfer's."""
    if not name or name.startswith(".") or re.search(r'[\\/:*?"<>|]', name):
        raise ValueError(f"name must be fit for the name of a file, got {name!r}")
    return AtlasFiles(
        folder / "label" / f"{name}-lut.txt",
        folder / "mri" / (f"atlas-{name}.mgz" if is_volume else f"{name}+aseg.mgz"),
        *(folder / "label" / f"{side}.{name}.annot" for side in HEMISPHERES),
    )


def check_replaceable(files: AtlasFiles, overwrite: bool) -> None:
    """Replace only what was written here, which the table marks."""
    for path in filter(Path.exists, files[::-1]):
        if not files.table.exists():
            raise FileExistsError(
                f"{path} exists, and was not written by add_atlas, so it is never replaced. "
                "Use it as it is, or give the atlas another name."
            )
        if not overwrite:
            raise FileExistsError(
                f"{path} exists. Use overwrite=True to replace it, or give the atlas "
                "another name."
            )


def _warn_of_lost(names: list[str], unit: str) -> None:
    if names:
        warn(
            f"{len(names)} of the atlas's regions are too small to get a {unit} of this "
            f"subject, and are left out: {', '.join(names[:10])}"
            f"{', ...' if len(names) > 10 else ''}."
        )


def _present(regions: list[Region], grid: RegionGrid) -> list[Region]:
    numbers = set(distinct_values(grid.numbers).tolist())
    return [region for region in regions if region.number in numbers]


def _carry_parcels(
    atlas: SurfaceAtlas, subject: Subject, aseg: RegionGrid | None
) -> Carried:
    if path := lacking_surface(subject.folder):
        raise FileNotFoundError(
            f"There is no {path}, so an atlas on fsaverage cannot be carried to this subject. "
            "Give an atlas in MNI space, or make the subject with make_subject."
        )
    cortex = read_cortex(subject.folder)
    parcels = onto_cortex(atlas, cortex)
    lost = [
        f"{given.names[index]}-{side}"
        for side, given in atlas.items()
        for index in np.setdiff1d(given.indices, [-1, *parcels[side].indices])
    ]
    _warn_of_lost(lost, "vertex")
    if aseg is None:
        logger.info(
            f"There is no {subject.aseg}, so the atlas is on the surfaces only."
        )
        return Carried(parcels, None, [])
    is_wide = max(len(given.names) for given in atlas.values()) > 1000
    firsts = _WIDE_FIRSTS if is_wide else FIRST_PARCEL
    grid = into_cortical_voxels(parcels, cortex, aseg, firsts)
    regions = [
        Region(f"{name}-{side}", firsts[side] + index, colour)
        for side, given in atlas.items()
        for index, (name, colour) in enumerate(zip(given.names, given.colours))
    ]
    return Carried(parcels, grid, _present(regions, grid))


def _carry_volume(atlas: VolumeAtlas, subject: Subject) -> Carried:
    mni = mni_map(subject, register=True)
    logger.info(f"The atlas is carried to the subject by {mni.method}")
    image = subject.t1 if subject.t1.is_file() else subject.aseg
    grid = into_voxels(atlas.grid, mni, read_grid(image, subject))
    colours = distinct_colours(len(atlas.names))
    regions = list(map(Region, atlas.names.values(), atlas.names, colours))
    present = _present(regions, grid)
    kept = {region.name for region in present}
    _warn_of_lost([name for name in atlas.names.values() if name not in kept], "voxel")
    if path := lacking_surface(subject.folder):
        logger.info(f"There is no {path}, so the atlas is in the volume only.")
        return Carried(None, grid, present)
    cortex = read_cortex(subject.folder)
    return Carried(sample_cortex(atlas, mni, cortex, colours), grid, present)


def carry_atlas(atlas: SurfaceAtlas | VolumeAtlas, subject: Subject) -> Carried:
    """Carry a user's atlas to a subject."""
    if isinstance(atlas, VolumeAtlas):
        return _carry_volume(atlas, subject)
    aseg = read_grid(subject.aseg, subject) if subject.aseg.is_file() else None
    return _carry_parcels(atlas, subject, aseg)


def carry_desikan(subject: Subject, aseg: RegionGrid | None = None) -> Carried:
    """Carry Desikan-Killiany and the deep structures, by FreeSurfer's numbers and names."""
    atlas = desikan_parcels()
    if aseg is None:
        aseg = with_deep_structures(read_grid(subject.aseg, subject), mni_map(subject))
    parcels, grid, regions = _carry_parcels(atlas, subject, aseg)
    assert grid is not None
    name_of, colours = freesurfer_table()
    numbers = [*DEEP_LABELS, *(region.number for region in regions)]
    regions = [Region(name_of[n], n, colours[name_of[n]][:3]) for n in numbers]
    return Carried(parcels, grid, _present(regions, grid))


def write_grid(path: Path, grid: RegionGrid, subject: Subject) -> None:
    """Save labels in the smallest of FreeSurfer's types that holds them."""
    assert subject.frame is not None
    largest = grid.numbers.max()
    dtype = next(
        t for t in (np.uint8, np.int16, np.int32) if largest <= np.iinfo(t).max
    )
    affine = MM @ subject.frame.to_scanner @ np.linalg.inv(MM) @ grid.affine
    with atomic_write(path) as draft:
        nibabel.MGHImage(grid.numbers.astype(dtype, copy=False), affine).to_filename(
            draft
        )


def _write_table(path: Path, regions: list[Region]) -> None:
    """Write FreeSurfer's kind of colour table, in which a name has no spaces."""
    lines = ["# Written by mne-calderon: number, name, red, green, blue, transparency"]
    for name, number, (red, green, blue) in regions:
        lines.append(f"{number} {'_'.join(name.split())} {red} {green} {blue} 0")
    with atomic_write(path) as draft:
        draft.write_text("\n".join([*lines, ""]), encoding="utf-8")


def write_atlas(files: AtlasFiles, carried: Carried, subject: Subject) -> None:
    """Write each file whole, and first the table that marks them as ours."""
    files.table.parent.mkdir(exist_ok=True)
    _write_table(files.table, carried.regions)
    if carried.grid is not None:
        write_grid(files.volume, carried.grid, subject)
    for side, (indices, names, colours) in (carried.parcels or {}).items():
        if not names:  # the format needs one entry
            names, colours = ["unknown"], distinct_colours(1)
        table = np.c_[colours, np.zeros(len(names), int)]
        with atomic_write(getattr(files, side)) as draft:
            nibabel.freesurfer.write_annot(draft, indices, table, names)


def _write_left_right(surf: Path) -> None:
    """Put both hemispheres on the left one's sphere, unless FreeSurfer has done so."""
    paths = [surf / f"{side}.sphere.left_right" for side in HEMISPHERES]
    if all(path.exists() for path in paths):
        return
    for side, path in zip(HEMISPHERES, paths):
        sphere, triangles = mne.read_surface(
            surf / f"{side}.sphere.reg", verbose="error"
        )
        with atomic_write(path) as draft:
            on_left = on_left_sphere(sphere) if side == "rh" else sphere
            mne.write_surface(draft, on_left, triangles)


def write_desikan(files: AtlasFiles, carried: Carried, subject: Subject) -> None:
    """Write that atlas, with the licences and the match of the hemispheres."""
    write_atlas(files, carried, subject)
    _write_left_right(subject.folder / "surf")
    write_licences(subject.folder)


def write_regions(
    folder: Path, warp: Warp, aseg: RegionGrid, given: Header | None
) -> None:
    """Give a new subject its map to MNI space, its aseg and its regions.

    ``warp`` leads to scanner RAS. The aseg keeps its outline and gains the deep structures,
    from the user's own labels if those are ``given``.
    """
    subject = read_subject(folder)
    assert subject.frame is not None
    to_surface = MM @ np.linalg.inv(MM @ subject.frame.to_scanner)
    warp = warp._replace(affine=to_surface @ warp.affine)
    writes = [partial(write_mni_map, folder, warp)] if warp.shifts else []
    if abagen_folder() is None:  # the head model can do without it
        warn(
            f'{NEEDS_ABAGEN}. This subject has no regions until add_atlas("aparc", ...).'
        )
        writes.append(partial(write_licences, folder))
    else:
        own = given and read_grid(given, subject)
        aseg = with_deep_structures(aseg, MniMap(warp), own)
        files = atlas_files(folder, APARC, is_volume=False)
        carried = carry_desikan(subject, aseg)
        writes.append(partial(write_desikan, files, carried, subject))
    run_together(*writes, partial(write_grid, subject.aseg, aseg, subject))
