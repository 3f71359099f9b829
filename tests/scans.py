"""Real T1 images made worse, in the ways in which scanners, surgeons and age do it."""

import mne
import nibabel
import numpy as np
from helpers import spiral
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mne_calderon._adapter.base.running import running
from mne_calderon._anatomy.folders.inputs import find_subject
from mne_calderon._anatomy.images.sampling import values_at
from mne_calderon._anatomy.images.voxels import (
    closed,
    dilated,
    eroded,
    filled,
    largest_piece,
)
from mne_calderon._anatomy.labels.aseg import _TABLE
from mne_calderon._anatomy.labels.whole_head import label_subject
from mne_calderon._anatomy.segmentation.layers import BONE, CSF, FIRST_OF_BRAIN, SCALP

BRAIN = [label for label, tissue in _TABLE.items() if tissue >= 0]


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def on_grid_of(image, other):
    """Resample labels by nearest neighbours."""
    to_image = np.linalg.inv(image.affine) @ other.affine
    data = np.asarray(image.dataobj)
    return ndimage.affine_transform(data, to_image, output_shape=other.shape, order=0)


class Scanned:
    """A subject's T1 and aseg, on one grid with its axes along RAS."""

    def __init__(self, folder, step=1):
        t1, aseg = (
            nibabel.as_closest_canonical(nibabel.load(folder / "mri" / f"{name}.mgz"))
            for name in ("T1", "aseg")
        )
        every = (slice(None, None, step),) * 3
        self.t1 = ndimage.gaussian_filter(t1.get_fdata(dtype="f4"), step / 2 - 0.5)[
            every
        ]
        self.aseg = np.asarray(aseg.dataobj).astype(np.int16)[every]
        self.affine, self.voxel = t1.affine @ np.diag([step, step, step, 1]), step
        self.brain = np.isin(self.aseg, BRAIN)
        self.white = np.median(self.t1[np.isin(self.aseg, (2, 41))])
        # Old asegs have crumbs of marrow, which this opening takes off.
        core = dilated(eroded(self.brain, 2 / step), 2 / step)
        self.outline = filled(closed(core, 10 / step))
        ventricles = eroded(self.outline, 15 / step) & eroded(~self.brain, 2 / step)
        self.csf = np.median(self.t1[ventricles])
        self.head = filled(closed(self.t1 > 0.2 * self.white, 5 / step))
        self.middle = np.argwhere(self.outline).mean(axis=0)
        grid = np.ogrid[tuple(map(slice, self.t1.shape))]
        self.xyz = [step * (index - m) for index, m in zip(grid, self.middle)]

    def image(self, data):
        return nibabel.Nifti1Image(data.astype(np.float32), self.affine)

    def without(self, lost):
        """Return the T1 and the aseg with CSF in place of some brain."""
        noise = np.random.default_rng(0).normal(0, 0.02 * self.white, lost.shape)
        t1 = np.where(lost, self.csf + noise, self.t1)
        return dict(t1=self.image(t1), aseg=self.image(self.aseg * ~lost))

    def atrophy(self, depth):
        return self.outline & ~eroded(self.outline, depth / self.voxel)

    def resection(self, way, radius=20):
        """Return the brain in a ball around its outermost point in some direction."""
        reach = sum(w * x for w, x in zip(way, self.xyz))
        tip = np.unravel_index(
            np.where(self.outline, reach, -1e3).argmax(), reach.shape
        )
        squares = sum((x - x.ravel()[i]) ** 2 for x, i in zip(self.xyz, tip))
        return self.outline & (squares < radius**2)

    def cut(self, way, margin):
        """Blank all beyond a plane that is this far from the brain."""
        reach = sum(w * x for w, x in zip(way / np.linalg.norm(way), self.xyz))
        return self.image(self.t1 * (reach < reach[self.outline].max() + margin))

    def mp2rage(self):
        """Put noise over the whole range where there is no signal, and clip the fat."""
        top = 1.25 * self.white
        noise = np.random.default_rng(0).uniform(0, top, self.t1.shape)
        return self.image(
            np.where(self.t1 < 0.15 * self.white, noise, self.t1.clip(0, top))
        )

    def recoloured(self, csf, grey, white):
        """Give the tissues inside the skull other levels, against fat's of about 1."""
        greys = np.median(self.t1[np.isin(self.aseg, (3, 42))])
        new = np.interp(self.t1, (self.csf, greys, self.white), (csf, grey, white))
        inside = dilated(self.outline, 1)
        return self.image(np.where(inside, new * self.white, self.t1))

    def t2(self):
        return self.recoloured(1.6, 0.75, 0.5)

    def newborn(self):
        return self.recoloured(0.3, 0.95, 0.7)

    def flair(self):
        return self.recoloured(0.1, 0.9, 0.7)

    def proton_density(self):
        return self.recoloured(0.95, 0.95, 0.78)

    def ventricles(self, ml):
        """Return the lateral ventricles, grown to this volume."""
        distances = ndimage.distance_transform_edt(~np.isin(self.aseg, (4, 43)))
        distances[~eroded(self.outline, 8 / self.voxel)] = np.inf
        return distances <= np.sort(distances, None)[round(1e3 * ml / self.voxel**3)]

    def loosely_stripped(self, margin):
        return self.image(self.t1 * dilated(self.outline, margin / self.voxel))

    def raised(self, level):
        """Add a floor of noise, whose mean in the air is this share of white matter."""
        sigma = level * self.white / np.sqrt(8 * 2)  # as from eight coils
        rng, shape = np.random.default_rng(0), self.t1.shape
        return self.image(
            sigma * np.sqrt(rng.noncentral_chisquare(16, (self.t1 / sigma) ** 2, shape))
        )

    def ghosted(self, share, shift):
        """Add a dim copy of the head to the air, this many mm higher."""
        ghost = share * np.roll(self.t1, round(shift / self.voxel), axis=2)
        return self.image(np.maximum(self.t1, ghost * ~self.head))

    def slab(self, degrees, margin):
        """Keep noisy data above a plane that rises to the back, and zeros under it."""
        pitch = np.radians(degrees)
        reach = np.sin(pitch) * self.xyz[1] + np.cos(pitch) * self.xyz[2] + 0 * self.t1
        inside = reach > reach[self.outline].min() - margin
        return self.image(self.raised(0.05).get_fdata() * inside)

    def thick_slices(self, axis, count):
        """Average each so many slices into one."""
        means = ndimage.uniform_filter1d(self.t1, count, axis, origin=-(count // 2))
        steps = np.eye(4)
        steps[axis, [axis, 3]] = count, (count - 1) / 2
        data = means.take(range(0, means.shape[axis], count), axis)
        return nibabel.Nifti1Image(data, self.affine @ steps)

    def turned(self, image, degrees):
        """Return the image with the head turned about these axes, and that map."""
        turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
        move = nibabel.affines.from_matvec(turn, [7, -31, 18])
        return nibabel.Nifti1Image(image.dataobj, move @ image.affine), move


def labels_of(t1, aseg=None):
    """Return the labels of the whole head as an image in scanner RAS."""
    with running(None):
        volume = label_subject(find_subject(None, None, t1, aseg), False).tissues.volume
    affine = np.diag([1e3, 1e3, 1e3, 1]) @ volume.affine
    return nibabel.Nifti1Image(volume.labels + np.int8(1), affine)


def vault_moves(scan, first, second):
    """Return the mean shift of scalp, outer and inner skull over the upper head, in mm."""
    upper, moves = scan.xyz[2] > 10, []
    for label in (1, 2, 3):
        a, b = (labels >= label for labels in (first, second))
        rim = a & dilated(~a, 1) & upper
        moves.append(scan.voxel * ((a ^ b) & upper).sum() / rim.sum())
    return np.array(moves)


def _rays_to_the_top(found):
    """Return indices, 0.25 mm apart, from the brain's centroid to within 45° of the vertex."""
    brain = np.asarray(found.dataobj)[::2, ::2, ::2] > FIRST_OF_BRAIN
    ways, reach = spiral(4000), np.arange(30, 120, 0.25) / found.affine[0, 0]
    ways = ways[ways[:, 2] > np.sqrt(0.5)]
    return 2 * np.argwhere(brain).mean(axis=0) + reach[:, None] * ways[:, None]


def top_thicknesses(found):
    """Return the thickness of scalp and bone in mm, along rays to the top of the head."""
    labels, rays = np.asarray(found.dataobj), _rays_to_the_top(found)
    return [0.25 * values_at(labels == k + 1, rays).sum(axis=1) for k in (SCALP, BONE)]


def brain_outside(found, mask):
    """Return the ml of brain that lie more than 4 mm outside a mask."""
    zooms = mask.header.get_zooms()
    distances = ndimage.distance_transform_edt(np.asarray(mask.dataobj) == 0, zooms)
    voxels = np.argwhere(np.asarray(found.dataobj) > FIRST_OF_BRAIN)
    there = nibabel.affines.apply_affine(
        np.linalg.inv(mask.affine) @ found.affine, voxels
    )
    return (
        (values_at(distances, there) > 4).sum() * abs(np.linalg.det(found.affine)) / 1e3
    )


def share_of_csf(scan, lost, with_aseg):
    """Replace some brain by CSF, and return the share of it that is labelled so."""
    images = scan.without(lost)
    found = labels_of(images["t1"], images["aseg"] if with_aseg else None)
    return np.mean(on_grid_of(found, images["t1"])[lost & scan.brain] == CSF + 1)


def against_freesurfer(made, given):
    """Compare a folder of make_subject with FreeSurfer's of the same T1.

    Return the Dice coefficient of the brain, and the share of the warped mid-cortex that is
    within 2 mm of FreeSurfer's cortex: without the medial wall, and with it.
    """
    ours, theirs = (nibabel.load(f / "mri/aseg.mgz") for f in (made, given))
    labels = on_grid_of(theirs, ours)
    white, pial = (
        np.vstack(
            [mne.read_surface(made / f"surf/{h}.{name}")[0] for h in ("lh", "rh")]
        )
        for name in ("white", "pial")
    )
    to_voxels = np.linalg.inv(ours.header.get_vox2ras_tkr())
    at = np.round(nibabel.affines.apply_affine(to_voxels, (white + pial) / 2))
    near = dilated(np.isin(labels, (3, 42)), 2)[tuple(at.astype(int).T)]
    has_thickness = np.linalg.norm(pial - white, axis=1) > 0.5
    overlap = dice(np.asarray(ours.dataobj) > 0, np.isin(labels, BRAIN))
    return overlap, near[has_thickness].mean(), near.mean()


def from_sample_references(made, data):
    """Return the mean distance in mm from FreeSurfer's MNI coordinates, and the fiducials'."""
    ours, theirs = (
        nibabel.load(f / "mri/aseg.mgz") for f in (made, data / "subjects/sample")
    )
    voxels = np.argwhere(np.isin(theirs.dataobj, BRAIN))[::50]
    places = nibabel.affines.apply_affine(theirs.affine, voxels)
    files = (
        made / "mri/transforms/talairach.xfm",
        data / "reference/sample-talairach.xfm",
    )
    rows = (
        np.array(f.read_text().split("=")[-1].strip("; \n").split(), float)
        for f in files
    )
    mni = [np.c_[places, np.ones(len(places))] @ row.reshape(3, 4).T for row in rows]
    files = (
        made / f"bem/{made.name}-fiducials.fif",
        data / "reference/sample-fiducials.fif",
    )
    fiducials = [
        nibabel.affines.apply_affine(
            image.affine @ np.linalg.inv(image.header.get_vox2ras_tkr()),
            [1e3 * point["r"] for point in mne.io.read_fiducials(file)[0]],
        )
        for image, file in zip((ours, theirs), files)
    ]
    return (
        np.linalg.norm(np.subtract(*mni), axis=1).mean(),
        np.linalg.norm(np.subtract(*fiducials), axis=1),
    )


class Painted:
    """A T1 that is drawn from labels like Colin27's, so that its skull is known.

    Fat lies 2 to 8 mm under the skin, and marrow in all bone that is deeper than 1.5 mm.
    Levels are shares of white matter's.
    """

    def __init__(self, image):
        image = nibabel.as_closest_canonical(image)
        self.labels = np.pad(np.asarray(image.dataobj), ((9, 9), (9, 9), (0, 9)))
        shift = nibabel.affines.from_matvec(np.eye(3), [-9, -9, 0])
        self.affine = image.affine @ shift
        head = self.labels > 0
        self.fat = (self.labels == 1) & eroded(head, 2) & ~eroded(head, 8)
        self.marrow = eroded(self.labels == 2, 1.5)
        self.cavity = filled(closed(np.isin(self.labels, (3, 4, 5)), 1))
        self.cranium = filled(largest_piece(self.cavity | (self.labels == 2)))

    def image(self, data, voxel):
        return nibabel.Nifti1Image(data, self.affine @ np.diag([voxel] * 3 + [1]))

    def t1(self, marrow, fat=1.9, voxel=1, dura=None):
        levels = np.float32([0, 0.55, 0.08, 0.22, 0.65, 1, 0])[self.labels]
        levels[self.fat], levels[self.marrow] = fat, marrow
        if dura:
            levels[self.cavity & ~eroded(self.cavity, 1.5) & (self.labels == 3)] = dura
        # A voxel averages over about its own width.
        levels = ndimage.gaussian_filter(levels, 0.45 * voxel)[
            ::voxel, ::voxel, ::voxel
        ]
        noise = np.random.default_rng(0).normal(0, 0.02, (2, *levels.shape))
        return self.image(np.hypot(levels + noise[0], noise[1]).astype("f4"), voxel)

    def aseg(self, voxel=1):
        labels = self.labels[::voxel, ::voxel, ::voxel]
        return self.image(np.int16([0, 0, 0, 0, 8, 41, 0])[labels], voxel)

    def errors(self, found):
        """Return how far the outer and the inner skull are too far out, in mm.

        They are measured along rays within 45° of the vertex.
        """
        labels, rays = np.asarray(found.dataobj), _rays_to_the_top(found)
        there = nibabel.affines.apply_affine(
            np.linalg.inv(self.affine) @ found.affine, rays
        )
        step = np.linalg.norm(there[0, 1] - there[0, 0])
        return [
            step
            * (values_at(labels > first, rays) - values_at(known, there)).sum(axis=1)
            for first, known in ((BONE, self.cranium), (CSF, self.cavity))
        ]
