"""A quadratic ln L under a block-diagonal normal prior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Gaussian, Quadratic

_ROUNDING = 1e-15
"""A block's variances are raised to this share of its largest, so that its root has an inverse."""


class BlockPrior:
    """u = R x, for standard normal x and a block-diagonal R."""

    def __init__(self, covariances: list[Floats]) -> None:
        self.roots = []
        for stack in covariances:
            power, vectors = np.linalg.eigh(stack)
            floor = np.maximum(_ROUNDING * power[:, -1:], np.finfo(float).tiny ** 0.5)
            self.roots.append(vectors * np.sqrt(np.maximum(power, floor))[:, None, :])

    def stacks(self) -> Iterator[tuple[slice, Floats]]:
        start = 0
        for roots in self.roots:
            end = start + roots.shape[0] * roots.shape[1]
            yield slice(start, end), roots
            start = end

    def __call__(self, x: Floats) -> Floats:
        parts = (roots @ x[at].reshape(len(roots), -1, 1) for at, roots in self.stacks())
        return np.concatenate([part.ravel() for part in parts])

    def pull(self, by_u: Floats) -> Floats:
        """Return Rᵀ times a vector or a matrix."""
        by_x = np.empty(by_u.shape)
        for at, roots in self.stacks():
            shape = (*roots.shape[:2], -1)
            np.matmul(roots.mT, by_u[at].reshape(shape), out=by_x[at].reshape(shape))
        return by_x

    def condition(self, quadratic: Quadratic) -> Gaussian:
        """Return the posterior of x, whose precision is I + Rᵀ C R, with u as its ``theta``."""
        precision = self.pull(self.pull(quadratic.curvature.T).T).T
        precision[np.diag_indices_from(precision)] += 1
        lower, failed = lapack.dpotrf(precision, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the posterior has no maximum here")
        return self.posterior(quadratic, lower)

    def posterior(self, quadratic: Quadratic, lower: Floats) -> Gaussian:
        """The same, given the Cholesky factor of that precision."""
        force = self.pull(quadratic.gradient + quadratic.curvature @ quadratic.centre)
        x = lapack.dpotrs(lower, force, lower=True)[0]
        u = self(x)
        log_evidence = quadratic(u) - 0.5 * x @ x - np.log(np.diagonal(lower)).sum()
        return Gaussian(x, lower, u, float(log_evidence), quadratic)


@dataclass(frozen=True, eq=False)
class Cavities:
    """The change of ln Z with the prior, summed over blocks that each change while the rest stay.

    In the whitened variables of the present prior, let a block have the posterior mean m and
    covariance S, and let its prior covariance become I + Δ. With A = I + (I − S) Δ,

        ln Z′ − ln Z = ½ mᵀ Δ A⁻¹ m − ½ ln det A

    The sum has the exact gradient, and needs nothing of the size of the whole problem.
    """

    whiteners: list[Floats]
    means: list[Floats]
    covariances: list[Floats]

    @classmethod
    def of(cls, prior: BlockPrior, posterior: Gaussian) -> "Cavities":
        inverse = lapack.dtrtri(posterior.lower, lower=True)[0].T
        whiteners, means, covariances = [], [], []
        for at, roots in prior.stacks():
            rows = inverse[at].reshape(*roots.shape[:2], -1)
            whiteners.append((roots / (roots**2).sum(axis=1, keepdims=True)).mT)
            means.append(posterior.mode[at].reshape(len(roots), -1, 1))
            covariances.append(rows @ rows.mT)
        return cls(whiteners, means, covariances)

    def __call__(self, priors: list[Floats]) -> float:
        total = 0.0
        for prior, whitener, mean, covariance in zip(
            priors, self.whiteners, self.means, self.covariances, strict=True
        ):
            identity = np.eye(mean.shape[1])
            change = whitener @ prior @ whitener.mT - identity
            inner = identity + (identity - covariance) @ change
            total += np.vdot(change @ mean, np.linalg.solve(inner, mean))
            total -= np.linalg.slogdet(inner)[1].sum()
        return 0.5 * float(total)
