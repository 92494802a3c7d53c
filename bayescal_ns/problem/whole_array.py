"""One competitor on a whole array, as an ``inference.large.problem.LargeProblem``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.likelihood.local.basis import ReducedBasis
from bayescal_ns.likelihood.local.frozen import FrozenGains
from bayescal_ns.likelihood.local.likelihood import LocalLikelihood, LocalState
from bayescal_ns.likelihood.noise import NoiseLaw
from bayescal_ns.likelihood.structures import Structure
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.features import SurrogateFeatures
from bayescal_ns.problem.gain_prior import CurvePrior
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.mode_prior import ModePrior
from bayescal_ns.problem.reduction import reduced_basis

FLOPS_PER_CELL = 1000
"""A call's work on each cell, in units of arithmetic."""
_NUDGE = 1e-5
"""In h, for central differences of what the plug-ins return. They give no derivatives."""


class Parts(Protocol):
    """What is taken from a ``CalibrationProblem``."""

    data: FitData
    hypers: Hypers
    gains: GainMap
    gain_prior: CurvePrior
    n_maps: int
    kernel_hypers: Bools

    @property
    def features(self) -> SurrogateFeatures: ...

    def noise(self, h: Floats) -> NoiseLaw: ...

    def structures(self, h: Floats) -> list[Structure]: ...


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
        # Maps with one kernel can swap labels or trade power.
        self.is_folded = parts.n_maps > 1 and not parts.kernel_hypers.any()
        self._latest: tuple[bytes, LocalLikelihood] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    @cached_property
    def basis(self) -> ReducedBasis:
        rng, parts = np.random.default_rng(0), self.parts
        return reduced_basis(parts.data, lambda: parts.structures(rng.normal(size=self.n_hyper)))

    def features(self, h: Floats) -> Floats:
        return self.parts.features(h)

    def likelihood(self, h: Floats) -> LocalLikelihood:
        """The latest is kept, since its sky serves every θ."""
        parts, data, key = self.parts, self.parts.data, h[~self.prior_hypers].tobytes()
        if self._latest is None or self._latest[0] != key:
            varying = parts.noise(h), parts.structures(h), self.basis
            self._latest = key, LocalLikelihood(data.samples, data.known, parts.gains, *varying)
        return self._latest[1]

    def covariances(self, h: Floats) -> list[Floats]:
        return self.prior.covariances(h)

    def expand(self, u: Floats, h: Floats) -> "_Expansion":
        return _Expansion(self, h.copy(), self.likelihood(h).state(self.theta(u)))

    def start(self) -> Floats:
        return self.prior.nearest(self.parts.gain_prior.reference(self.parts.gains))

    def theta(self, u: Floats) -> Floats:
        return self.prior.modes.theta(u)

    def call_flops(self, h: Floats) -> float:
        sizes = [(len(e.members), e.members.shape[1] * e.rank) for e in self.basis.conditionals]
        solving = sum(count * size**3 / 3 for count, size in sizes)
        return FLOPS_PER_CELL * self.parts.data.known.size + solving

    def show(self, h: Floats) -> str:
        return self.parts.hypers.show(h)


@dataclass(frozen=True, eq=False)
class _Expansion:
    problem: WholeArray
    h: Floats
    state: LocalState

    @property
    def value(self) -> float:
        return self.state.log_likelihood

    @property
    def spread(self) -> float:
        return -0.5 * self.state.chi2_of_probes

    @cached_property
    def gradient(self) -> Floats:
        return self.state.gradient(self.problem.prior.modes)

    def hyper_gradient(self, with_spread: bool = False) -> Floats:
        tangent, parts = self.state.tangent(with_spread), self.problem.parts

        def at(h: Floats) -> float:
            return tangent(parts.noise(h).scale, parts.structures(h))

        steps = _NUDGE * np.eye(len(self.h))[~self.problem.prior_hypers]
        return np.array([at(self.h + step) - at(self.h - step) for step in steps]) / (2 * _NUDGE)

    def curvature(self, exact: bool) -> Floats:
        modes = self.problem.prior.modes
        return self.state.curvature(modes) if exact else self.state.information(modes)

    def curvature_bound(self) -> Floats:
        return self.state.white_information(self.problem.prior.modes)

    def frozen(self, steps: Floats) -> Callable[[Floats], "_Expansion"]:
        changes = [self.problem.prior.modes.step(each) for each in steps]
        frozen = self.state.probed(changes) if changes else self.state.frozen
        return partial(_at_frozen_gains, self.problem, frozen)


def _at_frozen_gains(problem: WholeArray, frozen: FrozenGains, h: Floats) -> _Expansion:
    return _Expansion(problem, h.copy(), LocalState(problem.likelihood(h), frozen))
