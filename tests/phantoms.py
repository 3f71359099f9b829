"""Label volumes of known shape, for the tests and the benchmarks."""

import nibabel
import numpy as np

# From the inside out: brain, 3 mm of CSF, skull and scalp.
FOUR_RADII, FOUR_SIGMAS = (0.078, 0.081, 0.087, 0.092), (0.33, 1.79, 0.01, 0.43)
FOUR_TISSUES = {1: "brain", 2: "csf", 3: "skull", 4: "scalp"}
LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


def sample(label_at, steps, half_width, dtype=np.uint8, kind=nibabel.Nifti1Image):
    """Evaluate a function of position on voxels whose edges are ``steps``; all in mm."""
    shape = 2 * np.ceil(half_width / np.linalg.norm(steps, axis=0)).astype(int)
    affine = nibabel.affines.from_matvec(steps, -steps @ shape / 2)
    x, y, z = np.ogrid[: shape[0], : shape[1], : shape[2]]
    points = [row[0] * x + row[1] * y + row[2] * z + row[3] for row in affine[:3]]
    return kind(label_at(*points).astype(dtype), affine)


def distance(x, y, z, center=(0, 0, 0)):
    return np.sqrt((x - center[0]) ** 2 + (y - center[1]) ** 2 + (z - center[2]) ** 2)


def four_spheres(voxel_mm):
    """Sample the spheres on a grid that is not centred on them."""
    offset = voxel_mm * np.array([0.3, 0.15, 0.45])

    def label_at(x, y, z):
        return (1 + np.searchsorted(FOUR_RADII, distance(x, y, z, -offset) / 1e3)) % 5

    image = sample(label_at, voxel_mm * np.eye(3), 96)
    shift = nibabel.affines.from_matvec(np.eye(3), offset)
    return nibabel.Nifti1Image(np.asarray(image.dataobj), shift @ image.affine)


def ball_aseg(radius=74.0, center=(0, 0, 0), voxel_mm=4.0):
    """Return an aseg of cortex, white matter, a ventricle and a cerebellum."""

    def label_at(x, y, z):
        r = distance(x, y, z, center)
        cortex = np.where(z < -45, 8, np.where(x < 0, 1024, 42))
        return np.select([r < 14, r < radius - 20, r < radius], [4, 2, cortex], 0)

    return sample(label_at, voxel_mm * LIA, 128, np.int32, nibabel.MGHImage)


#: The segmentations in the test data, as the first two arguments of the mesher.
REAL_HEADS = dict(
    colin27=(
        "colin27-labels.nii.gz",
        dict(enumerate(["scalp", "skull", "csf", "grey", "white", "air"], 1)),
    ),
    nine=(
        "colin27-nine-labels.nii.gz",
        dict(enumerate(["csf", "grey", "white", "fat", "muscle", "skin", "skull"], 1))
        | {8: "glia", 9: "connective"},
    ),
    newyork=(
        "newyork-labels.nii.gz",
        dict(enumerate(["white", "grey", "csf", "bone", "skin", "air"], 1)),
    ),
    spm=(
        {
            name: f"spm/c{i}.nii.gz"
            for i, name in enumerate(["grey", "white", "csf", "skull", "scalp"], 1)
        },
        None,
    ),
)
