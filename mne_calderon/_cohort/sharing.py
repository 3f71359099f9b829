"""What one process keeps from job to job: the last head model, and the coils solved for it.

Keeping them saves time, and changes no result.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import mne
import numpy as np

from .._adapter.base.running import caught_warnings
from .._api.bem import SymmetricBEM, solving
from .._api.positions import moving_coils
from .._api.problem import Problem
from .._core.sensors.loads import COIL
from .._core.sensors.moving_coils import MovingCoils, move_coils
from .recipe import Recipe
from .record import describe_inputs


class _Made(NamedTuple):
    key: object
    bem: SymmetricBEM
    messages: list[str]


class Series(NamedTuple):
    """Runs that differ only in the head position, up to the one that is to be computed."""

    #: All that they share.
    key: str
    #: From the device to the head.
    positions: Sequence[np.ndarray]

    def goes_on_from(self, other: "Series") -> bool:
        """Tell whether the other's runs are the first of these, and not all of them."""
        return (
            self.key == other.key
            and len(other.positions) < len(self.positions)
            and all(map(np.array_equal, self.positions, other.positions))
        )


# The last head as it was made, and with the conductivities of its last job.
_last: list[_Made] = []
# The runs that a head has passed through, and their coils. They go when the head does.
_passed: WeakKeyDictionary[SymmetricBEM, tuple[Series, MovingCoils]] = (
    WeakKeyDictionary()
)


def forget_model() -> None:
    """Free the last head's memory."""
    _last.clear()


def shared_model(recipe: Recipe, n_jobs: int | None) -> SymmetricBEM:
    """Make a head, unless the last one had the same geometry. Its warnings come again."""
    has_choice = recipe.bem is None and not recipe.from_mri
    key = describe_inputs(recipe.inputs()), has_choice and recipe.all_layers, n_jobs
    last = _last[:]  # another thread may forget it
    if not last or last[0].key != key:
        del last[:], _last[:]
        with caught_warnings() as messages:
            bem = recipe._replace(conductivity={}).make(n_jobs)
        last.append(_Made(key, bem, messages))
    for message in last[0].messages:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if not recipe.conductivity:
        del last[1:]
    elif last[-1].key != recipe.conductivity:
        changed = last[0].bem.with_conductivity(recipe.conductivity)
        last[1:] = [_Made(recipe.conductivity, changed, [])]
    _last[:] = last
    return last[-1].bem


def forward_in_series(problem: Problem, series: Series) -> mne.Forward:
    """Derive the last run's MEG rows from the earlier runs', where that is exact enough.

    Earlier runs that this process has not passed through are solved as their own jobs
    would solve them, so that the result is the same wherever and whenever it is made.
    """
    # Taken out while in use, so that another thread starts its own.
    passed, kept = _passed.pop(problem.bem, (Series("", []), None))
    coils = moving_coils(problem, kept if series.goes_on_from(passed) else None)
    n_passed = len(passed.positions) if coils is kept else 0
    *earlier, own = problem.head_mri @ np.array(series.positions)
    sensors = problem.channels.sensors
    own_coils = [sensor for sensor in sensors if sensor.kind == COIL]
    with solving(problem.bem, problem.n_jobs):
        for position in earlier[n_passed:]:
            moved = move_coils(own_coils, position @ np.linalg.inv(own))
            if coils.has_room(moved) and coils.error(moved) > coils.tolerance:
                coils.readings(moved, problem.n_bytes)
        readings, error = coils.readings(sensors, problem.n_bytes)
    _passed[problem.bem] = series, coils
    return problem.forward(readings, error=error)
