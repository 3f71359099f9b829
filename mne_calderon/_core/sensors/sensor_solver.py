"""Solve a conductor for sensors, assembling and solving nothing twice."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..formulation.calderon import make_cg, require_nested
from ..formulation.coarse_space import coarse_functions
from ..formulation.conductor import Conductor
from ..formulation.costs import Strategy, choose_strategy
from ..formulation.factorization import factorize
from ..formulation.half_power import half_power
from ..formulation.local_solves import LocalSolves
from ..formulation.system import System
from ..operators.fineness import Fineness, choose_fineness
from ..operators.head_operators import Operators
from ..runtime.limits import release_freed_memory
from ..runtime.threads import chunks, run_long_tasks
from ..solvers.coarse import CoarseSolver
from ..solvers.direct import TiledCholesky
from ..solvers.gmres import GMRES
from ..solvers.refinement import Solver, solve
from ..solvers.tall import Operator
from .lead_field import LeadField
from .loads import Sensor, sensor_loads

_logger = logging.getLogger("mne")
# Solutions for earlier sensors are kept up to this size, the oldest going first.
_CACHE_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class SolveInfo:
    """The solver used, its iterations, and the worst residual before and after each."""

    solver: str
    n_iter: int
    residuals: np.ndarray


class SensorSolver:
    """Turn sensors into lead fields.

    Conductors of the same head can share their ``operators``.
    """

    def __init__(
        self,
        conductor: Conductor,
        method: str = "auto",
        tol: float | None = None,
        operators: Operators | None = None,
    ) -> None:
        if method == "cg":
            require_nested(conductor)
        self.conductor, self.method, self.tol = conductor, method, tol
        self.operators = operators or Operators(conductor.head, self.fineness)
        self.solutions: dict[str, np.ndarray] = {}
        self.last_solve: SolveInfo | None = None

    def __getstate__(self) -> dict[str, object]:
        # The preconditioners are closures; all of these are rebuilt on demand.
        derived = ("system", "metric", "direct", "gmres")
        return {key: value for key, value in vars(self).items() if key not in derived}

    @property
    def fineness(self) -> Fineness:
        """The settings that follow from the head and ``tol``."""
        return choose_fineness(self.conductor.head, self.tol)

    def with_conductivity(self, conductivity: np.ndarray) -> "SensorSolver":
        """Return a solver for the same head and operators."""
        conductor = Conductor(self.conductor.head, conductivity)
        return SensorSolver(conductor, self.method, self.tol, self.operators)

    def assemble(self) -> None:
        """Build the operators now, unless no solve could follow."""
        self.plan(n_sensors=16)
        self.operators.assembled(self.conductor.unknowns.domains)

    @cached_property
    def system(self) -> System:
        """The matrix Z."""
        return System(self.conductor, self.operators)

    @cached_property
    def metric(self) -> Operator:
        """The norm of residuals, in which every solver meets ``tol``."""
        return half_power(self.conductor)

    @cached_property
    def direct(self) -> TiledCholesky:
        """The direct solver."""
        return factorize(self.conductor, self.system, self.metric)

    @cached_property
    def gmres(self) -> GMRES:
        """The iterative solver."""
        conductor, system, metric = self.conductor, self.system, self.metric
        local = LocalSolves(conductor, self.operators)
        release_freed_memory()
        coarse = CoarseSolver(system, coarse_functions(conductor))
        release_freed_memory()
        return GMRES(system, metric, conductor.unknowns.n_potentials, local, coarse)

    @property
    def cg(self) -> Solver:
        """The paper's solver."""
        return make_cg(self.conductor, self.system, self.metric)

    def plan(
        self, n_sensors: int, output: float = 0, method: str | None = None
    ) -> Strategy:
        """Choose how to solve for some sensors, or raise if that cannot fit."""
        return choose_strategy(
            self.conductor,
            self.operators,
            method or self.method,
            n_sensors,
            prepared=vars(self).keys() & {"direct", "gmres"},
            output=output,
        )

    def _solve_new(self, sensors: dict[str, Sensor], strategy: Strategy) -> None:
        _logger.info(
            f"Solving {self.conductor.unknowns.size:,} unknowns for {len(sensors)} sensors "
            f"with solver={strategy.solver!r}: {strategy.reason}"
        )
        solver, tol = getattr(self, strategy.solver), self.fineness.tol
        width, side_by_side = strategy.blocks(len(sensors))
        blocks = [list(sensors)[part] for part in chunks(len(sensors), width)]

        def solve_block(
            keys: list[str], report: Callable[[float], None]
        ) -> list[float]:
            loads = sensor_loads(self.conductor, [sensors[key] for key in keys])
            x, history = solve(
                self.system,
                solver,
                np.negative(loads, out=loads),
                tol,
                lambda residual: report(np.log(max(residual, tol)) / np.log(tol)),
            )
            solutions = list(map(np.copy, x.T.astype(np.float32, order="C")))
            self.solutions.update(zip(keys, solutions))
            return history

        histories = run_long_tasks(solve_block, blocks, "Solving", side_by_side)
        length = max(map(len, histories))
        worst = np.max([h + h[-1:] * (length - len(h)) for h in histories], axis=0)
        self.last_solve = SolveInfo(strategy.solver, length - 1, worst)
        _logger.info(f"    Residual {worst[-1]:.1e} after {length - 1} iteration(s)")

    def solve(self, sensors: Sequence[Sensor], output: float = 0) -> list[np.ndarray]:
        """Return the unknowns of each sensor, leaving room for ``output`` bytes."""
        keys = [sensor.digest() for sensor in sensors]
        new = {k: sensor for k, sensor in zip(keys, sensors) if k not in self.solutions}
        if new:
            self._solve_new(new, self.plan(len(new), output))
        for key in keys:
            self.solutions[key] = self.solutions.pop(key)
        capacity = max(len(keys), _CACHE_BYTES // (4 * self.conductor.unknowns.size))
        for key in list(self.solutions)[:-capacity]:
            del self.solutions[key]
        return [self.solutions[key] for key in keys]

    def lead_field(self, sensors: Sequence[Sensor], output: float = 0) -> LeadField:
        """Solve for the sensors not seen before, and return their lead field."""
        return LeadField(self.conductor, sensors, self.solve(sensors, output))
