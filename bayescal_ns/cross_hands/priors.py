"""Smooth priors on the leakages and the phase between the feeds, and θ's posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, cho_solve, cholesky, solve_triangular

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.cross_hands.likelihood import QuadraticForm

SCALES_MHZ = 5.0, 15.0, 50.0
"""The leakages' correlation is exp(−Δν² / 2 scale²), for one of these."""
_PHASE_DEPARTURE = 0.05
"""The rms of c on the shortest scale. On the longest it is one, which leaves the phase free."""
_FAINTEST = 1e-5


def _correlation(freqs_hz: Floats, scale_mhz: float) -> Floats:
    return np.exp(-0.5 * (np.subtract.outer(freqs_hz, freqs_hz) / (1e6 * scale_mhz)) ** 2)


def smooth_modes(freqs_hz: Floats) -> Floats:
    """Return orthonormal (frequency, mode), which hold the curves of every scale."""
    power, vectors = np.linalg.eigh(_correlation(freqs_hz, SCALES_MHZ[0]))
    return vectors[:, power > _FAINTEST * power[-1]][:, ::-1]


def _root(modes: Floats, covariance: Floats) -> Floats:
    power, vectors = np.linalg.eigh(modes.T @ covariance @ modes)
    return vectors * np.sqrt(power.clip(0))


@dataclass(frozen=True, eq=False)
class LeakagePrior:
    """Each feed's leakage is its own curve plus one that all antennas share, of the same rms."""

    freqs_hz: Floats
    modes: Floats
    n_antennas: int
    scale_mhz: float

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        """Over the curves, and over each curve's modes."""
        count, freqs_hz = self.n_antennas, self.freqs_hz
        of_feed = np.eye(count) + (np.sqrt(1 + count) - 1) / count
        of_phase = _correlation(freqs_hz, SCALES_MHZ[-1])
        of_phase += _PHASE_DEPARTURE**2 * _correlation(freqs_hz, SCALES_MHZ[0])
        of_modes = [_root(self.modes, _correlation(freqs_hz, self.scale_mhz))] * (2 * count)
        return block_diag(of_feed, of_feed, 1), np.array([*of_modes, _root(self.modes, of_phase)])

    def times(self, normal: Complexes, transposed: bool = False) -> Complexes:
        """Multiply (entry, column) by a root of the covariance, at a size of one."""
        of_curves, of_modes = self._roots
        shaped = normal.reshape(*of_modes.shape[:2], -1)
        shaped = (of_modes.mT if transposed else of_modes) @ shaped
        return np.tensordot(of_curves, shaped, 1).reshape(normal.shape)


class Posterior:
    """θ given the data, at any size of the leakages."""

    def __init__(self, quadratic: QuadraticForm, prior: LeakagePrior) -> None:
        self._prior, gram = prior, quadratic.gram
        half = prior.times(gram[:-1], transposed=True)
        self._pull, self._level = half[:, -1], quadratic.level - gram[-1, -1].real
        self._curvature = prior.times(half[:, :-1].conj().T, transposed=True)

    def _solved(self, size: float) -> tuple[Floats, Complexes, Complexes]:
        sizes = np.full(len(self._pull), size)
        sizes[-self._prior.modes.shape[1] :] = 1
        precision = np.outer(sizes, sizes) * self._curvature + np.eye(len(sizes))
        upper = cholesky(precision, overwrite_a=True, check_finite=False)
        return sizes, upper, cho_solve((upper, False), sizes * self._pull, check_finite=False)

    def log_evidence(self, size: float) -> float:
        sizes, upper, mean = self._solved(size)
        explained = np.vdot(sizes * self._pull, mean).real
        return float(self._level + explained - 2 * np.log(upper.diagonal().real).sum())

    def draws(self, size: float, count: int) -> Complexes:
        """Return the mean and then ``count`` draws, each as (curve, mode)."""
        sizes, upper, mean = self._solved(size)
        normal = np.random.default_rng(0).normal(size=(len(mean), count + 1, 2)) @ [1, 1j]
        normal[:, 0] = 0
        found = mean[:, None] + solve_triangular(upper, normal / np.sqrt(2))
        theta = self._prior.times(sizes[:, None] * found).T
        return theta.reshape(count + 1, -1, self._prior.modes.shape[1])
