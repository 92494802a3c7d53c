"""Importance sampling: the exact posterior, the correction to the sampler, and a second ln Z."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.evaluations import Evaluation, Evaluator
from bayescal_ns.inference.mixture import effective_size, normalised
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import Repartition
from bayescal_ns.progress import Stage

_WIDE_SHARE, _WIDENING = 0.15, 2.0
"""The check draws this share from a wider copy of q, to find what the sampler cannot reach."""
_FIRST_SURVEY, _SURVEY = 1500, 500
_BATCHES = 10, 100
_SURE = 0.6
"""A surveyed point is certain to be evaluated if its weight tops this share of the posterior's."""
_CEILING_NATS = 3.0
"""A surrogate's L′ is cut off so far above its mean, and the correction restores the rest.
Otherwise one stray point of the nested run would set its error."""
_LEAST_CHANCE = 0.02
"""Of an evaluation, however little the target thinks of a point: the target may be wrong."""
_TRIAL_EVALUATIONS = 200
"""An attempt that falls short after so many is better replaced than continued."""
_STARVED_NATS, MOST_STARVED = 3.0, 0.05
"""Weights so far below their mean, over such a share, leave mass that no draw has seen."""
_SOUND_STARVED = 0.01
"""A sound fit starves up to this share, mostly by its wide draws. Clearly more means a skew."""


class Attempt(NamedTuple):
    repartition: Repartition
    evaluator: Evaluator
    least_efficiency: float | None  # None for the last resort, which is never given up
    assumes_gaussian: bool = False  # for θ, where a later attempt follows its skew


class Goal(NamedTuple):
    error: float  # of the correction
    draws: int  # effective
    fewest: int  # evaluations
    most: int


@dataclass(frozen=True)
class Importance:
    """The outcome of the check. Its ln Z makes no use of nested sampling's volumes."""

    survey_log_z: float  # of the sampler's target
    survey_error: float
    ceiling: float  # on its ln L′
    information: float  # of the posterior against q, in nats
    correction: float  # ln Z of the exact problem less that of the target
    correction_error: float
    blames_surrogate: bool  # for much of that error; the rest is from the draws of θ
    starved: float  # the share of the posterior in which the draws of θ miss their mark
    shift: float  # the furthest that the target puts a mean of the sampled variables, in σ
    ess: float  # of the evaluations, which are independent
    pareto_k: float
    evaluations: list[Evaluation]
    log_weights: Floats  # of each evaluation
    guesses: Floats  # the target at each
    calls: int
    gave_up: bool

    @property
    def log_z(self) -> float:
        return self.survey_log_z + self.correction

    @property
    def efficiency(self) -> float:
        return self.ess / len(self.evaluations)


def pareto_k(log_weights: Floats) -> float:
    """Return the shape k of the weights' upper tail, where P(w > x) ∝ x^(−1/k).

    This is the diagnostic of Vehtari et al. (2024). Above 0.7 the mean converges too slowly.
    """
    from scipy.stats import genpareto  # a second to import, which a quick run is spared

    weights = np.sort(np.exp(log_weights - log_weights.max()))
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    excess = weights[-size:] - weights[-size - 1]
    excess = excess[excess > 0]
    if len(excess) < 5:
        return 0.0 if weights[-size - 1] > 0 else 10.0
    shape = genpareto.fit(excess / excess.mean(), 0.3, floc=0)[0]
    # They steady a short tail with ten prior counts at 0.5.
    return float((len(excess) * shape + 5) / (len(excess) + 10))


class _Survey:
    """Independent draws of the wider proposal, thinned by the target to those worth an evaluation.

    That is rejection control (Liu, Chen & Wong 1998): a point is kept with a chance that follows
    its weight, and the weight is divided by that chance. No point is taken twice.
    """

    def __init__(self, tried: Repartition, using: Resources) -> None:
        self._tried, self._using = tried, using
        self._proposal = tried.proposal.blended(tried.proposal.widened(_WIDENING), _WIDE_SHARE)
        self.points = np.empty((0, tried.target.ndim))
        self.values, self.log_weights, self.against_q, self._dice = np.empty((4, 0))
        self._extend(_FIRST_SURVEY)
        odds = normalised(self.log_weights)
        self._sure = np.quantile(self.log_weights, _SURE, weights=odds, method="inverted_cdf")
        log_z = float(logsumexp(self.log_weights) - np.log(len(odds)))
        self.ceiling = log_z + _CEILING_NATS if tried.is_surrogate else np.inf

    def _extend(self, count: int) -> None:
        points = self._proposal.sample(count, self._using.rng)
        values = np.array(self._using.team.map(self._tried.target, list(points)))
        self.points, self.values = np.vstack([self.points, points]), np.r_[self.values, values]
        self.log_weights = np.r_[self.log_weights, values - self._proposal.log_over_prior(points)]
        self.against_q = np.r_[self.against_q, values - self._tried.proposal.log_over_prior(points)]
        self._dice = np.r_[self._dice, np.log(self._using.rng.random(count))]

    @property
    def capped(self) -> Floats:
        """The log weights of what the sampler sees."""
        return self.log_weights - np.maximum(self.against_q - self.ceiling, 0)

    @property
    def log_chances(self) -> Floats:
        return (self.log_weights - self._sure).clip(np.log(_LEAST_CHANCE), 0)

    def kept(self, count: int) -> Floats:
        """Return the first ``count`` points that are kept."""
        while len(kept := np.flatnonzero(self._dice < self.log_chances)) < count:
            self._extend(_SURVEY)
        return kept[:count]


@dataclass(frozen=True)
class _Weights:
    """Four log weights of each evaluation."""

    exact: Floats
    expected: Floats  # of the exact one, before θ was drawn
    guessed: Floats  # by the target
    sampled: Floats  # the same, under the ceiling

    @classmethod
    def of(cls, evaluations: list[Evaluation], survey: _Survey) -> "_Weights":
        kept = survey.kept(len(evaluations))
        log_chances = survey.log_chances[kept]
        guessed = survey.log_weights[kept] - log_chances
        selection = guessed - survey.values[kept]
        laplace = [each.laplace for each in evaluations if each.laplace is not None]
        exact = selection + [each.value for each in evaluations]
        expected = selection + laplace if laplace else guessed
        return cls(exact, expected, guessed, survey.capped[kept] - log_chances)

    @property
    def starved(self) -> float:
        """Where θ's Gaussian is far off, nearly every weight is tiny, and the rest look even."""
        excess = self.exact - logsumexp(self.exact) - (self.expected - logsumexp(self.expected))
        return float(normalised(self.expected) @ (excess < -_STARVED_NATS))

    @property
    def show_skew(self) -> bool:
        """Draws that starve on a posterior's short side also miss its long one, unseen."""
        return self.starved > _SOUND_STARVED + 3 * np.sqrt(_SOUND_STARVED / len(self.exact))

    def fall_short_of(self, efficiency: float) -> bool:
        """What q alone costs is left out, since another way to evaluate would not mend it."""
        is_uneven = effective_size(self.exact) < efficiency * effective_size(self.guessed)
        return is_uneven or self.starved > MOST_STARVED


def check(attempt: Attempt, goal: Goal, using: Resources) -> Importance:
    """Evaluate points until the goal is met, or until the attempt proves a poor way to meet it."""
    tried, evaluator, least_efficiency, assumes_gaussian = attempt
    survey, gave_up, batch = _Survey(tried, using), False, _BATCHES[1]
    evaluations: list[Evaluation] = []
    while not gave_up and len(evaluations) < goal.most:
        kept = survey.kept(min(len(evaluations) + batch, goal.most))
        fresh = survey.points[kept[len(evaluations) :]]
        seeds = using.rng.integers(2**62, size=len(fresh)).tolist()
        evaluations += using.team.map(evaluator, list(zip(fresh, seeds, strict=True)))
        weights = _Weights.of(evaluations, survey)
        error, ess = _distance(weights.exact, weights.sampled), effective_size(weights.exact)
        done = min(
            ess / goal.draws, (goal.error / (error + 1e-9)) ** 2, len(evaluations) / goal.fewest
        )
        using.progress(Stage.CHECK, f"{ess:.0f} effective draws, error {error:.3f}", done)
        gave_up = assumes_gaussian and weights.show_skew
        if gave_up or done >= 1:
            break
        batch = int(np.clip(len(evaluations) * (1 / done - 1), *_BATCHES))
        if least_efficiency is not None and len(evaluations) >= _TRIAL_EVALUATIONS:
            gave_up = weights.fall_short_of(least_efficiency)

    posterior = normalised(survey.capped)
    survey_log_z = float(logsumexp(survey.capped) - np.log(len(posterior)))
    return Importance(
        survey_log_z=survey_log_z,
        survey_error=float(np.sqrt(max(posterior @ posterior - 1 / len(posterior), 0))),
        ceiling=survey.ceiling,
        information=float(posterior @ np.minimum(survey.against_q, survey.ceiling) - survey_log_z),
        correction=float(logsumexp(weights.exact) - logsumexp(weights.sampled)),
        correction_error=error,
        blames_surrogate=_distance(weights.expected, weights.sampled) > error / 2,
        starved=weights.starved,
        shift=_shift(survey.points[kept], normalised(weights.exact), normalised(weights.sampled)),
        ess=ess,
        pareto_k=pareto_k(weights.exact),
        evaluations=evaluations,
        log_weights=weights.exact,
        guesses=survey.values[kept],
        calls=len(posterior) + sum(each.calls for each in evaluations),
        gave_up=gave_up,
    )


def _distance(log_weights: Floats, others: Floats) -> float:
    """Return the standard error of the log ratio of two sums over the same points."""
    return float(np.linalg.norm(normalised(log_weights) - normalised(others)))


def _shift(points: Floats, exact: Floats, approximate: Floats) -> float:
    spread = np.sqrt(exact @ (points - exact @ points) ** 2) + 1e-300
    return float(np.abs((exact - approximate) @ points / spread).max())
