"""The series against closed forms and against the conditions that define it."""

import mne
import numpy as np
import pytest
from helpers import (
    RADII,
    SIGMAS,
    at_depths,
    electrodes,
    gain_of,
    percent_error,
    sources,
    spiral,
)
from numpy.testing import assert_allclose

from mne_calderon.analytic import sphere_potential


def test_homogeneous_sphere():
    points, dipoles = (
        0.1 * spiral(20)[:, None],
        np.vstack([at_depths([60, 3], 4), np.zeros(3)]),
    )
    d = points - dipoles
    size = np.linalg.norm(d, axis=2, keepdims=True)
    image = (points * size + 0.1 * d) / (
        0.1 * size * (0.1 * size + (points * d).sum(2, keepdims=True))
    )
    expected = (2 * d / size**3 + image) / (4 * np.pi * 0.3)
    assert_allclose(
        sphere_potential(points[:, 0], dipoles, RADII, [0.3] * 3), expected, atol=1e-7
    )


@pytest.mark.parametrize("layer", range(4))
def test_potential_and_current_are_continuous(layer):
    radii, sigmas, h = (0.08, 0.083, 0.09, 0.1), (0.33, 1.79, 0.005, 0.4), 1e-6
    steps = radii[layer] + h * np.array([-2, -1, 0, 1, 2])
    v = [
        sphere_potential(r * spiral(9), at_depths([30], 2), radii, sigmas)
        for r in steps
    ]
    inside = sigmas[layer] * (3 * v[2] - 4 * v[1] + v[0]) / (2 * h)
    outside = (*sigmas, 0)[layer + 1] * (4 * v[3] - 3 * v[2] - v[4]) / (2 * h)
    assert_allclose(
        inside, outside, atol=1e-5 * sigmas[layer] * abs(v[2]).max() / radii[layer]
    )


@pytest.mark.slow
def test_against_mnes_sphere_model():
    points, dipoles = 0.1 * spiral(40), at_depths([40, 20], 10)
    sphere = mne.make_sphere_model(
        (0, 0, 0), 0.1, relative_radii=np.divide(RADII, 0.1), sigmas=SIGMAS
    )
    fwd = mne.make_forward_solution(electrodes(points), None, sources(dipoles), sphere)
    # MNE approximates the series by three dipoles.
    assert np.median(percent_error(gain_of(fwd), sphere_potential(points, dipoles))) < 1


def test_bad_arguments():
    with pytest.raises(ValueError, match="innermost"):
        sphere_potential(spiral(3), [[0, 0, 0.09]])
    with pytest.raises(ValueError, match="increasing"):
        sphere_potential(spiral(3), [[0, 0, 0]], RADII[::-1])
    with pytest.raises(ValueError, match="one positive value"):
        sphere_potential(spiral(3), [[0, 0, 0]], RADII, [1, 2])
