"""The template's scalp, and caps to put on it."""

from functools import cache

import mne
import numpy as np
from mne.transforms import apply_trans
from nibabel.affines import apply_affine

import mne_calderon as mc
from mne_calderon._anatomy.folders.folder import template_file, template_scalp
from mne_calderon._core.geometry.frame import head_frame
from mne_calderon._placement.caps.builtin import builtin_name

SCALP = template_scalp().mesh
HEAD = [dict(rr=SCALP.vertices, tris=SCALP.triangles, sigma=0.3, name="scalp")]
MARKS = np.array([p["r"] for p in mne.io.read_fiducials(template_file("fiducials"))[0]])


def cap(name):
    montage = mne.channels.make_standard_montage(builtin_name(name))
    return mne.create_info(montage.ch_names, 1000.0, "eeg").set_montage(montage)


def places_of(name):
    return mne.channels.make_standard_montage(name).get_positions()["ch_pos"]


def digitised(points, marks, names=None, shape=None):
    names = names or [f"EEG {i:03d}" for i in range(len(points))]
    frame = dict(coord_frame="head") if marks is None else {}
    marks = {} if marks is None else dict(zip(("lpa", "nasion", "rpa"), marks))
    montage = mne.channels.make_dig_montage(
        dict(zip(names, points)), **marks, hsp=shape, **frame
    )
    info = mne.create_info(names, 1000.0, "eeg")
    return info.set_montage(montage, verbose="error")


def fitted(info, head=HEAD, *args, **options):
    info, trans = mc.fit_montage(info, head, *args, **options)
    points = apply_trans(trans, [channel["loc"][:3] for channel in info["chs"]])
    return dict(zip(info["ch_names"], points))


def gaps(first, second):
    """Return the distances between namesakes, in mm."""
    return 1e3 * np.array(
        [np.linalg.norm(first[n] - second[n]) for n in first if n in second]
    )


def bare(names):
    return mne.create_info(list(names), 1000.0, "eeg")


@cache
def person():
    """Return a digitised 10-20 cap and its fiducials, in the head frame of a smaller head."""
    places = fitted(cap("biosemi64"))
    points = np.r_[[*places.values()], MARKS]
    points = apply_affine(np.linalg.inv(head_frame(MARKS)), points) * [0.92, 0.97, 0.94]
    points[:-3] += np.random.default_rng(0).normal(0, 1e-3, (64, 3))
    return list(places), points[:-3], points[-3:]


def to_als(points):
    """Point x to the nose and y to the left ear, as EEGLAB does."""
    return np.c_[points[:, 1], -points[:, 0], points[:, 2]]
