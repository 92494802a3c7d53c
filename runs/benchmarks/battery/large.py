"""A linear model in the form that whole arrays take, with its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import norm

from battery.problems import Truth, integrate
from bayescal_ns.arrays import Floats
from bayescal_ns.inference.large.problem import LargeProblem

BLOCKS, SIZE = 30, 4


class Linear(LargeProblem):
    """y = A u + noise. The first h sets the width of the prior, and the second the noise."""

    def __init__(self, n_hyper: int = 2, stiffening: float = 1.0, rows: int = 1500) -> None:
        rng = np.random.default_rng(0)
        self.n_hyper, self.stiffening = n_hyper, stiffening
        self.prior_hypers = np.array([True, False])[:n_hyper]
        self.design = rng.normal(size=(rows, BLOCKS * SIZE))
        width, noise = self.sizes(np.array([-1.0, 0.7])[:n_hyper])
        self.data = self.design @ rng.normal(0, width, BLOCKS * SIZE) + rng.normal(0, noise, rows)

    def sizes(self, h: Floats) -> Floats:
        return np.exp(np.r_[h, 0, 0][:2])

    def covariances(self, h: Floats) -> list[Floats]:
        return [np.tile(self.sizes(h)[0] ** 2 * np.eye(SIZE), (BLOCKS, 1, 1))]

    def expand(self, u: Floats, h: Floats) -> "At":
        return At(self, self.data - self.design @ u, self.sizes(h)[1])

    def start(self) -> Floats:
        return np.zeros(BLOCKS * SIZE)

    def theta(self, u: Floats) -> Floats:
        return u

    def call_flops(self, h: Floats) -> float:
        return 1e5

    def show(self, h: Floats) -> str:
        return f"h = {h}"

    def variable(self, h: Floats, theta: Floats) -> Floats:
        return h[:, -1]

    @cached_property
    def truth(self) -> Truth:
        """The variable is the log of the noise."""
        vectors, roots, _ = np.linalg.svd(self.design, full_matrices=False)
        turned = self.data @ vectors
        spare, outside = len(self.data) - len(roots), self.data @ self.data - turned @ turned

        def given(log_noise: Floats, log_width: Floats) -> Floats:
            noise = np.exp(2 * log_noise)
            total = -0.5 * (outside / noise + spare * np.log(2 * np.pi * noise))
            for root, value in zip(roots, turned, strict=True):
                variance = np.exp(2 * log_width) * root**2 + noise
                total = total - 0.5 * (value**2 / variance + np.log(2 * np.pi * variance))
            return total

        if not self.n_hyper:
            return Truth(float(given(np.zeros(()), np.zeros(()))), np.empty(0), np.empty(0))
        return integrate(given, 2, points=801)


@dataclass
class At:
    problem: Linear
    residual: Floats
    noise: float
    probed: float = 0.0  # the mean square of what the frozen steps add to the data

    @property
    def value(self) -> float:
        return float(norm.logpdf(self.residual, 0, self.noise).sum())

    @property
    def gradient(self) -> Floats:
        return self.residual @ self.problem.design / self.noise**2

    def curvature(self, exact: bool) -> Floats:
        design = self.problem.design
        return self.problem.stiffening * design.T @ design / self.noise**2

    @property
    def spread(self) -> float:
        return -0.5 * self.probed / self.noise**2

    def hyper_gradient(self, with_spread: bool = False) -> Floats:
        squares = self.residual @ self.residual + with_spread * self.probed
        return np.array([squares / self.noise**2 - len(self.residual)])[: self.problem.n_hyper // 2]

    def curvature_bound(self) -> Floats:
        return self.curvature(exact=False)

    def frozen(self, steps: Floats) -> Callable[[Floats], "At"]:
        probed = ((steps @ self.problem.design.T) ** 2).sum() / max(len(steps), 1)
        return lambda h: At(self.problem, self.residual, self.problem.sizes(h)[1], probed)
