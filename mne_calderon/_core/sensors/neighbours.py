"""Solve one set of sensors for many conductivities, each with the help of those before."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..solvers.polynomials import Interpolation, Polynomials
from .loads import Sensor
from .sensor_solver import SensorSolver

# Beyond this factor, a borrowed preconditioner costs more iterations than a new one saves.
_LENDING_FACTOR = 8.0


class Ranges(NamedTuple):
    """The compartments of each varied tissue, and its least and greatest conductivity."""

    compartments: Sequence[Sequence[int]]
    limits: np.ndarray

    def applied(self, conductivity: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the conductivity of every compartment, with one value for each tissue."""
        conductivity = conductivity.copy()
        for compartments, value in zip(self.compartments, values):
            conductivity[list(compartments)] = value
        return conductivity


def _is_set_up(solver: SensorSolver) -> bool:
    return any(method.is_set_up for method in solver.methods.values())


def _can_lend(lender: SensorSolver, conductivity: np.ndarray) -> bool:
    own = lender.conductor.conductivity
    close = np.maximum(own, conductivity) <= _LENDING_FACTOR * np.minimum(
        own, conductivity
    )
    return bool(close.all()) and _is_set_up(lender)


class Neighbours:
    """Solves that borrow a set-up, and start from what earlier solutions predict."""

    def __init__(
        self,
        solver: SensorSolver,
        sensors: Sequence[Sensor],
        ranges: Ranges,
        capacity: int,
        tol: float,
    ) -> None:
        """Remember up to ``capacity`` solves. The solver's solutions stay as they are."""
        self._sensors, self._ranges, self._capacity = sensors, ranges, capacity
        self._lenders, self._tol = [solver], tol
        self._polynomials = Polynomials(np.log(ranges.limits))
        self._solved: list[tuple[np.ndarray, list[np.ndarray]]] = []

    def _guesses(self, logs: np.ndarray, is_own: bool) -> list[np.ndarray]:
        if not self._solved:
            own = self._lenders[0]
            known = [
                own.solutions.get(s.digest()) for s in own.as_solved(self._sensors)
            ]
            found = [solution for solution in known if solution is not None]
            return found if is_own and len(found) == len(known) else []
        nodes, solutions = zip(*self._solved)
        weights = Interpolation(self._polynomials, np.array(nodes)).weights(logs)
        weights = weights.astype(np.float32)
        return [weights @ np.array(of_sensor) for of_sensor in zip(*solutions)]

    def solve(self, values: np.ndarray, output: float = 0) -> SensorSolver:
        """Return a solver for these values of the tissues, with the sensors solved."""
        first, logs = self._lenders[0], np.log(values)
        conductivity = self._ranges.applied(first.conductor.conductivity, values)
        able = [lender for lender in self._lenders if _can_lend(lender, conductivity)]
        solver = [*able, first][0].with_conductivity(conductivity, borrow=bool(able))
        if is_own := np.array_equal(conductivity, first.conductor.conductivity):
            solver.equations, solver.methods = first.equations, first.methods
        elif not able:
            self._lenders[1:] = [solver]
        guesses = self._guesses(logs, is_own)
        solutions = solver.solve(self._sensors, output, guesses, self._tol)
        self._solved = [*self._solved, (logs, solutions)][-self._capacity :]
        return solver
