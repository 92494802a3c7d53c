"""How the gradient in u answers a change of the likelihood's hyperparameters.

The flux scale and the sky's power, for one, move together. With u held still the posterior of h
would be too narrow, and draws of u would be in the wrong place.
"""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.large.problem import Averaged, LargeProblem

_FURTHEST_SIGMAS, _MOST_SHORTENINGS = 3.0, 6
"""A probe is shortened until it lies this near the anchor, in units of the Fisher information."""

_RIDGE = 1e-3
"""A probe that changes the signature by much less than its root says nothing."""


@dataclass(frozen=True, eq=False)
class Response:
    """Takes the gradient as linear in the signature, in which a plateau of h is one point."""

    probes: Floats  # (probe, h)
    signature: Floats  # at the anchor
    shares: Floats  # (probe, signature): from a change of that to a mix of the probes
    gradients: Floats  # (probe, u): their change of the gradient

    @classmethod
    def probe(cls, problem: LargeProblem, h: Floats, averaged: Averaged, u: Floats) -> "Response":
        signature, axes = averaged(h)[1], np.eye(len(h))[~problem.prior_hypers]
        changes = np.zeros((len(axes), len(signature)))
        gradients = np.zeros((len(axes), len(u)))
        here, probes = problem.expand(u, h).gradient, np.zeros(axes.shape)
        for change, gradient, probed, axis in zip(changes, gradients, probes, axes, strict=True):
            step = axis / 2
            for _ in range(_MOST_SHORTENINGS):
                change[:], probed[:] = averaged(h + step)[1] - signature, h + step
                if (distance := float(np.linalg.norm(change))) < _FURTHEST_SIGMAS:
                    break
                step = step * _FURTHEST_SIGMAS / 2 / distance
            gradient[:] = problem.expand(u, probed).gradient - here
        shares = np.linalg.solve(changes @ changes.T + _RIDGE * np.eye(len(axes)), changes)
        return cls(probes, signature, shares, gradients)

    def mix(self, signature: Floats) -> Floats:
        return self.shares @ (signature - self.signature)
