"""The sample subject as a BIDS data set: the error of its coregistration and of sLORETA."""

import tempfile
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans

import mne_calderon as mc
from mne_calderon._anatomy.folders.folder import folder_frame
from tests.bids_data import (
    eeg_of,
    error_in_mm,
    head_mri_of,
    sample_to_scanner,
    write_raw,
    write_t1,
)
from tests.helpers import directions

from .common import DATA, run_parts, write_table

N_SOURCES = 300


def peaks(fwd, evoked):
    """Return the source at which sLORETA peaks for each map."""
    if "eeg" in evoked:
        evoked = evoked.copy().set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(evoked.info)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, loose=1)
    stc = mc.apply_sloreta(evoked, inverse)
    return used_points(fwd)[stc.data.argmax(axis=0)]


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
        src = mne.read_source_spaces(out / "sub-01/anat/sub-01_src.fif")
    for space in src:
        space["rr"] = apply_trans(to_sample, space["rr"])
        space["nn"] = apply_trans(to_sample, space["nn"], move=False)
        space["subject_his_id"] = "sample"
    model = mc.subject_head("sample", DATA / "subjects")
    true = mc.make_forward_solution(info, DATA / "sample-trans.fif", src, model)
    picks = np.random.default_rng(0).choice(true["nsource"], N_SOURCES, replace=False)
    gain = true["sol"]["data"].reshape(true["nchan"], -1, 3)[:, picks]
    maps = np.einsum("csx,sx->cs", gain, 1e-8 * directions(N_SOURCES))
    info = mne.pick_info(info, mne.pick_channels(info["ch_names"], true.ch_names))
    rows = []
    for row, fwd, error in zip(summary, fwds, errors):
        kinds = {"EEG": ["eeg"]}
        if row["recording"].endswith("meg"):
            kinds = {"MEG and EEG": ["meg", "eeg"], "MEG": ["meg"]}
        for name, types in kinds.items():
            cells = [row["coregistration"], name, row["residual_mm"], f"{error:.1f}"]
            evoked = mne.EvokedArray(maps, info).pick(types)
            ours = apply_trans(to_sample, peaks(fwd, evoked))
            gaps = 1e3 * np.linalg.norm(ours - used_points(true)[picks], axis=1)
            rows.append(
                [*cells, *(f"{gap:.1f}" for gap in np.percentile(gaps, [50, 90]))]
            )
    header = ["Coregistration", "Channels", "Residual, mm", "From the true `trans`, mm"]
    write_table("bids", [*header, "Peak error, mm: median", "90th percentile"], rows)


if __name__ == "__main__":
    mne.set_log_level("warning")
    run_parts(__doc__, accuracy)
