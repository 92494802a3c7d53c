"""Gain priors that are centred on the run's reference, and so suit real bandpasses and delays.

Amplitude widths are in ln A. Phase widths are in radians: on the shortest baseline in redundant
mode, and per antenna in sky mode.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bayescal_ns.plugins import (
    Curves,
    GainPrior,
    LogUniform,
    NonNegative,
    Positive,
    Series,
    sampled,
)

_ANY_RIPPLE = sampled(LogUniform(1e-5, 0.3))


class Independent(GainPrior):
    """Every channel on its own, as in calibration without smoothing."""

    amplitude_sigma: Positive = 1.0
    phase_sigma: Positive = 0.5

    def amplitude(self, curves: Curves) -> Series:
        return Series(curves.reference, self.amplitude_sigma * np.eye(len(curves.freqs_hz)))

    def phase(self, curves: Curves) -> Series:
        sigma = self.phase_sigma * curves.unit
        return Series(curves.reference, sigma * np.eye(len(curves.freqs_hz)))


class Smooth(GainPrior):
    """A broad part that is smooth over scale_mhz, plus small ripples from channel to channel."""

    amplitude_sigma: Positive = 0.5
    phase_sigma: Positive = 0.3
    scale_mhz: Positive = 30.0
    amplitude_ripple: NonNegative = _ANY_RIPPLE
    phase_ripple: NonNegative = _ANY_RIPPLE

    def amplitude(self, curves: Curves) -> Series:
        """Faint antennas also share a bandpass. Bright ones each measure it, and need none."""
        own = self._series(curves, self.amplitude_sigma, self.amplitude_ripple)
        return replace(own, common=own.basis) if curves.is_faint else own

    def phase(self, curves: Curves) -> Series:
        return self._series(curves, self.phase_sigma, self.phase_ripple)

    def _series(self, curves: Curves, sigma: float, ripple: float) -> Series:
        power, modes = _smooth_modes(curves.freqs_hz.tobytes(), self.scale_mhz)
        rms = curves.unit * np.sqrt(sigma**2 * power + ripple**2)
        return Series(curves.reference, modes * rms)


@lru_cache(maxsize=4)
def _smooth_modes(freqs_hz: bytes, scale_mhz: float) -> tuple[NDArray, NDArray]:
    """Diagonalise the Gaussian correlation between channels."""
    x = np.frombuffer(freqs_hz) / (1e6 * scale_mhz)
    power, modes = np.linalg.eigh(np.exp(-0.5 * np.subtract.outer(x, x) ** 2))
    # A fixed sign keeps the modes continuous when the scale is sampled.
    return np.maximum(power, 0), modes * np.where(modes[0] < 0, -1, 1)


class Reflection(Smooth):
    """The smooth prior, plus a cable ripple of rms ``size`` at one delay, with any phase."""

    delay_ns: NonNegative
    size: NonNegative = sampled(LogUniform(1e-4, 0.1))
    in_phase: bool = True

    def amplitude(self, curves: Curves) -> Series:
        return self._with_ripple(super().amplitude(curves), curves)

    def phase(self, curves: Curves) -> Series:
        smooth = super().phase(curves)
        return self._with_ripple(smooth, curves) if self.in_phase else smooth

    def _with_ripple(self, smooth: Series, curves: Curves) -> Series:
        angle = 2e-9 * np.pi * self.delay_ns * (curves.freqs_hz - curves.freqs_hz.mean())
        ripple = self.size * curves.unit * np.column_stack([np.cos(angle), np.sin(angle)])
        return replace(smooth, basis=np.hstack([smooth.basis, ripple]))
