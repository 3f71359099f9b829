"""The template at a person's size and age."""

from typing import NamedTuple

import numpy as np

from ..._adapter.model.growth import ADULTS_COVER, cover_at, size_at
from ..._core.geometry.mesh import Mesh, unit
from .folder import TEMPLATE_CENTER, Scalp, template_scalp

# Measured on the template's labels: the ml within its skull, and the median mm from its
# brain to its skin over the vault.
_VOLUME_ML, _COVER_MM = 1790.0, 20.0


class TemplateSize(NamedTuple):
    """Factors along the template's three axes, and an age that thins its scalp and skull."""

    scale: np.ndarray = np.ones(3)
    age: float | None = None
    #: Whether the factors come from a person's digitised points.
    is_fitted: bool = False

    @classmethod
    def usual_at(cls, age: float | None) -> "TemplateSize":
        """Return the size that is usual at an age. An adult's is the template's own."""
        return cls(np.full(3, size_at(age, _VOLUME_ML)), age)

    @property
    def is_scaled(self) -> bool:
        """Whether the coordinates are no longer fsaverage's."""
        return bool((self.scale != 1).any())

    @property
    def matrix(self) -> np.ndarray:
        """The map from fsaverage's coordinates, which holds within the skull."""
        return np.diag([*self.scale, 1.0])

    def on_skin(self, points: np.ndarray) -> np.ndarray:
        """Map places on fsaverage's skin, in metres. A child's lie nearer to the brain."""
        share = sum(cover_at(self.age)) / sum(ADULTS_COVER)
        # The usual scale at that age makes up a part of the difference.
        thinning = 1e-3 * _COVER_MM * (1 - share / size_at(self.age, _VOLUME_ML))
        return self.scale * (points - thinning * unit(points - TEMPLATE_CENTER))

    def scalp(self) -> Scalp:
        """Return the scalp."""
        mesh, name = template_scalp()
        return Scalp(Mesh(self.on_skin(mesh.vertices), mesh.triangles), name)
