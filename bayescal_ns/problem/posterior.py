"""One model on one fit, in the form that inference takes."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.config.competitor import Model
from bayescal_ns.config.priors import Normal
from bayescal_ns.likelihood.marginal import Likelihood
from bayescal_ns.problem.fit import Fit
from bayescal_ns.problem.gain_terms import GainTerms
from bayescal_ns.problem.sky_terms import SkyTerms


class Posterior(SkyTerms, GainTerms):
    """Joins the two halves of a model into an ``inference.problem.Problem``."""

    def __init__(self, fit: Fit, name: str, model: Model) -> None:
        super().__init__(fit, name, SkyTerms(fit, name, model).with_defaults())

    def likelihood(self, h: Floats) -> Likelihood:
        spectra = [matrix[1:, 1:] for matrix in self.spectra(h)]
        patterns, gains = self.patterns(h), self.gains
        with self._guard(h) as model:
            sky = self.fit.covariance(patterns)
        level = abs(model.noise.scale), abs(model.noise.receiver_sigma)
        return Likelihood(
            self.fit.samples, self.fit.field.model, gains, sky, spectra, *level, self._steady
        )

    @cached_property
    def _steady(self) -> bool:
        parts = {hyper.part for hyper in self.model.hyperparameters}
        reshaped = "spectrum" in parts or self.n_maps > 1 or self.pattern_hypers.any()
        return bool(parts) and not reshaped

    def call_flops(self, h: Floats) -> float:
        likelihood = self.likelihood(h)
        if not likelihood.factor_is_fixed:
            return 1000 * likelihood.model.size + self.factor_flops(h)
        # With the factor in hand, a call reads the modes once or twice.
        return 1000 * likelihood.model.size + 20 * sum(m.vectors.size for m in likelihood.sky.terms)

    def factor_flops(self, h: Floats) -> float:
        likelihood = self.likelihood(h)
        if likelihood.factor_is_fixed:
            return likelihood.sky.flops(self._typical(h), False, self._steady)
        varied = self.gains.log_gains(self.starts()[0])[0][0].size > 1 or likelihood.receiver_sigma
        return likelihood.sky.flops(self._typical(h), bool(varied))

    def _typical(self, h: Floats) -> list[Floats]:
        return [matrix[1:, 1:] * self._weight_ratio for matrix in self.spectra(h)]

    @cached_property
    def _weight_ratio(self) -> float:
        """The precision of the calibrated averages at the reference, over the nominal one."""
        if self.fit.samples.scales_with_gain:
            return 1.0
        return float(np.exp(2 * (self.fit.amplitude_design @ self._amplitudes.reference).mean()))

    @cached_property
    def _bounded(self) -> Bools:
        return np.array([not isinstance(h.prior, Normal) for h in self.model.hyperparameters], bool)

    @cached_property
    def _cubic_fit(self) -> Floats:
        x = np.log(self.fit.field.freqs_hz)
        x = (x - x.mean()) / (np.ptp(x) or 1)
        return np.linalg.pinv(np.polynomial.legendre.legvander(2 * x, min(3, len(x) - 1)))

    def features(self, h: Floats) -> Floats:
        """Describe each M by its shape and rank, so that models with the same M look the same.

        Two power laws that swap labels, or trade power, lie on a thin curved sheet among their
        own parameters, but in a plain blob among these.
        """
        with self._guard(h) as model:
            noise = model.noise
        # As quantiles, so that the flat ends of a bounded prior are not stretched to infinity.
        found = [np.where(self._bounded, ndtr(h), h)[self.prior_hypers | self.pattern_hypers]]
        found.append(np.log([abs(noise.scale), abs(noise.receiver_sigma) or 1]))
        for matrix, loudness in zip(self._typical(h), self._loudness, strict=True):
            matrix *= loudness
            found.append(self._cubic_fit @ np.log1p(np.diagonal(matrix)))
            weaker = np.linalg.eigvalsh(matrix)[-3:-1]
            rounding = 1e-13 * np.trace(matrix)
            found.append(np.log1p(np.where(weaker > rounding, weaker, 0) / len(matrix)))
        return np.concatenate(found)

    @cached_property
    def _loudness(self) -> list[float]:
        """The signal-to-noise power of each pattern's strongest mode."""
        terms = self.likelihood(self.centre).sky.terms
        return [float(modes.power[0]) for modes in terms]
