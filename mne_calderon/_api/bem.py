"""The symmetric BEM of a head."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose, warn

from .._adapter.base.files import PathLike, existing_file, writable_file
from .._adapter.base.private_mne import check_option, validate_type
from .._adapter.base.read_only import PartlyReadOnly, read_only
from .._adapter.base.running import count_threads, running
from .._adapter.model.compartments import check_conductivity, find_compartments
from .._adapter.model.head_model import HeadModel, head_model
from .._adapter.model.mesh_export import is_mesh_name
from .._adapter.model.roles import log_roles
from .._adapter.model.soundness import refined_conductor, sound_conductor
from .._adapter.model.storage import read_solution, write_solution
from .._adapter.model.surfaces import MNE_SURFACES
from .._adapter.outputs.conductor_model import export_conductor_model
from .._core.formulation.costs import SOLVERS, require_room_for_meshes
from .._core.sensors.sensor_solver import SensorSolver, SolveInfo

_NEW_CONDUCTIVITY = "Use bem = bem.with_conductivity({name: S/m})."


class SymmetricBEM:
    """The symmetric BEM solution of a head model.

    Get one from :func:`make_bem_solution` or :func:`read_bem_solution`. It
    remembers the sensors that it has solved, so a second source space needs no new
    solve, and new sensors reuse its matrices. MNE's own functions do not accept it; see
    :meth:`to_mne`.

    Examples
    --------
    >>> import mne_calderon
    >>> bem = mne_calderon.make_bem_solution(mne_calderon.template_head(ico=2))
    >>> dict(zip(bem.names, bem.conductivity.tolist()))
    {'outer_skin': 0.3, 'outer_skull': 0.006, 'inner_skull': 0.3}
    """

    def __init__(self, _solver: SensorSolver, _n_jobs: int | None = None) -> None:
        self._solver, self._n_jobs = _solver, _n_jobs

    def __repr__(self) -> str:
        layers = ", ".join(f"{n} {s:g}" for n, s in zip(self.names, self.conductivity))
        return (
            f"<SymmetricBEM | {layers} S/m | {self.n_unknowns:,} unknowns, "
            f"solver={self._solver.method!r}>"
        )

    @property
    def surfs(self) -> HeadModel:
        """A copy of the head model as it is solved, after any tidying and refinement.

        No edit of it reaches this solution, so its conductivities are read-only; see
        :meth:`with_conductivity`.
        """
        cure = (
            f"{_NEW_CONDUCTIVITY} For a head model of your own to edit, use "
            "copy.deepcopy(bem.surfs)."
        )
        return HeadModel(
            PartlyReadOnly(surf).fixing(("sigma", "sigma_outside"), cure)
            for surf in head_model(self._solver.conductor)
        )

    @property
    def names(self) -> list[str]:
        """The compartments, in the order in which the surfaces first name them."""
        cure = (
            "Name the compartments in mne_calderon.make_bem_model, or edit its copy()."
        )
        return read_only(list(self._solver.conductor.head.names), cure)

    @property
    def conductivity(self) -> np.ndarray:
        """The conductivity of each compartment, in S/m."""
        cure = f"{_NEW_CONDUCTIVITY} For an array of your own to edit, call its copy()."
        return read_only(self._solver.conductor.conductivity, cure)

    @property
    def n_unknowns(self) -> int:
        """The size of the linear system."""
        return self._solver.conductor.unknowns.size

    @property
    def last_solve(self) -> SolveInfo | None:
        """The ``solver``, ``n_iter`` and ``residuals`` of the latest solve, or None.

        ``residuals`` has the worst relative residual over all sensors, at the start
        and after each iteration.
        """
        return self._solver.last_solve

    @verbose
    def with_conductivity(
        self,
        conductivity: Mapping[str, float] | Sequence[float],
        *,
        verbose: Any = None,
    ) -> "SymmetricBEM":
        """Return a BEM solution with other conductivities, reusing the matrices.

        Parameters
        ----------
        conductivity : dict | array-like of shape (n_compartments,)
            In S/m, 0 for an insulator. A dict, such as ``{"skull": 0.01}``, changes
            the compartments that it names; ``"scalp"``, ``"skull"``, ``"csf"`` and
            ``"brain"`` otherwise mean all compartments of that tissue type. An array
            follows :attr:`names`: for surfaces from :func:`mne.make_bem_model` that is
            scalp, skull, brain, the *reverse* of that function's argument.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        bem : SymmetricBEM
            A new BEM solution that shares this one's matrices.

        Examples
        --------
        >>> import mne_calderon
        >>> bem = mne_calderon.make_bem_solution(mne_calderon.template_head(ico=2))
        >>> bem.with_conductivity({"skull": 0.01}).conductivity.tolist()
        [0.3, 0.01, 0.3]
        """
        values: Any = conductivity
        if isinstance(conductivity, Mapping):
            values = list(self.conductivity)
            # A compartment's own name goes before a role that covers it too.
            for name in sorted(conductivity, key=lambda name: name in self.names):
                sigma = conductivity[name]
                head = self._solver.conductor.head
                for index in find_compartments(head, name, "conductivity"):
                    values[index] = sigma
        sigmas = check_conductivity(values, self.names, "conductivity")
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
        bem = SymmetricBEM(self._solver.with_conductivity(sigmas), self._n_jobs)
        logger.info(f"Changed the conductivities: {bem}")
        return bem

    @verbose
    def to_mne(
        self, *, n_jobs: int | None = None, verbose: Any = None
    ) -> mne.bem.ConductorModel:
        """Convert to a BEM solution that MNE's own functions accept.

        The result works in :func:`mne.make_forward_solution`, :func:`mne.fit_dipole`
        and :func:`mne.write_bem_solution`, for EEG and helmet MEG but not for on-scalp
        MEG. It is an approximation, whose error is logged, with a warning if large.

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
            Unless the head model has three nested layers and at most 23,170 vertices.

        Examples
        --------
        >>> import mne
        >>> import mne_calderon
        >>> bem = mne_calderon.make_bem_solution("sub-01-bem.fif")
        >>> mne.write_bem_solution("sub-01-bem-sol.fif", bem.to_mne())  # doctest: +SKIP
        """
        with solving(self, n_jobs) as solver:
            return export_conductor_model(solver)

    @verbose
    def save(
        self, fname: PathLike, *, overwrite: bool = False, verbose: Any = None
    ) -> None:
        """Write the model and its solved sensors, for :func:`read_bem_solution`.

        Parameters
        ----------
        fname : path-like
            The file. By convention its name ends in ``-bem.npz``. For mesh files, see
            :meth:`HeadModel.save`.
        overwrite : bool
            Whether to replace an existing file.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Examples
        --------
        >>> import mne_calderon
        >>> bem = mne_calderon.make_bem_solution(mne_calderon.template_head(ico=2))
        >>> bem.save("template-bem.npz")
        """
        path = writable_file(fname, overwrite)
        if path.name.endswith((".fif", ".fif.gz")):
            raise ValueError(
                f"{path} would not be a FIF file; name it ...-bem.npz. For a file that "
                "MNE can read, use mne.write_bem_solution(fname, bem.to_mne())."
            )
        if is_mesh_name(path):
            warn(
                f"Despite its name, {path} will be a BEM solution that only "
                "read_bem_solution opens; name it ...-bem.npz. For surfaces that other "
                "programs open, use bem.surfs.save(fname)."
            )
        write_solution(path, self._solver)
        logger.info(f"Wrote {path}")


def _build(
    surfs: Any, method: str, tol: float | None, refine: int, n_jobs: int | None
) -> SymmetricBEM:
    """Check and refine the surfaces, leaving the assembly for later."""
    if not 0 <= refine <= 10:
        raise ValueError(f"refine must be from 0 to 10, got {refine}")
    with running(n_jobs):
        if isinstance(surfs, SymmetricBEM):
            conductor = surfs._solver.conductor
            require_room_for_meshes(conductor.head.n_triangles * 4**refine)
        else:
            conductor = sound_conductor(surfs, refine > 0, refine)
            log_roles(conductor.head.names, conductor.head.roles)
        if refine:
            conductor = refined_conductor(
                conductor, conductor.head.refinements + refine
            )
        return SymmetricBEM(SensorSolver(conductor, method, tol), n_jobs)


def is_own_file(bem: Any) -> bool:
    """Tell the path of a saved model from that of one of MNE's files."""
    is_path = isinstance(bem, str | os.PathLike)
    return is_path and not os.fspath(bem).endswith((".fif", ".gz", ".h5"))


def as_bem(bem: Any, n_jobs: int | None, refine: int = 0) -> SymmetricBEM:
    """Accept a SymmetricBEM, its file, or anything that one is made from."""
    if is_own_file(bem):
        bem = read_bem_solution(existing_file(bem, "bem"))
    if isinstance(bem, SymmetricBEM) and not refine:
        return bem
    return _build(bem, "auto", None, refine, n_jobs)


@contextmanager
def solving(bem: Any, n_jobs: int | None) -> Iterator[SensorSolver]:
    """Give the solver of anything that ``as_bem`` takes, and threads to run it on."""
    bem = as_bem(bem, n_jobs)
    with running(bem._n_jobs if n_jobs is None else n_jobs):
        yield bem._solver


@verbose
def make_bem_solution(
    surfs: Any,
    *,
    solver: str = "auto",
    tol: float | None = None,
    refine: int = 0,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> SymmetricBEM:
    """Check a head model's surfaces and assemble its BEM matrices.

    This is the symmetric boundary-element method [1]_ with a Calderón preconditioner [2]_.
    The system is solved later, once for each sensor that is asked for.

    Parameters
    ----------
    surfs : list of dict | path-like | mne.bem.ConductorModel
        The result of :func:`mne.make_bem_model` or :func:`make_bem_model`, a
        ``-bem.fif`` or ``-bem-sol.fif`` file, or dicts with ``rr`` (metres, MRI
        coordinates), ``tris``, ``sigma`` (S/m just inside) and optionally ``name``.
    solver : 'auto' | 'gmres' | 'direct' | 'cg'
        ``'auto'`` chooses between GMRES and Cholesky factorisation from the
        unknowns, the sensors and the free memory. ``'cg'`` is the method of [2]_.
    tol : float | None
        The relative residual that every sensor must reach. A solve that does not
        reach it raises a ``RuntimeError``. ``None`` is 1e-5 for given surfaces.
        For a model meshed from voxels it is 1e-3, or 1e-4 if you chose its
        ``n_triangles``, and the matrices are compressed to match. Under 1e-4, such
        a model is compressed as finely as any other.
    refine : int
        How many times to split each triangle in four, along a smooth surface
        through the given vertices. With 0, the polyhedra are solved as given.
    n_jobs : int | None
        The number of threads, including those of BLAS. ``None`` takes all
        usable cores, or fewer if ``OMP_NUM_THREADS`` says so.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    bem : SymmetricBEM
        The BEM solution, for :func:`make_forward_solution`.

    Raises
    ------
    ValueError
        If the surfaces are faulty; see :func:`check_surfaces`.
    MemoryError
        If the job would not fit in memory. This is raised before any work is done.

    References
    ----------
    .. [1] Kybic J, Clerc M, Abboud T, Faugeras O, Keriven R, Papadopoulo T (2005). A
       common formalism for the integral formulations of the forward EEG problem. IEEE
       Transactions on Medical Imaging 24(1):12-28.
    .. [2] Giunzioni V, Ortiz G. JE, Merlini A, Adrian SB, Andriulli FP (2022). On a
       Calderón preconditioner for the symmetric formulation of the
       electroencephalography forward problem without barycentric refinements.
       arXiv:2211.01967.

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> bem = mne_calderon.make_bem_solution(model)

    The surfaces may also come from MNE:

    >>> bem = mne_calderon.make_bem_solution("sub-01-bem.fif")
    """
    check_option("solver", solver, SOLVERS)
    validate_type(tol, ("numeric", None), "tol")
    validate_type(refine, "int-like", "refine")
    count_threads(n_jobs)
    if tol is not None and not 0 < tol < 1:
        raise ValueError(f"tol must be between 0 and 1, got {tol}")
    tol = None if tol is None else float(tol)
    bem = _build(surfs, solver, tol, int(refine), n_jobs)
    with solving(bem, n_jobs) as core:
        core.assemble()
    logger.info(f"Made {bem}")
    return bem


@verbose
def read_bem_solution(fname: PathLike, *, verbose: Any = None) -> SymmetricBEM:
    """Read a BEM solution written by :meth:`SymmetricBEM.save`.

    Parameters
    ----------
    fname : path-like
        The file.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    bem : SymmetricBEM
        The BEM solution. The sensors that it had solved are not solved again.

    Examples
    --------
    >>> import mne_calderon
    >>> bem = mne_calderon.make_bem_solution(mne_calderon.template_head(ico=2))
    >>> bem.save("template-bem.npz")
    >>> mne_calderon.read_bem_solution("template-bem.npz").names
    ['outer_skin', 'outer_skull', 'inner_skull']
    """
    bem = SymmetricBEM(read_solution(existing_file(fname, "fname")))
    logger.info(f"Read {bem}")
    return bem
