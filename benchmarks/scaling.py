"""Growth with the mesh, each stage against its limit, and an FMM for comparison."""

import argparse
import time

import numpy as np
import psutil

import mne_calderon as mc
from mne_calderon._adapter.base.running import running
from mne_calderon._api.bem import as_bem

from .common import (
    folded_head,
    in_fresh_process,
    machine,
    peak_gb,
    sample_model,
    standard_inputs,
    timed,
    write_table,
)
from .stages import Stages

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
        ["Head model", "Mesh", "Unknowns", "Time, s", *sizes, "Iterations"],
        rows,
        machine(),
    )


def stages():
    inputs, model = standard_inputs(), sample_model()
    warm = mc.make_bem_solution(sample_model(3), solver="gmres")
    mc.make_forward_solution(*inputs, warm, meg=False)  # loads the kernels
    with Stages() as watched:
        bem = mc.make_bem_solution(model)
        mc.make_forward_solution(*inputs, bem)
    write_table("stages", *watched.table())
    return bem


def against_fmm(bem):
    """Give the FMM an easier job: one point per triangle, and one compartment."""
    import fmm3dpy

    centroids = bem._solver.conductor.head.mesh.centroids.T
    rng, rows = np.random.default_rng(0), []
    for width in (60,):
        x = rng.normal(size=(bem.n_unknowns, width))
        with running(None):
            ours = min(timed(bem._solver.equations.system, x)[0] for _ in range(2))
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
    write_table(
        "fmm", ["Vectors", "Our product, s", "One fmm3dpy call, s"], rows, machine()
    )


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
