"""Solve a conductor for sensors, assembling and solving nothing twice."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..formulation.conductor import Conductor
from ..formulation.costs import METHODS, Strategy, choose_strategy
from ..formulation.equations import Equations
from ..formulation.method import Method
from ..operators.fineness import Fineness, choose_fineness
from ..operators.head_operators import Operators
from ..runtime.threads import chunks, run_long_tasks
from ..solvers.refinement import solve
from .lead_field import LeadField
from .loads import Sensor, sensor_loads
from .matching import match_sensors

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
        self.conductor, self.method, self.tol = conductor, method, tol
        self.operators = operators or Operators(conductor.head, self.fineness)
        self.solutions: dict[str, np.ndarray] = {}
        #: The sensors of the solutions. Files before version 5 have only their keys.
        self.sensors: dict[str, Sensor] = {}
        self.last_solve: SolveInfo | None = None
        if method in self.methods:
            self.methods[method].require_suitable()

    def __getstate__(self) -> dict[str, object]:
        # The preconditioners are closures; all of these are rebuilt on demand.
        derived = ("equations", "methods")
        return {key: value for key, value in vars(self).items() if key not in derived}

    @property
    def fineness(self) -> Fineness:
        """The settings that follow from the head and ``tol``."""
        return choose_fineness(self.conductor.head, self.tol)

    def with_conductivity(
        self, conductivity: np.ndarray, borrow: bool = False
    ) -> "SensorSolver":
        """Return a solver for the same head and operators.

        It can also ``borrow`` what this one has set up so far, unless the insulators
        differ. It meets the same ``tol``, in more iterations the farther the values are.
        """
        conductor = Conductor(self.conductor.head, conductivity)
        other = SensorSolver(conductor, self.method, self.tol, self.operators)
        if borrow and np.array_equal(conductivity > 0, self.conductor.conductivity > 0):
            other.equations.norm = self.equations.norm
            for name, method in other.methods.items():
                method.borrow(self.methods[name])
        return other

    def assemble(self) -> None:
        """Build the operators now, unless no solve could follow."""
        self.plan(n_sensors=16)
        self.operators.assembled(self.conductor.unknowns.domains)

    @cached_property
    def equations(self) -> Equations:
        """The system and the norm of its residuals."""
        return Equations(self.conductor, self.operators)

    @cached_property
    def methods(self) -> dict[str, Method]:
        """Each way of solving, by name."""
        return {method.name: method(self.equations) for method in METHODS}

    def plan(
        self, n_sensors: int, output: float = 0, method: str | None = None
    ) -> Strategy:
        """Choose how to solve for some sensors, or raise if that cannot fit."""
        return choose_strategy(self.methods, method or self.method, n_sensors, output)

    def _solve_new(
        self,
        sensors: dict[str, Sensor],
        strategy: Strategy,
        guesses: dict[str, np.ndarray],
        tol: float,
    ) -> None:
        name = strategy.method.name
        _logger.info(
            f"Solving {self.conductor.unknowns.size:,} unknowns for {len(sensors)} sensors "
            f"with solver={name!r}: {strategy.reason}"
        )
        solver = strategy.method.solver
        width, side_by_side = strategy.blocks(len(sensors))
        blocks = [list(sensors)[part] for part in chunks(len(sensors), width)]

        def solve_block(
            keys: list[str], report: Callable[[float], None]
        ) -> list[float]:
            loads = sensor_loads(self.conductor, [sensors[key] for key in keys])
            x, history = solve(
                self.equations.system,
                solver,
                np.negative(loads, out=loads),
                tol,
                lambda residual: report(np.log(max(residual, tol)) / np.log(tol)),
                np.array([guesses[key] for key in keys]).T if guesses else None,
            )
            solutions = list(map(np.copy, x.T.astype(np.float32, order="C")))
            self.solutions.update(zip(keys, solutions))
            return history

        histories = run_long_tasks(solve_block, blocks, "Solving", side_by_side)
        length = max(map(len, histories))
        # A block that ended early keeps its last residual.
        worst = np.max(
            [np.pad(h, (0, length - len(h)), "edge") for h in histories], axis=0
        )
        self.last_solve = SolveInfo(name, length - 1, worst)
        _logger.info(f"    Residual {worst[-1]:.1e} after {length - 1} iteration(s)")

    def as_solved(self, sensors: Sequence[Sensor]) -> list[Sensor]:
        """Replace each sensor that is a rounded copy of a solved one by that one."""
        solved = [self.sensors[key] for key in self.solutions if key in self.sensors]
        return [
            sensor if index < 0 or sensor.digest() in self.solutions else solved[index]
            for sensor, index in zip(sensors, match_sensors(sensors, solved))
        ]

    def solve(
        self,
        sensors: Sequence[Sensor],
        output: float = 0,
        guesses: Sequence[np.ndarray] = (),
        tol: float | None = None,
    ) -> list[np.ndarray]:
        """Return the unknowns of each sensor, leaving room for ``output`` bytes.

        With ``guesses``, one for each sensor, the solver starts from those.
        """
        sensors = self.as_solved(sensors)
        keys = [sensor.digest() for sensor in sensors]
        new = {k: sensor for k, sensor in zip(keys, sensors) if k not in self.solutions}
        if new:
            plan, starts = self.plan(len(new), output), dict(zip(keys, guesses))
            self._solve_new(new, plan, starts, tol or self.fineness.tol)
        self.sensors.update(zip(keys, sensors))
        for key in keys:  # the latest go last
            self.solutions[key] = self.solutions.pop(key)
        capacity = max(len(keys), _CACHE_BYTES // (4 * self.conductor.unknowns.size))
        for key in list(self.solutions)[:-capacity]:
            del self.solutions[key]
            self.sensors.pop(key, None)
        return [self.solutions[key] for key in keys]

    def lead_field(self, sensors: Sequence[Sensor], output: float = 0) -> LeadField:
        """Solve for the sensors not seen before, and return their lead field."""
        sensors = self.as_solved(sensors)
        solutions = self.solve(sensors, output)
        return LeadField(self.conductor, sensors, solutions, self.fineness)
