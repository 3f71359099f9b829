"""A made-up person for BIDS data sets, whose coarse shells stand in for a head model."""

import json
from functools import cache, partial

import mne
import nibabel
import numpy as np
from scipy import ndimage

import mne_calderon as mc
from mne_calderon._anatomy.folders.fiducials import identified, template_fiducials
from mne_calderon._anatomy.folders.folder import folder_frame
from mne_calderon._anatomy.images.frames import SCANNER_FRAME
from mne_calderon._anatomy.meshing.shells import three_shells
from mne_calderon._cohort.bids import building
from mne_calderon._core.geometry.mesh import Mesh

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 C3 Cz C4 P3 Pz P4 T3 T4 T5 T6 O1 O2".split()  # noqa: SIM905
#: In the person's surface RAS, whose origin is at CENTER in scanner RAS.
CONTACTS = np.c_[np.linspace(-0.04, -0.01, 4), np.full(4, 0.01), np.full(4, 0.03)]
CENTER = np.array([0.012, -0.02, 0.016])
#: The person's head is the template's, stretched by these.
STRETCH = np.array([0.94, 1.05, 1.0])
FIDUCIALS = STRETCH * template_fiducials()


@cache
def _texture(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).random((64,) * 3), 1.5)
    return (255 * (noise - noise.min()) / np.ptp(noise)).astype(np.uint8)


def affine_of(center):
    steps = 4.0 * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    return nibabel.affines.from_matvec(steps, 1e3 * center - steps @ [32, 32, 32])


def write_image(path, seed=0, center=CENTER):
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = nibabel.MGHImage if path.suffix == ".mgz" else nibabel.Nifti1Image
    kind(_texture(seed), affine_of(center)).to_filename(path)
    return path


def write_t1w(root, subject="01", **options):
    return write_image(root / f"sub-{subject}/anat/sub-{subject}_T1w.nii.gz", **options)


def landmark_fields(suffix="", points=FIDUCIALS):
    to_voxels = np.linalg.inv(affine_of(np.zeros(3)))
    voxels = nibabel.affines.apply_affine(to_voxels, 1e3 * points).tolist()
    names = (f"{name}{suffix}" for name in ("LPA", "NAS", "RPA"))
    return dict(zip(names, voxels))


def write_fiducials(folder, points=FIDUCIALS):
    (folder / "bem").mkdir(parents=True, exist_ok=True)
    dig = [dict(kind=1, ident=i, r=r, coord_frame=5) for i, r in enumerate(points, 1)]
    path = folder / f"bem/{folder.name}-fiducials.fif"
    mne.io.write_fiducials(path, dig, "mri", overwrite=True)
    return path


def write_freesurfer(folder, **options):
    write_image(folder / "mri/T1.mgz", **options)
    write_fiducials(folder)


@cache
def _template():
    return mc.template_head(2)


def scalp_points():
    points = STRETCH * _template()[0]["rr"]
    return points[points[:, 2] > -0.02]


def install_stand_ins(monkeypatch):
    """Return a list that gains the subjects and the head models that are made."""
    made = []

    def make_subject(t1, subject, subjects_dir, **_):
        made.append(f"subject {subject}")
        (folder := subjects_dir / subject).joinpath("mri").mkdir(
            parents=True, exist_ok=True
        )
        record = dict(made_by="a stand-in", template=t1 is None)
        (folder / "mne-calderon.json").write_text(json.dumps(record))
        if t1 is not None:
            image = nibabel.load(t1)
            copy = nibabel.MGHImage(np.asarray(image.dataobj), image.affine)
            copy.to_filename(folder / "mri/T1.mgz")
            write_fiducials(folder)

    def subject_head(subject, subjects_dir, **_):
        made.append(f"model {subject}")
        frame = folder_frame(folder := subjects_dir / subject)
        stretch = STRETCH if frame else 1
        meshes = [Mesh(stretch * surf["rr"], surf["tris"]) for surf in _template()]
        frame = identified(frame or SCANNER_FRAME, folder)
        return three_shells(meshes, np.array([0.3, 0.006, 0.3]), frame, "")

    monkeypatch.setattr(building, "make_subject", make_subject)
    monkeypatch.setattr(building, "subject_head", subject_head)
    deep = partial(building.setup_volume_source_space, mindist=15)
    monkeypatch.setattr(building, "setup_volume_source_space", deep)
    return made


def run(root, **options):
    return mc.run_bids(root, root.parent / "out", **dict(spacing=30) | options)


def plan(root, **options):
    return run(root, dry_run=True, **options)


def column(rows, key):
    return [row[key] for row in rows]
