"""What a standard cap costs on the template, and how well digitised points are fitted."""

import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
from matplotlib import pyplot as plt
from mne.transforms import apply_trans

import mne_calderon as mc
from mne_calderon._anatomy.folders.folder import template_file, template_scalp
from mne_calderon._core.geometry.mesh import unit
from tests.bids_data import error_in_mm, true_trans
from tests.helpers import gain_of, sources, spiral

from .common import DATA, RESULTS, dipole_errors, run_parts, write_table

TEMPLATE_TRANS = mne.read_trans(template_file("trans"))


def cap(name, channels=None):
    montage = mne.channels.make_standard_montage(name)
    return mne.create_info(channels or montage.ch_names, 1000.0, "eeg").set_montage(
        montage
    )


def on_scalp(info, trans, bem):
    return apply_trans(trans, mc.project_electrodes(info, trans, bem)[0])


def errors():
    """Record with the electrodes of fsaverage_1005, and fit with those of a cap."""
    warnings.filterwarnings("ignore", ".*drawn on a sphere")
    bem, rows = mc.make_bem_solution(mc.template_head()), []
    inner, center = bem.surfs[-1]["rr"], np.array([0, -0.02, 0.005])
    under = inner[(unit(inner - center) @ spiral(160)[:100].T).argmax(axis=0)]
    points = under - 0.018 * unit(under - center)
    for name in ("biosemi64", "easycap-M1"):
        known = mne.channels.make_standard_montage("fsaverage_1005").ch_names
        channels = [n for n in cap(name)["ch_names"] if n in known]
        true = cap("fsaverage_1005", channels), TEMPLATE_TRANS
        gain = gain_of(mc.make_forward_solution(*true, sources(points), bem))
        for label, placed in (
            ('`trans="fsaverage"`', (cap(name, channels), TEMPLATE_TRANS)),
            ("`fit_montage`", mc.fit_montage(cap(name, channels), bem)),
        ):
            gaps = np.linalg.norm(on_scalp(*placed, bem) - on_scalp(*true, bem), axis=1)
            medians = map(
                np.median, (1e3 * gaps, *dipole_errors(gain, points, *placed, bem))
            )
            rows.append([f"`{name}`", label, *(f"{m:.1f}" for m in medians)])
    header = ["Cap", "Placed by", "Electrodes, mm", "Dipoles, mm", "Goodness of fit, %"]
    write_table("caps", header, rows)


def coregistration_rows(label, model, fiducials, folder):
    info = mne.io.read_info(DATA / "sample-ave.fif.gz")
    true = mne.Transform("head", "mri", true_trans(DATA, folder))
    parts = {
        "Electrodes and head shape": (1, 2, 3, 4),
        "Electrodes": (1, 3),
        "Head shape": (1, 2, 4),
    }
    for name, kinds in parts.items():
        picks = mne.pick_types(info, meg=4 in kinds, eeg=3 in kinds, exclude=[])
        part = mne.pick_info(info, picks)
        with part._unlock():
            part["dig"] = [point for point in part["dig"] if point["kind"] in kinds]
        trans, electrodes = mc.coregister(part, model, fiducials), ""
        if 3 in kinds:
            placed = on_scalp(*mc.fit_montage(part, model, fiducials), model)
            gaps = np.linalg.norm(placed - on_scalp(part, true, model), axis=1)
            electrodes = f"{1e3 * np.median(gaps):.1f}"
        yield [
            label,
            name,
            f"{error_in_mm(DATA, trans['trans'], folder):.1f}",
            electrodes,
        ]


def coregistration():
    subjects, marked = DATA / "subjects", DATA / "reference/sample-fiducials.fif"
    sample, rows = subjects / "sample", []
    with tempfile.TemporaryDirectory() as made:
        mc.make_subject(sample / "mri/T1.mgz", "t1", made)
        model = mc.subject_head("t1", made)
        rows += coregistration_rows("From the T1", model, None, Path(made) / "t1")
    model = mne.make_bem_model("sample", subjects_dir=subjects)
    rows += coregistration_rows(
        "FLASH surfaces, marked fiducials", model, marked, sample
    )
    rows += coregistration_rows("FLASH surfaces, no fiducials", model, None, sample)
    header = ["Head model", "Points", "Brain, mm", "Electrodes, mm"]
    write_table("coregistration", header, rows)


def figure():
    scalp, head = template_scalp().mesh, mc.template_head()
    drawn, axes = plt.subplots(1, 4, figsize=(11, 3.3), layout="constrained")
    panels = {
        'biosemi64, trans="fsaverage"': (cap("biosemi64"), TEMPLATE_TRANS),
        **{
            f"{name}, fitted": mc.fit_montage(cap(name), head)
            for name in ("biosemi64", "biosemi256", "GSN-HydroCel-129")
        },
    }
    for ax, (title, (info, trans)) in zip(axes, panels.items()):
        ax.tripcolor(
            *scalp.vertices[:, 1:].T,
            scalp.vertex_normals @ [0.8, 0.3, 0.3],
            triangles=scalp.triangles[np.argsort(scalp.centroids[:, 0])],
            shading="gouraud",
            cmap="gray",
            vmax=1.2,
        )
        points = apply_trans(trans, [channel["loc"][:3] for channel in info["chs"]])
        ax.plot(*points[points[:, 0] > -0.005, 1:].T, ".", color="crimson")
        ax.set(title=title, aspect="equal", xlim=(-0.13, 0.11), ylim=(-0.12, 0.12))
        ax.axis("off")
    drawn.savefig(RESULTS / "caps.png", dpi=85)
    plt.close(drawn)


if __name__ == "__main__":
    run_parts(__doc__, errors, coregistration, figure)
