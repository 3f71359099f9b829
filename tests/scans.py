"""Real T1 images made worse, in the ways in which scanners, surgeons and age do it."""

import mne
import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mne_calderon._adapter.base.running import running
from mne_calderon._anatomy.folders.inputs import find_subject
from mne_calderon._anatomy.images.voxels import closed, dilated, eroded, filled
from mne_calderon._anatomy.labels.aseg import _TABLE
from mne_calderon._anatomy.labels.whole_head import label_subject
from mne_calderon._anatomy.segmentation.layers import CSF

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
