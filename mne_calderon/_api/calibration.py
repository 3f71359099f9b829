"""Conductivities from the voltages of injected currents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.utils import logger, use_log_level, verbose, warn

from .._adapter.base.private_mne import validate_type
from .._adapter.base.transforms import read_trans
from .._adapter.channels.info import read_info
from .._adapter.channels.injection import (
    check_apart,
    pick_electrodes,
    read_currents,
    read_sites,
)
from .._adapter.model.compartments import find_compartments
from .._core.formulation.conductor import Conductor
from .._core.sensors.calibration import SEARCH_FACTOR, SLOPE_TOL, calibrate, facet_error
from .._core.sensors.impedance import injectors, transfer
from .._core.sensors.neighbours import Neighbours, Ranges
from .bem import SymmetricBEM, as_bem, solving

# A relative misfit, and a ratio of an interval's ends, that call for a warning. Our choice.
_LARGEST_MISFIT, WIDEST_RATIO = 0.05, 2.0
# Driven channels are not read, so a size only has to tell two sites apart.
_POINT_RADIUS = 5e-5


@dataclass(frozen=True, eq=False, repr=False)
class ConductivityFit:
    """What :func:`fit_conductivity` or :meth:`ConductivitySweep.fit` found.

    Attributes
    ----------
    bem : SymmetricBEM
        The model with the fitted conductivities.
    conductivity : dict
        The value in S/m for each fitted compartment, named as it was asked for.
    interval : dict
        The 95 % interval ``(low, high)`` of each, ``(0, inf)`` if there is none. It
        covers noise and flat facets, but not errors of the anatomy or the fixed values.
    misfit : float
        The norm of the weighted residuals, relative to that of the weighted data.

    Examples
    --------
    With the voltages, in V, that were measured during two injections:

    >>> import numpy as np
    >>> import mne_calderon
    >>> currents = [{"T7": 1e-4, "T8": -1e-4}, {"Fz": 1e-4, "Oz": -1e-4}]
    >>> fit = mne_calderon.fit_conductivity(
    ...     "eit_raw.fif", "sub-01-trans.fif", "sub-01-bem.fif", currents, np.load("v.npy")
    ... )  # doctest: +SKIP
    >>> low, high = fit.interval["skull"]  # doctest: +SKIP
    """

    bem: SymmetricBEM
    conductivity: dict[str, float]
    interval: dict[str, tuple[float, float]]
    misfit: float

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name} {self.conductivity[name]:.3g} S/m ({low:.3g} to {high:.3g})"
            for name, (low, high) in self.interval.items()
        )
        return f"<ConductivityFit | {values} | misfit {100 * self.misfit:.1f} %>"


def _find_free(conductor: Conductor, names: list[str]) -> list[int]:
    for name in names:
        validate_type(name, str, "Each of compartments")
    free = []
    for name in names:
        first, *more = found = find_compartments(conductor.head, name, "compartments")
        if more:
            raise ValueError(
                f"{name!r} means {[conductor.head.names[i] for i in found]} here. Name "
                "those to fit, each of which gets its own value."
            )
        free.append(first)
    if not free or len(set(free)) < len(free):
        raise ValueError(f"compartments must name one or more, once each; got {names}")
    for name, index in zip(names, free):
        if conductor.conductivity[index] == 0:
            raise ValueError(
                f"{name!r} is an insulator. To fit it, give it a first guess with "
                "bem.with_conductivity."
            )
    return free


def _read_recording(
    info: mne.Info, currents: Any, voltages: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the channels in use, their amperes, and their volts with NaN if unused."""
    validate_type(
        currents, (list, tuple), "currents", "a list with a dict per injection"
    )
    picks = pick_electrodes(info)
    names = [info["ch_names"][pick] for pick in picks]
    amperes = np.array(
        [read_currents(one, names, f"currents[{i}]") for i, one in enumerate(currents)]
    )
    if np.iscomplexobj(voltages):
        raise TypeError(
            "voltages must be real; give the part in phase with the current"
        )
    volts, shape = np.array(voltages, float), (len(currents), info["nchan"])
    if volts.shape != shape or not currents:
        raise ValueError(
            "voltages must have a row for each of one or more injections and a column "
            f"for each channel of info, {shape}; got {volts.shape}"
        )
    volts = np.where(
        (amperes != 0) | np.isin(names, info["bads"]), np.nan, volts[:, picks]
    )
    if np.isinf(volts).any():
        raise ValueError("voltages has infinite values; mark missing ones with NaN")
    for i, row in enumerate(volts):
        if len(np.unique(row[~np.isnan(row)])) < 2:
            raise ValueError(
                f"voltages[{i}] needs two different values on good channels that carry "
                "no current, as the reference is unknown. Leave this injection out."
            )
    used = amperes.any(axis=0) | ~np.isnan(volts).all(axis=0)
    return picks[used], amperes[:, used], volts[:, used]


def _warn_if_unreliable(fit: ConductivityFit) -> None:
    if fit.misfit > _LARGEST_MISFIT:
        warn(
            "The head model does not explain the voltages: the misfit is "
            f"{100 * fit.misfit:.0f} %, so do not trust the fitted values or their "
            "intervals. Check units, signs, bad channels, positions and the other "
            "conductivities, and use the subject's own anatomy."
        )
    wide = [n for n, (low, high) in fit.interval.items() if high > WIDEST_RATIO * low]
    if wide:
        warn(
            f"The voltages do not determine the conductivity of {wide}: {fit}. Fit fewer "
            "compartments, add injections and channels on both sides of these, or start "
            "from a better guess."
        )


@verbose
def fit_conductivity(
    info: Any,
    trans: Any,
    bem: Any,
    currents: Sequence[Mapping[str, float]],
    voltages: Any,
    compartments: str | Sequence[str] = "skull",
    *,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> ConductivityFit:
    """Fit conductivities to the voltages measured while currents were injected.

    Each injection may have its own unknown reference. Its driven channels are left
    out, as are bad ones. The matrices of ``bem`` are reused.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels that carried current or recorded, on the scalp or in depth.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates. ``None`` is the identity.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model. The search stays within a factor of 100 of its conductivities.
    currents : list of dict
        For each injection, amperes by channel as for :func:`stimulation_field`.
    voltages : array-like of shape (n_injections, n_channels)
        In volts, with their signs, for every channel of ``info``; NaN if missing.
        Within a row, all channels must share one reference.
    compartments : str | list of str
        The compartments to fit. The others keep their conductivities.
    n_jobs : int | None
        The number of threads. The default is that of :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    fit : ConductivityFit
        The new model, the fitted values with their intervals, and the misfit.

    Warns
    -----
    RuntimeWarning
        If the misfit is above 0.05, or an interval spans more than a factor of 2.

    Examples
    --------
    Simulate two injections with a skull of 0.01 S/m, and find that value again:

    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=2)
    >>> montage = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(montage.ch_names, 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage=montage)
    >>> bem = mne_calderon.make_bem_solution(model)
    >>> true = bem.with_conductivity({"skull": 0.01})
    >>> impedance = mne_calderon.impedance_matrix(info, trans, true)
    >>> currents = [{"T7": 1e-4, "T8": -1e-4}, {"Fz": 1e-4, "Oz": -1e-4}]
    >>> amperes = [[pair.get(name, 0) for name in info.ch_names] for pair in currents]
    >>> voltages = amperes @ impedance
    >>> fit = mne_calderon.fit_conductivity(info, trans, bem, currents, voltages)
    >>> print(f"{fit.conductivity['skull']:.3f} S/m")
    0.010 S/m
    """
    info, head_mri = read_info(info), read_trans(trans)[1]
    picks, amperes, volts = _read_recording(info, currents, voltages)
    validate_type(compartments, (str, list, tuple), "compartments")
    names = [compartments] if isinstance(compartments, str) else list(compartments)
    bem, driven = as_bem(bem, n_jobs), np.flatnonzero(amperes.any(axis=0))
    with solving(bem, n_jobs) as solver:
        free = _find_free(solver.conductor, names)
        sites = read_sites(info, picks, head_mri, solver.conductor)
        radii = np.full(len(sites), _POINT_RADIUS)
        cure = "Check their positions, or mark one as bad."
        check_apart([info["ch_names"][pick] for pick in picks], sites, radii, cure)
        guess = bem.conductivity[free]
        limits = np.outer(guess, [1 / SEARCH_FACTOR, SEARCH_FACTOR])
        neighbours = Neighbours(
            solver,
            injectors(sites[driven]),
            Ranges([[index] for index in free], limits),
            capacity=2 * (len(free) + 1),  # two steps of the search, with their slopes
            tol=min(solver.fineness.tol, SLOPE_TOL),
        )

        def predict(values: np.ndarray) -> np.ndarray:
            logger.info(
                f"    Trying {', '.join(f'{value:.4g}' for value in values)} S/m"
            )
            with use_log_level("warning"):
                ohms = transfer(neighbours.solve(values), sites, driven, radii)
            return amperes[:, driven] @ ohms.T

        bias = facet_error(solver.conductor.head)
        found = calibrate(predict, guess, volts, bias)
    values = dict(zip(names, found.values.tolist()))
    intervals = dict(zip(names, map(tuple, found.intervals.tolist())))
    fit = ConductivityFit(
        bem.with_conductivity(values), values, intervals, found.misfit
    )
    logger.info(f"Found {fit}")
    _warn_if_unreliable(fit)
    return fit
