"""What all solvers of a conductor share: its system, and the norm of residuals."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..operators.head_operators import Operators
from ..solvers.tall import Operator
from .conductor import Conductor
from .half_power import half_power
from .system import System


def _diagonal_sizes(conductor: Conductor) -> np.ndarray:
    """Return how the diagonal of Z goes with conductivity: as σ or 1/σ on both sides."""
    unknowns, sides = conductor.unknowns, conductor.on_sides
    on_corners = np.repeat(sides[unknowns.carriers].sum(axis=1), 3)
    potentials = np.bincount(unknowns.mesh.triangles.ravel(), on_corners)
    return np.r_[potentials, (1 / sides[unknowns.triangles]).sum(axis=1)]


class Inverse(NamedTuple):
    """An operator that resembles the inverse of Z, and the conductor it was made for."""

    operator: Operator
    conductor: Conductor

    def rescaled(self, conductor: Conductor) -> Operator:
        """Return it for any conductor with the same unknowns."""
        if conductor is self.conductor:
            return self.operator
        ratios = _diagonal_sizes(self.conductor) / _diagonal_sizes(conductor)
        scales = np.sqrt(ratios, dtype=np.float32)[:, None]

        def apply(x: np.ndarray) -> np.ndarray:
            y = self.operator(scales * x)
            y *= scales
            return y

        return apply


class Equations:
    """Each part is built when it is first needed."""

    def __init__(
        self, conductor: Conductor, operators: Operators, norm: Inverse | None = None
    ) -> None:
        """Take the ``norm`` of a neighbouring conductor, to save making one."""
        self.conductor, self.operators, self.norm = conductor, operators, norm

    @cached_property
    def system(self) -> System:
        """The matrix Z."""
        return System(self.conductor, self.operators)

    @cached_property
    def metric(self) -> Operator:
        """The norm of residuals, in which every solver meets ``tol``."""
        self.norm = self.norm or Inverse(half_power(self.conductor), self.conductor)
        return self.norm.rescaled(self.conductor)
