"""BIDS data sets. Coarse shells stand in for the head models that take minutes to build."""

import csv
import json
import shutil
import sys
from functools import partial
from pathlib import Path

import mne
import mne_bids
import nibabel
import numpy as np
import pytest
from bids_data import (
    T1,
    eeg_of,
    error_in_mm,
    head_mri_of,
    info_of,
    named,
    sample_to_scanner,
    write_contacts,
    write_raw,
    write_t1,
)
from bids_stand_ins import NAMES, column, plan, run
from dask.distributed import Client, LocalCluster
from helpers import percent_error
from mne.transforms import apply_trans

import mne_calderon as mc
from mne_calderon._adapter.outputs.provenance import read_provenance
from mne_calderon._anatomy.folders.fiducials import (
    cardinal_points,
    identified,
    template_fiducials,
)
from mne_calderon._anatomy.folders.folder import folder_frame
from mne_calderon._anatomy.meshing.shells import three_shells
from mne_calderon._cli import main
from mne_calderon._cohort.bids import building
from mne_calderon._cohort.bids.recordings import read_recording
from mne_calderon._cohort.cluster import _next_model
from mne_calderon._core.geometry.frame import Frame
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.operators import head_operators

CONTACTS = np.c_[np.linspace(-0.04, -0.01, 4), np.zeros(4), np.full(4, 0.04)]


def add_sample(data, folder):
    """Copy what a subject of FreeSurfer has before its cortex is made."""
    (folder / "mri/transforms").mkdir(parents=True, exist_ok=True)
    shutil.copyfile(data / T1, folder / "mri/T1.mgz")
    xfm = folder / "mri/transforms/talairach.xfm"
    shutil.copyfile(data / "reference/sample-talairach.xfm", xfm)


@pytest.fixture
def built(monkeypatch, data, sample_model):
    """List the subjects and the head models that are made."""
    made = []

    def make_subject(t1, subject, subjects_dir, **_):
        made.append(f"subject {subject}")
        (subjects_dir / subject).mkdir(exist_ok=True)
        (subjects_dir / subject / "made").touch()
        if t1 is not None:
            nibabel.load(t1)
            add_sample(data, subjects_dir / subject)

    def subject_head(subject, subjects_dir, **_):
        made.append(f"model {subject}")
        surfs = mc.template_head(2)
        frame = Frame(to_scanner=np.eye(4), fiducials=template_fiducials())
        if (subjects_dir / subject / "mri").is_dir():
            surfs, frame = sample_model(3), folder_frame(subjects_dir / subject)
        meshes = [Mesh(surf["rr"], surf["tris"]) for surf in surfs]
        frame = identified(frame, subjects_dir / subject)
        return three_shells(meshes, np.array([0.3, 0.006, 0.3]), frame, "")

    monkeypatch.setattr(building, "make_subject", make_subject)
    monkeypatch.setattr(building, "subject_head", subject_head)
    deep = partial(mc.setup_volume_source_space, mindist=10)
    monkeypatch.setattr(building, "setup_volume_source_space", deep)
    return made


@pytest.fixture
def root(tmp_path):
    return tmp_path / "study"


def state_of(folder):
    return {path: path.lstat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def few_sensors(info, eeg=False):
    picks = mne.pick_types(info, meg="mag", eeg=eeg, exclude=[])
    info = mne.pick_info(info, picks)
    with info._unlock():
        info["proc_history"] = []
    return info


@pytest.mark.slow
def test_each_person_gets_the_best_that_there_is(root, data, sample_info, built):
    eeg, freesurfer = eeg_of(sample_info), root / "derivatives/freesurfer/subjects"
    for subject in "1234":
        write_raw(root, eeg, subject)
    for subject in "123":
        write_t1(root, data, subject, landmarks=subject != "3")
    add_sample(data, freesurfer / "sub-1")
    write_raw(root, named(NAMES), "5")
    write_raw(root, named(NAMES[:12], "biosemi32"), "6")
    write_t1(root, data, "6", landmarks=True)
    write_raw(root, named([f"E{i}" for i in range(1, 33)]), "7")
    before, planned = state_of(root), plan(root)
    assert not (root.parent / "out").exists() and built == []
    assert column(planned, "status") == ["planned"] * 6 + ["failed"]
    assert planned[2]["missing"] == "landmarks in the T1w's sidecar"
    assert planned[4]["missing"] == "a T1w image; digitised electrodes with fiducials"

    rows = run(root)
    assert state_of(root) == before
    assert column(rows, "status") == ["done"] * 6 + ["failed"]
    assert column(rows, "message")[:6] == [""] * 6 and "--montage" in rows[6]["message"]
    assert column(rows, "anatomy")[:4] == [
        f"the FreeSurfer subject {freesurfer / 'sub-1'}",
        "make_subject from sub-2_T1w.nii.gz",
        "make_subject from sub-3_T1w.nii.gz",
        "the template",
    ]
    assert column(rows, "coregistration")[:6] == [
        *["landmarks in the T1w's sidecar"] * 2,
        "a fit of 60 digitised points to the scalp",
        *["fit_montage"] * 3,
    ]
    assert rows[4]["electrodes"] == "their 10-05 names"
    errors = [
        error_in_mm(data, head_mri_of(r), data / "subjects/sample") for r in rows[:3]
    ]
    assert max(errors[:2]) < 0.01 and errors[2] < 7
    # The Forward is the one that the user would get by hand.
    out = root.parent / "out"
    by_hand = mc.make_forward_solution(
        eeg,
        data / "sample-trans.fif",
        *(out / f"sub-1/anat/sub-1_{e}" for e in ("src.fif", "bem.npz")),
    )
    fwd = mne.read_forward_solution(out / "sub-1/eeg/sub-1_task-rest_fwd.fif")
    ours, theirs = (
        f["sol"]["data"] - f["sol"]["data"].mean(axis=0) for f in (fwd, by_hand)
    )
    assert percent_error(ours, theirs).max() < 0.1 and fwd["src"]._subject == "sub-1"
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    sidecar = json.loads((out / "sub-3/eeg/sub-3_task-rest_trans.json").read_text())
    assert sidecar["Sources"] == ["bids:raw:sub-3/eeg/sub-3_task-rest_eeg.vhdr"]
    assert 0 < sidecar["ResidualMm"] == rows[2]["residual_mm"] < 5

    # Only what has changed is made again.
    del built[:]
    write_t1(root, data, "3", landmarks=True)
    again = run(root, montage="GSN-HydroCel-32")
    assert built == [] and again[2]["coregistration"] == rows[1]["coregistration"]
    assert "".join(status[0] for status in column(again, "status")) == "ssdsfsd"
    assert again[0] == rows[0] | dict(status="skipped", seconds=0)


@pytest.mark.slow
def test_sessions_share_a_head_model_and_runs_a_solve(root, data, sample_info, built):
    info = few_sensors(sample_info, eeg=True)
    for session, number, shift in (("a", 1, 0), ("a", 2, -0.002), ("b", 1, 0.001)):
        matrix = sample_info["dev_head_t"]["trans"].copy()
        matrix[:3, 3] += shift
        info["dev_head_t"] = mne.Transform("meg", "head", matrix)
        path = write_raw(root, info, session=session, run=number)
        write_t1(root, data, session=session, landmarks=True)
    for name in ("sub-01_ses-b_task-noise_meg.fif", "sub-01_acq-crosstalk_meg.fif"):
        shutil.copy(path, path.with_name(name))
    path.rename(path.with_name(path.name.replace("_meg", "_split-01_meg")))
    path.with_name(path.name.replace("_meg", "_split-02_meg")).touch()
    rows = run(root, conductivity=dict(skull=0.01))
    assert (
        column(rows, "status") == ["done"] * 3 and column(rows, "message") == [""] * 3
    )
    assert built == ["subject sub-01", "model sub-01"]
    assert rows[2]["fwd"].endswith("meg/sub-01_ses-b_task-rest_run-1_fwd.fif")
    fwds = [mne.read_forward_solution(row["fwd"]) for row in rows]
    made = [read_provenance(fwd) for fwd in fwds]
    assert [bool(one.error) for one in made] == [False, True, False]
    assert sorted(made[0].conductivity.values()) == [0.01, 0.3, 0.3]
    anat = root.parent / "out/sub-01/anat"
    bem = mc.read_bem_solution(anat / "sub-01_bem.npz").with_conductivity(
        dict(skull=0.01)
    )
    solved = mc.make_forward_solution(
        info_of(rows[1]),
        data / "sample-trans.fif",
        anat / "sub-01_src.fif",
        bem,
        eeg=False,
    )
    first, second, _ = (
        np.median(percent_error(fwd["sol"]["data"][:102], solved["sol"]["data"]))
        for fwd in fwds
    )
    assert second < 2 * 100 * made[1].error < first / 5
    # Another scan is another subject, whichever sessions are asked for.
    write_t1(root, data, session="b", deface=True)
    assert column(run(root, sessions="ses-b"), "status") == ["done"]
    assert built[2:] == ["subject sub-01_ses-b", "model sub-01_ses-b"]


def test_meg_on_the_template_with_its_cap_on_the_scalp(root, data, sample_info, built):
    write_raw(root, few_sensors(sample_info, eeg=True))
    bare = few_sensors(sample_info)
    with bare._unlock():
        bare["dig"] = bare["dig"][:3]
    write_raw(root, bare, "02")
    both, fiducials_alone = run(root)
    assert both["message"] == "" and both["coregistration"].endswith(
        "fit_montage for EEG"
    )
    info = info_of(both)
    assert np.allclose(info["dev_head_t"]["trans"], sample_info["dev_head_t"]["trans"])
    ours, given = (
        np.array([c["loc"][:3] for c in eeg_of(i)["chs"]]) for i in (info, sample_info)
    )
    assert 0.001 < np.median(np.linalg.norm(ours - given, axis=1)) < 0.015
    assert "The coregistration is ambiguous" in fiducials_alone["message"]


@pytest.mark.parametrize("name", ["ds000117", "ds003645"])
@pytest.mark.slow
def test_published_sidecars(root, data, data_file, built, name):
    """One states a false unit, and the other is empty."""
    for subject in "12":
        folder = write_raw(
            root, named([f"EEG{i:03}" for i in range(1, 75)]), subject
        ).parent
        for ending in ("electrodes.tsv", "coordsystem.json"):
            shutil.copy(
                data_file(f"montages/{name}_{ending}"),
                folder / f"sub-{subject}_{ending}",
            )
    write_t1(root, data, "2", deface=True)
    for row in run(root):
        assert row["status"] == "done" and row["residual_mm"] < 5
        assert "EEG061, EEG062, EEG063, EEG064 get no position" in row["message"]
        info = info_of(row)
        places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
        assert (
            len(places) == 70
            and places["EEG002"][1] > 0.07 > -0.06 > places["EEG074"][1]
        )


@pytest.mark.slow
def test_electrodes_of_another_size_are_scaled_with_a_warning(
    root, data, sample_info, built
):
    write_t1(root, data)
    found = sample_info.get_montage().get_positions()
    marks = {key: 0.8 * found[key] for key in ("lpa", "nasion", "rpa")}
    places = {name: 0.8 * point for name, point in found["ch_pos"].items()}
    write_raw(root, named(places, mne.channels.make_dig_montage(places, **marks)))
    (row,) = run(root)
    assert row["coregistration"] == "fit_montage" and "of one person" in row["message"]


@pytest.mark.slow
def test_a_subject_of_another_scan_does_not_take_its_coordinates(
    root, data, sample_info, built
):
    write_raw(root, eeg_of(sample_info))
    write_contacts(root, apply_trans(sample_to_scanner(data), CONTACTS))
    image = nibabel.load(t1 := write_t1(root, data, landmarks=True))
    shifted = image.affine + np.outer([0, 4, 0, 0], [0, 0, 0, 1])
    nibabel.Nifti1Image(np.asarray(image.dataobj), shifted).to_filename(t1)
    add_sample(data, root.parent / "subjects/01")
    eeg, contacts = run(root, subjects_dir=root.parent / "subjects")
    assert "another scan" in eeg["message"] and eeg["coregistration"].startswith(
        "a fit"
    )
    assert "another scan" in contacts["message"] and contacts["status"] == "failed"
    (row, _) = plan(root, subjects_dir=root.parent / "subjects", spacing="ico4")
    assert "lacks surf/lh.white" in row["message"] and "T1w" in row["anatomy"]


def test_broken_files_fail_alone(root, data, built, capsys):
    paths = [write_raw(root, named(NAMES), subject) for subject in "12345"]
    for subject in "23":
        (root / f"sub-{subject}/anat").mkdir()
    (root / "sub-2/anat/sub-2_T1w.nii.gz").write_text("not an image")
    (root / "sub-3/anat/sub-3_T1w.nii.gz").symlink_to(root / "absent")
    paths[3].write_text("")
    next(paths[4].parent.glob("*channels.tsv")).write_text("name,type\nFp1,EEG")
    command = ["bids", str(root), str(root / "derivatives/ours"), "--grid", "30"]
    assert main([*command, "--dry-run"]) == 1
    assert "2 planned, 3 would fail" in capsys.readouterr().out
    assert main(command) == 1
    printed = capsys.readouterr()
    assert "1 done, 0 skipped, 4 failed" in printed.out
    words = "--template", "datalad get", "Could not read", "separated by tabs"
    for subject, word, line in zip(
        "2345", words, printed.err.splitlines(), strict=True
    ):
        assert line.startswith(f"sub-{subject}_task-rest_eeg: failed") and word in line
    flags = ["--participant_label", "sub-1", "2", "--task", "rest", "--template"]
    assert main([*command[:3], "participant", *command[3:], *flags]) == 0
    assert "1 done, 1 skipped, 0 failed" in capsys.readouterr().out
    # The summary keeps those who were not asked for, with what went wrong.
    with open(root / "derivatives/ours/summary.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert column(rows, "status") == ["skipped", "done", *["failed"] * 3]
    assert "datalad get" in rows[2]["message"] and rows[2]["seconds"] < 5


def test_mistakes_are_refused_before_any_work(root, monkeypatch):
    write_raw(root, named(NAMES))
    (other := root / "derivatives/other").mkdir(parents=True)
    (other / "dataset_description.json").write_text('{"Name": "fMRIPrep"}')
    before = state_of(root.parent)
    for folder in (root, root / "sub-01", root / "out", root / "derivatives"):
        with pytest.raises(ValueError, match="among the raw data"):
            mc.run_bids(root, folder)
    with pytest.raises(FileExistsError, match="another data set"):
        mc.run_bids(root, other)
    with pytest.raises(FileNotFoundError, match="not the top folder"):
        run(root / "sub-01")
    for options, message in (
        (dict(participants=["01", 1]), "participant 1. It has 01"),
        (dict(sessions="a"), "no sessions"),
        (dict(montage="biosemi65"), "of MNE's montages"),
        (dict(spacing=0.005), "from 1 to 50 mm"),
        (dict(spacing="ico"), "such as 'ico4'"),
        (dict(conductivity=dict(skull=0)), "over 0"),
        (dict(subjects_dir=root / "absent"), "no folder of subjects"),
    ):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            run(root, **options)
    assert state_of(root.parent) == before
    monkeypatch.setitem(sys.modules, "mne_bids", None)
    with pytest.raises(ImportError, match="its 'bids' extra"):
        run(root)


def test_the_channels_are_those_that_mne_bids_reads(root, data):
    path = write_raw(root, named([*NAMES, "A1", "LA1"]))
    table = next(path.parent.glob("*channels.tsv"))
    lines = table.read_text(encoding="utf-8-sig").splitlines()
    lines[1], lines[2] = (
        lines[1].replace("EEG", "VEOG"),
        lines[2].replace("good", "bad"),
    )
    table.write_text("\r\n".join([*lines[:-1], lines[-1].replace("EEG", "SEEG")]))
    raw = mne_bids.read_raw_bids(
        mne_bids.get_bids_path_from_fname(path), verbose="error"
    )
    theirs, ours = raw.pick(["eeg", "seeg"]).info, read_recording(path, root).info
    assert ours["ch_names"] == theirs["ch_names"] and ours["bads"] == theirs[
        "bads"
    ] == ["Fp2"]
    assert ours.get_channel_types() == theirs.get_channel_types()
    # BioSemi's C3 is not that of the 10-20 system.
    write_raw(
        root, named(mne.channels.make_standard_montage("biosemi128").ch_names), "02"
    )
    assert column(plan(root), "status") == ["planned", "failed"]


def test_ctf_keeps_its_compensation_and_kit_needs_none(root, data_file):
    for subject, name in enumerate(("ctf_comp_raw.fif", "kit_raw.fif")):
        (folder := root / f"sub-{subject}/meg").mkdir(parents=True)
        shutil.copy(data_file(name), folder / f"sub-{subject}_task-a_meg.fif")
    ctf, kit = (
        read_recording(path, root).info for path in sorted(root.glob("*/meg/*"))
    )
    assert np.allclose(cardinal_points(ctf["dig"])[1], [0, 0.0983, 0], atol=1e-4)
    assert "ref_meg" in ctf.get_channel_types() and ctf["comps"]
    assert "ref_meg" not in kit.get_channel_types()


@pytest.mark.slow
def test_a_hundred_people_on_the_template_assemble_once(root, built, monkeypatch):
    first = write_raw(root, named(NAMES), "000").parent
    for number in range(1, 100):
        (folder := root / f"sub-{number:03}/eeg").mkdir(parents=True)
        for path in first.iterdir():
            content = path.read_bytes().replace(b"sub-000", b"sub-%03d" % number)
            (folder / path.name.replace("000", f"{number:03}")).write_bytes(content)
    assembled, start = [], head_operators.integrate_close_pairs
    monkeypatch.setattr(
        head_operators,
        "integrate_close_pairs",
        lambda *a: assembled.append(1) or start(*a),
    )
    assert column(run(root), "status") == ["done"] * 100
    assert built == ["subject fsaverage", "model fsaverage"] and len(assembled) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_and_the_report(root, data, sample_info, built):
    info = eeg_of(sample_info)
    write_raw(root, mne.pick_info(info, range(0, 60, 12)))
    write_t1(root, data)
    with (
        LocalCluster(
            1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        (row,) = run(root, client=client, report=True)
    page = Path(row["fwd"]).with_suffix(".html").read_text(encoding="utf-8")
    index = (root.parent / "out/index.html").read_text(encoding="utf-8")
    assert f"<td>Residual, mm</td><td>{row['residual_mm']}</td>" in page
    for text in (row["message"], page, index):
        assert "The coregistration is ambiguous" in text
    assert "sub-01_task-rest_eeg" in index


def test_a_worker_keeps_its_head_model():
    held = dict(first="a", second="b")
    assert _next_model(["a", "b", "c"], held, "second") == "b"
    assert _next_model(["a", "b", "c"], held, "third") == "c"
    assert _next_model(["a"], held, "second") == "a"
