"""The sample subject as a BIDS data set: the error of its coregistration and of sLORETA."""

import tempfile
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans

import mne_calderon as mc
from mne_calderon._adapter.subjects.folder import folder_frame
from tests.bids_data import (
    eeg_of,
    error_in_mm,
    head_mri_of,
    sample_to_scanner,
    write_raw,
    write_t1,
)
from tests.helpers import directions, sources

from .common import DATA, run_parts, write_table

N_SOURCES = 300


def peaks(fwd, evoked, points):
    """Return where sLORETA peaks for each map, with free orientations."""
    evoked = evoked.copy().pick([n for n in evoked.ch_names if n in fwd.ch_names])
    if "eeg" in evoked:
        evoked.set_eeg_reference(projection=True)
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, fwd, mne.make_ad_hoc_cov(evoked.info), loose=1.0, depth=None
    )
    stc = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, "sLORETA")
    return points[stc.data.argmax(axis=0)]


def used_points(fwd):
    """Return the sources in MRI coordinates."""
    points = np.vstack([space["rr"][space["vertno"]] for space in fwd["src"]])
    return apply_trans(np.linalg.inv(fwd["mri_head_t"]["trans"]), points)


def accuracy():
    info = mne.io.read_info(DATA / "sample-ave.fif.gz")
    with info._unlock():
        info["projs"] = []
    with tempfile.TemporaryDirectory() as folder:
        root, out = Path(folder) / "study", Path(folder) / "out"
        for session in ("fitted", "marked"):
            write_raw(root, info, session=session)
            write_raw(root, eeg_of(info), session=session)
            write_t1(root, DATA, landmarks=session == "marked", session=session)
        summary = mc.run_bids(root, out)
        subject = out / "subjects/sub-01"
        to_sample = (
            np.linalg.inv(sample_to_scanner(DATA)) @ folder_frame(subject).to_scanner
        )
        fwds = [mne.read_forward_solution(row["fwd"]) for row in summary]
        errors = [error_in_mm(DATA, head_mri_of(row), subject) for row in summary]
    true = mc.make_forward_solution(
        info,
        DATA / "sample-trans.fif",
        sources(apply_trans(to_sample, used_points(fwds[0]))),
        mc.subject_head("sample", DATA / "subjects"),
    )
    gain = true["sol"]["data"].reshape(true["nchan"], -1, 3)
    picks = np.random.default_rng(0).choice(true["nsource"], N_SOURCES, replace=False)
    maps = np.einsum("csx,sx->cs", gain[:, picks], 1e-8 * directions(N_SOURCES))
    channels = mne.pick_channels(info["ch_names"], true.ch_names, ordered=True)
    evoked, rows = mne.EvokedArray(maps, mne.pick_info(info, channels)), []
    for row, fwd, error in zip(summary, fwds, errors):
        kinds = {"EEG": ["eeg"]}
        if row["recording"].endswith("meg"):
            kinds = {"MEG and EEG": ["meg", "eeg"], "MEG": ["meg"]}
        for name, types in kinds.items():
            seen = evoked.copy().pick(types)
            ours = peaks(fwd, seen, apply_trans(to_sample, used_points(fwd)))
            gaps = 1e3 * np.linalg.norm(
                ours - peaks(true, seen, used_points(true)), axis=1
            )
            figures = row["residual_mm"], error, np.median(gaps), gaps.mean()
            rows.append([row["coregistration"], name, *(f"{x:.1f}" for x in figures)])
    header = ["Coregistration", "Channels", "Residual, mm", "From the true `trans`, mm"]
    write_table("bids", [*header, "sLORETA: median, mm", "Mean, mm"], rows)


if __name__ == "__main__":
    mne.set_log_level("warning")
    run_parts(__doc__, accuracy)
