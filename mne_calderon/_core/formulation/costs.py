"""Estimates of memory and work, and the choice of solver that follows from them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..operators.assembly import Layout
from ..operators.fineness import ROUGH, Fineness
from ..runtime.limits import free_memory, require_memory
from ..runtime.simd import SLAB
from ..runtime.threads import thread_count
from .calderon import PapersMethod
from .factorization import Factorization
from .iteration import Iteration
from .method import Method

#: Every way of solving. Each knows its own set-up and cost.
METHODS: tuple[type[Method], ...] = Factorization, Iteration, PapersMethod
SOLVERS = ("auto", *(method.name for method in METHODS))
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
# The entries that cropping leaves for each unknown and for each far pair, and those of the
# bases and tables. They are means over smooth, folded and ragged domains, which lie within
# a fifth of them, and they grow slowly as less is cropped.
_OWN_ENTRIES, _PAIR_ENTRIES, _BASIS_ENTRIES, _GROWTH = 260, 2500, 190, 0.2


class Strategy(NamedTuple):
    """A solver, how many sensors it takes at once, the bytes it adds, and why it won."""

    method: Method
    width: int
    n_bytes: float
    reason: str

    def blocks(self, n_sensors: int) -> tuple[int, bool]:
        """Return the most sensors in a block, and whether each thread takes its own.

        Threads that share a block wait for each other at every step.
        """
        share = self.width // (SLAB * thread_count()) * SLAB
        apart = self.method.likes_narrow_blocks and 0 < share < self.width < n_sensors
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
        f"A head model with {n_triangles:,} triangles",
        f"{_COARSER}.",
    )


def _widths(method: Method) -> tuple[int, ...]:
    """Return the sizes of block to try, from the best to the one that needs least."""
    widest = min(2 * SLAB * max(thread_count(), 2), 8 * SLAB)
    return widest * (1 if method.likes_narrow_blocks else 2), 2 * SLAB, SLAB


def choose_strategy(
    methods: Mapping[str, Method], solver: str, n_sensors: int, output: float
) -> Strategy:
    """Pick the fastest of the allowed solvers that fits, or refuse the job.

    ``output`` bytes of results will follow.
    """
    candidates = [method for method in methods.values() if method.is_candidate()]
    allowed = candidates if solver == "auto" else [methods[solver]]
    equations = allowed[0].equations
    unknowns, operators = equations.conductor.unknowns, equations.operators
    layouts = operators.missing(unknowns.domains).values()
    to_assemble = sum(estimate_bytes(layout, operators.fineness) for layout in layouts)
    base = to_assemble + output + 8 * unknowns.size * n_sensors
    if not any(method.is_set_up for method in methods.values()):
        base += _OVERHEAD + _SPARSE_BYTES * unknowns.size
    # The solvers are compared by their operations. A product has about one for each byte
    # of the operators, and as many for the sparse parts that go with it.
    product = to_assemble + operators.nbytes + _SPARSE_BYTES * unknowns.size

    def need(method: Method, width: int) -> float:
        vectors = method.work_bytes * max(min(width, n_sensors), SLAB)
        return base + costs[method].n_bytes + unknowns.size * vectors

    costs = {m: m.cost(n_sensors, product) for m in {*allowed, *candidates}}
    ranked, free = sorted(allowed, key=lambda m: costs[m].n_operations), free_memory()
    for method in ranked:
        for width in _widths(method):
            if (n_bytes := need(method, width)) <= free:
                why = "as requested" if solver != "auto" else "expected to be fastest"
                if method is not ranked[0]:
                    why = f"{ranked[0].name} would not fit in memory"
                sizes = f"about {n_bytes / 1e9:.1f} of the {free / 1e9:.1f} GB of free memory"
                return Strategy(method, width, n_bytes, f"{why}; needs {sizes}")
    method, leanest = (
        min(some, key=lambda m: need(m, SLAB)) for some in (allowed, candidates)
    )
    least, cure = need(method, SLAB), f"{_COARSER}."
    if output > least / 2:
        cure = "Use fewer sources or sensors per call."
    elif need(leanest, SLAB) <= free:
        cure = f"Use solver={leanest.name!r}."
    job = f"Solving {unknowns.size:,} unknowns for {n_sensors:,} sensors"
    require_memory(least, job, cure)
    return Strategy(method, SLAB, least, "the smallest that fits")
