"""Time and peak memory beside MNE, and beside OpenMEEG on request.

Each run has a process of its own. We take turns with MNE, and the medians count.
Without the test data, this times EEG on the template head and only prints the result.
"""

import argparse
import os
import tempfile
from importlib.metadata import version

import mne
import numpy as np

import mne_calderon as mc

from .common import (
    DATA,
    HAS_DATA,
    dense_cap_inputs,
    folded_head,
    in_fresh_process,
    machine,
    peak_gb,
    print_table,
    sample_model,
    standard_inputs,
    template_inputs,
    timed,
    write_table,
)

make_model = sample_model if HAS_DATA else mc.template_head
make_inputs = standard_inputs if HAS_DATA else template_inputs
DENSE = 2.34  # the spacing in mm that gives just over 100,000 sources
ROUNDS = 3
# A label, MNE's case to compare with, and our settings.
CASES = [
    ("Standard case, EEG", "eeg", {}),
    ("Standard case, MEG + EEG", "meg", dict(meg=True)),
    ("256 EEG channels", "cap", dict(case="cap")),
    ("MEG on one layer", "one layer", dict(case="one layer", meg=True, eeg=False)),
    ("`refine=1` (ico-5), MEG + EEG; MNE at ico-4", "meg", dict(refine=1, meg=True)),
    ("Folded head; MNE on the standard case", "eeg", dict(case="folded")),
    ("100,000 sources, EEG", "dense", dict(case="dense")),
    ("BEM and `to_mne()`; MNE's BEM alone", "bem", dict(export=True)),
]


def job(case, ico):
    """Return a model, and info, trans and src."""
    if case == "folded":
        return folded_head()
    if case == "one layer":
        return make_model(ico, conductivity=[0.3]), make_inputs()
    inputs = (
        dense_cap_inputs()
        if case == "cap"
        else make_inputs(DENSE if case == "dense" else 5.5)
    )
    return make_model(ico), inputs


def ours(settings):
    settings = dict(settings)
    model, inputs = job(settings.pop("case", None), settings.pop("ico", 4))
    kinds = dict(meg=settings.pop("meg", False), eeg=settings.pop("eeg", True))
    export = settings.pop("export", False)
    first, bem = timed(mc.make_bem_solution, model, **settings)
    second, _ = (
        timed(bem.to_mne)
        if export
        else timed(mc.make_forward_solution, *inputs, bem, **kinds)
    )
    return first + second, peak_gb()


def peer(solver, cases, ico=4):
    """One BEM serves all cases, in order of their memory."""
    first, bem = timed(mne.make_bem_solution, job(cases[0], ico)[0], solver=solver)
    results = dict(bem=(first, peak_gb()))
    for case in cases:
        kinds = dict(meg=case in ("meg", "one layer"), eeg=case != "one layer")
        second, _ = timed(mne.make_forward_solution, *job(case, ico)[1], bem, **kinds)
        results[case] = first + second, peak_gb()
    return results


def first_and_second_call():
    """Use every solver on a small job, so that the difference is the compilation."""
    inputs, model = standard_inputs(20.0), sample_model(4)[-1:]

    def solve():
        for solver in ("direct", "gmres"):
            bem = mc.make_bem_solution(model, solver=solver)
            mc.make_forward_solution(*inputs, bem, eeg=False, mindist=5)

    seconds = timed(solve)[0] - timed(solve)[0]
    return seconds, timed(mc.check_surfaces, sample_model())[0]


def spread(seconds, digits):
    low, median, high = (
        f"{s:.{digits}f}" for s in np.percentile(seconds, [0, 50, 100])
    )
    return f"{median} ({low} to {high})" if len(seconds) > 1 else median


def row(label, our_runs, their_runs):
    (our_s, our_gb), (their_s, their_gb) = np.array(our_runs).T, np.array(their_runs).T
    return [
        label,
        spread(our_s, 1),
        spread(their_s, 0),
        f"{np.median(their_s) / np.median(our_s):.1f}",
        f"{our_gb.max():.2f}",
        f"{their_gb.max():.1f}",
    ]


def header(name):
    return [
        "Case",
        "Ours, s",
        f"{name}, s",
        "Speed-up",
        "Ours, GB",
        f"{name}, GB",
    ]


def repeated(settings):
    return [in_fresh_process(ours, settings) for _ in range(ROUNDS)]


def against_mne(rounds):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        compilation, checking = in_fresh_process(first_and_second_call)
        del os.environ["NUMBA_CACHE_DIR"]
    # A shared machine's speed drifts, so neither side gets a stretch of time to itself.
    mine, theirs = [], []
    for _ in range(rounds):
        theirs.append(
            in_fresh_process(peer, "mne", ["one layer"])
            | in_fresh_process(peer, "mne", ["eeg", "cap", "meg", "dense"])
        )
        mine.append([in_fresh_process(ours, settings) for *_, settings in CASES])
    rows = [
        row(label, runs, [results[case] for results in theirs])
        for (label, case, _), runs in zip(CASES, zip(*mine))
    ]
    note = (
        f"These are the times of {rounds} round{'s' * (rounds > 1)}. "
        f"Compiling the kernels adds {compilation:.0f} s to the first call after installation. "
        f"`check_surfaces` takes {checking:.2f} s. {machine()}"
    )
    write_table("speed", header("MNE"), rows, note)


def against_openmeeg(ico):
    runs, theirs = (
        repeated(dict(ico=ico)),
        in_fresh_process(peer, "openmeeg", ["eeg"], ico),
    )
    rows = [row(f"Standard case at ico-{ico}, EEG", runs, [theirs["eeg"]])]
    write_table(
        "openmeeg",
        header("OpenMEEG"),
        rows,
        f"OpenMEEG {version('openmeeg')}, through MNE. {machine()}",
    )


def on_the_template(name, solver, ico):
    print(f"No data in {DATA}, so this is the template head, not the standard case.")
    in_fresh_process(ours, dict(ico=ico))  # warms the compile cache
    runs = repeated(dict(ico=ico))
    theirs = in_fresh_process(peer, solver, ["eeg"], ico)
    rows = [row(f"Template head at ico-{ico}, EEG", runs, [theirs["eeg"]])]
    print_table("template", header(name), rows, machine())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--openmeeg",
        nargs="?",
        type=int,
        const=4,
        metavar="ICO",
        help="instead of MNE; half an hour at ico 4",
    )
    parser.add_argument(
        "--rounds",
        type=int,
        default=ROUNDS,
        help="turns with MNE, of five minutes each",
    )
    args = parser.parse_args()
    if HAS_DATA:
        in_fresh_process(
            ours, dict(ico=3, meg=True, solver="gmres")
        )  # warms the compile cache
        against_openmeeg(args.openmeeg) if args.openmeeg else against_mne(args.rounds)
    elif args.openmeeg:
        on_the_template("OpenMEEG", "openmeeg", args.openmeeg)
    else:
        on_the_template("MNE", "mne", 4)
