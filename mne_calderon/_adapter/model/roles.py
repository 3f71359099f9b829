"""Decide each compartment's role, once, as a model comes in."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from mne.utils import logger, warn

from ..._core.geometry.head import Role
from ..base.private_mne import validate_type

#: The compartment that ``subject_head`` makes of a tumour, a stroke or a cavity.
LESION = "lesion"
_KNOWN = {
    Role.BRAIN: "brain grey gray gm cortex cerebral_cortex cerebellum cerebellum_cortex "
    "cerebellar_cortex cerebellum_grey cerebellum_gray brainstem brain_stem pial",
    Role.WHITE: "white wm cerebral_white cerebellum_white cerebellar_white",
    Role.CSF: "csf cerebrospinal cerebrospinal_fluid ventricle ventricles "
    "lateral_ventricle lateral_ventricles",
    Role.INTRACRANIAL: "inner_skull intracranial",
    Role.BONE: "skull outer_skull bone compact spongy compacta spongiosa diploe "
    "compact_bone spongy_bone bone_compact bone_spongy cortical_bone cancellous_bone",
    Role.SCALP: "scalp skin outer_skin head soft_tissue soft_nonbrain_tissue",
}
_ROLE_OF = {name: role for role, names in _KNOWN.items() for name in names.split()}
# Words that tell sides or copies apart, and leave the tissue what it is.
_QUALIFIER = re.compile(r"left|right|lh|rh|matter|\d+")
# Files that store no roles take the first of these that is found anywhere in a name.
_OLD_GUESSES = {
    Role.INTRACRANIAL: r"^(?-i:inner_skull)$",
    Role.WHITE: r"white|^wm$",
    Role.BRAIN: r"brain|gr[ae]y|cortex|cerebell|^gm$",
    Role.CSF: r"csf|cerebrospinal|ventric",
    Role.BONE: r"skull|bone|spong|compact|diplo",
}


def plain_name(name: str) -> str:
    """Drop what does not change a tissue: case, separators, sides and numbers."""
    words = re.split(r"[\s._-]+", name.strip().lower())
    return "_".join(word for word in words if not _QUALIFIER.fullmatch(word))


def old_role(name: str, closed: bool) -> Role | None:
    """Return the role that a name had before roles were stored."""
    for role, pattern in _OLD_GUESSES.items():
        if re.search(pattern, name, re.IGNORECASE):
            return role
    if closed and "pial" in name.lower():
        return Role.BRAIN
    return Role.SCALP if _ROLE_OF.get(plain_name(name)) == Role.SCALP else None


def _stated_role(word: Any, name: str) -> Role | None:
    if word is None or word == "none":
        return None
    if not isinstance(word, str) or plain_name(word) not in _ROLE_OF:
        raise ValueError(
            f"roles gives {name!r} the tissue type {word!r}, but that must be one of "
            f"{[role.value for role in Role]}, or None"
        )
    return _ROLE_OF[plain_name(word)]


def check_roles(roles: Any, names: Sequence[str]) -> Mapping[str, Any]:
    """Validate the argument ``roles`` against the compartments."""
    validate_type(
        roles,
        (Mapping, None),
        "roles",
        "a dict of tissue types by compartment name, or None",
    )
    if unknown := [name for name in roles or () if name not in names]:
        raise ValueError(f"roles has {unknown}, but the compartments are {list(names)}")
    return roles or {}


def decide_roles(
    names: Sequence[str], stated: Mapping[str, Any], closed: bool = False
) -> tuple[Role | None, ...]:
    """Take each role as stated, else from the whole name. Other names have none."""
    roles, changed = [], []
    for name in names:
        if name in stated:
            roles.append(_stated_role(stated[name], name))
            continue
        roles.append(role := _ROLE_OF.get(plain_name(name)))
        if role != (old := old_role(name, closed)):
            changed.append((name, role, old))
    if changed:
        found = "; ".join(
            f"{name!r} has "
            f"{f'the tissue type {role.value!r}' if role else 'no tissue type'}, where "
            f"earlier releases guessed {repr(old.value) if old else 'none'}"
            for name, role, old in changed
        )
        example = {name: role.value if role else None for name, role, _ in changed}
        warn(
            "A compartment's tissue type, which decides for example whether sources may "
            f"lie in it, is recognised from its whole name only: {found}. State the type "
            "with the argument roles of make_bem_model or mesh_segmentation (--roles); "
            f"roles={example} confirms this."
        )
    return tuple(roles)


def log_roles(names: Sequence[str], roles: Sequence[Role | None]) -> None:
    """Say what each compartment was taken for."""
    logger.info(
        "The tissue types (see the argument roles) are: "
        + ", ".join(f"{n} = {r or 'none'}" for n, r in zip(names, roles))
    )
