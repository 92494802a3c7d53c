"""What a run keeps of each fit, and of each model on it. docs/output.md lists the fields."""

from dataclasses import dataclass, field, fields
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.observation.axes import SAME_TIME_DAYS
from bayescal_ns.observation.types import Span

NEGLIGIBLE = 1e-9
"""A draw or a model with less probability is not worth the work of adding it to an average."""
PRIOR_SCORES = np.linspace(-4, 4, 161)
"""Where a prior's quantiles are stored, as standard normal variables."""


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
    """One polarisation, window and interval: the data that its models share."""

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
    vectors: Floats  # (group, 3): metres east, north and up
    counts: Ints  # (frequency, time, group): samples that were fitted
    model_visibilities: Complexes  # (frequency, time, group): V_sim
    relative: Complexes  # (time, frequency, antenna): H
    relative_good: Bools
    relative_variance: Floats  # (2, time, frequency, antenna): of ln |h| and arg h, if H was solved
    amplitude_basis: Floats  # (antenna, amplitude curve)
    phase_basis: Floats  # (antenna, phase curve)
    reference_amplitude: Floats  # (amplitude curve, frequency)
    reference_phase: Floats  # (phase curve, frequency)
    # (frequency,): ∫ B² dΩ, for the response B to Stokes I. Releases 0.1.0 and 0.2.0 kept none.
    omega_pp: Floats | None = None
    # (frequency, antenna): of ln g, from the uncertain shares of the autocorrelations' ripple.
    ripple_error: Complexes | None = None
    # Samples that flagging took though both their antennas have gains, if there are any.
    rejected_pairs: Ints | None = None  # (baseline, 2): indices into the antennas
    rejected_samples: Bools | None = None  # (time, frequency, baseline)
    # Only a joined fit and its pieces have these. Their groups are summed into one, which has the
    # vector and V_sim of the shortest.
    pieces: list[dict[str, Any]] = field(default_factory=list)
    measured: Bools | None = None  # (time, frequency, antenna); other good gains are interpolated
    rejected: Bools | None = None  # of a piece, likewise: where flagging took all there was
    signal_jy: Floats | None = None  # (frequency,): the rms visibility of the fiducial signal
    jumps: list[dict[str, Any]] = field(default_factory=list)  # each a `Jump`, which H holds
    # A piece that is an average has these, and its rejections are on these times.
    averaged_jd: Floats | None = None
    is_averaged: Bools | None = None  # whether each of them has a part in it
    # A piece that was fitted in bins has these, for each channel.
    channel_bins: Ints | None = None
    channel_shares: Floats | None = None  # of its bin's weight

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
    """The fitted coupling and crosstalk, where there is any. `calibration/coupling.py` has Γ."""

    fitted_freqs_hz: Floats | None = None  # of the fit's channels, or of its bins
    coupling_m: Complexes | None = None  # (pattern, frequency): Γ
    coupled_autos_jy_m: Complexes | None = None  # likewise: Γ times the autocorrelation
    crosstalk_jy: Complexes | None = None  # (frequency, baseline), unphased
    crosstalk_pairs: Ints | None = None  # (baseline, 2): antenna numbers

    def subtractable(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Subtractable)}


@dataclass(frozen=True, eq=False)
class ResultRecord(Subtractable):
    """The posterior of one model on one fit, as weighted draws."""

    row: dict[str, Any]  # its line of evidence.json, before models are compared
    settings: dict[str, Any]  # its table of the configuration, with every default filled in
    warnings: list[str]  # reasons not to trust the evidence
    notes: list[str]  # remarks on the fit
    hyper_names: list[str]
    linear: bool  # the amplitude curves hold A rather than ln A
    weights: Floats  # (draw,), summing to one
    log_likelihood: Floats  # (draw,): the exact ln L
    hypers: Floats  # (draw, hyperparameter)
    best_hypers: Floats  # at the posterior's peak, as standard normal variables
    theta: Floats  # (draw, curve, time term, frequency); amplitude curves first
    time_basis: Floats  # (time, time term)
    mismatch: Complexes  # (frequency, time, group): calibrated average less V_sim, in Jy
    residual: Complexes  # the same, less the fitted sky
    chi2: Floats  # (frequency, time, group), with the scatter within the group
    # By antenna, baseline, channel, integration and delay: χ² over its prediction. Release 0.1.0
    # kept none.
    profiles: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    prior_quantiles: Floats | None = None  # (PRIOR_SCORES, hyperparameter); nor these
    missing: dict[str, Any] = field(default_factory=dict)  # a local sky's delays and spectrum
    # (time, frequency, antenna): χ² over its prediction, on each antenna's baselines, or zero.
    antenna_chi2: Floats | None = None
    # (frequency,): the variance of one calibrated baseline's mean over the integrations, or zero.
    noise_jy2: Floats | None = None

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
class PieceRecord(Subtractable):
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
