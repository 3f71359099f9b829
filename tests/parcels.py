"""Made-up atlases, and a subject's regions against those that FreeSurfer found."""

import mne
import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scans import dice, on_grid_of
from scipy.spatial import KDTree

from mne_calderon._anatomy.regions.atlases import fsaverage_sphere

DEEP = dict(
    hippocampus=(17, 53),
    thalamus=(10, 49),
    caudate=(11, 50),
    putamen=(12, 51),
    pallidum=(13, 52),
    amygdala=(18, 54),
    accumbens=(26, 58),
)
#: Places on the cortex in MNI space, by their number in ``ball_atlas``.
BALLS = {3: (-40, -22, 54), 7: (52, -20, 8), 300: (-12, -92, 4)}
BALL_NAMES = {3: "Left hand", 7: "Right ear", 300: "Left eye"}


def voxels(path):
    return np.asarray(nibabel.load(path).dataobj)


def centroid(path, number):
    """Return the middle of a region, in scanner RAS."""
    middle = np.argwhere(voxels(path) == number).mean(axis=0)
    return apply_affine(nibabel.load(path).affine, middle)


def ball_atlas(radius=8):
    """Draw the balls on a grid like FSL's, whose first axis runs to the left."""
    affine = from_matvec(np.diag([-2.0, 2, 2]), [90, -126, -72])
    places = apply_affine(affine, np.indices((91, 109, 91)).T).T
    data = np.zeros(places.shape[1:], np.int16)
    for number, center in BALLS.items():
        data[sum((x - c) ** 2 for x, c in zip(places, center)) < radius**2] = number
    return nibabel.Nifti1Image(data, affine)


def quarter(directions, side):
    """Cut a sphere into four, in another way on each side."""
    x, y, z = directions.T
    return (x > 0.13) + 2 * ((y if side == "lh" else z) > 0.21)


def write_quarters(folder, grade, name="quarters", change=lambda indices: indices):
    paths = [folder / f"{side}.{name}.annot" for side in ("lh", "rh")]
    sphere = fsaverage_sphere(10 * 4**grade + 2).vertices
    colours = np.c_[np.arange(10, 130, 10).reshape(4, 3), np.zeros(4, int)]
    for path in paths:
        indices = change(quarter(sphere, path.name[:2]))
        nibabel.freesurfer.write_annot(path, indices, colours, list("ABCD"))
    return paths


def regions_against_freesurfer(folder, reference):
    """Return shares of the cortex and Dice coefficients, given FreeSurfer's aparc+aseg."""
    image = nibabel.load(folder / "mri/aparc+aseg.mgz")
    ours, theirs = np.asarray(image.dataobj), on_grid_of(nibabel.load(reference), image)
    found = {
        name: np.mean([dice(ours == number, theirs == number) for number in numbers])
        for name, numbers in DEEP.items()
    }
    is_parcel = (theirs > 1000) & (theirs != 2000)
    in_both = is_parcel & (ours >= 1000)
    found["voxels"] = np.mean(ours[in_both] == theirs[in_both])
    numbers = theirs[is_parcel]
    places = apply_affine(image.header.get_vox2ras_tkr(), np.argwhere(is_parcel))
    tree, table, same, near = KDTree(places), mne.read_freesurfer_lut()[0], [], []
    where = dict(subject=folder.name, subjects_dir=folder.parent)
    white, pial = (
        mne.read_labels_from_annot(**where, surf_name=name)
        for name in ("white", "pial")
    )
    for inner, outer in zip(white, pial):
        middle = 1e3 * (inner.pos + outer.pos) / 2
        number = table[f"ctx-{inner.hemi}-{inner.name[:-3]}"]
        same.extend(numbers[tree.query(middle)[1]] == number)
        near.extend(KDTree(places[numbers == number]).query(middle)[0] <= 3)
    return dict(found, vertices=np.mean(same), near=np.mean(np.logical_or(same, near)))


def assert_regions_agree(folder, reference):
    found = regions_against_freesurfer(folder, reference)
    assert found["vertices"] > 0.82 and found["near"] > 0.93, found
    assert found["voxels"] > 0.8, found
    assert min(found["hippocampus"], found["thalamus"], found["caudate"]) > 0.7, found
