"""The time of each stage, the cores that it keeps busy, and its limit."""

import threading
import time
from collections import defaultdict
from unittest.mock import patch

import numpy as np

from mne_calderon._adapter.model import verdict
from mne_calderon._anatomy.labels import from_t1, whole_head
from mne_calderon._anatomy.mesher import mesher
from mne_calderon._anatomy.meshing import tissues
from mne_calderon._anatomy.subjects import brains, writing
from mne_calderon._api import problem, subject
from mne_calderon._core.formulation import equations, iteration, local_solves, system
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.operators import assembly, gradients, head_operators, quadrature
from mne_calderon._core.runtime import threads
from mne_calderon._core.sensors import lead_field, loads, sensor_solver
from mne_calderon._core.solvers import coarse, gmres, sparse_factor, tall

from .common import gemm_rate, machine, timed

# Each of the following takes a call's result and arguments, and counts its least work. That is
# bytes moved, or operations in single precision, of which one in double precision makes two.


def close_flops(close, mesh, _, fineness):
    """Count six points for each ordered pair, and more for the 13 that touch."""
    extra = 13 * (len(quadrature.edge_graded(*fineness.graded)) - 6) * mesh.n_triangles
    return 2 * 300 * (6 * len(close.columns) + extra)


def skeleton_flops(skeletons, *_):
    return sum(4 * 200 * skeleton.basis.size for skeleton in skeletons.values())


def panel_flops(_, domain, layout, *__):
    sizes = np.array([len(cluster.support) for cluster in layout.clusters])
    return 200 * sizes[layout.near].prod(axis=1).sum()


def inversion_flops(solves, *_):
    count, size = solves._members.shape
    return 2 * count * (2 / 3 * size**3 + 2 * size**2 * local_solves.OWN)


def coarse_set_up_flops(solver, *_):
    return 2 * 2 * len(solver._inverse) ** 3


def product_flops(_, matrix, x, *__):
    stored = sum(term.n_entries + len(term.weights) for term, _ in matrix._terms)
    return 4 * stored * np.count_nonzero(x) / len(x)


def coarse_flops(_, solver, block, *__):
    return 2 * len(solver._inverse) * block.size


def local_flops(y, *_):
    return 2 * local_solves.SIZE * y.size


def basis_flops(_, basis, block, __):
    return (4 * sum(v.shape[1] for v in basis) + 2 * block.shape[1]) * block.size


def load_flops(_, conductor, sensors):
    points = loads.gather_points(sensors, loads.COIL).points
    return 30 * len(points) * conductor.unknowns.mesh.n_triangles


def gain_flops(values, _, rows, points):
    return (2 * values.size + 60 * len(points)) * len(rows)


def factor_bytes(_, factor, *__):
    return sum(array.nbytes for array in factor._factor)


def substitution_bytes(_, factor, b, *__):
    return factor_bytes(_, factor) + 6 * b.nbytes


def solve_bytes(result, *_):
    """Read and write each of the loads, the residual and the solution."""
    return 6 * result[0].nbytes


def array_bytes(*items):
    """Read each image and mesh that a stage takes, and write those that it returns."""
    total = 0
    for item in items:
        if isinstance(item, Mesh):
            item = item.vertices, item.triangles
        is_nested = isinstance(item, tuple | list)
        total += array_bytes(*item) if is_nested else getattr(item, "nbytes", 0)
    return total


HALF_POWER_SET_UP, HALF_POWER = "Setting up the half power", "Half power"
COARSE_SET_UP, FILLING = "Setting up the coarse space", "Filling and cropping blocks"
RESIDUALS, LEAD_FIELD = "Residuals and updates", "Lead field"
CHECKS, PLACING = "Checking the surfaces", "Placing sources and sensors"
OF_IMAGES = [
    (brains, "read_t1", "Reading the T1"),
    (from_t1, "fit_affine", "Affine registration"),
    (from_t1, "bend_atlas", "Warping the atlas"),
    (from_t1, "label_by_atlas", "Grey and white matter"),
    (subject, "persons_brain", "Resampling, and the aseg"),
    (whole_head, "trace_t1", "Tracing the scalp and the skull"),
    (writing, "label_subject", "The rest of the head's labels"),
    (writing, "_dense_scalp", "The scalp for coregistration"),
    (writing, "write_regions", "Regions"),
    (subject, "write_subject", "The subject's other files"),
    (mesher, "fair", "Meshing: fairing"),
    (mesher, "thin", "Meshing: thinning"),
    (mesher, "simplify", "Meshing: simplifying"),
    (tissues, "mesh_volume", "Meshing: cleaning and extracting faces"),
]
IN_BYTES = HALF_POWER_SET_UP, HALF_POWER, RESIDUALS, *(row[2] for row in OF_IMAGES)
WATCHED = [
    *((*row, array_bytes) for row in OF_IMAGES),
    (tissues, "finished", CHECKS, None),
    (verdict, "inspect_head", CHECKS, None),
    (head_operators.Operators, "missing", "Clusters", None),
    (head_operators, "integrate_close_pairs", "Close pairs", close_flops),
    (assembly, "pick_skeletons", "Skeletons", skeleton_flops),
    (head_operators, "assemble", FILLING, panel_flops),
    (head_operators.Operators, "assembled", FILLING, None),
    (equations, "half_power", HALF_POWER_SET_UP, None),
    (iteration, "LocalSolves", "Setting up the local solves", inversion_flops),
    (iteration, "coarse_functions", COARSE_SET_UP, None),
    (iteration, "CoarseImages", COARSE_SET_UP, None),
    (iteration, "CoarseSolver", COARSE_SET_UP, coarse_set_up_flops),
    (problem, "read_channels", PLACING, None),
    (problem, "read_sources", PLACING, None),
    (problem, "report_sources", PLACING, None),
    (sensor_solver, "sensor_loads", "Loads", load_flops),
    (system.System, "__call__", "Products with Z", product_flops),
    (coarse.CoarseSolver, "cancel", "Coarse corrections", coarse_flops),
    (coarse.CoarseSolver, "complete", "Coarse corrections", coarse_flops),
    (local_solves.LocalSolves, "__call__", "Local solves", local_flops),
    (tall.BlockDiagonal, "__call__", HALF_POWER, None),
    (gmres, "_extend", "Orthogonalising", basis_flops),
    (sensor_solver, "solve", RESIDUALS, solve_bytes),
    (lead_field.LeadField, "at", LEAD_FIELD, None),
]
# These run in the threads of a stage that is timed as a whole.
COUNTED = [
    (sparse_factor.SparseFactor, "__init__", HALF_POWER_SET_UP, factor_bytes),
    (sparse_factor.SparseFactor, "add_solution", HALF_POWER, substitution_bytes),
    (gradients.LayerGradients, "of", LEAD_FIELD, gain_flops),
]
REST = "The rest: reading, copies and MNE's functions"


def copy_rate():
    """Return the bytes read and written in a second, by a copy too large for the caches."""
    a, b = np.ones((2, 2**24))
    return 2 * a.nbytes / min(timed(np.copyto, a, b)[0] for _ in range(5))


def clocks():
    return np.array([time.perf_counter(), time.process_time(), 0.0])


class Stages:
    """Time each stage less those that it calls. Stages side by side share the time."""

    def __enter__(self):
        self.spent, self._lock = defaultdict(lambda: np.zeros(3)), threading.Lock()
        self._main = [(REST, True)]
        self._stacks = defaultdict(list, {threading.get_ident(): self._main})
        for entry in WATCHED:
            self._watch(*entry)
        for entry in COUNTED:
            self._count(*entry)
        self._last = clocks()
        return self

    def __exit__(self, *_):
        self._charge()
        patch.stopall()

    def _charge(self):
        """Share out the time since a stage last began or ended."""
        stacks = list(self._stacks.values())
        running = [s[-1] for s in stacks if s and s is not self._main]
        if not any(is_awaited for _, is_awaited in running):
            running.append(self._main[-1])
        before, self._last = self._last, clocks()
        for stage, _ in running:
            self.spent[stage] += (self._last - before) / len(running)

    def _watch(self, owner, name, stage, count):
        original = getattr(owner, name)

        def wrapper(*args, **options):
            stack = self._stacks[threading.get_ident()]
            is_background = threads._budget.get().abandoned is not None
            if is_background and stack:  # it counts as one stage
                return original(*args, **options)
            with self._lock:
                self._charge()
                stack.append((stage, not is_background))
            result = original(*args, **options)
            work = count(result, *args) if count else 0
            with self._lock:
                self._charge()
                self.spent[stack.pop()[0]][2] += work
            return result

        patch.object(owner, name, wrapper).start()

    def _count(self, owner, name, stage, count):
        original = getattr(owner, name)

        def wrapper(*args):
            result = original(*args)
            with self._lock:
                self.spent[stage][2] += count(result, *args)
            return result

        patch.object(owner, name, wrapper).start()

    def table(self):
        """Return the header, the rows and the note."""
        flops, speed = gemm_rate("float32"), copy_rate()
        total, rows = sum(spent[0] for spent in self.spent.values()), []
        for stage in dict.fromkeys([*(entry[2] for entry in WATCHED), REST]):
            seconds, cpu, work = self.spent[stage]
            limit = work / (speed if stage in IN_BYTES else flops)
            if seconds > 0.005:
                share, cores = f"{100 * seconds / total:.0f}", f"{cpu / seconds:.1f}"
                limit = f"{limit:.{2 + (limit < 0.01)}f}" if work else ""
                rows.append([stage, f"{seconds:.2f}", share, cores, limit])
        note = f"A plain copy moved {speed / 1e9:.0f} GB/s. {machine(flops)}"
        header = ["Stage", "Time, s", "Share, %", "Cores busy", "At the limit, s"]
        return header, rows, note
