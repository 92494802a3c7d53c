"""Problems with no astronomy in them, whose evidences are known."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

from bayescal_ns.inference.problem import LatentPrior


@dataclass
class Measured:
    """Each θ, raised to a power, is measured once with normal noise."""

    data: np.ndarray
    sigma: float
    powers: np.ndarray
    factor_is_fixed = True

    def __call__(self, theta):
        misfit = (self.data - theta**self.powers) / self.sigma
        return float(-0.5 * misfit @ misfit - len(theta) * np.log(self.sigma * np.sqrt(2 * np.pi)))

    def expand(self, theta):
        n, pull = self.powers, (self.data - theta**self.powers) / self.sigma**2
        slope = n * theta ** (n - 1)
        bend = n * (n - 1) * theta ** np.maximum(n - 2, 0)
        return self(theta), pull * slope, np.diag(slope**2) / self.sigma**2, np.diag(-pull * bend)


@dataclass
class Toy:
    """θ has a prior of some width. With ``mirrored``, two values of h give each width."""

    data: np.ndarray
    sigma: float = 0.02
    n_hyper: int = 0
    uniform: bool = False
    first_power: int = 1
    mirrored: bool = False

    @property
    def prior_hypers(self):
        return np.ones(self.n_hyper, bool)

    @property
    def powers(self):
        return np.r_[self.first_power, np.ones(len(self.data) - 1, int)]

    def width(self, h):
        return 1.0 if not len(h) else np.exp(h[0] ** 2 - 2 if self.mirrored else h[0])

    def prior(self, h):
        size = len(self.data)
        return LatentPrior(
            np.zeros(size), self.width(h) * np.eye(size), np.full(size, self.uniform)
        )

    def likelihood(self, h, slack=1.0):
        return Measured(self.data, self.sigma, self.powers)

    def features(self, h):
        return h

    def starts(self):
        return [np.full(len(self.data), 0.3)]

    def equivalent(self, first, second):
        return False

    def call_flops(self, h):
        return 1e3

    def factor_flops(self, h):
        return 0.0

    def show(self, h):
        return f"h = {h}"

    def log_z(self):
        if self.n_hyper:
            grid = np.linspace(-4, 4, 4001)
            rms = np.hypot([self.width([h]) for h in grid], self.sigma)[:, None]
            values = norm.logpdf(self.data, 0, rms).sum(axis=1) + norm.logpdf(grid)
            return np.log(np.trapezoid(np.exp(values), grid))
        density, reach = ((lambda _: 0.5), 1) if self.uniform else (norm.pdf, 6)

        def one(datum, power):
            peaks = np.clip(
                np.array([-1, 1]) * abs(datum) ** (1 / power), -0.99 * reach, 0.99 * reach
            )
            function = lambda t: density(t) * norm.pdf(datum, t**power, self.sigma)  # noqa: E731
            return np.log(quad(function, -reach, reach, points=peaks, limit=500, epsabs=0)[0])

        return sum(map(one, self.data, self.powers))
