"""A quadratic ln L under a block-diagonal normal prior."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.laplace import Gaussian, Quadratic

_ROUNDING = 1e-15
"""A block's variances are raised to this share of its largest, so that its root has an inverse."""
_UNMEASURED = 1e-4
"""The signal-to-noise power of a block's narrowest modes, up to which a draw ignores the data."""
HOPELESS_NATS = 1e4
"""Stands for the loss under a prior so wide, or a term so loud, that rounding spoils ln Z."""
_LARGEST_CONDITIONED = 400
"""Parameters. So few are cheap to condition on each prior, and too coupled for their cavities."""
_STRIP = 384
"""The columns of a large matrix that are worked on at once, so that no copy of it is needed."""


class BlockPrior:
    """u = R x, for standard normal x and a block-diagonal R, whose last columns are its widest."""

    def __init__(self, roots: list[Floats]) -> None:
        self.roots = roots

    @classmethod
    def of(cls, covariances: list[Floats]) -> "BlockPrior":
        """Take each root as V √Λ, from the eigenvectors of its block."""
        roots = []
        for stack in covariances:
            power, vectors = np.linalg.eigh(stack)
            floor = np.maximum(_ROUNDING * power[:, -1:], np.finfo(float).tiny ** 0.5)
            roots.append(vectors * np.sqrt(np.maximum(power, floor))[:, None, :])
        return cls(roots)

    def stacks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield each stack's entries of u, and its roots."""
        start = 0
        for roots in self.roots:
            end = start + roots.shape[0] * roots.shape[1]
            yield slice(start, end), roots
            start = end

    def in_strips(self) -> "BlockPrior":
        """Return the same prior, with its stacks cut to at most `_STRIP` entries, or one block."""
        counts = [max(_STRIP // roots.shape[1], 1) for roots in self.roots]
        pairs = zip(self.roots, counts, strict=True)
        return BlockPrior([e[i : i + n] for e, n in pairs for i in range(0, len(e), n)])

    def split(self, curvature: Floats) -> tuple["BlockPrior", "BlockPrior"]:
        """Return two priors whose sum is this: one of the modes that data measure, and the rest."""
        measured, rest = [], []
        for at, roots in self.stacks():
            blocks = np.einsum("kikj->kij", curvature[at, at].reshape(2 * roots.shape[:2]))
            power = np.abs(np.einsum("kim,kim->km", roots, blocks @ roots)).max(axis=0)
            count = min(np.count_nonzero(np.cumsum(power) < _UNMEASURED), len(power) - 1)
            measured.append(np.ascontiguousarray(roots[..., count:]))
            rest.append(roots[..., :count])
        return BlockPrior(measured), BlockPrior(rest)

    @property
    def size(self) -> int:
        """That of x."""
        return sum(roots.shape[0] * roots.shape[2] for roots in self.roots)

    def __call__(self, x: Floats) -> Floats:
        """Return R times a vector or a matrix."""
        return _block_product(self.roots, x)

    def whiten(self, u: Floats) -> Floats:
        """Return R⁻¹ u. The columns of R are orthogonal."""
        return self.transposed(u) / np.concatenate([(e**2).sum(axis=1).ravel() for e in self.roots])

    def transposed(self, by_u: Floats) -> Floats:
        """Return Rᵀ times a vector or a matrix."""
        return _block_product([roots.mT for roots in self.roots], by_u)

    def steps(self, posterior: Gaussian, normal: Floats) -> Floats:
        """Return u less its mode, for each row of whitened draws of the posterior."""
        return self(posterior.at(normal).T - posterior.mode[:, None]).T

    def condition(self, quadratic: Quadratic) -> Gaussian:
        """Return the posterior of x, whose precision is I + Rᵀ C R, with u as its ``theta``."""
        precision = self._lower_product(quadratic.curvature)
        precision[np.diag_indices_from(precision)] += 1
        lower, failed = lapack.dpotrf(precision, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the posterior has no maximum here")
        return self.posterior(quadratic, lower)

    def _lower_product(self, curvature: Floats) -> Floats:
        """Return the lower triangle of Rᵀ C R, in Fortran order."""
        strips, start = self.in_strips(), 0
        by_row = curvature.T if curvature.flags.f_contiguous else curvature
        product = np.zeros((self.size, self.size), order="F")
        for index, (at, roots) in enumerate(strips.stacks()):
            rows = BlockPrior([roots]).transposed(by_row[at, at.start :])
            later = BlockPrior(strips.roots[index:]).transposed(np.ascontiguousarray(rows.T))
            product[start:, start : start + len(rows)] = later
            start += len(rows)
        return product

    def posterior(self, quadratic: Quadratic, lower: Floats) -> Gaussian:
        """The same, given the Cholesky factor of that precision."""
        force = self.transposed(quadratic.gradient + quadratic.curvature @ quadratic.centre)
        x = lapack.dpotrs(lower, force, lower=True)[0]
        u = self(x)
        log_evidence = quadratic(u) - 0.5 * x @ x - np.log(np.diagonal(lower)).sum()
        return Gaussian(x, lower, u, float(log_evidence), quadratic)


def _block_product(stacks: list[Floats], columns: Floats) -> Floats:
    """Multiply a vector or a matrix by a block-diagonal matrix."""
    heights, widths = (np.cumsum([len(e) * e.shape[axis] for e in stacks]) for axis in (1, 2))
    found, count = np.empty((heights[-1], *columns.shape[1:])), math.prod(columns.shape[1:])
    parts = zip(stacks, np.split(columns, widths[:-1]), np.split(found, heights[:-1]), strict=True)
    for blocks, taken, made in parts:
        n_blocks, height, width = blocks.shape
        np.matmul(
            blocks, taken.reshape(n_blocks, width, count), out=made.reshape(n_blocks, height, count)
        )
    return found


def _inverse_blocks(prior: BlockPrior, lower: Floats) -> list[Floats]:
    """Return the diagonal blocks of (L Lᵀ)⁻¹, finding L⁻¹ by forward substitution in strips."""
    strips, found = list(prior.in_strips().stacks()), []
    inverses = [np.tril(lapack.dtrtri(lower[at, at], lower=True)[0]) for at, _ in strips]
    for index, (own, roots) in enumerate(strips):
        columns = np.empty((len(lower), own.stop - own.start))
        columns[own] = inverses[index]
        for (at, _), inverse in zip(strips[index + 1 :], inverses[index + 1 :], strict=True):
            above = slice(own.start, at.start)
            columns[at] = -inverse @ (lower[at, above] @ columns[above])
        rows = columns[own.start :].T.reshape(*roots.shape[:2], -1)
        found += list(rows @ rows.mT)
    ends = np.cumsum([len(roots) for roots in prior.roots])
    return [np.array(found[start:end]) for start, end in pairwise([0, *ends])]


def _root_of(covariances: Floats) -> Floats:
    """Where a prior shrinks to nothing, rounding can take a variance below zero."""
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        power, vectors = np.linalg.eigh(covariances)
        return (vectors * np.sqrt(power.clip(_ROUNDING))[:, None]) @ vectors.mT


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
        """Take each block's m and S from the posterior, with S = its block of H⁻¹."""
        stacks = zip(prior.stacks(), _inverse_blocks(prior, posterior.lower), strict=True)
        whiteners, means, covariances = [], [], []
        for (at, roots), blocks in stacks:
            whiteners.append((roots / (roots**2).sum(axis=1, keepdims=True)).mT)
            variance, axes = np.linalg.eigh(blocks)
            # A negative curvature would make a wider prior seem to gain without limit.
            reflected = 1 / (1 + np.abs(1 / variance.clip(_ROUNDING) - 1))
            mean = axes.mT @ posterior.mode[at].reshape(len(roots), -1, 1)
            means.append(axes @ (mean * (reflected / variance.clip(_ROUNDING))[..., None]))
            covariances.append((axes * reflected[:, None]) @ axes.mT)
        return cls(whiteners, means, covariances)

    def _changes(self, priors: list[Floats]) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """Yield m, S, Δ and A for each stack."""
        for prior, whitener, mean, covariance in zip(
            priors, self.whiteners, self.means, self.covariances, strict=True
        ):
            identity = np.eye(mean.shape[1])
            change = whitener @ prior @ whitener.mT - identity
            yield mean, covariance, change, identity + (identity - covariance) @ change

    def __call__(self, priors: list[Floats]) -> float:
        total = 0.0
        for mean, _, change, inner in self._changes(priors):
            total += np.vdot(change @ mean, np.linalg.solve(inner, mean))
            total -= np.linalg.slogdet(inner)[1].sum()
        return 0.5 * float(total)

    @cached_property
    def _roots(self) -> list[tuple[Floats, Floats]]:
        """A root of each S, and its inverse."""
        return [(root, np.linalg.inv(root)) for root in map(_root_of, self.covariances)]

    def gradient_changes(self, priors: list[Floats], scatter: Floats) -> tuple[Floats, Floats]:
        """Return the change of the posterior mean, and of a draw's ``scatter`` about it, times H.

        H is the posterior's precision. With Γ = Δ A⁻¹, a block's mean becomes m + S Γ m, and its
        covariance S + S Γ S. The other blocks follow it by their regression on it.
        """
        of_mean, of_scatter, start = [], [], 0
        for (mean, _, change, inner), (root, inverse) in zip(
            self._changes(priors), self._roots, strict=True
        ):
            gain, identity = np.linalg.solve(inner.mT, change), np.eye(mean.shape[1])
            own, start = scatter[start : start + mean.size].reshape(mean.shape), start + mean.size
            wider = _root_of(identity + root.mT @ gain @ root)
            of_mean.append((gain @ mean).ravel())
            of_scatter.append((inverse.mT @ ((wider - identity) @ (inverse @ own))).ravel())
        return np.concatenate(of_mean), np.concatenate(of_scatter)


def evidence_by_prior(prior: BlockPrior, posterior: Gaussian) -> Callable[[list[Floats]], float]:
    """Return the change of ln Z with the covariances, under the posterior's quadratic ln L."""
    if len(posterior.mode) > _LARGEST_CONDITIONED:
        return Cavities.of(prior, posterior)
    quadratic = posterior.quadratic.concave()
    return partial(_conditioned, quadratic, prior.condition(quadratic).log_evidence)


def _conditioned(quadratic: Quadratic, level: float, covariances: list[Floats]) -> float:
    try:
        return BlockPrior.of(covariances).condition(quadratic).log_evidence - level
    except np.linalg.LinAlgError:
        return -HOPELESS_NATS
