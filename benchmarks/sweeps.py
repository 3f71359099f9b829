"""Other conductivities and head positions, against a full solve for each."""

import time
import warnings
from functools import cache

import mne
import numpy as np
from scipy.spatial.transform import Rotation

import mne_calderon as mc
from mne_calderon._adapter.outputs.provenance import read_provenance
from tests import responses
from tests.helpers import directions, gain_of, percent_error, sources

from .common import (
    ASEG,
    DATA,
    machine,
    run_parts,
    sample_model,
    standard_inputs,
    write_table,
)

SKULL = {"skull": (0.002, 0.04)}
THREE = {"scalp": (0.28, 0.87), "skull": (0.002, 0.033), "brain": (0.2, 0.6)}
HEADER = ["Job", "Solves", "Time, s", "Over one Forward", "The same, with assembly"]
HEADER += ["Median error, %", "99th percentile, %", "Estimated median, %"]


def clocked(function, *args, **kwargs):
    """Return wall-clock and CPU seconds, and the result."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = function(*args, **kwargs)
    return [time.perf_counter(), time.process_time()] - start, result


def both(values, digits=1):
    return "{0:.{2}f} ({1:.{2}f})".format(*values, digits)


@cache
def inputs(meg, eeg):
    info, trans, src = standard_inputs()
    picks = mne.pick_types(info, meg=meg, eeg=eeg, exclude=[])
    return mne.pick_info(info, picks), trans, src


@cache
def with_csf():
    """Return the time of the assembly, and the sample subject's model with CSF."""
    small = mc.make_bem_solution(sample_model(2))  # loads the kernels
    mc.make_forward_solution(*inputs(True, True)[:2], sources([[0, 0, 0.04]]), small)
    return clocked(mc.make_bem_solution, mc.add_csf(sample_model(), ASEG))


def unsolved(conductivity=None):
    """Return the model with its operators, but no preconditioner and no solutions."""
    return with_csf()[1].with_conductivity(conductivity or {})


def converged(bem, case):
    """Solve again with the same operators, to a tenth of the default residual."""
    bem._solver.tol = 1e-4
    bem._solver.solutions.clear()
    return mc.make_forward_solution(*case, bem)


def against_full_solves(name, ranges, trials, converge=False):
    case, (assembly, _) = inputs(False, True), with_csf()
    seconds, sweep = clocked(mc.sweep_conductivity, *case, unsolved(), ranges)
    print(sweep, both(seconds), flush=True)
    ones, ats, errors, exact = [], [], [], []
    for values in trials:
        values = dict(zip(ranges, values))
        one, full = clocked(mc.make_forward_solution, *case, bem := unsolved(values))
        at, fwd = clocked(sweep.at, values)
        found = np.percentile(percent_error(gain_of(fwd), gain_of(full)), [50, 99])
        print(values, found, both(one), flush=True)
        ones, ats, errors = [*ones, one], [*ats, at], [*errors, found]
        if converge:
            found = percent_error(gain_of(fwd), gain_of(converged(bem, case)))
            exact.append(np.percentile(found, [50, 99]))
    one = np.median(ones, axis=0)
    row = [name, sweep.n_solves, both(seconds, 0), both(seconds / one)]
    row += [both((assembly + seconds) / (assembly + one))]
    row += [f"{e:.2f}" for e in (*np.max(errors, axis=0), 100 * sweep.error)]
    note = (
        f"One Forward took {both(one, 0)} s after {both(assembly, 0)} s of assembly, and "
        f"`at` took {np.max(ats, axis=0)[0]:.2f} s. {machine()}"
    )
    if not converge:
        return [row], note
    figures = (f"{e:.2f}" for e in np.max(exact, axis=0))
    return [row, ["The same, against solves to 1e-4", *[""] * 4, *figures, ""]], note


def skull():
    rows, note = against_full_solves("Skull", SKULL, [[0.003], [0.012], [0.03]], True)
    write_table("sweep_skull", HEADER, rows, note)


def tissues():
    trials = [0.75, 0.004, 0.25], [0.33, 0.025, 0.5], [0.55, 0.012, 0.4]
    rows, note = against_full_solves("Skull, scalp and brain", THREE, trials)
    write_table("sweep_tissues", HEADER, rows, note)


def session(info, count=100):
    """Return positions within 15 mm and 10° of the recorded one, and all outside the head."""
    rng, positions = np.random.default_rng(0), []
    _, trans, _ = inputs(True, False)
    probe = trans, sources([[0, 0, 0.04]]), mc.make_bem_solution(sample_model(2))
    while len(positions) < count:
        (axis, way), sizes = directions(2, rng.integers(2**30)), np.cbrt(rng.random(2))
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_rotvec(10 * sizes[0] * axis, True).as_matrix()
        matrix[:3, 3] = 0.015 * sizes[1] * way
        position = mne.Transform("meg", "head", matrix @ info["dev_head_t"]["trans"])
        try:
            mc.iter_forward_solutions(info, *probe, [position])
        except RuntimeError:
            continue
        positions.append(position)
    return positions


def positions():
    (info, trans, src), (assembly, _) = inputs(True, False), with_csf()
    runs, grads = session(info), mne.pick_types(info, meg="grad", exclude=[])
    bem = unsolved()

    def derive():
        kept, n_solved = (0, None, None), 0
        for run, fwd in zip(
            runs, mc.iter_forward_solutions(info, trans, src, bem, runs)
        ):
            error = read_provenance(fwd).error or 0
            n_solved += not error
            kept = max(kept, (error, run, fwd), key=lambda item: item[0])
        return n_solved, *kept

    seconds, (n_solved, estimate, run, fwd) = clocked(derive)
    moved = info.copy()
    moved["dev_head_t"] = run
    one, full = clocked(mc.make_forward_solution, moved, trans, src, unsolved())
    errors = percent_error(gain_of(fwd)[grads], gain_of(full)[grads], False)
    row = ["100 head positions", n_solved, both(seconds, 0), both(seconds / one)]
    row += [both((assembly + seconds) / (assembly + one))]
    row += [f"{e:.2f}" for e in (*np.percentile(errors, [50, 99]), 100 * estimate)]
    note = f"One Forward took {both(one, 0)} s. {machine()}"
    write_table("sweep_positions", HEADER, [row], note)


def shifts():
    (info, trans, src), bem = inputs(False, True), unsolved({"skull": 0.01})
    sweep = mc.sweep_conductivity(info, trans, src, bem, {"skull": (0.005, 0.02)})
    seconds, shift = clocked(sweep.dipole_shift)
    fwds = [sweep.at({"skull": value}) for value in (0.01, 0.005, 0.02)]
    some = np.random.default_rng(0).choice(len(shift), 20, replace=False)
    fitted = responses.fitted_shifts(info, trans, bem, fwds[0], fwds[1:], some)
    gaps = np.percentile(abs(shift[some] - fitted), [50, 90, 100])
    figures = np.median(shift[some]), np.median(fitted), *gaps
    rows = [["With CSF", *(f"{v:.1f}" for v in figures), f"{seconds[1]:.0f}"]]
    header = ["Head model", "`dipole_shift`, mm", "`fit_dipole`, mm"]
    header += ["Difference: median", "90th percentile", "Largest", "CPU s, all sources"]
    write_table("sweep_shifts", header, rows)


def fits():
    (info, trans, _), truth = inputs(True, True), {"skull": 0.012}
    cov, rows = mne.read_cov(DATA / "sample-cov.fif.gz"), []
    finer = mc.make_bem_solution(sample_model(4)).with_conductivity(truth)
    fields = 40e-9 * responses.dipole_fields(info, trans, finer)[0]
    bem = mc.make_bem_solution(sample_model(3))
    sweep = mc.sweep_conductivity(info, trans, sources(responses.HAND), bem)
    oblique = (fields[1] + fields[2]) / np.sqrt(2)
    for name, field, nave in (
        ("Tangential", fields[0], 100),
        ("Tangential", fields[0], 1600),
        ("45° from radial", oblique, 400),
    ):
        errors, ratios, covered = responses.repeated_fits(
            sweep, info, cov, field, truth["skull"], nave, 50
        )
        told = ~np.isnan(errors)
        figures = errors[told].mean(), errors[told].std()
        rows.append(
            [name, nave, told.sum(), *(f"{v:.1f}" for v in figures)]
            + [f"{np.median(ratios[told]):.2f}", f"{100 * covered[told].mean():.0f}"]
        )
    header = ["Dipole", "Trials averaged", "Fits with a value", "Bias, %", "Spread, %"]
    write_table("sweep_fits", [*header, "Interval, high / low", "Covered, %"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Kept .* sources")
    run_parts(__doc__, skull, tissues, positions, shifts, fits)
