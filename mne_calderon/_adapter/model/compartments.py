"""Arguments that name compartments, or give their conductivities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mne.utils import logger

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.head import BRAIN, Head, Role


def _playing(head: Head, word: str) -> list[int]:
    """List the compartments that a usual word means, if none has it as its name."""
    if word != "brain":
        roles = {"scalp": Role.SCALP, "skull": Role.BONE, "csf": Role.CSF}
        return head.with_role(roles[word]) if word in roles else []
    if cavities := head.with_role(Role.INTRACRANIAL):
        # With more surfaces in it, what lies just inside the inner skull may be CSF.
        return cavities if set(head.sources) <= set(cavities) else []
    return head.with_role(*BRAIN)


def find_compartments(head: Head, compartment: str | int, argument: str) -> list[int]:
    """Find a compartment by its name or position, or all that have a role."""
    if isinstance(compartment, str):
        if compartment in head.names:
            return [head.names.index(compartment)]
        if found := _playing(head, compartment):
            return found
    elif np.issubdtype(type(compartment), np.integer) and 0 <= compartment < len(
        head.names
    ):
        return [int(compartment)]
    raise ValueError(
        f"{argument} has {compartment!r}, but the head model has only "
        f"{list(head.names)}; give one of these names or its index"
    )


def source_region(conductor: Conductor, compartments: Any) -> list[int]:
    """Resolve the argument ``compartments``, leaving out the insulators."""
    head = conductor.head
    wanted: Any = head.sources
    if isinstance(compartments, str) and compartments == "all":
        wanted = range(len(head.names))
    elif compartments is not None:
        wanted = [compartments] if np.isscalar(compartments) else list(compartments)
        if not wanted:
            raise ValueError("compartments is empty; name at least one, or use None")
    found = sorted(
        {i for item in wanted for i in find_compartments(head, item, "compartments")}
    )
    if not conductor.conductivity[found].any():
        raise ValueError(
            f"No source can lie in {[head.names[i] for i in found]}, with a conductivity "
            "of 0. Name other compartments."
        )
    return [i for i in found if conductor.conductivity[i] > 0]


def check_conductivity(values: Any, names: Sequence[str], argument: str) -> np.ndarray:
    """Return one conductivity per compartment."""
    try:
        conductivity = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        raise TypeError(f"{argument} must be numbers in S/m, got {values!r}") from None
    if conductivity.shape != (len(names),):
        raise ValueError(
            f"{argument} must have one value for each of the {len(names)} compartments "
            f"{list(names)}, got {conductivity.size}"
        )
    for name, sigma in zip(names, conductivity):
        if not 0 <= sigma < np.inf:
            raise ValueError(
                f"{argument} must be finite and positive, or 0 for an insulator, got "
                f"{sigma} for {name!r}"
            )
    if not conductivity.any():
        raise ValueError(f"{argument} is 0 everywhere; some compartment must conduct")
    return conductivity


def log_conductivity(names: Sequence[str], conductivity: np.ndarray) -> None:
    """Say what each compartment conducts."""
    listed = ", ".join(f"{name} {sigma:g}" for name, sigma in zip(names, conductivity))
    logger.info(f"The conductivities are {listed} S/m")
