"""The Gaussian about the peak of a few hyperparameters, from finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayescal_ns.arrays import Floats

_DEEPEST_DROP = 2.0
"""Differences are taken about 1σ out, where they describe the bulk of the posterior."""
_LEAST_PRECISION = 0.5
"""On a plateau the Gaussian would be wider than the posterior, which the prior bounds."""
_NEAR_NATS = 3.0
"""A start further below the peak than this is moved, and the differences are taken again."""
_MOST_MOVES = 5


@dataclass(frozen=True)
class Peak:
    h: Floats
    precision: Floats
    log_z: float  # by Laplace's method: ln L(ĥ) − |ĥ|²/2 − ½ ln det precision
    points: Floats  # every h that was tried
    values: Floats  # and ln L there

    @property
    def root(self) -> Floats:
        """The Cholesky factor of the covariance."""
        return np.linalg.cholesky(np.linalg.inv(self.precision))


def fit_peak(log_likelihood: Callable[[Floats], float], start: Floats) -> Peak:
    """Fit the posterior of variables whose prior is N(0, I), from a start near its peak."""
    points, values = [], []

    def posterior(h: Floats) -> float:
        points.append(h)
        values.append(log_likelihood(h))
        return values[-1] - 0.5 * float(h @ h)

    h, height, steps = start, posterior(start), np.ones(len(start))
    for _ in range(_MOST_MOVES):
        gradient, precision = _differences(posterior, h, height, steps)
        move = np.linalg.solve(precision, gradient)
        for trial in (h + move, h + move / 3):
            if (reached := posterior(trial)) > height:
                break
        rise = reached - height
        if rise > 0:
            h, height = trial, reached
        if rise < _NEAR_NATS:
            break
    log_z = height - 0.5 * float(np.linalg.slogdet(precision)[1])
    return Peak(h, precision, log_z, np.array(points), np.array(values))


def _differences(
    function: Callable[[Floats], float], h: Floats, height: float, steps: Floats
) -> tuple[Floats, Floats]:
    """Return the gradient and minus the Hessian. ``steps`` is shortened to suit, in place."""
    axes, above, below = np.eye(len(h)), np.empty(len(h)), np.empty(len(h))
    for i, axis in enumerate(axes):
        while True:
            above[i], below[i] = (function(h + sign * steps[i] * axis) - height for sign in (1, -1))
            drop = -(above[i] + below[i]) / 2
            if not drop > _DEEPEST_DROP:
                break
            steps[i] /= min(np.sqrt(2 * drop), 100)
    curvature = np.diag(-(above + below))
    for i, j in combinations(range(len(h)), 2):
        both = function(h + steps * (axes[i] + axes[j])) - height
        curvature[i, j] = curvature[j, i] = above[i] + above[j] - both
    # In units of the steps the entries are alike in size, so that errors count equally.
    power, vectors = np.linalg.eigh(curvature)
    curvature = (vectors * np.abs(power)) @ vectors.T / np.outer(steps, steps)
    power, vectors = np.linalg.eigh(curvature)
    precision = (vectors * np.maximum(power, _LEAST_PRECISION)) @ vectors.T
    return (above - below) / (2 * steps), precision
