"""Measure an exported model through MNE's own forward code."""

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._core.geometry.mesh import unit
from ..._core.sensors.sensor_solver import SensorSolver
from ..channels.sensors import read_channels
from .monopoles import native_gain, probe_sites, probe_sources

GRADIOMETER, ON_SCALP = "planar gradiometer", "on-scalp MEG"
_POINT, _PLANAR = FIFF.FIFFV_COIL_POINT_MAGNETOMETER, FIFF.FIFFV_COIL_VV_PLANAR_T1
# Channel type, coil, height over the scalp in metres, and whether the axis is tangential.
# MEG comes first, as in a Forward.
_PROBES = {
    "helmet magnetometer": ("mag", _POINT, 20e-3, False),
    GRADIOMETER: ("grad", _PLANAR, 20e-3, False),
    ON_SCALP: ("mag", _POINT, 6.5e-3, True),
    "EEG": ("eeg", FIFF.FIFFV_COIL_EEG, 0.0, False),
}


def _probe_info(sites: np.ndarray, normals: np.ndarray) -> mne.Info:
    """Put one sensor of each kind over every site."""
    kinds = [kind for kind, *_ in _PROBES.values() for _ in sites]
    info = mne.create_info(len(kinds), 1000.0, kinds)
    info["dev_head_t"] = mne.Transform("meg", "head")
    first = unit(np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)]))
    frames = np.hstack([first, np.cross(normals, first), normals])
    channels = iter(info["chs"])
    for kind, coil, height, tangential in _PROBES.values():
        if kind == "eeg":  # these numbers would be read as a reference electrode
            axes = np.zeros_like(frames)
        else:  # a coil measures along the last of its three axes
            axes = np.roll(frames, 3, axis=1) if tangential else frames
        for loc, channel in zip(np.hstack([sites + height * normals, axes]), channels):
            channel.update(loc=loc, coil_type=coil)
    return info


def measure_export(
    solver: SensorSolver, model: mne.bem.ConductorModel
) -> dict[str, np.ndarray]:
    """Return the relative error of each test source, for each kind of sensor."""
    conductor = solver.conductor
    points = probe_sources(conductor.head)
    heights = [height for _, _, height, _ in _PROBES.values() if height]
    info = _probe_info(*probe_sites(conductor.head, heights))
    with mne.use_log_level("error"):
        src = mne.setup_volume_source_space(pos=dict(rr=points, nn=0 * points + 1))
        fwd = mne.make_forward_solution(info, None, src, model)
        channels = read_channels(info, np.eye(4), conductor, check_trans=False)
    native = native_gain(solver, channels.sensors, points[fwd["src"][0]["vertno"]])
    stock = fwd["sol"]["data"].reshape(native.shape)
    errors = {}
    by_kind = np.split(np.array([stock - native, native]), len(_PROBES), axis=1)
    for kind, parts in zip(_PROBES, by_kind):
        if kind == "EEG":
            parts -= parts.mean(axis=1, keepdims=True)
        error, size = np.linalg.norm(parts, axis=(1, 3))
        errors[kind] = error / size
    return errors
