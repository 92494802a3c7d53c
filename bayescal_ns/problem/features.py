"""The few numbers in which a surrogate learns the evidence at each h."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import ndtr

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.likelihood.structures import LowRank, PerBaseline, PerPool, Structure
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.terms.instrument import Error
from bayescal_ns.problem.terms.missing_sky import MissingSky

_ROUNDING = 1e-13
"""An eigenvalue of M below this share of its trace is rounding error."""


class SurrogateFeatures:
    """Describes each M by its shape and rank, so that models with the same M look the same.

    Two power laws that swap labels, or trade power, lie on a thin curved sheet among their own
    parameters, but in a plain blob among these. The ``direct`` hyperparameters stand for
    themselves.
    """

    def __init__(
        self,
        data: FitData,
        hypers: Hypers,
        direct: Bools,
        terms: Sequence[MissingSky],
        errors: Sequence[Error],
    ) -> None:
        self._hypers, self._direct, self._terms = hypers, direct, terms
        self._bounded = np.array([h.is_bounded for h in hypers.competitor.hyperparameters], bool)
        x = np.log(data.field.freqs_hz)
        x = (x - x.mean()) / (np.ptp(x) or 1)
        self._cubic_fit = np.linalg.pinv(legvander(2 * x, min(3, len(x) - 1)))
        ratio = data.typical_ratio
        self._loudness = [ratio * t.kernel(hypers.centre).strongest for t in terms]
        weight = data.reference_weight
        self._errors = [(e, [_loudness(each, weight) for each in e.structures]) for e in errors]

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
        for error, levels in self._errors:
            for each, loudness in zip(error.covariances(h), levels, strict=True):
                power = each.spectral.max() if each.amplitude is None else each.amplitude**2
                found.append(np.log1p([loudness * power]))
        return np.concatenate(found)


def _loudness(structure: Structure, weight: Floats) -> float:
    """Return about the signal-to-noise power of its strongest mode, at unit strength."""
    if isinstance(structure, PerPool):
        if structure.amplitude is None or structure.angular is None:
            return structure.kernel.strongest
        level = np.diagonal(structure.spectral) @ structure.angular**2 / len(structure.spectral)
        return structure.kernel.strongest * float(level.mean())
    if isinstance(structure, LowRank):
        return max(float(np.vdot(each, weight * each).real) for each in structure.pattern)
    if isinstance(structure, PerBaseline):
        return float((weight.sum(axis=1) * structure.pattern**2).sum(axis=0).mean())
    return float((weight * structure.pattern**2).mean())
