"""A gain prior for real antennas, in sky mode."""

from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.fft import idct

from bayescal_ns.plugins import (
    BayesCalError,
    Curves,
    GainPrior,
    LogUniform,
    NonNegative,
    Normal,
    Positive,
    Series,
    read_table,
    sampled,
)

_ANY_DEPARTURE = sampled(LogUniform(1e-4, 1.0))
_SPARE_MODES = 3
"""Beyond the 2 B τ modes that fit within a delay τ, these hold the tails of the broadest shapes."""


class Antenna(GainPrior):
    """A common bandpass, and each antenna's own scale, delay, smooth departure and reflections.

    The departures, and the smooth part of the bandpass, have the correlation
    exp(−Δν²/2 scale_mhz²), within the delays up to smooth_ns. The bandpass also has ripples, whose
    rms falls beyond that delay as a power law. Their prior favours steep ones, and gives most of
    its mass to ones too faint to see. Otherwise a chance excess would let noise in at every delay.

    With ``drifting = "broad"`` only each antenna's scale, phase and delay, and the common scale,
    follow the time model. A whole night then needs few more modes than one moment.
    """

    bandpass_sigma: NonNegative = 0.3
    bandpass_ripple: NonNegative = sampled(LogUniform(1e-9, 0.3))
    bandpass_slope: float = sampled(Normal(2.0, 0.7))
    amplitude_sigma: Positive = 0.3
    phase_sigma: Positive = 0.5
    amplitude_departure: NonNegative = _ANY_DEPARTURE
    phase_departure: NonNegative = _ANY_DEPARTURE
    scale_mhz: Positive = sampled(LogUniform(2.0, 100.0))
    smooth_ns: Positive = 100.0
    reflections: Literal["found", "none"] | Path = "found"
    reflection_size: NonNegative = sampled(LogUniform(1e-4, 0.1))
    drifting: Literal["all", "broad"] = "all"

    def __post_init__(self) -> None:
        if isinstance(self.reflections, Path):
            table = read_table(self.reflections, ("antenna", "delay_ns"))
            self._antennas, self._listed_ns = map(np.array, (table["antenna"], table["delay_ns"]))

    def amplitude(self, curves: Curves) -> Series:
        ones = np.ones((len(curves.freqs_hz), 1))
        smooth = _smooth_basis(curves.freqs_hz.tobytes(), self.smooth_ns, self.scale_mhz)
        basis = self._own(curves, self.amplitude_sigma * ones, self.amplitude_departure * smooth)
        common = np.hstack([self.bandpass_sigma * smooth, self._ripples(*smooth.shape)])
        found = curves.reflections_log_prior if self.reflections == "found" else 0.0
        if self.drifting == "all":
            return Series(curves.reference, basis, common=common, log_prior=found)
        common = np.hstack([self.bandpass_sigma * ones, common])
        return Series(curves.reference, basis, common=common, log_prior=found, drifting=1)

    def phase(self, curves: Curves) -> Series:
        """No data see a phase that is common to all antennas, so there is none."""
        line = np.polynomial.legendre.legvander(_across(curves.freqs_hz), 1)
        smooth = _smooth_basis(curves.freqs_hz.tobytes(), self.smooth_ns, self.scale_mhz)
        basis = self._own(curves, self.phase_sigma * line, self.phase_departure * smooth)
        return Series(curves.reference, basis, drifting=None if self.drifting == "all" else 2)

    def _ripples(self, n_freq: int, n_smooth: int) -> NDArray:
        beyond = np.maximum(np.arange(n_freq) / n_smooth, 1)
        return _cosines(n_freq) * (self.bandpass_ripple * beyond**-self.bandpass_slope)

    def _own(self, curves: Curves, broad: NDArray, departure: NDArray) -> NDArray:
        """To first order, a reflection 1 + ε exp(2πiτν) is a sinusoid in ln A and in the phase."""
        shared = np.hstack([broad, departure])
        offsets = curves.freqs_hz - curves.freqs_hz.mean()
        angle = 2e-9 * np.pi * self._delays_ns(curves)[:, None, :] * offsets[:, None]
        ripples = np.nan_to_num(np.concatenate([np.cos(angle), np.sin(angle)], axis=-1))
        each = np.broadcast_to(shared, (len(ripples), *shared.shape))
        return np.concatenate([each, self.reflection_size * ripples], axis=-1)

    def _delays_ns(self, curves: Curves) -> NDArray:
        """Return (antenna, slot), with NaN in the slots that an antenna does not use."""
        if curves.antennas is None or curves.reflections_ns is None:
            raise BayesCalError('this prior is on each antenna; set calibration.mode = "sky"')
        if not isinstance(self.reflections, Path):
            return curves.reflections_ns[:, : None if self.reflections == "found" else 0]
        owned = [self._listed_ns[self._antennas == n] for n in curves.antennas]
        most = max(map(len, owned))
        if not most:
            raise BayesCalError(f"{self.reflections} names no antenna of the data; give numbers")
        return np.array([np.r_[each, np.full(most - len(each), np.nan)] for each in owned])


def _across(freqs_hz: NDArray) -> NDArray:
    """Return the frequencies on a scale from −1 to 1."""
    return (2 * freqs_hz - freqs_hz[0] - freqs_hz[-1]) / (np.ptp(freqs_hz) or 1)


@lru_cache(maxsize=4)
def _cosines(n_freq: int) -> NDArray:
    return idct(np.eye(n_freq), axis=0, norm="ortho")


@lru_cache(maxsize=4)
def _smooth_modes(freqs_hz: bytes, smooth_ns: float) -> NDArray:
    """Return orthonormal polynomials: as many as the band holds within the delay, and a few more.

    Unlike Slepian's sequences they hold a constant and a delay exactly, at no extra modes.
    """
    freqs = np.frombuffer(freqs_hz)
    count = int(np.ceil(2e-9 * np.ptp(freqs) * smooth_ns)) + _SPARE_MODES
    return np.linalg.qr(np.polynomial.legendre.legvander(_across(freqs), count - 1))[0]


@lru_cache(maxsize=4)
def _smooth_basis(freqs_hz: bytes, smooth_ns: float, scale_mhz: float) -> NDArray:
    """Return the symmetric root, within those modes, of the Gaussian correlation."""
    modes, x = _smooth_modes(freqs_hz, smooth_ns), np.frombuffer(freqs_hz) / (1e6 * scale_mhz)
    power, vectors = np.linalg.eigh(modes.T @ np.exp(-0.5 * np.subtract.outer(x, x) ** 2) @ modes)
    return modes @ (vectors * np.sqrt(np.maximum(power, 0))) @ vectors.T
