"""Arguments that give ranges of conductivity, or values within them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.head import Role
from ..._core.sensors.neighbours import Ranges
from ..._core.sensors.sweep import AIMS
from ..base.private_mne import validate_type
from .compartments import find_compartments
from .growth import skull_factor

# Published values for the skull, in S/m, as collected by Vorwerk et al. (2019).
_PUBLISHED = np.array([0.0016, 0.033])
_EXAMPLE = "such as {'skull': (0.002, 0.04)}"
# A value may pass a limit by this share, as exp(log(limit)) does.
_ROUNDING = 1e-9


def _limits(name: str, given: Any) -> np.ndarray:
    try:
        limits = np.array(given, float)
    except (TypeError, ValueError):
        limits = np.zeros(0)
    if limits.shape != (2,) or not 0 < limits[0] < limits[1] < np.inf:
        raise ValueError(
            f"ranges[{name!r}] must be a low and then a higher conductivity in "
            f"S/m, both above 0, {_EXAMPLE}; got {given!r}."
        )
    return limits


def read_ranges(ranges: Any, conductor: Conductor) -> tuple[list[str], Ranges]:
    """Return the tissues' names as given, and their compartments and limits."""
    head = conductor.head
    if ranges is None and not ("skull" in head.names or head.with_role(Role.BONE)):
        raise ValueError(
            f"None of {list(head.names)} is known to be the skull, which is varied by "
            "default. Give ranges, with a lowest and a highest conductivity by name."
        )
    if ranges is None:
        ranges = {"skull": _PUBLISHED * skull_factor(head.frame.age)}
    validate_type(ranges, Mapping, "ranges", f"a dict {_EXAMPLE}")
    if len(ranges) not in AIMS:
        raise ValueError(
            f"ranges must have one to {len(AIMS)} tissues, {_EXAMPLE}; got "
            f"{len(ranges)}."
        )
    found = [find_compartments(head, name, "ranges") for name in ranges]
    if len({i for some in found for i in some}) < sum(map(len, found)):
        raise ValueError(
            f"Two of {list(ranges)} mean the same compartment. Give it one range."
        )
    limits = np.array([_limits(*item) for item in ranges.items()])
    return list(ranges), Ranges(found, limits)


def find_tissue(
    name: Any, names: list[str], ranges: Ranges, conductor: Conductor
) -> int:
    """Find a varied tissue by any name that it has."""
    found = find_compartments(conductor.head, name, "The request")
    if found not in ranges.compartments:
        raise ValueError(
            f"This sweep varies {names}, but not {name!r}. Give it a range in "
            "sweep_conductivity."
        )
    return ranges.compartments.index(found)


def read_values(
    given: Any, names: list[str], ranges: Ranges, conductor: Conductor
) -> np.ndarray:
    """Return a value for each varied tissue, which by default is the model's own."""
    validate_type(given, Mapping, "conductivity", "a dict such as {'skull': 0.01}")
    values = {}
    for name, value in given.items():
        validate_type(value, "numeric", f"conductivity[{name!r}]")
        values[find_tissue(name, names, ranges, conductor)] = value
    for i, (name, some, (low, high)) in enumerate(zip(names, *ranges)):
        own = conductor.conductivity[list(some)]
        if i not in values and (np.ptp(own) or not low <= own[0] <= high):
            raise ValueError(
                f"{name!r} needs a value, as the head model has no single one within "
                f"its range of {low:g} to {high:g} S/m."
            )
        value = values.setdefault(i, own[0])
        if not low * (1 - _ROUNDING) <= value <= high * (1 + _ROUNDING):
            raise ValueError(
                f"{value:g} S/m is outside the range of {name!r} in this sweep, which "
                f"is {low:g} to {high:g} S/m. Make a sweep with a wider range."
            )
    return np.array([values[i] for i in range(len(names))], float)
