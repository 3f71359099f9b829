"""Growth from ico-3 to ico-5, each stage against its limit, and an FMM for comparison."""

import argparse
import time
from collections import defaultdict
from unittest.mock import patch

import numpy as np

import mne_calderon as mc
from mne_calderon._adapter.jobs import running
from mne_calderon._core.formulation import (
    conductor,
    lead_field,
    preconditioners,
    system,
)
from mne_calderon._core.geometry.head import neighbouring_surfaces
from mne_calderon._core.geometry.queries import neighbours
from mne_calderon._core.operators import assembly, close_pairs, hierarchical, quadrature
from mne_calderon._core.solvers import direct, gmres, sparse_factor

from .common import (
    in_fresh_process,
    machine,
    peak_gb,
    sample_model,
    standard_inputs,
    timed,
    write_table,
)


def one_size(ico, refine, solver):
    inputs, model = standard_inputs(), sample_model(ico)
    first, bem = timed(mc.make_bem_solution, model, refine=refine, solver=solver)
    second, _ = timed(mc.make_forward_solution, *inputs, bem, meg=False)
    stored = bem._conductor.discretization.operators.nbytes * 1e-9
    return bem.n_unknowns, first + second, peak_gb(), stored, bem.last_solve.n_iter


def growth():
    rows, sizes = [], {"ico-3": (3, 0), "ico-4": (4, 0), "ico-5": (4, 1)}
    for solver in ("gmres", "cg"):
        runs = np.array(
            [in_fresh_process(one_size, *size, solver) for size in sizes.values()]
        )
        for name, (n, seconds, peak, stored, n_iter) in zip(sizes, runs):
            cells = (
                f"{n:,.0f}",
                f"{seconds:.1f}",
                f"{peak:.2f}",
                f"{stored:.2f}",
                f"{n_iter:.0f}",
            )
            rows.append([solver, name, *cells])
        exponents = np.polyfit(np.log(runs[:, 0]), np.log(runs[:, 1:]), 1)[0]
        rows.append([solver, "fitted exponent", "", *(f"{e:.2f}" for e in exponents)])
    header = [
        "Solver",
        "Mesh",
        "Unknowns",
        "Time, s",
        "Peak, GB",
        "Operators, GB",
        "Iterations",
    ]
    write_table("growth", header, rows, machine())


def machine_limits():
    """Return the best rates of float32 and float64 GEMM, and of a copy."""
    rates = {}
    for name, dtype in (("float32", np.float32), ("float64", np.float64)):
        a, b = np.ones((2, 3000, 3000), dtype)
        rates[name] = 2 * 3000**3 / min(timed(np.matmul, a, b)[0] for _ in range(5))
    a, b = np.ones((2, 25_000_000))
    rates["bytes"] = 2 * a.nbytes / min(timed(np.copyto, a, b)[0] for _ in range(5))
    return rates


def stages():
    inputs, model, rates = standard_inputs(), sample_model(), machine_limits()
    mc.make_forward_solution(*inputs, sample_model(3), meg=False)  # loads the kernels
    seconds, work = defaultdict(float), defaultdict(float)

    def watch(owner, name, stage=None, count=None):
        original = getattr(owner, name)

        def wrapper(*args, **kwargs):
            start = time.perf_counter()
            result = original(*args, **kwargs)
            seconds[stage or name] += time.perf_counter() - start
            work[stage or name] += count(*args) if count else 0
            return result

        patch.object(owner, name, wrapper).start()

    def product_flops(matrix, x):
        return (
            4 * x.shape[1] * (matrix.panels.values.size + matrix.transfers.values.size)
        )

    def substitution_flops(factor, b):
        return 2 * b.shape[1] * (len(factor._lower[2]) + len(factor._upper[2]))

    watch(conductor, "assemble")
    watch(assembly, "integrate_close_pairs")
    watch(
        assembly,
        "fill_block",
        count=lambda *a: 200 * len(a[3].support) * len(a[4].support),
    )
    watch(assembly._Assembler, "probe_far_fields", "skeletons")
    watch(assembly._Assembler, "build_transfers", "skeletons")
    watch(hierarchical.HierarchicalMatrix, "weighted", count=lambda m, _: 2 * m.nbytes)
    watch(hierarchical.HierarchicalMatrix, "__matmul__", count=product_flops)
    watch(preconditioners._BlockDiagonal, "__call__", "preconditioner")
    watch(sparse_factor.SparseFactor, "solve", "substitution", substitution_flops)
    watch(gmres, "inner", "orthogonalise", lambda a, b: 2 * a.size * b.shape[1])
    watch(gmres, "times", "orthogonalise", lambda a, c: 2 * a.size * c.shape[1])
    watch(lead_field.LeadField, "at")
    total = time.perf_counter()
    bem = mc.make_bem_solution(model)
    fwd = mc.make_forward_solution(*inputs, bem, meg=False)
    total = time.perf_counter() - total
    patch.stopall()

    head, matrix = bem._conductor.head, bem._conductor.discretization.operators
    n_points = 0  # a lower bound: six for each ordered pair, more for the 13 that touch
    for a, b in [(i, i) for i in range(3)] + 2 * neighbouring_surfaces(head.parents):
        n_points += 6 * len(
            neighbours(head.meshes[a], head.meshes[b], close_pairs.CLOSE)[0]
        )
        n_points += (
            (a == b)
            * 13
            * (len(quadrature.EDGE_GRADED) - 6)
            * head.meshes[a].n_triangles
        )
    inner = head.meshes[-1]
    per_source = (
        6 * fwd["nchan"] * (inner.n_vertices + inner.n_triangles)
        + 100 * inner.n_triangles
    )
    rest = seconds["assemble"] - seconds["integrate_close_pairs"] - seconds["skeletons"]
    picking = 2 * 320 * 200 * (matrix.extended_size - matrix.size)
    entries = [
        ("Skeletons", seconds["skeletons"], picking, "float64"),
        ("Close pairs", seconds["integrate_close_pairs"], 300 * n_points, "float64"),
        ("Near and far panels", rest, work["fill_block"], "float32"),
        ("Weighting by conductivity", seconds["weighted"], work["weighted"], "bytes"),
        ("Products with Z", seconds["__matmul__"], work["__matmul__"], "float32"),
        ("Preconditioner", seconds["preconditioner"], work["substitution"], "float32"),
        (
            "Orthogonalisation",
            seconds["orthogonalise"],
            work["orthogonalise"],
            "float32",
        ),
        ("Lead field", seconds["at"], per_source * fwd["nsource"], "float32"),
    ]
    rows = [
        [
            "Checks, set-up, loading and copies",
            f"{total - sum(e[1] for e in entries):.2f}",
            "",
            "",
        ]
    ]
    watch(direct.TiledCholesky, "factorize")
    with running(None):
        bem._conductor.make_solver("direct")
    patch.stopall()
    operations = system.plan_factorization(head).n_operations
    entries.append(
        ("Cholesky (direct solver only)", seconds["factorize"], operations, "float32")
    )
    rows[:0] = [
        [
            name,
            f"{taken:.2f}",
            f"{amount / rates[kind]:.2f}",
            "copying" if kind == "bytes" else f"{kind} GEMM",
        ]
        for name, taken, amount, kind in entries
    ]
    note = (
        f"The limits are {rates['float32'] / 1e9:.0f} GFLOP/s in float32, "
        f"{rates['float64'] / 1e9:.0f} GFLOP/s in float64 and {rates['bytes'] / 1e9:.0f} GB/s."
    )
    write_table("stages", ["Stage", "Time, s", "At the limit, s", "Limit"], rows, note)
    return bem


def against_fmm(bem):
    """Give the FMM an easier job: one point per triangle, and one compartment."""
    import fmm3dpy

    centroids = np.vstack([mesh.centroids for mesh in bem._conductor.head.meshes]).T
    rng, rows = np.random.default_rng(0), []
    for width in (60, 400):
        x = rng.normal(size=(bem.n_unknowns, width))
        with running(None):
            ours = min(timed(bem._conductor.system, x)[0] for _ in range(2))
        charges, moments = (
            rng.normal(size=(width, centroids.shape[1])),
            rng.normal(size=(width, *centroids.shape)),
        )
        theirs, _ = timed(
            fmm3dpy.lfmm3d,
            eps=1e-4,
            sources=centroids,
            charges=charges,
            dipvec=moments,
            pg=2,
            nd=width,
        )
        rows.append([width, f"{ours:.2f}", f"{theirs:.0f}"])
    write_table("fmm", ["Vectors", "Our product, s", "One fmm3dpy call, s"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fmm", action="store_true", help="needs fmm3dpy")
    args = parser.parse_args()
    standard = stages()
    if args.fmm:
        against_fmm(standard)
    del standard
    growth()
