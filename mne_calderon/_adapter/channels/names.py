"""The one parser of channel names: which electrode a channel reads, and against which."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from ..._core.scalp.ten_twenty import ideal_places

# The names that the 10-10 system replaced, and a maker's names for I1 and I2.
_OLD = dict(t3="t7", t4="t8", t5="p7", t6="p8", o9="i1", o10="i2")
#: The nearest places of the 10-10 system to electrodes that it lacks. T1 and T2 are the
#: clinic's anterior temporal electrodes. CB1 and CB2 lie over the cerebellum, a little under
#: PO9 and PO10 in EEGLAB's Standard-10-20-Cap81.
STAND_INS = dict(t1="ft9", t2="ft10", cb1="po9", cb2="po10")
#: The same for the earlobes and the mastoids, which need positions of their own.
EARS = dict(a1="t9", a2="t10", m1="tp9", m2="tp10")
# References that are not one electrode of a known place, and cells that name none.
_COMMON = (
    r"ref\d?|reference|le|ler|re|av|avg|ave|average|ar|car|cms|com|common|gnd|org|lm|le?ears?"
    r"|linked.*|mastoids?|\(?[am]1[-+_,/& ]*[am]2\)?(/2)?|n/?a|"
)
_TYPE = r"^(?:[si]?eeg|ecog|dbs|pol)[\s_-]+"
_SEPARATOR = r"\s*[-:/_\N{EN DASH}\N{MINUS SIGN}]\s*|\s+"


def _untyped(name: str) -> str:
    return re.sub(_TYPE, "", name.casefold().strip(". "))


def bare(name: str) -> str:
    """Strip a channel's name of its letter case, its type and a usual reference."""
    usual = r"ref|le|avg?|car|[am][12]|a1[+_]?a2|m1[+_]?m2"
    return re.sub(rf"\s*[-:/]\s*({usual})$", "", _untyped(name))


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Spell a channel's name as the 10-20 places are: in lower case, and the new way."""
    return _OLD.get(bare(name), bare(name))


def _compact(name: str) -> str:
    """Drop what is mere layout, so that EEG001, EEG 001 and 1 are one name."""
    joined = re.sub(r"(?<!\d)[\s_-]+|[\s_]+(?!\d)", "", bare(name))
    return re.sub(r"^eeg(?=.)|(?<!\d)0+(?=\d)", "", joined)


def numbered(name: str) -> tuple[str, int] | None:
    """Split a name such as LA10 into its shaft or grid, and its number."""
    found = re.fullmatch(r"(\D*)(\d+)", _compact(name))
    return (found[1], int(found[2])) if found else None


def is_scalp_name(name: str) -> bool:
    """Tell the names of the 10-05 system, and those that the clinic adds to it."""
    return any(bare(name) in names for names in (ideal_places(), _OLD, STAND_INS, EARS))


def net_size(names: Iterable[str]) -> int:
    """Return the number of electrodes around the vertex of an EGI net, or 0 for other names."""
    given = [plain(name) for name in names if name]
    numbers = [int(name[1:]) for name in given if re.fullmatch(r"e\d+", name)]
    if len(numbers) <= 0.8 * len(given):
        return 0
    return next((size for size in (32, 64, 128, 256) if max(numbers) <= size + 1), 0)


def vertex_names(size: int) -> list[str]:
    """List the plain names that a net's electrode at Cz goes by."""
    return ["cz", "vref", "vertex reference", f"e{size + 1}"]


class ElectrodeNames:
    """Some electrodes' names under ever looser spellings.

    Only those ``on_scalp`` have other names, since T3 and T7 are two contacts of a shaft T.
    """

    def __init__(self, names: Sequence[str], on_scalp: bool) -> None:
        self._on_scalp, self._size = on_scalp, net_size(names)
        self._spellings: list[Callable[[str], str]] = [str, bare, _compact]
        if on_scalp:
            self._spellings.append(self._loosest)
        self._found: list[dict[str, list[str]]] = [{} for _ in self._spellings]
        for spell, found in zip(self._spellings, self._found):
            for name in names:
                found.setdefault(spell(name), []).append(name)
        numbers = [(i, numbered(name)) for i, name in enumerate(names, 1)]
        of_net = [i == found[1] for i, found in numbers if found and found[0] == "e"]
        if on_scalp and len(of_net) > len(names) / 3 and all(of_net):
            # EGI's files name some electrodes of a net, which a recording may still number.
            for i, name in enumerate(names, 1):
                self._found[-1].setdefault(self._loosest(f"e{i}"), [name])

    def _loosest(self, name: str) -> str:
        key = _compact(plain(name))
        if not self._size:
            return key
        key = f"e{key}" if key.isdecimal() else key
        return "cz" if key in map(_compact, vertex_names(self._size)) else key

    def find(self, name: str) -> str | None:
        """Return the one electrode that a name can mean."""
        for spell, found in zip(self._spellings, self._found):
            if names := found.get(spell(name)):
                is_vertex = self._size and spell(name) == "cz"
                return names[0] if len(names) == 1 or is_vertex else None
        if self._on_scalp and plain(name) in STAND_INS:
            return self.find(STAND_INS[plain(name)])
        return None


def _is_common(reference: str) -> bool:
    return bool(re.fullmatch(_COMMON, _untyped(reference)))


def _splits(name: str) -> Iterator[tuple[str, str]]:
    """Cut a name in two in every way, and then without the number that MNE gives a repeat."""
    name = name.strip(". ")
    for text in dict.fromkeys([name, re.sub(r"-\d+$", "", name)]):
        for found in re.finditer(_SEPARATOR, text):
            yield text[: found.start()], text[found.end() :]
        joined = re.fullmatch(r"(?i)(.+[\dz])([am][12])", text)  # as in C3M2
        if joined and is_scalp_name(joined[1]):
            yield joined[1], joined[2]


def split_name(name: str, known: ElectrodeNames | None = None) -> tuple[str, str]:
    """Return a channel's electrode and reference as written. A common reference is empty."""

    def is_electrode(part: str) -> bool:
        has_number = re.fullmatch(r"[^\W\d][^\d:/-]*-?\d+|\d{3}", bare(part))
        return bool(has_number or is_scalp_name(part) or (known and known.find(part)))

    for first, second in _splits(name):
        if is_electrode(first) and second and _is_common(second):
            return first, ""
        if is_electrode(first) and is_electrode(second):
            return first, second
    return name, ""


def split_shorthand(name: str) -> tuple[str, str]:
    """Read LA1-2 as LA1 against LA2. It could also be the name of one contact."""
    found = re.fullmatch(r"(\D+)(\d+)\s*-\s*(\d+)", name.strip())
    if not found or abs(int(found[2]) - int(found[3])) != 1:
        return name, ""
    return found[1] + found[2], found[1] + found[3]


def is_bipolar(electrode: str, reference: str) -> bool:
    """Tell two contacts of one shaft or grid, or two electrodes of the scalp."""
    first, second = numbered(electrode), numbered(reference)
    if first and second and first[0] == second[0]:
        return True
    is_ear = bare(reference) in EARS
    return is_scalp_name(electrode) and is_scalp_name(reference) and not is_ear


class Derivation(NamedTuple):
    """The known electrodes that a channel is between, and its reference as it was written."""

    electrode: str | None
    reference: str | None = None
    written: str = ""

    @property
    def lacks_reference(self) -> bool:
        """Whether it names a reference that is not among the known electrodes."""
        return bool(self.written) and self.reference is None


def _repeated_label(name: str, channels: Sequence[str]) -> str | None:
    """Return the label that MNE made into LABEL-0, LABEL-1 and so on."""
    label = re.sub(r"-\d+$", "", name)
    is_repeat = label != name and f"{label}-0" in channels and f"{label}-1" in channels
    return label if is_repeat else None


def _by_name(name: str, channels: Sequence[str], known: ElectrodeNames) -> Derivation:
    first, second = split_name(name, known)
    if not known.find(first) and not known.find(name):
        label = _repeated_label(name, channels)
        first, second = (label, "") if label else split_shorthand(name)
    if electrode := known.find(first):
        return Derivation(electrode, known.find(second) if second else None, second)
    return Derivation(known.find(name))


def _with_stated(
    name: str, found: Derivation, cell: str, known: ElectrodeNames
) -> Derivation:
    """Add what a table says of a channel's reference, which may be an electrode or a pair."""
    if cell.casefold() == "bipolar" and found.electrode and not found.written:
        raise ValueError(
            f"The reference of {name} is stated as bipolar, but neither that nor its name "
            "says against which electrode. State that electrode as its reference."
        )
    if _is_common(cell) or cell.casefold() == "bipolar":
        return found
    first, second = split_name(cell, known)
    if second and known.find(first) == found.electrode:
        cell = second
    elif second:  # several electrodes, which are linked
        return found if found.written else Derivation(found.electrode, None, cell)
    reference = known.find(cell)
    if reference and found.reference and reference != found.reference:
        raise ValueError(
            f"The reference of {name} is stated as {cell}, but its name says "
            f"{found.written}. Correct one of them."
        )
    if found.written and not reference:
        return found
    return Derivation(found.electrode, reference, cell)


def find_derivations(
    channels: Sequence[str], known: ElectrodeNames, stated: Mapping[str, str] | None
) -> list[Derivation]:
    """Read each channel's name, and any reference that is ``stated`` for it."""
    cells = stated or {}
    return [
        _with_stated(
            name, _by_name(name, channels, known), cells.get(name, "").strip(), known
        )
        for name in channels
    ]
