"""One competitor on one span, as an ``inference.problem.Problem``."""

from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.config.competitor import Competitor
from bayescal_ns.inference.problem import LatentPrior
from bayescal_ns.likelihood.marginal import MarginalLikelihood
from bayescal_ns.likelihood.noise import NoiseLaw
from bayescal_ns.likelihood.solvers.solver import Covariance
from bayescal_ns.likelihood.structures import Structure
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.features import SurrogateFeatures
from bayescal_ns.problem.gain_prior import CurvePrior, GainFrame
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.terms.dense_form import DenseForm
from bayescal_ns.problem.terms.instrument import Error, with_errors
from bayescal_ns.problem.terms.missing_sky import MissingSky, count_maps, with_sky_defaults
from bayescal_ns.problem.terms.term import Term
from bayescal_ns.problem.whole_array import FLOPS_PER_CELL, WholeArray

_SAME_GAINS = 0.05
"""Two modes whose gains differ by less than this on average are aliases of one solution."""
_FLOPS_PER_MODE_ENTRY = 20
"""A call's one or two reads of the modes, in units of arithmetic."""


class CalibrationProblem:
    """Z = ∫ L(θ, h) π(θ | h) π(h) dθ dh, put together from these parts.

    Attributes
    ----------
    gains
        The gain map, from θ to the gain of each cell.
    gain_prior
        π(θ | h).
    data
        The samples, with the noise and the solver that all competitors share.
    terms
        What is integrated out of L: the ``sky``, and the ``errors``, which have a fixed shape.
    whole_array
        With the local covariance, the same parts in the form that inference then takes.
    """

    def __init__(self, data: FitData, name: str, competitor: Competitor) -> None:
        self.data, self.name = data, name
        competitor = with_sky_defaults(Hypers(name, competitor), data.field)
        self.competitor, structures = with_errors(Hypers(name, competitor), data)
        self.hypers = hypers = Hypers(name, self.competitor)
        self.centre, self.n_hyper = hypers.centre, len(hypers.centre)
        self.n_maps = count_maps(hypers, data.field)
        self.gain_prior = CurvePrior(GainFrame.of(data, hypers), hypers)
        self.gains = self.gain_prior.gain_map()
        sky_parts = [part for part in self.competitor.parts if part.startswith("sky")]
        self.sky = [MissingSky(data, hypers, part) for part in sky_parts if part not in structures]
        self.errors = [Error(data, hypers, *each) for each in structures.items()]
        self.error_hypers = hypers.of_parts(*structures)
        self.terms: list[Term] = [*self.sky, *self.errors]
        self._dense_form = DenseForm(data)
        self.prior_hypers = hypers.of_parts("gain", "time")
        self.kernel_hypers = np.zeros(self.n_hyper, bool)
        for term in self.terms:
            self.kernel_hypers |= term.kernel_hypers
        reshaped = hypers.of_parts("spectrum").any() or self.n_maps > 1 or self.kernel_hypers.any()
        self._steady = self.n_hyper > 0 and not reshaped
        self.whole_array = WholeArray(self) if data.neighbourhood else None

    @property
    def posed(self) -> "WholeArray | CalibrationProblem":
        """The form that inference takes."""
        return self.whole_array or self

    def prepare(self) -> None:
        """Build what is costly, and shared with other competitors."""
        self.posed.likelihood(self.centre)

    def prior(self, h: Floats) -> LatentPrior:
        return self.gain_prior.at(h, self.gains)

    def log_prior(self) -> float:
        """Return what the priors pay for their choices from the data."""
        return self.gain_prior.log_prior() + sum(each.log_prior for each in self.errors)

    def noise(self, h: Floats) -> NoiseLaw:
        with self.hypers.at(h) as competitor:
            level = competitor.noise
            return self.data.noise.at(abs(level.scale), abs(level.receiver_sigma))

    def structures(self, h: Floats) -> list[Structure]:
        return [each for term in self.terms for each in term.covariances(h)]

    def covariances(self, h: Floats, ratio: float = 1.0) -> list[Covariance]:
        """Return the same in the dense form."""
        parts = map(self._dense_form, self.structures(h))
        return [Covariance(kernel, ratio * spectral) for kernel, spectral in parts]

    def likelihood(self, h: Floats, slack: float = 1.0) -> MarginalLikelihood:
        return MarginalLikelihood(
            samples=self.data.samples,
            known=self.data.known,
            gains=self.gains,
            noise=self.noise(h),
            terms=self.covariances(h),
            solver=self.data.solver,
            steady=self._steady,
            slack=slack,
        )

    def starts(self) -> list[Floats]:
        return [self.gain_prior.reference(self.gains)]

    def equivalent(self, first: Floats, second: Floats) -> bool:
        """Tip-tilt phases alias on a lattice, and only one cell is counted."""
        (a, phase), (b, other) = self.gains.log_gains(first), self.gains.log_gains(second)
        return bool(np.hypot(a - b, 2 * np.sin((phase - other) / 2)).mean() < _SAME_GAINS)

    def show(self, h: Floats) -> str:
        return self.hypers.show(h)

    def call_flops(self, h: Floats) -> float:
        likelihood = self.likelihood(h)
        flops = FLOPS_PER_CELL * likelihood.known.size
        if not likelihood.factor_is_fixed:
            return flops + self._solver_flops(h)
        entries = sum(term.kernel.modes.vectors.size for term in likelihood.terms)
        return flops + _FLOPS_PER_MODE_ENTRY * entries

    def factor_flops(self, h: Floats) -> float:
        return self._solver_flops(h) + sum(sky.kernel_flops(h) for sky in self.sky)

    def _solver_flops(self, h: Floats) -> float:
        noise = self.noise(h)
        typical = self.covariances(h, self.data.typical_ratio / noise.scale**2)
        if noise.has_fixed_weights:
            return self.data.solver.flops(typical, mixed=False, steady=self._steady)
        amplitudes_per_channel = self.gains.log_gains(self.starts()[0])[0][0].size
        return self.data.solver.flops(typical, amplitudes_per_channel > 1 or noise.reweights_cells)

    @cached_property
    def features(self) -> SurrogateFeatures:
        direct = self.prior_hypers | self.kernel_hypers | self.error_hypers
        return SurrogateFeatures(self.data, self.hypers, direct, self.sky, self.errors)
