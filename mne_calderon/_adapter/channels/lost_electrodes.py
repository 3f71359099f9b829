"""Find an electrode that is no longer a channel among a recording's digitised points.

``mne.set_bipolar_reference`` keeps the position of each anode, and drops the channels that it
used. The last contact of a shaft is then only in ``info["dig"]``, where points have no names.
"""

from collections.abc import Mapping

import numpy as np
from mne.utils import warn
from scipy.spatial.distance import cdist

from ..._core.scalp.poses import match_affinely, similarity
from ..._core.scalp.ten_twenty import cap_places
from .names import EARS, STAND_INS, numbered, plain

# In metres. A FIF file rounds a position by far less than this.
_SAME_POINT = 1e-5
# In metres. Clinical shafts, strips and grids have their contacts up to 10 mm apart.
_WIDEST_PITCH = 0.015
# A point is taken for a predicted one if the next is this many times as far. It is a guess.
_CLEARLY = 2.0


class DigitisedElectrodes:
    """The points of a digitisation, of which some are known by the names of channels."""

    def __init__(
        self, points: np.ndarray, known: Mapping[str, np.ndarray], on_scalp: bool
    ) -> None:
        self._points, self._on_scalp = points, on_scalp
        self._rows: dict[str, int] = {}
        if len(points) and known:
            gaps = cdist([*known.values()], points)
            self._rows = {
                name: int(row.argmin())
                for name, row in zip(known, gaps)
                if row.min() < _SAME_POINT
            }
        self._moved = {_group_of(name) for name in known if name not in self._rows}

    def find(self, name: str, anode: str) -> np.ndarray | None:
        """Return the position of the electrode that ``anode`` is referenced to."""
        # The points of a grid are out of date once it is corrected for brain shift.
        if anode not in self._rows or _group_of(name) in self._moved:
            return None
        named = [known for known in self._rows if _place_of(known) is not None]
        is_ten_twenty = self._on_scalp and len(named) > len(self._rows) / 2
        if is_ten_twenty and _place_of(name) is not None:
            row = self._by_place(name, named)
        else:
            row = self._by_number(name)
        if row is None and len(self._free) == 1 and len(self._points) == 2:
            row = self._free[0]
        return None if row is None else self._points[row]

    @property
    def _free(self) -> list[int]:
        return sorted(set(range(len(self._points))) - set(self._rows.values()))

    def _nearest_free(self, predicted: np.ndarray) -> int | None:
        gaps = np.linalg.norm(self._points - predicted, axis=1)
        first, second = gaps.argsort()[:2]
        is_clear = _CLEARLY * gaps[first] < gaps[second]
        return int(first) if is_clear and first in self._free else None

    def _by_place(self, name: str, named: list[str]) -> int | None:
        """Predict an electrode of the 10-20 system from the others."""
        if len(named) < 4:
            return None
        places = np.array([_place_of(known) for known in named])
        match = match_affinely if len(named) >= 10 else similarity
        pose = match(places, self._points[[self._rows[known] for known in named]])
        return self._nearest_free(pose(np.array(_place_of(name))))

    def _by_number(self, name: str) -> int | None:
        """Go by the order of the points, or else continue the line of the shaft."""
        if (wanted := numbered(name)) is None:
            return None
        group, number = wanted
        rows = {
            found[1]: row
            for known, row in self._rows.items()
            if (found := numbered(known)) and found[0] == group
        }
        if not rows:
            return None
        near, *others = sorted(rows, key=lambda other: abs(other - number))
        steps = np.diff(self._points[sorted(rows.values())], axis=0)
        pitch = np.linalg.norm(steps, axis=1).max(initial=_WIDEST_PITCH)
        reach = np.inf if self._on_scalp else pitch * abs(number - near)
        in_order = [
            row
            for step in (1, -1)
            if all(
                rows[other] - rows[near] == step * (other - near) for other in others
            )
            and (row := rows[near] + step * (number - near)) in self._free
            and np.linalg.norm(self._points[row] - self._points[rows[near]]) < reach
        ]
        if len(in_order) > 1:
            warn(
                f"{name} is no longer a channel, and is taken from info['dig'] on the "
                "assumption that the montage listed its electrodes by rising number. To be "
                "sure, call set_bipolar_reference with drop_refs=False."
            )
        if in_order:
            return in_order[0]
        if self._on_scalp or not others:
            return None
        last, before = self._points[[rows[near], rows[others[0]]]]
        return self._nearest_free(
            last + (last - before) * (number - near) / (near - others[0])
        )


def _group_of(name: str) -> str:
    found = numbered(name)
    return found[0] if found else name


def _place_of(name: str) -> np.ndarray | None:
    key = plain(name)
    return cap_places().get((STAND_INS | EARS).get(key, key))
