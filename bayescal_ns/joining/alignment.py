"""Put every piece's gains in one gauge.

Each piece has its own overall phase and whole turns, and in redundant mode its own split of the
gains into H and D. So the full gains are divided by one scale, phase and delay for each antenna.
What is left is small, and is split afresh by least squares.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.delays import OFF_GRID, fill_gaps
from bayescal_ns.calibration.network import divide, unit
from bayescal_ns.observation.axes import locate
from bayescal_ns.results.records import FitRecord

Fits = Callable[[], Iterable[FitRecord]]
"""Reads the pieces' records again, one at a time."""


@dataclass(frozen=True, eq=False)
class Placed:
    """Where a piece lies in the whole, and what its reference is there."""

    channels: Ints
    antennas: Ints
    curves: Ints
    reference: Floats  # (curve, frequency): the piece's, as curves of the whole
    shift: Floats  # (curve, frequency): from the piece's θ to that of the whole
    rest: Complexes  # (frequency, antenna): ln H, beside ``Gauge.steady``; zero where not known


@dataclass(frozen=True, eq=False)
class Gauge:
    freqs_hz: Floats
    numbers: Ints
    amplitude_basis: Floats  # (antenna, amplitude curve)
    phase_basis: Floats
    ramps: Complexes  # (frequency, antenna): ln g
    live: Bools  # (antenna,)

    @classmethod
    def of(cls, freqs_hz: Floats, numbers: Ints, fits: Fits) -> "Gauge":
        first = next(iter(fits()))
        bases = first.amplitude_basis, first.phase_basis
        if first.mode == "sky":
            bases = np.eye(len(numbers)), np.eye(len(numbers))
        spacing = np.diff(freqs_hz).min(initial=np.inf)
        steps = np.zeros((len(numbers),) * 2, complex)
        logs, counts = np.zeros((2, len(numbers)))
        for fit in fits():
            gains, antennas = _reference_gains(fit), locate(fit.antenna_numbers, numbers)
            turns = unit(gains[1:] * gains[:-1].conj())
            turns = turns[np.diff(fit.freqs_hz) < (1 + OFF_GRID) * spacing]
            steps[np.ix_(antennas, antennas)] += turns.T @ turns.conj()
            logs[antennas] += np.log(np.abs(np.where(gains != 0, gains, 1))).sum(axis=0)
            counts[antennas] += np.count_nonzero(gains, axis=0)
        slopes = _leading_phases(steps) / spacing

        middle, offsets = freqs_hz.mean(), np.zeros(steps.shape, complex)
        for fit in fits():
            antennas = locate(fit.antenna_numbers, numbers)
            delays = np.exp(-1j * np.outer(fit.freqs_hz - middle, slopes[antennas]))
            level = unit(_reference_gains(fit)) * delays
            offsets[np.ix_(antennas, antennas)] += level.T @ level.conj()
        phases = _leading_phases(offsets) + np.outer(freqs_hz - middle, slopes)
        return cls(freqs_hz, numbers, *bases, divide(logs, counts) + 1j * phases, counts > 0)

    @cached_property
    def reference(self) -> Floats:
        """(curve, frequency): the antennas' scales. Their phases and delays are in ``steady``."""
        scales = np.linalg.lstsq(self.amplitude_basis[self.live], self.ramps[0, self.live].real)[0]
        curves = np.r_[scales, np.zeros(self.phase_basis.shape[1])]
        return np.outer(curves, np.ones(len(self.freqs_hz)))

    @property
    def steady(self) -> Complexes:
        """(frequency, antenna): the part of the ramps that is no part of θ."""
        amplitudes = self.reference[: self.amplitude_basis.shape[1]]
        return self.ramps - (self.amplitude_basis @ amplitudes).T

    def place(self, fit: FitRecord) -> Placed:
        channels = locate(fit.freqs_hz, self.freqs_hz)
        antennas = locate(fit.antenna_numbers, self.numbers)
        ratio = _reference_gains(fit) * np.exp(-self.ramps[np.ix_(channels, antennas)])
        known = ratio != 0
        ratio *= np.exp(-1j * np.angle(unit(ratio).sum(axis=1, keepdims=True)))
        logs = np.log(np.where(known, ratio, 1))
        logs.imag = np.unwrap(logs.imag, axis=0) * known
        if fit.mode == "sky":
            curves = np.r_[antennas, len(self.numbers) + antennas]
            departure, rest = np.vstack([logs.real.T, logs.imag.T]), np.zeros_like(logs)
        else:
            curves = np.arange(len(self.reference))
            departure, rest = self._split(logs, known, fit.freqs_hz)
        reference = self.reference[np.ix_(curves, channels)] + departure
        own = np.vstack([fit.reference_amplitude, fit.reference_phase])
        return Placed(channels, antennas, curves, reference, reference - own, rest)

    def _split(self, logs: Complexes, known: Bools, freqs_hz: Floats) -> tuple[Floats, Complexes]:
        """Return the amplitude and the tilts in ``logs``, and the rest, less any overall phase."""
        designs = self.amplitude_basis, np.c_[self.phase_basis, np.ones(len(self.numbers))]
        curves, rests = [], []
        for design, values in zip(designs, (logs.real, logs.imag), strict=True):
            found = (np.linalg.pinv(design * known[..., None]) @ values[..., None])[..., 0]
            curves.append(found)
            rests.append((values - found @ design.T) * known)
        departure = np.hstack(curves)[:, :-1]
        is_known = np.broadcast_to(known.any(axis=1, keepdims=True), departure.shape)
        return fill_gaps(departure, is_known, freqs_hz).T, rests[0] + 1j * rests[1]


def full_gains(fit: FitRecord, curves: Floats) -> Complexes:
    """Return the mean H times the gains of (curve, frequency), by antenna; zero where unknown."""
    good = fit.relative_good
    if fit.mode == "sky":
        good = np.broadcast_to(good.any(axis=(0, 1)), good.shape)
    relative = divide((fit.relative * good).sum(axis=0), good.sum(axis=0))
    amplitudes, phases = np.split(curves, [fit.amplitude_basis.shape[1]])
    return relative * np.exp(fit.amplitude_basis @ amplitudes + 1j * fit.phase_basis @ phases).T


def _reference_gains(fit: FitRecord) -> Complexes:
    return full_gains(fit, np.vstack([fit.reference_amplitude, fit.reference_phase]))


def _leading_phases(products: Complexes) -> Floats:
    """Given Σ z zᴴ, return the phases that the z share, whatever the overall phase of each."""
    direction = np.linalg.eigh(products).eigenvectors[:, -1]
    return np.angle(direction * unit(direction).sum().conj()) * (np.diagonal(products) != 0)
