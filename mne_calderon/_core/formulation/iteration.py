"""Set up GMRES, with its preconditioner of three parts."""

from typing import NamedTuple

from ..runtime.limits import release_freed_memory
from ..runtime.simd import SLAB
from ..runtime.threads import in_background
from ..solvers.coarse import CoarseSolver
from ..solvers.gmres import CYCLE, GMRES
from .coarse_images import CoarseImages
from .coarse_space import coarse_functions, count_functions
from .equations import Inverse
from .local_solves import LocalSolves
from .method import Cost, Method

# It takes about this many products for each sensor. One with a local function of the
# coarse space skips all but this share of the blocks.
_PRODUCTS, _COARSE_SHARE = 12, 0.4
# The operations that its many small steps in Python are worth.
_PYTHON = 2e10


class _Parts(NamedTuple):
    """What a preconditioner shares with those of other conductivities."""

    local: Inverse
    images: CoarseImages


class Iteration(Method[GMRES]):
    """The solver for nearly everything."""

    name, work_bytes, likes_narrow_blocks = "gmres", 55 + 4 * CYCLE, True
    _parts: _Parts | None = None

    @property
    def _n_coarse(self) -> int:
        tol = self.equations.operators.fineness.tol
        return count_functions(self.equations.conductor.unknowns.size, tol)

    def cost(self, n_sensors: int, product: float) -> Cost:
        """Count the products of the coarse space, which are kept, and of the solves."""
        n_unknowns = self.equations.conductor.unknowns.size
        n_coarse = 0 if self.is_set_up else self._n_coarse
        n_products = _COARSE_SHARE * n_coarse + _PRODUCTS * (n_sensors + SLAB)
        return Cost(4.0 * n_unknowns * n_coarse, _PYTHON + product * n_products)

    def borrow(self, neighbour: Method[GMRES]) -> None:
        """Keep the local solves, and the products of the coarse space."""
        assert isinstance(neighbour, Iteration)
        self._parts = neighbour._parts

    def _set_up(self) -> GMRES:
        equations = self.equations
        conductor = equations.conductor
        with in_background(lambda: equations.metric):
            system = equations.system
            if self._parts is None:
                functions = coarse_functions(conductor, self._n_coarse)
                local = Inverse(LocalSolves(conductor, equations.operators), conductor)
                self._parts = _Parts(local, CoarseImages(equations, functions))
        (local, images), metric = self._parts, equations.metric
        coarse = CoarseSolver(images.functions, images.at(conductor))
        release_freed_memory()
        n_negative = conductor.unknowns.n_potentials
        return GMRES(system, metric, n_negative, local.rescaled(conductor), coarse)
