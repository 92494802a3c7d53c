"""All that precedes nested sampling: the pilot, q and the importance check."""

import pickle
import shutil
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.atomic import replacing
from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.inference import diagnostics, importance
from bayescal_ns.inference.attempts import attempts
from bayescal_ns.inference.importance import Attempt, Goal, Importance
from bayescal_ns.inference.large.attempts import large_attempts
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.large.search import FOR_SAMPLING, find_peak
from bayescal_ns.inference.pilot import run_pilot
from bayescal_ns.inference.problem import Problem
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import Repartition
from bayescal_ns.progress import log

DRAWS, LARGE_DRAWS = 1000, 500
"""Effective ones, unless the user asks for another number."""
_FEWEST_EVALUATIONS = 100
"""Fewer give neither the error of ln Z nor those of the gains."""
_MOST_EVALUATIONS_PER_DRAW = 4
_DENSE_FLOPS, _LARGE_FLOPS = 4e12, 2e12
"""What the draws may cost, unless the user asks for a number: a few minutes. A large problem's
count leaves out much of its time."""


@dataclass(frozen=True)
class Plan:
    """Stored with the run, because a resumed run must use the same q."""

    repartition: Repartition
    check: Importance
    about_fit: list[str]  # warnings that hold however the problem is sampled
    about_proposal: list[str]  # and those that hold where q stands in for the prior
    best: tuple[Floats, Floats]
    calls: int


def make_plan(problem: Problem | LargeProblem, settings: SamplerSettings, using: Resources) -> Plan:
    if isinstance(problem, LargeProblem):
        return _make_large_plan(problem, settings, using)
    pilot = run_pilot(problem, using)
    draws = settings.draws or affordable_draws(pilot.evaluation_flops)
    most = _MOST_EVALUATIONS_PER_DRAW * max(draws, 2 * _FEWEST_EVALUATIONS)
    goal = Goal(0.4 * settings.target_error, draws, _FEWEST_EVALUATIONS, most)
    chosen, check, spent = _first_good(attempts(pilot, settings, using), goal, using)
    about_proposal = [
        *diagnostics.about_modes(pilot),
        *diagnostics.about_peaks(pilot, chosen, check.survey_log_z),
        *diagnostics.about_check(check),
    ]
    best = pilot.h, pilot.best_fit.theta
    about_fit = list(diagnostics.about_pilot(pilot))
    return Plan(chosen, check, about_fit, about_proposal, best, pilot.calls + spent)


def _first_good(
    ways: Generator[Attempt, Importance, None], goal: Goal, using: Resources
) -> tuple[Repartition, Importance, int]:
    """Return the first attempt that passes its check, or else the last, and the calls of all."""
    attempt, spent = next(ways), 0
    while True:
        check = importance.check(attempt, goal, using)
        spent += attempt.repartition.calls + check.calls
        is_good = diagnostics.is_reliable(check) and not check.gave_up
        if is_good or attempt.least_efficiency is None:
            return attempt.repartition, check, spent
        attempt = ways.send(check)


def affordable_draws(evaluation_flops: float) -> int:
    return int(np.clip(_DENSE_FLOPS / evaluation_flops, _FEWEST_EVALUATIONS, DRAWS))


def affordable_large_draws(call_flops: float, n_modes: int) -> int:
    return int(
        np.clip(_LARGE_FLOPS / (call_flops + n_modes**3 / 3), _FEWEST_EVALUATIONS, LARGE_DRAWS)
    )


def _make_large_plan(problem: LargeProblem, settings: SamplerSettings, using: Resources) -> Plan:
    peak = find_peak(problem, using, FOR_SAMPLING)
    affordable = affordable_large_draws(problem.call_flops(peak.h), len(peak.posterior.mode))
    draws = settings.draws or affordable
    # Evaluations are costly, so they may leave as much of the error as the sampler does.
    goal = Goal(
        0.7 * settings.target_error, draws, _FEWEST_EVALUATIONS, 3 * max(draws, _FEWEST_EVALUATIONS)
    )
    ways = large_attempts(peak, using, is_direct=settings.surrogate is False)
    with using.team.sharing(peak):
        chosen, check, spent = _first_good(ways, goal, using)
    best = peak.h, problem.theta(peak.posterior.theta)
    calls = peak.calls + spent
    about_fit, about_proposal = diagnostics.about_joint_peak(peak), diagnostics.about_check(check)
    return Plan(chosen, check, list(about_fit), list(about_proposal), best, calls)


def save_plan(plan: Plan, problem: object, folder: Path) -> None:
    with replacing(folder / "plan.pickle") as scratch, scratch.open("wb") as file:
        pickler = pickle.Pickler(file)
        pickler.persistent_id = lambda obj: "problem" if obj is problem else None  # type: ignore[method-assign]
        pickler.dump(plan)


def load_plan(problem: object, folder: Path) -> Plan | None:
    """Return the stored plan. Without one, any checkpoint belongs to an unknown q, and goes."""
    try:
        with (folder / "plan.pickle").open("rb") as file:
            unpickler = pickle.Unpickler(file)
            unpickler.persistent_load = lambda _: problem  # type: ignore[method-assign]
            return unpickler.load()
    except FileNotFoundError:
        pass
    except Exception as error:
        log.warning("%s: unreadable checkpoint (%s); this model starts again", folder, error)
    shutil.rmtree(folder, ignore_errors=True)
    return None
