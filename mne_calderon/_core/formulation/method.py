"""What a way of solving has to provide."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, TypeVar

from ..solvers.refinement import Solver
from .equations import Equations

AnySolver = TypeVar("AnySolver", bound=Solver)


class Cost(NamedTuple):
    """The bytes that a set-up will add, and the operations of set-up and solves."""

    n_bytes: float
    n_operations: float


class Method(ABC, Generic[AnySolver]):
    """A solver's set-up for some equations, and the estimate of its cost."""

    #: The value of ``solver=`` that asks for it.
    name: ClassVar[str]
    #: Held for each unknown and sensor of a block: loads, solutions, residuals, slabs.
    work_bytes: ClassVar[float]
    #: Whether it loses little by narrow blocks, so that each thread can take its own.
    likes_narrow_blocks: ClassVar[bool] = False

    def __init__(self, equations: Equations) -> None:
        self.equations = equations

    @cached_property
    def solver(self) -> AnySolver:
        """The solver, set up when it is first needed."""
        return self._set_up()

    @property
    def is_set_up(self) -> bool:
        """Whether the solver exists."""
        return "solver" in vars(self)

    @abstractmethod
    def _set_up(self) -> AnySolver: ...

    @abstractmethod
    def cost(self, n_sensors: int, product: float) -> Cost:
        """Estimate what is still to be spent, given the operations of one product."""

    def is_candidate(self) -> bool:
        """Tell whether ``solver="auto"`` should consider it."""
        return True

    def require_suitable(self) -> None:
        """Refuse a conductor that it cannot solve."""

    def borrow(self, neighbour: "Method[AnySolver]") -> None:
        """Keep what will shorten the set-up, from that for a similar conductivity."""
