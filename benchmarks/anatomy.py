"""Heads from segmentations: their errors against known surfaces.

Name the parts to run, or none for all: spheres, folded, sample, figure.
"""

import warnings

import nibabel
import numpy as np
from matplotlib import pyplot as plt

import mne_calderon as mc
from mne_calderon._anatomy.images.raster import grid_around, rasterize
from mne_calderon._core.geometry.mesh import Mesh, join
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
    run_parts,
    sample_model,
    standard_inputs,
    write_table,
)

FOUR = {1: "scalp", 2: "skull", 3: "csf", 4: "grey"}
HEADER = ["Head model", "Triangles", "Sources kept", "Total, %", "Shape, %"]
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
        "Sampled on 1 mm voxels": mc.mesh_segmentation(image, FOUR),
        "`add_csf`, hemispheres overlapping": mc.add_csf(
            mc.make_bem_model(surfaces, [0.43, 0.01, 0.33]), overlapping
        ),
    }
    rows = [compare(k, m, solve(m, *inputs), *reference) for k, m in models.items()]
    write_table("anatomy_folded", HEADER, rows)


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


def figure():
    model = mc.add_csf(sample_model(), ASEG)
    drawn = mc.viz.plot_surfaces(model, position_mm=(-22, 5, 45), show=False)
    for ax, heights in zip(drawn.axes, ((-80, 125), (-80, 125), (-103, 102))):
        ax.set(xlim=(-108, 108), ylim=heights)
    drawn.set_size_inches(11, 4.2)
    drawn.savefig(RESULTS / "anatomy.png", dpi=90)
    plt.close(drawn)


if __name__ == "__main__":
    run_parts(__doc__, spheres, folded, sample, figure)
