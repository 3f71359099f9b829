"""Lead fields for any conductivities within some ranges, from a few solves."""

import logging
from collections.abc import Sequence

import numpy as np

from ..solvers.polynomials import Interpolation, Polynomials
from .loads import Sensor
from .neighbours import Neighbours, Ranges
from .sensor_solver import SensorSolver

_logger = logging.getLogger("mne")
#: The estimated error that ends a sweep, and the most solves, by the number of tissues.
AIMS = {1: (0.002, 20), 2: (0.005, 40), 3: (0.008, 60)}
# The residual of the solves as a share of that error, and the error that a residual leaves.
_RESIDUAL_SHARE, _ERROR_PER_RESIDUAL = 0.2, 2
# The worst hundredth of the sources may have this many times the error.
_TAIL, _N_PROBES = 5, 500


class Readings:
    """Readings by sensor, source and axis, at each node.

    They are kept as a shape and the logarithm of a size, for each source and kind of
    sensor. Both bend far less than the readings themselves.
    """

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        kinds = [f"{sensor.kind} {sensor.is_gradiometer}" for sensor in sensors]
        self._kind_of = np.unique(kinds, return_inverse=True)[1]
        self._members = np.unique(self._kind_of)[:, None] == self._kind_of
        self._shapes: list[np.ndarray] = []
        self._logs: list[np.ndarray] = []

    def add(self, readings: np.ndarray) -> None:
        """Take those of the next node."""
        squares = self._members @ np.einsum("spx,spx->sp", readings, readings)
        sizes = np.sqrt(np.maximum(squares, 1e-200))
        self._shapes.append((readings / sizes[self._kind_of, :, None]).astype("f4"))
        self._logs.append(np.log(sizes))

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """Return the readings for these weights of the nodes."""
        shapes = self._shapes[0].copy()
        for weight, other in zip(weights[1:].astype("f4"), self._shapes[1:]):
            shapes += weight * (other - self._shapes[0])
        sizes = np.exp(np.tensordot(weights, self._logs, 1))
        return shapes * sizes[self._kind_of, :, None]

    def error_scale(self, interpolation: Interpolation) -> float:
        """Return the factor from the power function to the median relative error.

        It is found by leaving out each node in turn, and is that of the worst kind of sensor.
        """
        some = slice(None, None, -(-self._logs[0].shape[1] // _N_PROBES))
        shapes, logs = (
            np.tensordot(interpolation.leave_one_out, [one[:, some] for one in part], 1)
            for part in (self._shapes, self._logs)
        )
        squares = self._members @ (shapes**2).sum(axis=3) + logs**2
        median, tail = np.quantile(np.sqrt(squares.mean(axis=0)), [0.5, 0.99], axis=1)
        return float(max(median.max(), tail.max() / _TAIL))


class Sweep:
    """Solve where the estimated error is greatest, until it is small everywhere."""

    def __init__(
        self,
        solver: SensorSolver,
        sensors: Sequence[Sensor],
        dipoles: tuple[np.ndarray, np.ndarray, np.ndarray],
        ranges: Ranges,
    ) -> None:
        self.ranges, self._solver = ranges, solver
        self.tolerance, most = AIMS[len(ranges.limits)]
        tol = min(solver.tol or 1, _RESIDUAL_SHARE * self.tolerance)
        neighbours = Neighbours(solver, sensors, ranges, most, tol)
        polynomials = Polynomials(np.log(ranges.limits))
        own, grid = solver.conductor.conductivity, polynomials.grid()
        values = np.array([own[list(some)].max() for some in ranges.compartments])
        self._readings, self._tol = Readings(sensors), tol
        self._sensors = {sensor.digest(): sensor for sensor in sensors}
        self._solved: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
        nodes: list[np.ndarray] = []
        #: The estimated median error, at the worst values.
        self.error = np.inf
        while self.error > self.tolerance and len(nodes) < most:
            values = np.clip(values, *ranges.limits.T)
            _logger.info(f"Solving for {', '.join(f'{v:.3g}' for v in values)} S/m")
            solved = neighbours.solve(values, 60 * len(sensors) * len(dipoles[0]))
            self._readings.add(solved.lead_field(sensors).at(*dipoles))
            self._solved.append((solved.conductor.conductivity, solved.solutions))
            del solved  # and its preconditioner
            nodes.append(np.log(values))
            self._interpolation = Interpolation(polynomials, np.array(nodes))
            powers = self._interpolation.power_function(grid)
            self._error_scale = self._readings.error_scale(self._interpolation)
            values = np.exp(grid[powers.argmax()])
            if len(nodes) > 2 * len(values):  # fewer say nothing of the curvature
                self.error = self.error_at(values)

    def _solver_of(self, node: int) -> SensorSolver:
        """Make one anew, since a solver forgets the sensors that it is not asked for."""
        conductivity, solutions = self._solved[node]
        solver = self._solver.with_conductivity(conductivity)
        solver.solutions.update(solutions)
        solver.sensors.update(self._sensors)
        return solver

    @property
    def own(self) -> SensorSolver:
        """A solver for the model's own conductivities, solved if they are in range."""
        is_node = np.array_equal(
            self._solved[0][0], self._solver.conductor.conductivity
        )
        return self._solver_of(0) if is_node else self._solver

    @property
    def n_solves(self) -> int:
        """How many nodes there are."""
        return len(self._solved)

    def error_at(self, values: np.ndarray) -> float:
        """Estimate the median error for these values of the tissues."""
        between = self._error_scale * self._interpolation.power_function(np.log(values))
        return float(np.hypot(between, _ERROR_PER_RESIDUAL * self._tol))

    def at(self, values: np.ndarray, readings: Readings | None = None) -> np.ndarray:
        """Interpolate the readings of the sweep's sources, or those of a ``Probe``."""
        weights = self._interpolation.weights(np.log(values))
        return (readings or self._readings).combined(weights)

    def probe(self, sensors: Sequence[Sensor]) -> "Probe":
        """Prepare some of the sensors for sources anywhere."""
        return Probe(list(map(self._solver_of, range(self.n_solves))), sensors)


class Probe:
    """The lead field of each node."""

    def __init__(self, solvers: list[SensorSolver], sensors: Sequence[Sensor]) -> None:
        self._fields = [solver.lead_field(sensors) for solver in solvers]
        self._sensors = sensors

    def read(self, points: np.ndarray, domains: np.ndarray) -> Readings:
        """Evaluate all of them, for dipoles along the axes."""
        readings = Readings(self._sensors)
        for field in self._fields:
            readings.add(field.at(points, domains, np.eye(3)))
        return readings
