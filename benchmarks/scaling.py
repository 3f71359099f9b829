"""Growth with the mesh, each stage against its limit, and an FMM for comparison."""

import argparse
import threading
import time
from collections import defaultdict
from unittest.mock import patch

import numpy as np
import psutil

import mne_calderon as mc
from mne_calderon._adapter.jobs import running
from mne_calderon._api.bem import as_bem
from mne_calderon._core.formulation import local_solves, system
from mne_calderon._core.operators import assembly, head_operators, quadrature
from mne_calderon._core.runtime.threads import tasks_side_by_side
from mne_calderon._core.sensors import lead_field, sensor_solver
from mne_calderon._core.solvers import coarse, tall

from .common import (
    folded_head,
    gemm_rate,
    in_fresh_process,
    machine,
    peak_gb,
    sample_model,
    standard_inputs,
    timed,
    write_table,
)

HEADS = {
    "Standard": {"ico-3": (3, 0), "ico-4": (4, 0), "ico-5": (4, 1)},
    "Folded": {"as given": (None, 0), "`refine=1`": (None, 1)},
}


def one_size(ico, refine):
    model, inputs = (sample_model(ico), standard_inputs()) if ico else folded_head()
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    bem = as_bem(model, None, refine)
    bem._solver.method = "gmres"
    with running(None):
        expected = before + bem._solver.plan(64).n_bytes
    mc.make_forward_solution(*inputs, bem, meg=False)
    sizes = peak_gb(), 1e-9 * expected, 1e-9 * bem._solver.operators.nbytes
    return bem.n_unknowns, time.perf_counter() - start, *sizes, bem.last_solve.n_iter


def growth():
    rows, formats = [], (",.0f", ".1f", ".2f", ".2f", ".2f", ".0f")
    for head, sizes in HEADS.items():
        runs = np.array([in_fresh_process(one_size, *size) for size in sizes.values()])
        rows += [
            [head, name, *map(format, run, formats)] for name, run in zip(sizes, runs)
        ]
        exponents = np.polyfit(np.log(runs[:, 0]), np.log(runs[:, 1:]), 1)[0]
        rows.append([head, "fitted exponent", "", *(f"{e:.2f}" for e in exponents)])
    sizes = ["Peak, GB", "Estimate, GB", "Operators, GB"]
    write_table(
        "growth",
        ["Head", "Mesh", "Unknowns", "Time, s", *sizes, "Iterations"],
        rows,
        machine(),
    )


def stages():
    inputs, model = standard_inputs(), sample_model()
    rates = {name: gemm_rate(name) for name in ("float32", "float64")}
    warm = mc.make_bem_solution(sample_model(3), solver="gmres")
    mc.make_forward_solution(*inputs, warm, meg=False)  # loads the kernels
    seconds, work = defaultdict(float), defaultdict(float)
    stacks, lock = defaultdict(lambda: [None]), threading.Lock()

    def watch(owner, name, stage, count=None):
        """Time a function less the stages that it calls, averaged over the threads."""
        original = getattr(owner, name)

        def wrapper(*args):
            (stack := stacks[threading.get_ident()]).append(stage)
            taken, result = timed(original, *args)
            flops = count(result, *args) if count else 0
            with lock:
                seconds[stack.pop()] += taken / tasks_side_by_side()
                seconds[stack[-1]] -= taken / tasks_side_by_side()
                work[stage] += flops
            return result

        patch.object(owner, name, wrapper).start()

    def close_flops(close, mesh, _):
        """Count six points for each ordered pair, and more for the 13 that touch."""
        extra = 13 * (len(quadrature.EDGE_GRADED) - 6) * mesh.n_triangles
        return 300 * (6 * len(close.columns) + extra)

    def skeleton_flops(skeletons, *_):
        return sum(4 * 200 * skeleton.transfer.size for skeleton in skeletons.values())

    def panel_flops(_, domain, layout, *__):
        sizes = np.array([len(cluster.support) for cluster in layout.clusters])
        return 200 * sizes[layout.near].prod(axis=1).sum()

    def product_flops(_, matrix, x, *__):
        stored = sum(len(term.values) for term, _ in matrix._terms)
        return 4 * stored * np.count_nonzero(x) / len(x)

    def gain_flops(gain, field, *_):
        mesh = field.conductor.head.domains[-1].mesh
        rows = mesh.n_vertices + mesh.n_triangles
        return 2 * gain.size * rows + 100 * gain.shape[1] * mesh.n_triangles

    set_up = "Setting up the preconditioners"
    watch(head_operators, "integrate_close_pairs", "Close pairs", close_flops)
    watch(assembly, "pick_skeletons", "Skeletons", skeleton_flops)
    watch(head_operators, "assemble", "Near and far blocks", panel_flops)
    for name in ("half_power", "LocalSolves", "coarse_functions", "CoarseSolver"):
        watch(sensor_solver, name, set_up)
    watch(system.System, "__call__", "Products with Z", product_flops)
    watch(
        coarse.CoarseSolver,
        "match",
        "Coarse corrections",
        lambda c, _, b, __: 2 * len(c) * b.size,
    )
    watch(
        local_solves.LocalSolves,
        "__call__",
        "Local solves",
        lambda y, *_: 2 * local_solves.SIZE * y.size,
    )
    watch(tall.BlockDiagonal, "__call__", "Half power")
    watch(lead_field.LeadField, "at", "Lead field", gain_flops)
    first, bem = timed(mc.make_bem_solution, model)
    second, _ = timed(mc.make_forward_solution, *inputs, bem)
    patch.stopall()

    rest = first + second + seconds.pop(None)
    rows = []
    for stage, taken in seconds.items():
        rate = rates["float64" if stage == "Close pairs" else "float32"]
        rows.append(
            [stage, f"{taken:.2f}", f"{work[stage] / rate:.2f}" if work[stage] else ""]
        )
    rows.append(["Checks, clusters, loads and copies", f"{rest:.2f}", ""])
    note = (
        f"The limits are {rates['float32'] / 1e9:.0f} GFLOP/s in float32, and "
        f"{rates['float64'] / 1e9:.0f} GFLOP/s in float64 for the close pairs."
    )
    write_table("stages", ["Stage", "Time, s", "At the limit, s"], rows, note)
    return bem


def against_fmm(bem):
    """Give the FMM an easier job: one point per triangle, and one compartment."""
    import fmm3dpy

    centroids = bem._solver.conductor.head.mesh.centroids.T
    rng, rows = np.random.default_rng(0), []
    for width in (60,):
        x = rng.normal(size=(bem.n_unknowns, width))
        with running(None):
            ours = min(timed(bem._solver.system, x)[0] for _ in range(2))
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
    parser.add_argument(
        "--fmm", action="store_true", help="in place of the growth; needs fmm3dpy"
    )
    args = parser.parse_args()
    standard = stages()
    if args.fmm:
        against_fmm(standard)
    else:
        del standard
        growth()
