"""The sample subject as a BIDS data set, from its defaced T1 to the pipeline's estimates."""

import csv
import os
import re
import shutil
import subprocess
import sys
from contextlib import chdir
from functools import partial
from pathlib import Path
from unittest.mock import patch

import mne
import numpy as np
import pytest
from bids_data import (
    error_in_mm,
    head_mri_of,
    info_of,
    named,
    sample_to_scanner,
    write_raw,
    write_t1,
)
from mne.transforms import apply_trans

import mne_calderon as mc
from mne_calderon._adapter.outputs.provenance import read_provenance
from mne_calderon._anatomy.folders.folder import folder_frame

GUIDE = Path(__file__).parents[1] / "docs" / "bids.md"


def pipeline_folder():
    """The pipeline brings a 3D back end, which changes MNE, so it has its own environment."""
    found = shutil.which(os.environ.get("MNE_BIDS_PIPELINE", "mne_bids_pipeline"))
    if not found:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("Set MNE_BIDS_PIPELINE to the path of the command mne_bids_pipeline")
    return Path(found).parent


def noise_with_events(info):
    rng, n_times = np.random.default_rng(0), int(12 * info["sfreq"])
    levels = np.diag(mne.make_ad_hoc_cov(info).data) ** 0.5
    raw = mne.io.RawArray(levels @ rng.normal(size=(info["nchan"], n_times)), info)
    return raw.set_annotations(mne.Annotations(np.arange(1, 11), 0, "face"))


def run_the_guide(folder):
    """Run its lines as printed, but for a coarse mesh."""
    text = GUIDE.read_text(encoding="utf-8").partition("## With MNE-BIDS-Pipeline")[2]
    config, commands = re.findall(r"```\w+\n(.*?)```", text, re.DOTALL)
    (folder / "config.py").write_text(
        config + "report_stc_n_time_points = 1\ndecode = False\n"
    )
    ours = f'mne-calderon() {{ "{sys.executable}" -m mne_calderon "$@" --n-triangles 16000; }}'
    env = {
        k: v for k, v in os.environ.items() if not k.startswith(("FREESURFER", "SUBJ"))
    }
    env.update(PATH=f"{pipeline_folder()}{os.pathsep}{os.defpath}", MPLBACKEND="agg")
    screen = ["xvfb-run", "-a"] if shutil.which("xvfb-run") else []
    done = subprocess.run(
        [*screen, "bash", "-ec", f"{ours}\n{commands}"],
        cwd=folder,
        env=env,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


def examples_find_it_done():
    """Run the guide's first Python lines and those of the docstring, with the same mesh."""
    guide = re.search(
        r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL
    )
    docstring = "\n".join(re.findall(">>> (.*)", mc.run_bids.__doc__))
    with patch.object(mc, "run_bids", partial(mc.run_bids, n_triangles=16000)):
        for code in (guide[1], docstring):
            exec(code, names := dict(mne=mne, run_bids=mc.run_bids))
            assert names["summary"][0]["status"] == "skipped"
            assert names["fwd"]["nsource"] == 5124


def cap_lands_as_on_the_whole_head(data, model, folder):
    """Compare with the sample's own scalp and marked fiducials, which have their face."""
    info = named(mne.channels.make_standard_montage("biosemi64").ch_names)
    whole = mne.make_bem_model("sample", 4, subjects_dir=data / "subjects")
    marked, places = data / "reference/sample-fiducials.fif", []
    for bem, fiducials, to_scanner in (
        (model, None, folder_frame(folder).to_scanner),
        (whole, marked, sample_to_scanner(data)),
    ):
        fitted, trans = mc.fit_montage(info, bem, fiducials, montage="biosemi64")
        points = [channel["loc"][:3] for channel in fitted["chs"]]
        places.append(apply_trans(to_scanner @ trans["trans"], points))
    gaps = np.linalg.norm(np.subtract(*places), axis=1)
    assert np.median(gaps) < 0.006 and gaps.max() < 0.01


@pytest.mark.slow
def test_from_a_defaced_t1_to_the_pipelines_source_estimates(
    data, sample_info, tmp_path
):
    pipeline_folder()
    root, picks = tmp_path / "study", mne.pick_types(sample_info, meg="mag")[::4]
    info = mne.pick_info(
        sample_info, np.r_[picks, mne.pick_types(sample_info, eeg=True)]
    )
    with info._unlock():
        info["projs"], info["proc_history"] = [], []
    write_raw(root, noise_with_events(info), task="faces", run="01")
    write_t1(root, data, deface=True)
    run_the_guide(tmp_path)

    ours, theirs = (
        root / "derivatives" / name for name in ("mne-calderon", "mne-bids-pipeline")
    )
    with open(ours / "summary.csv", encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert (row["status"], row["message"]) == ("done", "")
    assert row["anatomy"] == "make_subject from sub-01_T1w.nii.gz"
    folder = ours / "subjects/sub-01"
    assert error_in_mm(data, head_mri_of(row), folder) < 7
    assert (
        float(row["residual_mm"]) < 2.4 and info_of(row)["ch_names"] == info["ch_names"]
    )
    cap_lands_as_on_the_whole_head(data, ours / "sub-01/anat/sub-01_bem.npz", folder)

    fwd = mne.read_forward_solution(theirs / "sub-01/meg/sub-01_fwd.fif")
    assert "csf" in read_provenance(fwd).conductivity
    assert [space["vertno"].tolist() for space in fwd["src"]] == [list(range(2562))] * 2
    # The estimate is the one that our Forward gives.
    (evoked,) = mne.read_evokeds(next(theirs.glob("sub-01/meg/*_ave.fif")))
    inverse = mne.minimum_norm.read_inverse_operator(
        theirs / "sub-01/meg/sub-01_inv.fif"
    )
    own = mne.minimum_norm.make_inverse_operator(
        evoked.info,
        mne.read_forward_solution(row["fwd"]),
        inverse["noise_cov"],
        loose=0.2,
        rank="info",
    )
    stc = mne.read_source_estimate(next(theirs.glob("sub-01/meg/*hemi*.h5")))
    expected = mne.minimum_norm.apply_inverse(evoked, own, 1 / 9, "dSPM")
    assert np.allclose(stc.data, expected.data, rtol=1e-3) and stc.subject == "sub-01"
    with chdir(tmp_path):
        examples_find_it_done()
