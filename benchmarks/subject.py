"""Head models from a T1, with or without an aseg: their errors, steadiness and cost.

Name the parts to run, or none for all: errors, mesh, surfaces, freesurfer, lesions, cost,
figure, page.
"""

import shutil
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import mne
import nibabel
import numpy as np
from matplotlib import pyplot as plt
from scipy import ndimage

import mne_calderon as mc
from mne_calderon._adapter.base.running import running
from mne_calderon._anatomy.folders.bem_surfaces import subject_surfaces
from mne_calderon._anatomy.folders.inputs import find_subject
from mne_calderon._anatomy.labels import whole_head
from mne_calderon._anatomy.labels.whole_head import label_subject
from mne_calderon._anatomy.segmentation import head as tracing
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.queries import nearest
from tests.helpers import (
    IDENTITY,
    electrodes,
    gain_of,
    open_chromium,
    percent_error,
    sources,
)
from tests.phantoms import default_skull, spoiled
from tests.scans import (
    Scanned,
    against_freesurfer,
    from_sample_references,
    share_of_csf,
)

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


def from_t1(subject):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        mri = Path(
            folder, subject, "mri"
        )  # so that the model is in the same surface RAS
        mri.mkdir(parents=True)
        shutil.copy(SUBJECTS / subject / "mri/T1.mgz", mri)
        return mc.subject_head(subject, folder)


def without_neck(subject):
    with patch.object(whole_head, "add_neck", lambda *_: 0.0):
        return whole(subject)


def with_default_skull(subject, **options):
    with patch.object(tracing, "trace_skull", default_skull):
        return mc.subject_head(subject, SUBJECTS, verbose="error", **options)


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
    usual = [
        ("`subject_head` with an aseg", whole),
        ("`subject_head` from the T1 alone", from_t1),
        ("With an aseg and the default skull thickness", with_default_skull),
    ]
    heads = [
        *((label, "icbm152", make, "icbm152") for label, make in usual),
        ("Watershed surfaces", "icbm152", watershed),
        ("Watershed surfaces with `add_csf`", "icbm152", watershed_with_csf),
        *((label, "colin27", make, "colin27") for label, make in usual),
        ("With an aseg and no neck", "colin27", without_neck, "colin27"),
    ]
    rows = [in_fresh_process(error_row, *head) for head in heads]
    header = ["Subject", "Head model", "Total, %", "Shape, %", "Dipoles, mm"]
    write_table("subject_errors", header, rows)


def cortical_gain(n_triangles):
    """Return the sample's lead fields on its white surface, then anywhere in its cortex."""
    info, trans, _ = standard_inputs()
    meg, eeg = (
        mne.pick_types(info, meg=True),
        mne.pick_types(info, eeg=True, exclude=[]),
    )
    info = mne.pick_info(info, np.r_[meg[::10], eeg[::3]])
    aseg = nibabel.load(SUBJECTS / "sample/mri/aseg.mgz")
    cortex, rng = np.isin(aseg.dataobj, (3, 42)), np.random.default_rng(0)
    on_white = cortex & ndimage.binary_dilation(np.isin(aseg.dataobj, (2, 41)))
    voxels = np.vstack(
        [rng.choice(np.argwhere(m), 1000, False) for m in (on_white, cortex)]
    )
    places = nibabel.affines.apply_affine(aseg.header.get_vox2ras_tkr(), voxels) / 1e3
    model = mc.subject_head("sample", SUBJECTS, n_triangles=n_triangles)
    bem = mc.make_bem_solution(model, tol=TOL)
    fwd = mc.make_forward_solution(info, trans, sources(places), bem, verbose="error")
    gain = np.full((fwd["nchan"], len(places), 3), np.nan)
    gain[:, fwd["src"][0]["vertno"]] = gain_of(fwd)
    kinds = np.array(
        mne.pick_info(info, None).get_channel_types(fwd["info"]["ch_names"])
    )
    gains = {kind: gain[kinds == kind] for kind in ("eeg", "mag", "grad")}
    gains["eeg"] -= gains["eeg"].mean(axis=0)
    return sum(len(patch["tris"]) for patch in model), gains


def mesh():
    (count, default), (_, fine) = (
        in_fresh_process(cortical_gain, n) for n in (None, 130_000)
    )
    errors = [percent_error(default[k], fine[k], False).reshape(2, -1) for k in default]
    rows = [
        [label, *(f"{np.nanmedian(error[index]):.1f}" for error in errors)]
        for index, label in enumerate(
            ("On the white surface", "Anywhere in the cortex")
        )
    ]
    header = ["Sources", "EEG, %", "Magnetometers, %", "Gradiometers, %"]
    write_table(
        "subject_mesh", header, rows, f"The default mesh has {count:,} triangles."
    )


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
            usual = with_default_skull(name, shells=True)
            label = "The same with the default skull thickness"
            rows.append([label, *upper_distances(usual, sample_model())])
        t1, aseg = (
            nibabel.load(SUBJECTS / name / f"mri/{f}.mgz") for f in ("T1", "aseg")
        )
        white = np.median(np.asarray(t1.dataobj)[np.isin(aseg.dataobj, (2, 41))])
        noisy = spoiled(t1, seed, white=float(white))
        found = mc.subject_head(name, SUBJECTS, t1=noisy, shells=True)
        rows.append([f"`{name}`, with bias and noise", *upper_distances(found, clean)])
    header = ["Comparison", "Scalp, mm", "Outer skull, mm", "Inner skull, mm"]
    write_table("subject_surfaces", header, rows)


def freesurfer():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("sample", "sample_ecog", "colin27"):
            mc.make_subject(SUBJECTS / name / "mri/T1.mgz", name, folder)
            dice, *shares = against_freesurfer(Path(folder, name), SUBJECTS / name)
            rows.append(
                [f"`{name}`", f"{dice:.3f}", *(f"{100 * s:.0f}" for s in shares)]
            )
        mni, fiducials = from_sample_references(Path(folder, "sample"), DATA)
    header = ["Subject", "Dice", "Cortex within 2 mm, %", "With the medial wall, %"]
    note = (
        f"On `sample`, MNI coordinates differ from FreeSurfer's by {mni:.1f} mm on average, "
        "and the left ear, the nasion and the right ear by {:.1f}, {:.1f} and {:.1f} mm."
    )
    write_table("subject_freesurfer", header, rows, note.format(*fiducials))


def lesions():
    warnings.simplefilter("ignore")
    scan, rows = Scanned(SUBJECTS / "sample"), []
    for label, lost in (
        ("A resection, 20 mm in radius", scan.resection((1, 0.3, 0.5))),
        ("A resection, 30 mm in radius", scan.resection((1, 0.3, 0.5), 30)),
        ("3 mm of atrophy", scan.atrophy(3)),
        ("6 mm of atrophy", scan.atrophy(6)),
    ):
        shares = [share_of_csf(scan, lost, with_aseg) for with_aseg in (True, False)]
        with patch.object(tracing, "trace_skull", default_skull):
            shares.append(share_of_csf(scan, lost, True))
        rows.append([label, *(f"{100 * share:.0f}" for share in shares)])
    header = ["Brain lost to", "With an aseg, %", "T1 alone, %", "Default skull, %"]
    write_table("subject_lesions", header, rows)


def label_job(name):
    with running(None):
        seconds, _ = timed(
            label_subject, find_subject(name, SUBJECTS, None, None), False
        )
    return f"{seconds:.0f}", f"{peak_gb():.2f}"


def shell_job(name):
    return f"{timed(mc.subject_head, name, SUBJECTS, shells=True)[0]:.0f}"


def subject_job(name):
    with tempfile.TemporaryDirectory() as folder:
        t1 = SUBJECTS / name / "mri/T1.mgz"
        return f"{timed(mc.make_subject, t1, name, folder)[0]:.0f}", f"{peak_gb():.1f}"


def cost():
    rows = [
        [
            f"`{name}`",
            *in_fresh_process(subject_job, name),
            *in_fresh_process(label_job, name),
            in_fresh_process(shell_job, name),
        ]
        for name in NAMES[:2]
    ]
    header = ["Subject", "`make_subject`, s", "GB", "Labels from an aseg, s", "GB"]
    write_table("subject_cost", [*header, "`shells=True`, s"], rows, machine())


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
    run_parts(__doc__, errors, mesh, surfaces, freesurfer, lesions, cost, figure, page)
