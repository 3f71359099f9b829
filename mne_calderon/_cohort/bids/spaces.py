"""What a ``coordsystem.json`` says of the space of intracranial contacts."""

import re
from enum import Enum


class Space(Enum):
    """The coordinates of a person's own T1 that we can convert, the surest first."""

    SCANNER = "scanner RAS"
    LPS = "scanner LPS"
    SURFACE = "FreeSurfer's surface RAS"
    ACPC = "ACPC"


_NAMED = {
    Space.SURFACE: r"\btk(r|reg\w*)?\W?ras|\btkr(eg\w*)?\b|surf(ace)?[\s_-]*ras|fsnative",
    Space.LPS: r"\blps\b|left\W+posterior\W+superior|dicom\W+(patient|coordinate)",
    Space.ACPC: r"\bac[\s_-]?pc\b|anterior commissure",
    Space.SCANNER: r"scan(ner)?[\s_-]*ras|\b(scanner|world|affine|[qs]form)\b",
}
# A template, indices of voxels, or a code for other axes. Programs read those codes in
# opposite ways, so none is converted.
_FOREIGN = re.compile(
    r"\b(mni\w*|icbm\w*|talairach|fsaverage\w*|colin\w*|template|(vox|pix)(el)?s?\W+"
    r"(ind|coord|space|unit)\w*|in (vox|pix)els|ijk|(?-i:(?!RAS|LPS)[LR][AP][SI]|"
    r"[AP][LR][SI]|LIA|RSA|PIR|PIL|ASL|ASR))\b",
    re.IGNORECASE,
)
_DENIED = re.compile(
    r"\b(not|no|rather than|instead of)\s+(in\s+|the\s+|an?\s+)*[\w'-]+(\s+(surface\s+)?ras)?",
    re.IGNORECASE,
)
# An axis that points the other way than in RAS, as in "x increases to the left".
_TURNED = re.compile(
    r"\bx\b[^,.;]*?\b(to|towards?|points|is)\W+(the\W+)?left|"
    r"\by\b[^,.;]*?\b(to|towards?|points|is)\W+(the\W+)?(posterior|back)(?!\W+commissure)",
    re.IGNORECASE,
)


def described_space(description: str) -> Space | None:
    """Return the space that a description settles on. Refuse one that we cannot convert."""
    text = _DENIED.sub(" ", description)
    found = {space for space, words in _NAMED.items() if re.search(words, text, re.I)}
    if not re.search(r"scan(ner)?[\s_-]*ras", text, re.IGNORECASE) and len(found) > 1:
        found.discard(Space.SCANNER)  # as in "the scanner's LPS"
    if found == {Space.SCANNER, Space.ACPC}:  # of an image that was so aligned
        found = {Space.ACPC}
    if foreign := _FOREIGN.search(text):
        raise ValueError(f"a space that is described by {foreign[0]!r}")
    if Space.LPS not in found and (turned := _TURNED.search(text)):
        raise ValueError(f"a space that is described by {turned[0]!r}")
    if len(found) > 1:
        both = " and as ".join(sorted(space.value for space in found))
        raise ValueError(f"a space that is described both as {both}")
    return next(iter(found), None)


def names_an_mri(description: str) -> bool:
    """Tell whether a description says that the coordinates are an MRI's."""
    return bool(re.search(r"\b(t1w?|mri?|mprage)\b", description, re.IGNORECASE))
