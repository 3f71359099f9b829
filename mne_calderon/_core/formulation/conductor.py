"""A head with conductivities, which assembles and solves nothing twice."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.head import Head
from ..operators.assembly import assemble
from ..operators.hierarchical import HierarchicalMatrix
from ..operators.unknowns import Unknowns
from ..runtime.threads import chunks, progress_meter
from ..solvers.cg import BlockCG
from ..solvers.direct import TiledCholesky
from ..solvers.gmres import BlockGMRES
from ..solvers.refinement import Solver, solve
from ..solvers.tall import Operator
from .costs import Strategy, choose_strategy
from .lead_field import LeadField
from .preconditioners import calderon_pair, half_power
from .sensors import Sensor, sensor_loads
from .system import System

_logger = logging.getLogger("mne")
# Solutions for earlier sensors are kept up to this size, the oldest going first.
_CACHE_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class SolveInfo:
    """The solver used, its iterations, and the worst residual before and after each."""

    solver: str
    n_iter: int
    residuals: np.ndarray


@dataclass(eq=False)
class Discretization:
    """A head and its operators, shared by all sets of conductivities."""

    head: Head
    operators: HierarchicalMatrix | None = None

    def assembled(self) -> HierarchicalMatrix:
        """Return the operators, assembling them the first time."""
        if self.operators is None:
            _logger.info(f"Assembling {Unknowns.of(self.head).size:,} unknowns")
            self.operators = assemble(self.head)
        return self.operators


class Conductor:
    """Turn sensors into lead fields."""

    def __init__(
        self,
        discretization: Discretization,
        conductivity: np.ndarray,
        solver: str,
        tol: float,
    ) -> None:
        self.discretization, self.head = discretization, discretization.head
        self.conductivity, self.solver, self.tol = conductivity, solver, tol
        self.unknowns = Unknowns.of(self.head)
        self.solutions: dict[str, np.ndarray] = {}
        self.last_solve: SolveInfo | None = None

    def __getstate__(self) -> dict[str, object]:
        # The preconditioners are closures; all of these are rebuilt on demand.
        derived = ("system", "metric", "factor")
        return {key: value for key, value in vars(self).items() if key not in derived}

    @cached_property
    def system(self) -> System:
        """The matrix Z."""
        return System(self.head, self.conductivity, self.discretization.assembled())

    @cached_property
    def metric(self) -> Operator:
        """The norm of residuals, in which every solver meets ``tol``."""
        return half_power(self.head, self.conductivity)

    @cached_property
    def factor(self) -> TiledCholesky:
        """The direct solver."""
        return self.system.factorize(self.metric)

    def plan(
        self, n_sensors: int, output: float = 0, solver: str | None = None
    ) -> Strategy:
        """Choose how to solve for some sensors, or raise if that cannot fit."""
        return choose_strategy(
            self.head,
            solver or self.solver,
            n_sensors,
            copies=(self.discretization.operators is None)
            + ("system" not in vars(self)),
            factorized="factor" in vars(self),
            output=output,
        )

    def make_solver(self, name: str) -> Solver:
        """Set up one of the three solvers."""
        if name == "direct":
            return self.factor
        if name == "cg":
            pair = calderon_pair(self.head, self.conductivity)
            return BlockCG(self.system, self.metric, *pair, self.unknowns.constants())
        signs = np.ones((self.unknowns.size, 1), np.float32)
        signs[: self.unknowns.n_potentials] = -1
        return BlockGMRES(self.system, self.metric, signs)

    def _solve_new(self, sensors: dict[str, Sensor], strategy: Strategy) -> None:
        _logger.info(
            f"Solving {self.unknowns.size:,} unknowns for {len(sensors)} sensors with "
            f"solver={strategy.solver!r}: {strategy.reason}"
        )
        solver, keys = self.make_solver(strategy.solver), list(sensors)
        blocks = chunks(len(keys), strategy.block_width)
        histories: list[list[float]] = []
        with progress_meter("Solving") as advance:

            def on_step(residual: float) -> None:
                digits = np.log(max(residual, self.tol)) / np.log(self.tol)
                advance((len(histories) + digits) / len(blocks))

            for block in blocks:
                members = [sensors[key] for key in keys[block]]
                loads = sensor_loads(self.head, self.conductivity, members)
                x, history = solve(self.system, solver, -loads, self.tol, on_step)
                self.solutions.update(zip(keys[block], map(np.copy, x.T)))
                histories.append(history)
        length = max(map(len, histories))
        worst = np.max([h + h[-1:] * (length - len(h)) for h in histories], axis=0)
        self.last_solve = SolveInfo(strategy.solver, length - 1, worst)
        _logger.info(f"    Residual {worst[-1]:.1e} after {length - 1} iteration(s)")

    def solve(self, sensors: Sequence[Sensor], output: float = 0) -> np.ndarray:
        """Return a row of unknowns per sensor, leaving room for ``output`` bytes."""
        keys = [sensor.digest() for sensor in sensors]
        new = {k: sensor for k, sensor in zip(keys, sensors) if k not in self.solutions}
        if new:
            self._solve_new(new, self.plan(len(new), output))
        for key in keys:
            self.solutions[key] = self.solutions.pop(key)
        capacity = max(len(keys), _CACHE_BYTES // (4 * self.unknowns.size))
        for key in list(self.solutions)[:-capacity]:
            del self.solutions[key]
        return np.array([self.solutions[key] for key in keys])

    def lead_field(self, sensors: Sequence[Sensor], output: float = 0) -> LeadField:
        """Solve for the sensors not seen before, and return their lead field."""
        rows = self.solve(sensors, output)
        return LeadField(self.head, self.conductivity, sensors, rows)
