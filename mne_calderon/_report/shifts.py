"""What a sweep of conductivities adds to a page."""

from typing import NamedTuple

import mne
import numpy as np

from .._adapter.outputs.provenance import is_same_model
from .._api.sweep import ConductivitySweep
from .._core.formulation.conductor import Conductor


class Shifts(NamedTuple):
    """The shift of each source, with its position in MRI coordinates."""

    ranges: dict[str, tuple[float, float]]
    signals: str
    points: np.ndarray
    mm: np.ndarray


def measure_shifts(sweep: ConductivitySweep, conductor: Conductor) -> Shifts:
    """Take EEG alone if there is any, as conductivity matters most there."""
    problem = sweep._problem
    if not is_same_model(conductor, sweep._conductor):
        raise ValueError(
            "sweep was made with other surfaces or conductivities than bem has, so its "
            "shifts do not hold for this head model. Make the sweep from bem."
        )
    kinds = {mne.channel_type(problem.info, pick) for pick in problem.channels.picks}
    if "eeg" in kinds:
        signals, mm = "EEG", sweep.dipole_shift(meg=False, intracranial=False)
    else:
        names = {"MEG" if k in ("mag", "grad") else "intracranial EEG" for k in kinds}
        signals, mm = " and ".join(sorted(names)), sweep.dipole_shift()
    return Shifts(sweep.ranges, signals, problem.sources.points, mm)
