import mne
import numpy as np
import pytest
from helpers import (
    RADII,
    allow_shallow,
    at_depths,
    ball,
    electrodes,
    gain_of,
    lead_field,
    magnetometers,
    percent_error,
    sources,
    spiral,
)
from numpy.testing import assert_allclose

import mne_calderon as mc
from mne_calderon.analytic import sphere_potential, sphere_surfaces

DIPOLES = at_depths([42, 20, 10], 10)


@pytest.mark.slow
def test_every_layer_against_the_series():
    """The skull's steep gradient would feel the sag of unrefined facets."""
    points = np.vstack([radius * spiral(8) for radius in (0.05, 0.08, 0.0895, 0.096)])
    bem = mc.make_bem_solution(sphere_surfaces(ico=3), refine=1)
    gain, exact = (
        lead_field(bem, electrodes(points, "seeg"), DIPOLES),
        sphere_potential(points, DIPOLES),
    )
    for layer, expected in zip(np.split(gain, 4), np.split(exact, 4)):
        assert np.median(percent_error(layer, expected, average=False)) < 1


@pytest.mark.slow
def test_continuity_across_interfaces(spheres_ico4):
    spots = []
    for surf in spheres_ico4.surfs:
        corners = surf["rr"][surf["tris"][::1300]]
        spots.append(
            np.vstack([corners[:2, 0], corners[2:3, :2].mean(1), corners[3:].mean(1)])
        )
    # Two micrometres inside, on, and two outside each vertex, edge and face.
    points = np.vstack(
        [s * (1 + d / r) for d in (-2e-6, 0, 2e-6) for s, r in zip(spots, RADII)]
    )
    inside, on, outside = lead_field(
        spheres_ico4, electrodes(points, "ecog"), DIPOLES
    ).reshape(3, 3, 4, -1, 3)
    for surface in range(3):
        for side in (inside, outside):
            assert np.median(percent_error(side[surface], on[surface], False)) < 0.5
    as_eeg = lead_field(spheres_ico4, electrodes(spots[2]), DIPOLES)
    assert np.median(percent_error(on[2], as_eeg, False)) < 0.5


def test_source_on_a_contact(small_bem):
    contact = np.array([0.01, 0.02, 0.03])
    offsets = np.outer([0, 0.25e-3, 0.5e-3, 1e-3], [1, 0, 0])
    with pytest.warns(
        RuntimeWarning, match=r"source\(s\) are within 0.5 mm of a contact"
    ):
        gain = lead_field(small_bem, electrodes([contact], "dbs"), contact - offsets)
    at_surface = 1 / (4 * np.pi * 0.3 * 0.5e-3**2)
    assert_allclose(gain[0, :, 0] / at_surface, [0, 0.5, 1, 0.25], atol=1e-3)


def test_contacts_outside_the_head(small_bem):
    info = electrodes(
        [[0, 0, 0.05], [0, 0, 0.11], [0, 0.092, 0]], ["seeg", "seeg", "eeg"]
    )
    with pytest.raises(ValueError, match="18 mm outside.*E1.*intracranial=False"):
        lead_field(small_bem, info, DIPOLES[:5])
    assert len(lead_field(small_bem, info, DIPOLES[:5], intracranial=False)) == 1


@pytest.fixture
def mixed():
    """Four kinds of electrode in turn, then MEG: not the order of a Forward."""
    kinds = ["seeg", "eeg", "ecog", "dbs"] * 10
    radii = np.tile([0.055, 0.092, 0.076, 0.02], 10)[:, None]
    raw = mne.io.RawArray(np.zeros((40, 1)), electrodes(radii * spiral(40), kinds))
    meg = mne.io.RawArray(np.zeros((5, 1)), magnetometers(0.12 * spiral(5), spiral(5)))
    raw.info["dev_head_t"] = meg.info["dev_head_t"]
    return raw.add_channels([meg]).info


@allow_shallow()
def test_one_call_serves_all_kinds(small_bem, mixed):
    fwd = mc.make_forward_solution(mixed, None, sources(DIPOLES[:10]), small_bem)
    assert fwd.ch_names == fwd["sol"]["row_names"]
    assert sorted(fwd.ch_names) == sorted(mixed.ch_names)
    for picks in mne.channel_indices_by_type(mixed).values():
        if picks:
            part = mne.pick_info(mixed, picks)
            rows = [fwd.ch_names.index(name) for name in part.ch_names]
            assert (
                percent_error(
                    gain_of(fwd)[rows], lead_field(small_bem, part, DIPOLES[:10])
                ).max()
                < 0.01
            )


@pytest.mark.parametrize("name", ["a-fwd.fif", "a-fwd.fif.gz", "a-fwd.h5"])
@pytest.mark.parametrize("long_names", [False, True])
@allow_shallow()
@pytest.mark.oldest
def test_saving_keeps_rows_and_types(small_bem, mixed, tmp_path, name, long_names):
    if long_names:
        mne.rename_channels(mixed, {"E0": "left hippocampus contact 1"})
    mixed["bads"] = ["E2"]
    fwd = mc.make_forward_solution(mixed, None, sources(DIPOLES[:10]), small_bem)
    mne.convert_forward_solution(fwd).save(tmp_path / name)
    again = mne.read_forward_solution(tmp_path / name)
    assert again.ch_names == again["sol"]["row_names"] == fwd.ch_names
    assert again["info"].get_channel_types() == fwd["info"].get_channel_types()
    assert again["info"]["bads"] == ["E2"]
    assert_allclose(gain_of(again), gain_of(fwd), rtol=1e-6)
    with pytest.raises(FileExistsError):
        mc.write_forward_solution(tmp_path / name, fwd)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@allow_shallow()
def test_through_sloreta(small_bem, tmp_path):
    info = electrodes(
        np.vstack([0.076 * spiral(30), 0.033 * spiral(10)]),
        ["ecog"] * 30 + ["seeg"] * 10,
    )
    fwd = mc.make_forward_solution(
        info, None, sources(at_depths([42, 20], 40)), small_bem
    )
    mc.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    evoked = mne.EvokedArray(1e-8 * gain_of(fwd)[:, :, 2], info)
    evoked.set_eeg_reference(projection=True, ch_type=["ecog", "seeg"])
    info = evoked.info
    cov = mne.Covariance(np.full(40, 1e-12), info.ch_names, [], [], nfree=1)
    inverse = mne.minimum_norm.make_inverse_operator(
        info,
        mne.read_forward_solution(tmp_path / "a-fwd.fif"),
        cov,
        fixed=True,
        depth=None,
    )
    stc = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA")
    assert abs(stc.data).argmax(axis=0).tolist() == list(range(80))


def test_bipolar_channels(small_bem):
    points = 0.04 * spiral(2)
    monopolar = lead_field(small_bem, electrodes(points, "seeg"), DIPOLES[:5])
    raw = mne.io.RawArray(np.zeros((2, 1)), electrodes(points, "seeg"))
    info = mne.set_bipolar_reference(raw, "E0", "E1").info
    with pytest.raises(ValueError, match=r"bipolar channels: E0-E1.*loc\[3:6\]"):
        lead_field(small_bem, info, DIPOLES[:5])
    info["chs"][0]["loc"][3:6] = points[1]
    info["chs"][0]["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_EEG
    assert_allclose(
        lead_field(small_bem, info, DIPOLES[:5])[0],
        monopolar[0] - monopolar[1],
        rtol=1e-3,
    )


def test_sources_just_under_a_grid_are_counted(small_bem):
    info, src = (
        electrodes([[0, 0, 0.078]], "ecog"),
        sources([[0, 0, 0.068], [0, 0, 0.03], [0.068, 0, 0]]),
    )
    with pytest.warns(
        RuntimeWarning, match="1 of 3 sources are too shallow.*under a contact"
    ):
        mc.make_forward_solution(info, None, src, small_bem)


@pytest.mark.parametrize("height", [0.001, 0.003, 0.008])
def test_a_scalp_reference_is_an_electrode(small_bem, height):
    contacts, reference = 0.04 * spiral(4), [0, 0, 0.092 + height]
    info = electrodes([*contacts, [0.092, 0, 0]], ["seeg"] * 4 + ["eeg"])
    plain = lead_field(small_bem, info, DIPOLES[:5])
    positions = {ch["ch_name"]: ch["loc"][:3].copy() for ch in info["chs"]}
    info.set_montage(
        mne.channels.make_dig_montage(
            dict(positions, REF=reference), coord_frame="head"
        )
    )
    expected = plain - lead_field(small_bem, electrodes([reference]), DIPOLES[:5])
    gain = lead_field(small_bem, info, DIPOLES[:5])
    assert percent_error(gain, expected, False).max() < 0.01


def test_references_that_are_not_on_the_scalp(small_bem):
    info = electrodes([[0, 0, 0.05], [0, 0.092, 0]], ["seeg", "eeg"])
    plain = lead_field(small_bem, info, DIPOLES[:5])
    for channel in info["chs"]:
        channel["loc"][3:6] = 1, 0, 0
    assert_allclose(lead_field(small_bem, info, DIPOLES[:5]), plain)
    info["chs"][0]["loc"][3:6] = 0, 0, 0.15
    with pytest.raises(ValueError, match="projected onto it: the reference of E0"):
        lead_field(small_bem, info, DIPOLES[:5])
    info["chs"][0]["loc"][3:6] = 0, 0, 0.092
    with pytest.raises(RuntimeError, match=r"reference .* needs a scalp.*loc\[3:6\]"):
        lead_field([ball(0.08, name="inner_skull")], info, DIPOLES[:5], eeg=False)


@allow_shallow()
def test_from_bipolar_channels_to_an_inverse(small_bem):
    info, src = electrodes(0.06 * spiral(30), "seeg"), sources(at_depths([45], 20))
    places = {channel["ch_name"]: channel["loc"][:3].copy() for channel in info["chs"]}
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    monopolar = gain_of(mc.make_forward_solution(info, None, src, small_bem))
    evoked = mne.EvokedArray(1e-8 * monopolar[:, :, 2], info)
    bipolar = mne.set_bipolar_reference(evoked, info.ch_names[:-1], info.ch_names[1:])
    bipolar.set_eeg_reference(projection=True, ch_type="seeg")
    fwd = mc.make_forward_solution(bipolar.info, None, src, small_bem)
    assert percent_error(gain_of(fwd), -np.diff(monopolar, axis=0), False).max() < 0.01
    cov = mne.Covariance(np.full(29, 1e-12), bipolar.ch_names, [], [], nfree=1)
    inverse = mne.minimum_norm.make_inverse_operator(
        bipolar.info, fwd, cov, fixed=True, depth=None
    )
    stc = mne.minimum_norm.apply_inverse(bipolar, inverse, method="sLORETA")
    assert abs(stc.data).argmax(axis=0).tolist() == list(range(20))


@allow_shallow()
def test_simulating_a_recording(small_bem, mixed):
    fwd = mc.make_forward_solution(mixed, None, sources(DIPOLES[:2]), small_bem)
    moments = 1e-8 * np.array([[1, -2, 3], [0, 1, -1]])
    stc = mne.VolSourceEstimate(moments, [np.arange(2)], 0, 1 / mixed["sfreq"])
    raw = mne.apply_forward_raw(fwd, stc, mixed)
    assert raw.ch_names == mixed.ch_names
    expected = gain_of(fwd)[:, :, 2] @ moments
    assert_allclose(raw.get_data(fwd.ch_names), expected, rtol=1e-5)
