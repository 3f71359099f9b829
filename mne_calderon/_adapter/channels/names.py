"""The spellings of channel names."""

import re
from functools import lru_cache

_OLD = dict(t3="t7", t4="t8", t5="p7", t6="p8", o9="i1", o10="i2")
_REFERENCES = "ref|le|avg?|car|[am][12]|a1[+_]?a2|m1[+_]?m2"


def bare(name: str) -> str:
    """Strip a channel's name of its letter case, its type and a usual reference."""
    return re.sub(
        rf"^eeg[\s_-]+|\s*[-:]\s*({_REFERENCES})$", "", name.casefold().strip(". ")
    )


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Spell a channel's name as the places are: in lower case, and the new way."""
    return _OLD.get(bare(name), bare(name))
