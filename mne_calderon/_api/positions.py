"""Forward solutions for many head positions, of which few are solved."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np
from mne.utils import logger, use_log_level, verbose

from .._adapter.base.private_mne import check_option
from .._adapter.channels.coils import check_head_positions
from .._adapter.channels.head_positions import read_head_positions
from .._core.sensors.loads import COIL, Sensor
from .._core.sensors.moving_coils import MovingCoils, move_coils
from .bem import solving
from .problem import ON_INSIDE, Problem, read_problem

# Positions differ by how far they move these points, which are about where a helmet is.
_HELMET = np.c_[0.11 * np.vstack([np.eye(3), -np.eye(3)]), np.ones(6)].T
# So many outlying positions are tried before the first Forward is made.
_N_EXTREMES = 12


def _central_and_extreme(positions: np.ndarray) -> list[int]:
    """List the most central position, and then each time the farthest from those before."""
    places = (positions @ _HELMET).reshape(len(positions), -1)
    chosen = [int(np.linalg.norm(places - np.median(places, axis=0), axis=1).argmin())]
    gaps = np.full(len(places), np.inf)
    for _ in range(min(_N_EXTREMES, len(places) - 1)):
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=1))
        chosen.append(int(gaps.argmax()))
    return chosen


def has_coils(problem: Problem) -> bool:
    """Tell whether the head position matters."""
    return problem.channels.sensors[0].kind == COIL


def moving_coils(problem: Problem, earlier: MovingCoils | None = None) -> MovingCoils:
    """Go on with the coils solved ``earlier`` for this model, if for the same sources."""
    if earlier is not None and earlier.serves(*problem.dipoles):
        return earlier
    return MovingCoils(problem.solver, problem.sources.region, *problem.dipoles)


def _forwards(
    problem: Problem, positions: np.ndarray, tried: list[int], level: Any
) -> Iterator[mne.Forward]:
    """No thread pool or log level is held across a ``yield``, where the caller runs."""
    coils, to_mri = moving_coils(problem), problem.head_mri @ positions
    from_first = np.linalg.inv(to_mri[tried[0]])

    def sensors_at(index: int) -> list[Sensor]:
        return move_coils(problem.channels.sensors, to_mri[index] @ from_first)

    with use_log_level(level), solving(problem.bem, problem.n_jobs):
        waiting = {index: sensors_at(index) for index in tried}
        errors = {tried[0]: np.inf}
        while errors and coils.has_room(problem.channels.sensors):
            worst = max(errors, key=errors.__getitem__)
            logger.info(f"Solving for head position {worst}")
            coils.readings(waiting.pop(worst), problem.n_bytes)
            errors = {index: coils.error(moved) for index, moved in waiting.items()}
            errors = {
                i: error for i, error in errors.items() if error > coils.tolerance
            }
    largest = 0.0
    for index, position in enumerate(positions):
        with use_log_level(level), solving(problem.bem, problem.n_jobs):
            readings, error = coils.readings(sensors_at(index), problem.n_bytes)
            fwd, largest = problem.forward(readings, error=error), max(largest, error)
            fwd["info"]["dev_head_t"] = mne.Transform("meg", "head", position.copy())
            how = (
                "derived from the solved ones, with an estimated error of "
                f"{100 * error:.2f} %"
                if error
                else "solved"
            )
            logger.info(f"Head position {index} is {how}")
            if index == len(positions) - 1:
                logger.info(
                    f"Solved {coils.n_solved} of {len(positions)} head positions. The "
                    f"estimated median error is at most {100 * largest:.2f} %."
                )
        yield fwd


@verbose
def iter_forward_solutions(
    info: Any,
    trans: Any,
    src: Any,
    bem: Any,
    head_pos: Any,
    *,
    verbose: Any = None,
    **options: Any,
) -> Iterator[mne.Forward]:
    """Yield a forward solution for each head position, solving only a few of them.

    The most central position is solved, and the MEG rows of the others are derived from
    it. Their relative error is estimated and logged for each position. Where its median
    over the sources would exceed 0.5 per cent, another position is solved. That limit is
    0.8 per cent for a head model from an image with the default number of triangles. EEG
    and intracranial rows are computed once.

    Parameters
    ----------
    info : mne.Info | path-like
        As for :func:`make_forward_solution`. Its own head position is not used.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        As for :func:`make_forward_solution`.
    src : mne.SourceSpaces | path-like
        As for :func:`make_forward_solution`.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        As for :func:`make_forward_solution`.
    head_pos : list of mne.transforms.Transform | ndarray of shape (n, 10) | path-like
        Device-to-head transforms, such as each run's ``info["dev_head_t"]``. Or the
        result of :func:`mne.chpi.read_head_pos`, or the file that it reads.
    verbose : bool | str | int | None
        The log level, as in MNE.
    **options : dict
        Further arguments of :func:`make_forward_solution`.

    Returns
    -------
    fwds : iterator of mne.Forward
        One for each position, in their order, with that position in
        ``fwd["info"]["dev_head_t"]``. They are made one at a time, so memory does not
        grow with their number.

    Raises
    ------
    RuntimeError
        If a position puts a coil inside the scalp, unless ``on_inside`` allows it. All
        positions are checked in this call, before anything is solved.

    Examples
    --------
    Average the forward solutions over two runs of an MEG session:

    >>> import mne
    >>> import mne_calderon
    >>> infos = [mne.io.read_info(f"run-{run}_raw.fif") for run in (1, 2)]
    >>> fwds = mne_calderon.iter_forward_solutions(
    ...     infos[0],
    ...     "sub-01-trans.fif",
    ...     "sub-01-src.fif",
    ...     "sub-01-bem.fif",
    ...     head_pos=[info["dev_head_t"] for info in infos],
    ... )
    >>> fwd = mne.average_forward_solutions(list(fwds))
    """
    on_inside = check_option("on_inside", options.pop("on_inside", "raise"), ON_INSIDE)
    positions, names = read_head_positions(head_pos)
    tried = _central_and_extreme(positions)
    first = mne.Transform("meg", "head", positions[tried[0]])
    problem = read_problem(info, trans, src, bem, first, on_inside="ignore", **options)
    if not has_coils(problem):
        raise ValueError(
            "There are no MEG channels to compute, and no others depend on the head "
            "position. Use make_forward_solution."
        )
    with solving(problem.bem, problem.n_jobs) as solver:
        to_mri = dict(zip(names, problem.head_mri @ positions))
        check_head_positions(problem.info, to_mri, solver.conductor.head, on_inside)
    return _forwards(problem, positions, tried, verbose)
