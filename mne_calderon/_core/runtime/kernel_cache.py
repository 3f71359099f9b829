"""A disk cache for kernels that notices a change in any code that they can contain."""

import hashlib
import inspect
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *(?:from (\.*)([\w.]*) )?import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read_module(path: Path) -> tuple[bytes, frozenset[Path]]:
    """Return a module's source, and the files of this package that it imports."""
    source, targets = path.read_bytes(), []
    # Parsing every module would add a fifth to the time of an import.
    for dots, module, listed in _IMPORT.findall(re.sub("#.*", "", source.decode())):
        root = path.parents[len(dots) - 1] if dots else _PACKAGE.parent
        base = root.joinpath(*module.split("."))
        names = re.findall(r"[\w.]+", listed)
        targets += [base, *(base.joinpath(*name.split(".")) for name in names)]
    files = (
        file
        for target in targets
        if target.is_relative_to(_PACKAGE)
        for file in (target.with_suffix(".py"), target / "__init__.py")
    )
    return source, frozenset(file for file in files if file.is_file())


@cache
def _source_key(path: Path) -> str:
    """Digest a module and all that it imports from this package, at any remove."""
    modules = [path]
    for module in modules:
        modules += sorted(_read_module(module)[1].difference(modules))
    sources = b"\0".join(_read_module(module)[0] for module in modules)
    return hashlib.sha256(sources).hexdigest()[:16]


class _KeyedFiles(CompileResultCacheImpl):
    """Put the key in the files' names.

    numba writes its index before the code. With a key in the index alone, a write that
    fails in between would pass the old code off as new.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._key = _source_key(Path(inspect.getfile(function)))
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return super().get_filename_base(f"{fullname}-{self._key}", abiflags)


class _CheckedFiles(IndexDataCacheFile):
    """Take a damaged file for a missing one, which is then written anew.

    Damaged machine code could crash or compute wrongly, so it carries a digest. It also
    names its types, since two processes may pick one file for different ones.
    """

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[1] if found is not None and found[0] == key else None

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def _load_index(self) -> dict[Any, str]:
        try:
            index = dict(super()._load_index())
        except Exception:  # unpickling damaged bytes can raise anything
            return {}
        names = {self._data_name(number + 1) for number in range(len(index))}
        return index if set(index.values()) == names else {}

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        digest, code = content[:32], content[32:]
        return pickle.loads(code) if hashlib.sha256(code).digest() == digest else None

    def _save_data(self, name: str, data: Any) -> None:
        code = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(code).digest() + code)


class KernelCache(FunctionCache):
    """numba's cache, which by itself watches only the file that defines a kernel."""

    _impl_class = _KeyedFiles

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._module = Path(inspect.getfile(function))
        if _source_key(self._module) not in self._impl.filename_base:
            raise RuntimeError("This numba ignores the key, and could load stale code")
        self._cache_file = _CheckedFiles(
            self.cache_path,
            self._impl.filename_base,
            self._impl.locator.get_source_stamp(),
        )

    @property
    def is_empty(self) -> bool:
        """Whether no process has stored the kernel yet."""
        return not Path(self.cache_path, f"{self._impl.filename_base}.nbi").exists()

    def load_overload(self, *args: Any, **options: Any) -> Any:
        """Return stored code, or None to have it compiled."""
        with suppress(Exception):
            return super().load_overload(*args, **options)
        return None

    def save_overload(self, *args: Any, **options: Any) -> None:
        """Store compiled code, if there is room, in place of what it outdates."""
        with suppress(OSError):
            self._remove_stale_files()
        with suppress(Exception):  # a full disk, another user's files, or another numba
            super().save_overload(*args, **options)

    def _remove_stale_files(self) -> None:
        for file in Path(self.cache_path).glob("*.nb[ic]"):
            module = self._module.with_stem(file.name.partition(".")[0])
            outdated = module == self._module and _source_key(module) not in file.name
            if outdated or not module.exists():
                file.unlink(missing_ok=True)
