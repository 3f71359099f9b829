"""The checks that every Forward makes of its sensors, on wrong input and on sound input."""

import mne
import numpy as np
import pytest
from caps import HEAD, bare, cap, digitised, fitted, gaps, person
from helpers import electrodes, sources, spiral
from mne.utils import catch_logging
from scipy.spatial.transform import Rotation

import mne_calderon as mc
from mne_calderon._adapter.channels.sensors import read_channels
from mne_calderon._api.bem import solving
from mne_calderon._report.facts import gather

NAMES, POINTS, MARKS = person()
CLINICAL = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
SHAFT = np.array([[0.02 + 0.0035 * i, -0.01, 0.015] for i in range(9)])


def check(bem, info, trans=None, **options):
    """Place the channels as a Forward does, without solving for them."""
    head_mri = np.eye(4) if trans is None else trans["trans"]
    with solving(bem, None) as solver:
        return read_channels(info, head_mri, solver.conductor, **options)


@pytest.fixture(scope="module")
def template():
    return mc.make_bem_solution(mc.template_head(2))


@pytest.fixture(scope="module")
def head_mri(sample_trans):
    is_inverse = sample_trans["to"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD
    return mne.transforms.invert_transform(sample_trans) if is_inverse else sample_trans


def shifted(trans, shift):
    trans = trans.copy()
    trans["trans"][:3, 3] += shift
    return trans


@pytest.mark.parametrize("way", [*np.eye(3), *-np.eye(3)])
def test_the_head_shape_shows_a_wrong_trans(way, sample_bem, sample_info, head_mri):
    check(sample_bem, sample_info, shifted(head_mri, 0.002 * way))
    for length in (0.015, 0.025):
        off = shifted(head_mri, length * way)
        with pytest.warns(
            RuntimeWarning, match="head shape would fit.*coregister"
        ) as said:
            check(sample_bem, sample_info, off, eeg=False, on_inside="ignore")
        assert (
            abs(int(str(said[0].message).split("by ")[1].split()[0]) - 1e3 * length) < 5
        )


def test_every_route_checks(sample_model, sample_info, head_mri):
    info = mne.pick_info(sample_info, mne.pick_types(sample_info, meg="mag")[::12])
    with info._unlock():
        info["projs"] = []
    bem, src = mc.make_bem_solution(sample_model(2)), sources([[0, 0, 0.05]])
    off, evoked = (
        shifted(head_mri, [0, 0, 0.02]),
        mne.EvokedArray(spiral(9)[:, :1], info),
    )
    cov, positions = mne.make_ad_hoc_cov(info), [info["dev_head_t"]]
    for route in (
        lambda: mc.make_forward_solution(info, off, src, bem),
        lambda: mc.fit_dipole(evoked, cov, bem, off, pos=[0, 0, 0.05]),
        lambda: mc.sweep_conductivity(info, off, src, bem),
        lambda: mc.iter_forward_solutions(info, off, src, bem, positions),
    ):
        # Warnings are errors here, so nothing is solved.
        with pytest.raises(RuntimeWarning, match="trans seems to be off"):
            route()


def test_without_a_head_shape(template, sample_info):
    info = mne.pick_info(sample_info, mne.pick_types(sample_info, meg="mag"))
    with info._unlock():
        info["dig"] = info["dig"][:3]
    trans = mc.fit_montage(cap("biosemi16"), template)[1]
    check(template, info, trans)
    with pytest.warns(RuntimeWarning, match="recording's nasion lies 2. mm from"):
        check(template, info, shifted(trans, [0, 0, 0.025]))
    with pytest.warns(RuntimeWarning, match="positions are in the head frame"):
        check(template, info)
    info["dev_head_t"]["trans"][2, 3] += 0.04
    with pytest.warns(RuntimeWarning, match="over the crown"):
        check(template, info, trans)


@pytest.mark.parametrize("name", ["standard_1020", "standard_prefixed", "mgh70"])
def test_mnes_caps_for_the_template_are_sound(template, name):
    check(template, cap(name), mc.fit_montage(cap("biosemi16"), template)[1])


@pytest.mark.parametrize("knows_fiducials", [True, False])
def test_contacts_that_fiducials_took_into_the_head_frame(template, knows_fiducials):
    marks = mc.template_head(2).fiducials
    bem = template
    if not knows_fiducials:
        bem = mc.make_bem_solution(
            [{key: s[key] for key in ("rr", "tris", "sigma")} for s in template.surfs]
        )
    places = {f"A{i}": point for i, point in enumerate(SHAFT)}
    info = mne.create_info(list(places), 1000.0, "seeg")
    montage = mne.channels.make_dig_montage(places, **marks, coord_frame="mri")
    info.set_montage(montage)
    with pytest.warns(RuntimeWarning, match="head frame.*compute_native_head_t"):
        check(bem, info)
    trans = mne.transforms.invert_transform(mne.channels.compute_native_head_t(montage))
    found = [sensor.points[0] for sensor in check(bem, info, trans).sensors]
    np.testing.assert_allclose(found, SHAFT, atol=1e-6)
    montage = mne.channels.make_dig_montage(places, coord_frame="mri")
    check(bem, info.set_montage(montage, verbose="error"))


@pytest.mark.parametrize("kind", ["seeg", "ecog", "dbs"])
@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        (0.1, "in cm were probably read as mm"),
        (0.01, "in metres were probably read as cm"),
        (0.001, "in metres were probably read as mm"),
        (100, "probably in cm"),
        (1000, "probably in mm"),
    ],
)
def test_contacts_in_a_wrong_unit(small_bem, kind, factor, cause):
    with pytest.raises(ValueError, match=f"{cause}. Multiply them by {1 / factor:g},"):
        check(small_bem, electrodes(factor * SHAFT, kind))


def test_small_implants_are_sound(small_bem):
    lead = [[0.006, -0.004, 0.002 * i] for i in range(4)]
    array = np.mgrid[0:4e-3:4e-4, 0:4e-3:4e-4, 0.07:0.0701].reshape(3, -1).T
    check(small_bem, electrodes(lead, "dbs"))
    check(small_bem, electrodes(array, "ecog"))


def test_contacts_in_bone_are_named(small_bem):
    info = electrodes([[0, 0, z] for z in (0.06, 0.07, 0.0815, 0.088)], "seeg")
    with catch_logging(verbose="info") as log:
        check(small_bem, info)
    (finding,) = gather(small_bem, None, info, None, None, None).findings
    assert finding.text in log.getvalue()
    assert (
        "E2 in" in finding.text and "E3 in" in finding.text and "E1" not in finding.text
    )


def test_neuroscans_flat_layout(data_file, small_bem):
    info = mne.io.read_info(path := data_file("montages/neuroscan-flat-info.fif"))
    for refuse in (
        lambda: fitted(info),
        lambda: mc.read_montage(path),
        lambda: mc.coregister(info, HEAD),
        lambda: check(small_bem, info),
    ):
        with pytest.raises(ValueError, match="flat drawing"):
            refuse()


@pytest.mark.parametrize("names", [NAMES, None])
def test_other_flat_layouts(template, names):
    flat = POINTS * [1, 1, 0] + [0, 0, 0.05]
    tilted = Rotation.from_euler("xy", [20, 10], degrees=True).apply(flat)
    for points in (flat, tilted):
        with pytest.raises(ValueError, match="in one plane.*flat drawing"):
            fitted(digitised(points, None, names))
        with pytest.raises(ValueError, match="in one plane.*flat drawing"):
            check(template, digitised(points, None, names))
    x, y = 8 * flat[:, :2].T
    raised = 0.095 * np.c_[x, y, np.sqrt(1 - x**2 - y**2)]
    with pytest.raises(ValueError, match="bunched.*flat drawing"):
        fitted(digitised(raised, None))


def test_a_ring_and_a_patch_of_a_cap_are_no_drawings():
    whole = cap("biosemi256")
    heights = np.array([channel["loc"][2] for channel in whole["chs"]])
    crown = mne.pick_info(whole, np.sort(heights.argsort()[-40:]))
    assert gaps(fitted(crown), fitted(whole)).max() < 0.1
    ring = ["Fp1", "F7", "T7", "P7", "O1", "O2", "P8", "T8", "F8", "Fp2"]
    info = bare(ring).set_montage("biosemi64")
    assert gaps(fitted(info), fitted(cap("biosemi64"))).max() < 0.1


@pytest.mark.parametrize(("stray", "at"), [("C3", "P3"), ("O1", "PO4"), ("F7", "FC3")])
def test_one_electrode_of_19_in_another_place(template, stray, at):
    whole, trans = mc.fit_montage(cap("biosemi64"), template)
    rows = [NAMES.index(at if name == stray else name) for name in CLINICAL]
    for source in (cap("biosemi64"), digitised(POINTS, MARKS, NAMES), whole):
        points = np.array([source["chs"][row]["loc"][:3] for row in rows])
        points[CLINICAL.index(stray)] += 1e-3
        info = digitised(points, [point["r"] for point in source["dig"][:3]], CLINICAL)
        with pytest.warns(
            RuntimeWarning, match=f"^{stray} lie up to .. mm from the 10-20"
        ):
            check(template, info, trans) if source is whole else fitted(info)


def test_a_forward_sees_left_and_right_swapped(template):
    info, trans = mc.fit_montage(cap("biosemi32"), template)
    for channel in info["chs"]:
        channel["loc"][0] *= -1
    with pytest.warns(RuntimeWarning, match="Left and right seem swapped"):
        check(template, info, trans)


@pytest.mark.parametrize(
    "mirror", [np.diag([-1, 1, 1]), np.diag([1, 1, -1]), np.eye(3)[[1, 0, 2]]]
)
def test_a_mirrored_table_is_reflected(tmp_path, mirror):
    rows = zip(["LPA", "Nasion", "RPA", *NAMES], np.r_[MARKS, POINTS] @ mirror)
    (path := tmp_path / "a.csv").write_text(
        "".join(f"{name},{x},{y},{z}\n" for name, (x, y, z) in rows)
    )
    info = bare(NAMES).set_montage(mc.read_montage(path))
    expected = fitted(digitised(POINTS, MARKS, NAMES))
    for given, montage in ((bare(NAMES), path), (info, None)):
        with pytest.warns(RuntimeWarning, match="mirror image.*reflected"):
            assert gaps(fitted(given, montage=montage), expected).max() < 0.01
    with pytest.raises(ValueError, match="No trans can undo a mirrored axis"):
        mc.coregister(info, HEAD, verbose="error")
