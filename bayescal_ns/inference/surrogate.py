"""A Gaussian process that stands in for a costly ln L near its peak."""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bayescal_ns.arrays import Floats


def _noise(depth: Floats) -> Floats:
    """Points far below the peak need only be fitted roughly."""
    return 0.02 + 0.3 * depth**2 / (depth + 100)


class Surrogate:
    """A quadratic plus a smooth remainder in the features, added to a known baseline.

    It is Gaussian-process regression, with k(x, x′) = a² (1 + x·x′)² + b² exp(−|x − x′|²/2). The
    sizes, and a length for each feature, maximise the marginal likelihood.
    """

    def __init__(self, features: Floats, values: Floats, baseline: Floats) -> None:
        self._peak = values.max()
        depth = self._peak - values
        near = depth <= max(np.sort(depth)[min(4 * features.shape[1], len(depth) - 1)], 15)
        self._centre = features[near].mean(axis=0)
        spread, overall = features[near].std(axis=0), features.std(axis=0)
        # A feature that the hyperparameters do not move holds only rounding error.
        moves = overall > 1e-7
        self._scale = np.where(moves, 1 / np.maximum(spread, 1e-3 * overall + 1e-300), 0)
        self._offset = (values - baseline)[values.argmax()]

        used = depth <= max(depth[near].max(), 2000)
        self._points = (features[used] - self._centre) * self._scale
        self._targets = (values - baseline - self._offset)[used]
        self._variance = _noise(depth[used]) ** 2
        start = np.r_[0.0, 2.0, np.ones(features.shape[1])]
        bounds = [(-3.0, 6.0), (-2.0, 7.0)] + [(-1.5, 7.0)] * features.shape[1]
        best = minimize(self._misfit, start, jac=True, bounds=bounds, options={"maxiter": 25}).x
        lower = np.linalg.cholesky(self._covariance(best)[0])
        self._whitener = lapack.dtrtri(lower, lower=True)[0]
        self._coefficients = self._whitener @ self._targets
        self._smooth, self._trend = np.exp(2 * best[:2])
        self._scale = self._scale / np.exp(best[2:])
        self._points = self._points / np.exp(best[2:])

    def _covariance(self, log_scales: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """``log_scales`` holds the rms of the remainder and of the quadratic, then the lengths."""
        scaled = self._points / np.exp(log_scales[2:])
        smooth = np.exp(2 * log_scales[0] - 0.5 * cdist(scaled, scaled, "sqeuclidean"))
        linear = np.exp(log_scales[1]) * (1 + scaled @ scaled.T)
        total = linear**2 + smooth
        total[np.diag_indices_from(total)] += self._variance + 1e-11 * np.diagonal(total)
        return total, smooth, linear, scaled

    def _misfit(self, log_scales: Floats) -> tuple[float, Floats]:
        """Return minus the log marginal likelihood of the process, and its gradient."""
        covariance, smooth, linear, scaled = self._covariance(log_scales)
        lower = np.linalg.cholesky(covariance)
        inverse = lapack.dpotri(lower, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        alpha = inverse @ self._targets
        by_covariance = inverse - np.outer(alpha, alpha)
        by_smooth, by_linear = by_covariance * smooth, by_covariance * linear
        cross = by_smooth + 2 * np.exp(log_scales[1]) * by_linear
        by_length = by_smooth.sum(axis=0) @ scaled**2 - ((cross @ scaled) * scaled).sum(axis=0)
        value = 0.5 * self._targets @ alpha + np.log(np.diagonal(lower)).sum()
        return float(value), np.r_[by_smooth.sum(), (by_linear * linear).sum(), by_length]

    def _predict(self, features: Floats, baseline: Floats) -> tuple[Floats, Floats]:
        points = (features - self._centre) * self._scale
        cross = self._trend * (1 + points @ self._points.T) ** 2
        cross += self._smooth * np.exp(-0.5 * cdist(points, self._points, "sqeuclidean"))
        whitened = cross @ self._whitener.T
        own = self._trend * (1 + (points**2).sum(axis=1)) ** 2 + self._smooth
        unsure = np.sqrt(np.maximum(own - (whitened**2).sum(axis=1), 0))
        return baseline + self._offset + whitened @ self._coefficients, unsure

    def upper_limit(self, features: Floats, baseline: Floats, sigmas: float) -> Floats:
        """Return how high ln L may be, which shows where mass could still be hiding."""
        predicted, unsure = self._predict(features, baseline)
        return np.minimum(
            predicted + sigmas * unsure, np.maximum(self._peak, predicted - 3 * unsure)
        )

    def __call__(self, features: Floats, baseline: Floats) -> Floats:
        """Predict ln L. Where the process is unsure the value falls, so that it adds no peaks."""
        predicted, unsure = self._predict(features, baseline)
        excess = np.maximum(predicted - self._peak - 3, 0)
        return predicted - excess + np.log1p(excess) - 3 * np.maximum(unsure - 1, 0)
