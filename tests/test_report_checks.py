"""The report's checks of the helmet, the MRI and the Forward, and its views of sensors."""

import mne
import nibabel
import numpy as np
import pytest
from helpers import electrodes, magnetometers, small_head, sources, spiral
from mne.io.constants import FIFF
from numpy.testing import assert_allclose
from sharing import quick_only

import mne_calderon as mc
from mne_calderon._report import prose
from mne_calderon._report.facts import gather
from mne_calderon._report.sensor_views import draw_sensors

pytestmark = pytest.mark.usefixtures("shared_matrices")

SOURCES = sources(0.04 * spiral(5))
UPPER = spiral(120)[:60]


def facts_of(bem, mri=None, info=None, trans=None, fwd=None):
    return gather(bem, mri, info, trans, fwd, None)


def texts(*args, **options):
    return [finding.text for finding in facts_of(*args, **options).findings]


def raised(info, millimetres):
    info = info.copy()
    info["dev_head_t"]["trans"][2, 3] += millimetres / 1e3
    return info


@pytest.mark.parametrize("layers", [slice(None), slice(2, None)], ids=["three", "one"])
@pytest.mark.slow
def test_a_helmet_that_is_too_high(layers, sample_model, sample_info, sample_trans):
    model = sample_model(3)[layers]
    for height in (0, 20):
        assert texts(model, None, raised(sample_info, height), sample_trans) == []
    for height in (35, 40, 80):
        (text,) = texts(model, None, raised(sample_info, height), sample_trans)
        assert "over the crown" in text and "dev_head_t" in text


@pytest.mark.parametrize("name", ["ctf_comp_raw.fif", "kit_raw.fif"])
@pytest.mark.parametrize(
    "scale", quick_only([0.95, 0.75], 0.95), ids=["adult", "infant"]
)
def test_other_helmets_and_smaller_heads(name, scale, data_file):
    """The crown stays where it is, as a small head is put up against the helmet."""
    info, template = mne.io.read_info(data_file(name)), mc.template_head(2)
    top = template[0]["rr"][:, 2].max() * np.array([0, 0, 1]) + [0, -0.02, 0]
    model = [dict(surf, rr=top + scale * (surf["rr"] - top)) for surf in template]
    for height, n_warnings in ((0, 0), (40, 1)):
        found = texts(model, None, raised(info, height), "fsaverage")
        assert sum("MEG" in text for text in found) == n_warnings


def test_sensors_on_the_scalp_and_over_one_side(small_bem):
    opm = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    for rays in (UPPER[:12], UPPER[UPPER[:, 0] > 0.8]):
        for gap, coil, n_warnings in [
            (0.006, opm, 0),
            (0.025, opm, 0),
            (0.046, opm, 1),
            (0.046, FIFF.FIFFV_COIL_VV_MAG_T3, 0),
            (0.06, FIFF.FIFFV_COIL_VV_MAG_T3, 1),
        ]:
            info = magnetometers((0.092 + gap) * rays, rays, coil)
            assert len(texts(small_bem, None, info)) == n_warnings


@pytest.mark.parametrize("name", ["T1", "aseg"])
@pytest.mark.parametrize("layers", [slice(None), slice(2, None)], ids=["three", "one"])
@pytest.mark.slow
def test_the_mri_of_another_person(name, layers, sample_model, data_file):
    model = sample_model(3)[layers]
    own = facts_of(model, data_file(f"subjects/sample/mri/{name}.mgz"))
    assert own.findings == [] and "the fit to the MRI" in own.checked
    (text,) = texts(model, data_file(f"subjects/colin27/mri/{name}.mgz"))
    assert "MRI does not match" in text


def ball_image(values, shift=0.0, noise=0.0):
    """Take the values of brain, skull, scalp and air, in the spheres of ``small_head``."""
    affine = nibabel.affines.from_matvec(2 * np.eye(3), [-127.0] * 3)
    places = 2 * np.indices((128,) * 3) - 127.0
    places[0] -= shift
    data = np.take(values, np.digitize(np.linalg.norm(places, axis=0), [80, 85, 92]))
    data = data + noise * np.random.default_rng(0).rayleigh(size=data.shape)
    return nibabel.MGHImage(np.float32(data), affine)


@pytest.mark.parametrize(
    "values, noise",
    [
        ((100, 10, 150, 0), 5),
        ((30, 1000, 0, -1000), 10),
        ((4, 2, 1, 0), 0),
        ((100, 0, 0, 0), 0),
    ],
    ids=["T1", "CT", "labels", "brain alone"],
)
def test_images_of_any_contrast(values, noise, small_bem):
    sound = facts_of(small_bem, ball_image(values, 2, noise))
    assert sound.findings == [] and "the fit to the MRI" in sound.checked
    assert len(texts(small_bem, ball_image(values, 15, noise))) == 1


def test_only_checks_that_ran_are_listed(small_bem, cap, sample_model, sample_info):
    always = ["the surfaces"]
    noisy = ball_image((100, 100, 100, 100), noise=50)
    stim = mne.create_info(1, 1000.0, "stim")
    assert facts_of(small_bem, noisy, stim).checked == always
    few = electrodes(0.092 * spiral(8))
    assert facts_of(small_bem, None, few).checked == [*always, "the electrodes"]
    assert facts_of(small_bem, None, cap).checked[2:] == ["the coregistration"]
    eeg = mne.pick_info(sample_info, mne.pick_types(sample_info, eeg=True))
    assert facts_of(sample_model(3)[2:], None, eeg).checked == always


@pytest.fixture(scope="module")
def fwd(small_bem, tmp_path_factory):
    """Return a Forward with a skull of 0.02 S/m, which has been through MNE's FIF file."""
    path, bem = tmp_path_factory.mktemp("fwd") / "a-fwd.fif", small_bem
    cap, bem = electrodes(0.092 * spiral(8)), bem.with_conductivity({1: 0.02})
    mne.write_forward_solution(path, mc.make_forward_solution(cap, None, SOURCES, bem))
    return mne.convert_forward_solution(mne.read_forward_solution(path), surf_ori=True)


def test_a_forward_with_other_conductivities(small_bem, fwd):
    facts = facts_of(small_bem, fwd=fwd)
    (finding,) = facts.findings
    assert "0.02 S/m, where this model has 0.006" in finding.text
    assert "(0.02 S/m)" in prose.methods(facts) and "0.006" not in prose.methods(facts)
    right = small_bem.with_conductivity({1: 0.02})
    rounded = [
        dict(rr=np.float32(s["rr"]), tris=s["tris"][::-1], sigma=np.float32(s["sigma"]))
        for s in right.surfs[::-1]
    ]
    for same in (right, rounded, mc.make_bem_solution(right, refine=1)):
        facts = facts_of(same, fwd=fwd)
        assert facts.findings == [] and "had 960 triangles" in prose.methods(facts)


def test_a_forward_of_other_surfaces_or_sensors(small_bem, fwd):
    other = small_head()
    other[0]["rr"] *= 0.995
    facts = facts_of(other, fwd=fwd)
    assert "another head model" in facts.findings[0].text
    assert "boundary-element" not in prose.methods(facts)
    turn = mne.Transform("head", "mri", mne.transforms.rotation(z=0.1))
    (text,) = texts(small_bem.with_conductivity({1: 0.02}), trans=turn, fwd=fwd)
    assert "sensors up to 9 mm from where info and trans put them" in text


def test_forwards_of_an_earlier_release_and_of_mne(small_bem, fwd):
    fwd, call = fwd.copy(), fwd["info"]["command_line"].partition("  #")[0]
    with fwd["info"]._unlock():
        fwd["info"]["command_line"] = call
        assert "0.02 S/m, where" in texts(small_bem, fwd=fwd)[0]
        assert texts(small_bem.with_conductivity({1: 0.02}), fwd=fwd) == []
        fwd["info"]["command_line"] = "make_forward_solution(instance of Info)"
    facts = facts_of(small_bem, fwd=fwd)
    assert facts.findings == [] and not any("Forward" in c for c in facts.checked)
    assert "not compared" in prose.verdict(facts, [])
    assert "could not be checked" in prose.methods(facts)


def test_each_side_shows_its_own_sensors_and_fiducials():
    model = mc.template_head(2)
    info = mne.create_info(["T7", "T8", "Cz", "Oz"], 1000.0, "eeg")
    with mne.use_log_level("error"):
        info, trans = mc.fit_montage(info.set_montage("biosemi32"), model)
    others = (
        electrodes([[0.01, 0.06, 0.07]], "seeg"),
        magnetometers(0.14 * UPPER, UPPER),
    )
    raw, *others = (
        mne.io.RawArray(np.zeros((i["nchan"], 1)), i) for i in (info, *others)
    )
    info = raw.add_channels(others, force_update_info=True).info
    info["dev_head_t"] = mne.Transform("meg", "head")
    views = {
        ax.get_title(): ax
        for ax in draw_sensors(facts_of(model, None, info, trans)).axes
    }
    for side, name, other, ear in (
        ("left", "T7", "T8", "lpa"),
        ("right", "T8", "T7", "rpa"),
    ):
        ax = views[f"from the {side}"]
        written = {text.get_text() for text in ax.texts}
        assert {name, "E0"} <= written and other not in written
        assert ax.xaxis_inverted() == (side == "left")
        drawn = {line.get_label(): line.get_xydata() for line in ax.lines}
        assert_allclose(
            drawn[f"{side} ear, in the head model"], [1e3 * model.fiducials[ear][1:]]
        )
        contact = 1e3 * mne.transforms.apply_trans(trans, [[0.01, 0.06, 0.07]])
        assert_allclose(drawn["contacts"], contact[:, 1:])
        assert 30 <= len(drawn["MEG sensors"]) < 45
        assert len(drawn[f"{side} ear, in the recording"]) == 1
