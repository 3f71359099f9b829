"""The standard case, isolated timing, and the tables in the manual."""

import argparse
import multiprocessing
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import matplotlib
import mne
import numpy as np

import mne_calderon as mc
from mne_calderon._adapter.base.files import atomic_write
from mne_calderon._core.runtime.limits import usable_cores
from tests.fetch_data import DATA, hint
from tests.helpers import directions, electrodes, sources

matplotlib.use("agg")
mne.set_log_level("warning")
ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
RESULTS = DOCS / "results"
ASEG = DATA / "subjects/sample/mri/aseg.mgz"
HAS_DATA = (DATA / "sample-ave.fif.gz").is_file()


def sample_model(ico=4, **options):
    if not HAS_DATA:
        raise SystemExit(f"No data in {DATA}; {hint('sample-ave.fif.gz')}.")
    return mne.make_bem_model(
        "sample", ico=ico, subjects_dir=DATA / "subjects", **options
    )


def _grid(model, spacing):
    surface = dict(rr=model[-1]["rr"] * 1000, tris=model[-1]["tris"])
    return mne.setup_volume_source_space(
        None, pos=spacing, surface=surface, mindist=5.0
    )


def template_inputs(spacing=5.5):
    """Return info, trans and src for the template head, with 64 electrodes."""
    montage = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(montage.ch_names, 1000.0, "eeg").set_montage(montage)
    head = mc.template_head()
    return *mc.fit_montage(info, head), _grid(head, spacing)


def standard_inputs(spacing=5.5):
    """Return info, trans and src. The default spacing gives 7,799 sources."""
    src = _grid(sample_model(), spacing)
    info = mne.io.read_info(DATA / "sample-ave.fif.gz")
    return info, mne.read_trans(DATA / "sample-trans.fif"), src


def dense_cap_inputs():
    """Return the standard inputs, with the 256 electrodes of a BioSemi cap on the scalp."""
    montage = mne.channels.make_standard_montage("biosemi256")
    info = mne.create_info(montage.ch_names, 1000.0, "eeg").set_montage(montage)
    _, trans, src = standard_inputs()
    for channel, point in zip(
        info["chs"], mc.project_electrodes(info, trans, sample_model())[0]
    ):
        channel["loc"][:3] = point
    return info, trans, src


def folded_head():
    """Return three shells around two folded hemispheres, and info, trans and src."""
    arrays = np.load(DATA / "folded-head.npz")
    sigmas = dict(
        outer_skin=0.43,
        outer_skull=0.01,
        inner_skull=1.79,
        lh_parted=0.33,
        rh_parted=0.33,
    )
    model = [
        dict(
            rr=arrays[f"{name}_rr"],
            tris=arrays[f"{name.removesuffix('_parted')}_tris"],
            sigma=sigma,
        )
        for name, sigma in sigmas.items()
    ]
    return model, (electrodes(arrays["pos"]), None, sources(arrays["rr"]))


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


def gemm_rate(dtype):
    """Return the best rate of operations in a product of matrices."""
    a, b = np.ones((2, 2000, 2000), dtype)
    return 2 * 2000**3 / min(timed(np.matmul, a, b)[0] for _ in range(5))


def machine(rate=None):
    cpu, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.exists():
        names = [
            line for line in listing.read_text().splitlines() if "model name" in line
        ]
        cpu = names[0].split(": ")[1] if names else cpu
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("mne", "numpy", "scipy", "numba")
    )
    return (
        f"Measured on {usable_cores()} cores of {cpu} "
        f"({(rate or gemm_rate(np.float32)) / 1e9:.0f} GFLOP/s in float32), with {packages}."
    )


def print_table(name, header, rows, note=""):
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    text += f"\n{note}\n" if note else ""
    print(f"\n{name}\n{text}", flush=True)
    return text


def write_table(name, header, rows, note=""):
    """Replace the region of the manual that is marked with this name."""
    text = print_table(name, header, rows, note)
    start, end = f"<!-- table: {name} -->", "<!-- end of table -->"
    for page in DOCS.glob("*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(start)
        if found:
            after = rest[rest.index(end) :]
            with atomic_write(page) as draft:
                draft.write_text(
                    f"{before}{start}\n\n{text}\n{after}", encoding="utf-8"
                )
            return
    raise LookupError(f"No page in {DOCS} has the marker {start}")


def run_parts(description, *functions):
    """Run the parts of a benchmark that the command line names, or else all."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="PART")
    names = parser.parse_args().names
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {sorted(unknown)}")
    for name in names or parts:
        parts[name]()


def dipole_errors(gain, points, info, trans, bem):
    """Fit the noise-free map of each source, at a random orientation; return mm."""
    maps = np.einsum("esx,sx->es", gain, 1e-8 * directions(len(points)))
    evoked = mne.EvokedArray(maps, info).set_eeg_reference(projection=True)
    dipoles, _ = mc.fit_dipole(
        evoked, mne.make_ad_hoc_cov(info), bem, trans, min_dist=1
    )
    found = mne.transforms.apply_trans(trans, dipoles.pos)
    return 1e3 * np.linalg.norm(found - points, axis=1), dipoles.gof
