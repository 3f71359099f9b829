"""Channels that name their reference, against the differences of monopolar rows."""

import mne
import numpy as np
import pytest
from caps import HEAD, bare, cap, digitised, fitted, person
from helpers import at_depths, gain_of, lead_field, percent_error, sources
from mne.transforms import apply_trans
from numpy.testing import assert_allclose

import mne_calderon as mc
from mne_calderon._adapter.channels.references import with_positions, with_references
from mne_calderon._placement.files.listing import Row
from mne_calderon._placement.files.reading import contact_positions
from mne_calderon._placement.placing.channels import read_cap

DIPOLES = at_depths([42], 4)
SHAFTS = {
    f"{shaft}{i}": np.array([0.01 + 0.0035 * i, y, 0.02])
    for shaft, y in dict(LA=0.0, T=0.015).items()
    for i in range(1, 11)
}
BANANA = "Fp1-F7 F7-T3 T3-T5 T5-O1 Fp2-F8 F8-T4 T4-T6 T6-O2 Fp1-F3 F3-C3 C3-P3 P3-O1 Fp2-F4 F4-C4 C4-P4 P4-O2 Fz-Cz Cz-Pz"  # noqa: E501


def implanted(places=SHAFTS, names=None):
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return mne.create_info(names or list(places), 1000.0, "seeg").set_montage(montage)


def bipolar(info, pairs, **options):
    raw = mne.io.RawArray(np.zeros((info["nchan"], 1)), info)
    anodes, cathodes = map(list, zip(*pairs))
    return mne.set_bipolar_reference(raw, anodes, cathodes, **options).info


def located(info):
    info = with_references(info, np.arange(info["nchan"]))
    return {channel["ch_name"]: channel["loc"][:6] for channel in info["chs"]}


def assert_pairs(info, pairs, places):
    found = located(info)
    for anode, cathode in pairs:
        assert_allclose(
            found[f"{anode}-{cathode}"], np.r_[places[anode], places[cathode]]
        )


def places_in(info):
    return {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}


@pytest.mark.parametrize(
    ("name", "electrode", "reference"),
    [
        *(
            (name, "C3", "M2")
            for name in ("C3-M2", "C3:M2", "C3/M2", "c3 - m2", "C3M2")
        ),
        *((name, "C3", "M2") for name in ("EEG C3_M2", "EEG C3\N{EN DASH}M2", "C3 M2")),
        *((name, "T8", "P8") for name in ("T8-P8-0", "T8-P8-1", "POL T4-T6", "t4:t6")),
        ("EEG C3-REF-EEG C4-REF", "C3", "C4"),
        ("EEG Fpz-Cz", "Fpz", "Cz"),
        ("T1-T2", "FT9", "FT10"),
        ("CB1-CB2", "PO9", "PO10"),
        ("EEG T2-REF", "FT10", None),
        *(
            (f"EEG C3-{ref}", "C3", None)
            for ref in ("REF", "LE", "Avg", "A1+A2", "Ref-1")
        ),
    ],
)
def test_spellings_on_the_scalp(name, electrode, reference, colin):
    montage, places = colin
    found = read_cap(bare([name]), montage)
    assert_allclose(found.points[0], places[electrode], atol=1e-7)
    if reference is None:
        assert found.references == [None]
    else:
        assert_allclose(found.references[0], places[reference], atol=1e-7)


@pytest.fixture(scope="module")
def colin():
    info = cap("standard_1020")
    return info.get_montage(), places_in(info)


def test_each_ear_is_the_reference_of_its_channels(small_bem, colin):
    names = ["C3:M2", "C4:M1"]
    info, trans = mc.fit_montage(bare(names), HEAD, montage=colin[0])
    found = apply_trans(trans, np.reshape([c["loc"][:6] for c in info["chs"]], (4, 3)))
    expected = fitted(bare(["C3", "M2", "C4", "M1"]), montage=colin[0])
    assert_allclose(found, [*expected.values()], atol=1e-7)
    unplaced = digitised(0.092 * np.array([[-0.6, 0, 0.8], [0.6, 0, 0.8]]), None, names)
    with pytest.warns(RuntimeWarning, match="different references.*for M2, M1"):
        lead_field(small_bem, unplaced, DIPOLES)


@pytest.mark.parametrize(
    ("name", "cell", "electrode", "reference"),
    [
        *(
            (name, "n/a", "LA1", "LA2")
            for name in ("LA1-LA2", "POL LA1-LA2", "la01-la02")
        ),
        *(
            (name, "bipolar", "LA1", "LA2")
            for name in ("LA1-2", "LA 1 - LA 2", "LA1-LA2-1")
        ),
        ("SEEG LA-1-LA-2", "", "LA1", "LA2"),
        ("LA9-10", "", "LA9", "LA10"),
        ("LA1", "LA2", "LA1", "LA2"),
        ("LA1", "LA1-LA2", "LA1", "LA2"),
        ("EEG LA1-Ref", "t3", "LA1", "T3"),
        *(
            ("T3", cell, "T3", None)
            for cell in ("CAR", "mastoid", "intracranial", "n/a")
        ),
    ],
)
def test_spellings_of_contacts(name, cell, electrode, reference):
    info = with_positions(mne.create_info([name], 1000.0, "seeg"), SHAFTS, {name: cell})
    expected = np.r_[SHAFTS[electrode], SHAFTS.get(reference, np.zeros(3))]
    assert_allclose(info["chs"][0]["loc"][:6], expected)


def test_contacts_that_cannot_be_placed():
    def place(names, places=SHAFTS, **stated):
        return with_positions(mne.create_info(names, 1000.0, "seeg"), places, stated)

    without_t3 = {name: at for name, at in SHAFTS.items() if name != "T3"}
    assert place(["T2-T3", "T3", "T7", "LA10-LA11"], without_t3)["ch_names"] == ["T7"]
    with pytest.raises(ValueError, match="stated as LA3, but its name says LA2"):
        place(["LA1-LA2"], **{"LA1-LA2": "LA3"})
    with pytest.raises(ValueError, match="stated as bipolar, but neither"):
        place(["LA1"], LA1="bipolar")
    with pytest.raises(ValueError, match="name of one contact: LA1-0, LA1-1"):
        place(["LA1-0", "LA1-1"])
    with pytest.warns(RuntimeWarning, match="different references.*for screw"):
        place(["LA1", "LA2"], LA1="LA2", LA2="screw")
    rows = [Row(name, at) for name, at in SHAFTS.items()]
    assert [*contact_positions(rows + rows[:1])] == [*SHAFTS]
    with pytest.raises(ValueError, match="several positions for LA1"):
        contact_positions([*rows, Row("LA1", SHAFTS["LA2"])])


@pytest.mark.parametrize("order", [list, sorted, reversed])
@pytest.mark.parametrize("step", [1, 2])
def test_the_last_contact_of_a_shaft_is_found_again(order, step):
    places = {name: SHAFTS[name] for name in order(list(SHAFTS))}
    pairs = [
        (f"{s}{i}", f"{s}{i + 1}") for s in ("LA", "T") for i in range(1, 10, step)
    ]
    assert_pairs(bipolar(implanted(places, list(SHAFTS)), pairs), pairs, SHAFTS)


def test_a_patients_shafts_strips_and_grids(data_file):
    info = mne.io.read_info(data_file("sample_ecog_ieeg.fif"))
    names = info["ch_names"]
    pairs = [
        pair
        for pair in zip(names, names[1:])
        if len({name.rstrip("0123456789") for name in pair}) == 1
    ]
    assert len(pairs) == 383
    assert_pairs(bipolar(info, pairs, drop_refs=False), pairs, places_in(info))
    # Its two grids were moved onto the cortex, but their digitised points were not.
    with pytest.raises(ValueError, match="G255-G256, OFMG63-OFMG64. .*out of date"):
        located(bipolar(info, pairs))
    others = pairs[255 + 63 :]
    assert_pairs(bipolar(info, others), others, places_in(info))


def test_the_double_banana():
    pairs = [pair.split("-") for pair in BANANA.split()]
    names, points, marks = person()
    old = dict(T7="T3", T8="T4", P7="T5", P8="T6")
    info = digitised(points, marks, [old.get(name, name) for name in names])
    derived = bipolar(info, pairs)
    derived = mne.pick_info(derived, np.arange(-len(pairs), 0) + derived["nchan"])
    assert_pairs(derived, pairs, places_in(info))
    moved, trans = mc.fit_montage(derived, HEAD)
    on_head = {
        n: apply_trans(np.linalg.inv(trans["trans"]), p)
        for n, p in fitted(info).items()
    }
    for channel, (anode, cathode) in zip(moved["chs"], pairs):
        assert_allclose(
            channel["loc"][:6], np.r_[on_head[anode], on_head[cathode]], atol=5e-4
        )


def test_a_common_reference_cancels_in_a_bipolar_channel(small_bem):
    plain = lead_field(small_bem, implanted(names=["LA1", "LA2", "LA3"]), DIPOLES)
    info = implanted(SHAFTS | dict(REF=[0, 0, 0.092]), ["LA1", "LA2", "LA3"])
    info = bipolar(info, [("LA1", "LA2"), ("LA2", "LA3")])
    before = info.copy()
    fwd = mc.make_forward_solution(info, None, sources(DIPOLES), small_bem)
    assert percent_error(gain_of(fwd), -np.diff(plain, axis=0), False).max() < 0.01
    assert mne.utils.object_diff(info, before) == ""


def test_what_does_not_tell_its_reference():
    with pytest.raises(ValueError, match="the names first do not tell it"):
        located(bipolar(implanted(), [("LA1", "LA2")], ch_name="first"))
    with pytest.raises(
        ValueError, match="no position in these bipolar channels: LA2-LA3"
    ):
        located(implanted({"LA1-LA2": SHAFTS["LA1"], "LA2-LA3": SHAFTS["LA2"]}))
    alone = bipolar(implanted(), [("LA2", "LA3")])
    with pytest.warns(RuntimeWarning, match="LA3 is no longer a channel"):
        assert_pairs(mne.pick_info(alone, [18]), [("LA2", "LA3")], SHAFTS)


@pytest.mark.parametrize(
    "form", ["LA-{}", "G1-{}", "Grid1-A{}", "EEG LA{}-Ref", "LA{}-G9"]
)
def test_names_with_a_hyphen_that_are_no_pairs(small_bem, form):
    places = {form.format(i): SHAFTS[f"LA{i}"] for i in (1, 2, 3)}
    plain = lead_field(small_bem, implanted(names=["LA1", "LA2", "LA3"]), DIPOLES)
    assert_allclose(lead_field(small_bem, implanted(places), DIPOLES), plain)


def test_a_bipolar_recording_takes_the_contacts_of_a_montage(small_bem):
    info = mne.create_info(["LA1-LA2", "STI"], 1000.0, ["seeg", "stim"])
    marks = dict(zip(("lpa", "nasion", "rpa"), person()[2] + 0.02))
    montage = mne.channels.make_dig_montage(SHAFTS, **marks, coord_frame="mri")
    placed, trans = mc.fit_montage(info, small_bem, montage=montage)
    plain = lead_field(small_bem, implanted(names=["LA1", "LA2"]), DIPOLES)
    gain = lead_field(small_bem, placed, DIPOLES, trans)
    assert percent_error(gain, -np.diff(plain, axis=0), False).max() < 0.01
    with pytest.raises(ValueError, match="never fitted.*coord_frame='mri'"):
        mc.fit_montage(info, small_bem, montage=mne.channels.make_dig_montage(SHAFTS))
