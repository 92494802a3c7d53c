"""Find a posterior by adaptive importance sampling, cooling from the prior and known peaks."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.mixture import Mixture, effective_size, fit_mixture

_MAX_ROUNDS = 40
_FAR = 3.5


OfRows = Callable[[Floats], Floats]


class Pool:
    """Points drawn from a series of proposals, weighted as draws from their blend.

    That is adaptive multiple importance sampling (Cornuet et al. 2012): w = L π / Σ q_i.
    ``describe`` turns points into rows of whatever is costly to learn about them. It runs once a
    point, however often ``log_likelihood``, a function of those rows, is replaced.
    """

    def __init__(self, describe: OfRows, seeds: Mixture, rng: np.random.Generator) -> None:
        self._describe, self._rng, ndim = describe, rng, seeds.ndim
        self._batch = 150 + 75 * ndim
        self._proposals: list[Mixture] = []
        self.points = np.empty((0, ndim))
        self._rows: list[Floats] = []
        self._log_blend = np.empty(0)
        self.add(Mixture.centred(ndim, [1.0], [1.0]))
        self.add(seeds.defended())

    @property
    def rows(self) -> Floats:
        return np.concatenate(self._rows)

    def add(self, proposal: Mixture) -> None:
        points = proposal.sample(self._batch, self._rng)
        self._proposals.append(proposal)
        old = np.logaddexp(self._log_blend, proposal.log_over_prior(self.points))
        new = logsumexp([each.log_over_prior(points) for each in self._proposals], axis=0)
        self._log_blend = np.r_[old, new]
        self.points = np.vstack([self.points, points])
        self._rows.append(self._describe(points))

    def log_weights(self, log_likelihood: Floats) -> Floats:
        return log_likelihood - self._log_blend

    def heated(self, log_likelihood: Floats, power: float) -> Floats:
        """Return the ln L whose posterior is a power of this one's, out to the prior's far tail."""
        distance = 0.5 * (self.points.clip(-_FAR, _FAR) ** 2).sum(axis=1)
        return power * log_likelihood + (1 - power) * distance

    def adapt(
        self, log_likelihood: OfRows, wanted: float, rounds: int = _MAX_ROUNDS, power: float = 1.0
    ) -> Floats:
        """Add points until the posterior has ``wanted`` effective ones; return each one's ln L.

        With a ``power`` below one, so must the posterior to that power.
        """
        values = log_likelihood(self.rows)
        for _ in range(rounds):
            both = self.heated(values, power), values
            short = [each for each in both if effective_size(self.log_weights(each)) < wanted]
            if not short:
                break
            self.add(self._fit(short[0]).defended())
            values = np.r_[values, log_likelihood(self._rows[-1])]
        return values

    def settle(self, log_likelihood: OfRows, components: int | None) -> Mixture:
        """Return a fit to the posterior that rests on enough points for each of its numbers."""
        wanted = 15 * (self.points.shape[1] + 2) ** 2
        return self._fit(self.adapt(log_likelihood, wanted), components)

    def _fit(self, values: Floats, components: int | None = None) -> Mixture:
        """Fit the posterior, heated just enough to rest on a fair number of points."""
        enough = 8 * (self.points.shape[1] + 2)
        values = values - values.max()
        cooling = 1.0
        while cooling > 1e-30 and effective_size(self.log_weights(cooling * values)) < enough:
            cooling /= 1.5
        return fit_mixture(self.points, self.log_weights(cooling * values), self._rng, components)
