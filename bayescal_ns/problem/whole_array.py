"""One competitor on a whole array, as an ``inference.large.problem.LargeProblem``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.likelihood.frozen import FrozenGains
from bayescal_ns.likelihood.gain_modes import GainModes
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.likelihood.noise import NoiseLaw
from bayescal_ns.likelihood.pooled import PooledLikelihood, PooledState
from bayescal_ns.likelihood.solvers.local import LocalSolver
from bayescal_ns.likelihood.solvers.solver import Covariance
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.features import SurrogateFeatures
from bayescal_ns.problem.gain_prior import CurvePrior
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.mode_prior import ModePrior
from bayescal_ns.problem.terms.instrument import Error, LocalErrors

_FLOPS_PER_CELL = 1000
"""A call's work on each cell, in units of arithmetic."""


class Parts(Protocol):
    """What is taken from a ``CalibrationProblem``."""

    data: FitData
    hypers: Hypers
    gains: GainMap
    gain_prior: CurvePrior
    n_maps: int
    kernel_hypers: Bools
    errors: list[Error]

    @property
    def features(self) -> SurrogateFeatures: ...

    def noise(self, h: Floats) -> NoiseLaw: ...

    def covariances(self, h: Floats) -> list[Covariance]: ...


class WholeArray(LargeProblem):
    """The parts of a problem, with its gains in the prior's modes and its rows in pools."""

    def __init__(self, parts: Parts) -> None:
        if parts.hypers.competitor.noise.receiver_sigma != 0:
            raise BayesCalError(
                f"models.{parts.hypers.name}: receiver_sigma does not scale to the local "
                'covariance; remove it, or set sky.covariance = "dense"'
            )
        self.parts, self.n_hyper = parts, len(parts.hypers.centre)
        self.prior_hypers = parts.hypers.of_parts("gain", "time")
        self.prior = ModePrior(parts.gain_prior, parts.hypers, parts.gains)
        self.errors = LocalErrors(parts.data, parts.errors)
        # Maps with one kernel can swap labels or trade power.
        self.is_folded = parts.n_maps > 1 and not parts.kernel_hypers.any()

    def features(self, h: Floats) -> Floats:
        return self.parts.features(h)

    def likelihood(self, h: Floats) -> PooledLikelihood:
        parts, data = self.parts, self.parts.data
        assert isinstance(data.solver, LocalSolver) and data.pools is not None
        return PooledLikelihood(
            samples=data.samples,
            known=data.known,
            gains=parts.gains,
            noise=parts.noise(h),
            terms=parts.covariances(h),
            solver=data.solver,
            pools=data.pools,
            errors=self.errors.at(h),
        )

    def covariances(self, h: Floats) -> list[Floats]:
        return self.prior.covariances(h)

    def expand(self, u: Floats, h: Floats) -> "_Expansion":
        likelihood = self.likelihood(h)
        return _Expansion(self, likelihood, likelihood.state(self.theta(u)), self.prior.modes)

    def start(self) -> Floats:
        return self.prior.nearest(self.parts.gain_prior.reference(self.parts.gains))

    def theta(self, u: Floats) -> Floats:
        return self.prior.modes.theta(u)

    def call_flops(self, h: Floats) -> float:
        likelihood = self.likelihood(h)
        solving = likelihood.solver.flops(likelihood.terms, mixed=True) if likelihood.terms else 0
        return _FLOPS_PER_CELL * likelihood.known.size + solving

    def show(self, h: Floats) -> str:
        return self.parts.hypers.show(h)


@dataclass(frozen=True, eq=False)
class _Expansion:
    problem: WholeArray
    likelihood: PooledLikelihood
    state: PooledState
    modes: GainModes

    @property
    def value(self) -> float:
        return self.state.log_likelihood

    @cached_property
    def gradient(self) -> Floats:
        return self.likelihood.gradient(self.state, self.modes)

    def curvature(self, exact: bool) -> Floats:
        return self.likelihood.curvature(self.state, self.modes, exact)

    def averaged(self, steps: Floats) -> "_Averaged":
        changes = np.array([self.modes.step(each) for each in steps])
        return _Averaged(self.problem, FrozenGains.of(self.likelihood, self.state, changes))


@dataclass(frozen=True, eq=False)
class _Averaged:
    problem: WholeArray
    frozen: FrozenGains

    def __call__(self, h: Floats) -> tuple[float, Floats]:
        likelihood = self.problem.likelihood(h)
        return self.frozen(likelihood.noise.scale, likelihood.terms, likelihood.errors)
