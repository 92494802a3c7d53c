"""The cross hands' likelihood, with the polarised missing sky integrated out.

To first order in the leakages, with V^xx and V^yy the whole sky's parallel hands,

    V_pq^xy = c V_sim^xy + u_p V^yy + w_q V^xx + P + noise

Each of u_p, w_q and c is a sum of smooth modes, whose complex amplitudes are θ, in that order. P is
circular and Gaussian, shared within a pool, and a fraction of the whole sky's rms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.cross_hands.samples import CrossSamples
from bayescal_ns.observation.axes import locate

_ROWS_AT_ONCE = 1000


class SkyAndNoise(NamedTuple):
    fraction: float  # the polarised missing sky's rms, over the whole sky's
    depth: float  # its rms Faraday depth, in rad/m²
    noise_scale: float


class QuadraticForm(NamedTuple):
    """ln L = level − [θ; −1]ᴴ gram [θ; −1]."""

    gram: Complexes
    level: float


class Spectra(NamedTuple):
    """All that ln L needs of some residuals, at any fraction and noise scale."""

    strengths: Floats  # (mode,): the sky's signal-to-noise power, at a fraction of one
    powers: Floats  # (residual, mode), in units of the noise
    chi2: Floats  # (residual,), with no sky


@dataclass(frozen=True, eq=False)
class CrossLikelihood:
    """The parts are independent, as if each had a sky of its own."""

    parts: Sequence[CrossSamples]
    freqs_hz: Floats
    modes: Floats  # (frequency, mode)
    n_antennas: int

    @property
    def count(self) -> int:
        return sum(int(np.count_nonzero(each.weight)) for each in self.parts)

    def modes_of(self, part: CrossSamples) -> Floats:
        return self.modes[locate(part.freqs_hz, self.freqs_hz)]

    def predicted(self, part: CrossSamples, theta: Complexes) -> Complexes:
        """``theta`` is (curve, mode)."""
        curves, (p, q) = theta @ self.modes_of(part).T, part.ends
        leaked = curves[p] * part.skies[0] + curves[self.n_antennas + q] * part.skies[1]
        return leaked + curves[-1] * part.known

    def spectra(self, thetas: Sequence[Complexes], depth: float) -> Spectra:
        """Return those of the residual at each θ."""
        strengths, powers, chi2 = [], [], np.zeros(len(thetas))
        for part in self.parts:
            residuals = np.stack([part.values - self.predicted(part, e) for e in thetas], axis=-1)
            weighted = part.weight[..., None] * residuals
            chi2 += (weighted * residuals.conj()).real.sum(axis=(0, 1))
            for each in part.pools.modes(part.weight, part.power, depth):
                amplitudes = each.project(weighted[each.rows].sum(axis=1))
                strengths.append(each.strengths.ravel())
                powers.append(np.abs(amplitudes.reshape(-1, len(thetas))) ** 2)
        return Spectra(np.concatenate(strengths), np.concatenate(powers).T, chi2)

    def quadratic(self, given: SkyAndNoise) -> QuadraticForm:
        size = (2 * self.n_antennas + 1) * self.modes.shape[1] + 1
        gram, level = np.zeros((size, size), complex), 0.0
        loudness = (given.fraction / given.noise_scale) ** 2
        for part in self.parts:
            level += np.log(part.weight[part.weight > 0] / (np.pi * given.noise_scale**2)).sum()
            for start in range(0, len(part.weight), _ROWS_AT_ONCE):
                rows = np.arange(len(part.weight))[start : start + _ROWS_AT_ONCE, None]
                _add(gram, *self._columns(part, rows, np.sqrt(part.weight[rows])), 1)
            for each in part.pools.modes(part.weight, part.power, given.depth) if loudness else ():
                columns, places = self._columns(part, each.rows, part.weight[each.rows])
                ratios = loudness * each.strengths
                _add(
                    gram,
                    np.sqrt(ratios / (1 + ratios))[..., None] * each.project(columns),
                    places,
                    -1,
                )
                level -= np.log1p(ratios).sum()
        return QuadraticForm(gram / given.noise_scale**2, float(level))

    def _columns(self, part: CrossSamples, rows: Ints, factors: Floats) -> tuple[Complexes, Ints]:
        """Return the sum over each set of ``rows`` (set, row) of factors × [∂V/∂θ, the data].

        It is (set, frequency, column), and comes with each column's place in the Gram matrix.
        """
        modes, (p, q) = self.modes_of(part), part.ends[:, rows]
        known = (factors * part.known[rows]).sum(axis=1, keepdims=True)
        by_curve = np.concatenate([*(factors * part.skies[:, rows]), known], axis=1).mT
        columns = (by_curve[..., None] * modes[:, None]).reshape(len(rows), len(modes), -1)
        data = (factors * part.values[rows]).sum(axis=1)[..., None]
        last, n_modes = np.full((len(rows), 1), 2 * self.n_antennas), modes.shape[1]
        curves = np.hstack([p, self.n_antennas + q, last])
        places = (n_modes * curves[..., None] + np.arange(n_modes)).reshape(len(rows), -1)
        return np.concatenate([columns, data], axis=2), np.hstack([places, n_modes * (last + 1)])


def _add(gram: Complexes, columns: Complexes, places: Ints, sign: int) -> None:
    entries = len(gram) * places[:, :, None] + places[:, None]
    np.add.at(gram.reshape(-1), entries.ravel(), (sign * columns.conj().mT @ columns).ravel())
