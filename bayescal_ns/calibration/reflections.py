"""Cable reflections, which multiply an antenna's gain by 1 + ε exp(2πiτν + iφ).

They are taken one at a time from the peaks of each antenna's delay spectrum, and all are refitted
after each round. Frequencies are in GHz and delays in ns.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from bayescal_ns.arrays import Bools, Complexes, Floats
from bayescal_ns.calibration.delays import Band
from bayescal_ns.calibration.network import divide
from bayescal_ns.calibration.residual_gains import residual_gains, smooth_modes, weighted_modes
from bayescal_ns.calibration.types import Reflections
from bayescal_ns.observation.types import Observation

FALSE_FINDS = 0.003
"""The chance that Gaussian noise gives the array a find. One is enough to add false ripple."""
_SLOTS = 3
"""The most reflections of one antenna: its cables have only so many joints."""
_SHORTEST_NS, _FEWEST_CYCLES = 120.0, 1.0
"""A ripple of a shorter delay, or of fewer cycles across the band, is part of a smooth bandpass."""
_SPARE_CHANNELS = 4
"""Beyond the smooth modes: a delay and its amplitude would fit any fewer."""
_MANY_DELAYS = 12
"""So many independent delays show the level of an antenna's own roughness."""
_FEWEST_ANTENNAS = 4
"""With fewer, the median antenna does not tell what is common from what is an antenna's own."""
_OVERSAMPLING = 4
"""Trial delays per 1/bandwidth, so that one is near enough a peak for Gauss–Newton steps."""
_PEAKS_PER_DELAY = 3
"""A spectrum searched at every delay crosses a high threshold this much more than its samples."""
_NOISE_WINDOW = 2
"""In 1/bandwidth: the missing sky's power changes too fast with delay for a longer average."""
_FAINTEST = 1e-3
"""The least ε. The second-order terms of a reflection of 0.05 come near it."""
_ROUND_SHARE = 0.4
"""Of a round's largest ε. Weaker peaks wait, as they may be its trace in the common bandpass."""
_MOST_ROUNDS = 12
"""Enough to go from the largest ε to the least by that share, and to fill the slots."""
_FINEST = 1e-4
"""In 1/bandwidth: the least error of a delay, which keeps ln σ_τ finite without noise."""
_REFITS = 3
"""Gauss–Newton steps in each round: from within an eighth of 1/bandwidth, they converge fast."""


def find_reflections(observation: Observation, gains: Complexes) -> Reflections:
    """Return the reflections that the data show beyond ``gains`` (frequency, antenna)."""
    none = Reflections(np.zeros((gains.shape[1], 0)))
    freqs = (observation.span.freqs_hz - observation.span.freqs_hz.mean()) / 1e9
    spacing = Band(observation.span.freqs_hz).spacing_hz / 1e9
    bandwidth = np.ptp(freqs) + spacing
    shortest, longest = max(_SHORTEST_NS, _FEWEST_CYCLES / bandwidth), 0.5 / spacing
    modes = smooth_modes(observation.span.freqs_hz)
    if longest <= shortest or len(freqs) < modes.shape[1] + _SPARE_CHANNELS:
        return none
    values, weights, errors = residual_gains(observation, gains, modes)
    searched = np.count_nonzero(weights, axis=1) >= modes.shape[1] + _SPARE_CHANNELS
    if searched.sum() < _FEWEST_ANTENNAS:
        return none

    trials = np.linspace(
        shortest, longest, round(_OVERSAMPLING * (longest - shortest) * bandwidth) + 2
    )
    search = _Search(freqs, values[searched], weights[searched], errors[searched], modes, trials)
    for _ in range(_MOST_ROUNDS):
        if not search.add_peaks():
            break
    found = np.isfinite(search.delays)
    delays = np.full((len(searched), found.sum(axis=1).max()), np.nan)
    # A fit may step over the Nyquist delay, to the alias of one of the other sign.
    folded = longest - np.abs(longest - np.abs(search.delays))
    delays[searched] = folded[:, : delays.shape[1]]
    shares = np.sqrt(2 * np.pi) * search.errors[found] / (longest - shortest)
    return Reflections(delays, float(np.log(np.minimum(shares, 1)).sum()))


def common_ripple(residuals: Complexes) -> Complexes:
    """Return the ripple that the antennas' ``residuals`` (antenna, frequency) share.

    It is the median of each Fourier coefficient, which a minority's reflection hardly moves. A
    median within the antennas' scatter is left out: it is what one cable length gives by chance.
    """
    spectra = np.fft.fft(residuals)
    common = np.median(spectra.real, axis=0) + 1j * np.median(spectra.imag, axis=0)
    scatter = np.median(np.abs(spectra - common), axis=0)
    return np.fft.ifft(np.where(np.abs(common) > scatter, common, 0))


class _Search:
    """The residual gains (antenna, frequency), and the signed delays found in them so far."""

    def __init__(
        self,
        freqs: Floats,
        values: Complexes,
        weights: Floats,
        errors: Complexes,
        modes: Floats,
        trials: Floats,
    ) -> None:
        self._freqs, self._values, self._root = freqs, values, np.sqrt(weights)
        self._smooth = weighted_modes(modes, weights)
        self._trials = np.concatenate([trials, -trials])
        self._resolution = _OVERSAMPLING * (trials[1] - trials[0])
        self._waves = np.exp(-2j * np.pi * np.outer(freqs, self._trials))
        absorbed = [
            (np.abs((basis.T * root) @ self._waves) ** 2).sum(axis=0)
            for basis, root in zip(self._smooth, self._root, strict=True)
        ]
        self._norms = np.maximum(weights.sum(axis=1, keepdims=True) - absorbed, 0)
        self._closure = self._from_closure(errors)
        self._freedom = _NOISE_WINDOW * np.maximum(errors.any(axis=1).sum(axis=1, keepdims=True), 1)
        self.delays = np.full((len(values), _SLOTS), np.nan)
        self.errors = np.full(self.delays.shape, np.nan)
        self._refit()

    def add_peaks(self) -> bool:
        """Give each antenna its highest peak, if that is significant. Say whether any was.

        With w the weighted wave of a trial delay, less its smooth part, and r the weighted
        residual, ε = |w†r| / w†w and the power is P = |w†r|² / w†w. Noise of mean N exceeds
        N ln(n / p) at any of n delays with a chance p; if N is a mean of k terms, the factor
        is k ((n / p)^(1/k) − 1). A delay's error is the Cramér–Rao bound
        σ_τ = √(N / 2 d†d), where d is the derivative of the weighted fit by that delay.
        """
        power = self._power(self._residual)
        noise = self._noise(power)
        chances = np.log(_PEAKS_PER_DELAY * power.size / _OVERSAMPLING / FALSE_FINDS)
        threshold = self._freedom * np.expm1(chances / self._freedom)
        sizes = np.sqrt(divide(power, self._norms))
        eligible = (power > threshold * noise) & (sizes > _FAINTEST) & self._open()
        peak = np.where(eligible, power, 0).argmax(axis=1)
        size = np.where(eligible, sizes, 0)[np.arange(len(peak)), peak]

        # The noise is the truer for each reflection that is taken out, so all errors are renewed.
        nearest = np.abs(np.nan_to_num(self.delays)[..., None] - self._trials).argmin(axis=2)
        self.errors = np.sqrt(divide(np.take_along_axis(noise, nearest, 1), 2 * self._curvature))
        self.errors = np.maximum(self.errors, _FINEST * self._resolution)
        if not size.any():
            return False
        antennas = np.flatnonzero(size >= _ROUND_SHARE * size.max())
        slots = np.isfinite(self.delays[antennas]).sum(axis=1)
        self.delays[antennas, slots] = self._trials[peak[antennas]]
        self.errors[antennas, slots] = self._resolution
        self._refit()
        return True

    def _power(self, residual: Complexes) -> Floats:
        return divide(np.abs((self._root * residual) @ self._waves) ** 2, self._norms)

    def _from_closure(self, errors: Complexes) -> Floats:
        """Return the mean power (antenna, trial) that noise and missing sky give.

        An antenna's own estimate may be low by chance, so it is at least the array's, rescaled.
        """
        rough = self._rough(errors)
        own = sum(self._power(rough[..., cluster]) for cluster in range(errors.shape[2]))
        by_sign = np.reshape(own, (len(errors), 2, -1))
        window = _OVERSAMPLING * _NOISE_WINDOW + 1
        own = uniform_filter1d(by_sign, window, mode="nearest").reshape(len(errors), -1)
        level = np.median(own, axis=1, keepdims=True)
        return np.maximum(own, level * np.median(divide(own, level), axis=0))

    def _noise(self, power: Floats) -> Floats:
        """Gains that are rough at every delay hold no reflection, so their level counts too."""
        if power.shape[1] < _OVERSAMPLING * _MANY_DELAYS:
            return self._closure
        return np.maximum(self._closure, np.median(power, axis=1, keepdims=True) / np.log(2))

    def _open(self) -> Bools:
        """Return the trials (antenna, delay) that a free slot may take: those not yet resolved."""
        apart = np.abs(np.abs(self.delays)[..., None] - np.abs(self._trials))
        return np.isnan(self.delays[:, -1:]) & ~(apart < self._resolution).any(axis=1)

    def _rough(self, columns: Complexes) -> Complexes:
        """Weight columns (antenna, frequency, column), and take their smooth part out."""
        columns = self._root[..., None] * columns
        return columns - self._smooth @ (self._smooth.swapaxes(1, 2) @ columns)

    def _fit(self) -> Complexes:
        """Renew the residual, and return the fit's derivatives (antenna, frequency, slot) by τ."""
        turns = 2j * np.pi * self._freqs[:, None]
        waves = np.exp(turns * np.nan_to_num(self.delays)[:, None])
        waves = np.where(np.isnan(self.delays)[:, None], 0, waves)
        design, data = self._rough(waves), self._rough(self._values[..., None])
        inverse = np.linalg.pinv(design, rcond=1e-9)
        amplitudes = inverse @ data
        self._residual = (data - design @ amplitudes)[..., 0]
        slopes = self._rough(turns * waves * amplitudes.swapaxes(1, 2))
        return slopes - design @ (inverse @ slopes)

    def _refit(self) -> None:
        """Refine the delays, and take out what all antennas share, which is no reflection."""
        for _ in range(_REFITS):
            slopes = self._fit()
            curvature = (np.abs(slopes) ** 2).sum(axis=1)
            gradient = (slopes.conj() * self._residual[..., None]).real.sum(axis=1)
            reach = self._resolution / _OVERSAMPLING
            self.delays += np.clip(divide(gradient, curvature), -reach, reach)
            sizes = np.maximum(np.abs(self.delays), self._trials[0])
            self.delays = np.copysign(sizes, self.delays)
            self._values = self._values - common_ripple(divide(self._residual, self._root))
        self._curvature = (np.abs(self._fit()) ** 2).sum(axis=1)
