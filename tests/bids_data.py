"""Data sets that MNE-BIDS writes, mostly from the sample subject."""

import json
import tempfile
import warnings
from functools import cache

import mne
import mne_bids
import nibabel
import numpy as np
from mne.transforms import apply_trans

from mne_calderon._anatomy.folders.folder import folder_frame
from mne_calderon._core.scalp.poses import distance_between

T1 = "subjects/sample/mri/T1.mgz"


def blank(info, seconds=1):
    return mne.io.RawArray(
        np.zeros((info["nchan"], int(seconds * info["sfreq"]))), info
    )


def eeg_of(info):
    return mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=[]))


def named(names, montage=None, kind="eeg"):
    info = mne.create_info(list(names), 100.0, kind)
    return info.set_montage(montage) if montage else info


def write_raw(root, raw, subject="01", datatype=None, task="rest", **entities):
    raw = blank(raw.copy()) if isinstance(raw, mne.Info) else raw
    datatype = datatype or ("meg" if "meg" in raw else "eeg")
    path = mne_bids.BIDSPath(
        subject, task=task, root=root, datatype=datatype, **entities
    )
    with warnings.catch_warnings(action="ignore"):
        return mne_bids.write_raw_bids(
            raw,
            path,
            allow_preload=True,
            format="FIF" if datatype == "meg" else "BrainVision",
            event_id={name: 1 for name in set(raw.annotations.description)} or None,
            overwrite=True,
            verbose="error",
        ).fpath


def true_landmarks(data):
    info = mne.io.read_info(data / "sample-ave.fif.gz")
    trans = mne.read_trans(data / "sample-trans.fif")
    return mne_bids.get_anat_landmarks(
        data / T1, info, trans, "sample", data / "subjects"
    )


@cache
def _t1_and_sidecar(data, deface):
    with tempfile.TemporaryDirectory() as root:
        path = mne_bids.BIDSPath("01", root=root)
        path = mne_bids.write_anat(data / T1, path, true_landmarks(data), deface)
        return path.fpath.read_bytes(), path.update(
            extension=".json"
        ).fpath.read_bytes()


def write_t1(root, data, subject="01", landmarks=False, deface=False, session=None):
    path = mne_bids.BIDSPath(subject, session, root=root, datatype="anat", suffix="T1w")
    image, sidecar = _t1_and_sidecar(data, deface)
    stem = path.mkdir().directory / path.basename
    if landmarks:
        stem.with_suffix(".json").write_bytes(sidecar)
    stem.with_suffix(".nii.gz").write_bytes(image)
    return stem.with_suffix(".nii.gz")


def write_contacts(root, places, subject="01", space="ScanRAS", **fields):
    """Write sEEG at places in metres, as a table in mm."""
    names = [f"LA{i}" for i in range(len(places))]
    folder = write_raw(root, named(names, kind="seeg"), subject, "ieeg").parent
    for path in [*folder.glob("*_electrodes.*"), *folder.glob("*_coordsystem.json")]:
        path.unlink()
    rows = ["\t".join([n, *map(str, 1e3 * p), "n/a"]) for n, p in zip(names, places)]
    stem = folder / f"sub-{subject}_space-{space}"
    table = stem.with_name(f"{stem.name}_electrodes.tsv")
    table.write_text("\n".join(["name\tx\ty\tz\tsize", *rows]))
    fields = dict(iEEGCoordinateSystem=space, iEEGCoordinateUnits="mm") | fields
    stem.with_name(f"{stem.name}_coordsystem.json").write_text(json.dumps(fields))


def sample_to_scanner(data):
    return folder_frame(data / "subjects/sample").to_scanner


def true_trans(data, folder):
    """Return the sample's map from the head frame to the surface RAS of another folder."""
    trans = mne.read_trans(data / "sample-trans.fif")
    if trans["from"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        trans = mne.transforms.invert_transform(trans)
    to_own = np.linalg.inv(folder_frame(folder).to_scanner) @ sample_to_scanner(data)
    return to_own @ trans["trans"]


def error_in_mm(data, head_mri, folder):
    """Return how far a transform is from the sample's own, on average over the brain."""
    aseg = nibabel.load(data / "subjects/sample/mri/aseg.mgz")
    scanner = apply_trans(aseg.affine, np.argwhere(aseg.dataobj)[::200]) / 1e3
    brain = apply_trans(np.linalg.inv(folder_frame(folder).to_scanner), scanner)
    return 1e3 * distance_between(head_mri, true_trans(data, folder), brain)


def head_mri_of(row):
    return mne.read_trans(row["fwd"].replace("_fwd", "_trans"))["trans"]


def info_of(row):
    return mne.io.read_info(row["fwd"].replace("_fwd", "_info"))
