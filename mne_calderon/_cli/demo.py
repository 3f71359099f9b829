"""From a head model to a localised source, with nothing to download."""

import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from matplotlib import pyplot as plt

from .._adapter.base.files import atomic_write, writable_file
from .._adapter.model.head_model import HeadModel
from .._adapter.outputs.forward import write_forward_solution
from .._api.bem import make_bem_solution
from .._api.forward import make_forward_solution
from .._api.montage import fit_montage
from .._api.sloreta import apply_sloreta
from .._api.subject import make_subject, subject_head
from .._api.template import template_head
from .._core.geometry.mesh import unit
from .._report.facts import gather
from .._report.page import write_page

# In MRI coordinates, on no grid point.
_POSITION, _AMPLITUDE = np.array([-0.0392, -0.0167, 0.0497]), 50e-9
_SPACING_MM, _NOISE = 6.0, 0.1e-6


class _Scene(NamedTuple):
    """A head model, its sources, the one to simulate, and words for where they lie."""

    model: HeadModel
    src: mne.SourceSpaces
    position: np.ndarray
    normal: np.ndarray
    where: str


def _dipoles(points: np.ndarray, normals: np.ndarray) -> mne.SourceSpaces:
    return mne.setup_volume_source_space(pos=dict(rr=points, nn=normals))


def _cortex_with_csf(n_jobs: int | None) -> _Scene:
    with tempfile.TemporaryDirectory() as folder:
        make_subject(None, "template", folder, n_jobs=n_jobs)
        model = subject_head("template", folder, n_jobs=n_jobs)
        src = mne.setup_source_space(
            "template", "ico4", subjects_dir=folder, add_dist=False
        )
    left = src[0]
    vertex = np.linalg.norm(left["rr"] - _POSITION, axis=1).argmin()
    where = f"on a cortex with sources about {_SPACING_MM:g} mm apart"
    return _Scene(model, src, left["rr"][vertex], left["nn"][vertex], where)


def _grid_in_shells(ico: int) -> _Scene:
    model = template_head(ico)
    inner_skull = dict(rr=1e3 * model[-1]["rr"], tris=model[-1]["tris"])
    edge_mm = 112 / 2**ico
    (grid,) = mne.setup_volume_source_space(
        pos=_SPACING_MM, surface=inner_skull, mindist=edge_mm
    )
    # The sources point outwards, for want of a cortex to orient them.
    points, center = grid["rr"][grid["vertno"]], model[-1]["rr"].mean(axis=0)
    src, where = (
        _dipoles(points, unit(points - center)),
        f"on a {_SPACING_MM:g} mm grid",
    )
    return _Scene(model, src, _POSITION, unit(_POSITION - center), where)


def _draw(
    path: Path,
    evoked: mne.Evoked,
    points: np.ndarray,
    power: np.ndarray,
    true: np.ndarray,
) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    mne.viz.plot_topomap(
        1e6 * evoked.data[:, 0], evoked.info, axes=axes[0], sphere="auto", show=False
    )
    axes[0].set_title("Simulated EEG")
    order = np.argsort(power)
    for ax, title, shown in (
        (axes[1], "from above", [0, 1]),
        (axes[2], "from the right", [1, 2]),
    ):
        dots = ax.scatter(
            *1e3 * points[order][:, shown].T,
            c=power[order] / power.max(),
            s=28,
            cmap="magma",
        )
        ax.plot(
            *1e3 * true[shown],
            "+",
            color="tab:blue",
            ms=14,
            mew=2,
            label="true source",
        )
        labels = [f"{'xyz'[axis]} (mm)" for axis in shown]
        ax.set(
            aspect="equal",
            title=f"sLORETA, {title}",
            xlabel=labels[0],
            ylabel=labels[1],
        )
    axes[2].legend(loc="lower right")
    figure.colorbar(dots, ax=axes[2], label="relative amplitude", shrink=0.8)
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=100)
    plt.close(figure)


def run_demo(
    folder: Path, ico: int | None, n_jobs: int | None, overwrite: bool
) -> None:
    """Compute a forward solution, localise a simulated source, and save them with a report."""
    folder.mkdir(parents=True, exist_ok=True)
    names = "demo-fwd.fif", "demo.png", "demo.html"
    fwd_path, figure_path, page = (writable_file(folder / n, overwrite) for n in names)
    print("The first run also compiles the solver, which takes up to a minute.")
    if ico is None and find_spec("nilearn"):
        print(
            "The head model is the template with CSF, and the sources lie on its cortex."
        )
        model, src, position, normal, where = _cortex_with_csf(n_jobs)
    else:
        print(
            "The head model is the template as three shells. For the one with CSF and a "
            'cortex, leave out --ico and install the extra: pip install "mne-calderon[mri]"'
        )
        model, src, position, normal, where = _grid_in_shells(ico or 4)
    cap = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
    info, trans = fit_montage(info, model)

    start = time.perf_counter()
    bem = make_bem_solution(model, n_jobs=n_jobs)
    fwd = make_forward_solution(info, trans, src, bem)
    print(
        f"Forward solution: {bem.n_unknowns:,} unknowns, {fwd['nchan']} electrodes and "
        f"{fwd['nsource']:,} sources in {time.perf_counter() - start:.1f} s"
    )

    truth = make_forward_solution(
        info, trans, _dipoles(position[None], normal[None]), bem
    )
    data = truth["sol"]["data"] @ (_AMPLITUDE * truth["src"][0]["nn"][0])
    data += np.random.default_rng(0).normal(0, _NOISE, len(data))
    evoked = mne.EvokedArray(data[:, None], info).set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(evoked.info, std=dict(eeg=_NOISE))
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, loose=1)
    power = apply_sloreta(evoked, inverse, 1 / 100).data[:, 0]
    points = mne.transforms.apply_trans(trans, fwd["source_rr"])
    error = 1e3 * np.linalg.norm(points[power.argmax()] - position)
    print(f"sLORETA localisation error: {error:.1f} mm, {where}")

    write_forward_solution(fwd_path, fwd, overwrite=overwrite)
    _draw(figure_path, evoked, points, power, position)
    write_page(
        page, "The template head model", gather(bem, None, info, trans, fwd, src)
    )
    print(f"Wrote {fwd_path}, {figure_path} and the report {page}")
