"""The voxels that sources are drawn on, and the map to their world. Lengths are in mm."""

from collections.abc import Callable
from typing import NamedTuple

import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec

from ..folders.subject import Subject
from ..images.reading import open_image
from ..regions.mni import mni_map

# The 1 mm grid of FSL's MNI152 templates. Every second voxel of it is their 2 mm grid.
_MNI_AFFINE = from_matvec(np.diag([-1.0, 1, 1]), [90, -126, -72])
_MNI_SHAPE = 182, 218, 182
# A nonlinear map is differentiated over this length to each side, about a source's reach.
_STEP = 3.0


class Canvas(NamedTuple):
    """A grid in the ``space`` of that NIfTI code, with the map from surface RAS to it."""

    space: str
    affine: np.ndarray
    shape: np.ndarray
    to_world: Callable[[np.ndarray], np.ndarray]
    description: str

    def voxels(self, world: np.ndarray) -> np.ndarray:
        """Return the indices of the voxel that each point of the world lies in."""
        return np.rint(apply_affine(np.linalg.inv(self.affine), world)).astype(int)

    def covers(self, world: np.ndarray) -> np.ndarray:
        """Tell which points of the world lie on the grid."""
        voxels = self.voxels(world)
        return np.all((voxels >= 0) & (voxels < self.shape), axis=-1)

    def box(self, world: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the first voxel within a margin of some points, and the one after the last."""
        voxels = self.voxels(world)
        pad = np.ceil(margin / nibabel.affines.voxel_sizes(self.affine)).astype(int)
        ends = voxels.min(axis=0) - pad, voxels.max(axis=0) + pad + 1
        return np.clip(ends[0], 0, self.shape), np.clip(ends[1], 0, self.shape)

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """Return the linear part of the map at points of surface RAS."""
        ahead, behind = (
            self.to_world(points[:, None] + step * np.eye(3))
            for step in (_STEP, -_STEP)
        )
        return (ahead - behind).transpose(0, 2, 1) / (2 * _STEP)

    def halved(self) -> "Canvas":
        """Keep every second voxel."""
        return self._replace(
            affine=self.affine @ np.diag([2, 2, 2, 1]), shape=(self.shape + 1) // 2
        )

    def cropped(self, low: np.ndarray, high: np.ndarray) -> "Canvas":
        """Keep a box of voxels."""
        return self._replace(
            affine=self.affine @ from_matvec(np.eye(3), low), shape=high - low
        )

    def image(self, data: np.ndarray) -> nibabel.Nifti1Image:
        """Wrap voxels, with both of NIfTI's affines set, since programs differ on which."""
        image = nibabel.Nifti1Image(data, self.affine)
        image.set_sform(self.affine, self.space)
        image.set_qform(self.affine, self.space)
        image.header.set_xyzt_units("mm", "sec")
        return image


def scanner_canvas(subject: Subject) -> Canvas:
    """Return the voxels of a subject's T1, or else of its aseg."""
    if subject.frame is None or subject.frame.to_scanner is None:
        raise FileNotFoundError(
            f"{subject.folder / 'mri'} has no readable T1.mgz or aseg.mgz, so the "
            "subject's place in the scanner is unknown. Put its T1.mgz there."
        )
    header = open_image(subject.t1 if subject.t1.is_file() else subject.aseg, "t1")
    to_scanner = subject.frame.to_scanner
    return Canvas(
        "scanner",
        np.diag([1e3, 1e3, 1e3, 1]) @ header.affine,
        np.array(header.shape),
        lambda points: 1e3 * apply_affine(to_scanner, points / 1e3),
        "scanner RAS",
    )


def mni_canvas(subject: Subject) -> Canvas:
    """Return the usual 1 mm grid of MNI152."""
    mapping = mni_map(subject)
    description = f"MNI152 space, by {mapping.method}"
    return Canvas("mni", _MNI_AFFINE, np.array(_MNI_SHAPE), mapping.to_mni, description)
