"""The few numbers in which a surrogate learns the evidence at each h."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import ndtr

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.terms.term import CovarianceTerm

_ROUNDING = 1e-13
"""An eigenvalue of M below this share of its trace is rounding error."""


class SurrogateFeatures:
    """Describes each M by its shape and rank, so that models with the same M look the same.

    Two power laws that swap labels, or trade power, lie on a thin curved sheet among their own
    parameters, but in a plain blob among these. The ``direct`` hyperparameters stand for
    themselves.
    """

    def __init__(
        self, data: FitData, hypers: Hypers, direct: Bools, terms: Sequence[CovarianceTerm]
    ) -> None:
        self._hypers, self._direct, self._terms = hypers, direct, terms
        self._bounded = np.array([h.is_bounded for h in hypers.competitor.hyperparameters], bool)
        x = np.log(data.field.freqs_hz)
        x = (x - x.mean()) / (np.ptp(x) or 1)
        self._cubic_fit = np.linalg.pinv(legvander(2 * x, min(3, len(x) - 1)))
        ratio = data.typical_ratio
        self._loudness = [ratio * t.kernel(hypers.centre).strongest for t in terms]

    def __call__(self, h: Floats) -> Floats:
        with self._hypers.at(h) as competitor:
            noise = competitor.noise
        # As quantiles, so that the flat ends of a bounded prior are not stretched to infinity.
        found = [np.where(self._bounded, ndtr(h), h)[self._direct]]
        found.append(np.log([abs(noise.scale), abs(noise.receiver_sigma) or 1]))
        for term, loudness in zip(self._terms, self._loudness, strict=True):
            matrix = loudness * term.spectral(h)[1:, 1:]
            found.append(self._cubic_fit @ np.log1p(np.diagonal(matrix)))
            weaker = np.linalg.eigvalsh(matrix)[-3:-1]
            weaker[weaker <= _ROUNDING * np.trace(matrix)] = 0
            found.append(np.log1p(weaker / len(matrix)))
        return np.concatenate(found)
