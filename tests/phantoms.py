"""Label volumes of known shape, for the tests and the benchmarks."""

import gzip
import tarfile
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

from mne_calderon._anatomy.registration.template import load_atlas
from mne_calderon._anatomy.segmentation.skull import usual_skull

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


class DrawnHead:
    """A round brain under a skull that is thin at the sides and thick on top; all in mm."""

    CENTER = np.array([3.0, -12.0, 9.0])

    #: The thicknesses of bone and scalp at the forehead.
    USUAL, THICK_SKULL, THIN_SKULL = (6.5, 7.0), (8.5, 5.0), (4.5, 12.0)

    def __init__(
        self, brain=62.0, voxel=2.0, marrow=0.45, fat=1.2, size=1.0, layers=USUAL
    ):
        self.brain, self.voxel, self.size = brain, voxel, size
        self.levels, self.layers = (marrow, fat), layers

    def radii(self, directions):
        """Return the inner skull, the outer skull and the scalp along unit vectors."""
        (x, _, z), (bone, scalp) = directions, self.size * np.array(self.layers)
        inner = np.full(np.shape(z), self.brain + 1.5 * self.size)
        outer = inner + bone * (1 - (2.5 * x**2 - z**2) / 6.5)
        return inner, outer, outer + scalp * (1 + 2 * x**2 / 7)

    def _image(self, value_at, dtype):
        def shifted(x, y, z):
            x, y, z = x - self.CENTER[0], y - self.CENTER[1], z - self.CENTER[2]
            return value_at(x, y, z, np.maximum(distance(x, y, z), 1e-6))

        steps, half = self.voxel * LIA, self.brain + 50
        image = sample(shifted, steps, half, dtype, nibabel.MGHImage)
        scanner = nibabel.affines.from_matvec(np.eye(3), [5, 20, -30]) @ image.affine
        return nibabel.MGHImage(np.asarray(image.dataobj), scanner)

    def aseg(self):
        def label_at(x, y, z, r):
            cortex = np.where(z < -0.6 * self.brain, 8, 3)
            layers = [r < 13, r < self.brain - 4, r < self.brain]
            return np.select(layers, [4, 41, cortex], 0)

        return self._image(label_at, np.int16)

    def t1(self):
        marrow, fat = self.levels

        def level_at(x, y, z, r):
            inner, outer, skin = self.radii((x / r, y / r, z / r))
            table = (outer - inner) / 3
            edges = [
                13,
                self.brain - 4,
                self.brain,
                inner,
                inner + table,
                outer - table,
            ]
            edges += [outer, (outer + skin) / 2 - 1, skin - 1.5, skin]
            levels = [0.25, 1, 0.65, 0.25, 0.08, marrow, 0.08, 0.6, fat, 0.45, 0]
            image = 0.25 + sum(
                step * np.clip((r - edge) / self.voxel + 0.5, 0, 1)
                for step, edge in zip(np.diff(levels), edges)
            )
            in_neck = (z < 0) & (np.hypot(x, y) < 0.7 * self.brain) & (r > outer + 1)
            return 100 * np.where(in_neck, 0.6, image)

        return self._image(level_at, np.float32)

    def errors(self, shells, lowest=0.1):
        """Return how far scalp, outer and inner skull are too far out, on the upper head."""
        found = []
        for index, surf in zip((2, 1, 0), shells):
            offsets = 1e3 * surf["rr"] - self.CENTER
            reach = np.linalg.norm(offsets, axis=1)
            errors = reach - self.radii(offsets.T / reach)[index]
            found.append(errors[offsets[:, 2] > lowest * reach])
        return found


class AtlasHead:
    """The average brain under a drawn skull, on voxels of 2 mm. It needs no test data."""

    #: From the atlas to the scanner, in mm. Few people's brains are as large as the atlas's.
    MOVE = nibabel.affines.from_matvec(0.9 * np.eye(3), [4.0, 31.0, -17.0])

    def __init__(self):
        atlas, room = load_atlas(), 8
        grey, white, brain = (
            np.pad(values, room)
            for values in (atlas.grey.values, atlas.white.values, atlas.mask)
        )
        self.affine = self.MOVE @ atlas.grey.affine
        self.affine[:3, 3] -= room * np.diag(self.affine)[:3]
        self.brain = grey + white > 0.5
        outline = ndimage.gaussian_filter(1.0 * brain, 2) > 0.4
        heights = ndimage.distance_transform_edt(~outline, 1.8)
        # CSF, the inner table, marrow, the outer table, galea, fat and skin.
        edges = [0, 2.5, 4.5, 6.5, 8.5, 10, 13, 15, 17]
        outside = np.interp(heights, edges, [20, 15, 8, 30, 8, 60, 140, 60, 1])
        inside = np.select([~self.brain, white > grey], [20, 100], 62)
        self.t1 = self.image(np.where(outline, inside, outside))

    def image(self, data):
        return nibabel.Nifti1Image(data.astype(np.uint8), self.affine)

    def ball(self, mni, radius):
        """Mark a ball around a place in the atlas."""
        places = nibabel.affines.apply_affine(
            self.affine, np.indices(self.brain.shape).T
        )
        center = nibabel.affines.apply_affine(self.MOVE, mni)
        return distance(*places.T, center) < radius


def subject_of_format_1(folder):
    """Unpack the subject that release 24e657c made of a blocky copy of ``AtlasHead``.

    It lacks the cortex, the head surfaces and brain.mgz. Its images are kept unzipped, since
    the archive then has a third of the size.
    """
    with tarfile.open(
        Path(__file__).parent / "data/version-1-subject.tar.xz"
    ) as archive:
        for member in archive:
            content = archive.extractfile(member).read()
            (path := folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(
                gzip.compress(content, 1) if path.suffix == ".mgz" else content
            )
    return folder


def spoiled(image, seed=0, bias=0.3, noise=0.03, white=100.0):
    """Add a bias that runs ``bias`` either way across a head, and Rician noise."""
    rng, data = np.random.default_rng(seed), np.asarray(image.dataobj, np.float32)
    way = rng.normal(size=3)
    grid = np.ogrid[tuple(slice(n) for n in data.shape)]
    along = sum(w * i for w, i in zip(way, grid)).astype(np.float32)
    low, high = np.quantile(along[data > 0.2 * white], [0, 1])
    data = data * (1 + bias * (2 * (along - low) / (high - low) - 1).clip(-1, 1))
    real, imaginary = noise * white * rng.standard_normal((2, *data.shape), np.float32)
    return type(image)(np.hypot(data + real, imaginary), image.affine)


def default_skull(image, envelope, skin, *_):
    """Stand in for ``trace_skull``, without a look at the image."""
    return usual_skull(envelope, skin)
