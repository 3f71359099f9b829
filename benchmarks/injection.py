"""Impedances, stimulation fields and calibration against series, OpenMEEG and data."""

import warnings

import mne_calderon as mc
from mne_calderon.analytic import sphere_surfaces
from tests import injected
from tests.helpers import SIGMAS

from .common import DATA, sample_model, write_table


def spheres(ico, refine=0):
    return mc.make_bem_solution(sphere_surfaces(ico=ico), refine=refine)


def accuracy(models):
    rows = []
    for name, bem in models.items():
        for layers, sigmas in (("one", [1 / 3] * 3), ("three", SIGMAS)):
            model = bem.with_conductivity(sigmas)
            errors = injected.series_errors(model, sigmas)
            field = injected.field_errors(model, sigmas)
            rows.append([name, layers, *(f"{e:.2f}" for e in (*errors, *field))])
    header = ["Mesh", "Conductivities", "Far pairs", "Worst electrode"]
    header += [
        "Scalp to depth",
        "Diagonal",
        "Pairs at 10 mm",
        "Field",
        "Field, worst point",
    ]
    model = sample_model(3)
    error = injected.openmeeg_error(model, model[0])
    note = f"On MNE's sample head at ico-3, far pairs differ from OpenMEEG 2.6.0 by {error:.2f} %."  # noqa: E501
    write_table("injection", header, rows, note)


def calibration(models):
    finer = spheres(2, refine=2)
    truth = injected.driven_columns(finer)
    rows = []
    for name, bem in models.items():
        response = injected.skull_response(bem)
        for place, pairs in injected.PAIRS.items():
            for level in (0.01, 0.03):
                errors, covered = injected.repeated_fits(response, truth, pairs, level)
                figures = errors.mean(), abs(errors).max()
                rows.append(
                    [name, place, f"{100 * level:.0f}"]
                    + [f"{figure:.2f}" for figure in figures]
                    + [f"{100 * covered:.0f}"]
                )
    header = ["Fitted mesh", "Injections", "Noise, %", "Mean error, %"]
    write_table("calibration", [*header, "Worst error, %", "Covered, %"], rows)


def measurements():
    info, currents, volts = injected.measured_eit(DATA / "reference/eit-healthy.npz")
    bem = mc.make_bem_solution(mc.template_head(ico=3))
    correlation = injected.eit_correlation(bem, info, currents, volts)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = mc.fit_conductivity(info, "fsaverage", bem, currents, volts)
    said = [str(warning.message).split(":")[0] for warning in caught]
    rows = [
        ["Correlation, with MNE's default conductivities", f"{correlation:.3f}"],
        ["Fitted skull, S/m", f"{fit.conductivity['skull']:.2g}"],
        ["Misfit, %", f"{100 * fit.misfit:.0f}"],
        ["Warnings", "; ".join(said)],
    ]
    write_table("measured injection", ["Template head, ico-3", "Result"], rows)


def main():
    measurements()
    flat = spheres(3)
    calibration({"ico-3": flat, "ico-2, refine=1": spheres(2, refine=1)})
    accuracy({"ico-3": flat, "ico-4": spheres(4)})


if __name__ == "__main__":
    main()
