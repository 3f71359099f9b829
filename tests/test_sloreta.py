"""sLORETA, against its defining property, its published formula, and MNE's."""

from collections.abc import Iterator
from copy import deepcopy
from functools import cache

import mne
import numpy as np
import pytest
from helpers import (
    IDENTITY,
    allow_shallow,
    ball,
    directions,
    electrodes,
    magnetometers,
    small_head,
    sources,
    spiral,
)
from mne.minimum_norm import apply_inverse, make_inverse_operator
from sharing import quick_only

import mne_calderon as mc

NOISE = dict(eeg=2e-7, mag=2e-14, seeg=1e-6)
GRID = np.r_[0.02 * spiral(10), 0.04 * spiral(30)]


@pytest.fixture(scope="module")
def forward(tmp_path_factory):
    """Return a function from a kind of space and some types of channel to both for them."""
    folder = tmp_path_factory.mktemp("subjects")
    (folder / "s/surf").mkdir(parents=True)
    for side, x in dict(lh=-0.03, rh=0.03).items():
        surf = ball(0.025, (x, 0, 0.01), ico=1)
        for name in ("white", "sphere"):
            mne.write_surface(
                folder / f"s/surf/{side}.{name}", 1e3 * surf["rr"], surf["tris"]
            )
    cortex = mne.setup_source_space("s", "all", subjects_dir=folder, add_dist=False)
    grid = sources(GRID)
    grid[0]["subject_his_id"] = "s"
    spaces = dict(surface=cortex, volume=grid, mixed=cortex + grid)
    shafts = np.vstack(
        [np.outer(np.linspace(0.005, 0.07, 7), way) for way in spiral(5)]
    )
    kinds = ["eeg"] * 40 + ["seeg"] * len(shafts)
    parts = (
        magnetometers(0.12 * spiral(50), spiral(50)),
        electrodes(np.r_[0.092 * spiral(40), shafts + 0.003], kinds),
    )
    parts[1]["dev_head_t"] = parts[0]["dev_head_t"]
    first, second = (mne.EvokedArray(np.zeros((p["nchan"], 1)), p) for p in parts)
    info, bem = first.add_channels([second]).info, mc.make_bem_solution(small_head())

    @cache
    def solved(space):
        with allow_shallow(), pytest.warns(RuntimeWarning, match="contact"):
            return mc.make_forward_solution(info, IDENTITY, spaces[space], bem)

    def get(space, types):
        if types == ["sphere"]:
            own, sphere = parts[0], mne.make_sphere_model((0, 0, 0), None)
            return own, mne.make_forward_solution(own, IDENTITY, spaces[space], sphere)
        picks = [i for i, kind in enumerate(info.get_channel_types()) if kind in types]
        own = mne.pick_info(info, picks)
        return own, mne.pick_channels_forward(solved(space), own["ch_names"])

    return get


def every_source(info, fwd):
    """Return an Evoked with one map for each source, at a random orientation."""
    gain = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)
    maps = np.einsum("csx,sx->cs", gain, 1e-8 * directions(fwd["nsource"]))
    evoked = mne.EvokedArray(maps, info, nave=7)
    if electric := [kind for kind in ("eeg", "seeg") if kind in evoked]:
        evoked.set_eeg_reference(projection=True, ch_type=electric)
    return evoked


def operator(evoked, fwd, **options):
    variances = np.square([NOISE[kind] for kind in evoked.get_channel_types()])
    cov = mne.Covariance(variances, evoked.ch_names, [], [], nfree=1)
    return make_inverse_operator(evoked.info, fwd, cov, **options)


@pytest.mark.filterwarnings("ignore:Could not find MEG or EEG channels to limit depth")
@pytest.mark.parametrize("types", ["eeg", "mag", "mag eeg", "seeg", "sphere"])
@pytest.mark.parametrize("space", quick_only(["surface", "volume", "mixed"], "mixed"))
def test_every_source_is_found(forward, space, types):
    info, fwd = forward(space, types.split())
    evoked = every_source(info, fwd)
    for depth, loose, lambda2 in (None, 1, 1 / 9), (0.8, 0.2, 1e-3), (3, 0.01, 1):
        loose = dict(surface=loose, volume=1, mixed=dict(surface=loose, discrete=1))[
            space
        ]
        inverse = operator(evoked, fwd, depth=depth, loose=loose)
        stc = mc.apply_sloreta(evoked, inverse, lambda2)
        assert stc.data.argmax(axis=0).tolist() == list(range(fwd["nsource"]))
    theirs = apply_inverse(evoked, inverse, 1 / 9, "sLORETA")
    assert type(stc) is type(theirs) and stc.subject == "s"
    if (space, types) == ("mixed", "eeg"):
        assert np.mean(theirs.data.argmax(axis=0) != np.arange(fwd["nsource"])) > 0.1


def test_it_is_the_published_statistic(forward):
    info, fwd = forward("volume", ["mag"])
    evoked = every_source(info, fwd)
    ours = mc.apply_sloreta(evoked, operator(evoked, fwd, depth=None), 0.05).data
    gain = fwd["sol"]["data"].astype(float)
    gram = gain @ gain.T
    kernel = gain.T @ np.linalg.inv(gram + 0.05 * np.trace(gram) / 50 * np.eye(50))
    currents, resolution = kernel @ evoked.data, kernel @ gain
    blocks = [slice(i, i + 3) for i in range(0, len(kernel), 3)]
    squares = [
        (currents[b] * (np.linalg.pinv(resolution[b, b], 1e-12) @ currents[b])).sum(
            axis=0
        )
        for b in blocks
    ]
    ratios = ours / np.sqrt(squares)
    assert np.ptp(ratios) < 1e-3 * ratios.mean()


def test_with_fixed_orientations_it_is_mnes(forward):
    info, fwd = forward("surface", ["mag", "eeg"])
    evoked = every_source(info, fwd)
    fixed = operator(evoked, fwd, fixed=True, depth=0.8)
    expected = apply_inverse(evoked, fixed, 0.2, "sLORETA").data
    atol = 1e-6 * expected.max()
    np.testing.assert_allclose(
        mc.apply_sloreta(evoked, fixed, 0.2).data, expected, atol=atol
    )
    nearly = operator(evoked, fwd, loose=1e-4, depth=0.8)
    normal = mc.apply_sloreta(evoked, nearly, 0.2, pick_ori="normal").data
    assert np.corrcoef(normal.ravel(), expected.ravel())[0, 1] > 0.999


def test_mnes_options_and_kinds_of_data(forward, tmp_path):
    info, fwd = forward("surface", ["mag", "eeg"])
    evoked = every_source(info, fwd)
    inverse = operator(evoked, fwd, loose=0.2)
    before = deepcopy(inverse["eigen_leads"]["data"]), inverse["nave"]
    whole = mc.apply_sloreta(evoked, inverse)

    def check(stc, expected):
        np.testing.assert_allclose(
            stc.data, expected.data, atol=1e-4 * whole.data.max()
        )

    vector = mc.apply_sloreta(evoked, inverse, pick_ori="vector")
    check(vector.magnitude(), whole)
    normal = vector.project("normal", inverse["src"])[0]
    check(mc.apply_sloreta(evoked, inverse, pick_ori="normal"), normal)
    label = mne.Label(np.arange(5, 20), hemi="rh", subject="s")
    check(mc.apply_sloreta(evoked, inverse, label=label), whole.in_label(label))
    raw = mne.io.RawArray(evoked.data, evoked.info)
    part = mc.apply_sloreta(raw, inverse, nave=7, start=3, stop=9)
    check(part, whole.copy().crop(0.003, 0.008))
    assert np.allclose(part.times, whole.times[3:9])
    epochs = mne.EpochsArray(np.array([evoked.data, 2 * evoked.data]), evoked.info)
    stcs = mc.apply_sloreta(epochs, inverse, return_generator=True)
    assert isinstance(stcs, Iterator) and len(mc.apply_sloreta(epochs, inverse)) == 2
    for factor, stc in zip((1, 2), stcs, strict=True):
        check(stc * (7**0.5 / factor), whole)
    mne.minimum_norm.write_inverse_operator(tmp_path / "a-inv.fif", inverse)
    stored = mne.minimum_norm.read_inverse_operator(tmp_path / "a-inv.fif")
    check(mc.apply_sloreta(evoked, stored), whole)
    assert np.array_equal(inverse["eigen_leads"]["data"], before[0])
    assert inverse["nave"] == before[1] and not inverse["eigen_leads_weighted"]
    for arguments, options, message in (
        ((evoked.data, inverse), {}, "Evoked, Epochs or Raw"),
        ((evoked, fwd), {}, "inverse_operator"),
        ((evoked, inverse, 0), {}, "over 0"),
        ((evoked, inverse), dict(stop=3), "for Raw"),
        ((raw, inverse), dict(return_generator=True), "for Epochs"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            mc.apply_sloreta(*arguments, **options)
