"""Optional dependencies."""

import importlib
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType


def _lacking(module: str, extra: str, purpose: str) -> ImportError:
    return ImportError(
        f"{purpose} needs {module}. Install mne-calderon with its '{extra}' extra: "
        f'pip install ".[{extra}]"'
    )


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise _lacking(module, extra, purpose) from None


def package_folder(package: str) -> Path | None:
    """Find a package's files, if it is installed, without the seconds that an import takes."""
    spec = find_spec(package)
    return Path(spec.origin).parent if spec and spec.origin else None


def locate_extra(package: str, extra: str, purpose: str) -> Path:
    """Find the files of an optional dependency, or say how to get it."""
    if (folder := package_folder(package)) is None:
        raise _lacking(package, extra, purpose)
    return folder
