"""Build problems from pieces of one or two dimensions, each of which a grid can integrate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm, special_ortho_group

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.inference.problem import LatentPrior

Density = Callable[..., Floats]
"""A log likelihood of one or two arrays, which broadcast."""

_REACH = 6.0
_NUDGE = 1e-4
_CALL_FLOPS = 3e7
"""That of a real fit, so that no problem here gets more starts than one would."""


class Truth(NamedTuple):
    """ln Z, and the posterior distribution of one variable."""

    log_z: float
    grid: Floats
    below: Floats  # the probability that the variable is below each point of the grid


def summarise(log_mass: Floats, grid: Floats) -> Truth:
    """The first axis of ``log_mass`` follows the grid."""
    log_z = float(logsumexp(log_mass))
    mass = np.exp(log_mass - log_z).reshape(len(grid), -1).sum(axis=1)
    return Truth(log_z, grid, np.cumsum(mass) - mass / 2)


def integrate(density: Density, ndim: int, points: int = 2401) -> Truth:
    """Integrate against a standard normal prior; the variable is the first."""
    line = np.linspace(-_REACH, _REACH, points if ndim == 2 else 20 * points)
    axes = np.meshgrid(*[line] * ndim, sparse=True, indexing="ij")
    log_prior = sum(norm.logpdf(axis) + np.log(line[1] - line[0]) for axis in axes)
    return summarise(density(*axes) + log_prior, line)


class Piece(NamedTuple):
    density: Density
    ndim: int = 1


@dataclass(frozen=True)
class Gauge:
    """Each θ is measured once: ``density`` takes the data, θ and the noise."""

    density: Density
    data: Floats
    noise: float
    stiffening: float = 1.0  # the curvature that is reported, over the true one
    factor_is_fixed = False

    def __call__(self, theta: Floats) -> float:
        return float(self.density(self.data, theta, self.noise).sum())

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        low, here, high = (
            self.density(self.data, theta + s * _NUDGE, self.noise) for s in (-1, 0, 1)
        )
        curvature = self.stiffening * (2 * here - low - high) / _NUDGE**2
        positive = np.diag(np.abs(curvature))
        return here.sum(), (high - low) / (2 * _NUDGE), positive, np.diag(curvature) - positive


@dataclass(frozen=True)
class Mixed:
    """Pairs of θ are measured together: ``density`` takes the two, and may curve."""

    density: Density
    factor_is_fixed = False

    def __call__(self, theta: Floats) -> float:
        return float(self.density(theta[::2], theta[1::2]).sum())

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        steps = _NUDGE * np.eye(len(theta))

        def gradient(at: Floats) -> Floats:
            return np.array([self(at + s) - self(at - s) for s in steps]) / (2 * _NUDGE)

        rows = np.array([gradient(theta - s) - gradient(theta + s) for s in steps]) / (2 * _NUDGE)
        power, vectors = np.linalg.eigh((rows + rows.T) / 2)
        positive = (vectors * np.abs(power)) @ vectors.T
        return self(theta), gradient(theta), positive, (vectors * power) @ vectors.T - positive


@dataclass(frozen=True)
class _Raised:
    """A likelihood of θ, plus a term that depends on the hyperparameters alone."""

    inner: Gauge | Mixed
    level: float
    factor_is_fixed = False

    def __call__(self, theta: Floats) -> float:
        return self.inner(theta) + self.level

    def expand(self, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
        value, *rest = self.inner.expand(theta)
        return value + self.level, *rest


@dataclass(frozen=True)
class Known:
    """An ``inference.problem.Problem`` whose answer is known.

    Its hyperparameters are, in order: the log of the prior's width, if ``width`` is a function; the
    log of the noise, if ``noise_is_sampled``; and those of the ``surface``, turned at random so
    that no axis follows a piece. The variable that is checked is the first of them, or else of θ.
    """

    gauge: Gauge | Mixed
    size: int
    surface: Sequence[Piece] = ()
    width: Callable[[Floats], Floats] | None = None
    noise_is_sampled: bool = False
    uniform: bool = False

    @property
    def _n_own(self) -> int:
        return int(self.width is not None) + int(self.noise_is_sampled)

    @property
    def n_hyper(self) -> int:
        return self._n_own + sum(piece.ndim for piece in self.surface)

    @property
    def prior_hypers(self) -> Bools:
        return np.arange(self.n_hyper) < int(self.width is not None)

    @cached_property
    def _turn(self) -> Floats:
        ndim = self.n_hyper - self._n_own
        return special_ortho_group.rvs(ndim, random_state=0) if ndim > 1 else np.eye(ndim)

    def prior(self, h: Floats) -> LatentPrior:
        basis = (self.width(h[0]) if self.width else 1.0) * np.eye(self.size)
        return LatentPrior(np.zeros(self.size), basis, np.full(self.size, self.uniform))

    def likelihood(self, h: Floats, slack: float = 1.0) -> _Raised:
        gauge, level, turned = self.gauge, 0.0, list(self._turn @ h[self._n_own :])
        if self.noise_is_sampled:
            assert isinstance(gauge, Gauge)
            noise = gauge.noise * np.exp(h[self._n_own - 1])
            gauge = Gauge(gauge.density, gauge.data, noise, gauge.stiffening)
        for density, ndim in self.surface:
            level, turned = level + float(density(*turned[:ndim])), turned[ndim:]
        return _Raised(gauge, level)

    def features(self, h: Floats) -> Floats:
        return h

    def starts(self) -> list[Floats]:
        return [np.full(self.size, 0.3)]

    def equivalent(self, first: Floats, second: Floats) -> bool:
        return False

    def call_flops(self, h: Floats) -> float:
        return _CALL_FLOPS

    def factor_flops(self, h: Floats) -> float:
        return 0.0

    def show(self, h: Floats) -> str:
        return f"h = {h.round(2)}"

    def variable(self, h: Floats, theta: Floats) -> Floats:
        """Return the variable that is checked, for rows of draws."""
        if self._n_own:
            return h[:, 0]
        return h @ self._turn[0] if self.surface else theta[:, 0]

    @cached_property
    def truth(self) -> Truth:
        own, pieces = self._own_truth(), [integrate(*piece) for piece in self.surface]
        checked = pieces[0] if pieces and not self._n_own else own
        return checked._replace(log_z=own.log_z + sum(each.log_z for each in pieces))

    def _own_truth(self) -> Truth:
        if isinstance(self.gauge, Mixed):
            pair = integrate(self.gauge.density, 2)
            return pair._replace(log_z=pair.log_z * self.size / 2)
        if not self._n_own:
            log_mass, theta = self._by_theta(1.0, self.gauge.noise)
            return summarise(log_mass[0], theta)._replace(log_z=logsumexp(log_mass, axis=1).sum())

        def given(*h: float) -> float:
            width = self.width(h[0]) if self.width else 1.0
            noise = self.gauge.noise * np.exp(h[-1] if self.noise_is_sampled else 0)
            if self.gauge.density is gaussian and not self.uniform:
                return norm.logpdf(self.gauge.data, 0, np.hypot(width, noise)).sum()
            return logsumexp(self._by_theta(width, noise)[0], axis=1).sum()

        return integrate(np.vectorize(given), self._n_own, 241 if self._n_own == 2 else 40)

    def _by_theta(self, width: float, noise: float) -> tuple[Floats, Floats]:
        """Return the log mass of each θ on a grid, as (datum, point), and that grid."""
        assert isinstance(self.gauge, Gauge)
        edges = np.linspace(-1, 1, 20001) * (1 if self.uniform else _REACH)
        x = (edges[1:] + edges[:-1]) / 2
        log_prior = np.log(x[1] - x[0]) + (np.log(0.5) if self.uniform else norm.logpdf(x))
        return self.gauge.density(self.gauge.data[:, None], width * x, noise) + log_prior, width * x


def gaussian(data: Floats, theta: Floats, noise: float) -> Floats:
    return -0.5 * ((data - theta) / noise) ** 2 - np.log(noise * np.sqrt(2 * np.pi))
