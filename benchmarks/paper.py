"""The experiments of Giunzioni et al. (arXiv:2211.01967), with our GMRES added.

Every method solves Z x = b for one dipole, and stops on the same test: a residual
of 1e-5 in the norm that the package's ``tol`` uses. SciPy's solvers get the dense
matrix in double precision.
"""

import argparse

import mne
import numpy as np
from matplotlib import pyplot as plt
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg, cgs
from scipy.spatial import ConvexHull

import mne_calderon as mc
from mne_calderon._adapter.base.running import running
from mne_calderon._core.formulation.calderon import calderon_pair
from mne_calderon._core.runtime.threads import chunks, threaded_blas
from mne_calderon._core.sensors.loads import dipole_as_sensor, sensor_loads
from mne_calderon._core.solvers.refinement import solve
from tests.helpers import (
    RADII,
    SIGMAS,
    electrodes,
    gain_of,
    percent_error,
    sources,
    spiral,
)

from .common import RESULTS, sample_model, standard_inputs, write_table

TOL, LIMIT = 1e-5, 3000
PLAIN, PAPER_CGS, PAPER_CG = (
    "unpreconditioned, CGS",
    "preconditioned, CGS",
    "preconditioned, CG",
)
OURS = {'solver="cg"': "cg", 'solver="gmres"': "gmres"}
METHODS = [PLAIN, PAPER_CGS, PAPER_CG, *OURS]
UP = np.array([0.0, 0.0, 1.0])


class _Converged(Exception):
    pass


class Experiment:
    """One head and one dipole."""

    def __init__(self, surfs, position, moment):
        self.bem = mc.make_bem_solution(surfs)
        self.solver, n = self.bem._solver, self.bem.n_unknowns
        self.matrix, conductor = np.empty((n, n), order="F"), self.solver.conductor
        for part in chunks(n, 256):
            units = np.eye(n, part.stop - part.start, -part.start)
            self.matrix[:, part] = self.solver.equations.system(units)
        self.b = -sensor_loads(conductor, [dipole_as_sensor(position, moment)])[:, 0]
        self.middle, self.gram = calderon_pair(conductor)
        self.head, self.scalp = conductor.head, conductor.on_scalp

    def _norm(self, r):
        return np.sqrt(r @ self.solver.equations.metric(r[:, None])[:, 0])

    def run(self, method):
        """Return the scalp potential, the iterations and the products with Z."""
        if method in OURS:
            solver = self.solver.methods[OURS[method]].solver
            x, history = solve(
                self.solver.equations.system, solver, self.b[:, None].copy(), TOL
            )
            return (
                x[self.scalp, 0],
                len(history) - 1,
                (len(history) - 1) * (1 + (OURS[method] == "cg")),
            )

        latest = []

        def times_z(x):
            """CGS has just multiplied the iterate that the test needs."""
            if not latest or not np.array_equal(x, latest[0]):
                latest[:] = x.copy(), linalg.blas.dsymv(1.0, self.matrix, x)
            return latest[1]

        def squared(y):
            return times_z(self.middle(y[:, None])[:, 0])

        iterates, goal = [], TOL * self._norm(self.b)

        def check(x):
            iterates.append(x[self.scalp].copy())
            if self._norm(self.b - times_z(x)) <= goal:
                raise _Converged

        shape, options = self.matrix.shape, dict(rtol=0, maxiter=LIMIT, callback=check)
        try:
            with threaded_blas():
                size = np.linalg.norm(self.b)  # SciPy's breakdown tests are absolute
                if method == PLAIN:
                    scale = 1e12 / size
                    cgs(
                        LinearOperator(shape, lambda x: scale * times_z(x)),
                        scale * self.b,
                        **options,
                    )
                else:
                    gram = LinearOperator(shape, lambda r: self.gram(r[:, None])[:, 0])
                    scale = 1e12 / np.linalg.norm(squared(self.b))
                    operator = LinearOperator(
                        shape, lambda x: scale * squared(times_z(x))
                    )
                    (cgs if method == PAPER_CGS else cg)(
                        operator, scale * squared(self.b), M=gram, **options
                    )
        except _Converged:
            return (
                iterates[-1],
                len(iterates),
                len(iterates) * (4 if method == PAPER_CGS else 2),
            )
        return iterates[-1], np.nan, np.nan

    def condition_numbers(self):
        """Return those of Z and of the paper's M Q Z Q G P Gᵀ Q Z Q M."""
        with threaded_blas():
            plain = abs(linalg.eigvalsh(self.matrix))
            half = self.matrix @ linalg.cholesky(
                self.gram(np.eye(len(self.b))), lower=True
            )
            preconditioned = linalg.eigvalsh(half.T @ self.middle(half))
        return plain.max() / plain.min(), preconditioned[-1] / preconditioned[0]


def spheres(n_vertices, contrast=80):
    """Return an experiment on even meshes of any size, and the mean 1/h."""
    points = spiral(n_vertices)
    sigmas, tris = (1 / 3, 1 / 3 / contrast, 1 / 3), ConvexHull(points).simplices
    surfs = [dict(rr=r * points, tris=tris, sigma=s) for r, s in zip(RADII, sigmas)]
    experiment = Experiment(surfs, 0.045 * UP, UP)
    return experiment, 1 / np.linalg.norm(experiment.head.mesh.sides, axis=-1).mean()


def count(value):
    return f"{value:,.0f}" if np.isfinite(value) else f"over {LIMIT:,}"


def draw_counts(axes, x, results, label):
    for column, (ax, title) in enumerate(
        zip(axes, ("iterations", "products with Z")), 1
    ):
        for method in METHODS:
            ax.semilogy(
                x,
                [result[method][column] for result in results],
                "o-",
                ms=4,
                label=method,
            )
        ax.set(xlabel=label, ylabel=title)
    ax.figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )


def against_mesh_size():
    densities, results, conditions, errors, rows = [], [], [], [], []
    for n_vertices in (100, 200, 400, 800, 1600):
        experiment, density = spheres(n_vertices)
        result = {method: experiment.run(method) for method in METHODS}
        exact = mc.analytic.sphere_potential(
            spiral(n_vertices), [0.045 * UP], RADII, SIGMAS
        )[:, 0, 2]
        densities.append(density)
        results.append(result)
        conditions.append(experiment.condition_numbers())
        errors.append([percent_error(result[method][0], exact) for method in METHODS])
        figures = (
            f"{errors[-1][2]:.2f}",
            f"{conditions[-1][0]:.1e}",
            count(conditions[-1][1]),
        )
        rows.append(
            [f"{density:.0f}", *figures, *(count(result[m][1]) for m in METHODS)]
        )
    header = ["1/h, 1/m", "Error, %", "cond Z", "cond, preconditioned", *METHODS]
    slopes = np.polyfit(
        np.log(densities), np.log(np.c_[np.array(errors)[:, 2], conditions]), 1
    )[0]
    rows.append(
        ["exponent", *(f"{slope:.1f}" for slope in slopes), *[""] * len(METHODS)]
    )
    write_table("paper_mesh", header, rows)
    figure, axes = plt.subplots(2, 2, figsize=(8.5, 6.5), layout="constrained")
    for curve, marker in zip(np.transpose(errors), "s+x1."):
        axes[0, 0].semilogy(densities, curve, marker + "-", mfc="none", ms=8)
    axes[0, 0].set(xlabel="1/h (1/m)", ylabel="error on the scalp (%)")
    axes[0, 1].semilogy(
        densities, conditions, "o-", label=["unpreconditioned", "preconditioned"]
    )
    axes[0, 1].set(xlabel="1/h (1/m)", ylabel="condition number")
    axes[0, 1].legend()
    draw_counts(axes[1], densities, results, "1/h (1/m)")
    figure.savefig(RESULTS / "paper_mesh.png", dpi=90)


def against_contrast():
    contrasts, results = (10, 25, 50, 75, 100, 1000), []
    for contrast in contrasts:
        experiment, density = spheres(800, contrast)
        results.append({method: experiment.run(method) for method in METHODS})
    rows = [
        [c, *(count(result[m][1]) for m in METHODS)]
        for c, result in zip(contrasts, results)
    ]
    write_table(
        "paper_contrast",
        ["Contrast", *METHODS],
        rows,
        f"Here 1/h is {density:.0f} per metre.",
    )
    figure, axes = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
    draw_counts(axes, contrasts, results, "conductivity contrast")
    for ax in axes:
        ax.set_xscale("log")
    figure.savefig(RESULTS / "paper_contrast.png", dpi=90)


def real_head():
    surfs = [
        mc.make_bem_model([surf], [sigma], n_triangles=n)[0]
        for surf, sigma, n in zip(
            sample_model()[::-1], (1 / 3, 1 / 150, 1 / 3), (3684, 2334, 2086)
        )
    ]
    src = standard_inputs(4.08)[2]
    grid = src[0]["rr"][src[0]["vertno"]]
    depths = np.linalg.norm(grid[:, None] - surfs[0]["rr"][None, ::2], axis=2).min(
        axis=1
    )
    true = np.flatnonzero(abs(depths - 0.035) < 5e-4)[-1]
    experiment = Experiment(surfs, grid[true], UP)
    results = {method: experiment.run(method) for method in METHODS}
    reference = experiment.solver.methods["direct"].solver.solve(experiment.b[:, None])[
        experiment.scalp, 0
    ]
    rows = [
        [
            method,
            count(n_iter),
            count(n_products) if np.isfinite(n_products) else f"over {2 * LIMIT:,}",
            f"{percent_error(v, reference):.1g}",
        ]
        for method, (v, n_iter, n_products) in results.items()
    ]

    scalp = experiment.head.scalp.vertices
    rays = (scalp - grid.mean(axis=0)) / np.linalg.norm(
        scalp - grid.mean(axis=0), axis=1, keepdims=True
    )
    sites = (rays @ spiral(110)[:65].T).argmax(axis=0)
    info = electrodes(scalp[sites])
    fwd = mc.make_forward_solution(info, None, sources(grid), experiment.bem)
    assert gain_of(fwd).shape[1] == len(grid)
    evoked = mne.EvokedArray(1e-8 * results[PAPER_CGS][0][sites, None], info)
    evoked.set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(evoked.info)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, depth=None)
    power = mc.apply_sloreta(evoked, inverse, 1e-3).data[:, 0]
    of_mne = mne.minimum_norm.apply_inverse(evoked, inverse, 1e-3, "sLORETA").data[:, 0]
    ours, theirs = (
        1e3 * np.linalg.norm(grid[values.argmax()] - grid[true])
        for values in (power, of_mne)
    )
    note = (
        f"The head has {experiment.bem.n_unknowns:,} unknowns. With 65 electrodes and "
        f"{len(grid):,} dipoles of free orientation, `apply_sloreta` peaks {ours:.1f} mm from "
        f"the source (shown), and MNE's sLORETA {theirs:.1f} mm from it."
    )
    header = ["Method", "Iterations", "Products with Z", "Difference from Cholesky, %"]
    write_table("paper_head", header, rows, note)

    figure = mc.viz.plot_scalp_potential(
        experiment.bem, grid[true], 1e-8 * UP, show=False
    )
    figure.savefig(RESULTS / "paper_potential.png", dpi=75)
    figure = mc.viz.plot_surfaces(surfs, position_mm=1e3 * grid[true], show=False)
    for axis, ax in enumerate(figure.axes):
        cut, shown = (
            abs(grid[:, axis] - grid[true, axis]) < 1e-3,
            np.delete(range(3), axis),
        )
        dots = ax.scatter(
            *1e3 * grid[cut][:, shown].T,
            c=power[cut] / power.max(),
            s=11,
            marker="s",
            cmap="magma",
        )
        ax.plot(*1e3 * grid[true, shown], "c+", ms=10)
    figure.colorbar(dots, label="sLORETA, relative to its peak")
    figure.savefig(RESULTS / "paper_sloreta.png", dpi=75)


if __name__ == "__main__":
    parts = dict(mesh=against_mesh_size, contrast=against_contrast, head=real_head)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    with running(None):
        for part in [parts[only]] if only else parts.values():
            part()
