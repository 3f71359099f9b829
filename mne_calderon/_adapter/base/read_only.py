"""Values that refuse edits, for attributes whose edits would have no effect.

Each is still an array, a list or a dict. Its copies, and what is computed from it, are
plain ones.
"""

from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np


def _refusal(cure: str) -> str:
    return f"This is read-only, because an edit of it would have no effect. {cure}"


def _editable(value: Any) -> Any:
    if isinstance(value, _Array | _List | _Dict):
        return value.copy()
    return value


class _Array(np.ndarray):
    _cure = ""

    def __array_finalize__(self, parent: Any) -> None:
        self._cure = getattr(parent, "_cure", "")

    def _require_writeable(self) -> None:
        # numpy's own copies, such as those of astype, have this class too.
        if not self.flags.writeable:
            raise ValueError(_refusal(self._cure))

    def __setitem__(self, index: Any, value: Any) -> None:
        self._require_writeable()
        super().__setitem__(index, value)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any
    ) -> Any:
        def plain(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(np.asarray(v) if isinstance(v, _Array) else v for v in values)

        if "out" in options:
            for target in options["out"]:
                if isinstance(target, _Array):
                    target._require_writeable()
            options["out"] = plain(options["out"])
        return getattr(ufunc, method)(*plain(inputs), **options)

    def copy(self, order: Any = "C") -> Any:
        return np.array(self, order=order)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.copy().__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _refuse(self: Any, *args: Any, **options: Any) -> NoReturn:
    raise TypeError(_refusal(self._cure))


class _List(list[Any]):
    _cure = ""
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def copy(self) -> list[Any]:
        return [_editable(item) for item in self]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return list, (self.copy(),)


class _Dict(dict[Any, Any]):
    _cure = ""
    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def copy(self) -> dict[Any, Any]:
        return {key: _editable(value) for key, value in self.items()}

    def __reduce_ex__(self, protocol: Any) -> Any:
        return dict, (self.copy(),)


def read_only(value: Any, cure: str) -> Any:
    """Return a value whose edits, at any depth, raise an error that ends with ``cure``."""
    result: _Array | _List | _Dict
    if isinstance(value, np.ndarray):
        result = value.copy().view(_Array)
        result.flags.writeable = False
    elif isinstance(value, list):
        result = _List(read_only(item, cure) for item in value)
    elif isinstance(value, dict):
        result = _Dict({key: read_only(item, cure) for key, item in value.items()})
    else:
        return value
    result._cure = cure
    return result


class PartlyReadOnly(dict[str, Any]):
    """A dict in which the values of some keys cannot be replaced."""

    _fixed: Collection[str] = ()
    _cure = ""

    def fixing(self, keys: Collection[str], cure: str) -> "PartlyReadOnly":
        """Refuse new values for these keys from now on, and return this dict."""
        self._fixed, self._cure = keys, cure
        return self

    def __setitem__(self, key: str, value: Any) -> None:
        if key in self._fixed and value != self.get(key):
            _refuse(self)
        super().__setitem__(key, value)

    def update(self, *args: Any, **items: Any) -> None:
        """Set each item in turn, which dict's own method does not."""
        for key, value in dict(*args, **items).items():
            self[key] = value

    def __reduce_ex__(self, protocol: Any) -> Any:
        return dict, (dict(self),)
