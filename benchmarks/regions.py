"""The regions of make_subject, against those that FreeSurfer found in the same T1."""

import tempfile

import mne_calderon as mc
from tests.parcels import DEEP, regions_against_freesurfer

from .common import DATA, write_table

NAMES = "sample", "sample_ecog"
SHARES = dict(
    vertices="Vertices in FreeSurfer's parcel, %",
    near="Vertices within 3 mm of that parcel, %",
    voxels="Voxels of cortex in FreeSurfer's parcel, %",
)


def measure(name):
    mri = DATA / "subjects" / name / "mri"
    with tempfile.TemporaryDirectory() as subjects_dir:
        folder = mc.make_subject(mri / "T1.mgz", name, subjects_dir)
        return regions_against_freesurfer(folder, mri / "aparc+aseg.mgz")


def main():
    heads = [measure(name) for name in NAMES]
    rows = [
        [title, *(f"{100 * head[key]:.0f}" for head in heads)]
        for key, title in SHARES.items()
    ]
    rows += [
        [f"Dice coefficient of the {key}", *(f"{head[key]:.2f}" for head in heads)]
        for key in DEEP
    ]
    write_table("regions", ["Measure", *(f"`{name}`" for name in NAMES)], rows)


if __name__ == "__main__":
    main()
