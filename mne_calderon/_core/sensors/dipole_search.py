"""Least-squares fits of one dipole to whitened data."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..geometry.head import Head, Role
from ..geometry.queries import nearest
from ..geometry.regions import margin_region
from ..geometry.settling import settle
from ..geometry.topology import touching_groups
from .lead_field import LeadField

_N_GUESSES, _FINE_STEP, _STARTS_WITH_CONTACTS = 2000, 4e-3, 8
# This close to a folded brain's surface, in metres, the optimiser can make hundreds of
# trials that gain nothing. It gets so many.
_AT_A_WALL, _PATIENCE = 5e-4, 15
# A piece of the region with a smaller share of its surface gets no grid of its own.
_CRUMB = 0.005
# Central differences over this length stay clear of single-precision noise.
_STEP = 1e-4
#: A point, and its neighbours along each axis.
STENCIL = _STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
# The optimiser works in centimetres, where the misfit's curvature is about one.
_LENGTH = 0.01
#: A position may overstep the margin by this, in metres, as a fitted one does by a
#: little, and more once a file has rounded it.
OVERSTEP = 1e-4


class _StalledError(Exception):
    """Ends the optimiser from within its line search."""


class _Trial(NamedTuple):
    misfit: float
    point: np.ndarray


class Moment(NamedTuple):
    """The best moment at one place, and the number of its free components."""

    moment: np.ndarray
    n_components: int


class DipoleSearch:
    """Find positions in ``region``, at least ``margin`` from its outline."""

    def __init__(
        self,
        head: Head,
        region: Collection[int],
        margin: float,
        lead_field: LeadField,
        whitener: np.ndarray,
        rank_floor: float,
    ) -> None:
        self._head, self._region = head, list(region)
        self._margin = max(margin, OVERSTEP)  # so that no overstep leaves the region
        self._lead_field, self.whitener, self._rank_floor = (
            lead_field,
            whitener,
            rank_floor,
        )
        self._outline, wider = head.outline(region), margin_region(head, region)
        self._skull = head.outline(wider) if len(wider) > len(region) else None
        #: Whether the region borders on the folds between a segmented brain and its CSF.
        self.is_folded = bool(head.with_role(Role.CSF)) and any(
            patch.voxel and {patch.inside, patch.outside} & set(region)
            for patch in head.patches
        )
        vertices = self._outline.vertices
        design = np.column_stack([2 * vertices, np.ones(len(vertices))])
        #: That of the best sphere through the outline. Depth is measured towards it.
        self.center = np.linalg.lstsq(design, (vertices**2).sum(axis=1), None)[0][:3]

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Tell which points are in the region, whatever the margin."""
        return np.isin(self._head.locate(points), self._region)

    def are_near_outline(self, points: np.ndarray, reach: float) -> np.ndarray:
        """Tell which points are within reach of the region's surface."""
        return nearest(self._outline, points, reach).distances < reach

    def slack(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point is inside the allowed space; negative if out."""
        distances = nearest(self._outline, points).distances
        depths = np.where(self.holds(points), distances, -distances)
        if self._skull is None:
            return depths - self._margin
        below_skull = nearest(self._skull, points).distances
        return np.minimum(depths - OVERSTEP, below_skull - self._margin)

    def allowed_near(self, point: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Move a point into the region if need be, or else to one that is ``allowed``."""
        settled = settle(self._head, self._region, point[None], np.inf)
        if self.slack(settled)[0] > -OVERSTEP / 10:
            return settled[0]
        return allowed[np.linalg.norm(allowed - point, axis=1).argmin()]

    def gain(self, points: np.ndarray) -> np.ndarray:
        """Return unwhitened readings by point, sensor and axis."""
        head = self._head
        domains = head.locate_domains(points)
        astray = ~np.isin(head.compartment_of[domains], self._region)
        if (
            astray.any()
        ):  # the search may step outside, where the closest domain answers
            allowed = np.isin(head.sides, self._region)
            walls = head.domain_sides[allowed & ~allowed[:, ::-1]]
            domains[astray] = walls[nearest(self._outline, points[astray]).triangles]
        return self._lead_field.at(points, domains, np.eye(3)).transpose(1, 0, 2)

    def white_gain(self, points: np.ndarray) -> np.ndarray:
        """Return whitened readings by point, degree of freedom and axis."""
        return self.whitener @ self.gain(points)

    def _bases(self, gains: np.ndarray) -> np.ndarray:
        """Return orthonormal bases of the fields, without the silent directions."""
        u, s, _ = np.linalg.svd(gains, full_matrices=False)
        return u * self._audible(s)[:, None]

    def _audible(self, singular: np.ndarray) -> np.ndarray:
        floors = np.array([0, 1e-6, self._rank_floor])[: singular.shape[-1]]
        return singular > floors * singular[..., :1]

    def guess(self, data: np.ndarray, contacts: np.ndarray) -> np.ndarray:
        """Return the best few points of a grid for each column of whitened data.

        Near contacts the misfit has many narrow minima, so there the grid is finer.
        """
        around = (
            np.round(contacts / _FINE_STEP)[:, None]
            + np.mgrid[-3:4, -3:4, -3:4].reshape(3, -1).T
        )
        grids = [_FINE_STEP * np.unique(around.reshape(-1, 3), axis=0)]
        outline = self._outline
        for piece in touching_groups(outline, np.arange(outline.n_triangles)):
            if outline.areas[piece].sum() < _CRUMB * outline.areas.sum():
                continue
            corners = outline.corners[piece].reshape(-1, 3)
            low, high = corners.min(axis=0), corners.max(axis=0)
            step = (np.prod(high - low) / _N_GUESSES) ** (1 / 3)
            axes = [np.arange(a + step / 2, b, step) for a, b in zip(low, high)]
            grids.append(np.reshape(np.meshgrid(*axes), (3, -1)).T)
        grid = np.vstack(grids)
        grid = grid[self.slack(grid) > 0]
        if len(grid) == 0:
            raise ValueError("min_dist (in mm) leaves no room for a dipole; lower it")
        bases = self._bases(self.white_gain(grid)).transpose(0, 2, 1)
        count = _STARTS_WITH_CONTACTS if len(contacts) else 1
        return np.array(
            [grid[np.argsort(-((bases @ b) ** 2).sum(axis=1))[:count]] for b in data.T]
        )

    def misfits(self, target: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return the share of a unit vector's power that each whitened gain leaves."""
        return 1 - ((target @ self._bases(gains)) ** 2).sum(axis=1)

    def _is_at_a_fold(self, point: np.ndarray) -> bool:
        return self.is_folded and self.slack(point[None])[0] < _AT_A_WALL

    def _descend(self, target: np.ndarray, start: np.ndarray, tol: float) -> _Trial:
        """Return the best allowed point on the way down from a start."""
        trials, trail = [_Trial(np.inf, start)], list[float]()

        def with_slope(values: np.ndarray) -> tuple[float, np.ndarray]:
            return values[0], (values[1:4] - values[4:]) / (2 * _STEP) * _LENGTH

        def misfit(x: np.ndarray) -> tuple[float, np.ndarray]:
            point = x * _LENGTH
            values = self.misfits(target, self.white_gain(point + STENCIL))
            if (
                values[0] < trials[-1].misfit
                and self.slack(point[None])[0] > -OVERSTEP / 10
            ):
                trials.append(_Trial(values[0], point))
            trail.append(values[0])
            earlier = min(trail[:-_PATIENCE], default=np.inf)
            if min(trail[-_PATIENCE:]) > 0.99 * earlier and self._is_at_a_fold(point):
                raise _StalledError
            return with_slope(10 * values)

        def room(x: np.ndarray) -> tuple[float, np.ndarray]:
            return with_slope(self.slack(x * _LENGTH + STENCIL) / _LENGTH)

        with suppress(_StalledError):
            minimize(
                misfit,
                start / _LENGTH,
                jac=True,
                method="SLSQP",
                constraints=dict(
                    type="ineq", fun=lambda x: room(x)[0], jac=lambda x: room(x)[1]
                ),
                options=dict(ftol=0.01 * (tol / _LENGTH) ** 2, maxiter=100),
            )
        return trials[-1]

    def descend(self, target: np.ndarray, starts: np.ndarray, tol: float) -> np.ndarray:
        """Minimise the misfit from each start, to about ``tol`` metres."""
        trials = (self._descend(target, start, tol) for start in starts)
        return min(trials, key=lambda trial: trial.misfit).point

    def moment(
        self, gain: np.ndarray, data: np.ndarray, direction: np.ndarray | None
    ) -> Moment:
        """Fit a free moment, or one along ``direction``, with a whitened gain."""
        axes = np.eye(3) if direction is None else direction[:, None]
        u, s, vt = np.linalg.svd(gain @ axes, full_matrices=False)
        kept = self._audible(s)
        return Moment(
            axes @ vt[kept].T @ (data @ u[:, kept] / s[kept]), int(kept.sum())
        )
