"""Tie a grid of sources to an image, so that MNE can export and morph estimates."""

from itertools import product
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy import sparse

from ..._core.geometry.frame import Frame
from .reading import Header, affine_in


def keep_points(space: dict[str, Any], kept: np.ndarray) -> None:
    """Leave only some points of a grid in use."""
    space["inuse"][space["vertno"][~kept]] = 0
    space["vertno"], space["nuse"] = space["vertno"][kept], int(kept.sum())
    neighbours = space["neighbor_vert"]
    neighbours[space["inuse"] == 0] = -1
    neighbours[space["inuse"][neighbours] == 0] = -1


def _interpolator(
    space: dict[str, Any], affine: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_array:
    """Return the trilinear weights of the points in use, for each voxel of an image."""
    sizes = np.array(space["shape"])
    to_grid = np.linalg.inv(space["src_mri_t"]["trans"]) @ affine
    plane = np.indices((*shape[:2], 1)).reshape(3, -1, order="F").T
    rows, columns, weights = [], [], []
    for depth in range(shape[2]):
        places = apply_trans(to_grid, plane + [0, 0, depth])
        voxels = np.flatnonzero(((places >= 0) & (places < sizes - 1)).all(axis=1))
        cells, shares = np.divmod(places[voxels], 1)
        firsts = np.ravel_multi_index(cells.T.astype(int), sizes, order="F")
        for corner in product((0, 1), repeat=3):
            points = firsts + np.ravel_multi_index(corner, sizes, order="F")
            used = np.flatnonzero(space["inuse"][points])
            rows.append((voxels[used] + depth * len(plane)).astype(np.int32))
            columns.append(points[used].astype(np.int32))
            weights.append(
                np.where(corner, shares[used], 1 - shares[used]).prod(axis=1)
            )
    entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, (np.prod(shape), space["np"]))


def attach_image(space: dict[str, Any], frame: Frame, header: Header | None) -> None:
    """Give a grid its MRI. With none it stands in itself, or MNE would not export it."""
    if header is None:
        affine, shape = space["src_mri_t"]["trans"].copy(), tuple(space["shape"])
        interpolator = sparse.csr_array(sparse.identity(space["np"]))
    else:
        affine, shape = affine_in(frame, header), header.shape
        interpolator = _interpolator(space, affine, shape)
        space.update(mri_volume_name=header.name, mri_file=header.name)
    # MNE lays an exported volume out as width, depth, height.
    space.update(zip(("mri_width", "mri_depth", "mri_height"), map(int, shape)))
    space.update(
        type="vol",
        vox_mri_t=mne.Transform("mri_voxel", "mri", affine),
        mri_ras_t=mne.Transform("mri", "ras", frame.to_scanner),
        interpolator=interpolator,
    )
