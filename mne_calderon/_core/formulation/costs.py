"""Estimates of memory and work, and the choice of solver that follows from them."""

from typing import NamedTuple

import numpy as np

from ..operators.assembly import Layout
from ..operators.fineness import ROUGH, Fineness
from ..operators.head_operators import Operators
from ..runtime.limits import free_memory, require_memory
from ..runtime.simd import SLAB
from ..runtime.threads import thread_count
from ..solvers.gmres import CYCLE
from .coarse_space import count_functions
from .conductor import Conductor
from .factorization import plan_factorization

SOLVERS = ("auto", "direct", "gmres", "cg")
_COARSER = (
    "Use coarser surfaces (a lower ico or refine, or decimate them with "
    "make_bem_model(..., n_triangles=...))"
)
# Compiled kernels, BLAS buffers and the work space of a few threads.
_OVERHEAD = 2e8
# No head that was measured takes less, operators and solver together.
_LEAST_BYTES_PER_TRIANGLE = 12e3
# The geometry's derived arrays, the sparse factors and the local solves, for each unknown.
_SPARSE_BYTES = 4e3
# Held for each unknown and sensor of a block: loads, solutions, residuals and slabs.
_WORK_BYTES = {"direct": 90, "gmres": 55 + 4 * CYCLE, "cg": 220}
# The entries that cropping leaves for each unknown and for each far pair, and those of the
# bases and tables. They are means over smooth, folded and ragged domains, which lie within
# a fifth of them, and they grow slowly as less is cropped.
_OWN_ENTRIES, _PAIR_ENTRIES, _BASIS_ENTRIES, _GROWTH = 260, 2500, 190, 0.2
# GMRES takes about this many products for each sensor. One with a local function of the
# coarse space, or with a column of Z, skips all but this share of the blocks.
_PRODUCTS, _COARSE_SHARE, _COLUMN_SHARE = 12, 0.4, 0.2
# The operations that GMRES's many small steps in Python are worth.
_PYTHON = 2e10
# Beyond this size no machine has the time or the memory for Cholesky.
_LARGEST_DIRECT = 150_000


class Strategy(NamedTuple):
    """A solver, how many sensors it takes at once, the bytes it adds, and why it won."""

    solver: str
    width: int
    n_bytes: float
    reason: str

    def blocks(self, n_sensors: int) -> tuple[int, bool]:
        """Return the most sensors in a block, and whether each thread takes its own.

        Threads that share a block wait for each other at every step. Only GMRES loses
        little by narrow blocks.
        """
        share = self.width // (SLAB * thread_count()) * SLAB
        apart = self.solver == "gmres" and 0 < share < self.width < n_sensors
        return (share if apart else self.width), apart


def estimate_bytes(layout: Layout, fineness: Fineness) -> float:
    """Estimate the memory of a domain's matrix."""
    if len(layout.far) == 0:
        sizes = np.array([c.span.stop - c.span.start for c in layout.clusters], float)
        blocks, bases = sizes[layout.near].prod(axis=1).sum(), 0.0
    else:
        growth = (ROUGH.crop / fineness.crop) ** _GROWTH
        blocks = growth * (
            _OWN_ENTRIES * len(layout.order) + _PAIR_ENTRIES * len(layout.far)
        )
        bases = growth * _BASIS_ENTRIES * len(layout.order)
    return float(4 * bases + np.dtype(fineness.storage).itemsize * blocks)


def require_room_for_meshes(n_triangles: int) -> None:
    """Refuse, from their size alone, surfaces that no solver could take."""
    require_memory(
        _OVERHEAD + n_triangles * min(_LEAST_BYTES_PER_TRIANGLE, 10 * n_triangles),
        f"A head with {n_triangles:,} triangles",
        f"{_COARSER}.",
    )


def choose_strategy(
    conductor: Conductor,
    operators: Operators,
    solver: str,
    n_sensors: int,
    *,
    prepared: set[str],
    output: float,
) -> Strategy:
    """Pick the fastest of the allowed solvers that fits, or refuse the job.

    The solvers in ``prepared`` are set up, and ``output`` bytes of results will follow.
    """
    n_unknowns = conductor.unknowns.size
    layouts = operators.missing(conductor.unknowns.domains).values()
    to_assemble = sum(estimate_bytes(layout, operators.fineness) for layout in layouts)
    base = to_assemble + output + 8 * n_unknowns * n_sensors
    base += 0 if prepared else _OVERHEAD + _SPARSE_BYTES * n_unknowns
    # The solvers are compared by their operations. A product has about one for each byte
    # of the operators, and as many for the sparse parts that go with it.
    product = to_assemble + operators.nbytes + _SPARSE_BYTES * n_unknowns
    n_coarse = count_functions(n_unknowns) * ("gmres" not in prepared)
    setups = {"gmres": 4.0 * n_unknowns * n_coarse, "cg": 0.0}
    n_products = _COARSE_SHARE * n_coarse + _PRODUCTS * (n_sensors + SLAB)
    work = {"gmres": _PYTHON + product * n_products}
    if solver == "direct" or (solver == "auto" and n_unknowns < _LARGEST_DIRECT):
        plan, is_new = plan_factorization(conductor), "direct" not in prepared
        setups["direct"] = 4.0 * plan.n_entries * is_new
        work["direct"] = n_sensors * (4 * plan.n_entries + 2 * product)
        work["direct"] += is_new * (
            plan.n_operations + _COLUMN_SHARE * n_unknowns * product
        )
    ranked = sorted(work, key=work.__getitem__) if solver == "auto" else [solver]
    free, least = free_memory(), float("inf")
    for name in ranked:
        widest = min(2 * SLAB * max(thread_count(), 2), 8 * SLAB) * (
            1 + (name != "gmres")
        )
        for width in (widest, 2 * SLAB, SLAB):
            vectors = _WORK_BYTES[name] * max(min(width, n_sensors), SLAB)
            need = base + setups[name] + n_unknowns * vectors
            least = min(least, need)
            if need <= free:
                why = "as requested" if solver != "auto" else "expected to be fastest"
                if name != ranked[0]:
                    why = f"{ranked[0]} would not fit in memory"
                sizes = f"about {need / 1e9:.1f} of {free / 1e9:.1f} GB free"
                return Strategy(name, width, need, f"{why}; needs {sizes}")
    cure = "Use solver='gmres'." if solver == "direct" else f"{_COARSER}."
    if output > least / 2:
        cure = "Use fewer sources or sensors per call."
    job = f"Solving {n_unknowns:,} unknowns for {n_sensors:,} sensors"
    require_memory(least, job, cure)
    return Strategy(name, width, least, "the smallest that fits")
