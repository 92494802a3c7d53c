"""What a run keeps of each fit, and of each model on it. These fields are the stored format."""

from dataclasses import dataclass, field, fields
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.observation.axes import SAME_TIME_DAYS
from bayescal_ns.observation.types import Span
from bayescal_ns.results.mode_draws import ModeDraws

NEGLIGIBLE = 1e-9
"""A draw or a model with less probability is not worth the work of adding it to an average."""
PRIOR_SCORES = np.linspace(-4, 4, 161)
"""Where a prior's quantiles are stored, as standard normal variables."""
FLUX_BIAS_RMS = 3**-0.5
"""Of a row's flux_scale_bias, which is an upper limit: the true bias is uniform up to that."""
SECTORS = 12
"""Of the baselines' azimuth, over half a turn. Each is wider than a dish from 50 m out."""
_FITTED_SECTORS = 1 / 8
"""The share of the sectors' scatter that fitting the gradient takes up, on a round array."""
_LEAST_INFORMATION = 0.01
"""Of the other axis's. A line of antennas measures no shift across itself."""


def window_of(key: str) -> str:
    """Return the part of a fit's key that is the same in every interval."""
    return key.rpartition("-")[0]


class Jump(NamedTuple):
    """A change in one antenna's gain, at some time between two integrations."""

    antenna: int  # its number
    before_jd: float
    after_jd: float
    log_scale: float
    phase: float  # in radians, ``at_hz``
    delay_ns: float
    at_hz: float
    error: float  # the rms fraction by which its factor may be wrong

    def may_lie_at(self, times_jd: Floats) -> Bools:
        """No data say whether these times are before it or after."""
        slack = 2 * SAME_TIME_DAYS
        return (times_jd > self.before_jd + slack) & (times_jd < self.after_jd - slack)

    def factor(self, freqs_hz: Floats) -> Complexes:
        turns = 1e-9 * self.delay_ns * (freqs_hz - self.at_hz)
        return np.exp(self.log_scale + 1j * self.phase + 2j * np.pi * turns)


@dataclass(frozen=True, eq=False)
class FitRecord:
    """One polarisation, window and interval: the data that its models share.

    Attributes
    ----------
    key, polarization, jones, window, interval
        Which fit this is.
    mode, pol_convention, nside, reference_hz
        Its settings.
    flagged, notes, fingerprint
        Counts of visibilities by cause; remarks on the inputs; what resuming checks.
    freqs_hz, times_jd, lsts, antenna_numbers, antenna_names
        The axes.
    vectors
        (group, 3): metres east, north and up.
    counts, model_visibilities
        (frequency, time, group): the samples that were fitted, and V_sim.
    relative, relative_good
        (time, frequency, antenna): H, and where it is good.
    relative_variance
        (2, time, frequency, antenna): of ln|h| and arg h at the stated noise, if H was solved.
    amplitude_names, phase_names, amplitude_basis, phase_basis
        The gain curves, and the (antenna, curve) matrices from them to ln|g/h| and arg(g/h).
    reference_amplitude, reference_phase
        (curve, frequency): the centre of the gain prior.
    omega_pp
        (frequency,): ∫ B² dΩ, for the response B to Stokes I. Releases 0.1.0 and 0.2.0 kept none.
    ripple_error
        (frequency, antenna): of ln g, from the uncertain shares of the autocorrelations' ripple.
    rejected_pairs, rejected_samples
        (baseline, 2) indices of antennas, and (time, frequency, baseline): any samples that
        were flagged though both their antennas have gains.
    pieces, measured, signal_jy
        Of a joined fit: its pieces; (time, frequency, antenna), the gains that are not
        interpolated; and the rms visibility of a 10 mK signal. Its groups are summed into one,
        which has the vector and V_sim of the shortest, and H holds each antenna's phase and delay.
    jumps
        Of a joined fit: the fields of each ``Jump``, whose factor H holds.
    rejected
        Of a piece, (time, frequency, antenna): where flagging took all there was.
    averaged_jd, is_averaged
        Of a piece that is an average: the integrations that were read, on which its rejections
        lie, and whether each has a part in it.
    channel_bins, channel_shares
        Of a piece that was fitted in bins: each channel's bin, and its share of the bin's weight.
    """

    key: str
    mode: str
    polarization: str
    jones: int
    window: int
    interval: int
    pol_convention: str
    nside: int
    reference_hz: float
    antenna_names: list[str]
    amplitude_names: list[str]
    phase_names: list[str]
    flagged: dict[str, int]
    notes: list[str]
    fingerprint: dict[str, Any]
    freqs_hz: Floats
    times_jd: Floats
    lsts: Floats
    antenna_numbers: Ints
    vectors: Floats
    counts: Ints
    model_visibilities: Complexes
    relative: Complexes
    relative_good: Bools
    relative_variance: Floats
    amplitude_basis: Floats
    phase_basis: Floats
    reference_amplitude: Floats
    reference_phase: Floats
    omega_pp: Floats | None = None
    ripple_error: Complexes | None = None
    rejected_pairs: Ints | None = None
    rejected_samples: Bools | None = None
    pieces: list[dict[str, Any]] = field(default_factory=list)
    measured: Bools | None = None
    rejected: Bools | None = None
    signal_jy: Floats | None = None
    jumps: list[dict[str, Any]] = field(default_factory=list)
    averaged_jd: Floats | None = None
    is_averaged: Bools | None = None
    channel_bins: Ints | None = None
    channel_shares: Floats | None = None

    @property
    def read_jd(self) -> Floats:
        return self.times_jd if self.averaged_jd is None else self.averaged_jd

    @property
    def fitted_jd(self) -> Floats:
        """Those of the integrations that were read which had data to fit."""
        has_data = self.counts.any(axis=(0, 2)) if self.is_averaged is None else self.is_averaged
        return self.read_jd[has_data]

    @property
    def span(self) -> Span:
        place = self.polarization, self.window, self.interval
        return Span(*place, self.freqs_hz, self.times_jd, self.lsts)

    @property
    def middle_integration(self) -> int:
        """Of those that have data."""
        times = np.flatnonzero(self.counts.any(axis=(0, 2)))
        return int(times[len(times) // 2])


@dataclass(frozen=True, eq=False, kw_only=True)
class Subtractable:
    """The fitted coupling and crosstalk, where there is any.

    Attributes
    ----------
    fitted_freqs_hz
        Of the fit's channels, or of its bins.
    coupling_m, coupled_autos_jy_m
        (pattern, frequency): Γ₀ and Γ₂, and the same times the autocorrelation.
    crosstalk_jy, crosstalk_pairs
        (frequency, baseline) and (baseline, 2): the unphased offsets, and their antennas' numbers.
    """

    fitted_freqs_hz: Floats | None = None
    coupling_m: Complexes | None = None
    coupled_autos_jy_m: Complexes | None = None
    crosstalk_jy: Complexes | None = None
    crosstalk_pairs: Ints | None = None

    def subtractable(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Subtractable)}


@dataclass(frozen=True, eq=False, kw_only=True)
class ShiftScores:
    """How well the data measure a shift of the sky, which is a phase ν x · δ of each antenna.

    Baselines that point one way see the same missing sky at different frequencies, which the local
    covariance partly leaves out. Let the squares of the scores ∂ ln L / ∂δ in sectors of azimuth
    sum to ρ times the G that it predicts. Then δ has the further variance (ρ − 1) G / F², where F
    is Fisher's information.

    Attributes
    ----------
    shift_scores, shift_information, shift_places_m
        (axis, sector), (2, axis) and (axis, antenna): the scores, F and G, and x, east and north.
    """

    shift_scores: Floats | None = None
    shift_information: Floats | None = None
    shift_places_m: Floats | None = None

    def shifts(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(ShiftScores)}

    def shift_errors(self, fit: FitRecord) -> Floats:
        """Return independent errors of arg g that no draw holds, as (axis, frequency, antenna)."""
        scores, both, places = self.shift_scores, self.shift_information, self.shift_places_m
        if scores is None or both is None or places is None or both[0].max() <= 0:
            return np.zeros((0, *fit.relative.shape[1:]))
        axes = both.min(axis=0) > _LEAST_INFORMATION * both[0].max()
        information, expected = both[:, axes]
        ratio = np.mean((scores[axes] ** 2).sum(axis=1) / expected) / (1 - _FITTED_SECTORS)
        live = fit.relative_good.any(axis=(0, 1))
        places = (places - places[:, live].mean(axis=1, keepdims=True))[axes]
        per_hz = (np.sqrt(max(ratio - 1, 0) * expected) / information)[:, None] * places
        return per_hz[:, None] * fit.freqs_hz[:, None]


@dataclass(frozen=True, eq=False)
class ResultRecord(Subtractable, ShiftScores):
    """The posterior of one model on one fit, as weighted draws.

    Attributes
    ----------
    row, warnings, notes
        Its row of evidence.json before models are compared, and those remarks as lists.
    settings
        Its table of the configuration, with every default filled in.
    weights, log_likelihood
        (draw,): weights that sum to one, and the exact ln L.
    hyper_names, hypers
        (draw, hyperparameter), in physical units.
    best_hypers
        The posterior's peak, as standard normal variables.
    prior_quantiles
        (161, hyperparameter): each prior's values at −4σ to 4σ. Release 0.1.0 kept none.
    theta, linear
        (draw, curve, time term, frequency), amplitude curves first; whether those are A or ln A.
        Where a joined fit's would pass 0.5 GB, each field of `ModeDraws` is stored as theta.NAME.
    time_basis
        (time, time term).
    mismatch, residual
        (frequency, time, group), in Jy: the calibrated average less V_sim; also less the fitted
        sky. A joined fit has neither.
    chi2
        (frequency, time, group), with the scatter within the group.
    profiles
        By antenna, baseline, channel, integration and delay: the ``places``, the ``ratio`` of χ² to
        its prediction, and the ``count`` of complex numbers. A joined fit has only the first,
        and release 0.1.0 kept none.
    antenna_chi2
        (time, frequency, antenna): χ² over its prediction on each antenna's baselines, or zero.
        Releases 0.1.0 and 0.2.0 kept neither this nor the two below.
    noise_jy2
        (frequency,): the variance of one calibrated baseline's mean over the integrations.
    missing
        With the local covariance: the fitted sky's ``rms_jy`` against ``delays_ns`` and
        ``length_edges_m``. At each of ``mhz``, the known sky's rms ``known_jy``, and the 2.5, 16,
        50, 84 and 97.5% points of the missing one's, ``spectrum_jy``.
    piece_hypers
        For each hyperparameter that a joined fit's pieces do not share: the least, middle and
        greatest of their medians.
    """

    row: dict[str, Any]
    settings: dict[str, Any]
    warnings: list[str]
    notes: list[str]
    hyper_names: list[str]
    linear: bool
    weights: Floats
    log_likelihood: Floats
    hypers: Floats
    best_hypers: Floats
    theta: Floats | ModeDraws
    time_basis: Floats
    mismatch: Complexes
    residual: Complexes
    chi2: Floats
    profiles: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    prior_quantiles: Floats | None = None
    missing: dict[str, Any] = field(default_factory=dict)
    antenna_chi2: Floats | None = None
    noise_jy2: Floats | None = None
    piece_hypers: dict[str, list[float]] = field(default_factory=dict)

    def hidden_variance(self, fit: FitRecord) -> Floats:
        """Of ln |g|, and of arg g: an error of each antenna that is the same in every cell."""
        squares = np.full(len(fit.antenna_numbers), self.row.get("hidden_gain_error", 0.0) ** 2)
        for jump in fit.jumps:
            squares[fit.antenna_numbers == jump["antenna"]] += jump["error"] ** 2
        return squares / 2

    @property
    def varies_in_time(self) -> bool:
        return self.time_basis.shape[1] > 1

    def relative_variance(self, fit: FitRecord) -> Floats:
        """Return the variances of ln |h| and arg h, at the noise level that this model found."""
        return fit.relative_variance * self.row["noise_scale"] ** 2

    def summed_curves(self, weights: Floats) -> Floats:
        """Return a weighted sum of θ's curves, as (draw, time term, frequency)."""
        if isinstance(self.theta, ModeDraws):
            return self.theta.summed(weights)
        return np.einsum("c,kctf->ktf", weights, self.theta)

    def log_gains(self, fit: FitRecord, theta: Floats) -> Complexes:
        """Return ln(g / h) of one draw, as (time or 1, frequency, antenna).

        The phase common to all antennas cancels in every visibility, and is set to zero.
        """
        live = fit.relative_good.any(axis=(0, 1))
        phase = fit.phase_basis[:, : len(theta) - len(fit.amplitude_names)]
        phase = phase - phase[live].mean(axis=0)
        gains = GainMap(fit.amplitude_basis, phase, self.time_basis, theta.shape[-1], self.linear)
        log_amplitude, angle = gains.log_gains(theta)
        return (log_amplitude + 1j * angle).swapaxes(0, 1)

    def gain_moments(self, fit: FitRecord) -> tuple[Complexes, Floats]:
        """Return the gains, and the variances of their ln amplitude and of their phase.

        The shapes are (time, frequency, antenna) and (2, time, frequency, antenna).
        """
        origin = self.log_gains(fit, self.theta[self.weights.argmax()])
        shift, square = np.zeros_like(origin), np.zeros((2, *origin.shape))
        for weight, theta in zip(self.weights, self.theta, strict=True):
            if weight > NEGLIGIBLE:
                offset = self.log_gains(fit, theta) - origin
                shift += weight * offset
                square += weight * np.array([offset.real, offset.imag]) ** 2
        variance = np.maximum(square - np.array([shift.real, shift.imag]) ** 2, 0)
        variance = variance + self.relative_variance(fit) + self.hidden_variance(fit)
        variance[1] += (self.shift_errors(fit) ** 2).sum(axis=0)
        return fit.relative * np.exp(origin + shift), variance

    def gains_good(self, fit: FitRecord) -> Bools:
        """A gain that rests on the prior alone is flagged, unless a join interpolates it."""
        if fit.pieces:
            return fit.relative_good
        measured = fit.counts.sum(axis=2).T
        if not self.varies_in_time:
            measured = measured.sum(axis=0, keepdims=True)
        return fit.relative_good & (measured > 0)[..., None]


@dataclass(frozen=True, eq=False)
class PieceRecord(Subtractable, ShiftScores):
    """All that a join needs of one model on one piece.

    With the sky integrated out, the piece's data measure a change δ of θ from ``theta``:

        whitener · (the projections of δ on the modes) = offsets + standard normal errors

    Mode m moves the curves ``mixing[:, source[m]]`` by ``shapes[:, m]``.
    """

    row: dict[str, Any]  # as in a ResultRecord
    level: float  # ln L at ``theta``, with the sky's and the noise's numbers integrated out
    radian: float  # as in a GainBasis
    beam_sigma: float  # in radians, of the Gaussian beam that has the same ∫ B² dΩ
    theta: Floats  # (curve, frequency)
    mixing: Floats  # (curve, source)
    shapes: Floats  # (frequency, mode)
    source: Ints  # (mode,)
    whitener: Floats  # (measurement, mode)
    offsets: Floats  # (measurement,)
    sky_shares: Floats  # (measurement,): the part of each one's variance that is not noise
    leverages: Floats  # (measurement,): how far the piece's own fit follows each
    spectrum_mean: Floats  # of the spectrum's numbers, as standard normal variables
    spectrum_covariance: Floats
    chi2: Floats  # (frequency, time)
    rotation: Floats  # (3, 3): from ICRS to east, north and up
    boresight: Floats  # (3,), in ICRS
    wavelengths: Floats  # (baseline, 3): a sample of the baselines, east, north and up
    antenna_chi2: Floats | None = None  # as in a ResultRecord
    # These are on `fitted_freqs_hz`. Release 0.2.0 kept none.
    noise_jy2: Floats | None = None  # as in a ResultRecord, and of one channel
    sky_vectors: Floats | None = None  # (pool, 3)
    sky_jy: Complexes | None = None  # (frequency, pool): the fitted sky in one integration


def parameter_labels(fit: FitRecord, shape: tuple[int, ...], linear: bool) -> dict[str, str]:
    """Name each entry of θ, in order, and give its LaTeX label."""
    several = len(fit.amplitude_names) > 1
    amplitude = ("A", "A") if linear else ("lnA", r"\ln A")
    # Antennas go by number, which is always safe in a column name and in LaTeX.
    owners = [str(n) for n in fit.antenna_numbers] if several else fit.phase_names
    curves = [(*amplitude, owner) for owner in (owners if several else [""])]
    curves += [("phi", r"\phi", owner) for owner in owners[: shape[0] - len(curves)]]
    labels = {}
    for (name, symbol, owner), (term, channel) in product(curves, np.ndindex(shape[1:])):
        parts = [part for part in (owner, f"t{term}" if term else "", str(channel)) if part]
        labels["_".join([name, *parts])] = rf"{symbol}_{{\mathrm{{{','.join(parts)}}}}}"
    return labels
