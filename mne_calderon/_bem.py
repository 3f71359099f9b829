"""The symmetric BEM of a head."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose, warn

from ._adapter.conductor_model import export_conductor_model
from ._adapter.files import PathLike, existing_file, writable_file
from ._adapter.jobs import count_threads, running
from ._adapter.private_mne import check_option, validate_type
from ._adapter.storage import Solution, read_solution, write_solution
from ._adapter.surfaces import MNE_SURFACES, Model, check_conductivity, read_model
from ._checks import require_sound, warn_of_faults
from ._core.formulation.conductor import Conductor, Discretization, SolveInfo
from ._core.formulation.costs import SOLVERS, require_room_for_meshes
from ._core.geometry.anatomy import find_inner_skull
from ._core.geometry.faults import inspect_surfaces
from ._core.geometry.head import Head
from ._core.geometry.subdivision import subdivide

DEFAULT_TOL = 1e-5


class SymmetricBEM:
    """A head's symmetric boundary-element model.

    Get one from :func:`make_bem_solution` or :func:`read_bem_solution`. It
    remembers the sensors that it has solved, so new sources cost no solve, and new
    sensors no assembly. Stock MNE refuses it; see :meth:`to_mne`.
    """

    def __init__(self, _solution: Solution, _n_jobs: int | None = None) -> None:
        self._solution, self._n_jobs = _solution, _n_jobs
        self._model, self._conductor = _solution.model, _solution.conductor

    def __repr__(self) -> str:
        layers = ", ".join(f"{n} {s:g}" for n, s in zip(self.names, self.conductivity))
        return (
            f"<SymmetricBEM | {layers} S/m | {self.n_unknowns:,} unknowns, "
            f"solver={self._conductor.solver!r}>"
        )

    @property
    def surfs(self) -> list[dict[str, Any]]:
        """Copies of the surfaces as solved: welded, wound outwards and refined."""
        return self._model._replace(meshes=self._conductor.head.meshes).to_dicts()

    @property
    def names(self) -> list[str]:
        """The names of the surfaces, in the order in which they were given."""
        return list(self._model.names)

    @property
    def conductivity(self) -> np.ndarray:
        """The conductivity just inside each surface, in S/m."""
        return self._model.conductivity.copy()

    @property
    def n_unknowns(self) -> int:
        """The size of the linear system."""
        return self._conductor.unknowns.size

    @property
    def last_solve(self) -> SolveInfo | None:
        """The ``solver``, ``n_iter`` and ``residuals`` of the latest solve, or None.

        ``residuals`` has the worst relative residual over all sensors, at the start
        and after each iteration.
        """
        return self._conductor.last_solve

    def _threads(self, n_jobs: int | None) -> int | None:
        return self._n_jobs if n_jobs is None else n_jobs

    def _region(self, compartments: Any) -> list[int]:
        """Return the compartments that may hold sources."""
        head = self._conductor.head
        if compartments is None:
            return [
                i for top in self._solution.inner_skull for i in head.enclosed_by(top)
            ]
        if isinstance(compartments, str) and compartments == "all":
            return head.outside_in
        wanted: Any = (
            [compartments] if np.isscalar(compartments) else list(compartments)
        )
        if not wanted:
            raise ValueError("compartments is empty; name at least one, or use None")
        return sorted({self._model.find(item, "compartments") for item in wanted})

    @verbose
    def with_conductivity(
        self,
        conductivity: Mapping[str, float] | Sequence[float],
        *,
        verbose: Any = None,
    ) -> "SymmetricBEM":
        """Return a model with other conductivities, without a new assembly.

        Parameters
        ----------
        conductivity : dict | array-like of shape (n_surfaces,)
            In S/m. A dict, such as ``{"skull": 0.01}``, changes the compartments
            that it names. An array follows :attr:`names`: for surfaces from
            :func:`mne.make_bem_model` that is scalp, skull, brain, the *reverse* of
            that function's argument.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        bem : SymmetricBEM
            A new model that shares this one's operators.
        """
        values: Any = conductivity
        if isinstance(conductivity, Mapping):
            values = list(self.conductivity)
            for name, sigma in conductivity.items():
                values[self._model.find(name, "conductivity")] = sigma
        sigmas, old = (
            check_conductivity(values, self.names, "conductivity"),
            self._conductor,
        )
        if (
            values is conductivity
            and self.names == list(MNE_SURFACES.values())
            and sigmas[0] != sigmas[2]
        ):
            warn(
                f"Using {sigmas[0]:g} S/m for the scalp and {sigmas[2]:g} for the brain, the "
                "reverse of mne.make_bem_model's order. Give a dict, such as "
                "{'brain': 0.33}, to leave no doubt."
            )
        solution = self._solution._replace(
            model=self._model._replace(conductivity=sigmas),
            conductor=Conductor(old.discretization, sigmas, old.solver, old.tol),
        )
        bem = SymmetricBEM(solution, self._n_jobs)
        logger.info(f"Now {bem}")
        return bem

    @verbose
    def to_mne(
        self, *, n_jobs: int | None = None, verbose: Any = None
    ) -> mne.bem.ConductorModel:
        """Carry the symmetric solution over into a model that stock MNE accepts.

        The result works in :func:`mne.make_forward_solution`, :func:`mne.fit_dipole`
        and :func:`mne.write_bem_solution`, for EEG and MEG. It is a fit, whose error
        is measured and logged, with a warning if it is poor.

        Parameters
        ----------
        n_jobs : int | None
            The number of threads. The default is that of :func:`make_bem_solution`.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        model : mne.bem.ConductorModel
            A plain MNE model.

        Raises
        ------
        ValueError
            Unless the head has three nested layers and at most 23,170 vertices.
        """
        with running(self._threads(n_jobs)):
            return export_conductor_model(self._conductor)

    @verbose
    def save(
        self, fname: PathLike, *, overwrite: bool = False, verbose: Any = None
    ) -> None:
        """Write the model and its solved sensors, for :func:`read_bem_solution`.

        Parameters
        ----------
        fname : path-like
            The file. By convention its name ends in ``-bem.npz``.
        overwrite : bool
            Whether to replace an existing file.
        verbose : bool | str | int | None
            The log level, as in MNE.
        """
        path = writable_file(fname, overwrite)
        if path.name.endswith((".fif", ".fif.gz")):
            raise ValueError(
                f"{path} would not be a FIF file; name it ...-bem.npz. For stock MNE, "
                "use mne.write_bem_solution(fname, bem.to_mne())."
            )
        write_solution(path, self._solution)
        logger.info(f"Wrote {path}")


def build_bem(
    model: Model, solver: str, tol: float, refine: int, n_jobs: int | None
) -> SymmetricBEM:
    """Check and refine the surfaces, leaving the assembly for later."""
    if not 0 <= refine <= 10:
        raise ValueError(f"refine must be from 0 to 10, got {refine}")
    with running(n_jobs):
        require_room_for_meshes(
            sum(mesh.n_triangles for mesh in model.meshes) * 4**refine
        )
        inspection = inspect_surfaces(model.meshes, model.names)
        require_sound(inspection)
        model = model._replace(meshes=inspection.meshes)
        if refine:
            meshes = inspection.meshes
            for _ in range(refine):
                meshes = [subdivide(mesh) for mesh in meshes]
            inspection = inspect_surfaces(meshes, model.names)
            require_sound(
                inspection,
                f"The surfaces are sound as given, but not once smoothed by refine={refine}",
                "Use refine=0, or widen the gap first with repair_surfaces(min_thickness=...).",
            )
    warn_of_faults(inspection)
    head = Head(tuple(inspection.meshes), tuple(inspection.parents), tuple(model.names))
    conductor = Conductor(Discretization(head), model.conductivity, solver, tol)
    inner_skull = find_inner_skull(head, model.conductivity)
    return SymmetricBEM(Solution(model, refine, inner_skull, conductor), n_jobs)


def as_bem(bem: Any, n_jobs: int | None, refine: int = 0) -> SymmetricBEM:
    """Accept a SymmetricBEM, its file, or anything that one is made from."""
    if isinstance(bem, str | os.PathLike) and not os.fspath(bem).endswith(
        (".fif", ".gz", ".h5")
    ):
        bem = read_bem_solution(existing_file(bem, "bem"))
    if isinstance(bem, SymmetricBEM) and not refine:
        return bem
    return build_bem(read_model(bem), "auto", DEFAULT_TOL, refine, n_jobs)


@verbose
def make_bem_solution(
    surfs: Any,
    *,
    solver: str = "auto",
    tol: float = DEFAULT_TOL,
    refine: int = 0,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> SymmetricBEM:
    """Check a head's surfaces and assemble its symmetric BEM.

    The system is solved later, once for each sensor that is asked for.

    Parameters
    ----------
    surfs : list of dict | path-like | mne.bem.ConductorModel
        The result of :func:`mne.make_bem_model` or :func:`make_bem_model`, a
        ``-bem.fif`` or ``-bem-sol.fif`` file, or dicts with ``rr`` (metres, MRI
        coordinates), ``tris``, ``sigma`` (S/m just inside) and optionally ``name``.
    solver : 'auto' | 'gmres' | 'direct' | 'cg'
        ``'auto'`` chooses between GMRES and Cholesky factorisation from the
        unknowns, the sensors and the free memory. ``'cg'`` is the paper's method.
    tol : float
        The relative residual that every sensor must reach. A solve that does not
        reach it raises a ``RuntimeError``. Single precision allows about 2e-6.
    refine : int
        How many times to split each triangle in four, along a smooth surface
        through the given vertices.
    n_jobs : int | None
        The number of threads, for the kernels and BLAS together. ``None`` takes all
        usable cores, or fewer if ``OMP_NUM_THREADS`` says so.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    bem : SymmetricBEM
        The model, for :func:`make_forward_solution`.

    Raises
    ------
    ValueError
        If the surfaces are faulty; see :func:`check_surfaces`.
    MemoryError
        If the job cannot fit, before any work is done.
    """
    check_option("solver", solver, SOLVERS)
    validate_type(tol, "numeric", "tol")
    validate_type(refine, "int-like", "refine")
    count_threads(n_jobs)
    if not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, got {tol}")
    bem = build_bem(read_model(surfs), solver, float(tol), int(refine), n_jobs)
    with running(n_jobs):
        bem._conductor.plan(n_sensors=16)
        bem._conductor.discretization.assembled()
    logger.info(f"Made {bem}")
    return bem


@verbose
def read_bem_solution(fname: PathLike, *, verbose: Any = None) -> SymmetricBEM:
    """Read a model written by :meth:`SymmetricBEM.save`.

    Parameters
    ----------
    fname : path-like
        The file.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    bem : SymmetricBEM
        The model. The sensors that it had solved need neither assembly nor solve.
    """
    bem = SymmetricBEM(read_solution(existing_file(fname, "fname")))
    logger.info(f"Read {bem}")
    return bem
