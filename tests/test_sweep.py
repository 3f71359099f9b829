"""Sweeps of conductivity, against full solves, the series and fit_dipole."""

import re

import mne
import numpy as np
import pytest
from helpers import (
    at_depths,
    electrodes,
    gain_of,
    magnetometers,
    percent_error,
    small_head,
    sources,
    spiral,
)
from numpy.testing import assert_allclose
from responses import HAND, dipole_fields, fitted_shifts, repeated_fits, response

import mne_calderon as mc
from mne_calderon._adapter.base.running import running
from mne_calderon._adapter.outputs.provenance import read_provenance
from mne_calderon._core.formulation import iteration
from mne_calderon._core.formulation.coarse_images import CoarseImages
from mne_calderon._core.formulation.coarse_space import coarse_functions
from mne_calderon._core.operators.head_operators import Operators
from mne_calderon._core.sensors import sweep as core
from mne_calderon._core.sensors.sensor_solver import SensorSolver
from mne_calderon._core.solvers.coarse import images_of
from mne_calderon.analytic import sphere_potential, sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")

DIPOLES, TRUTH = at_depths([45, 30], 8), 0.012
CAP = electrodes(0.092 * spiral(32))


def named_head():
    names = "brain", "skull", "scalp"
    return [dict(surf, name=name) for surf, name in zip(small_head(), names)]


def worst_error(sweep, case, bem, trials, average=True):
    """Return the largest median and 99th percentile, in per cent."""
    errors = []
    for values in trials:
        values = dict(zip(sweep.ranges, values))
        full = mc.make_forward_solution(*case, bem.with_conductivity(values))
        found = percent_error(gain_of(sweep.at(values)), gain_of(full), average)
        errors.append(np.percentile(found, [50, 99]))
    return np.max(errors, axis=0)


@pytest.fixture(scope="module")
def spheres():
    return mc.make_bem_solution(named_head())


@pytest.fixture(scope="module")
def sweep(spheres):
    return mc.sweep_conductivity(CAP, None, sources(DIPOLES), spheres)


@pytest.fixture(scope="module")
def both(sample_info):
    picks = mne.pick_types(sample_info, meg=True, eeg=True, exclude=[])
    return mne.pick_info(sample_info, picks)


@pytest.fixture(scope="module")
def sample_sweep(both, sample_trans, sample_bem):
    points = np.r_[HAND, [0, -0.015, 0.04] + 0.042 * spiral(14)[:4]]
    return mc.sweep_conductivity(both, sample_trans, sources(points), sample_bem)


@pytest.fixture(scope="module")
def cov(data):
    return mne.read_cov(data / "sample-cov.fif.gz")


@pytest.fixture(scope="module")
def fields(both, sample_trans, sample_model):
    """Those of the hand's area and of a second source, on a finer mesh than the sweep's."""
    finer = mc.make_bem_solution(sample_model(4)).with_conductivity({"skull": TRUTH})
    points = np.r_[HAND, HAND * [-1, 1, 1]]
    return 40e-9 * dipole_fields(both, sample_trans, finer, points)


@pytest.mark.slow
def test_a_sweep_follows_the_series():
    radii, points = (0.08, 0.085, 0.092), 0.092 * spiral(32)
    bem = mc.make_bem_solution(named_head(), refine=1)
    sweep = mc.sweep_conductivity(CAP, None, sources(DIPOLES), bem)
    for sigma in (0.002, 0.012, 0.027):
        exact = sphere_potential(points, DIPOLES, radii, (0.3, sigma, 0.3))
        fwd = sweep.at({"skull": sigma})
        assert np.median(percent_error(gain_of(fwd), exact)) < 0.5


@pytest.mark.slow
def test_every_kind_of_sensor_matches_a_full_solve(
    tmp_path, both, sample_trans, sample_bem, sample_sweep
):
    assert sample_sweep.ranges == {"skull": (0.0016, 0.033)}
    assert re.search(r"0.033 S/m \| 5 solves.* 0.1\d? %", repr(sample_sweep))
    fwd, bem = sample_sweep.at({"skull": 0.025}), sample_bem
    full = mc.make_forward_solution(
        both, sample_trans, fwd["src"], bem.with_conductivity({"skull": 0.025})
    )
    assert fwd.keys() == full.keys() and fwd["sol"]["data"].dtype == np.float64
    for kind in ("eeg", "mag", "grad"):
        at = mne.channel_indices_by_type(both)[kind]
        errors = percent_error(gain_of(fwd)[at], gain_of(full)[at], kind == "eeg")
        assert np.median(errors) < 100 * sample_sweep.error < 0.2
    fwd.save(tmp_path / "a-fwd.fif")
    made = read_provenance(mne.read_forward_solution(tmp_path / "a-fwd.fif"))
    assert [*made.conductivity.values()][1] == 0.025 and 0 < made.error < 0.002


@pytest.mark.parametrize(
    "ranges, least, most",
    [
        ({"skull": (0.0059, 0.0061)}, 3, 3),
        ({"skull": (0.01, 0.04)}, 3, 5),
        ({"skull": (1e-4, 1.0)}, 8, 13),
        ({"skull": (0.002, 0.04), "csf": (1.0, 2.5)}, 6, 14),
        (dict(scalp=(0.28, 0.87), skull=(0.002, 0.033), brain=(0.2, 0.6)), 12, 25),
    ],
)
@pytest.mark.slow
def test_the_estimate_holds_beside_thin_csf(ranges, least, most):
    surfs = sphere_surfaces((0.079, 0.08, 0.085, 0.092), (0.3, 1.79, 0.006, 0.3), 2)
    names = "brain", "csf", "skull", "scalp"
    bem = mc.make_bem_solution([dict(s, name=n) for s, n in zip(surfs, names)])
    case = CAP, None, sources(DIPOLES)
    with mne.utils.catch_logging() as log:
        sweep = mc.sweep_conductivity(*case, bem, ranges, verbose=True)
    assert least <= sweep.n_solves <= most and repr(sweep) in log.getvalue()
    low, high = np.log(list(ranges.values())).T
    trials = np.exp(np.random.default_rng(0).uniform(low, high, (8, len(low))))
    median, tail = worst_error(sweep, case, bem, trials)
    assert max(median, 100 * sweep.error) <= (0.2, 0.5, 0.8)[len(ranges) - 1]
    assert median < 150 * sweep.error
    assert tail < 500 * sweep.error


@pytest.mark.slow
def test_contacts_and_sources_in_the_varied_tissue(spheres):
    info = electrodes(
        np.r_[0.06 * spiral(9), 0.092 * spiral(9)], ["seeg"] * 9 + ["eeg"] * 9
    )
    case = info, None, sources(at_depths([55], 8))
    sweep = mc.sweep_conductivity(*case, spheres, {"brain": (0.1, 0.9)})
    assert worst_error(sweep, case, spheres, [[0.15], [0.7]], False)[0] < 0.2
    assert 0.01 < np.median(sweep.dipole_shift(eeg=False)) < 10


@pytest.mark.slow
def test_neighbours_share_a_set_up_and_start_from_each_other(monkeypatch):
    bem = mc.make_bem_solution(named_head(), solver="gmres")
    made, starts = [], []
    local, solve = iteration.LocalSolves, SensorSolver._solve_new

    def record(self, *args):
        solve(self, *args)
        starts.append(self.last_solve.residuals[0])

    monkeypatch.setattr(
        iteration, "LocalSolves", lambda *a: made.append(1) or local(*a)
    )
    monkeypatch.setattr(SensorSolver, "_solve_new", record)
    monkeypatch.delattr(Operators, "__init__")
    sweep = mc.sweep_conductivity(CAP, None, sources(DIPOLES), bem)
    assert len(made) == 1 and len(starts) == 5 and starts[-1] < 0.02
    sweep.at({"skull": 0.01}), sweep.dipole_shift()
    assert len(starts) == 5

    currents = [{"E0": 1e-4, "E20": -1e-4}, {"E5": 1e-4, "E30": -1e-4}]
    amperes = [[one.get(name, 0) for name in CAP["ch_names"]] for one in currents]
    ohms = mc.impedance_matrix(CAP, None, bem.with_conductivity({"skull": TRUTH}))
    del made[:], starts[:]
    fit = mc.fit_conductivity(CAP, None, bem, currents, amperes @ ohms)
    assert_allclose(fit.conductivity["skull"], TRUTH, 0.02)
    assert not made and np.median(starts) < 0.01


@pytest.mark.slow
def test_the_coarse_space_follows_every_conductivity_with_no_new_product():
    model = mc.add_skull_opening(named_head(), [0, 0, 0.09], 0.03, conductivity=1.0)
    solver = mc.make_bem_solution(model)._solver
    rng, own = np.random.default_rng(0), solver.conductor.conductivity
    with running(None):
        functions = coarse_functions(solver.conductor, 60)
        images = CoarseImages(solver.equations, functions)
        for factors in np.exp(rng.uniform(-2, 2, (2, len(own)))):
            other = solver.with_conductivity(own * factors)
            exact = images_of(other.equations.system, functions)
            errors = np.linalg.norm(images.at(other.conductor) - exact, axis=0)
            assert (errors < 1e-4 * np.linalg.norm(exact, axis=0)).all()


def test_a_sweep_that_stops_short_says_so(spheres, monkeypatch):
    monkeypatch.setitem(core.AIMS, 1, (0.002, 4))
    with pytest.warns(RuntimeWarning, match="After 4 solves.*narrower"):
        mc.sweep_conductivity(
            CAP, None, sources(DIPOLES), spheres, {"skull": (1e-4, 1)}
        )


def test_bad_ranges_and_values(spheres, small_bem, sweep):
    case, skull = (CAP, None, sources(DIPOLES), spheres), 1
    with pytest.raises(ValueError, match="known to be the skull"):
        mc.sweep_conductivity(*case[:3], small_bem)
    for ranges, words in [
        ({}, "one to 3"),
        ({"skul": (1, 2)}, "has only"),
        ({"skull": (1, 2), skull: (1, 2)}, "same compartment"),
        *(({"skull": r}, "a low and") for r in [(2, 1), (0, 1), 1, (1, np.nan), "ab"]),
    ]:
        with pytest.raises(ValueError, match=words):
            mc.sweep_conductivity(*case, ranges)
    for values, words in [
        ({"skull": 0.034}, "outside the range.*0.0016 to 0.033"),
        ({"skull": np.nan}, "outside the range"),
        ({"scalp": 0.3}, "varies.*but not 'scalp'"),
    ]:
        with pytest.raises(ValueError, match=words):
            sweep.at(values)
    with pytest.raises(TypeError, match="a dict"):
        sweep.at(0.01)
    own = mc.make_forward_solution(*case)
    for values in ({}, {skull: 0.006}):
        assert percent_error(gain_of(sweep.at(values)), gain_of(own)).max() < 0.01
    with pytest.raises(ValueError, match="'skull' needs a value"):
        mc.sweep_conductivity(*case, {"skull": (0.01, 0.02)}).at({})
    few = mc.sweep_conductivity(electrodes(0.092 * spiral(6)), *case[1:])
    with pytest.raises(ValueError, match="six unknowns"):
        few.dipole_shift()


@pytest.mark.parametrize("kind, rtol", [("eeg", 0.1), ("meg", 0.25)])
@pytest.mark.slow
def test_shifts_are_those_of_fit_dipole(
    both, sample_trans, sample_bem, sample_sweep, kind, rtol
):
    kinds = dict(meg=False, eeg=False) | {kind: True}
    info = mne.pick_info(both, mne.pick_types(both, **kinds, exclude=[]))
    own, *others = (
        sample_sweep.at({"skull": sigma}).pick_channels(info["ch_names"])
        for sigma in (0.006, 0.0016, 0.033)
    )
    fitted = fitted_shifts(info, sample_trans, sample_bem, own, others)
    assert fitted.min() > 1
    assert_allclose(sample_sweep.dipole_shift(**kinds), fitted, rtol)


def test_a_fit_to_a_response_that_was_read_back_from_a_file(spheres, tmp_path):
    parts = magnetometers(0.12 * spiral(32), spiral(32)), CAP
    meg, eeg = (mne.io.RawArray(np.zeros((32, 1)), info) for info in parts)
    info = meg.add_channels([eeg], force_update_info=True).info
    case = info, None, sources([[0.01, 0.0, 0.045]])
    sweep = mc.sweep_conductivity(*case, spheres)
    truth = mc.make_forward_solution(*case, spheres.with_conductivity({"skull": TRUTH}))
    evoked = mne.EvokedArray(gain_of(truth) @ [0, 1e-7, 0], info, nave=100)
    evoked.set_eeg_reference(projection=True).save(tmp_path / "a-ave.fif")
    (evoked,) = mne.read_evokeds(tmp_path / "a-ave.fif")  # in single precision
    fit = sweep.fit(evoked, mne.make_ad_hoc_cov(info))
    assert_allclose(fit.conductivity["skull"], TRUTH, rtol=0.02)
    with pytest.raises(TypeError, match="read-only.*sweep_conductivity"):
        sweep.ranges["skull"] = 0.001, 0.1


@pytest.mark.slow
def test_the_skull_moves_nothing_for_meg_in_a_sphere(spheres):
    info = magnetometers(0.12 * spiral(60), spiral(60))
    sweep = mc.sweep_conductivity(info, None, sources(DIPOLES), spheres)
    assert sweep.dipole_shift().max() < 0.2


@pytest.mark.slow
def test_the_report_shows_the_shift(spheres, sweep):
    report = mne.Report()
    mc.add_to_report(report, named_head(), sweep=sweep)
    html = {element.name: element.html for element in report._content}
    words = (
        "skull from 0.0016 to 0.033 S/m displaced dipoles fitted to simulated EEG by up "
        f"to {np.median(sweep.dipole_shift()):.1f} mm"
    )
    assert "<img" in html["Shift of dipoles"] and words in html["For a methods section"]
    for other in (spheres.with_conductivity({"skull": 0.01}), mc.template_head(2)):
        with pytest.raises(ValueError, match="other surfaces or conductivities"):
            mc.add_to_report(report, other, sweep=sweep)


@pytest.mark.slow
def test_the_fit_has_little_bias_and_covers_the_truth(both, cov, fields, sample_sweep):
    errors, ratios, covered = repeated_fits(
        sample_sweep, both, cov, fields[0, 0], TRUTH, 400, 30
    )
    assert abs(errors.mean()) < 3 and covered.mean() >= 0.9
    assert 0.7 < np.log(ratios).mean() / (2 * 1.96 * errors.std() / 100) < 1.5
    fit = sample_sweep.fit(response(both, cov, fields[0, 1], 10**6, 0), cov)
    low, high = fit.interval["skull"]
    assert low < TRUTH < high < 1.1 * low
    assert fit.bem.conductivity[1] == fit.conductivity["skull"]


@pytest.mark.slow
def test_data_that_cannot_tell(
    both, cov, fields, sample_sweep, sample_trans, sample_bem
):
    soft = sample_bem.with_conductivity({"skull": 0.042})
    beyond = 40e-9 * dipole_fields(both, sample_trans, soft)[0, 0]
    (hand, _, radial), (other, *_) = fields
    is_eeg = np.array(both.get_channel_types()) == "eeg"
    good = response(both, cov, hand, 400, 0)
    for evoked, words in [
        (good.copy().pick("eeg"), "EEG alone"),
        (good.copy().pick("meg"), "MEG alone"),
        (response(both, cov, radial, 400, 0), "from radial"),
        (response(both, cov, hand + other, 400, 0), "one dipole explains only"),
        (response(both, cov, 0 * hand, 400, 0), "one dipole explains|radial"),
        (response(both, cov, hand * (1 - 2 * is_eeg), 400, 0), "% of the EEG"),
        (response(both, cov, beyond, 400, 0), "end of the sweep"),
    ]:
        with pytest.warns(RuntimeWarning, match=f"do not determine.*({words})"):
            fit = sample_sweep.fit(evoked, cov)
        assert np.isnan(fit.conductivity["skull"]) and fit.bem is sample_bem
        assert fit.interval == {"skull": (0, np.inf)}
    good.info["dev_head_t"] = mne.Transform(
        "meg",
        "head",
        mne.transforms.translation(0, 0, 0.002) @ both["dev_head_t"]["trans"],
    )
    with pytest.raises(ValueError, match="another head position"):
        sample_sweep.fit(good, cov)
