"""Estimates of memory and time, and the choice of solver that follows from them."""

from typing import NamedTuple

from ..geometry.head import Head
from ..operators.unknowns import Unknowns
from ..runtime.limits import free_memory, require_memory
from ..runtime.threads import thread_count
from ..solvers.gmres import basis_size
from .system import plan_factorization

SOLVERS = ("auto", "direct", "gmres", "cg")
_COARSER = (
    "Use coarser surfaces (a lower ico or refine, or decimate them with "
    "make_bem_model(..., n_triangles=...))"
)
# Compiled kernels, BLAS buffers and the work space of a few threads.
_OVERHEAD = 2.5e8
_OPERATOR_BYTES_PER_UNKNOWN = 14e3
_BLOCK_WIDTHS = (128, 64, 32, 16)


class Strategy(NamedTuple):
    """A solver, how many sensors it takes at once, and why it was chosen."""

    solver: str
    block_width: int
    reason: str


def operator_bytes(n_unknowns: float) -> float:
    """Estimate one copy of the compressed operators."""
    return n_unknowns * min(_OPERATOR_BYTES_PER_UNKNOWN, 3 * n_unknowns)


def _block_bytes(solver: str, n_unknowns: float, width: int) -> float:
    krylov = 8 * basis_size(width) if solver == "gmres" else 0
    return n_unknowns * (krylov + (100 + 12 * min(thread_count(), 8)) * width)


def require_room_for_meshes(n_triangles: int) -> None:
    """Refuse, from their size alone, surfaces that no solver could take."""
    n_unknowns = 1.2 * n_triangles
    solving = _block_bytes("gmres", n_unknowns, _BLOCK_WIDTHS[-1])
    require_memory(
        _OVERHEAD + 2 * operator_bytes(n_unknowns) + solving,
        f"A head with {n_triangles:,} triangles",
        f"{_COARSER}.",
    )


def choose_strategy(
    head: Head,
    solver: str,
    n_sensors: int,
    *,
    copies: int,
    factorized: bool,
    output: float,
) -> Strategy:
    """Pick the fastest of the allowed solvers that fits, or refuse the job.

    ``copies`` of the operators are still to be made, and ``output`` bytes of results.
    """
    n_unknowns, plan = Unknowns.of(head).size, plan_factorization(head)
    base = copies * operator_bytes(n_unknowns) + output + 8 * n_unknowns * n_sensors
    base += _OVERHEAD * bool(copies)
    # Seconds on two cores. Only their ratio matters.
    iterating = 3.5e-6 * n_unknowns * (n_sensors + 10)
    factorizing = 0 if factorized else plan.n_operations / 13e10 + 2e-8 * plan.n_entries
    seconds = {
        "direct": factorizing + n_sensors * (plan.n_entries / 3e10 + 3e-7 * n_unknowns),
        "gmres": iterating,
    }
    ranked = sorted(seconds, key=seconds.__getitem__) if solver == "auto" else [solver]
    free, least = free_memory(), float("inf")
    for name in ranked:
        for width in _BLOCK_WIDTHS:
            need = base + _block_bytes(name, n_unknowns, min(width, n_sensors))
            need += 4 * plan.n_entries * (name == "direct" and not factorized)
            least = min(least, need)
            if need <= free:
                why = "as requested" if solver != "auto" else "expected to be fastest"
                if name != ranked[0]:
                    why = f"{ranked[0]} would not fit in memory"
                sizes = f"about {need / 1e9:.1f} of {free / 1e9:.1f} GB free"
                return Strategy(name, width, f"{why}; needs {sizes}")
    cure = "Use solver='gmres'." if solver == "direct" else f"{_COARSER}."
    if output > least / 2:
        cure = "Use fewer sources or sensors per call."
    job = f"Solving {n_unknowns:,} unknowns for {n_sensors:,} sensors"
    require_memory(least, job, cure)
    return Strategy(name, width, "the smallest that fits")
