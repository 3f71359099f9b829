"""The skin and the skull of a painted head, under what age and scanners do to a T1."""

from itertools import product

import numpy as np
import pytest
from mne.utils import catch_logging
from phantoms import sample
from scans import Painted, labels_of, on_grid_of, top_thicknesses
from scipy.spatial.transform import Rotation

from mne_calderon._anatomy.images.voxels import dilated, eroded
from mne_calderon._anatomy.segmentation import head as tracing
from mne_calderon._anatomy.segmentation import surfaces
from mne_calderon._anatomy.segmentation.envelope import HEIGHTS, Envelope
from mne_calderon._anatomy.segmentation.layers import FIRST_OF_BRAIN

# In mm. The skull is thicker and the CSF wider than the default ratios would make them.
AXES, CSF, BONE, SCALP = np.array([62.0, 76.0, 56.0]), 2.5, 8.0, 9.0


def labels_at(x, y, z):
    """Draw an ellipsoid with the labels of Colin27, and a thick neck."""
    radius = np.sqrt(x**2 + y**2 + z**2) + 1e-6
    share = np.sqrt(sum((c / a) ** 2 for c, a in zip((x, y, z), AXES))) + 1e-9
    height = radius * (1 - 1 / share)
    edges = np.cumsum([-4, 4, CSF, BONE, SCALP])
    labels = np.array([5, 4, 3, 2, 1, 0])[np.searchsorted(edges, height)]
    in_neck = (labels == 0) & (z < 0) & (np.hypot(x, y) < 55)
    return np.select([radius < 13, in_neck], [3, 1], labels)


@pytest.fixture(scope="module")
def head():
    return Painted(sample(labels_at, np.eye(3), np.array([84, 98, 100])))


@pytest.fixture(scope="module")
def aseg(head):
    return head.aseg(2)


@pytest.fixture(scope="module")
def t1(head):
    return head.t1(marrow=0.3, voxel=2).get_fdata()


@pytest.fixture(scope="module")
def known(head):
    return head.labels[::2, ::2, ::2]


def is_the_scalp(found, error=1.2):
    """The layers' thicknesses were drawn along these same rays."""
    return np.quantile(abs(sum(top_thicknesses(found)) - SCALP - BONE), 0.9) < 2 * error


@pytest.mark.parametrize(
    "levels",
    [
        dict(marrow=0.7),
        dict(marrow=1.3),
        dict(marrow=0.1, fat=0.35),
        dict(marrow=0.3, dura=1.4),
    ],
    ids=["grey marrow", "bright marrow", "suppressed fat", "bright dura"],
)
def test_the_skull_under_any_contrast(head, aseg, levels):
    outer, inner = head.errors(labels_of(head.t1(voxel=2, **levels), aseg))
    assert np.median(abs(outer)) < 1.2 and np.mean(abs(outer) < 3) > 0.9
    assert np.median(abs(inner)) < 1.5


def test_a_brain_that_has_grown_into_the_marrow_is_cut_back(head, aseg, known):
    patch = np.zeros(known.shape, bool)
    patch[35:60, 40:70, 60:] = True
    leak = patch & np.isin(known, (2, 3))
    grown = head.image(np.where(leak, 41, aseg.dataobj).astype(np.int16), 2)
    with catch_logging(verbose="info") as log:
        found = labels_of(head.t1(marrow=1.0, voxel=2), grown)
    assert "lie outside the inner skull, most of all at the top" in log.getvalue()
    is_brain = on_grid_of(found, aseg) > FIRST_OF_BRAIN
    assert is_brain[leak & (known == 2)].mean() < 0.15  # along its steep rim
    assert is_brain[patch & (known > 3)].mean() > 0.99
    assert np.quantile(abs(head.errors(found)[0]), 0.95) < 3


def test_a_tilted_slab_gets_its_neck(head, aseg, t1, known):
    _, y, z = np.indices(t1.shape)
    reach = 0.5 * y + z
    kept = reach > reach[known > 3].min() - 2
    found = on_grid_of(labels_of(head.image(t1 * kept, 2), aseg), aseg)
    lost = eroded(known > 0, 2) & ~kept & (z > 8)
    assert np.mean(found[lost] > 0) > 0.95


@pytest.mark.slow
def test_a_raised_background_within_zeros_is_no_scalp(head, aseg, t1):
    noise = np.random.default_rng(0).normal(0.27, 0.03, t1.shape)
    data = np.pad(np.hypot(t1, noise)[1:-1, 1:-1, 1:-4], ((1, 1), (1, 1), (1, 4)))
    assert is_the_scalp(labels_of(head.image(data, 2), aseg))
    with pytest.warns(RuntimeWarning, match=r"air around the head reaches [56]\d %"):
        labels_of(head.image(np.maximum(t1, 1.7 * noise * (t1 < 0.07)), 2), aseg)


def test_a_ghost_is_no_scalp(head, aseg, t1, known):
    ghost = 0.3 * np.roll(t1, 8, axis=2) * (known == 0)
    assert is_the_scalp(labels_of(head.image(np.maximum(t1, ghost), 2), aseg))


def test_a_mask_that_cuts_into_the_head_is_named(head, aseg, t1, known):
    with pytest.raises(ValueError, match="before the skull was stripped"):
        labels_of(head.image(t1 * dilated(known > 3, 6), 2), aseg)
    with pytest.warns(RuntimeWarning, match="A mask has cut into the head"):
        labels_of(head.image(t1 * eroded(known > 0, 3), 2), aseg)


@pytest.mark.parametrize(
    "inner, outer, message",
    [
        (6, 0, "skull came out under 3 mm thick"),
        (9, 6, "skull is as bright as the fat"),
    ],
)
def test_a_wrong_skull_is_noticed(head, aseg, t1, monkeypatch, inner, outer, message):
    trace_skull = tracing.trace_skull

    def misplaced(*args):
        skull = trace_skull(*args)
        return skull._replace(inner=skull.inner + inner, outer=skull.outer + outer)

    monkeypatch.setattr(tracing, "trace_skull", misplaced)
    with pytest.warns(RuntimeWarning) as caught:
        labels_of(head.image(t1, 2), aseg)
    assert any(message in str(warning.message) for warning in caught)


def ellipsoid(pitch):
    places = 3.0 * (np.indices((60,) * 3).T.reshape(-1, 3)[:, ::-1] - 29.5)
    own = Rotation.from_euler("x", -pitch, degrees=True).apply(places)
    return (np.linalg.norm(own / AXES, axis=1) < 1).reshape((60,) * 3)


@pytest.mark.parametrize("pitch", [-30, 40])
def test_the_vault_turns_with_the_head(pitch):
    envelope = Envelope(ellipsoid(pitch + 10), 3)  # a brain's long axis rises by 10°
    top = envelope.normals[envelope.facing[:, 2] > 0.8].mean(axis=0)
    assert abs(np.degrees(np.arctan2(-top[1], top[2])) - pitch) < 5


def test_each_ray_gets_its_cheapest_pair_of_heights(monkeypatch):
    class Uncoupled:
        def smoothed_heights(self, heights, times=1):
            return heights

    monkeypatch.setattr(surfaces, "_ROUGHNESS", 0)
    rng, thicknesses = np.random.default_rng(0), np.arange(2, 9, 0.5)
    inner, outer = rng.random((2, 20, len(HEIGHTS)))
    between = rng.random((20, len(thicknesses)))
    found = surfaces.coupled_surfaces(Uncoupled(), inner, outer, thicknesses, between)
    for ray, heights in enumerate(zip(*found)):
        totals = {
            (low, low + thickness): inner[ray, i] + outer[ray, j] + between[ray, k]
            for (i, low), (k, thickness) in product(
                enumerate(HEIGHTS), enumerate(thicknesses)
            )
            for j in np.flatnonzero(low + thickness == HEIGHTS)
        }
        assert heights == min(totals, key=totals.get)
