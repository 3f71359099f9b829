"""A second run tells the truth, loses nothing, and gives what a first run would."""

import csv
import json
import shutil
import zipfile
from contextlib import chdir
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from bids_data import named, write_contacts, write_raw
from bids_stand_ins import (
    CENTER,
    CONTACTS,
    FIDUCIALS,
    NAMES,
    column,
    install_stand_ins,
    run,
    write_fiducials,
    write_t1w,
)
from helpers import gain_of, percent_error

import mne_calderon as mc
from mne_calderon._anatomy.folders.folder import ico_sphere
from mne_calderon._anatomy.registration.template import template_cortex
from mne_calderon._api.problem import Problem
from mne_calderon._cohort import task
from mne_calderon._cohort.bids import building
from mne_calderon._cohort.corrections import Stage
from mne_calderon._cohort.job import Alignment, Job
from mne_calderon._cohort.recipe import Recipe

DATA = Path(__file__).parent / "data"


@pytest.fixture
def built(monkeypatch):
    return install_stand_ins(monkeypatch)


@pytest.fixture
def root(tmp_path):
    return tmp_path / "study"


def unpacked(name, folder):
    with zipfile.ZipFile(DATA / name) as archive:
        archive.extractall(folder)
    return folder


def test_a_skipped_row_has_todays_warnings_and_those_of_its_solve(
    root, built, monkeypatch
):
    def solve_and_warn(problem, solve=Problem.solve):
        mne.utils.warn("Of the solve.")
        return solve(problem)

    write_t1w(root)
    write_contacts(root, CONTACTS + CENTER)
    write_raw(root, named(NAMES), "02")
    (stray := root / "sub-02/eeg/sub-02_task-other_electrodes.tsv").touch()
    with monkeypatch.context() as patch:
        patch.setattr(Problem, "solve", solve_and_warn)
        first = run(root)
    assert "Of the solve" in first[0]["message"] and stray.name in first[1]["message"]
    stray.unlink()
    (root / "sub-01/ieeg/sub-01_coordsystem.json").symlink_to(root / "absent")
    (root.parent / "out/summary.csv").unlink()
    again = run(root)
    assert (
        column(again, "status") == ["skipped"] * 2
        and stray.name not in again[1]["message"]
    )
    assert (
        first[0]["message"] in again[0]["message"] and "datalad" in again[0]["message"]
    )


def test_a_moved_study_and_files_that_are_cut_short(root, built, tmp_path_factory):
    for subject in "123":
        write_raw(root, named(NAMES), subject)
    run(root)
    top = shutil.move(root.parent, tmp_path_factory.mktemp("moved"))
    root, out = Path(top, "study"), Path(top, "out")
    shutil.rmtree(root / "sub-3")
    assert column(run(root, participants="1"), "status") == ["skipped"]
    with open(out / "summary.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert column(rows, "subject") == ["sub-1", "sub-2"]
    assert all(Path(row["fwd"]).is_file() for row in rows)
    files = [*out.glob("sub-1/eeg/*.fif"), *out.glob("tpl*/anat/tpl*")]
    for path in files:
        path.write_bytes(path.read_bytes()[:-20])
    row = run(root)[0]
    assert row["status"] == "done" and "cut short" in row["message"] and len(files) == 5
    assert mne.read_forward_solution(row["fwd"])["nchan"] == len(NAMES)


@pytest.mark.slow
def test_no_subject_is_replaced_without_overwrite(root, built):
    write_raw(root, named(NAMES))
    t1, folder = write_t1w(root), root.parent / "out/subjects/sub-01"
    run(root)
    marked = write_fiducials(folder, FIDUCIALS + [0, 0, 0.003]).read_bytes()
    image = nibabel.load(t1)
    defaced = np.asarray(image.dataobj).copy()
    defaced[:5] = 0
    nibabel.Nifti1Image(defaced, image.affine).to_filename(t1)
    (row,) = run(root)
    assert row["status"] == "done" and "still the same scan" in row["message"]
    folder.with_name(".sub-01.json").unlink()
    assert column(run(root), "status") == ["skipped"]
    write_t1w(root, seed=1)
    (row,) = run(root)
    assert row["status"] == "failed" and "not made from this scan" in row["message"]
    assert built.count("subject sub-01") == 1
    assert (folder / "bem/sub-01-fiducials.fif").read_bytes() == marked
    assert column(run(root, overwrite=True), "status") == ["done"]
    assert built.count("subject sub-01") == 2


def test_a_table_of_format_1_keeps_what_is_right_and_mends_the_rest(tmp_path):
    folder = unpacked("version-1-batch.zip", tmp_path)
    kept = [folder / "out" / name for name in ("a-fwd.fif", "a-fwd.html")]
    kept[1].write_text("The page, which the sample leaves out for its size.")
    before = [path.read_bytes() for path in kept]
    rows = list(csv.DictReader((folder / "t.csv").read_text().splitlines()))
    with chdir(folder):
        (a,) = mc.run_batch(rows[:1], "out", report=True)
        (b,) = mc.run_batch(rows[1:], "out")
    assert (a["status"], a["message"], b["status"]) == ("skipped", "", "done")
    assert "before we corrected the places and references" in b["message"]
    assert [path.read_bytes() for path in kept] == before
    assert (
        column(mc.run_batch(folder / "t.csv", folder / "out"), "status")
        == ["skipped"] * 2
    )
    (fresh, _) = mc.run_batch(folder / "t.csv", folder / "new")
    gains = (gain_of(mne.read_forward_solution(row["fwd"])) for row in (a, fresh))
    assert percent_error(*gains).max() < 1e-3


def test_channels_that_name_a_reference_count_as_corrected(tmp_path):
    def stages(*names):
        mne.io.write_info(path := tmp_path / f"{len(names)}.fif", named(names))
        return Job(Recipe(None, "s", None), Alignment(), path, path).stages()

    assert stages("C3", "C4") == set()
    assert stages("C3:M2", "C4:M1", "Cz") == {Stage.PLACEMENT}


def test_an_output_of_format_1_gets_todays_checks(tmp_path, monkeypatch):
    def read_problem(*args, **options):
        mne.utils.warn("A new check fails.")

    folder = unpacked("version-1-batch.zip", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(task, "read_problem", read_problem)
        rows = [mc.run_batch(folder / "t.csv", folder / "out")[0]]
    rows.append(mc.run_batch(folder / "t.csv", folder / "out")[0])
    assert column(rows, "message") == ["Warning: A new check fails."] * 2


def test_a_bids_output_of_format_1_opens_and_is_brought_up_to_date(tmp_path, built):
    folder = unpacked("version-1-bids.zip", tmp_path)
    stem, anat = (
        folder / "out/sub-01/eeg/sub-01_task-rest",
        folder / "out/tpl-fsaverage/anat",
    )
    stored = gain_of(mne.read_forward_solution(f"{stem}_fwd.fif"))
    again = mc.read_bem_solution(anat / "tpl-fsaverage_bem.npz")
    assert "csf" in again.names and stored.shape[0] == len(NAMES)
    assert (
        json.loads(Path(f"{stem}_trans.json").read_text())["Anatomy"] == "the template"
    )
    (row,) = mc.run_bids(folder / "raw", folder / "out", spacing=40, n_triangles=8000)
    assert row["status"] == "done" and "before we corrected" in row["message"]
    assert built == ["model fsaverage"] and row["fwd"] == f"{stem}_fwd.fif"


@pytest.mark.slow
def test_what_fetch_fsaverage_adds_fits_the_template(
    root, built, monkeypatch, data_file
):
    def make_subject(t1, subject, subjects_dir, **_):
        built.append("subject")
        (surf := subjects_dir / subject / "surf").mkdir(parents=True)
        for side in ("lh", "rh"):
            for name in ("white", "sphere"):
                vertices, triangles = template_cortex(side, name)
                scale = 0.7 if name == "white" else 1  # well inside the coarse shells
                mne.write_surface(surf / f"{side}.{name}", scale * vertices, triangles)

    monkeypatch.setattr(building, "make_subject", make_subject)
    write_raw(root, named(NAMES))
    (row,) = run(root, spacing="ico3")
    assert (row["status"], row["message"]) == ("done", "")
    folder = root.parent / "out/subjects/fsaverage"
    for name in ("label", "scripts"):
        (folder / name).mkdir()
    for side in ("lh", "rh"):
        name = f"{side}.Yeo2011_7Networks_N1000.annot"
        shutil.copy(data_file(f"atlases/{name}"), folder / "label")
    labels = mne.read_labels_from_annot(
        "fsaverage", "Yeo2011_7Networks_N1000", subjects_dir=folder.parent
    )
    # The vertices are numbered as fsaverage's, or the networks would be scattered.
    networks = nibabel.freesurfer.read_annot(folder / "label" / name)[0]
    vertices, triangles = mne.read_surface(folder / "surf/rh.sphere")
    assert np.mean(np.ptp(networks[triangles], axis=1) > 0) < 0.06
    assert abs(vertices / 100 - ico_sphere(7).vertices).max() < 0.002
    src = mne.read_forward_solution(row["fwd"])["src"]
    assert src[0]["np"] == 10242 and src[0]["vertno"].tolist() == list(range(642))
    stc = mne.SourceEstimate(np.ones((1284, 1)), [s["vertno"] for s in src], 0, 1)
    assert np.allclose(mne.extract_label_time_course(stc, labels, src, "mean"), 1)
    assert mne.extract_label_time_course(stc, labels, src, "mean_flip").shape == (16, 1)
    # Labels of fsaverage5, which an earlier output may hold, are extended.
    coarse = data_file("atlases/lh.schaefer_100.annot")
    shutil.copyfile(coarse, folder / "label" / coarse.name)
    assert column(run(root, spacing="ico3", overwrite=True), "status") == ["done"]
    assert built.count("subject") == 1
    parcels, _, names = nibabel.freesurfer.read_annot(coarse)
    for label in mne.read_labels_from_annot(
        "fsaverage", "schaefer_100", "lh", subjects_dir=folder.parent
    ):
        own = np.flatnonzero(parcels == names.index(label.name[:-3].encode()))
        assert label.vertices[: len(own)].tolist() == own.tolist()
        assert 12 < len(label.vertices) / len(own) < 20
