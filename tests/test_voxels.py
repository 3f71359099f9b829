"""Our own morphology, filters and interpolation, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from mne_calderon._anatomy.images import sampling, voxels
from mne_calderon._anatomy.registration.affine import _without_peaks
from mne_calderon._core.runtime.threads import thread_budget

# Lines of under one word of bits, of exactly one, and of over two. Each has several tasks.
SHAPES = (40, 9, 21), (19, 12, 64), (35, 5, 131)


@pytest.fixture(params=SHAPES, ids=str)
def noise(request):
    with thread_budget(2):
        yield np.random.default_rng(0).random(request.param, np.float32)


def ball(radius):
    steps = np.indices((2 * int(radius) + 1,) * 3) - int(radius)
    return (steps**2).sum(axis=0) <= radius**2


@pytest.mark.parametrize("radius", [0.5, 1, 1.8, 3.2])
def test_masks_grow_and_shrink_by_a_ball(noise, radius):
    sparse, dense = noise < 0.004, np.asfortranarray(noise > 0.004)
    grown = ndimage.binary_dilation(sparse, ball(radius))
    shrunk = ndimage.binary_erosion(dense, ball(radius), border_value=1)
    assert_array_equal(voxels.dilated(sparse, radius), grown)
    assert_array_equal(voxels.eroded(dense, radius), shrunk)
    assert 0 < grown.mean() < 1


@pytest.mark.parametrize("share", [0.35, 0.7])
def test_pieces_and_cavities(noise, share):
    mask = noise < share
    pieces = ndimage.label(mask)[0]
    largest = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    solid = ndimage.binary_fill_holes(mask)
    assert largest.sum() < mask.sum() < solid.sum()
    assert_array_equal(voxels.largest_piece(mask), largest)
    assert_array_equal(voxels.filled(mask), solid)


def test_filters(noise):
    expected = ndimage.gaussian_filter(noise, 1.7, mode="nearest", truncate=3)
    assert_allclose(sampling.blurred(noise, 1.7), expected, atol=1e-6)
    assert_array_equal(_without_peaks(noise), ndimage.grey_opening(noise, 3))


def test_interpolation_goes_on_beyond_the_grid(noise):
    indices = np.random.default_rng(1).uniform(-0.2, 1.2, (500, 3)) * noise.shape
    expected = ndimage.map_coordinates(noise, indices.T, order=1, mode="nearest")
    found = sampling.values_at(noise, 2 * indices + [5, 6, 7], (5, 6, 7), voxel=2)
    assert_allclose(found, expected, atol=1e-4)


def test_values_on_every_third_voxel_are_spread(noise):
    coarse, indices = noise[::3, ::3, ::3], np.indices(noise.shape) / 3
    spread = ndimage.map_coordinates(coarse, indices, order=1, mode="nearest")
    assert_allclose(sampling.amplified(noise, coarse, 3), noise * spread, atol=1e-6)
    assert_array_equal(sampling.where_below(coarse, 3, noise.shape, 0.4), spread < 0.4)
