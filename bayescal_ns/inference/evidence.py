"""The evidence of one problem: pilot, repartition, importance check and nested sampling."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference import diagnostics, importance
from bayescal_ns.inference.chains import in_order, summarise
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.mixture import Mixture, normalised
from bayescal_ns.inference.plan import load_plan, make_plan, save_plan
from bayescal_ns.inference.problem import Problem
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.samplers.engine import Engine, Task
from bayescal_ns.inference.targets import Plain, Points, Target
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress

MOST_LIVE_POINTS, FINEST_TARGET_ERROR = 5000, 0.02
"""Unless the user asks for more, and about the error that so many leave."""
_PLAIN_LIVE_POINTS = 200
_CEILING_SLOPE = 1e-3
_SPARE_NATS = 2.0
"""After repartition the run compresses q by the posterior's information and this much more.
Its last live points then hold the rest of the mass, and count in full."""


@dataclass(frozen=True)
class Sampling:
    """The nested run behind an evidence, and its check."""

    check_log_z: float
    check_error: float
    check: importance.Importance
    correction: float  # as it was added to the sampler's ln Z
    insertion_p: float
    stand_in: str | None  # what the sampler saw in the place of the exact likelihood
    used_surrogate: bool
    live_points: int
    chain: Points  # the dead points
    contours: Floats  # (point, 2): ln L′ at death and at birth, with the correction


@dataclass(frozen=True)
class Evidence:
    log_z: float
    error: float
    calls: int
    warnings: list[str]
    draws: Points  # from the joint posterior; with the exact ln L, if there was sampling
    weights: Floats  # of the draws
    best_h: Floats  # the pilot's peak
    best_theta: Floats
    sampling: Sampling | None

    def with_log_prior(self, paid: float) -> "Evidence":
        """Return the evidence under a prior that is smaller by a constant factor."""
        sampling = self.sampling and replace(
            self.sampling,
            check_log_z=self.sampling.check_log_z + paid,
            contours=self.sampling.contours + paid,
        )
        return replace(self, log_z=self.log_z + paid, sampling=sampling)


@dataclass(frozen=True)
class _OnCube:
    """Posterior repartitioning (Chen et al. 2019): ln L′ = ln(L π / q), on the unit cube."""

    target: Target
    proposal: Mixture
    problem: Problem | LargeProblem
    ceiling: float

    def __call__(self, cube: Floats) -> float:
        y = self.proposal.from_cube(cube)
        value = self.target(y)
        if not isinstance(self.target, Plain):
            value -= float(self.proposal.log_over_prior(y[None])[0])
        if math.isnan(value) or value == math.inf:
            values = self.problem.show(y[: self.problem.n_hyper])
            raise BayesCalError(f"ln L is {value} at {values or 'some gains'}; narrow the priors")
        if value > self.ceiling:
            # A level top would leave a sampler no higher point to find.
            value = self.ceiling + _CEILING_SLOPE * math.log1p(value - self.ceiling)
        # PolyChord redraws a point at or below −1e30, which would renormalise Z.
        return value if value > -1e25 else -1e25 * (1 + min(math.log(value / -1e25), 800))


def compute_evidence(
    problem: Problem | LargeProblem,
    settings: SamplerSettings,
    engine: Engine,
    team: Team,
    seed: int,
    folder: Path,
    progress: Progress,
) -> Evidence:
    """Run every step, or resume from what ``folder`` holds."""
    plan = load_plan(problem, folder)
    if plan is None:
        plan = make_plan(problem, settings, Resources(team, np.random.default_rng(seed), progress))
        save_plan(plan, problem, folder)
    check, plain = plan.check, not settings.repartition
    target: Target = plan.repartition.target
    if plain:
        assert not isinstance(problem, LargeProblem)
        target = Plain(problem)
    proposal = Mixture.centred(target.ndim, [1.0], [1.0]) if plain else plan.repartition.proposal
    live_points = settings.live_points or max(_live_points(check, settings), 4 * proposal.cube_ndim)
    scratch = folder / engine.source.replace(" ", "-")
    scratch.mkdir(exist_ok=True)
    function = _OnCube(target, proposal, problem, math.inf if plain else check.ceiling)
    most_dead = None if plain else int(live_points * (check.information + _SPARE_NATS))
    task = Task(function, proposal.cube_ndim, live_points, most_dead, seed, scratch, progress)
    dead = in_order(engine.sample(task, team))
    summary = summarise(dead, live_points, seed)

    y = np.array([proposal.from_cube(cube) for cube in dead.cube])
    values = dead.log_likelihood + proposal.log_over_prior(y)
    chain = target.points(y, values, np.random.default_rng(seed))
    check_error = math.hypot(check.survey_error, check.correction_error)
    if plain:
        correction, error, gap_error = 0.0, summary.error, math.hypot(summary.error, check_error)
        draws, weights, found = chain, normalised(summary.log_weights), [*plan.about_fit]
    else:
        correction, error = check.correction, math.hypot(summary.error, check.correction_error)
        gap_error = math.hypot(summary.error, check.survey_error)
        draws, weights = _joint_draws(check)
        found = [*plan.about_fit, *plan.about_proposal]
    log_z = summary.log_z + correction
    found += diagnostics.about_sampling(summary, log_z - check.log_z, gap_error)
    sampling = Sampling(
        check_log_z=check.log_z,
        check_error=check_error,
        check=check,
        correction=correction,
        insertion_p=summary.insertion_p,
        stand_in=target.stand_in,
        used_surrogate=settings.surrogate is not False and target.stand_in is not None,
        live_points=live_points,
        chain=chain,
        contours=np.column_stack([dead.log_likelihood, dead.birth]) + correction,
    )
    return Evidence(
        log_z=log_z,
        error=error,
        calls=plan.calls + dead.calls,
        warnings=found,
        draws=draws,
        weights=weights,
        best_h=plan.best[0],
        best_theta=plan.best[1],
        sampling=sampling,
    )


def _live_points(check: importance.Importance, settings: SamplerSettings) -> int:
    """Skilling's (2006) error is √(information / live points); it gets 0.7 of the target."""
    if not settings.repartition:
        return _PLAIN_LIVE_POINTS
    wanted = (check.information + 0.4) / (0.7 * settings.target_error) ** 2
    # More live points cannot mend a target that the check has rejected.
    return int(np.clip(wanted, 100, MOST_LIVE_POINTS if diagnostics.is_reliable(check) else 300))


def _joint_draws(check: importance.Importance) -> tuple[Points, Floats]:
    """Where the mean of θ at each h is known, the draws are shifted to have the mean of those.

    That is Rao and Blackwell's estimate. The draws' own mean is noisier, by σ / √ESS in every mode.
    """
    evaluations, totals = check.evaluations, normalised(check.log_weights)
    pairs = zip(evaluations, totals, strict=True)
    weights = np.concatenate([total * normalised(each.log_weights) for each, total in pairs])
    theta = np.concatenate([each.thetas for each in evaluations])
    if means := [each.mean for each in evaluations if each.mean is not None]:
        theta += totals @ means - weights @ theta
    h = np.array([each.h for each in evaluations for _ in each.thetas])
    return Points(h, theta, np.concatenate([each.log_likelihoods for each in evaluations])), weights
