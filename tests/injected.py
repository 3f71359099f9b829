"""References for injected currents, shared by the tests and the benchmarks."""

from pathlib import Path

import mne
import numpy as np
from helpers import RADII, SIGMAS, at_depths, electrodes, sources, spiral
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import eval_legendre

import mne_calderon as mc
from mne_calderon._adapter.channels.injection import read_sites
from mne_calderon._api.bem import solving
from mne_calderon._core.geometry.mesh import unit
from mne_calderon._core.sensors.calibration import calibrate, facet_error
from mne_calderon._core.sensors.impedance import transfer

FAR = 0.036
_RENAMED = "fsaverage_1005" in mne.channels.get_builtin_montages()
MONTAGE = "fsaverage_1005" if _RENAMED else "standard_1005"
CAP = RADII[-1] * spiral(48)
SHAFTS = np.array(
    [depth * direction for direction in spiral(4) for depth in (0.04, 0.05, 0.06, 0.07)]
)
IMPLANT = electrodes(np.r_[CAP, SHAFTS], ["eeg"] * 48 + ["seeg"] * 16)
PAIRS = dict(
    scalp=[(i, 47 - 2 * i) for i in range(6)],
    depth=[(48, 51), (52, 55), (56, 59), (60, 63), (51, 63), (55, 59)],
)


def _scalp_modes(sigmas, n):
    """Return each order's potential on the scalp and on the brain, for unit flux."""
    slope, value = n * sigmas[0], 1.0  # r σ V' / V, and V on the brain over V here
    for inner, outer, sigma in zip(RADII, RADII[1:], sigmas[1:]):
        decaying = (n - slope / sigma) / (n + 1 + slope / sigma)
        there = decaying * (inner / outer) ** (2 * n + 1)
        value = value * (inner / outer) ** n * (1 + decaying) / (1 + there)
        slope = sigma * (n - (n + 1) * there) / (1 + there)
    surface = (2 * n + 1) / (4 * np.pi * RADII[-1] * slope)
    return surface, surface * value


def series_impedance(points, sigmas=SIGMAS, radius=np.nan):
    """Return ohms from the points on the scalp (columns) to those and any in the brain.

    The diagonal is the potential at ``radius`` from the current.
    """
    n, r = np.arange(1, 301), np.linalg.norm(points, axis=1)
    on_scalp = r > RADII[0]
    chords = cdist(points / r[:, None], points[on_scalp] / RADII[-1])
    chords[on_scalp[:, None] & (chords < 1e-9)] = radius / RADII[-1]
    surface, brain = _scalp_modes(sigmas, n)
    # The homogeneous ball's share converges too slowly, but has a closed form.
    scale = 1 / (4 * np.pi * sigmas[-1] * RADII[-1])
    terms = np.where(
        on_scalp[:, None],
        surface - scale * (2 * n + 1) / n,
        brain * (r[:, None] / RADII[0]) ** n,
    )
    legendre = eval_legendre(n, 1 - chords[..., None] ** 2 / 2)
    ohms, d = np.einsum("ijn,in->ij", legendre, terms), chords[on_scalp]
    ohms[on_scalp] += scale * (2 / d - 2 - np.log(d / 2 * (1 + d / 2)))
    return ohms


def percent(values, reference):
    return 100 * np.linalg.norm(values - reference) / np.linalg.norm(reference)


def series_errors(bem, sigmas):
    """Return errors in %: far pairs, their worst row, contacts, diagonal, near pairs."""
    sideways = np.cross(CAP[::6], [0.6, 0.8, 0])
    pairs = np.r_[CAP[::6], CAP[::6] + 0.01 * unit(sideways)]
    pairs = RADII[-1] * unit(pairs)
    near = mc.impedance_matrix(electrodes(pairs), None, bem)
    ours = mc.impedance_matrix(IMPLANT, None, bem)[:, :48]
    exact = series_impedance(np.r_[CAP, SHAFTS], sigmas, radius=3.2e-3)
    far = cdist(CAP, CAP) >= FAR
    return (
        percent(ours[:48][far], exact[:48][far]),
        max(percent(a[some], b[some]) for a, b, some in zip(ours, exact, far)),
        percent(ours[48:], exact[48:]),
        percent(np.diag(ours), np.diag(exact)),
        percent(np.diag(near, 8), np.diag(series_impedance(pairs, sigmas), 8)),
    )


def series_field(points, anode, cathode, sigmas):
    """Return V/m in the brain for one ampere, by differences of the potential."""
    moved = points[:, None, None] + 1e-6 * np.array([-np.eye(3), np.eye(3)])
    sites = np.r_[[anode, cathode], moved.reshape(-1, 3)]
    volts = (series_impedance(sites, sigmas)[2:] @ [1, -1]).reshape(-1, 2, 3)
    return (volts[:, 0] - volts[:, 1]) / 2e-6


def field_errors(bem, sigmas):
    """Return the errors in % over all points 10 to 60 mm deep, and at the worst one."""
    points = at_depths([10, 20, 40, 60], 25)
    fwd = mc.make_forward_solution(electrodes(CAP[[3, 30]]), None, sources(points), bem)
    field = mc.stimulation_field(fwd, dict(E0=2e-3, E1=-2e-3)).data[..., 0]
    exact = 2e-3 * series_field(points, *CAP[[3, 30]], sigmas)
    return percent(field, exact), max(map(percent, field, exact))


def openmeeg_error(bem, scalp):
    """Return the error in % over all pairs of driven electrodes, read far from both."""
    stored = np.load(Path(__file__).parent / "data" / "openmeeg-sample-injection.npz")
    sites = scalp["rr"][scalp["tris"][stored["triangles"]]].mean(axis=1)
    both = np.array(
        [mc.impedance_matrix(electrodes(sites), None, bem), stored["volts"]]
    )
    far, volts = cdist(sites, sites) >= FAR, []
    for a, b in np.argwhere(np.triu(far)):
        read = (both[..., a] - both[..., b])[:, far[a] & far[b]]
        volts.append(read - read.mean(axis=1, keepdims=True))
    return percent(*np.hstack(volts))


def protocol(pairs, impedance, current=1e-3):
    """Return the currents and the voltages of injections between pairs of channels."""
    currents = [{f"E{a}": current, f"E{b}": -current} for a, b in pairs]
    volts = np.array([impedance[:, a] - impedance[:, b] for a, b in pairs])
    np.put_along_axis(volts, np.array(pairs), np.nan, axis=1)
    return currents, current * volts


def noisy(volts, rng, level=0.01):
    """Add noise in proportion to each value, and a reference for each injection."""
    factors = 1 + level * rng.normal(size=volts.shape)
    return volts * factors + rng.normal(size=(len(volts), 1))


def driven_columns(bem):
    """Return the implant's impedances, solving only for the channels of ``PAIRS``."""
    driven, ohms = np.unique(list(PAIRS.values())), np.zeros((64, 64))
    with solving(bem, None) as solver:
        sites = read_sites(IMPLANT, np.arange(64), np.eye(4), solver.conductor)
        ohms[:, driven] = transfer(solver, sites, driven, np.full(64, 1e-3))
    return ohms


def skull_response(bem):
    """Interpolate the impedances in log conductivity, so that fits cost nothing."""
    values = SIGMAS[1] * np.array([0.9, 1.0, 1.1])
    models = (bem.with_conductivity({bem.names[1]: value}) for value in values)
    matrices = [driven_columns(model) for model in models]
    return CubicSpline(np.log(values), matrices), facet_error(
        bem._solver.conductor.head
    )


def repeated_fits(response, truth, pairs, level=0.01, count=200):
    """Return each fit's error in %, and the share of intervals that hold the truth."""
    spline, bias = response
    rng, volts = np.random.default_rng(0), protocol(pairs, truth)[1]
    fits = [
        calibrate(
            lambda values: protocol(pairs, spline(np.log(values[0])))[1],
            np.array([1.08 * SIGMAS[1]]),
            noisy(volts, rng, level),
            bias,
        )
        for _ in range(count)
    ]
    errors = np.array([100 * (fit.values[0] / SIGMAS[1] - 1) for fit in fits])
    low, high = np.array([fit.intervals[0] for fit in fits]).T
    return errors, np.mean((low < SIGMAS[1]) & (SIGMAS[1] < high))


def measured_eit(path):
    """Return info, currents and voltages of UCL's healthy subjects, on fsaverage."""
    stored = np.load(path)
    names, current = stored["names"].tolist(), float(stored["current"])
    standard = mne.channels.make_standard_montage(MONTAGE).get_positions()
    places = standard["ch_pos"]
    places["NFpz"] = (standard["nasion"] + places["Fpz"]) / 2
    info = mne.create_info(names, 1000.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(**standard))
    pairs, rows = np.unique(stored["protocol"][:, :2], axis=0, return_inverse=True)
    volts = np.full((len(pairs), len(names)), np.nan)
    volts[rows.ravel(), stored["protocol"][:, 2]] = stored["volts"]
    return info, [{names[a]: current, names[b]: -current} for a, b in pairs], volts


def eit_correlation(bem, info, currents, volts):
    amperes = np.array([[one.get(n, 0) for n in info.ch_names] for one in currents])
    both = np.array([amperes @ mc.impedance_matrix(info, "fsaverage", bem), volts])
    both[:, np.isnan(volts)] = np.nan
    both -= np.nanmean(both, axis=2, keepdims=True)
    return np.corrcoef(both[:, ~np.isnan(volts)])[0, 1]
