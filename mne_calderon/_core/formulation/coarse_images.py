"""Z times the coarse functions, for any conductivities, from one product for each tissue."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..solvers.coarse import images_of
from .conductor import Conductor
from .equations import Equations
from .system import System

#: The places of a block, its entries for a unit change, and the power of σ that it goes with.
_Slope = tuple[tuple[np.ndarray, ...], np.ndarray, int]


class CoarseImages:
    """A compartment's share of Z goes as σ among potentials, and as 1/σ among currents.

    What links the two does not depend on σ, and no function has both.
    """

    def __init__(self, equations: Equations, functions: sparse.csc_array) -> None:
        self.functions, self._operators = functions, equations.operators
        self._conductor, self._system = equations.conductor, equations.system
        self._own = images_of(self._system, functions)
        self._slopes: dict[int, list[_Slope]] = {}

    def _measure(self, compartment: int) -> Iterator[_Slope]:
        """Double a conductivity, and keep the two blocks that change."""
        conductivity = self._conductor.conductivity.copy()
        conductivity[compartment] *= 2
        doubled = System(Conductor(self._conductor.head, conductivity), self._operators)
        change = images_of(doubled.change_from(self._system), self.functions)
        is_potential = np.arange(len(change)) < self._conductor.unknowns.n_potentials
        for kind, power in ((is_potential, 1), (~is_potential, -1)):
            columns = change.any(axis=0) & (self.functions.T @ (1.0 * kind) > 0)
            places = np.ix_(kind & change.any(axis=1), columns)
            yield places, change[places] / np.float32(2.0**power - 1), power

    def at(self, conductor: Conductor) -> np.ndarray:
        """Return the images for a conductor with the same head and insulators."""
        own, new = self._conductor.conductivity, conductor.conductivity
        changed = np.flatnonzero(new != own)
        images = self._own.copy() if len(changed) else self._own
        for index in map(int, changed):
            if index not in self._slopes:
                self._slopes[index] = list(self._measure(index))
            for places, slope, power in self._slopes[index]:
                images[places] += (
                    np.float32((new[index] / own[index]) ** power - 1) * slope
                )
        return images
