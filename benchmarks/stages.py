"""The time of each stage, the cores that it keeps busy, and its limit."""

import threading
import time
from collections import defaultdict
from unittest.mock import patch

import numpy as np

from mne_calderon._api import subject
from mne_calderon._core.formulation import equations, iteration, local_solves, system
from mne_calderon._core.meshing import mesher
from mne_calderon._core.operators import assembly, head_operators, quadrature
from mne_calderon._core.runtime.threads import tasks_side_by_side
from mne_calderon._core.sensors import lead_field
from mne_calderon._core.solvers import coarse, tall

from .common import gemm_rate


def close_flops(close, mesh, _, fineness):
    """Count six points for each ordered pair, and more for the 13 that touch."""
    extra = 13 * (len(quadrature.edge_graded(*fineness.graded)) - 6) * mesh.n_triangles
    return 300 * (6 * len(close.columns) + extra)


def skeleton_flops(skeletons, *_):
    return sum(4 * 200 * skeleton.basis.size for skeleton in skeletons.values())


def panel_flops(_, domain, layout, *__):
    sizes = np.array([len(cluster.support) for cluster in layout.clusters])
    return 200 * sizes[layout.near].prod(axis=1).sum()


def product_flops(_, matrix, x, *__):
    stored = sum(term.n_entries for term, _ in matrix._terms)
    return 4 * stored * np.count_nonzero(x) / len(x)


def gain_flops(gain, field, *_):
    mesh = field.conductor.head.domains[-1].mesh
    rows = mesh.n_vertices + mesh.n_triangles
    return 2 * gain.size * rows + 100 * gain.shape[1] * mesh.n_triangles


def coarse_flops(_, solver, block):
    return 2 * len(solver._inverse) * block.size


def local_flops(y, *_):
    return 2 * local_solves.SIZE * y.size


SET_UP = "LocalSolves", "coarse_functions", "CoarseSolver"
WATCHED = [
    (subject, "label_subject", "Labels from the T1", None),
    (mesher, "fair", "Meshing: fairing", None),
    (mesher, "thin", "Meshing: thinning", None),
    (mesher, "simplify", "Meshing: simplifying", None),
    (head_operators, "integrate_close_pairs", "Close pairs", close_flops),
    (assembly, "pick_skeletons", "Skeletons", skeleton_flops),
    (head_operators, "assemble", "Filling and cropping blocks", panel_flops),
    (equations, "half_power", "Setting up the preconditioners", None),
    *((iteration, name, "Setting up the preconditioners", None) for name in SET_UP),
    (system.System, "__call__", "Products with Z", product_flops),
    (coarse.CoarseSolver, "cancel", "Coarse corrections", coarse_flops),
    (local_solves.LocalSolves, "__call__", "Local solves", local_flops),
    (tall.BlockDiagonal, "__call__", "Half power", None),
    (lead_field.LeadField, "at", "Lead field", gain_flops),
]
REST = "Reading, checks, clusters, loads and copies"


def clocks():
    return np.array([time.perf_counter(), time.process_time(), 0.0])


class Stages:
    """Time each stage less those that it calls, averaged over the threads."""

    def __enter__(self):
        self.spent = defaultdict(lambda: np.zeros(3))
        self._stacks, self._lock = defaultdict(lambda: [REST]), threading.Lock()
        for entry in WATCHED:
            self._watch(*entry)
        self._start = clocks()
        return self

    def __exit__(self, *_):
        self.spent[REST] = self.spent.pop(REST) + clocks() - self._start
        patch.stopall()

    def _watch(self, owner, name, stage, count):
        original = getattr(owner, name)

        def wrapper(*args):
            (stack := self._stacks[threading.get_ident()]).append(stage)
            start, result = clocks(), original(*args)
            taken = (clocks() - start) / tasks_side_by_side()
            flops = count(result, *args) if count else 0
            with self._lock:
                self.spent[stack.pop()] += taken + [0, 0, flops]
                self.spent[stack[-1]] -= taken
            return result

        patch.object(owner, name, wrapper).start()

    def table(self):
        """Return the header, the rows and the note."""
        single, double = gemm_rate("float32"), gemm_rate("float64")
        rows = []
        for stage, (seconds, cpu, flops) in self.spent.items():
            limit = flops / (double if stage == "Close pairs" else single)
            cores = f"{cpu / seconds:.1f}"
            rows.append(
                [stage, f"{seconds:.2f}", cores, f"{limit:.2f}" if flops else ""]
            )
        note = (
            f"The limits are {single / 1e9:.0f} GFLOP/s in float32, and "
            f"{double / 1e9:.0f} GFLOP/s in float64 for the close pairs."
        )
        return ["Stage", "Time, s", "Cores busy", "At the limit, s"], rows, note
