"""Where each of thousands of dipoles is fitted, if its field is not quite the model's.

The lead field and its slopes are evaluated once, at the sources and on a grid between
them. Each fit then takes Gauss-Newton steps from one of those points to the next.
"""

from collections.abc import Collection, Iterable

import numpy as np
from scipy.spatial import KDTree

from ..geometry.head import Head
from ..geometry.queries import nearest
from ..runtime.threads import chunks, run_tasks
from .lead_field import LeadField

# About so many points of the grid lie in a brain, 6 mm apart in an adult's.
_N_GRID = 6000
_N_HOPS, _FITS_AT_ONCE = 8, 1000
# Differences are taken over these lengths: the longer where there is room, to spare
# them the error of the far field, which is not the same for all points.
_STEPS = 1e-4, 6e-4
# Closer to a surface than this, in metres, the slopes are mostly those of its facets.
_CLEARANCE = 1e-3
# No step is longer than this many spacings of the grid.
_LONGEST = 2.0


class DipoleShifts:
    """Fit dipoles in ``region`` to whitened fields, each from its own source."""

    def __init__(
        self,
        head: Head,
        region: Collection[int],
        lead_field: LeadField,
        whitener: np.ndarray,
        sources: np.ndarray,
        rank_floor: float,
    ) -> None:
        """Leave out a point's third orientation if under ``rank_floor`` of its first."""
        self._head, self._region, self._sources = head, list(region), sources
        self._outline, self._whitener = head.outline(region), whitener
        low, high = self._outline.vertices.min(0), self._outline.vertices.max(0)
        self._spacing = float((np.prod(high - low) / (2 * _N_GRID)) ** (1 / 3))
        ticks = [np.arange(a, b, self._spacing) for a, b in zip(low, high)]
        grid = np.reshape(np.meshgrid(*ticks), (3, -1)).T
        grid = grid[KDTree(sources).query(grid)[0] > 0.7 * self._spacing]
        grid = grid[nearest(self._outline, grid, _CLEARANCE).distances >= _CLEARANCE]
        self._points = np.r_[sources, grid[self._is_inside(grid)]]
        self._tree = KDTree(self._points)
        #: By point: the gain and its slope along each axis, then by moment and channel.
        self._table = np.empty((len(self._points), 4, 3, len(whitener)), np.float32)
        for part in chunks(len(self._points), 4000):
            self._table[part] = self._with_slopes(lead_field, self._points[part])
        self._table /= abs(self._table[:, 0]).max()
        gain = self._table[:, 0].astype(float)
        squares, axes = np.linalg.eigh(gain @ gain.transpose(0, 2, 1))
        #: The principal orientations of each point as rows, or zeros where it is silent.
        self._axes = axes.transpose(0, 2, 1).astype(np.float32)
        self._axes[squares[:, 0] <= rank_floor**2 * squares[:, 2], 0] = 0
        self._table = self._axes[:, None] @ self._table

    def _is_inside(self, points: np.ndarray) -> np.ndarray:
        return np.isin(self._head.locate(points), self._region)

    def _with_slopes(self, lead_field: LeadField, points: np.ndarray) -> np.ndarray:
        """Take differences away from the nearest surface, where the field jumps."""
        mesh = self._head.mesh
        found = nearest(mesh, points)
        away = points - mesh.points_at(found.triangles, found.weights)
        steps = np.where(away < 0, -1, 1) * np.clip(found.distances, *_STEPS)[:, None]
        stencil = points[:, None] + np.eye(4, 3, -1) * steps[:, None]
        domains = np.repeat(self._head.locate_domains(points), 4)
        gain = lead_field.at(stencil.reshape(-1, 3), domains, np.eye(3))
        table = np.tensordot(gain, self._whitener, (0, 1)).reshape(
            len(points), 4, 3, -1
        )
        table[:, 1:] = (table[:, 1:] - table[:, :1]) / steps[:, :, None, None]
        return table

    def _allowed(self, points: np.ndarray) -> np.ndarray:
        stray = ~self._is_inside(points)
        found = nearest(self._outline, points[stray])
        points[stray] = self._outline.points_at(found.triangles, found.weights)
        return points

    def _cheapest_allowed(self, points: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """Bring points back along the directions that the fields determine least."""
        gaps = self._allowed(points.copy()) - points
        ways = np.einsum("nij,nj->ni", freedom, gaps)
        shares = (gaps**2).sum(axis=1) / ((ways * gaps).sum(axis=1) + 1e-300)
        return self._allowed(points + shares[:, None] * ways)

    def _fit(self, fields: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Return the position that the best of the visited points leads to."""
        best, least = self._points[at], np.full(len(at), np.inf)
        active = np.arange(len(at))
        for _ in range(_N_HOPS):
            table, wanted = self._table[at].astype(float), fields[active]
            moments = _least_squares(table[:, 0], wanted)[0]
            slopes = np.einsum("nxqc,nq->nxc", table[:, 1:], moments)
            left = wanted - np.einsum("nqc,nq->nc", table[:, 0], moments)
            design = np.concatenate([self._spacing * slopes, table[:, 0]], axis=1)
            weights, freedom = _least_squares(design, left)
            steps = weights[:, :3]
            lengths = np.linalg.norm(steps, axis=1, keepdims=True)
            steps *= self._spacing / np.maximum(lengths / _LONGEST, 1)
            ends = self._cheapest_allowed(self._points[at] + steps, freedom[:, :3, :3])
            misfits = np.linalg.norm(left, axis=1)
            better = misfits < least[active]
            best[active[better]], least[active[better]] = ends[better], misfits[better]
            following = self._tree.query(ends)[1]
            active, at = active[following != at], following[following != at]
            if len(active) == 0:
                break
        return best

    def largest(self, gains: Iterable[np.ndarray]) -> np.ndarray:
        """Return each source's largest shift, over its orientations and some gains.

        A gain is by sensor, source and axis.
        """
        axes = self._axes[: len(self._sources)]
        sources, which = np.nonzero(axes.any(axis=2))
        largest = np.zeros(len(self._sources))
        for gain in gains:

            def shifts(part: slice, gain: np.ndarray = gain) -> np.ndarray:
                at = sources[part]
                fields = np.einsum("snq,nq->ns", gain[:, at], axes[at, which[part]])
                ends = self._fit(fields @ self._whitener.T, at)
                return np.linalg.norm(ends - self._sources[at], axis=1)

            found = run_tasks(shifts, chunks(len(sources), _FITS_AT_ONCE), "Fitting")
            np.maximum.at(largest, sources, np.concatenate(found))
        return largest


def _least_squares(
    rows: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return weights that make each set of rows its wanted row, and their covariance."""
    normal = rows @ rows.transpose(0, 2, 1)
    diagonal = np.einsum("nii->ni", normal)
    diagonal += 1e-9 * diagonal + 1e-30  # a direction may be silent
    inverse = np.linalg.inv(normal)
    return (inverse @ (rows @ wanted[..., None]))[..., 0], inverse
