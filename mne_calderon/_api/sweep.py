"""Forward solutions over ranges of conductivity, and what those ranges do to a source."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose, warn

from .._adapter.base.private_mne import validate_type
from .._adapter.base.read_only import read_only
from .._adapter.channels.evoked import (
    WhitenedEvoked,
    ad_hoc_covariance,
    read_evoked,
    require_average_reference,
    stand_in_evoked,
)
from .._adapter.model.ranges import find_tissue, read_ranges, read_values
from .._core.sensors.dipole_shifts import DipoleShifts
from .._core.sensors.matching import match_sensors
from .._core.sensors.sweep import Sweep
from .bem import solving
from .calibration import ConductivityFit
from .dipole import rank_floor
from .evoked_calibration import fit_to_response
from .problem import Problem, read_problem

_KINDS = "meg", "eeg", "intracranial"


class ConductivitySweep:
    """The forward solutions of one head model, for all conductivities in some ranges.

    Get one from :func:`sweep_conductivity`.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=2)
    >>> montage = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(montage.ch_names, 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage=montage)
    >>> src = mne_calderon.setup_volume_source_space(model, pos=30.0, mindist=15.0)
    >>> ranges = {"skull": (0.005, 0.01)}
    >>> sweep = mne_calderon.sweep_conductivity(info, trans, src, model, ranges)
    >>> sweep.ranges
    {'skull': (0.005, 0.01)}
    """

    def __init__(
        self, _problem: Problem, _names: list[str], _sweep: Sweep, _options: dict
    ) -> None:
        self._problem, self._names, self._sweep = _problem, _names, _sweep
        self._conductor, self._options = _problem.solver.conductor, _options

    def __repr__(self) -> str:
        ranges = ", ".join(f"{n} {a:g} to {b:g}" for n, (a, b) in self.ranges.items())
        return (
            f"<ConductivitySweep | {ranges} S/m | {self.n_solves} solves, estimated "
            f"error {100 * self.error:.2g} %>"
        )

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest conductivity of each tissue, in S/m."""
        limits = map(tuple, self._sweep.ranges.limits.tolist())
        cure = (
            "Give other ranges to mne_calderon.sweep_conductivity, or edit its copy()."
        )
        return read_only(dict(zip(self._names, limits)), cure)

    @property
    def error(self) -> float:
        """The estimated relative error: its median over sources, at the worst values."""
        return self._sweep.error

    @property
    def n_solves(self) -> int:
        """How many sets of conductivities were solved."""
        return self._sweep.n_solves

    def _values(self, given: Any) -> np.ndarray:
        return read_values(given, self._names, self._sweep.ranges, self._conductor)

    def _recording(
        self, evoked: mne.Evoked, cov: Any, rank: Any, **kinds: bool
    ) -> WhitenedEvoked:
        """Whiten those channels of the wanted kinds that the sweep was asked for."""
        return read_evoked(
            evoked,
            cov,
            rank,
            self._problem.head_mri,
            self._conductor,
            **{k: kinds[k] and self._options.get(k, True) for k in _KINDS},
            ignore_ref=self._options.get("ignore_ref", False),
            on_inside="ignore",
        )

    def _rows(self, recording: WhitenedEvoked) -> list[int]:
        rows = match_sensors(recording.channels.sensors, self._problem.channels.sensors)
        if -1 in rows:
            raise ValueError(
                f"evoked has {rows.count(-1)} sensors that this sweep lacks, or has in "
                "other places, as with another head position. Make the sweep from "
                "evoked.info."
            )
        return rows

    @verbose
    def at(
        self, conductivity: Mapping[str, float], *, verbose: Any = None
    ) -> mne.Forward:
        """Return the forward solution for some conductivities, without a solve.

        Parameters
        ----------
        conductivity : dict
            In S/m, such as ``{"skull": 0.012}``. Other tissues keep the model's values.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        fwd : mne.Forward
            As from :func:`make_forward_solution`.

        Raises
        ------
        ValueError
            If a value is outside its range.

        Examples
        --------
        >>> import mne
        >>> import mne_calderon
        >>> model = mne_calderon.template_head(ico=2)
        >>> montage = mne.channels.make_standard_montage("biosemi32")
        >>> info = mne.create_info(montage.ch_names, 250.0, "eeg")
        >>> info, trans = mne_calderon.fit_montage(info, model, montage=montage)
        >>> src = mne_calderon.setup_volume_source_space(model, pos=30.0, mindist=15.0)
        >>> ranges = {"skull": (0.005, 0.01)}
        >>> sweep = mne_calderon.sweep_conductivity(info, trans, src, model, ranges)
        >>> fwd = sweep.at({"skull": 0.008})
        """
        sweep, values = self._sweep, self._values(conductivity)
        sigmas = sweep.ranges.applied(self._conductor.conductivity, values)
        solver = self._problem.solver.with_conductivity(sigmas)
        return self._problem.forward(sweep.at(values), solver, sweep.error_at(values))

    @verbose
    def dipole_shift(
        self,
        cov: Any = None,
        *,
        meg: bool = True,
        eeg: bool = True,
        intracranial: bool = True,
        verbose: Any = None,
    ) -> np.ndarray:
        """Compute how far wrong conductivities can displace a dipole fitted to each source.

        The field of each source is simulated without noise, for every combination of the
        ends of the ranges and for the three principal orientations of its lead field. A
        dipole is fitted to each with the model's own conductivities. The result is the
        largest distance from the source. With MEG alone, radial sources are left out.

        Parameters
        ----------
        cov : mne.Covariance | path-like | None
            The noise covariance, which weighs the channels. ``None`` is that of
            :func:`mne.make_ad_hoc_cov`, with contacts taken as EEG.
        meg : bool
            Whether the fit uses the sweep's good MEG channels.
        eeg : bool
            Whether it uses the good EEG channels, with an average reference.
        intracranial : bool
            Whether it uses the good sEEG, DBS and ECoG channels.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        shift : ndarray of shape (n_sources,)
            In mm, for each source of the sweep's forward solutions.

        Examples
        --------
        >>> import mne
        >>> import mne_calderon
        >>> model = mne_calderon.template_head(ico=2)
        >>> montage = mne.channels.make_standard_montage("biosemi32")
        >>> info = mne.create_info(montage.ch_names, 250.0, "eeg")
        >>> info, trans = mne_calderon.fit_montage(info, model, montage=montage)
        >>> src = mne_calderon.setup_volume_source_space(model, pos=30.0, mindist=15.0)
        >>> ranges = {"skull": (0.005, 0.01)}
        >>> sweep = mne_calderon.sweep_conductivity(info, trans, src, model, ranges)
        >>> shift = sweep.dipole_shift()
        >>> print(f"Dipoles are displaced by up to {shift.max():.0f} mm")
        Dipoles are displaced by up to ... mm
        """
        validate_type(cov, (mne.Covariance, "path-like", None), "cov")
        problem, sweep = self._problem, self._sweep
        evoked = stand_in_evoked(problem.info)
        cov = ad_hoc_covariance(evoked.info) if cov is None else cov
        with solving(problem.bem, problem.n_jobs):
            recording = self._recording(
                evoked, cov, None, meg=meg, eeg=eeg, intracranial=intracranial
            )
            rows, sensors = self._rows(recording), recording.channels.sensors
            if (n_signals := len(recording.whitener)) <= 6:
                raise ValueError(
                    f"A dipole has six unknowns, which {n_signals} independent channels "
                    "cannot determine. Use more channels."
                )
            shifts = DipoleShifts(
                self._conductor.head,
                problem.sources.region,
                sweep.own.lead_field(sensors),
                recording.sensor_whitener,
                problem.sources.points,
                rank_floor(sensors),
            )
            to_mri = problem.dipoles[2].T
            corners = map(np.array, product(*sweep.ranges.limits))
            gains = (sweep.at(values)[rows] @ to_mri for values in corners)
            shift = 1e3 * shifts.largest(gains)
        logger.info(
            "Over these conductivities, the largest shift of a fitted dipole is "
            f"{np.median(shift):.1f} mm (median over sources), and {shift.max():.1f} mm "
            "for the worst source"
        )
        return shift

    @verbose
    def fit(
        self,
        evoked: mne.Evoked,
        cov: Any,
        compartment: str = "skull",
        *,
        rank: Any = None,
        verbose: Any = None,
    ) -> ConductivityFit:
        """Estimate the skull's conductivity from a response that MEG and EEG recorded.

        One dipole and the conductivity are fitted together, to the whitened field at the
        time when it is strongest. MEG fixes the dipole, and EEG then tells the
        conductivity. The usual response is the N20 after stimulating the median nerve.

        Parameters
        ----------
        evoked : mne.Evoked
            The response, cropped to a component that one dipole explains. Its good
            channels must be among the sweep's, and its EEG needs an average reference.
        cov : mne.Covariance | path-like
            The noise covariance of single trials, of which ``evoked.nave`` were averaged.
        compartment : str
            The tissue to fit, which the sweep must vary. Others keep the model's values.
        rank : None | 'info' | 'full' | dict
            The rank of the covariance, as for :func:`mne.cov.compute_whitener`.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        fit : ConductivityFit
            If the data do not determine the conductivity, its value is NaN, its interval
            is ``(0, inf)`` and its ``bem`` is unchanged.

        Warns
        -----
        RuntimeWarning
            If the data do not determine it: MEG or EEG is missing, one dipole explains
            them poorly, it is within 30° of radial, the best value is an end of the range,
            or the interval spans more than a factor of 2.

        References
        ----------
        Huang MX, Song T, Hagler DJ, et al. (2007). A novel integrated MEG and EEG analysis
        method for dipolar sources. NeuroImage 37:731–748.

        Aydin Ü, Vorwerk J, Küpper P, et al. (2014). Combining EEG and MEG for the
        reconstruction of epileptic activity using a calibrated realistic volume conductor
        model. PLoS ONE 9:e93154.

        Examples
        --------
        Fit the skull to the N20 in a recording with both MEG and EEG:

        >>> import mne
        >>> import mne_calderon
        >>> evoked = mne.read_evokeds("median-nerve-ave.fif", 0)  # doctest: +SKIP
        >>> sweep = mne_calderon.sweep_conductivity(
        ...     evoked.info, "sub-01-trans.fif", "sub-01-src.fif", "sub-01-bem.npz"
        ... )  # doctest: +SKIP
        >>> fit = sweep.fit(evoked.crop(0.018, 0.024), "sub-01-cov.fif")  # doctest: +SKIP
        """
        validate_type(evoked, mne.Evoked, "evoked")
        validate_type(cov, (mne.Covariance, "path-like"), "cov")
        require_average_reference(evoked.info)
        problem, sweep = self._problem, self._sweep
        tissue = find_tissue(compartment, self._names, sweep.ranges, self._conductor)
        values = self._values(
            {compartment: np.sqrt(sweep.ranges.limits[tissue].prod())}
        )
        with solving(problem.bem, problem.n_jobs):
            recording = self._recording(
                evoked, cov, rank, meg=True, eeg=True, intracranial=False
            )
            self._rows(recording)
            return fit_to_response(
                problem, sweep, recording, values, tissue, compartment
            )


@verbose
def sweep_conductivity(
    info: Any,
    trans: Any,
    src: Any,
    bem: Any,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    *,
    verbose: Any = None,
    **options: Any,
) -> ConductivitySweep:
    """Prepare forward solutions for all conductivities within some ranges.

    A few conductivities are solved, and the lead field is interpolated between them. Its
    relative error is estimated and logged. More are solved until the median over the
    sources is under 0.002 throughout the range, or 0.005 for two tissues and 0.008 for
    three. The default range takes about five solves.

    Parameters
    ----------
    info : mne.Info | path-like
        As for :func:`make_forward_solution`.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        As for :func:`make_forward_solution`.
    src : mne.SourceSpaces | path-like
        As for :func:`make_forward_solution`.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        As for :func:`make_forward_solution`.
    ranges : dict | None
        The lowest and highest conductivity in S/m of one to three tissues, named as for
        :meth:`SymmetricBEM.with_conductivity`. All compartments that a name means get
        the same value. ``None`` is ``{"skull": (0.0016, 0.033)}``, the published values
        that Vorwerk et al. (2019) collected. For a head model with a child's ``age``, both
        rise by the same factor as its skull's conductivity.
    verbose : bool | str | int | None
        The log level, as in MNE.
    **options : dict
        Further arguments of :func:`make_forward_solution`.

    Returns
    -------
    sweep : ConductivitySweep
        It gives forward solutions, the shifts of dipoles, and a fit of the skull.

    References
    ----------
    Vorwerk J, Aydin Ü, Wolters CH, Butson CR (2019). Influence of head tissue conductivity
    uncertainties on EEG dipole reconstruction. Frontiers in Neuroscience 13:531.

    Examples
    --------
    >>> import mne, mne_calderon
    >>> model = mne_calderon.template_head(ico=2)
    >>> cap = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
    >>> info, trans = mne_calderon.fit_montage(info, model)
    >>> src = mne_calderon.setup_volume_source_space(model, pos=20.0, mindist=15.0)
    >>> sweep = mne_calderon.sweep_conductivity(info, trans, src, model)
    >>> fwd = sweep.at({"skull": 0.012})
    >>> len(sweep.dipole_shift()) == fwd["nsource"]
    True
    """
    problem = read_problem(info, trans, src, bem, **options)
    with solving(problem.bem, problem.n_jobs) as solver:
        names, limits = read_ranges(ranges, solver.conductor)
        core = Sweep(solver, problem.channels.sensors, problem.dipoles, limits)
    sweep = ConductivitySweep(problem, names, core, options)
    logger.info(f"Made {sweep}")
    if core.error > core.tolerance:
        warn(
            f"After {core.n_solves} solves, the estimated error of the sweep is still "
            f"{100 * core.error:.2g} %. Use narrower ranges."
        )
    return sweep
