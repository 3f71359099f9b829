from unittest.mock import Mock

import mne
import numpy as np
import pytest
from helpers import (
    at_depths,
    electrodes,
    lead_field,
    percent_error,
    small_head,
    spiral,
)
from scipy import sparse
from sharing import quick_only

import mne_calderon as mc
from mne_calderon._adapter.base.running import running
from mne_calderon._core.formulation import equations, iteration
from mne_calderon._core.operators import head_operators
from mne_calderon._core.runtime.threads import thread_budget
from mne_calderon._core.sensors import sensor_solver
from mne_calderon._core.sensors.loads import (
    COIL,
    CONTACT,
    ELECTRODE,
    Sensor,
    dipole_as_sensor,
)
from mne_calderon._core.solvers import gmres, tall
from mne_calderon._core.solvers.coarse import CoarseSolver, images_of
from mne_calderon._core.solvers.direct import Group, TilePlan
from mne_calderon._core.solvers.refinement import solve
from mne_calderon.analytic import sphere_potential, sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")

SOLVERS = ["direct", "gmres", "cg"]
DIPOLES = at_depths([40, 20], 5)


@pytest.fixture(scope="module")
def factorised():
    return mc.make_bem_solution(small_head(), solver="direct")


def iterations(bem):
    lead_field(bem, electrodes(0.1 * spiral(64)[:1]), DIPOLES)
    return bem.last_solve.n_iter


@pytest.mark.slow
def test_cg_is_indifferent_to_mesh_size_and_contrast():
    bems = [
        mc.make_bem_solution(sphere_surfaces(ico=ico), solver="cg") for ico in (2, 4)
    ]
    assert iterations(bems[1]) <= 1.25 * iterations(bems[0])
    low, high = (
        bems[0].with_conductivity([1, 1 / contrast, 1]) for contrast in (10, 1000)
    )
    assert iterations(high) <= 1.25 * iterations(low)


@pytest.mark.slow
def test_gmres_is_indifferent_to_mesh_size():
    coarse, fine = (
        mc.make_bem_solution(sphere_surfaces(ico=i), solver="gmres") for i in (2, 4)
    )
    assert iterations(fine) <= 1.25 * iterations(coarse) < 60


@pytest.mark.parametrize("solver", quick_only(SOLVERS[1:], "gmres"))
@pytest.mark.parametrize(
    "points",
    [
        spiral(1),
        spiral(5)[[0, 0, 1, 2]],
        spiral(5)[[0, 0, 1]] + [[0], [1e-7], [0]],
        pytest.param(spiral(250), marks=pytest.mark.slow),
    ],
    ids=["single", "same place", "almost the same place", "more than vertices"],
)
def test_blocks_that_lose_rank(factorised, solver, points):
    info = electrodes(0.092 * points)
    gain = lead_field(mc.make_bem_solution(small_head(), solver=solver), info, DIPOLES)
    direct = lead_field(factorised, info, DIPOLES)
    assert abs(gain - direct).max() < 1e-4 * abs(direct).max()
    exact = sphere_potential(points, DIPOLES, (0.08, 0.085, 0.092), (0.3, 0.006, 0.3))
    assert np.linalg.norm(direct - exact) < 0.06 * np.linalg.norm(exact)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_channel_that_is_its_own_reference_reads_zero(solver):
    info = electrodes(0.092 * spiral(2))
    info["chs"][0]["loc"][3:6] = info["chs"][0]["loc"][:3]
    gain = lead_field(mc.make_bem_solution(small_head(), solver=solver), info, DIPOLES)
    assert not gain[0].any()
    assert gain[1].all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_thin_csf_converges(solver):
    """1 mm between 7 mm triangles, on spheres small enough for a coarse mesh."""
    radii, sigmas = (0.045, 0.046, 0.05, 0.054), (0.33, 1.79, 0.004, 0.33)
    points, dipoles = radii[-1] * spiral(12), at_depths([20, 10], 10, radii[0])
    bem = mc.make_bem_solution(sphere_surfaces(radii, sigmas, 3), solver=solver)
    exact = sphere_potential(points, dipoles, radii, sigmas)
    assert (
        np.median(percent_error(lead_field(bem, electrodes(points), dipoles), exact))
        < 1
    )


@pytest.mark.parametrize("solver", quick_only(SOLVERS, "direct", "gmres"))
def test_no_convergence_raises_and_keeps_nothing(solver):
    bem = mc.make_bem_solution(small_head(1), solver=solver, tol=1e-18)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="did not converge"):
            lead_field(bem, electrodes(0.09 * spiral(2)), DIPOLES[:1])
    assert bem.last_solve is None


@pytest.mark.slow
def test_auto_follows_size_and_sensors(small_bem, spheres_ico4):
    fresh = spheres_ico4.with_conductivity(spheres_ico4.conductivity)._solver
    assert [fresh.plan(n).method.name for n in (366, 10_000)] == ["gmres", "direct"]
    assert small_bem._solver.plan(60).method.name == "direct"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "radii, sigmas",
    [
        ((0.1,), (0.33,)),
        ((0.087, 0.092, 0.1), (0.33, None, 0.33)),
        ((0.084, 0.087, 0.092, 0.1), (0.33, 1.79, None, 0.33)),
    ],
    ids=["one layer", "three", "four"],
)
@pytest.mark.slow
def test_every_sensor_converges_with_a_tenfold_margin(solver, radii, sigmas):
    """Inside a resistive skull, a contact's potential is nearly all one constant."""
    depths = np.repeat([0.001, 0.03, 0.075, 0.0855, 0.089, 0.096], 2)[:, None]
    sensors = [Sensor(CONTACT, p[None], np.ones((1, 1))) for p in depths * spiral(12)]
    sensors += [Sensor(ELECTRODE, 0.1 * p[None], np.ones((1, 1))) for p in spiral(2)]
    sensors += [Sensor(COIL, r * spiral(1), np.eye(3)[1:2]) for r in (0.104, 0.13)]
    surfs = sphere_surfaces(radii, [s or 0.33 for s in sigmas], 2)
    bem = mc.make_bem_solution(surfs, solver=solver, tol=1e-6)
    for contrast in (1, 80, 1000) if None in sigmas else (1,):
        model = bem.with_conductivity([s or 0.33 / contrast for s in sigmas])
        model._solver.solve(sensors)
        assert model.last_solve.residuals[-1] <= 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_deep_contacts_in_the_papers_spheres(solver):
    points = 0.03 * spiral(16)
    bem = mc.make_bem_solution(sphere_surfaces(), solver=solver, tol=1e-6)
    for contrast in (80, 1000) if solver != "cg" else (80,):
        sigmas = 1 / 3, 1 / 3 / contrast, 1 / 3
        gain = lead_field(
            bem.with_conductivity(sigmas), electrodes(points, "seeg"), DIPOLES
        )
        exact = sphere_potential(points, DIPOLES, conductivity=sigmas)
        assert np.median(percent_error(gain, exact, average=False)) < 0.5


@pytest.mark.parametrize("sigmas", [(0.3, 0.006, 0.3), (0.3,)])
@pytest.mark.slow
def test_the_default_tol_is_close_to_convergence(
    sigmas, sample_model, sample_info, sample_trans
):
    """MEG at ico-4 is the hardest: few iterations, and radial sources under the skull."""
    model = sample_model(4)[-len(sigmas) :]
    inner = model[-1]
    depths = np.resize([0.001, 0.002, 0.004, 0.02], (inner["np"], 1))
    points, has_eeg = inner["rr"] - depths * inner["nn"], len(model) > 1
    info = mne.pick_info(
        sample_info, mne.pick_types(sample_info, meg=True, eeg=has_eeg)[::8]
    )
    bem, gains = mc.make_bem_solution(model, solver="gmres"), []
    for bem._solver.tol in (None, 1e-6):
        bem._solver.solutions.clear()
        gains.append(lead_field(bem, info, points, sample_trans))
    for kind in set(info.get_channel_types()):
        picks = mne.channel_indices_by_type(info)[kind]
        errors = percent_error(*(gain[picks] for gain in gains), kind == "eeg")
        assert np.median(errors) < 0.01 and errors.max() < 0.1


def test_a_last_step_without_a_product_is_checked(cap, monkeypatch):
    expected = lead_field(mc.make_bem_solution(small_head(), tol=1e-6), cap, DIPOLES)
    bem = mc.make_bem_solution(small_head(), solver="gmres")
    # Far too early, so that the check has to send it round again.
    monkeypatch.setattr(
        gmres, "_is_one_step_short", lambda gain, left, tol: left > 1e-2
    )
    assert percent_error(lead_field(bem, cap, DIPOLES), expected).max() < 0.01
    assert bem.last_solve.n_iter > 3 and bem.last_solve.residuals[-1] <= 1e-5
    assert bem.last_solve.residuals[2] < 0.7 * bem.last_solve.residuals[1]


@pytest.mark.parametrize("rank", [1, 5, 64])
@pytest.mark.parametrize("blur", [0, 1e-6, 1e-4, 1e-2])
def test_loads_that_repeat_vanish_or_fill_the_space(rank, blur):
    """With 286 unknowns, 64 loads exhaust the Krylov space within five steps."""
    surfs = sphere_surfaces((0.08, 0.086, 0.092), (0.3, 0.006, 0.3), 1)
    solver, rng = mc.make_bem_solution(surfs)._solver, np.random.default_rng(rank)
    size = solver.conductor.unknowns.size
    with running(None):
        matrix = solver.equations.system(np.eye(size), np.float64)
        units = abs(np.diag(matrix))[:, None] ** -0.5
        exact = rng.normal(size=(size, rank))[:, np.arange(64) % rank]
        exact += blur * rng.normal(size=exact.shape)
        exact[:, 7] = 0
        x, history = solve(
            solver.equations.system,
            solver.methods["gmres"].solver,
            matrix @ (units * exact),
            1e-5,
        )
    assert size == 286 and len(history) < 12 and history[-1] <= 1e-5
    np.testing.assert_allclose(x / units, exact, atol=2e-3)


def test_loads_share_their_slow_modes():
    """Forty small eigenvalues take one load over forty steps, and sixteen under twenty."""
    rng = np.random.default_rng(0)
    spectrum = np.r_[np.geomspace(0.003, 0.3, 40), rng.uniform(0.8, 1.2, 960)][:, None]

    def operator(x, precision=None):
        return (spectrum * x).astype(x.dtype)

    functions = sparse.eye_array(1000, 1, k=-999, format="csc")
    coarse = CoarseSolver(functions, images_of(operator, functions))
    solver = gmres.GMRES(operator, np.copy, 0, np.copy, coarse)
    b, counts = rng.normal(size=(1000, 16)), []
    for some in (b[:, :1], b):
        x, history = solve(operator, solver, some.copy(), 1e-5)
        np.testing.assert_allclose(spectrum * x, some, atol=4e-4)
        counts.append(len(history) - 1)
    assert counts[0] > 2 * gmres.CYCLE and counts[1] < gmres.CYCLE


def test_a_packed_basis_costs_no_iteration(monkeypatch):
    """The preconditioner magnifies a few modes, as nearly singular local solves do."""
    rng = np.random.default_rng(0)
    gains, modes = rng.uniform(0.1, 1.9, (3000, 1)), rng.normal(size=(3000, 20))

    def operator(x, precision=None):
        return x.copy()

    def local(x):
        return (gains * x + 0.3 * modes @ (modes.T @ x)).astype(x.dtype)

    functions = sparse.eye_array(3000, 1, k=-2999, format="csc")
    coarse = CoarseSolver(functions, images_of(operator, functions))
    solver, b = (
        gmres.GMRES(operator, np.copy, 0, local, coarse),
        rng.normal(size=(3000, 16)),
    )
    plain = solve(operator, solver, b.copy(), 1e-3)[1]
    monkeypatch.setattr(gmres, "_MANY_UNKNOWNS", 0)
    monkeypatch.setattr(tall.Packed, "of", packing := Mock(wraps=tall.Packed.of))
    packed = solve(operator, solver, b.copy(), 1e-3)[1]
    assert packing.call_count > 3
    np.testing.assert_allclose(packed, plain, atol=1e-4)


@pytest.mark.parametrize("widths", [(1, 1), (23, 16), (64, 37)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_of_tall_blocks(widths, dtype):
    rng, close = np.random.default_rng(0), dict(atol=300 * np.finfo(dtype).eps)
    a, b = (rng.normal(size=(5000, width)).astype(dtype) for width in widths)
    small, exact = rng.normal(size=widths), a.astype(float)
    with thread_budget(2):
        np.testing.assert_allclose(tall.inner(a, b) / 70, exact.T @ b / 70, **close)
        np.testing.assert_allclose(tall.times(a, small), exact @ small, **close)
        expected, rounded = b + 2 * exact @ small, a.astype(np.float32)
        tall.add_products(b, [a, tall.Packed.of(rounded)], np.vstack([small, small]))
    assert abs(rounded - a).max() < 1e-4
    np.testing.assert_allclose(b, expected + (rounded - a) @ small, atol=1e-4)


@pytest.mark.slow
def test_gmres_restarts(cap, monkeypatch):
    surfs = sphere_surfaces((0.083, 0.084, 0.085, 0.092), (0.3, 1.79, 0.001, 0.3), 2)
    expected = lead_field(mc.make_bem_solution(surfs, solver="direct"), cap, DIPOLES)
    starts, correct = [], gmres.GMRES.correct

    def cycle(self, b, *args):
        starts.append(np.linalg.norm(b))
        return correct(self, b, *args)

    monkeypatch.setattr(gmres.GMRES, "correct", cycle)
    monkeypatch.setattr(gmres, "CYCLE", 2)
    bem = mc.make_bem_solution(surfs, solver="gmres", n_jobs=1)  # one block
    assert percent_error(lead_field(bem, cap, DIPOLES), expected).max() < 0.02
    # Each cycle is cut short, and the next starts from what it left.
    assert len(starts) >= 3 and (np.diff(starts) < 0).all()
    assert bem.last_solve.n_iter <= (gmres.CYCLE + 1) * len(starts)


def test_a_tile_plan_beyond_32_bits():
    plan = TilePlan([Group(slice(0, 70_000), 1)], np.ones((1, 1), bool))
    assert plan.sizes.dtype == np.int64
    assert plan.n_entries == 70_000 * (70_000 + 1400) // 2 > 2**31


def test_nothing_is_computed_twice(cap, monkeypatch):
    bem = mc.make_bem_solution(small_head())
    first = lead_field(bem, cap, DIPOLES[:3])
    other_sigmas = [dict(s, sigma=x) for s, x in zip(small_head(), (0.2, 0.01, 0.4))]
    expected = lead_field(other_sigmas, cap, DIPOLES)

    monkeypatch.setattr(head_operators, "assemble", None)
    changed = bem.with_conductivity([0.2, 0.01, 0.4])
    assert percent_error(lead_field(changed, cap, DIPOLES), expected).max() < 1e-3
    assert bem.conductivity.tolist() == [0.3, 0.006, 0.3]
    assert lead_field(bem, electrodes(0.092 * spiral(7)), DIPOLES).all()

    monkeypatch.setattr(sensor_solver, "solve", None)
    assert percent_error(lead_field(bem, cap, DIPOLES)[:, :3], first).max() < 1e-3


ELECTRODES = [Sensor(ELECTRODE, 0.092 * p[None], np.ones((1, 1))) for p in spiral(20)]


def assert_same_solutions(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize(
    "factors",
    quick_only([(1, 1, 1, 2), (1, 3, 1, 1), (2, 0.3, 1, 0.7)], (2, 0.3, 1, 0.7)),
)
def test_a_neighbouring_conductivity_borrows_the_set_up(factors, monkeypatch):
    surfs = sphere_surfaces((0.07, 0.08, 0.086, 0.092), (0.3, 1.8, 0.006, 0.3), 2)
    first = mc.make_bem_solution(surfs, solver="gmres")._solver
    first.solve(ELECTRODES)
    sigmas = first.conductor.conductivity * factors
    fresh = first.with_conductivity(sigmas)
    expected = fresh.solve(ELECTRODES)
    monkeypatch.setattr(equations, "half_power", None)
    monkeypatch.setattr(iteration, "LocalSolves", None)
    monkeypatch.setattr(iteration, "coarse_functions", None)
    second = first.with_conductivity(sigmas, borrow=True)
    assert_same_solutions(second.solve(ELECTRODES), expected)
    assert second.last_solve.n_iter <= fresh.last_solve.n_iter + 2


def test_nothing_is_borrowed_across_a_new_insulator():
    first = mc.make_bem_solution(small_head(), solver="gmres")._solver
    first.solve(ELECTRODES)
    sigmas = first.conductor.conductivity * [0, 1, 1]
    assert_same_solutions(
        *(first.with_conductivity(sigmas, b).solve(ELECTRODES) for b in (True, False))
    )


@pytest.mark.parametrize("solver", quick_only(SOLVERS, "gmres"))
def test_a_good_guess_saves_iterations_and_a_bad_one_costs_none(solver):
    first = mc.make_bem_solution(small_head(), solver=solver)._solver
    exact, counts = np.array(first.solve(ELECTRODES)), []
    for factor in (1.001, -1e6, np.nan):
        again = first.with_conductivity(first.conductor.conductivity)
        assert_same_solutions(again.solve(ELECTRODES, guesses=factor * exact), exact)
        counts.append(again.last_solve.n_iter)
    assert counts[0] <= max(1, 0.7 * first.last_solve.n_iter)
    assert counts[1] == counts[2] == first.last_solve.n_iter


def test_old_solutions_make_way(cap, monkeypatch):
    bem = mc.make_bem_solution(small_head())
    monkeypatch.setattr(sensor_solver, "_CACHE_BYTES", 30 * 4 * bem.n_unknowns)
    first = lead_field(bem, cap, DIPOLES)
    lead_field(bem, electrodes(0.092 * spiral(20)), DIPOLES)
    assert len(bem._solver.solutions) == 30
    assert percent_error(lead_field(bem, cap, DIPOLES), first).max() < 1e-3


@pytest.mark.parametrize(
    "option",
    [dict(solver="lu"), dict(tol=0), dict(tol=np.nan), dict(refine=-1), dict(n_jobs=0)],
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        mc.make_bem_solution(small_head(), **option)


@pytest.mark.slow
def test_cg_does_not_stall_on_a_decimated_head(sample_model):
    """Uneven triangles magnify the rounding that a stale gradient would keep."""
    surfs = mc.make_bem_model(
        sample_model(4), [1 / 3, 1 / 150, 1 / 3], n_triangles=2000
    )
    bem = mc.make_bem_solution(surfs, solver="cg")
    with running(None):
        bem._solver.solve(
            [dipole_as_sensor(np.array([0, 0, 0.06]), np.array([0, 0, 1.0]))]
        )
    assert bem.last_solve.n_iter < 400
