"""Data sets as the BIDS specification allows them, and as people leave them."""

import json
import shutil

import mne
import numpy as np
import pytest
from bids_data import blank, head_mri_of, info_of, named, write_contacts, write_raw
from bids_stand_ins import (
    CENTER,
    CONTACTS,
    FIDUCIALS,
    NAMES,
    STRETCH,
    column,
    install_stand_ins,
    landmark_fields,
    plan,
    run,
    scalp_points,
    write_freesurfer,
    write_image,
    write_t1w,
)
from helpers import gain_of, magnetometers, percent_error, spiral
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from nibabel.affines import from_matvec

import mne_calderon as mc
from mne_calderon._anatomy.folders.fiducials import cardinal_points, template_fiducials
from mne_calderon._anatomy.folders.talairach import write_talairach
from mne_calderon._cli import main
from mne_calderon._cli.arguments import parse_arguments
from mne_calderon._cohort.bids import building
from mne_calderon._cohort.bids.images import landmark_voxels
from mne_calderon._cohort.bids.recordings import read_recording
from mne_calderon._cohort.bids.spaces import Space, described_space
from mne_calderon._core.geometry.frame import head_frame

SCANNER = CONTACTS + CENTER
T1W = "bids::sub-01/anat/sub-01_T1w.nii.gz"


@pytest.fixture
def built(monkeypatch):
    return install_stand_ins(monkeypatch)


@pytest.fixture
def root(tmp_path):
    return tmp_path / "study"


def contact_error(row):
    assert row["status"] == "done", row["message"]
    points = [channel["loc"][:3] for channel in info_of(row)["chs"]]
    return abs(apply_trans(head_mri_of(row), points) - CONTACTS).max()


def described(text, **fields):
    return (
        dict(iEEGCoordinateSystem="Other", iEEGCoordinateSystemDescription=text)
        | fields
    )


@pytest.mark.parametrize(
    "text, expected",
    [
        ("tkrRAS", Space.SURFACE),
        ("FreeSurfer tkreg-RAS of the T1, not scanner RAS", Space.SURFACE),
        ("Freesurfer surface RAS", Space.SURFACE),
        ("Scanner coordinates in LPS (DICOM), x to the left", Space.LPS),
        ("left-posterior-superior", Space.LPS),
        ("World coordinates of the T1w (not MNI)", Space.SCANNER),
        ("AC-PC aligned scanner RAS; y points towards the front", Space.ACPC),
        ("RAS, in the native space of the patient", None),
        ("", None),
        ("MNI152 RAS", "MNI152"),
        ("voxel indices of the T1", "voxel"),
        ("scanner LAS", "LAS"),
        ("scanner space, x increases to the left", "to the left"),
        ("from tkrRAS to scanner RAS", "both"),
    ],
)
def test_descriptions_of_a_space(text, expected):
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            described_space(text)
    else:
        assert described_space(text) is expected


@pytest.mark.parametrize(
    "places, space, fields, warning",
    [
        (SCANNER * [-1, -1, 1], "Other", described("LPS", IntendedFor=T1W), ""),
        (CONTACTS, "Other", described("tkrRAS", IntendedFor=T1W), "at the centre of"),
        (SCANNER, "T1w", described("The scanner's RAS"), ""),
        (SCANNER, "Other", described("In the MRI", IntendedFor=T1W), "Nothing says"),
        (SCANNER, "ScanRAS", dict(IntendedFor=["derivatives/s/a_pial.surf.gii"]), ""),
        (SCANNER, "ScanRAS", dict(IntendedFor="anat/sub-01_T1w.nii"), ""),
    ],
)
def test_contacts_are_converted(root, built, places, space, fields, warning):
    write_t1w(root)
    write_contacts(root, places, space=space, **fields)
    (row,) = run(root)
    assert contact_error(row) < 1e-6
    assert warning in row["message"] and bool(warning) == bool(row["message"])


def test_contacts_in_the_t1s_space_and_in_no_other(root, built):
    spaces = dict(
        a=("ScanRAS", {}),
        b=("Other", dict(IntendedFor="bids::sub-b/anat/sub-b_T1w.nii.gz")),
        c=("ACPC", {}),
        d=("MNI152NLin2009aSym", dict(IntendedFor="sub-d/anat/sub-d_T1w.nii.gz")),
        e=("Other", {}),
        f=("ScanRAS", dict(IntendedFor="sub-f/anat/sub-f_CT.nii.gz")),
        g=("ScanRAS", dict(iEEGCoordinateUnits="pixels")),
    )
    for subject, (space, fields) in spaces.items():
        write_contacts(root, SCANNER, subject, space, **fields)
        write_t1w(root, subject)
    write_freesurfer(folder := root / "derivatives/freesurfer/sub-c")
    (folder / "mri/transforms").mkdir()
    write_talairach(
        folder / "mri/transforms/talairach.xfm", from_matvec(np.eye(3), -CENTER)
    )
    write_contacts(root, SCANNER, "h")
    rows = run(root)
    assert column(rows, "status") == ["done"] * 3 + ["failed"] * 5
    for row in rows[:3]:
        points = [channel["loc"][:3] for channel in info_of(row)["chs"]]
        assert np.allclose(apply_trans(head_mri_of(row), points), CONTACTS, atol=1e-6)
    words = (
        "anterior commissure",
        "space MNI152NLin2009aSym",
        "space Other",
        "sub-f_CT",
        "pixels",
        "the template",
    )
    for row, word in zip(rows[2:], words, strict=True):
        assert word in row["message"]


@pytest.mark.slow
def test_different_images_never_share_a_name(root, built):
    first = write_t1w(root)
    fields = dict(AnatomicalLandmarkCoordinates=landmark_fields())
    first.with_name("sub-01_T1w.json").write_text(json.dumps(fields))
    for ending in (".json", ".nii.gz"):
        path = first.with_name(f"sub-01_T1w{ending}")
        path.rename(path.with_name(f"sub-01_acq-first_T1w{ending}"))
    write_t1w(root, seed=1)
    write_contacts(root, SCANNER)
    assert "Name the right one as IntendedFor" in plan(root)[0]["message"]
    write_contacts(root, SCANNER, IntendedFor="sub-01/anat/sub-01_T1w.nii.gz")
    write_raw(root, named(NAMES))
    for session in "ab":
        write_raw(root, named(NAMES), "02", session=session)
        write_image(root / f"derivatives/freesurfer/sub-02_ses-{session}/mri/T1.mgz")
    assert column(run(root), "status") == ["done"] * 4
    names = "sub-01", "sub-01_desc-ieeg", "sub-02_ses-a", "sub-02_ses-b"
    assert built[::2] == [f"subject {name}" for name in names]


def test_a_surface_of_freesurfer_gives_its_subject_and_its_frame(root, built):
    write_t1w(root, center=np.zeros(3))
    write_freesurfer(folder := root / "derivatives/recon/patient")
    (folder / "surf").mkdir()
    (folder / "surf/lh.pial").touch()
    surface = "bids::derivatives/recon/patient/surf/lh.pial"
    write_contacts(root, CONTACTS, space="Other", IntendedFor=surface)
    (row,) = run(root)
    assert contact_error(row) < 1e-6 and row["message"] == ""
    assert built == ["model patient"]


def test_contradictions_are_refused_and_scanner_ras_goes_first(root, built):
    cases = dict(
        a=(
            "MNI305",
            dict(iEEGCoordinateSystem="ScanRAS"),
            "MNI305 by the table's name",
        ),
        b=("ScanRAS", dict(iEEGCoordinateSystem="MNI305"), "named for ScanRAS"),
        c=("ACPC", dict(iEEGCoordinateSystem="ScanRAS"), "ACPC by the table's name"),
        d=("ScanRAS", dict(iEEGCoordinateSystemDescription="LPS"), "as scanner LPS"),
        e=("Other", described("LPS of the CT"), "the space Other"),
        f=(
            "ScanRAS",
            dict(IntendedFor="derivatives/x/sub-f_T1w.nii.gz"),
            "not in the data",
        ),
    )
    for subject, (space, fields, _) in cases.items():
        write_t1w(root, subject)
        write_contacts(root, SCANNER, subject, space, **fields)
    for row, (*_, words) in zip(plan(root), cases.values(), strict=True):
        assert row["status"] == "failed" and words in row["message"]
    folder = root / "sub-c/ieeg"
    write_contacts(root, SCANNER + 0.01, "c", "ACPC")
    kept = {path: path.read_bytes() for path in folder.glob("*ACPC*")}
    write_contacts(root, SCANNER, "c", "ScanRAS")
    for path, content in kept.items():
        path.write_bytes(content)
    assert contact_error(*run(root, participants="c")) < 1e-6


@pytest.mark.parametrize("start", ["bids::derivatives/acpc/", "bids:aligned:"])
def test_a_derived_image_with_the_raw_ones_name(root, built, start):
    write_t1w(root)
    write_freesurfer(root / "derivatives/freesurfer/sub-01")
    write_t1w(root / "derivatives/acpc", center=np.zeros(3))
    write_contacts(root, CONTACTS, IntendedFor=f"{start}sub-01/anat/sub-01_T1w.nii.gz")
    links = dict(DatasetLinks=dict(aligned="derivatives/acpc"))
    (root / "dataset_description.json").write_text(json.dumps(links))
    (row,) = run(root)
    assert contact_error(row) < 1e-6 and "derivatives/acpc" in row["anatomy"]


def test_a_copy_of_the_template_is_not_the_patient(root, built):
    write_contacts(root, CONTACTS)
    write_freesurfer(folder := root.parent / "subjects/sub-01")
    write_image(folder / "mri/aseg.mgz")
    (folder / "mne-calderon.json").write_text('{"template": true}')
    (row,) = plan(root, subjects_dir=folder.parent)
    assert row["status"] == "failed" and "the template's copy" in row["message"]


def set_column(folder, heading, cells):
    table = next(folder.glob("*channels.tsv"))
    lines = table.read_text(encoding="utf-8-sig").splitlines()
    table.write_text(
        "\n".join(map("\t".join, zip(lines, [heading, *cells], strict=True)))
    )


def test_bipolar_contacts_by_their_references_or_names(root, built):
    for subject in "123":
        write_t1w(root, subject)
        write_contacts(root, SCANNER, subject)
    set_column(root / "sub-2/ieeg", "reference", ["LA1", "la2", "LA3", "n/a"])
    tables = {path: path.read_bytes() for path in root.glob("sub-3/ieeg/*space*")}
    write_raw(root, named(["LA0-LA1", "LA1-LA2", "LA2-LA3"], kind="seeg"), "3", "ieeg")
    for path in [
        *root.glob("sub-3/ieeg/*_electrodes*"),
        *root.glob("sub-3/ieeg/*_coord*"),
    ]:
        path.unlink()
    for path, content in tables.items():
        path.write_bytes(content)
    rows = run(root)
    assert column(rows, "message") == [""] * 3
    single, *bipolar = (gain_of(mne.read_forward_solution(r["fwd"])) for r in rows)
    for gain in bipolar:
        assert percent_error(gain[:3], single[:3] - single[1:], False).max() < 0.1


def test_untidy_tables_of_contacts_read_as_clean_ones(root, built):
    write_t1w(root)
    write_contacts(root, SCANNER)
    folder = root / "sub-01/ieeg"
    write_raw(root, named("1234", kind="seeg"), datatype="ieeg")
    for path in [*folder.glob("*_electrodes*"), *folder.glob("*_coord*")]:
        path.unlink()
    lines = ["name\tx\ty\tz\tx_mni\ty_mni\tz_mni\tlabel"]
    for i, point in enumerate(1e3 * SCANNER, 1):
        lines.append("\t".join(map(str, [i, *point, 1, 2, 3, f'"gyrus {i}'])))
    (folder / "sub-01_acq-ct_electrodes.tsv").write_text("\n".join(lines))
    (root / "coordsystem.json").write_text('{"iEEGCoordinateUnits": "mm"}')
    (folder / "sub-01_coordsystem.json").write_text(
        '{"iEEGCoordinateSystem": "ScanRAS"}'
    )
    (row,) = run(root)
    assert contact_error(row) < 1e-6 and row["message"] == ""


def digitised_cap():
    points = mc.read_montage("standard_1020").get_positions()["ch_pos"]
    jitter = np.random.default_rng(0).normal(0, 1e-3, (len(NAMES), 3))
    places = dict(zip(NAMES, [points[name] for name in NAMES] + jitter))
    marks = dict(zip(("lpa", "nasion", "rpa"), FIDUCIALS))
    return named(NAMES, mne.channels.make_dig_montage(places, **marks))


def test_an_untidy_data_set_gives_the_same_as_a_clean_one(root, built):
    for subject in "12":
        path = write_raw(root, digitised_cap(), subject)
    folder = path.parent
    for file in [*folder.iterdir()]:
        file.with_name(f"._{file.name}").write_bytes(b"\0\5\26\7\0\2\0\0Mac OS X")
    for name in ("sub-2_task-rest_eeg copy.vhdr", "sub-2_task-rest_eeg.old.vhdr"):
        shutil.copy(path, path.with_name(name))
    shutil.copy(path, root / "sub-1/eeg")
    table = next(folder.glob("sub*channels.tsv"))
    text = table.read_text(encoding="utf-8-sig").replace("Fp1", "FP1")
    table.write_text(text.replace("Electro", '"Electro', 1).replace("good", "bad", 1))
    table = next(folder.glob("sub*electrodes.tsv"))
    lines = table.read_text(encoding="utf-8-sig").replace("Cz", "CZ").splitlines()
    more = ["\tx_mni\tnote", '\t1\t"loose', *["\t2\tn/a"] * (len(lines) - 2)]
    table.unlink()
    renamed = table.with_name(table.name.replace("_space", "_acq-pre_space"))
    renamed.write_text("\n".join(line + cells for line, cells in zip(lines, more)))
    clean, untidy = run(root)
    assert (untidy["status"], untidy["message"]) == ("done", clean["message"])
    assert untidy["electrodes"] == renamed.name and info_of(untidy)["bads"] == ["Fp1"]
    places = [[ch["loc"][:3] for ch in info_of(row)["chs"]] for row in (clean, untidy)]
    np.testing.assert_allclose(*places, atol=1e-6)


def test_a_drawing_in_the_recording_is_named_and_not_used(root):
    drawn = mne.channels.make_dig_montage(
        dict(zip(NAMES, [0.08, 0.08, 0] * spiral(len(NAMES)) + [0, 0, 0.05])),
        coord_frame="head",
    )
    path = write_raw(root, named(NAMES))
    for file in path.parent.glob("*_eeg.[ev]*"):
        file.unlink()
    blank(named(NAMES, drawn)).save(path.with_suffix(".fif"), verbose="error")
    (row,) = plan(root)
    assert row["status"] == "planned" and "flat drawing" in row["message"]
    assert row["electrodes"] != "the recording"


def test_what_is_not_used_is_named(root):
    paths = [write_raw(root, digitised_cap(), subject) for subject in "12345"]
    tables = [next(path.parent.glob("*electrodes.tsv")) for path in paths]
    sidecar = next(paths[0].parent.glob("*coordsystem.json"))
    sidecar.unlink()
    sidecar.symlink_to(root / "absent")
    tables[1].rename(tables[1].with_name("sub-2_task-other_electrodes.tsv"))
    for take in ("post", "pre"):
        shutil.copy(tables[2], str(tables[2]).replace("_space", f"_acq-{take}_space"))
    tables[2].unlink()
    write_t1w(root, "4").with_name("sub-4_T1w.json").symlink_to(root / "absent")
    table = next(paths[4].parent.glob("*channels.tsv"))
    table.write_text(table.read_text(encoding="utf-8-sig").replace("Fp1", "Fq1"))
    words = sidecar.name, "task-other", "acq-pre", "sub-4_T1w.json", "Fq1"
    for row, word in zip(plan(root), words, strict=True):
        assert row["status"] == "planned" and word in row["message"]


def test_landmarks_of_several_sessions(root):
    t1, right = write_t1w(root), np.array([*landmark_fields().values()])
    (root / "dataset_description.json").write_text("{}")
    sets = landmark_fields("-session1", 0.5 * FIDUCIALS) | landmark_fields("-session2")
    (root / "T1w.json").write_text(json.dumps(dict(AnatomicalLandmarkCoordinates=sets)))
    t1.with_name("sub-01_T1w.json").write_text('{"EchoTime": 0.003}')
    for session in ("2", "02", "session2"):
        assert np.allclose(landmark_voxels(t1, session), right)
    with pytest.warns(RuntimeWarning, match="sets session1, session2"):
        assert landmark_voxels(t1, "post") is None


def meg_with_cardinals(points, coil_type):
    normals = spiral(40)[:20]
    info = magnetometers(0.13 * normals + [0, 0, 0.04], normals, coil_type)
    info["dev_head_t"]["trans"][2, 3] = 0.002
    marks = dict(zip(("lpa", "nasion", "rpa"), points))
    with info._unlock():
        info["dig"] = mne.channels.make_dig_montage(**marks, coord_frame="head").dig
    return info


def write_meg(root, info, subject="01"):
    (folder := root / f"sub-{subject}/meg").mkdir(parents=True)
    mne.io.write_info(path := folder / f"sub-{subject}_task-a_meg.fif", info)
    return path


def in_ctf_cm(points, coils):
    origin = (coils[0] + coils[2]) / 2
    x = (coils[1] - origin) / np.linalg.norm(coils[1] - origin)
    z = np.cross(x, coils[0] - coils[2])
    z /= np.linalg.norm(z)
    return (100 * (points - origin) @ np.c_[x, np.cross(z, x), z]).tolist()


@pytest.mark.parametrize("files", ["sidecar", "sidecar without coils", "head shape"])
def test_head_coils_are_not_taken_for_the_landmarks(root, built, files):
    coils = FIDUCIALS + [[0, 0.005, 0.003], [0, 0.004, 0.02], [0, 0.007, 0.004]]
    to_head = np.linalg.inv(head_frame(coils))
    info = meg_with_cardinals(apply_trans(to_head, coils), FIFF.FIFFV_COIL_CTF_GRAD)
    folder = write_meg(root, info).parent
    sidecar = write_t1w(root).with_name("sub-01_T1w.json")
    sidecar.write_text(
        json.dumps(dict(AnatomicalLandmarkCoordinates=landmark_fields()))
    )
    marks, in_coils = in_ctf_cm(FIDUCIALS, coils), in_ctf_cm(coils, coils)
    fields = dict(AnatomicalLandmarkCoordinates=dict(zip(("LPA", "NAS", "RPA"), marks)))
    if files == "sidecar":
        fields["HeadCoilCoordinates"] = dict(zip(("coil2", "coil1", "coil3"), in_coils))
    if files == "head shape":
        shape = in_ctf_cm(scalp_points(), coils)
        names = [f"{i + 1}\t" for i in range(len(shape))]
        names += ["LPA", "Nasion", "RPA", "HPI-L", "HPI-N", "HPI-R"]
        rows = zip(names, shape + marks + in_coils)
        lines = ["\t".join([name, *map(str, point)]) for name, point in rows]
        (folder / "sub-01_headshape.pos").write_text("\n".join(["0", *lines]))
    else:
        (folder / "sub-01_coordsystem.json").write_text(json.dumps(fields))
    (row,) = run(root)
    assert (row["status"], row["message"]) == ("done", "")
    np.testing.assert_allclose(head_mri_of(row), np.linalg.inv(to_head), atol=1e-5)
    assert (len(info_of(row)["dig"]) > 50) == (files == "head shape")


def test_the_published_digitisation_of_a_ctf_recording(root, data_file):
    sidecar = data_file("montages/ds000246_coordsystem.json")
    fields = json.loads(sidecar.read_text())
    nasion, left, right = np.array([*fields["HeadCoilCoordinates"].values()]) / 100
    to_head = np.linalg.inv(head_frame(coils := np.array([left, nasion, right])))
    # Whatever the system, cardinal points that are the sidecar's coils are no landmarks.
    for subject, kind in dict(a=FIFF.FIFFV_COIL_CTF_GRAD, b=2000).items():
        path = write_meg(
            root, meg_with_cardinals(apply_trans(to_head, coils), kind), subject
        )
        shutil.copy(sidecar, path.with_name(f"sub-{subject}_coordsystem.json"))
        shape = data_file("montages/ds000246_headshape.pos")
        shutil.copy(shape, path.with_name(f"sub-{subject}_headshape.pos"))
        dig = read_recording(path, root).info["dig"]
        marks = [
            fields["AnatomicalLandmarkCoordinates"][k] for k in ("LPA", "NAS", "RPA")
        ]
        expected = apply_trans(to_head, np.array(marks) / 100)
        np.testing.assert_allclose(cardinal_points(dig), expected, atol=1e-5)
        vertex = apply_trans(to_head, [0.0530, -0.0039, 0.1397])
        assert min(np.linalg.norm(point["r"] - vertex) for point in dig) < 1e-3
        assert len(dig) > 100
    write_meg(root, meg_with_cardinals(1.2 * apply_trans(to_head, coils), 2000), "c")
    shutil.copy(sidecar, root / "sub-c/meg/sub-c_coordsystem.json")
    assert (
        "Check that it is of this session" in plan(root, participants="c")[0]["message"]
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--participant_label 01 participant --n_cpus 1",
        "--skip_bids_validator participant --participant-label 01 --n-cpus=1",
        "participant --participant 01 -j 1 --skip-bids-validator",
    ],
)
def test_the_flags_of_bids_apps(flags):
    args = parse_arguments(["bids", "in", "out", *flags.split()])
    assert (args.participant_label, args.n_jobs) == (["01"], 1)
    with pytest.raises(SystemExit):
        parse_arguments(["bids", "in", "out", *flags.split(), "--template", "group"])


def test_a_conductivity_for_csf_reaches_the_head_model(root, built, monkeypatch):
    write_raw(root, named(NAMES))
    seen = []
    monkeypatch.setattr(
        mc.SymmetricBEM,
        "with_conductivity",
        lambda bem, given: seen.append(given) or bem,
    )
    assert (
        main(["bids", str(root), str(root.parent / "out"), "--grid=30", "--csfc=1.5"])
        == 0
    )
    assert seen == [dict(csf=1.5)]


@pytest.fixture
def asked(built, monkeypatch):
    """Give the options with which each subject was made."""
    options, make = {}, building.make_subject

    def make_subject(t1, subject, subjects_dir, **given):
        options[subject] = given
        make(t1, subject, subjects_dir)

    monkeypatch.setattr(building, "make_subject", make_subject)
    return options


def test_the_template_is_scaled_for_meg_and_on_request_for_eeg(root, asked):
    marks = template_fiducials()
    to_head = np.linalg.inv(head_frame(marks))
    info = meg_with_cardinals(apply_trans(to_head, marks), FIFF.FIFFV_COIL_VV_MAG_T3)
    path = write_meg(root, info, "1")
    shape = apply_trans(to_head, scalp_points() / STRETCH)
    with info._unlock():
        info["dig"] += mne.channels.make_dig_montage(hsp=shape, coord_frame="head").dig
    mne.io.write_info(path.with_name("sub-1_task-b_meg.fif"), info)
    write_raw(root, digitised_cap(), "2")
    scaled = "the template, scaled to the digitised points of sub-"
    assert column(plan(root), "anatomy") == [f"{scaled}1_task-b"] * 2 + ["the template"]
    assert plan(root, scale_template=True)[2]["anatomy"] == f"{scaled}2_task-rest"
    rows = run(root, tasks=["a", "rest"], scale_template=True)
    assert column(rows, "status") == ["done"] * 2
    assert [len(asked[f"sub-{i}"]["headshape"]["dig"]) for i in "12"] == [
        3 + len(shape),
        3 + len(NAMES),
    ]
    assert run(root, tasks="a")[0]["status"] == "skipped"
    path.with_name("sub-1_task-b_meg.fif").unlink()
    assert "scaled to other digitised points" in run(root, tasks="a")[0]["message"]


def test_ages_from_the_table_of_participants(root, asked):
    for subject in "12345":
        write_raw(root, named(NAMES), subject)
    cells = zip("12345", ["54", "1068+", "n/a", "18", "four"])
    lines = ["participant_id\tAge", *(f"sub-{name}\t{age}" for name, age in cells)]
    (root / "participants.tsv").write_text("\n".join(lines))
    (root / "participants.json").write_text('{"age": {"Units": "months"}}')
    assert set(column(plan(root), "anatomy")) == {"the template"}
    child, adult, unknown, infant, garbled = run(root, use_age=True)
    assert child["anatomy"] == "the template, at the age of 4.5"
    assert {name: given["age"] for name, given in asked.items()} == {
        "sub-1": 4.5,
        "fsaverage": None,
    }
    assert (adult["anatomy"], adult["message"]) == ("the template", "")
    assert unknown["status"] == "done" and "no age of sub-3" in unknown["message"]
    assert infant["status"] == "failed" and "1.5 years" in infant["message"]
    assert garbled["status"] == "failed" and "but is four" in garbled["message"]
