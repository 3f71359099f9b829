"""How exactly each kind of head model is solved, and what that adds to its error."""

import warnings

import numpy as np
import pytest
from helpers import at_depths, electrodes, gain_of, percent_error, sources, spiral
from patched_heads import every_kind
from phantoms import ball_aseg, distance, sample

import mne_calderon as mc
from mne_calderon._api.bem import as_bem
from mne_calderon._core.operators.fineness import EXACT, QUICK, ROUGH, choose_fineness


def fineness_of(model, tol=None):
    return choose_fineness(as_bem(model, None)._solver.conductor.head, tol)


@pytest.mark.parametrize("route", ["mesh_segmentation", "add_csf"])
def test_only_a_mesh_of_the_default_size_is_solved_quickly(route, tmp_path):
    shells = mc.analytic.sphere_surfaces([0.08, 0.086, 0.092], [0.33, 0.01, 0.43], 2)

    def build(**size):
        if route == "add_csf":
            return mc.add_csf(shells, ball_aseg(), **size)
        image = sample(lambda *at: distance(*at) < 70, 5 * np.eye(3), 80)
        return mc.mesh_segmentation(image, {1: "brain"}, **size)

    model = build()
    assert fineness_of(shells) == EXACT
    assert fineness_of(build(n_triangles=3000)) == ROUGH
    assert fineness_of(model) == QUICK
    assert fineness_of(model, 1e-3) == ROUGH._replace(tol=1e-3)
    assert fineness_of(model, 1e-5) == EXACT
    as_bem(model, None).save(tmp_path / "a-bem.npz")
    assert fineness_of(mc.read_bem_solution(tmp_path / "a-bem.npz").surfs) == QUICK


@pytest.mark.slow
def test_the_defaults_for_voxels_stay_within_their_share_of_the_error():
    """Thin CSF in folds is what magnifies the errors of compression."""

    def label_at(x, y, z):
        r, fold = distance(x, y, z), abs(np.sin(x / 12) + np.sin(y / 14))
        return np.select(
            [(r < 70) & ((fold > 0.15) | (r < 45)), r < 74, r < 82, r < 90],
            [1, 2, 3, 4],
        )

    def gain(bem, info):
        with warnings.catch_warnings(action="ignore"):
            return gain_of(mc.make_forward_solution(info, None, src, bem))

    tissues = dict(enumerate(["brain", "csf", "skull", "scalp"], 1))
    model = mc.mesh_segmentation(
        sample(label_at, 2 * np.eye(3), 96), tissues, None, 9000
    )
    src, info = sources(at_depths([1, 5, 15], 100, 0.07)), electrodes(0.09 * spiral(16))
    rough, fine = (
        mc.make_bem_solution(model, solver="gmres", tol=t) for t in (None, 2e-6)
    )
    errors = percent_error(gain(rough, info), gain(fine, info))
    assert np.median(errors) < 0.1 and errors.max() < 1
    assert rough._solver.operators.nbytes < 0.7 * fine._solver.operators.nbytes
    assert (
        fine.last_solve.residuals[-1] <= 2e-6 < rough.last_solve.residuals[-1] <= 1e-4
    )

    flagged = [dict(patch, default_size=True) for patch in model]
    quick = mc.make_bem_solution(flagged, solver="gmres")
    # The ratio is 0.93. Coarser skeletons would save more, at the cost of the accuracy below.
    assert quick._solver.operators.nbytes < 0.95 * rough._solver.operators.nbytes
    for info, average in every_kind(0.09):
        errors = percent_error(gain(quick, info), gain(fine, info), average)
        assert np.median(errors) < 0.3 and np.percentile(errors, 99) < 2
