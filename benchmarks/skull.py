"""The skull of old heads, of heads with known labels, and of images with artefacts.

Name the parts to run, or none for all: old, marrow, artefacts.
"""

import re
import warnings

import mne
import nibabel
import numpy as np

from tests.scans import (
    Painted,
    Scanned,
    brain_outside,
    labels_of,
    on_grid_of,
    top_thicknesses,
    vault_moves,
)

from .common import DATA, run_parts, write_table

OLD = 2, 3, 7, 9, 13, 16, 20
# A phrase of each message, and its name in the tables.
MESSAGES = {
    "Slices over": "thick slices",
    "does not show the skull": "skull not shown",
    "air around the head": "bright background",
    "is cut off": "cut off",
    "before the skull was stripped": "skull-stripped",
    "as in a T2": "a T2",
    "FLAIR": "not a T1's contrast",
}


def _name_of(message):
    names = (name for phrase, name in MESSAGES.items() if re.search(phrase, message))
    return next(names, message)


def labelled(t1, aseg=None):
    """Return the labels, or None after an error, and what the user is told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = labels_of(t1, aseg)
        except ValueError as error:
            return None, f"Error: {_name_of(str(error))}"
    names = [_name_of(str(warning.message)) for warning in caught]
    return found, f"Warning: {'; '.join(names)}" if names else "None"


def old():
    rows = []
    for number in OLD:
        found, told = labelled(DATA / f"t1/old/subj{number}.nii.gz")
        mask = nibabel.load(DATA / f"t1/old/subj{number}-brain.nii.gz")
        scalp, bone = top_thicknesses(found)
        figures = brain_outside(found, mask), np.median(scalp), np.median(bone)
        thin = f"{100 * np.mean(bone < 3):.0f}"
        rows.append([f"`subj{number}`", *(f"{x:.1f}" for x in figures), thin, told])
    header = ["Image", "Brain outside, ml", "Scalp, mm", "Bone, mm"]
    write_table("skull_old", [*header, "Bone under 3 mm, %", "Message"], rows)


def marrow():
    head, rows = Painted(nibabel.load(DATA / "colin27-labels.nii.gz")), []
    cases = [(f"Marrow at {m}", dict(marrow=m)) for m in (0.2, 0.45, 0.7, 1.0, 1.3)]
    cases.append(("Fat suppressed, marrow at 0.15", dict(marrow=0.15, fat=0.25)))
    cases.append(("Dura at 1.4, marrow at 0.45", dict(marrow=0.45, dura=1.4)))
    for label, levels in cases:
        for voxel in (1, 2):
            found, told = labelled(head.t1(voxel=voxel, **levels), head.aseg(voxel))
            outer, inner = (abs(errors) for errors in head.errors(found))
            within = f"{100 * np.mean(outer < 3):.0f}"
            medians = [f"{np.median(errors):.1f}" for errors in (outer, inner)]
            rows.append([label, voxel, medians[0], within, medians[1], told])
    header = ["Image", "Voxels, mm", "Outer skull, mm", "Within 3 mm, %"]
    write_table("skull_marrow", [*header, "Inner skull, mm", "Message"], rows)


def artefacts():
    scan, rows = Scanned(DATA / "subjects/sample", step=2), []
    t1, aseg = scan.image(scan.t1), scan.image(scan.aseg)
    with_aseg = {
        "A slab tilted by 25°, in zeros": scan.slab(25, 5),
        "A background at 25 % of white matter": scan.raised(0.25),
        "A background at 45 %": scan.raised(0.45),
        "A ghost at 30 %, 16 mm higher": scan.ghosted(0.3, 16),
        "A ghost at 45 %, 34 mm higher": scan.ghosted(0.45, 34),
        "Stripped 10 mm from the brain": scan.loosely_stripped(10),
    }
    alone = {
        "Ventricles of 200 ml": scan.without(scan.ventricles(200))["t1"],
        "Axial slices of 4 mm": scan.thick_slices(2, 2),
        "Axial slices of 6 mm": scan.thick_slices(2, 3),
        "Sagittal slices of 6 mm": scan.thick_slices(0, 3),
        "The contrast of a T2": scan.t2(),
        "The contrast of a FLAIR": scan.flair(),
        "The contrast of proton density": scan.proton_density(),
    }
    for images, given in ((with_aseg, aseg), (alone, None)):
        plain = on_grid_of(labels_of(t1, given), t1)
        for label, image in images.items():
            (found, told), moves = labelled(image, given), [""] * 3
            if found is not None:
                moves = vault_moves(scan, plain, on_grid_of(found, t1))
                moves = [f"{move:.1f}" for move in moves]
            rows.append([label, *moves, told])
    header = ["Image", "Scalp, mm", "Outer skull, mm", "Inner skull, mm", "Message"]
    write_table("skull_artefacts", header, rows)


if __name__ == "__main__":
    mne.set_log_level("warning")
    run_parts(__doc__, old, marrow, artefacts)
