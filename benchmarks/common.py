"""The standard case, isolated timing, and the tables that the manual includes."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import matplotlib
import mne

from mne_calderon._core.runtime.limits import usable_cores

matplotlib.use("agg")
mne.set_log_level("warning")
ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("MNE_CALDERON_DATA", ROOT.parent / "shared" / "data"))
RESULTS = ROOT / "docs" / "results"


def sample_model(ico=4, **options):
    return mne.make_bem_model(
        "sample", ico=ico, subjects_dir=DATA / "subjects", **options
    )


def standard_inputs(spacing=5.5):
    """Return info, trans and src. The default spacing gives 7,799 sources."""
    inner = sample_model()[-1]
    surface = dict(rr=inner["rr"] * 1000, tris=inner["tris"])
    src = mne.setup_volume_source_space(None, pos=spacing, surface=surface, mindist=5.0)
    info = mne.io.read_info(DATA / "sample-ave.fif.gz")
    return info, mne.read_trans(DATA / "sample-trans.fif"), src


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def peak_gb():
    """Return this process's own peak memory; on Linux, rusage inherits the parent's."""
    if sys.platform == "linux":
        return (
            int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
            * 1024e-9
        )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def machine():
    cpu, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.exists():
        names = [
            line for line in listing.read_text().splitlines() if "model name" in line
        ]
        cpu = names[0].split(": ")[1] if names else cpu
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("mne", "numpy", "scipy", "numba")
    )
    return f"Measured on {usable_cores()} cores of {cpu}, with {packages}."


def write_table(name, header, rows, note=""):
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    text += f"\n{note}\n" if note else ""
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")
    print(f"\n{name}\n{text}", flush=True)
