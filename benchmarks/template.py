"""The template: smooth against folded, scaled to a head shape, and at a child's age.

Name the parts to run, or none for all: peaks, shape, child.
"""

import tempfile
from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans

import mne_calderon as mc
from mne_calderon._core.geometry.frame import head_frame
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.queries import nearest

from .common import DATA, run_parts, sample_model, write_table
from .localisation import peak_errors, true_maps, white_surface

SUBJECTS = tempfile.TemporaryDirectory()
FOLDER = Path(SUBJECTS.name)
# The size of the template's folded head model by default, which only an explicit number gives.
FOLDED = 42_000


@cache
def made(name):
    t1 = None if name == "template" else DATA / f"subjects/{name}/mri/T1.mgz"
    mc.make_subject(t1, name, FOLDER)
    return name


def cortex(name):
    return mne.setup_source_space(name, "ico5", subjects_dir=FOLDER, add_dist=False)


def peaks_on(templates):
    """Yield the errors of each person's sources on some models of the template."""
    cap = mne.channels.make_standard_montage("biosemi64")
    named, src = mne.create_info(cap.ch_names, 1000.0, "eeg"), cortex(made("template"))
    for name in "sample", "sample_ecog", "colin27":
        own = mc.subject_head(made(name), FOLDER)
        info, trans = mc.fit_montage(named, own, montage=cap)
        centers, maps = true_maps(info, trans, own, white_surface(FOLDER / name))
        places = [space["rr"] for space in cortex(name)]
        for label, bem in templates.items():
            fwd = mc.make_forward_solution(*mc.fit_montage(info, bem), src, bem)
            errors = peak_errors(centers, maps, fwd, info, places, 1, mc.apply_sloreta)
            yield [f"`{name}`", label, *errors]


def peaks():
    models = {
        "Four smooth layers": mc.subject_head(made("template"), FOLDER),
        "Folded": mc.subject_head("template", FOLDER, n_triangles=FOLDED),
    }
    rows = peaks_on({name: mc.make_bem_solution(one) for name, one in models.items()})
    header = ["Person", "Template", "No noise", "SNR 10", "SNR 3"]
    write_table("template_peaks", header, list(rows))


def upper_gap(surf, to_other, other):
    """Return the median mm between two surfaces, above the second's centroid."""
    points = apply_trans(to_other, surf["rr"])
    upper = points[points[:, 2] > other["rr"][:, 2].mean()]
    return f"{1e3 * np.median(nearest(Mesh(other['rr'], other['tris']), upper).distances):.1f}"


def scaled_by_mne(info):
    """Follow MNE's tutorial on automated coregistration, with three scales."""
    coreg = mne.coreg.Coregistration(info, made("template"), FOLDER)
    coreg.set_scale_mode("3-axis").fit_fiducials().fit_icp(6, nasion_weight=2)
    coreg.omit_head_shape_points(0.005).fit_icp(20, nasion_weight=10)
    mne.scale_mri("template", "by_mne", coreg.scale, subjects_dir=FOLDER, labels=False)
    return coreg.trans


def shape():
    info = mne.io.read_info(DATA / "sample-ave.fif.gz")
    meg = mne.pick_info(info, mne.pick_types(info, meg=True))
    with meg._unlock():
        meg["projs"] = []
    true = mne.read_trans(DATA / "sample-trans.fif")
    if true["from"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        true = mne.transforms.invert_transform(true)
    own = sample_model()
    centers, maps = true_maps(meg, true, own, white_surface(FOLDER / made("sample")))
    mc.make_subject(None, "scaled", FOLDER, headshape=info)
    rows = []
    for label, name, trans in (
        ("`make_subject` with `headshape`, and `coregister`", "scaled", None),
        ("`Coregistration` and `mne.scale_mri`", "by_mne", scaled_by_mne(info)),
    ):
        model, src = mc.subject_head(name, FOLDER), cortex(name)
        trans = trans or mc.coregister(info, model)
        fwd = mc.make_forward_solution(meg, trans, src, model)
        to_own = true["trans"] @ np.linalg.inv(trans["trans"])
        row = [label, upper_gap(model[0], to_own, own[0])]
        for places in (
            [apply_trans(to_own, space["rr"]) for space in src],
            [space["rr"] for space in cortex("sample")],
        ):
            row += peak_errors(centers, maps, fwd, meg, places, 1, mc.apply_sloreta)[:1]
        rows.append(row)
    header = ["Scaled by", "Scalp, mm", "Peak by place, mm", "Peak by vertex, mm"]
    write_table("template_shape", header, rows)


def child():
    mc.make_subject(DATA / "t1/child-3y.nii.gz", "child", FOLDER, age=3)
    own, rng = mc.subject_head("child", FOLDER, shells=True), np.random.default_rng(0)
    to_own = head_frame(np.array([*own.fiducials.values()]))
    scalp = own[0]["rr"][apply_trans(np.linalg.inv(to_own), own[0]["rr"])[:, 2] > 0]
    points = rng.choice(scalp, 150, replace=False) + rng.normal(0, 1e-3, (150, 3))
    montage = mne.channels.make_dig_montage(hsp=points, **own.fiducials)
    info, rows = mne.create_info(1, 1000.0, "mag").set_montage(montage), []
    for age in 3, None:
        mc.make_subject(None, "fitted", FOLDER, headshape=info, age=age, overwrite=True)
        model = mc.subject_head("fitted", FOLDER, shells=True)
        move = to_own @ np.linalg.inv(mc.coregister(info, model)["trans"])
        gaps = (upper_gap(surf, move, other) for surf, other in zip(model, own))
        rows.append([f"`age={age}`", *gaps])
    header = ["Template", "Scalp, mm", "Outer skull, mm", "Inner skull, mm"]
    write_table("template_child", header, rows)


if __name__ == "__main__":
    with SUBJECTS:
        run_parts(__doc__, peaks, shape, child)
