"""Lead fields of coils in new places, as sums of those of solved coils.

By reciprocity, a coil's lead field is the electric field that it induces in the head, and
that depends only on its magnetic field there. So weights that reproduce a coil's field
around the sources reproduce its lead field too.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry.head import Head
from ..geometry.regions import margin_region
from ..geometry.vectors import cross, dot, row, sub
from ..operators.poles import spread_out
from ..runtime.jit import kernel
from ..runtime.threads import threaded_blas
from .loads import COIL, Sensor, gather_points
from .sensor_solver import SensorSolver

# So many solved coils are kept: six positions of a helmet, of which three or four do.
_CAPACITY = 1900
_N_SPOTS, _N_PROBES = 2000, 300
# The weights of the normal magnetic field and vector potential, around the sources and on
# the scalp. In theory the potential is free to differ by a gradient. A mesh cancels a
# gradient only roughly, though, which beside CSF would cost several per cent.
_WEIGHTS = (1.0, 0.2), (0.01, 0.05)
# A ridge of about a solve's error keeps the weights from amplifying that error.
_RIDGE = 2e-3


@kernel
def _add_normal_fields(
    points: np.ndarray,
    moments: np.ndarray,
    owners: np.ndarray,
    spots: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add B·n and A·n of magnetic dipoles, at columns of position, normal and weights."""
    for p, owner in enumerate(owners):
        position, moment = row(points, p), row(moments, p)
        fluxes, potentials = out[owner, 0], out[owner, 1]
        for i in range(spots.shape[1]):
            offset = sub((spots[0, i], spots[1, i], spots[2, i]), position)
            normal = spots[3, i], spots[4, i], spots[5, i]
            square = 1 / max(dot(offset, offset), 1e-12)
            cube = square * np.sqrt(square)
            along = 3 * square * dot(moment, offset) * dot(normal, offset)
            fluxes[i] += spots[6, i] * cube * (along - dot(moment, normal))
            potentials[i] += spots[7, i] * cube * dot(cross(moment, offset), normal)


def _choose_spots(head: Head, region: Collection[int]) -> np.ndarray:
    inner, parts = head.outline(margin_region(head, region)), []
    for mesh, (flux, potential) in zip((inner, head.scalp), _WEIGHTS):
        some = spread_out(np.ascontiguousarray(mesh.centroids.T, np.float32), _N_SPOTS)
        root = np.sqrt(mesh.areas.sum() / len(some))
        weights = np.tile([flux, potential / inner.radius], (len(some), 1)) * root
        parts.append(np.c_[mesh.centroids[some], mesh.normals[some], weights])
    return np.ascontiguousarray(np.vstack(parts).T)


def move_coils(sensors: Sequence[Sensor], motion: np.ndarray) -> list[Sensor]:
    """Apply a rigid 4 × 4 matrix to the coils among some sensors."""
    turn, shift = motion[:3, :3].T, motion[:3, 3]
    return [
        Sensor(COIL, s.points @ turn + shift, s.weights @ turn) if s.kind == COIL else s
        for s in sensors
    ]


class _Fields(NamedTuple):
    """The fields of some coils as rows of unit length, and what they were divided by."""

    shapes: np.ndarray
    sizes: np.ndarray
    is_gradiometer: np.ndarray


def _fields(coils: Sequence[Sensor], spots: np.ndarray) -> _Fields:
    fields = np.zeros((len(coils), 2, spots.shape[1]))
    _add_normal_fields(*gather_points(coils, COIL), spots, fields)
    values = fields.reshape(len(coils), -1)
    sizes = np.linalg.norm(values, axis=1)
    kinds = np.array([coil.is_gradiometer for coil in coils])
    return _Fields(values / sizes[:, None], sizes, kinds)


class _Regression:
    """Ridge regression on solved coils, whose error follows from leaving each one out."""

    def __init__(self, solved: _Fields, probed: np.ndarray) -> None:
        """Take the coils' readings of some sources, as rows."""
        self._solved = solved
        gram = solved.shapes @ solved.shapes.T
        self._inverse = np.linalg.inv(gram + _RIDGE**2 * np.eye(len(gram)))
        # What the others get wrong of each coil's readings, over the misfit of its field.
        missed = self._inverse @ (probed / solved.sizes[:, None])
        missed *= (solved.sizes / np.sqrt(np.diag(self._inverse)))[:, None]
        self._error_per_misfit = {}
        for kind in np.unique(solved.is_gradiometer):
            mine = solved.is_gradiometer == kind
            errors, sizes = np.linalg.norm([missed[mine], probed[mine]], axis=1)
            ratios = errors / np.where(sizes > 0, sizes, np.inf)
            self._error_per_misfit[kind] = np.median(ratios)

    def fit(self, wanted: _Fields) -> tuple[np.ndarray, float]:
        """Return the weights, and the median error of the worse kind of coil."""
        overlaps = wanted.shapes @ self._solved.shapes.T
        weights = overlaps @ self._inverse
        misfits = np.maximum(1 - (weights * overlaps).sum(axis=1), 0)
        errors = []
        for kind in np.unique(wanted.is_gradiometer):
            shares = wanted.sizes**2 * (wanted.is_gradiometer == kind)
            misfit = np.sqrt(np.average(misfits, weights=shares))
            errors.append(misfit * self._error_per_misfit.get(kind, np.inf))
        return weights * wanted.sizes[:, None] / self._solved.sizes, float(max(errors))


class MovingCoils:
    """Readings of fixed sources, for sets of sensors that differ in where the coils are."""

    def __init__(
        self,
        solver: SensorSolver,
        region: Collection[int],
        points: np.ndarray,
        domains: np.ndarray,
        axes: np.ndarray,
    ) -> None:
        self.solver, self._region = solver, region
        self._sources = points, domains, axes
        #: The estimated median error up to which coils are derived.
        self.tolerance = solver.fineness.derived
        #: How many sets of coils were solved.
        self.n_solved = 0
        self._coils: list[Sensor] = []
        self._gain = np.zeros((0, 3 * len(points)), np.float32)
        self._row_of: dict[str, int] = {}
        self._still: dict[str, np.ndarray] = {}

    def serves(self, points: np.ndarray, domains: np.ndarray, axes: np.ndarray) -> bool:
        """Tell whether these are its sources."""
        return all(map(np.array_equal, self._sources, (points, domains, axes)))

    def has_room(self, sensors: Sequence[Sensor]) -> bool:
        """Tell whether the coils among these would be kept once solved."""
        count = sum(sensor.kind == COIL for sensor in sensors)
        return not self._coils or len(self._coils) + count <= _CAPACITY

    @cached_property
    def _spots(self) -> np.ndarray:
        return _choose_spots(self.solver.conductor.head, self._region)

    @cached_property
    def _regression(self) -> _Regression:
        by_source = self._gain.reshape(len(self._gain), -1, 3)
        probed = by_source[:, :: -(-by_source.shape[1] // _N_PROBES)]
        return _Regression(
            _fields(self._coils, self._spots), probed.reshape(len(probed), -1)
        )

    def _weights(self, coils: Sequence[Sensor]) -> tuple[np.ndarray, float]:
        rows = [self._row_of.get(coil.digest(), -1) for coil in coils]
        if -1 not in rows or not self._coils:
            chosen = np.array(rows)[:, None] == np.arange(len(self._coils))
            return chosen, np.inf if -1 in rows else 0.0
        with threaded_blas():
            return self._regression.fit(_fields(coils, self._spots))

    def error(self, sensors: Sequence[Sensor]) -> float:
        """Estimate the median error of deriving the coils among these."""
        return self._weights([sensor for sensor in sensors if sensor.kind == COIL])[1]

    def _keep(self, coils: Sequence[Sensor], gain: np.ndarray) -> None:
        first = len(self._coils)
        self._gain = np.vstack([self._gain, gain], dtype=np.float32)
        self._row_of.update({c.digest(): first + i for i, c in enumerate(coils)})
        self._coils += coils
        vars(self).pop("_regression", None)

    def readings(
        self, sensors: Sequence[Sensor], output: float = 0
    ) -> tuple[np.ndarray, float]:
        """Return readings as ``LeadField.at`` does, and their estimated error.

        The coils, which come first, are solved if deriving them would be too inexact.
        """
        coils = [sensor for sensor in sensors if sensor.kind == COIL]
        keys = [sensor.digest() for sensor in sensors[len(coils) :]]
        weights, error = self._weights(coils)
        derives = error <= self.tolerance
        gain = np.empty((len(sensors), self._gain.shape[1]))
        if derives:
            with threaded_blas():
                gain[: len(coils)] = weights.astype(np.float32) @ self._gain
        new = [] if derives else list(range(len(coils)))
        for index, key in enumerate(keys, len(coils)):
            if key in self._still:
                gain[index] = self._still[key]
            else:
                new.append(index)
        if new:
            field = self.solver.lead_field([sensors[i] for i in new], output)
            gain[new] = field.at(*self._sources).reshape(len(new), -1)
            self._still = dict(zip(keys, gain[len(coils) :].copy()))
        if not derives:
            self.n_solved += 1
            if self.has_room(coils):
                self._keep(coils, gain[: len(coils)])
        return gain.reshape(len(gain), -1, 3), error if derives else 0.0
