import nibabel
import numpy as np
import pytest
from helpers import electrodes, lead_field, small_head
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import mne_calderon as mc

pytestmark = pytest.mark.usefixtures("shared_matrices")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_sections_lie_on_the_surfaces_and_over_the_mri(tmp_path):
    volume = np.zeros((64, 64, 64), np.uint8)
    lia = 4.0 * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    image = nibabel.MGHImage(volume, nibabel.affines.from_matvec(lia))
    spot = np.array([40.0, 0, 20])
    voxel = np.linalg.inv(image.header.get_vox2ras_tkr()) @ np.r_[spot, 1]
    volume[tuple(voxel[:3].round().astype(int))] = 255
    nibabel.MGHImage(volume, image.affine).to_filename(tmp_path / "T1.mgz")
    coronal = mc.viz.plot_surfaces(
        small_head(3), mri=tmp_path / "T1.mgz", position_mm=(0, 0, 0)
    ).axes[1]
    for lines, radius in zip(coronal.collections, (80, 85, 92), strict=True):
        assert_allclose(np.linalg.norm(lines.get_segments(), axis=2), radius, rtol=0.01)
    pixels = coronal.images[0].get_array()
    left, right, bottom, top = coronal.images[0].get_extent()
    up, across = (np.argwhere(pixels > 0).mean(axis=0) + 0.5) / pixels.shape
    place = left + across * (right - left), bottom + up * (top - bottom)
    assert_allclose(place, spot[::2], atol=0.3)


def test_thickness():
    figure = mc.viz.plot_thickness(small_head())
    assert_allclose(figure.axes[3].collections[0].get_array(), 7, rtol=0.03)


def test_electrodes(small_bem):
    vertices = small_head()[2]["rr"][:10]
    figure = mc.viz.plot_electrodes(electrodes(vertices * 97 / 92), None, small_bem)
    *_, feet, dots = figure.axes[2].collections
    assert_allclose(feet.get_offsets(), 1e3 * vertices[:, :2], atol=1e-9)
    assert_allclose(dots.get_array(), 5)


def test_scalp_potential_and_convergence():
    bem, position, moment = (
        mc.make_bem_solution(small_head(), solver="gmres"),
        [0.01, 0.02, 0.04],
        [1e-8, 0, 2e-8],
    )
    with pytest.raises(ValueError, match="solved nothing"):
        mc.viz.plot_convergence(bem)
    drawn = (
        mc.viz.plot_scalp_potential(bem, position, moment)
        .axes[0]
        .collections[0]
        .get_array()
    )
    expected = (
        1e6
        * lead_field(bem, electrodes(small_head()[2]["rr"][:20]), [position])[:, 0]
        @ moment
    )
    assert_allclose(drawn[:20], expected, atol=1e-3 * abs(expected).max())
    assert_allclose(
        mc.viz.plot_convergence(bem).axes[0].lines[0].get_ydata(),
        bem.last_solve.residuals,
    )
