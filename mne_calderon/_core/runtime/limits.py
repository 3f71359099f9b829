"""The memory and cores that this process may really use."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
#: The user's word on how many GB this process may take, in place of what seems free.
OVERRIDE = "MNE_CALDERON_MEMORY_GB"
_process_cap: ContextVar[float] = ContextVar("process_cap", default=math.inf)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(path: Path) -> float:
    words = _words(path)
    return float(words[0]) if words and words[0].isdigit() else math.inf


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield our control groups and their ancestors, whose limits also bind."""
    for line in _words(_CGROUP_MEMBERSHIP):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers == "" or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for part in (relative, *relative.parents):
                yield _CGROUP_ROOT / controllers / part


def _cgroup_headroom() -> Iterator[float]:
    for folder in _cgroup_folders("memory"):
        words = _words(folder / "memory.stat")
        stat = dict(zip(words[::2], words[1::2]))
        for limit, usage, prefix in (
            ("memory.max", "memory.current", ""),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
        ):
            used = _number(folder / usage)
            if math.isfinite(used):
                # The kernel gives back cached files before it kills a process.
                lists = (f"{prefix}inactive_file", f"{prefix}active_file")
                cached = sum(int(stat.get(name, 0)) for name in lists)
                yield _number(folder / limit) - used + cached


def _stated_memory() -> float | None:
    if not (text := os.environ.get(OVERRIDE, "").strip()):
        return None
    with suppress(ValueError):
        if (gigabytes := float(text.replace(",", "."))) > 0:
            return 1e9 * gigabytes
    raise ValueError(
        f"{OVERRIDE} must be a number of GB, such as 12, or inf; got {text!r}"
    )


def _machine_headroom(own: float) -> float:
    """Count what the system can reclaim too.

    Linux and Windows report that as available. macOS keeps its memory full, and
    compresses or swaps out all that is not wired.
    """
    memory = psutil.virtual_memory()
    return max(
        memory.available, memory.total - getattr(memory, "wired", math.inf) - own
    )


def free_memory() -> float:
    """Return the bytes left under every limit: machine, container and process."""
    process = psutil.Process()
    used = process.memory_info()
    if (stated := _stated_memory()) is not None:
        return max(0.0, min(stated, _process_cap.get()) - used.rss)
    headroom = [_machine_headroom(used.rss), _process_cap.get() - used.rss]
    headroom += _cgroup_headroom()
    if hasattr(process, "rlimit"):
        for kind, taken in (
            (psutil.RLIMIT_AS, used.vms),
            (psutil.RLIMIT_DATA, getattr(used, "data", used.rss)),
        ):
            limit = process.rlimit(kind)[0]
            if limit != psutil.RLIM_INFINITY:
                headroom.append(limit - taken)
    return max(0.0, min(headroom))


def release_freed_memory() -> None:
    """Make glibc give back what the threads have freed, which it would keep for each."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


@contextmanager
def memory_cap(n_bytes: float) -> Iterator[None]:
    """Count ``n_bytes`` as one more limit on this process."""
    token = _process_cap.set(n_bytes)
    try:
        yield
    finally:
        _process_cap.reset(token)


def require_memory(n_bytes: float, job: str, cure: str) -> None:
    """Refuse a job that cannot fit."""
    free = free_memory()
    if n_bytes > free:
        raise MemoryError(
            f"{job} needs about {n_bytes / 1e9:.2f} GB, but only {free / 1e9:.2f} GB "
            f"is free. {cure} If more can be had, set {OVERRIDE} to the GB to use."
        )


def usable_cores() -> int:
    """Count the cores left by CPU affinity and container quotas."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores: float = len(affinity(0)) if affinity else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu"):
        for words in (
            _words(folder / "cpu.max"),
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us"),
        ):
            if len(words) == 2 and words[0].isdigit():
                cores = min(cores, int(words[0]) / int(words[1]))
    return max(1, math.ceil(cores))
