"""Heads from segmentations: their errors, and their cost beside MNE's three layers.

Name the parts to run, or none for all: spheres, folded, colin, sample, speed, figure.
"""

import warnings

import nibabel
import numpy as np
from matplotlib import pyplot as plt

import mne_calderon as mc
from mne_calderon._core.geometry.mesh import Mesh, join
from mne_calderon._core.meshing.cranium import grid_around
from mne_calderon._core.meshing.raster import rasterize
from tests.helpers import (
    at_depths,
    electrodes,
    gain_of,
    percent_error,
    sources,
    spiral,
)
from tests.phantoms import FOUR_RADII, FOUR_SIGMAS, FOUR_TISSUES, four_spheres

from .common import (
    ASEG,
    DATA,
    RESULTS,
    in_fresh_process,
    machine,
    peak_gb,
    run_parts,
    sample_model,
    standard_inputs,
    timed,
    write_table,
)
from .speed import peer

COLIN = DATA / "colin27-labels.nii.gz"
FIVE = {1: "scalp", 2: "skull", 3: "csf", 4: "grey", 5: "white", 6: "air"}
TISSUES = dict(four=FIVE | {5: "grey"}, five=FIVE)
HEADER = ["Head", "Triangles", "Sources kept", "Total, %", "Shape, %"]
warnings.filterwarnings(
    "ignore", ".*(too shallow|sources into the brain|no cerebellum)"
)


def solve(model, info, src, trans=None, **options):
    """Return the gain, and the vertices that it is for."""
    bem = mc.make_bem_solution(model)
    fwd = mc.make_forward_solution(info, trans, src, bem, **dict(meg=False) | options)
    return gain_of(fwd), fwd["src"][0]["vertno"]


def compare(label, model, result, reference, vertices=None):
    """Return a row of median errors, over the sources that both have."""
    gain, kept = result
    vertices = np.arange(reference.shape[1]) if vertices is None else vertices
    pair = gain[:, np.isin(kept, vertices)], reference[:, np.isin(vertices, kept)]
    pair = [g - g.mean(axis=0) for g in pair]
    shape = percent_error(*(g / np.linalg.norm(g, axis=0) for g in pair))
    return [
        label,
        f"{sum(patch['ntri'] for patch in model):,}",
        f"{pair[0].shape[1]:,} of {len(vertices):,}",
        f"{np.median(percent_error(*pair)):.2f}",
        f"{np.median(shape):.2f}",
    ]


def spheres():
    points, dipoles = (
        0.092 * spiral(64),
        at_depths([2, 5, 10, 20, 40], 60, FOUR_RADII[0]),
    )
    exact = mc.analytic.sphere_potential(points, dipoles, FOUR_RADII, FOUR_SIGMAS)
    rows = []
    for voxel, n_triangles in ((1, 10_000), (2, 10_000)):
        model = mc.mesh_segmentation(
            four_spheres(voxel), FOUR_TISSUES, None, n_triangles
        )
        result = solve(model, electrodes(points), sources(dipoles))
        rows.append(compare(f"{voxel} mm voxels", model, result, exact))
    write_table("anatomy_spheres", HEADER, rows)


def folded():
    head = np.load(DATA / "folded-head.npz")
    shells = ["outer_skin", "outer_skull", "inner_skull"]
    surfaces = [(head[f"{n}_rr"], head[f"{n}_tris"]) for n in shells]
    parted, overlapping = (
        [(head[f"{n}{kind}_rr"], head[f"{n}_tris"]) for n in ("lh", "rh")]
        for kind in ("_parted", "")
    )
    inputs = electrodes(head["pos"]), sources(head["rr"])
    original = mc.make_bem_model(surfaces + parted, [0.43, 0.01, 1.79, 0.33, 0.33])
    reference = solve(original, *inputs)

    meshes = [Mesh(surf["rr"], surf["tris"]) for surf in original]
    labels, affine = grid_around(meshes[0], 1e-3)
    labels[:] = 0
    for label, mesh in enumerate([*meshes[:3], join(meshes[3:])], 1):
        labels[rasterize(mesh, affine, labels.shape)] = label
    image = nibabel.Nifti1Image(labels, np.diag([1e3, 1e3, 1e3, 1]) @ affine)
    models = {
        "Sampled on 1 mm voxels": mc.mesh_segmentation(image, TISSUES["four"]),
        "`add_csf`, hemispheres overlapping": mc.add_csf(
            mc.make_bem_model(surfaces, [0.43, 0.01, 0.33]), overlapping
        ),
    }
    rows = [compare(k, m, solve(m, *inputs), *reference) for k, m in models.items()]
    write_table("anatomy_folded", HEADER, rows)


def colin():
    voxels, rows = np.load(DATA / "reference/voxel-colin27-eeg.npz"), []
    for name, tissues in TISSUES.items():
        model = mc.mesh_segmentation(COLIN, tissues)
        result = solve(model, electrodes(voxels["pos"]), sources(voxels["rr"]))
        rows.append(compare(f"Colin27, {name} tissues", model, result, voxels[name]))
    write_table(
        "anatomy_colin", HEADER, rows, f"The peak memory was {peak_gb():.1f} GB."
    )


def sample():
    info, trans, src = standard_inputs()
    default = mc.add_csf(sample_model(), ASEG)
    doubled = mc.add_csf(
        sample_model(), ASEG, n_triangles=2 * sum(p["ntri"] for p in default)
    )
    reference = solve(doubled, info, src, trans)
    rows = [
        compare(label, model, solve(model, info, src, trans), *reference)
        for label, model in (("`add_csf`", default), ("No CSF", sample_model()))
    ]
    write_table("anatomy_sample", HEADER, rows)


def colin_job():
    first, model = timed(mc.mesh_segmentation, COLIN, TISSUES["four"])
    scalp = next(patch["rr"] for patch in model if patch["name"] == "scalp/air")
    center = np.array([0, -0.018, 0])
    rays = (scalp - center) / np.linalg.norm(scalp - center, axis=1, keepdims=True)
    info = electrodes(scalp[(rays @ spiral(128)[:64].T).argmax(axis=0)])
    src = sources(np.load(DATA / "reference/voxel-colin27-eeg.npz")["rr"])
    return first, timed(solve, model, info, src)[0], peak_gb()


def sample_job():
    (info, trans, src), three_layers = standard_inputs(), sample_model()
    first, model = timed(mc.add_csf, three_layers, ASEG)
    return first, timed(solve, model, info, src, trans, meg=True)[0], peak_gb()


def speed():
    stock, rows = in_fresh_process(peer, "mne", ["eeg", "meg"]), []
    for label, job, case in (
        ("Colin27, four tissues, 64 electrodes", colin_job, "eeg"),
        ("Sample subject, `add_csf`, MEG + EEG", sample_job, "meg"),
    ):
        meshing, solving, memory = in_fresh_process(job)
        times = [f"{seconds:.0f}" for seconds in (meshing, solving, stock[case][0])]
        ratio = (meshing + solving) / stock[case][0]
        rows.append([label, *times, f"{ratio:.1f}", f"{memory:.1f}"])
        print(rows[-1], flush=True)
    header = ["Case", "Meshing, s", "Solving, s", "MNE, s", "Ours / MNE", "Ours, GB"]
    write_table("anatomy_speed", header, rows, machine())


def figure():
    model = mc.add_csf(sample_model(), ASEG)
    drawn = mc.viz.plot_surfaces(model, position_mm=(-22, 5, 45), show=False)
    for ax, heights in zip(drawn.axes, ((-80, 125), (-80, 125), (-103, 102))):
        ax.set(xlim=(-108, 108), ylim=heights)
    drawn.set_size_inches(11, 4.2)
    drawn.savefig(RESULTS / "anatomy.png", dpi=90)
    plt.close(drawn)


if __name__ == "__main__":
    run_parts(__doc__, spheres, folded, colin, sample, speed, figure)
