"""Electrode files, written here from known positions, and real ones."""

import json
from pathlib import Path

import mne
import numpy as np
import pytest
from caps import bare, cap, fitted, gaps, person, to_als
from mne.utils import catch_logging
from scipy.io import savemat

import mne_calderon as mc

NAMES, POINTS, MARKS = person()
NUMBERS = [f"EEG{i:03d}" for i in range(1, 65)]
MARK_NAMES = "lpa", "nasion", "rpa"
OF_MNE = Path(mne.__file__).parent / "channels/data/montages"


def rows(form, names=NAMES, points=POINTS, marks=("LPA", "Nz", "RPA"), unit=1e3):
    listed = [*zip(marks, MARKS), *zip(names, points)]
    return "".join(
        form.format(i=i, n=name, **dict(zip("xyz", np.round(unit * point, 7)))) + "\n"
        for i, (name, point) in enumerate(listed, 1)
    )


@pytest.fixture
def read(tmp_path):
    def read(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return mc.read_montage(tmp_path / name)

    return read


def assert_is(montage, names=NAMES, points=POINTS, marks=MARKS):
    found = montage.get_positions()
    assert montage.ch_names == names
    np.testing.assert_allclose([*found["ch_pos"].values()], points, atol=1e-6)
    if marks is None:
        assert found["nasion"] is None and found["coord_frame"] == "head"
    else:
        np.testing.assert_allclose([found[key] for key in MARK_NAMES], marks, atol=1e-6)


PLAIN = rows("{n}\t{x}\t{y}\t{z}")
XML = "<{0}><Name>{{n}}</Name><X>{{x}}</X><Y>{{y}}</Y><Z>{{z}}</Z></{0}>"
FILES = {
    "a.tsv": "name\tx\ty\tz\n" + PLAIN,
    "no header.txt": PLAIN,
    "spaces.txt": "Channel name X (mm) Y (mm) Z (mm)\n" + rows(" {n}  {x} {y} {z}"),
    "metres.csv": rows("{n},{x},{y},{z}", unit=1),
    "german.csv": "Kappe 64, Proband 3\n\nNr;Kanal;X;Y;Z\n"
    + rows("{i};{n};{x};{y};{z}", unit=100).replace(".", ","),
    "quoted.csv": rows('"{n}","{x}","{y}","{z}"').replace(".", ","),
    "order.csv": "z_mm,impedance,Label,PosX,y\n" + rows("{z},5,{n},{x},{y}"),
    "commented.txt": "# z y x name\n" + rows("{z} {y} {x} {n}"),
    "other words.csv": "a,b,c,d,e\n" + rows("{n},{x},{y},{z},7"),
    "from R.txt": '"name" "x" "y" "z"\n' + rows('"{i}" "{n}" {x} {y} {z}'),
    "gaps.tsv": "name\tx\ty\tz\nEOG\tn/a\tn/a\tn/a\nECG\t\t\t\nSTI\t0\t0\t0\n"
    + PLAIN.replace("-", "\N{MINUS SIGN}").replace("Cz", "Cz\0")
    + "\t\t\t\nTotal\t1\t2\t3\nExported in 2020\n",
    "a.xyz": rows("{i:e}\t{x}\t{y}\t{z}\t {n}", unit=100),
    "spm.sfp": rows("{n} {x} {y} {z}", marks=("spmlpa", "spmnas", "spmrpa")),
    "egi.sfp": rows("{n} {x} {y} {z}", marks=("FidT9", "FidNz", "FidT10"), unit=100),
    "a.dat": rows(
        "{n} {x} {y} {z}", [f"{n} 69" for n in NAMES], marks=("L 76", "N 78", "R 82")
    ),
    "b.dat": rows("{n} {x} {y} {z}", marks=("Left", "Nasion", "Right"))
    + "Centroid 0 0 1",
    "a.hpts": "% x y z\n"
    + rows(
        "{n} {x} {y} {z}",
        [f"eeg {n}" for n in NAMES],
        marks=[f"cardinal {i}" for i in "123"],
    ),
    "old.elc": "UnitPosition\tcm\nPositions\n"
    + rows("{x} {y} {z}", unit=100)
    + "Labels\n"
    + rows("{n}").replace("\n", "\t"),
    "new.elc": "NumberPositions=\t67\nUnitPosition\tmm\nPositions\n"
    + rows("{n} :\t{x}\t{y}\t{z}", marks=("LeftEar", "Nasion", "RightEar")),
    "polhemus.elp": "3\t2\n%N\tName\n0\t64\n"
    + "".join("%F {} {} {}\n".format(*MARKS[i]) for i in (1, 0, 2))
    + rows("//Sensor type\n%S\t400\n%N\t{n}\n{x}\t{y}\t{z}", marks=(), unit=1),
    "simnibs.csv": rows("Electrode,{x},{y},{z},{n}", marks=()).replace(
        "Electrode", "ReferenceElectrode", 1
    )
    + rows("Fiducial,{x},{y},{z},{n}", ["Iz"], -MARKS[1:2]),
    "a.pos": "64\n"
    + rows("{i}\t{n}\t{x}\t{y}\t{z}", marks=(), unit=100)
    + rows("{i}\t\t{x}\t{y}\t{z}", marks=(), unit=100)
    + rows("{n}\t{x}\t{y}\t{z}", [], marks=("LPA", "Nasion", "RPA"), unit=100),
    "a.bvct": f'<?xml version="1.0"?><a>{rows(XML.format("CapTrakElectrode"))}</a>',
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_montage(read, name):
    assert_is(read(name, FILES[name]))


def test_names_with_spaces_and_numbers_as_names(read):
    for names in ([f"EEG {i:03d}" for i in range(64)], [str(i) for i in range(64)]):
        assert_is(read("a.txt", rows("{n} {x} {y} {z}", names)), names)


def test_egis_xml(read):
    form = "<sensor>{n}<x>{x}</x><y>{y}</y><z>{z}</z></sensor>"
    kinds = [
        f"<name/><number>{i}</number><type>{int(i == 64)}</type>" for i in range(1, 65)
    ]
    told = "Left periauricular point", "Nasion", "Right periauricular point"
    marks = [f"<name>{name}</name><type>2</type>" for name in told]
    text = f'<c xmlns="urn:egi">{rows(form, kinds, marks=marks, unit=100)}</c>'
    assert_is(read("coordinates.xml", text), [*(f"E{i}" for i in range(1, 64)), "VREF"])
    for i in range(0, 64, 8):
        kinds[i] = kinds[i].replace("<name/>", f"<name>{NAMES[i]}</name>")
    text = f'<c xmlns="urn:egi">{rows(form, kinds, marks=marks, unit=100)}</c>'
    montage = read("coordinates.xml", text)
    assert montage.ch_names[7:10] == ["E8", "FC5", "E10"]
    found = fitted(bare(["FC5", "E9"]), montage=montage)
    assert np.array_equal(found["FC5"], found["E9"])


def test_angles_of_besa_and_eeglab(read):
    ideal = cap("biosemi32").get_montage().get_positions()["ch_pos"]
    points = np.array([*ideal.values()])
    points[:, 2] -= points[:, 2].max() - 0.095
    right, front, up = points.T / 0.095
    polar, side = np.degrees(np.arccos(up.clip(max=1))), np.where(right < 0, -1, 1)
    besa = np.c_[
        side * polar, np.degrees(np.arctan2(side * front, side * right)), polar
    ]
    eeglab = np.c_[np.degrees(np.arctan2(right, front)), polar / 180, polar]
    electrode = "<Name>{n}</Name><Theta>{x}</Theta><Phi>{y}</Phi><Radius>1</Radius>"
    for name, before, form, values, after in [
        ("a.txt", "Site Theta Phi\n", "{n} {x} {y}", besa, ""),
        ("a.csv", "phi;theta;label\n", "{y};{x};{n}", besa, ""),
        ("a.elp", "32\n", "EEG {n} {x} {y} 95", besa, ""),
        ("b.elp", "", "{n} {x} {y}", besa, ""),
        (
            "a.bvef",
            "<Electrodes>",
            f"<Electrode>{electrode}</Electrode>",
            besa,
            "</Electrodes>",
        ),
        ("a.sph", "", "{i} {x} {y} {n}", np.c_[-eeglab[:, 0], 90 - polar, polar], ""),
        ("a.locs", "", "{i} {x} {y} {n}", eeglab, ""),
        (
            "a.ced",
            "labels\ttheta\tradius\tX\tY\tZ\n",
            "{n}\t{x}\t{y}\t\t\t",
            eeglab,
            "",
        ),
        (
            "b.ced",
            "",
            "{i}\t{n}\t0\t0\t{x}\t{y}\t{z}\t0\t0\t1",
            to_als(points) / 0.095,
            "",
        ),
    ]:
        text = before + rows(form, [*ideal], values, (), 1) + after
        assert_is(read(name, text), [*ideal], points, None)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "", "no row with a name and a position"),
        ("a.txt", rows("{x} {y} {z}"), "no row with a name|is not like the other rows"),
        ("a.txt", rows("{n} {x} {y} {z} 5"), "no row with a name"),
        (
            "a.tsv",
            "name\tx\ty\tz\n" + rows("{n}\t{x}\t{y}\t{z}\t5"),
            "Line 2",
        ),
        (
            "a.csv",
            "name,x,y,z\n"
            + rows("{n};{x};{y};{z}").replace(".", ",").replace(";", ","),
            "row",
        ),
        ("a.tsv", PLAIN.replace("\nCz\t", "\nCz\tabout "), r"Line 51, 'Cz\\tabout"),
        ("a.tsv", PLAIN + "Iz\t3\t4", "Line 68"),
        ("a.txt", "name x y\n" + rows("{n} {x} {y}"), "needs x, y and z"),
        (
            "a.csv",
            "name,azimuth,elevation,r\n" + rows("{n},{x},{y},{z}"),
            "needs x, y and z",
        ),
        ("a.txt", rows("{n} {x} {y} 85"), "angles or a 2D layout"),
        ("a.txt", rows("{n} {x} {y}", unit=10), "angles in degrees, but reach"),
        (
            "a.csv",
            "name,x,y,z,x\n" + rows("{n},{x},{y},{z},1"),
            "Several columns are headed x",
        ),
        (
            "a.csv",
            "name,x (mm),y (mm),z (cm)\n" + rows("{n},{x},{y},{z}"),
            "different units",
        ),
        ("a.elc", FILES["old.elc"].replace("FCz\t", ""), "67 positions and 66 labels"),
        ("a.bvct", FILES["a.bvct"][:-9], "XML is damaged"),
        ("a.xlsx", "PK\x03\x04", "not a text file"),
        ("a.set", "text", "not a MATLAB file"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_doubtful_file_is_refused_with_its_cause(read, name, text, message):
    with pytest.raises(
        ValueError, match=f"Could not read a montage from .*({message})"
    ):
        read(name, text)


def test_repeated_names_and_lone_landmarks(read):
    with pytest.warns(RuntimeWarning, match="several positions for Cz"):
        assert "Cz" not in read("a.tsv", PLAIN + "Cz\t80\t0\t0").ch_names
    assert_is(read("a.tsv", PLAIN + PLAIN))
    with pytest.warns(RuntimeWarning, match=r"landmarks \(lpa, nasion\) are left out"):
        read("a.tsv", PLAIN.replace("RPA", "M2"))
    assert (
        "Nz"
        in read("a.tsv", rows("{n} {x} {y} {z}", marks=("M1", "Nz", "M2"))).ch_names
    )


def test_a_head_shape_has_the_unit_of_its_electrodes(read):
    shape = rows("{n} {x} {y} {z}", ["headshape"] * 20, marks=(), unit=100)
    montage = read("a.sfp", FILES["egi.sfp"] + shape)
    assert_is(montage)
    np.testing.assert_allclose(montage.get_positions()["hsp"], POINTS[:20], atol=1e-6)


def write_set(path, names, unit):
    def channels(names, points, kind):
        fields = [(key, object) for key in ("labels", "description", "type", *"XYZ")]
        listed = [(n, n, kind, *p) for n, p in zip(names, unit * to_als(points))]
        return np.array(listed, fields)

    told = "Left periauricular point", "Nasion", "Right periauricular point"
    data = dict(
        data=np.zeros((64, 9)), nbchan=64, pnts=9, trials=1, srate=100.0, event=[]
    )
    about = dict(nodatchans=channels(told, MARKS, "FID"), nosedir="+X")
    savemat(path, dict(data, chanlocs=channels(names, POINTS, "EEG"), chaninfo=about))


@pytest.mark.parametrize(("names", "unit"), [(NAMES, 1), (NAMES, 1e3), (NUMBERS, 1e3)])
def test_an_eeglab_data_set_by_either_reader(tmp_path, names, unit):
    write_set(path := tmp_path / "a.set", names, unit)
    assert_is(mc.read_montage(path), names, to_als(POINTS), to_als(MARKS))
    info = mne.io.read_raw_eeglab(path, montage_units="auto", verbose="error").info
    with pytest.warns(RuntimeWarning, match="rotated|times what the size") as caught:
        found = fitted(info)
    assert len(caught) == 1 + (unit > 1)
    assert gaps(found, fitted(bare(names), montage=path)).max() < 0.01


def test_fif_files(tmp_path):
    marks = dict(zip(MARK_NAMES, MARKS))
    montage = mne.channels.make_dig_montage(
        dict(zip(NAMES, POINTS)), **marks, coord_frame="head"
    )
    montage.save(tmp_path / "a-dig.fif")
    mne.io.write_info(tmp_path / "a-info.fif", bare(NAMES).set_montage(montage))
    for name in ("a-dig.fif", "a-info.fif"):
        assert_is(mc.read_montage(tmp_path / name))


def bids_table(points):
    return "name\tx\ty\tz\n" + rows("{n}\t{x}\t{y}\t{z}", NUMBERS, points, (), 100)


def test_a_bids_sidecar_gives_landmarks_or_axes(read, tmp_path):
    marks = dict(zip(("LPA", "NAS", "RPA"), (1e3 * MARKS).tolist()))
    fields = dict(EEGCoordinateUnits="mm", AnatomicalLandmarkCoordinates=marks)
    (sidecar := tmp_path / "sub-1_coordsystem.json").write_text(json.dumps(fields))
    (tmp_path / "sub-2_coordsystem.json").write_text("another subject's")
    with catch_logging(verbose="info") as log:
        assert_is(read("sub-1_run-2_electrodes.tsv", bids_table(POINTS)), NUMBERS)
    assert "its unit as mm, but only a unit of 0.01 m" in log.getvalue()

    fields.update(EEGCoordinateSystem="CTF", AnatomicalLandmarkCoordinateSystem="ACPC")
    sidecar.write_text(json.dumps(fields))
    assert_is(
        read("sub-1_electrodes.tsv", bids_table(to_als(POINTS))), NUMBERS, marks=None
    )
    with pytest.warns(RuntimeWarning, match="stated axes do not match the shape"):
        assert_is(read("sub-1_electrodes.tsv", bids_table(POINTS)), NUMBERS, marks=None)
    with pytest.raises(ValueError, match="sub-2_coordsystem.json is not a JSON object"):
        read("sub-2_electrodes.tsv", bids_table(POINTS))

    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "coordsystem.json").write_text('{"EEGCoordinateSystem": "EEGLAB"}')
    (tmp_path / "sub-3").mkdir()
    table = bids_table(to_als(POINTS))
    assert_is(read("sub-3/sub-3_electrodes.tsv", table), NUMBERS, marks=None)


def test_axes_that_nothing_states(read):
    assert_is(
        read("a.txt", rows("{n} {x} {y} {z}", NAMES, to_als(POINTS), ())), marks=None
    )
    with pytest.warns(
        RuntimeWarning, match="By the shape of the cap, x points to the nose"
    ):
        assert_is(read("a.tsv", bids_table(to_als(POINTS))), NUMBERS, marks=None)
    for points in (POINTS[:, [2, 0, 1]], POINTS * [-1, -1, 1], POINTS * [1, -1, -1]):
        with pytest.raises(ValueError, match="no stated axes.*rows named Nasion"):
            fitted(bare(NUMBERS), montage=read("a.tsv", bids_table(points)))


@pytest.mark.parametrize("radius", [0.04, 0.06, 0.09, 0.125])
@pytest.mark.parametrize("unit", [1, 100, 1000])
def test_the_unit_of_any_head_about_any_origin(read, radius, unit):
    points = POINTS * radius / 0.092 + [0.3, 0.2, -0.4]
    text = rows("{n} {x} {y} {z}", points=points, marks=(), unit=unit)
    assert_is(read("a.txt", text), points=points, marks=None)


@pytest.mark.parametrize(
    "name",
    [
        "biosemi256.txt",
        "easycap-M10.txt",
        "EGI_256.csd",
        "GSN-HydroCel-129.sfp",
        "mgh70.elc",
    ],
)
def test_mnes_own_files_fit_as_their_montages(name):
    info = cap(Path(name).stem)
    errors = gaps(fitted(bare(info["ch_names"]), montage=OF_MNE / name), fitted(info))
    assert errors.max() < (
        2 if "biosemi" in name else 0.1
    )  # MNE cuts angles to whole degrees


@pytest.fixture(scope="module")
def real(data_file):
    def fit(name):
        montage = mc.read_montage(data_file(f"montages/{name}"))
        return fitted(bare(montage.ch_names), montage=montage)

    return fit


@pytest.mark.parametrize(
    ("name", "count", "most"),
    [
        ("Standard-10-20-Cap81.ced", 81, 0.5),
        ("Standard-10-20-Cap81.locs", 81, 0.5),
        ("standard-10-5-cap385.elp", 355, 0.5),
        ("captrak_coords.bvct", 66, 15),
    ],
)
def test_real_caps_land_by_their_names(real, name, count, most):
    found = real(name)
    errors = gaps(found, fitted(cap("biosemi64")))
    assert len(found) == count and len(errors) > 45 and np.median(errors) < most


def test_a_real_file_with_one_misplaced_electrode(real):
    """Its F3 lies 42 mm lower than its F4, beside F7."""
    with pytest.warns(RuntimeWarning, match="^F3 lie up to 5. mm from the 10-20 pos"):
        found = real("eetrak124.elc")
    errors = gaps(found, fitted(cap("biosemi64")))
    assert len(found) == 124 and len(errors) > 45 and np.median(errors) < 15


def test_a_real_head_shape(data_file):
    montage = mc.read_montage(data_file("montages/ds000246_headshape.pos"))
    found = montage.get_positions()
    assert montage.ch_names == ["Cz", "Pz"] and len(found["hsp"]) == 241
    np.testing.assert_allclose(
        found["ch_pos"]["Cz"], [0.05299, -0.00392, 0.13972], atol=1e-5
    )
    np.testing.assert_allclose(found["nasion"], [0.0968, -0.00018, -0.0188], atol=1e-5)


def test_a_real_file_with_one_wrong_sign(real):
    with pytest.warns(RuntimeWarning, match="^P10 lie up to 1.. mm from the 10-20 pos"):
        found = real("biosemi.hpts")
    assert np.sort(gaps(found, fitted(cap("biosemi64"))))[-2] < 1


def test_real_numbered_caps(real):
    """Both data sets have the same cap, one with landmarks and one with nothing."""
    with pytest.warns(RuntimeWarning, match="states no axes"):
        errors = gaps(real("ds003645_electrodes.tsv"), real("ds000117_electrodes.tsv"))
    assert len(errors) == 70 and np.median(errors) < 15
    with pytest.warns(RuntimeWarning, match="equator of the electrodes. sphere"):
        assert len(real("TemplateRed254.loc")) == 254


@pytest.mark.parametrize(
    ("name", "most"),
    [("AdultAverageNet128_v1.sfp", 6), ("egi128_GSN_HydroCel.sfp", 0.5)],
)
def test_real_nets_land_as_mnes_copy(real, name, most):
    found, expected = real(name), fitted(cap("GSN-HydroCel-129"))
    assert np.linalg.norm(found["Cz"] - expected["Cz"]) < 1e-3
    assert np.median(gaps(found, expected)) < most
