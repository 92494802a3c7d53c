"""A gain prior for real antennas, in sky mode."""

import re
from collections.abc import Sequence
from dataclasses import replace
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
            table = read_table(self.reflections, ("antenna", "delay_ns"), text=("antenna",))
            self._listed = tuple(zip(map(_entry, table["antenna"]), table["delay_ns"], strict=True))
            self._matched: dict[object, tuple[NDArray, tuple[str, ...]]] = {}

    def amplitude(self, curves: Curves) -> Series:
        ones = np.ones((len(curves.freqs_hz), 1))
        smooth = _smooth_basis(curves.freqs_hz.tobytes(), self.smooth_ns, self.scale_mhz)
        basis = self._own(curves, self.amplitude_sigma * ones, self.amplitude_departure * smooth)
        common = np.hstack([self.bandpass_sigma * smooth, self._ripples(*smooth.shape)])
        found = curves.reflections_log_prior if self.reflections == "found" else 0.0
        notes = self._from_table(curves)[1] if isinstance(self.reflections, Path) else ()
        series = Series(curves.reference, basis, common=common, log_prior=found, notes=notes)
        if self.drifting == "all":
            return series
        return replace(series, common=np.hstack([self.bandpass_sigma * ones, common]), drifting=1)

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
        if not (delays_ns := self._delays_ns(curves)).size:
            return shared
        offsets = curves.freqs_hz - curves.freqs_hz.mean()
        angle = 2e-9 * np.pi * delays_ns[:, None, :] * offsets[:, None]
        ripples = np.nan_to_num(np.concatenate([np.cos(angle), np.sin(angle)], axis=-1))
        each = np.broadcast_to(shared, (len(ripples), *shared.shape))
        return np.concatenate([each, self.reflection_size * ripples], axis=-1)

    def _delays_ns(self, curves: Curves) -> NDArray:
        """Return (antenna, slot), with NaN in the slots that an antenna does not use."""
        if curves.antennas is None or curves.reflections_ns is None:
            raise BayesCalError('this prior is on each antenna; set calibration.mode = "sky"')
        if not isinstance(self.reflections, Path):
            return curves.reflections_ns[:, : None if self.reflections == "found" else 0]
        return self._from_table(curves)[0]

    def _from_table(self, curves: Curves) -> tuple[NDArray, tuple[str, ...]]:
        """Also return notes on the rows that name no antenna, or that could name another."""
        key = curves.antenna_names, np.asarray(curves.antennas).tobytes()
        if key not in self._matched:
            self._matched[key] = _match(self.reflections, self._listed, curves)
        return self._matched[key]


def _entry(cell: str) -> int | str:
    """A cell such as 11 or 11.0 is first tried as a number, and one such as 011 as a name."""
    return int(float(cell)) if re.fullmatch(r"(0|[1-9]\d*)(\.0*)?", cell) else cell


def _match(
    path: object, listed: Sequence[tuple[int | str, float]], curves: Curves
) -> tuple[NDArray, tuple[str, ...]]:
    owned: list[list[float]] = [[] for _ in curves.reference]
    unknown, doubtful = {}, {}
    for entry, delay_ns in listed:
        if (found := curves.find(entry)) is None:
            unknown[entry] = repr(entry)
            continue
        row, doubt = found
        owned[row].append(delay_ns)
        if doubt:
            doubtful[entry] = doubt
    if not (most := max(map(len, owned))):
        raise BayesCalError(f"{path} names no antenna of the data; give their names or numbers")
    notes = []
    if unknown:
        names = ", ".join(unknown.values())
        notes.append(
            f"{path}: these antennas are not in the fit, so their rows are not used: {names}"
        )
    if doubtful:
        notes.append(
            f"{path}: {len(doubtful)} name(s) are in doubt; {next(iter(doubtful.values()))}"
        )
    return np.array([each + [np.nan] * (most - len(each)) for each in owned]), tuple(notes)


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
