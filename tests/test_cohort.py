import csv
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mne
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker
from helpers import (
    IDENTITY,
    at_depths,
    ball,
    for_mne,
    gain_of,
    lead_field,
    percent_error,
    small_head,
    sources,
)

import mne_calderon as mc
from mne_calderon._adapter.base.files import atomic_write
from mne_calderon._cli import main
from mne_calderon._cohort import cluster as cluster_module
from mne_calderon._cohort import task as task_module
from mne_calderon._cohort.cells import task_of_row
from mne_calderon._cohort.record import describe_inputs
from mne_calderon._cohort.table import TableRow, read_table

DIPOLES = at_depths([40, 25], 5)
HEADER = "subject,info,trans,src,bem,skullc\n"
FILES = "a-info.fif,a-trans.fif,a-src.fif"


@pytest.fixture
def study(tmp_path, cap):
    mne.io.write_info(tmp_path / "a-info.fif", cap)
    mne.write_trans(tmp_path / "a-trans.fif", IDENTITY)
    sources(DIPOLES).save(tmp_path / "a-src.fif")
    mne.write_bem_surfaces(tmp_path / "good-bem.fif", for_mne(small_head()))
    mne.write_bem_surfaces(tmp_path / "slow-bem.fif", for_mne(small_head(3)))
    surfs = small_head()
    surfs[0]["rr"][0] *= 1.1
    mne.write_bem_surfaces(tmp_path / "bad-bem.fif", for_mne(surfs))
    return tmp_path


def gain_in(path):
    return gain_of(mne.read_forward_solution(path))


def summary_in(folder):
    with open(folder / "summary.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_failures_reruns_and_the_summary(study, cap, capsys):
    rows = [
        f"001,{FILES},good-bem.fif,",
        f"=1+1,{FILES},bad-bem.fif,",
        f'Zoë,{FILES},good-bem.fif,"0,01"',
        f"comma,{FILES},good-bem.fif,0,",
        f"word,{FILES},good-bem.fif,low",
        f"twin,{FILES},good-bem.fif,",
        f"Twin,{FILES},good-bem.fif,",
        "empty,,a-trans.fif,a-src.fif,good-bem.fif,",
    ]
    (study / "t.csv").write_text(HEADER + "\n".join(rows), encoding="utf-8")
    assert main(["batch", str(study / "t.csv"), "-o", str(study / "out")]) == 1
    assert "2 done, 0 skipped, 6 failed" in capsys.readouterr().out
    summary = summary_in(study / "out")
    assert [row["subject"] for row in summary[:3]] == ["'001", "'=1+1", "Zoë"]
    reasons = (
        "",
        "cross to a depth",
        "",
        "decimal commas",
        "skullc must be",
        "Several rows",
        "Several",
        "no info",
    )
    assert all(
        reason in row["message"] for reason, row in zip(reasons, summary, strict=True)
    )
    expected = lead_field(
        mc.make_bem_solution(small_head()).with_conductivity({1: 0.01}), cap, DIPOLES
    )
    assert percent_error(gain_in(study / "out" / "Zoë-fwd.fif"), expected).max() < 1e-3

    stamp = (study / "out" / "001-fwd.fif").stat().st_mtime_ns
    (study / "out" / "Zoë-fwd.fif").unlink()
    again = mc.run_batch(study / "t.csv", study / "out")
    assert [row["status"] for row in again[:3]] == ["skipped", "failed", "done"]
    assert (study / "out" / "001-fwd.fif").stat().st_mtime_ns == stamp
    assert (
        mc.run_batch(study / "t.csv", study / "out", overwrite=True)[0]["status"]
        == "done"
    )


@pytest.mark.slow
def test_rows_from_python_and_warnings_in_the_summary(data, tmp_path):
    sources([[0, 0, 0.04], [0, 0, 0.05]]).save(tmp_path / "a-src.fif")
    off = mne.read_trans(data / "sample-trans.fif")
    off["trans"][2, 3] += 0.03
    mne.write_trans(tmp_path / "off-trans.fif", off)
    row = dict(
        subject="sample",
        info=data / "sample-ave.fif.gz",
        src=tmp_path / "a-src.fif",
        ico=3,
        meg=False,
    )
    (result,) = mc.run_batch(
        [dict(row, trans=tmp_path / "off-trans.fif")],
        tmp_path,
        subjects_dir=data / "subjects",
    )
    assert result["status"] == "done"
    assert "Warning: Electrodes are" in result["message"]
    assert gain_in(result["fwd"]).shape == (60, 2, 3)
    (again,) = mc.run_batch(
        [dict(row, trans=tmp_path / "off-trans.fif", bem=np.nan)],
        tmp_path,
        subjects_dir=data / "subjects",
    )
    assert (again["status"], again["message"]) == ("skipped", result["message"])


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_spreadsheet_dialects(tmp_path, separator, encoding, newline):
    cells = [
        ["My study"],
        [],
        [" Subject", "INFO ", "Trans", "src", "SkullC", ""],
        [""] * 6,
        ["Zoë ", "i", "t", "s", '"0,01"', ""],
        [],
    ]
    (tmp_path / "t.csv").write_bytes(
        newline.join(map(separator.join, cells)).encode(encoding)
    )
    expected = [
        TableRow(dict(subject="Zoë", info="i", trans="t", src="s", skullc="0,01"))
    ]
    if encoding == "cp1252":
        with pytest.warns(RuntimeWarning, match="Windows-1252"):
            assert read_table(tmp_path / "t.csv", None) == expected
    assert (
        read_table(tmp_path / "t.csv", "cp1252" if encoding == "cp1252" else None)
        == expected
    )


def test_bad_tables(tmp_path):
    for text, message in [
        ("subject,info,src\na,b,c", "lacks the column.*trans"),
        ("a,b\n1,2", "no header row"),
        ("subject,info,trans,src,SRC\n", "twice"),
        (HEADER, "no subjects"),
        ("PK\x03\x04", "workbook"),
    ]:
        (tmp_path / "t.csv").write_text(text)
        with pytest.raises(ValueError, match=message):
            mc.run_batch(tmp_path / "t.csv", tmp_path)
    (tmp_path / "t.csv").write_text("subject,info,trans,src,mindst\na,b,c,d,5")
    with pytest.warns(RuntimeWarning, match="Ignoring.*mindst"):
        read_table(tmp_path / "t.csv", None)


def busy_with_a_subject(dask_worker):
    from mne_calderon._cohort.cluster import _one_at_a_time

    return os.getpid() if _one_at_a_time.locked() else None


def local_cluster(threads=1, **options):
    return LocalCluster(
        host="127.0.0.1",
        dashboard_address=None,
        threads_per_worker=threads,
        silence_logs=50,
        **options,
    )


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_cluster_with_a_bad_subject_and_a_killed_worker(study):
    rows = [f"s{i},{FILES},slow-bem.fif,0.00{i + 4}" for i in range(4)]
    (study / "t.csv").write_text(
        HEADER + "\n".join([*rows, f"bad,{FILES},bad-bem.fif,"])
    )
    # Kernels round differently when just compiled than when loaded from the cache, as
    # the workers' are. So fill the cache here, and run the reference in a new process.
    mc.run_batch(study / "t.csv", study / "warm-up", n_jobs=1)
    serial = ["batch", study / "t.csv", "-o", study / "serial", "-j", "1"]
    assert (
        subprocess.run([sys.executable, "-m", "mne_calderon", *serial]).returncode == 1
    )
    with (
        local_cluster(n_workers=2, memory_limit="3GB") as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        client.run(busy_with_a_subject)
        running = pool.submit(
            mc.run_batch,
            study / "t.csv",
            study / "out",
            client=cluster.scheduler_address,
        )
        while not (
            busy := [pid for pid in client.run(busy_with_a_subject).values() if pid]
        ):
            assert not running.done(), running.result()
            time.sleep(0.02)
        os.kill(busy[0], signal.SIGKILL)
        summary = running.result(timeout=300)
    assert [row["status"] for row in summary] == ["done"] * 4 + ["failed"]
    assert "cross to a depth" in summary[-1]["message"]
    assert sorted(os.listdir(study / "out")) == sorted(os.listdir(study / "serial"))
    for i in range(4):
        np.testing.assert_array_equal(
            *(gain_in(study / d / f"s{i}-fwd.fif") for d in ("out", "serial"))
        )


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_workers_memory_limit_is_respected(study):
    (study / "t.csv").write_text(
        f"subject,info,trans,src,bem,refine\nbig,{FILES},slow-bem.fif,2"
    )
    with (
        local_cluster(n_workers=1, memory_limit="1GB") as cluster,
        Client(cluster) as client,
    ):
        (row,) = mc.run_batch(study / "t.csv", study / "out", client=client)
    assert row["status"] == "failed" and row["message"].startswith("MemoryError")


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.oldest
def test_a_worker_that_joins_late_gets_the_waiting_subjects(tmp_path, monkeypatch):
    """The first subject holds its worker until the other three are done elsewhere."""
    started, finished = threading.Event(), threading.Semaphore(0)

    def run_task(task, n_jobs):
        if task.subject == "0":
            started.set()
            assert all(finished.acquire(timeout=20) for _ in range(3))
        finished.release()
        return task_module.Outcome("done", warnings=[get_worker().address])

    monkeypatch.setattr(task_module, "run_task", run_task)
    # These workers share a process, and so would share the lock.
    monkeypatch.setattr(cluster_module, "_one_at_a_time", threading.Semaphore(2))
    rows = [dict(subject=i, info="i", trans="t", src="s") for i in range(4)]
    with (
        local_cluster(4, n_workers=1, processes=False, protocol="tcp") as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        running = pool.submit(mc.run_batch, rows, tmp_path, client=client)
        assert started.wait(60)
        cluster.scale(2)
        summary = running.result(timeout=120)
    assert [row["status"] for row in summary] == ["done"] * 4
    first, *others = (row["message"] for row in summary)
    assert first not in others


def rerun(folder, cells="good-bem.fif,"):
    (folder / "t.csv").write_text(f"{HEADER}a,{FILES},{cells}")
    (row,) = mc.run_batch(folder / "t.csv", folder / "out")
    return row


def test_a_rerun_redoes_what_has_changed(study, tmp_path_factory):
    before = gain_in(rerun(study)["fwd"])
    copy = shutil.copytree(
        study, tmp_path_factory.mktemp("moved") / "study", copy_function=shutil.copy
    )
    assert rerun(copy)["status"] == "skipped"

    sources(DIPOLES[:4]).save(study / "a-src.fif", overwrite=True)
    row = rerun(study)
    assert row["status"] == "done" and "src changed" in row["message"]
    assert percent_error(gain_in(row["fwd"]), before[:, :4]).max() < 1e-3
    row = rerun(study, "good-bem.fif,0.02")
    assert row["status"] == "done" and "conductivity changed" in row["message"]
    assert percent_error(gain_in(row["fwd"]), before[:, :4]).min() > 5
    assert rerun(study, 'good-bem.fif,"0,020"')["status"] == "skipped"
    for _ in range(2):
        row = rerun(study, "bad-bem.fif,0.02")
        assert row["status"] == "failed" and "out of date" in row["message"]

    # As the earliest release left its outputs.
    (study / "out" / ".a-fwd.fif.json").unlink()
    row = rerun(study)
    assert row["status"] == "skipped" and "kept unchecked" in row["message"]


@pytest.mark.parametrize("ending", ["fif", "fif.gz", "h5"])
def test_a_forward_that_is_cut_short_is_made_again(study, ending):
    (study / "t.csv").write_text(
        f"subject,info,trans,src,bem,fwd\na,{FILES},good-bem.fif,a-fwd.{ending}"
    )
    statuses = []
    for size in (None, None, -9, 0):
        statuses.append(mc.run_batch(study / "t.csv", study)[0]["status"])
        path = study / f"a-fwd.{ending}"
        path.write_bytes(path.read_bytes()[:size])
    statuses.append(mc.run_batch(study / "t.csv", study)[0]["status"])
    assert statuses == ["done", "skipped", "skipped", "done", "done"]


def test_a_batch_notices_a_changed_sidecar(tmp_path):
    cells = dict(subject="s", info="i", src="s", bem="b", montage="a_electrodes.tsv")
    job, records = task_of_row(TableRow(cells), tmp_path, None, tmp_path).job, []
    for system in ("CTF", "CapTrak"):
        (tmp_path / "a_coordsystem.json").write_text(
            f'{{"EEGCoordinateSystem": "{system}"}}'
        )
        records.append(describe_inputs(job.inputs()))
    assert [key for key, was in records[0].items() if was != records[1][key]] == [
        "coordsystem"
    ]


def test_an_output_written_just_before_a_kill_is_not_trusted(study, monkeypatch):
    def write_and_die(*args, **options):
        mc.write_forward_solution(*args, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(task_module, "write_forward_solution", write_and_die)
        rerun(study)
    assert rerun(study, "good-bem.fif,0.02")["status"] == "done"


def test_a_batch_leaves_the_drafts_of_another_alone(study):
    output = Path(rerun(study)["fwd"])
    record = output.with_name(f".{output.name}.json")
    with atomic_write(output) as first, atomic_write(record) as second:
        drafts = shutil.copy(output, first), shutil.copy(record, second)
        assert rerun(study, "good-bem.fif,0.02")["status"] == "done"
        assert all(draft.is_file() for draft in drafts)


def test_an_index_that_cannot_be_replaced(tmp_path):
    (tmp_path / "index.html").mkdir()
    with pytest.warns(RuntimeWarning, match="index.html is out of date.*Close"):
        (row,) = mc.run_batch(
            [dict(subject="a", info="i", trans="t", src="s")], tmp_path, report=True
        )
    assert row["status"] == "failed"


def test_a_summary_that_cannot_be_replaced(study):
    (study / "out" / "summary.csv").mkdir(parents=True)
    with pytest.warns(RuntimeWarning, match="summary.csv is out of date.*Close"):
        row = rerun(study)
    assert gain_in(row["fwd"]).shape == (24, len(DIPOLES), 3)


def test_kit_data_and_a_subject_with_an_inner_skull_alone(data, study, capsys):
    info = mne.io.read_info(data / "kit_raw.fif")
    fiff = mne.io.constants.FIFF
    info["chs"][0].update(
        kind=fiff.FIFFV_REF_MEG_CH, coil_type=fiff.FIFFV_COIL_KIT_REF_MAG
    )
    mne.io.write_info(study / "kit-info.fif", info)
    center = np.array([0, 0, 0.04])
    skull, src = ball(0.06, center, ico=3), sources(center + at_depths([30], 5, 0.06))
    src.save(study / "kit-src.fif")
    (study / "a" / "bem").mkdir(parents=True)
    mne.write_surface(
        study / "a/bem/inner_skull.surf", 1e3 * skull["rr"], skull["tris"]
    )
    (study / "t.csv").write_text(
        "subject,info,trans,src,ico,Ignore Ref,fwd\n"
        "a,kit-info.fif,a-trans.fif,kit-src.fif,none,yes,\n"
        f"a,{FILES},none,,eeg-fwd.fif"
    )
    meg, eeg = mc.run_batch(study / "t.csv", study, subjects_dir=study)
    assert (meg["status"], eeg["status"]) == ("done", "failed")
    assert "outer_skull.surf" in eeg["message"] and "eeg=no" in eeg["message"]

    subject = ["-s", "a", "-d", study, "--ico", "none"]
    forward = ["forward", "--meas", study / "kit-info.fif", "--ignore-ref"]
    forward += ["--trans", study / "a-trans.fif", "--src", study / "kit-src.fif"]
    forward += ["--fwd", study / "b-fwd.fif"]
    for words, status in [(forward, 0), (["check"], 0), (["bem"], 1)]:
        assert main([str(word) for word in words + subject]) == status
    assert "outer_skin.surf" in capsys.readouterr().err
    sphere = mne.make_sphere_model(center, None)
    exact = mne.make_forward_solution(
        info, None, src, sphere, eeg=False, ignore_ref=True
    )
    for path in (meg["fwd"], study / "b-fwd.fif"):
        assert percent_error(gain_in(path), gain_of(exact), False).max() < 0.5
