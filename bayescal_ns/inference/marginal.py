"""The evidence at one value of the hyperparameters, with θ integrated by Laplace's method."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Gaussian, Quadratic, condition, find_mode
from bayescal_ns.inference.problem import LatentPrior, Likelihood, Problem

_HOPELESS_NATS = 60.0
"""Below the best fit's evidence by this much, a point's own need only be rough."""


class Counted:
    """A likelihood that counts its calls."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self.calls = likelihood, 0
        self.factor_is_fixed = likelihood.factor_is_fixed

    def __call__(self, theta: Floats) -> float:
        self.calls += 1
        return self._likelihood(theta)

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        self.calls += 1
        return self._likelihood.expand(theta)


class Conditional(NamedTuple):
    """The posterior of θ at one h: its two factors, and a Gaussian near their product."""

    likelihood: Counted
    prior: LatentPrior
    gaussian: Gaussian


@dataclass(frozen=True)
class Marginal:
    """ln Z(h). Each climb to the mode of θ starts from the ``best_fit``."""

    problem: Problem
    best_fit: Gaussian
    slack: float = 1.0  # of the likelihood

    def climb(self, h: Floats) -> Conditional:
        likelihood, prior = Counted(self.problem.likelihood(h, self.slack)), self.problem.prior(h)
        hopeless = self.best_fit.log_evidence - _HOPELESS_NATS
        gaussian = find_mode(likelihood, prior, self.best_fit.theta, self.best_fit, hopeless)
        return Conditional(likelihood, prior, gaussian)

    def gaussian(self, h: Floats) -> Gaussian:
        return self.climb(h).gaussian

    def __call__(self, h: Floats) -> float:
        return self.gaussian(h).log_evidence

    @cached_property
    def _concave(self) -> Quadratic:
        return self.best_fit.quadratic.concave()

    def by_prior(self, h: Floats) -> float:
        """Return ln Z under the prior at ``h`` and the best fit's own ln L, which takes no call."""
        prior = self.problem.prior(h)
        return condition(self._concave, prior, self.best_fit.guess_under(prior)).log_evidence
