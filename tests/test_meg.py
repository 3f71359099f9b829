import mne
import numpy as np
import pytest
from helpers import (
    at_depths,
    directions,
    for_mne,
    gain_of,
    lead_field,
    magnetometers,
    percent_error,
    sarvas,
    sources,
    spiral,
)
from mne.io.constants import FIFF

import mne_calderon as mc
from mne_calderon.analytic import sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")


@pytest.mark.parametrize("n_layers", [1, 3])
@pytest.mark.parametrize("radius", [0.12, 0.104], ids=["helmet", "on the scalp"])
@pytest.mark.slow
def test_against_sarvas(spheres_ico4, n_layers, radius):
    bem = spheres_ico4 if n_layers == 3 else sphere_surfaces([0.087], [0.3], 4)
    points, normals, dipoles = (
        radius * spiral(30),
        directions(30, 1),
        at_depths([42, 20, 10], 20),
    )
    gain = lead_field(bem, magnetometers(points, normals), dipoles)
    errors = percent_error(gain, sarvas(points, normals, dipoles), average=False)
    assert (np.median(errors.reshape(3, -1), axis=1) < 0.5).all()


@pytest.mark.slow
def test_sample_head_against_mne(data, sample_model, sample_info, sample_trans):
    """MNE's one-layer solver at ico-4; the benchmarks also compare three layers."""
    src = sources(np.load(data / "reference/openmeeg-sample-ico4-eeg.npz")["rr"][::4])
    inner = sample_model(4)[-1:]
    peer = mne.make_bem_solution([dict(inner[0])])
    theirs = mne.make_forward_solution(sample_info, sample_trans, src, peer, eeg=False)
    ours = mc.make_forward_solution(sample_info, sample_trans, src, inner, eeg=False)
    assert ours.ch_names == theirs.ch_names
    for kind in ("mag", "grad"):
        picks = mne.pick_types(ours["info"], meg=kind, exclude=[])
        assert (
            np.median(
                percent_error(gain_of(ours)[picks], gain_of(theirs)[picks], False)
            )
            < 1
        )


def compare_with_mne(info, **options):
    """On a sphere, where MNE's result is exact."""
    center, dipoles = np.array([0, 0, 0.04]), at_depths([30, 15], 10, 0.06)
    surfs = [dict(s, rr=s["rr"] + center) for s in sphere_surfaces([0.06], [0.3], 3)]
    src, sphere = sources(dipoles + center), mne.make_sphere_model(center, None)
    ours = mc.make_forward_solution(
        info, None, src, for_mne(surfs), eeg=False, **options
    )
    theirs = mne.make_forward_solution(info, None, src, sphere, eeg=False, **options)
    assert ours.ch_names == theirs.ch_names == ours["sol"]["row_names"]
    assert percent_error(gain_of(ours), gain_of(theirs), False).max() < 0.5
    return ours


@pytest.mark.oldest
def test_ctf_compensation(data, tmp_path):
    raw = mne.io.read_raw_fif(data / "ctf_comp_raw.fif")
    plain, third = (
        compare_with_mne(raw.apply_gradient_compensation(g).info) for g in (0, 3)
    )
    assert np.median(percent_error(gain_of(third), gain_of(plain), False)) > 1
    mne.write_forward_solution(tmp_path / "a-fwd.fif", third)
    assert (
        mne.read_forward_solution(tmp_path / "a-fwd.fif")["info"].compensation_grade
        == 3
    )


def test_kit(data):
    info = mne.io.read_info(data / "kit_raw.fif")
    compare_with_mne(info, ignore_ref=True)
    info["chs"][0].update(
        kind=FIFF.FIFFV_REF_MEG_CH, coil_type=FIFF.FIFFV_COIL_KIT_REF_MAG
    )
    assert compare_with_mne(info, ignore_ref=True)["nchan"] == 156
    with pytest.raises(NotImplementedError, match="ignore_ref"):
        compare_with_mne(info)


def test_opm_and_custom_coils(tmp_path):
    points = 0.066 * spiral(20) + [0, 0, 0.04]
    compare_with_mne(
        magnetometers(points, spiral(20), FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2)
    )
    (tmp_path / "coils.dat").write_text(
        '2 9999 2 2 1e-2 5e-2 "Axial gradiometer"\n'
        "1.0 0 0 0 0 0 1\n-1.0 0.001 0 0.05 0 0.6 0.8\n"
    )
    with mne.use_coil_def(tmp_path / "coils.dat"):
        compare_with_mne(magnetometers(points, spiral(20), 9999))


def test_sensors_inside_the_head(small_bem):
    info, dipoles = (
        magnetometers(spiral(3) * [[0.088], [0.12], [0.12]], spiral(3)),
        at_depths([40], 2),
    )
    with pytest.raises(RuntimeError, match="1 MEG sensor inside.*M0"):
        lead_field(small_bem, info, dipoles)
    with pytest.warns(RuntimeWarning, match="1 MEG sensor inside"):
        lead_field(small_bem, info, dipoles, on_inside="warn")
    assert np.isfinite(lead_field(small_bem, info, dipoles, on_inside="ignore")).all()
    info["dev_head_t"] = None
    with pytest.raises(ValueError, match="dev_head_t"):
        lead_field(small_bem, info, dipoles)


def test_new_head_position(small_bem):
    points, normals, dipoles = 0.12 * spiral(20), directions(20), at_depths([40], 10)
    info = magnetometers(points, normals)
    for shift in (0, 0.01):
        info["dev_head_t"] = mne.Transform(
            "meg", "head", mne.transforms.translation(shift, 0, 0)
        )
        exact = sarvas(points + [shift, 0, 0], normals, dipoles)
        assert (
            np.median(percent_error(lead_field(small_bem, info, dipoles), exact, False))
            < 1
        )
    info["dev_head_t"]["trans"][2, 3] = 40
    with pytest.warns(RuntimeWarning, match="m from the head model.*in metres"):
        lead_field(small_bem, info, dipoles)


@pytest.mark.slow
def test_compensated_data_without_their_references(data):
    raw = mne.io.read_raw_fif(data / "ctf_comp_raw.fif").apply_gradient_compensation(3)
    with pytest.warns(RuntimeWarning, match="grade 3.*dropped.*'ref_meg'"):
        compare_with_mne(raw.copy().pick("mag").info)
    with pytest.warns(RuntimeWarning, match="grade 3.*ignore_ref is set"):
        compare_with_mne(raw.info, ignore_ref=True)
    # Both cures that the warning names are silent.
    compare_with_mne(raw.copy().pick(["mag", "ref_meg"]).info)
    compare_with_mne(raw.apply_gradient_compensation(0).pick("mag").info)
