"""Heads from a T1 and an aseg: their errors, their steadiness and their cost.

Name the parts to run, or none for all: errors, surfaces, cost, figure, page.
"""

import tempfile
import warnings
from pathlib import Path

import mne
import nibabel
import numpy as np
from matplotlib import pyplot as plt

import mne_calderon as mc
from mne_calderon._adapter.jobs import running
from mne_calderon._adapter.labels.whole_head import label_subject
from mne_calderon._adapter.subjects.bem_surfaces import subject_surfaces
from mne_calderon._adapter.subjects.inputs import find_subject
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.queries import nearest
from mne_calderon._core.labels import scalp
from tests.helpers import (
    IDENTITY,
    electrodes,
    gain_of,
    open_chromium,
    percent_error,
    sources,
)
from tests.phantoms import spoiled

from .common import (
    DATA,
    RESULTS,
    dipole_errors,
    in_fresh_process,
    machine,
    peak_gb,
    run_parts,
    sample_model,
    standard_inputs,
    timed,
    write_table,
)

SUBJECTS = DATA / "subjects"
NAMES = "sample", "colin27", "icbm152"
# The errors measured here are a hundred times the solver's at this residual.
TOL = 1e-3


def watershed():
    """Return icbm152's surfaces, with the fold in the inner skull mended."""
    surfs = subject_surfaces(SUBJECTS / "icbm152", 4, all_layers=True)
    return mc.repair_surfaces(surfs)


def watershed_with_csf():
    shells = mc.make_bem_model(watershed(), [0.43, 0.01, 0.33])
    return mc.add_csf(shells, SUBJECTS / "icbm152/mri/aseg.mgz")


def whole(subject):
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a sound subject draws none
        return mc.subject_head(subject, SUBJECTS)


def without_neck(subject):
    scalp.add_neck = lambda *_: 0.0  # this process ends with the row
    return whole(subject)


def error_row(label, subject, make, *args):
    warnings.simplefilter("ignore")
    reference = np.load(DATA / f"reference/meshed-{subject}-eeg.npz")
    info, bem = electrodes(reference["pos"]), mc.make_bem_solution(make(*args), tol=TOL)
    fwd = mc.make_forward_solution(info, None, sources(reference["rr"]), bem)
    pair = gain_of(fwd), reference["gain"][:, fwd["src"][0]["vertno"]]
    pair = [gain - gain.mean(axis=0) for gain in pair]
    shape = percent_error(*(gain / np.linalg.norm(gain, axis=0) for gain in pair))
    misses = dipole_errors(reference["gain"], reference["rr"], info, IDENTITY, bem)[0]
    medians = (np.median(e) for e in (percent_error(*pair), shape, misses))
    print(row := [f"`{subject}`", label, *(f"{m:.1f}" for m in medians)], flush=True)
    return row


def errors():
    heads = [
        ("`subject_head`", "icbm152", whole, "icbm152"),
        ("Watershed shells", "icbm152", watershed),
        ("Watershed shells with `add_csf`", "icbm152", watershed_with_csf),
        ("`subject_head`", "colin27", whole, "colin27"),
        (
            "The same with no neck, like its reference",
            "colin27",
            without_neck,
            "colin27",
        ),
    ]
    rows = [in_fresh_process(error_row, *head) for head in heads]
    header = ["Subject", "Head", "Total, %", "Shape, %", "Dipoles, mm"]
    write_table("subject_errors", header, rows)


def upper_distances(first, second):
    floor = second[2]["rr"][:, 2].mean()
    return [
        f"{1e3 * np.median(nearest(Mesh(b['rr'], b['tris']), points).distances):.1f}"
        for a, b in zip(first, second)
        for points in [a["rr"][a["rr"][:, 2] > floor]]
    ]


def surfaces():
    rows = []
    for seed, name in enumerate(NAMES):
        clean = mc.subject_head(name, SUBJECTS, shells=True)
        if name == "sample":
            label = "`sample`, against its FLASH surfaces"
            rows.append([label, *upper_distances(clean, sample_model())])
        t1, aseg = (
            nibabel.load(SUBJECTS / name / f"mri/{f}.mgz") for f in ("T1", "aseg")
        )
        white = np.median(np.asarray(t1.dataobj)[np.isin(aseg.dataobj, (2, 41))])
        noisy = spoiled(t1, seed, white=float(white))
        found = mc.subject_head(name, SUBJECTS, t1=noisy, shells=True)
        rows.append([f"`{name}`, with bias and noise", *upper_distances(found, clean)])
    header = ["Comparison", "Scalp, mm", "Outer skull, mm", "Inner skull, mm"]
    write_table("subject_surfaces", header, rows)


def label_job(name):
    with running(None):
        seconds, _ = timed(
            label_subject, find_subject(name, SUBJECTS, None, None), False
        )
    return f"{seconds:.0f}", f"{peak_gb():.2f}"


def shell_job(name):
    return f"{timed(mc.subject_head, name, SUBJECTS, shells=True)[0]:.0f}"


def cost():
    rows = [
        [f"`{n}`", *in_fresh_process(label_job, n), in_fresh_process(shell_job, n)]
        for n in NAMES
    ]
    header = ["Subject", "Labels, s", "Labels, GB", "`shells=True`, s"]
    write_table("subject_cost", header, rows, machine())


def figure():
    model = mc.subject_head("sample", SUBJECTS)
    drawn = mc.viz.plot_surfaces(
        model, mri=SUBJECTS / "sample/mri/T1.mgz", position_mm=(-22, 5, 45), show=False
    )
    drawn.set_size_inches(12, 4.6)
    drawn.savefig(RESULTS / "subject.png", dpi=90)
    plt.close(drawn)


def page():
    """Photograph the report of the sample subject, which must find nothing."""
    info, trans, src = standard_inputs()
    info = mne.pick_info(info, mne.pick_types(info, eeg=True)[::4])
    bem = mc.make_bem_solution(whole("sample"), tol=TOL)
    fwd, report = (
        mc.make_forward_solution(info, trans, src, bem),
        mne.Report(title="sample"),
    )
    with tempfile.TemporaryDirectory() as folder, open_chromium() as browser:
        path, mri = Path(folder, "sample.html"), SUBJECTS / "sample/mri/T1.mgz"
        first, found = timed(mc.add_to_report, report, bem, mri, info, trans, fwd)
        second, _ = timed(report.save, path, open_browser=False)
        print(f"{first + second:.1f} s, {path.stat().st_size / 1e6:.1f} MB, {found}")
        browser.set_window_size(1300, 1350)
        browser.get(path.as_uri())
        browser.save_screenshot(str(RESULTS / "report.png"))


if __name__ == "__main__":
    mne.set_log_level("warning")
    run_parts(__doc__, errors, surfaces, cost, figure, page)
