"""Errors against series solutions, OpenMEEG and MNE."""

import argparse

import mne
import numpy as np
from matplotlib import pyplot as plt

import mne_calderon as mc
from mne_calderon.analytic import sphere_potential, sphere_surfaces
from tests.helpers import (
    RADII,
    allow_shallow,
    at_depths,
    directions,
    electrodes,
    for_mne,
    gain_of,
    lead_field,
    magnetometers,
    openmeeg_gain,
    percent_error,
    sarvas,
    small_head,
    sources,
    spiral,
    two_inclusions,
)
from tests.patched_heads import (
    HOLED,
    cavity_and_openmeeg,
    every_kind,
    holed_sphere,
    junction_and_openmeeg,
    ragged_cap,
    split_sphere,
    uncompressed,
)

from .common import (
    DATA,
    RESULTS,
    folded_head,
    sample_model,
    standard_inputs,
    write_table,
)

DEPTHS = (42, 20, 10, 5, 3, 2, 1)
POINTS = 0.1 * spiral(64)


def by_depth(errors, n_depths):
    return np.median(errors.reshape(n_depths, -1), axis=1)


def cells(values):
    return [
        np.format_float_positional(v, 2 if v < 0.1 else 3, fractional=False, trim="-")
        for v in values
    ]


def spheres():
    dipoles, info = at_depths(DEPTHS, 30), electrodes(POINTS)
    exact, gains = sphere_potential(POINTS, dipoles), {}
    for ico in (3, 4):
        peer = mne.make_bem_solution(for_mne(sphere_surfaces(ico=ico)))
        gains[f"MNE, ico-{ico}"] = gain_of(
            mne.make_forward_solution(info, None, sources(dipoles), peer)
        )
    coarse = sphere_surfaces(ico=3)
    gains["OpenMEEG, ico-3"] = openmeeg_gain(
        coarse, [1, 2, -1], POINTS, dipoles, [0] * len(dipoles)
    )
    gains["Ours, ico-3"] = lead_field(coarse, info, dipoles)
    gains["Ours, ico-3 with refine=1"] = lead_field(
        mc.make_bem_solution(coarse, refine=1), info, dipoles
    )
    for ico in (4, 5):
        gains[f"Ours, ico-{ico}"] = lead_field(sphere_surfaces(ico=ico), info, dipoles)
    errors = {
        name: by_depth(percent_error(g, exact), len(DEPTHS))
        for name, g in gains.items()
    }
    rows = [[name, *cells(values)] for name, values in errors.items()]
    for name in ("Ours, ico-3", "Ours, ico-3 with refine=1"):
        rows.append(
            [
                f"{name} / OpenMEEG",
                *(f"{r:.2f}" for r in errors[name] / errors["OpenMEEG, ico-3"]),
            ]
        )
    orders = -np.polyfit(
        [3, 4, 5], np.log2([errors[f"Ours, ico-{i}"] for i in (3, 4, 5)]), 1
    )[0]
    rows.append(
        ["Our order in h, ico-3 to ico-5", *(f"{order:.2f}" for order in orders)]
    )
    write_table("spheres", ["Depth, mm", *DEPTHS], rows)

    figure, ax = plt.subplots(figsize=(7.5, 3.2), layout="constrained")
    for name, style in [
        ("MNE, ico-3", "C3o--"),
        ("MNE, ico-4", "C3o-"),
        ("OpenMEEG, ico-3", "kx"),
        ("Ours, ico-3", "C0o--"),
        ("Ours, ico-4", "C0o-"),
        ("Ours, ico-5", "C0o:"),
    ]:
        label = name.replace("Ours", "mne-calderon")
        ax.loglog(
            DEPTHS, errors[name], style, ms=8 if "Open" in name else 4, label=label
        )
    ax.set(xlabel="depth below the inner skull (mm)", ylabel="median EEG error (%)")
    ax.set_xticks(DEPTHS, DEPTHS)
    ax.set_yticks([0.1, 1, 10], ["0.1", "1", "10"])
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(RESULTS / "depth.png", dpi=100)


def other_sensors_and_heads():
    depths, rows, three = DEPTHS[:4], [], mc.make_bem_solution(sphere_surfaces(ico=4))
    dipoles, coils = at_depths(depths, 30), (0.12 * spiral(60), directions(60, 1))

    def add(label, gain, exact):
        rows.append(
            [label, *cells(by_depth(percent_error(gain, exact, False), len(depths)))]
        )

    for label, bem in (
        ("one layer", sphere_surfaces([0.087], [0.3], 4)),
        ("three layers", three),
    ):
        add(
            f"MEG, {label}",
            lead_field(bem, magnetometers(*coils), dipoles),
            sarvas(*coils, dipoles),
        )
    for mm in (1, 3):
        radii, sigmas = (RADII[0] - mm / 1000, *RADII), (1 / 3, 1.79, 1 / 240, 1 / 3)
        inside = at_depths(depths, 30, radii[0])
        gain = lead_field(sphere_surfaces(radii, sigmas, 4), electrodes(POINTS), inside)
        add(
            f"EEG, {mm} mm of CSF",
            gain,
            sphere_potential(POINTS, inside, radii, sigmas),
        )
    places = {
        "the brain": 0.07,
        "the inner skull": 0.087,
        "mid-skull": 0.0895,
        "the scalp": 0.096,
    }
    points = np.vstack([radius * spiral(16) for radius in places.values()])
    exact = np.split(sphere_potential(points, dipoles), len(places))
    for note, bem in (
        ("", three),
        (", `refine=1`", mc.make_bem_solution(three, refine=1)),
    ):
        gains = np.split(
            lead_field(bem, electrodes(points, "seeg"), dipoles), len(places)
        )
        for (place, radius), gain, expected in zip(places.items(), gains, exact):
            add(f"Contacts at {1e3 * radius:g} mm ({place}){note}", gain, expected)
    write_table("sensors", ["Depth, mm", *depths], rows)


def peers():
    (info, trans, _), rows = standard_inputs(), []

    def add(label, gain, reference, average=True):
        rows.append(
            [
                label,
                *cells(
                    np.percentile(
                        percent_error(gain, reference, average), [50, 99, 100]
                    )
                ),
            ]
        )

    references = {
        i: np.load(DATA / "reference" / f"openmeeg-sample-ico{i}-eeg.npz")
        for i in (3, 4)
    }
    for ico, reference in references.items():
        for solver in ("direct", "gmres", "cg"):
            bem = mc.make_bem_solution(sample_model(ico), solver=solver)
            gain = lead_field(bem, info, reference["rr"], trans, meg=False)
            add(f"EEG, ico-{ico}, {solver}, against OpenMEEG", gain, reference["gain"])
    surfs, points, dipoles, _, expected = two_inclusions()
    gain = lead_field(surfs, electrodes(points), dipoles, compartments="all")
    add(
        "Two inclusions, sources in all five compartments, against OpenMEEG",
        gain,
        expected,
    )

    points, bem = references[4]["rr"], mc.make_bem_solution(sample_model())
    native = lead_field(bem, info, points, trans)
    stock, exported = (
        gain_of(mne.make_forward_solution(info, trans, sources(points), model))
        for model in (mne.make_bem_solution(sample_model()), bem.to_mne())
    )
    for kind, picks in mne.channel_indices_by_type(info).items():
        if kind in ("mag", "grad", "eeg"):
            picks = np.searchsorted(
                mne.pick_types(info, meg=True, eeg=True, exclude=[]), picks
            )
            add(
                f"{kind.upper()}, ico-4, against MNE's solver",
                native[picks],
                stock[picks],
                kind == "eeg",
            )
            add(
                f"{kind.upper()}, `to_mne()` against native",
                exported[picks],
                native[picks],
                kind == "eeg",
            )
    finest = lead_field(
        mc.make_bem_solution(bem, refine=1), info, points, trans, meg=False
    )
    for refine in (0, 1):
        gain = lead_field(
            mc.make_bem_solution(sample_model(3), refine=refine),
            info,
            points,
            trans,
            meg=False,
        )
        add(f"EEG, ico-3 with `refine={refine}`, against ico-4 refined", gain, finest)

    src = sources(np.array([0, 0, 0.04]) + 0.045 * spiral(30))
    ctf = mne.io.read_raw_fif(DATA / "ctf_comp_raw.fif")
    systems = {
        f"CTF, grade {g}": ctf.copy().apply_gradient_compensation(g).info
        for g in (0, 3)
    }
    ball = [
        dict(s, rr=s["rr"] + [0, 0, 0.04]) for s in sphere_surfaces([0.06], [0.3], 4)
    ]
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    for name, system in dict(systems, KIT=DATA / "kit_raw.fif").items():
        ours = mc.make_forward_solution(system, None, src, ball, eeg=False)
        theirs = mne.make_forward_solution(system, None, src, sphere, eeg=False)
        add(
            f"{name}, ico-4 sphere, against MNE's sphere model",
            gain_of(ours),
            gain_of(theirs),
            False,
        )
    write_table("peers", ["Comparison", "Median", "99th percentile", "Worst"], rows)


def iterations():
    rows, contrasts = [], (10, 80, 1000)
    for solver in ("cg", "gmres"):
        for ico in (2, 3, 4):
            bem, counts = (
                mc.make_bem_solution(sphere_surfaces(ico=ico), solver=solver),
                [],
            )
            for contrast in contrasts:
                model = bem.with_conductivity([1 / 3, 1 / 3 / contrast, 1 / 3])
                lead_field(model, electrodes(POINTS[:1]), at_depths([42], 1))
                counts.append(model.last_solve.n_iter)
            rows.append([solver, f"ico-{ico}", *counts])
    write_table(
        "iterations", ["Solver", "Mesh", *(f"Contrast {c}" for c in contrasts)], rows
    )


def openings():
    reference = np.load(DATA / "reference" / "holed-sphere-eeg.npz")
    info, rows = electrodes(reference["pos"]), []
    models = {
        f"{1e3 * edge:g} mm edges": mc.make_bem_model(holed_sphere(edge), HOLED)
        for edge in (0.014, 0.01, 0.007, 0.0035)
    }
    whole = sphere_surfaces((0.08, 0.086, 0.092), list(HOLED.values()), 4)
    models["`add_skull_opening` on ico-4"] = mc.add_skull_opening(
        mc.make_bem_model(whole, list(HOLED.values()), names=list(HOLED)),
        [0, 0, 0.083],
        0.083 * np.sin(np.radians(10)),
    )
    for name, model in models.items():
        bem = mc.make_bem_solution(model, solver="gmres")
        errors = percent_error(
            lead_field(bem, info, reference["rr"]), reference["gain"]
        )
        counts = [bem.last_solve.n_iter]
        for contrast in (10, 1000):
            other = bem.with_conductivity({"skull": 0.33 / contrast})
            lead_field(other, electrodes(reference["pos"][:16]), reference["rr"][:1])
            counts.append(other.last_solve.n_iter)
        rows.append(
            [
                name,
                f"{bem.n_unknowns:,}",
                *cells(np.percentile(errors, [50, 100])),
                *counts,
            ]
        )
    header = [
        "Mesh",
        "Unknowns",
        "Median",
        "Worst",
        "Iterations",
        "At contrast 10",
        "At 1000",
    ]
    write_table("openings", header, rows)


def junctions():
    rows = []

    def add(label, gain, reference, average=True):
        rows.append(
            [
                label,
                *cells(
                    np.percentile(percent_error(gain, reference, average), [50, 100])
                ),
            ]
        )

    for label, case in (
        ("Three conductivities at one junction", junction_and_openmeeg),
        ("An air cavity", cavity_and_openmeeg),
    ):
        model, points, dipoles, expected = case()
        gain = lead_field(model, electrodes(points), dipoles, compartments="all")
        add(f"{label}, against OpenMEEG", gain, expected)
    dipoles, sigmas = (
        at_depths([45, 25], 6, 0.08),
        dict(skull=0.01, scalp=0.43, north=0.33),
    )
    cut, whole = (
        mc.make_bem_solution(
            mc.make_bem_model(
                split_sphere(0.015, halves=("north", name)), {name: 0.33, **sigmas}
            )
        )
        for name in ("south", "north")
    )
    ragged = ragged_cap(small_head(3), ["brain", "skull", "scalp"])
    ragged = mc.make_bem_solution(
        mc.make_bem_model(ragged, dict(HOLED, plug=1.0)), tol=2e-6
    )
    for label, radius, pair, some in (
        (
            "a brain cut in two, against the whole one",
            0.09,
            (cut, whole),
            abs(dipoles[:, 2]) > 0.008,
        ),
        (
            "ragged junctions, against no compression",
            0.092,
            (ragged, uncompressed(ragged)),
            ...,
        ),
    ):
        for kind, (info, average) in zip(
            ("EEG", "MEG", "Contacts"), every_kind(radius)
        ):
            add(
                f"{kind}, {label}",
                *(lead_field(bem, info, dipoles[some]) for bem in pair),
                average,
            )
    write_table("junctions", ["Comparison", "Median", "Worst"], rows)


def default_tol():
    folded, (cap, _, cortex) = folded_head()
    points = np.array([channel["loc"][:3] for channel in cap["chs"]])[::4]
    normals = points / np.linalg.norm(points, axis=1, keepdims=True)
    caps = electrodes(points), magnetometers(points + 0.02 * normals, normals)
    (info, trans, grid), shells = standard_inputs(), sample_model()
    meg, both = (
        mne.pick_info(info, mne.pick_types(info, meg=True, eeg=eeg)[::8])
        for eeg in (False, True)
    )
    depths = np.resize([0.001, 0.002, 0.004], (shells[-1]["np"], 1))
    shallow = sources(shells[-1]["rr"] - depths * shells[-1]["nn"])
    rows = []
    for head, model, jobs in (
        ("Standard", shells, [(both, trans, grid)]),
        ("Standard, sources 1 to 4 mm deep", shells, [(both, trans, shallow)]),
        ("One layer, the same sources", shells[-1:], [(meg, trans, shallow)]),
        ("Folded", folded, [(sensors, None, cortex) for sensors in caps]),
    ):
        bem, fwds, errors = mc.make_bem_solution(model, solver="gmres"), [], {}
        for bem._solver.tol in (None, 1e-6):
            bem._solver.solutions.clear()
            fwds.append([mc.make_forward_solution(*job, bem) for job in jobs])
        for pair in zip(*fwds):
            for kind, picks in mne.channel_indices_by_type(pair[0]["info"]).items():
                if picks:
                    gains = (gain_of(fwd)[picks] for fwd in pair)
                    errors[kind] = percent_error(*gains, kind == "eeg")
        for kind, values in errors.items():
            rows.append([head, kind.upper(), *cells(np.percentile(values, [50, 100]))])
    write_table("tol", ["Head model", "Channels", "Median", "Worst"], rows)


if __name__ == "__main__":
    parts = {
        f.__name__: f
        for f in (
            spheres,
            other_sensors_and_heads,
            peers,
            iterations,
            openings,
            junctions,
            default_tol,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+")
    only = parser.parse_args().only
    with allow_shallow():
        for part in map(parts.get, only or parts):
            part()
