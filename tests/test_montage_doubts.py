"""Caps whose fiducials are missing or wrong, and names in other spellings."""

import mne
import numpy as np
import pytest
from caps import HEAD, bare, cap, digitised, fitted, gaps, person, to_als
from mne.transforms import apply_trans
from mne.utils import catch_logging
from scipy.spatial.transform import Rotation

import mne_calderon as mc
from mne_calderon._core.scalp.poses import Pose
from mne_calderon._placement.caps import placement

NAMES, POINTS, MARKS = person()


def montage_of(names, points, marks=MARKS):
    given = {} if marks is None else dict(zip(("lpa", "nasion", "rpa"), marks))
    return mne.channels.make_dig_montage(dict(zip(names, points)), **given)


@pytest.fixture(scope="module")
def right():
    return np.array([*fitted(digitised(POINTS, MARKS, NAMES)).values()])


def errors(found, expected):
    return 1e3 * np.linalg.norm([*found.values()] - np.asarray(expected), axis=1)


@pytest.mark.parametrize(
    ("axis", "degrees", "most"),
    [("z", 90, 0.01), ("z", -90, 0.01), ("z", 180, 0.01), ("z", 40, 2), ("x", 35, 2)],
)
def test_a_cap_turned_against_its_fiducials(right, axis, degrees, most):
    points = Rotation.from_euler(axis, degrees, degrees=True).apply(POINTS)
    with pytest.warns(RuntimeWarning, match=f"disagree.*rotated by {abs(degrees)}°"):
        assert errors(fitted(digitised(points, MARKS, NAMES)), right).max() < most


def test_numbered_electrodes_turned_against_their_fiducials():
    with pytest.warns(RuntimeWarning) as caught:
        fitted(digitised(to_als(POINTS), MARKS))
    assert "By its shape, the cap seems rotated" in str(caught[0].message)


@pytest.mark.parametrize("factor", [100, 0.01])
def test_a_head_shape_in_another_unit(right, factor):
    shape = factor * np.repeat(POINTS, 5, axis=0)
    with pytest.warns(RuntimeWarning, match="head-shape points are not in the unit"):
        assert errors(fitted(digitised(POINTS, MARKS, shape=shape)), right).max() < 0.01


def test_a_diverged_fit_is_not_returned(monkeypatch):
    with pytest.raises(ValueError, match="do not agree with each other"):
        fitted(digitised(np.random.default_rng(0).normal(0.05, 0.1, (64, 3)), MARKS))
    collapsed = Pose(np.full(3, 1e-3), np.eye(3), HEAD[0]["rr"][0])
    monkeypatch.setattr(placement, "fit_scaled", lambda *args: collapsed)
    with pytest.raises(ValueError, match="do not agree with each other"):
        fitted(digitised(POINTS, MARKS))


@pytest.mark.parametrize("scale", [0.6, 1.15])
@pytest.mark.parametrize("origin", [[0, 0, 0], [0, 0.01, 0.04], [0, 0.03, 0.04]])
def test_the_head_frame_stands_in_for_fiducials(right, origin, scale):
    with catch_logging(verbose="info") as log:
        found = fitted(digitised(scale * (POINTS - origin), None))
    said = log.getvalue()
    assert "It is assumed that x points to the right ear" in said
    assert ("origin between the ears" in said) != any(origin)
    assert errors(found, right).max() < (5 if any(origin) else 2)


def test_the_sample_as_mne_bids_reads_it_back(sample_info):
    """That keeps the head frame, and loses the fiducials and the head shape."""
    info = mne.pick_info(sample_info, mne.pick_types(sample_info, eeg=True, exclude=[]))
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    found = fitted(digitised(points, None, info["ch_names"]))
    assert np.median(gaps(found, fitted(info))) < 3


def test_what_the_shape_cannot_confirm_warns_and_what_it_belies_is_refused(right):
    with pytest.warns(RuntimeWarning, match="origin between the ears.*cannot confirm"):
        assert errors(fitted(digitised(POINTS[::8], None)), right[::8]).max() < 5
    with pytest.raises(ValueError, match="shape that does not fit its stated head"):
        fitted(digitised(to_als(POINTS), None))
    with pytest.raises(ValueError, match="10-20 names do not match their layout"):
        fitted(digitised(POINTS * [-1, 1, 1], None, NAMES))


def on_sphere(name):
    """Return a standard cap about its middle, changed so that it is none of MNE's."""
    places = mne.channels.make_standard_montage(name).get_positions()["ch_pos"]
    points = np.array([*places.values()])
    polar = np.arccos(points[:, 2] / 0.095) * 90 / 92
    turn = np.arctan2(points[:, 1], points[:, 0])
    ways = np.c_[
        np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar)
    ]
    return list(places), 0.09 * ways


def test_a_numbered_cap_on_a_sphere(right):
    points = np.round(on_sphere("biosemi64")[1], 3)
    with pytest.warns(
        RuntimeWarning, match="equator of the electrodes. sphere passes through Fpz"
    ):
        found = fitted(digitised(points, None))
    assert np.median(errors(found, [*fitted(cap("biosemi64")).values()])) < 2


def test_a_few_channels_land_as_in_their_whole_cap(right):
    picks = [0, 12, 30, 49]
    few = [NAMES[i] for i in picks]
    for marks in (MARKS, None):
        montage = montage_of(NAMES, POINTS, marks)
        whole = fitted(bare(NAMES), montage=montage)
        assert gaps(fitted(bare(few), montage=montage), whole).max() < 1e-6
    picked = mne.pick_info(digitised(POINTS, MARKS, NAMES), picks)
    assert errors(fitted(picked), right[picks]).max() < 0.01
    with pytest.warns(RuntimeWarning, match="only 4 electrodes.*montage="):
        fitted(digitised(POINTS[picks], MARKS, few))
    points, expected = on_sphere("biosemi64")[1][picks], fitted(cap("biosemi64"))
    lower = 0.09 * np.array(
        [[-0.9, 0, -0.43589], [0, 0.9, -0.43589], [0.9, 0, -0.43589]]
    )
    for marks in (lower, None):
        assert gaps(fitted(digitised(points, marks, few)), expected).max() < 1


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (["Fp1", "T7", "Cz"], ["Fp1-A1", "EEG T3-A1", "CZ - A1"]),
        (["Fp1.", "T7", "Cz"], ["EEG FP1-REF", "t7", "Cz.."]),
        (["EEG001", "EEG010", "EEG100"], ["EEG 001", "EEG 10", "100"]),
        (["EEG 001", "A1", "B10"], ["EEG001", "A01", "b10"]),
        (["T3", "T7", "Fp1"], ["t3", "EEG T7-LE", "Fp1"]),
    ],
)
def test_names_in_other_spellings(right, theirs, ours):
    montage = montage_of([*theirs, *(f"x{i}" for i in range(61))], POINTS)
    info, trans = mc.fit_montage(bare(ours), HEAD, montage=montage)
    places = np.array([channel["loc"][:6] for channel in info["chs"]])
    np.testing.assert_allclose(apply_trans(trans, places[:, :3]), right[:3], atol=1e-6)
    assert not places[:, 3:].any()


def test_channels_with_different_references(right):
    montage = montage_of(NAMES, POINTS)
    mixed = mc.fit_montage(bare(["Cz", "Fp1-F7"]), HEAD, montage=montage)[0]
    assert [channel["loc"][3:6].any() for channel in mixed["chs"]] == [False, True]
    info, trans = mc.fit_montage(bare(["Fp1-F7", "F7-T3"]), HEAD, montage=montage)
    found = apply_trans(trans, np.reshape([c["loc"][:6] for c in info["chs"]], (4, 3)))
    expected = right[[NAMES.index(name) for name in ("Fp1", "F7", "F7", "T7")]]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.warns(
        RuntimeWarning, match="different references.*no position for A1, A2"
    ):
        fitted(bare(["Fp1-A1", "Fp2-A2"]), montage=montage)
    with pytest.raises(ValueError, match="no position for Fp1-X, E1;"):
        fitted(bare(["Fp1-X", "E1", "Cz"]), montage=montage)


@pytest.mark.parametrize("name", ["GSN-HydroCel-65_1.0", "GSN-HydroCel-129"])
def test_a_drawn_net_goes_to_cz_though_it_has_no_electrode_there(name):
    info = cap(name)
    names, cz = info["ch_names"], fitted(info)["Cz"]
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    points[:, 1] += 0.5 * points[:, 2].clip(0) ** 2  # another average head
    marks = np.array([point["r"] for point in info["dig"][:3]])
    found = fitted(
        bare([*names[:-1], "VREF"]), montage=montage_of(names, points, marks)
    )
    assert np.linalg.norm(found["VREF"] - cz) < 1e-3
    assert gaps(fitted(digitised(points[:-1], marks, names[:-1])), found).max() < 3


def test_a_digitised_net_keeps_its_layout():
    info = cap("GSN-HydroCel-129")
    points = np.array([channel["loc"][:3] for channel in info["chs"]])
    points += np.random.default_rng(0).normal(0, 1e-3, points.shape)
    marks = np.array([point["r"] for point in info["dig"][:3]])
    found = fitted(digitised(points, marks, info["ch_names"]))
    assert np.linalg.norm(found["Cz"] - fitted(info)["Cz"]) > 5e-3
