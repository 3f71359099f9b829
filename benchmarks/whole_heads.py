"""Heads with CSF, from the files to the Forward, beside MNE's three layers.

Name the parts to run, or none for all: cost, loads, exactness.
"""

import warnings

import mne
import nibabel
import numpy as np
import psutil

import mne_calderon as mc
from mne_calderon._core.sensors import sensor_solver
from tests.helpers import directions, electrodes, gain_of, percent_error, sources
from tests.phantoms import FOUR_TISSUES, REAL_HEADS, four_spheres

from .anatomy import HEADER, compare
from .common import (
    ASEG,
    DATA,
    dense_cap_inputs,
    in_fresh_process,
    machine,
    peak_gb,
    run_parts,
    sample_model,
    standard_inputs,
    timed,
    write_table,
)
from .speed import peer

CASES = [
    ("Sample, `add_csf`, EEG", "add_csf", "eeg"),
    ("Sample, `subject_head`, EEG", "subject_head", "eeg"),
    ("Sample, `add_csf`, MEG + EEG", "add_csf", "meg"),
    ("Sample, `subject_head`, MEG + EEG", "subject_head", "meg"),
    ("Sample, three shells and no CSF, EEG", "shells", "eeg"),
    ("Sample, three shells and no CSF, MEG + EEG", "shells", "meg"),
    ("Colin27, four tissues", "four", "eeg"),
    ("Colin27, five tissues", "five", "eeg"),
    ("New York Head", "newyork", "eeg"),
    ("Colin27, nine tissues", "nine", "eeg"),
]
VOXELS = DATA / "reference/voxel-colin27-eeg.npz"


def build(head):
    if head == "shells":
        return sample_model()
    if head == "add_csf":
        return mc.add_csf(sample_model(), ASEG)
    if head == "subject_head":
        return mc.subject_head("sample", DATA / "subjects")
    name, tissues = REAL_HEADS.get(head, REAL_HEADS["colin27"])
    tissues = tissues | ({5: "grey"} if head == "four" else {})
    sigmas = dict(glia=0.33, connective=0.3) if head == "nine" else None
    return mc.mesh_segmentation(DATA / name, tissues, sigmas)


def inputs_for(head):
    if head in ("shells", "add_csf", "subject_head"):
        return standard_inputs()
    # All these heads are in the MNI's frame.
    name = "icbm152" if head == "newyork" else "colin27"
    cap = np.load(DATA / f"reference/meshed-{name}-eeg.npz")["pos"]
    assert len(cap) == 64
    return electrodes(cap), None, sources(np.load(VOXELS)["rr"])


def job(label, head, kind):
    warnings.simplefilter("ignore")
    inputs, choose, estimates = inputs_for(head), sensor_solver.choose_strategy, []

    def noting(*args, **options):
        strategy = choose(*args, **options)
        estimates.append(psutil.Process().memory_info().rss + strategy.n_bytes)
        return strategy

    sensor_solver.choose_strategy = noting  # this process ends with the job
    meshing, model = timed(build, head)
    first, bem = timed(mc.make_bem_solution, model)
    second, fwd = timed(mc.make_forward_solution, *inputs, bem, meg=kind == "meg")
    figures = bem.n_unknowns, meshing, first + second, bem.last_solve.n_iter
    figures += peak_gb(), 1e-9 * max(estimates)
    errors = None
    if head in ("four", "five"):
        sparse_cap = electrodes(np.load(VOXELS)["pos"])
        fwd = mc.make_forward_solution(sparse_cap, *inputs[1:], bem)
        result = gain_of(fwd), fwd["src"][0]["vertno"]
        errors = compare(label, model, result, np.load(VOXELS)[head])
    print(label, figures, errors, flush=True)
    return figures, errors


def compile_kernels():
    warnings.simplefilter("ignore")
    build("subject_head")
    build("add_csf")
    model = mc.mesh_segmentation(four_spheres(4), FOUR_TISSUES, None, 4000)
    info, trans, src = standard_inputs(20.0)
    info = mne.pick_info(info, mne.pick_types(info, meg=True, eeg=True)[::60])
    for head in (sample_model(3), model):
        bem = mc.make_bem_solution(head, solver="gmres")
        mc.make_forward_solution(info, trans, src, bem, meg=head is not model)


def cost():
    in_fresh_process(compile_kernels)
    stock = [in_fresh_process(peer, "mne", ["eeg", "meg"])]
    runs = [in_fresh_process(job, *case) for case in CASES]
    stock.append(in_fresh_process(peer, "mne", ["eeg", "meg"]))
    theirs, rows = (
        {k: np.mean([run[k][0] for run in stock]) for k in ("eeg", "meg")},
        [],
    )
    for (label, _, kind), (figures, *_) in zip(CASES, runs):
        size, meshing, solving, n_iter, *memory = figures
        times = (
            f"{meshing:.0f}",
            f"{solving:.0f}",
            f"{(meshing + solving) / theirs[kind]:.2f}",
        )
        rows.append(
            [label, f"{size:,}", *times, n_iter, *(f"{gb:.1f}" for gb in memory)]
        )
    header = [
        "Case",
        "Unknowns",
        "Meshing, s",
        "Solving, s",
        "Ours / MNE",
        "Iterations",
    ]
    note = "MNE took {eeg:.0f} s for EEG and {meg:.0f} s for MEG + EEG. ".format(
        **theirs
    )
    write_table(
        "whole_cost", [*header, "Peak, GB", "Estimate, GB"], rows, note + machine()
    )
    write_table("anatomy_colin", HEADER, [run[1] for run in runs if run[1]])


def loads():
    warnings.simplefilter("ignore")
    bem, (info, trans, src) = mc.make_bem_solution(build("add_csf")), standard_inputs()

    def forward(info, src):
        seconds, fwd = timed(mc.make_forward_solution, info, trans, src, bem, meg=False)
        print(seconds, flush=True)
        return seconds, fwd

    forward(mne.pick_info(info, [info.ch_names.index("EEG 001")]), src)
    bem._solver.solutions.clear()  # the preconditioner stays
    runs = {
        "Solving and lead field": forward(info, src),
        "The same for a dense cap": forward(dense_cap_inputs()[0], src),
        "Lead field alone": forward(info, src),
        "The same for a 2.5 mm grid": forward(info, standard_inputs(2.5)[2]),
    }
    rows = [
        [label, fwd["nchan"], f"{fwd['nsource']:,}", f"{seconds:.1f}"]
        for label, (seconds, fwd) in runs.items()
    ]
    fwd = runs["Lead field alone"][1]
    maps = np.einsum(
        "esx,sx->es", gain_of(fwd)[:, ::350][:, :21], 1e-8 * directions(21)
    )
    eeg = mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=[]))

    def fit(n_dipoles):
        evoked = mne.EvokedArray(maps[:, :n_dipoles], eeg)
        return timed(mc.fit_dipole, evoked, mne.make_ad_hoc_cov(eeg), bem, trans)[0]

    first = fit(1)
    further = (fit(21) - first) / 20
    note = f"`fit_dipole` takes {first:.1f} s for one dipole, then {further:.2f} s for each."
    write_table(
        "whole_loads",
        ["Work", "Electrodes", "Sources", "Time, s"],
        rows,
        f"{note} {machine()}",
    )


def cortex_inputs():
    """Return the standard inputs with every fourth channel, and 1,500 voxels of cortex."""
    info, trans, _ = standard_inputs(20.0)
    aseg = nibabel.load(ASEG)
    voxels = np.argwhere(np.isin(aseg.get_fdata(), (3, 42)))
    voxels = np.random.default_rng(0).choice(voxels, 1500, replace=False)
    points = mne.transforms.apply_trans(aseg.header.get_vox2ras_tkr(), voxels) / 1000
    picks = mne.pick_types(info, meg=True, eeg=True)[::4]
    return mne.pick_info(info, picks), trans, sources(points)


def errors_of_solve(label, model, inputs, tols):
    def gain(tol):
        bem = mc.make_bem_solution(model, tol=tol)
        meg = "mag" in inputs[0].get_channel_types()
        return gain_of(mc.make_forward_solution(*inputs, bem, meg=meg))

    reference, kinds = gain(1e-5), mne.channel_indices_by_type(inputs[0])
    for tol, found in zip(tols, map(gain, tols)):
        for kind in ("eeg", "mag", "grad"):
            if picks := kinds[kind]:
                errors = percent_error(found[picks], reference[picks], kind == "eeg")
                figures = (f"{e:#.2g}" for e in np.percentile(errors, [50, 99, 100]))
                yield [
                    label,
                    tol or "Default",
                    f"{len(picks)} {kind.upper()}",
                    *figures,
                ]


def exactness():
    warnings.simplefilter("ignore")
    info, *rest = inputs_for("four")
    few = mne.pick_info(info, range(0, 64, 2)), *rest
    rows = [
        *errors_of_solve(
            "Sample, `subject_head`",
            build("subject_head"),
            cortex_inputs(),
            (None, 1e-4),
        ),
        *errors_of_solve("Colin27, four tissues", build("four"), few, (None,)),
    ]
    header = [
        "Head model",
        "`tol`",
        "Channels",
        "Median, %",
        "99th percentile, %",
        "Worst, %",
    ]
    write_table("whole_exactness", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, cost, loads, exactness)
