"""Gaussian mixtures: the q of the repartition, and the proposal of the importance check."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from bayescal_ns.arrays import Floats, Ints

_TINY = 1e-15
"""Keeps the faces of the cube at a finite distance, about 8σ."""
_WIDE_SHARE, _PRIOR_SHARE = 0.15, 0.05


@dataclass(frozen=True)
class Mixture:
    """A normalised density over variables whose prior is N(0, I)."""

    weights: Floats  # (component,)
    means: Floats  # (component, dimension)
    roots: Floats  # (component, dimension, dimension): Cholesky factors of the covariances

    @classmethod
    def centred(cls, ndim: int, weights: list[float], widths: list[float]) -> "Mixture":
        """Return round Gaussians about the origin."""
        roots = np.array(widths)[:, None, None] * np.eye(ndim)
        return cls(np.array(weights), np.zeros((len(weights), ndim)), roots)

    @property
    def ndim(self) -> int:
        return self.means.shape[1]

    @property
    def cube_ndim(self) -> int:
        """A last coordinate of the sampler's cube picks the component."""
        return self.ndim + 1 if len(self.weights) > 1 else self.ndim

    @cached_property
    def _whiteners(self) -> Floats:
        return np.linalg.inv(self.roots)

    @cached_property
    def _log_heights(self) -> Floats:
        return np.log(self.weights) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)

    @cached_property
    def _edges(self) -> Floats:
        return np.cumsum(self.weights)[:-1]

    def _log_parts(self, points: Floats) -> Floats:
        whitened = (points - self.means[:, None, :]) @ self._whiteners.mT
        return self._log_heights[:, None] - 0.5 * np.einsum("kni,kni->kn", whitened, whitened)

    def log_over_prior(self, points: Floats) -> Floats:
        """Return ln(q/π) at (point, dimension)."""
        log_q = _log_total(self._log_parts(points))
        return log_q + 0.5 * np.einsum("ni,ni->n", points, points)

    def from_cube(self, cube: Floats) -> Floats:
        """Map a uniform point of the unit cube to a draw."""
        component = self._edges.searchsorted(cube[-1])
        normal = ndtri(cube[: self.ndim].clip(_TINY, 1 - _TINY))
        return self.means[component] + self.roots[component] @ normal

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        chosen = self._edges.searchsorted(rng.random(count))
        normal = rng.normal(size=(count, self.ndim, 1))
        return self.means[chosen] + (self.roots[chosen] @ normal)[..., 0]

    def widened(self, factor: float) -> "Mixture":
        return Mixture(self.weights, self.means, factor * self.roots)

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """Return the mixture that takes this share of its draws from the other."""
        weights = np.r_[(1 - share) * self.weights, share * other.weights]
        return Mixture(weights, np.r_[self.means, other.means], np.r_[self.roots, other.roots])

    def defended(self) -> "Mixture":
        """Add wide copies and the prior, so that no region is out of reach (Hesterberg 1995)."""
        wide = self.blended(self.widened(1 + 1.5 / np.sqrt(self.ndim)), _WIDE_SHARE)
        return wide.blended(Mixture.centred(self.ndim, [1.0], [1.0]), _PRIOR_SHARE)


def product(factors: list[Mixture], order: Ints) -> Mixture:
    """Return the joint density of independent variables, which are then put in ``order``."""
    weights, means, roots = [], [], []
    for picks in np.ndindex(*(len(each.weights) for each in factors)):
        chosen = list(zip(factors, picks, strict=True))
        weights.append(np.prod([each.weights[k] for each, k in chosen]))
        means.append(np.concatenate([each.means[k] for each, k in chosen])[order])
        root = block_diag(*(each.roots[k] for each, k in chosen))[order]
        roots.append(np.linalg.cholesky(root @ root.T))
    return Mixture(np.array(weights), np.array(means), np.array(roots))


def _log_total(logs: Floats) -> Floats:
    """Sum over the first axis. scipy's logsumexp takes ten times as long on a few numbers."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def normalised(log_weights: Floats) -> Floats:
    """Return weights that sum to one."""
    return np.exp(log_weights - _log_total(log_weights))


def effective_size(log_weights: Floats) -> float:
    """Return Kish's effective sample size, (Σ w)² / Σ w²."""
    return float(1 / (normalised(log_weights) ** 2).sum())


def fit_mixture(
    points: Floats, log_weights: Floats, rng: np.random.Generator, most: int | None = None
) -> Mixture:
    """Fit weighted points by expectation-maximisation, with as many components as they support."""
    ndim, size = points.shape[1], effective_size(log_weights)
    count = int(np.clip(size / (4 * (ndim + 2)), 1, most or 3 * ndim + 2))
    drawn = rng.choice(len(points), 4000, p=normalised(log_weights))
    kept, repeats = np.unique(drawn, return_counts=True)
    points, weights = points[kept], repeats / len(drawn)
    count = min(count, len(points))

    spread = weights @ (points - weights @ points) ** 2 + 1e-14
    seeds = points[rng.choice(len(points), count, replace=False, p=weights)]
    nearest = ((points - seeds[:, None]) ** 2 / spread).sum(axis=-1).argmin(axis=0)
    shares = weights * (nearest == np.arange(count)[:, None])
    for _ in range(25):
        shares = shares[shares.sum(axis=1) > 1e-3]
        mass = shares.sum(axis=1)
        means = shares @ points / mass[:, None]
        offsets = points - means[:, None, :]
        covariance = (shares[..., None] * offsets).mT @ offsets / mass[:, None, None]
        # A component that rests on few points borrows from the others, or it would collapse.
        pooled = np.tensordot(mass, covariance, axes=1) + np.diag(1e-6 * spread + 1e-16)
        support = (mass * size)[:, None, None]
        covariance = (support * covariance + pooled) / (support + 1)
        covariance *= 1 + (ndim + 2) / (support + 1)
        mixture = Mixture(mass / mass.sum(), means, np.linalg.cholesky(covariance))
        parts = mixture._log_parts(points)
        shares = weights * np.exp(parts - _log_total(parts))
    return Mixture(mixture.weights, mixture.means, 1.1 * mixture.roots)
