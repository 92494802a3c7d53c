"""All that precedes nested sampling: the pilot, q and the importance check."""

import pickle
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.atomic import replacing
from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.inference import doubts, importance, repartition
from bayescal_ns.inference.large.anchor import find_anchor
from bayescal_ns.inference.large.emulation import Anchored, emulate
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.pilot import Pilot, run_pilot
from bayescal_ns.inference.problem import Problem
from bayescal_ns.inference.repartition import Repartition, Resources
from bayescal_ns.progress import log

_CHEAP_CALL_FLOPS = 2e7
"""With no hyperparameters, the sampler gets the exact ln L if one call costs less than this."""
# Points of the check also give the gains' errors, so this much is spent even if ln Z needs less.
_CHECK_FLOPS = 5e10
_LARGE_VISITS = 100, 300
"""The range of the least number. Under 100 pairs give neither ln Z's error nor the gains'."""


@dataclass(frozen=True)
class Plan:
    """Stored with the run, because a resumed run must use the same q."""

    repartition: Repartition
    check: importance.Importance
    pilot_doubts: list[str]
    best: tuple[Floats, Floats]
    calls: int


def make_plan(problem: Problem | LargeProblem, settings: SamplerSettings, using: Resources) -> Plan:
    if isinstance(problem, LargeProblem):
        return _make_large_plan(problem, settings, using)
    pilot = run_pilot(problem, using.rng, using.progress)
    spent = 0
    for chosen in _attempts(pilot, settings, using):
        wanted, limits = 0.4 * settings.target_error, _check_limits(pilot)
        check = importance.check(chosen, wanted, limits, not spent, using)
        spent += chosen.calls + check.calls
        good = doubts.is_reliable(check) and check.correction_error < 0.7 * settings.target_error
        if good or not check.blames_surrogate:
            break
        # Each exact point teaches the next surrogate where this one went wrong.
        pilot.visits += check.visits[:200]
    if problem.n_hyper:
        pilot.try_point(max([*pilot.visits, *check.visits], key=lambda visit: visit.laplace).h)
    best = pilot.h, pilot.anchor.theta
    return Plan(chosen, check, list(doubts.about_pilot(pilot)), best, pilot.calls + spent)


def _make_large_plan(problem: LargeProblem, settings: SamplerSettings, using: Resources) -> Plan:
    anchor = find_anchor(problem, using)
    visit_flops = 2 * problem.call_flops(anchor.h) + len(anchor.posterior.mode) ** 3 / 3
    fewest = int(np.clip(_CHECK_FLOPS / visit_flops, *_LARGE_VISITS))
    # Visits are costly, so they may leave as much of the error as the sampler does.
    wanted, limits = 0.7 * settings.target_error, (fewest, 3 * fewest)
    with using.team.sharing(anchor):
        chosen = emulate(anchor, using)
        check = importance.check(chosen, wanted, limits, False, using)
    assert isinstance(chosen.target, Anchored)
    # The sampler has no use for the curvature, which may take gigabytes.
    chosen = replace(chosen, target=replace(chosen.target, anchor=None))
    best = anchor.h, problem.theta(anchor.posterior.theta)
    calls = anchor.calls + chosen.calls + check.calls
    return Plan(chosen, check, list(doubts.about_anchor(anchor)), best, calls)


def _attempts(pilot: Pilot, settings: SamplerSettings, using: Resources) -> Iterator[Repartition]:
    """Yield ways to repartition, each for use if the check rejects the one before."""
    if not pilot.problem.n_hyper:
        cheap = pilot.problem.call_flops(pilot.h) < _CHEAP_CALL_FLOPS
        exact = cheap if settings.surrogate == "auto" else not settings.surrogate
        yield repartition.for_parameters(pilot, exact)
    elif settings.surrogate is False:
        yield repartition.without_surrogate(pilot, using)
    else:
        for _ in range(3):
            yield repartition.with_surrogate(pilot, using)


def _check_limits(pilot: Pilot) -> tuple[int, int]:
    """Return the fewest and the most exact points. Without hyperparameters each is one call."""
    problem = pilot.problem
    cost = problem.call_flops(pilot.h)
    if problem.n_hyper:
        cost = 2 * cost + 3 * problem.factor_flops(pilot.h)
    fewest, most = (300, 800) if problem.n_hyper else (2000, 4000)
    affordable = _CHECK_FLOPS / cost
    return int(np.clip(affordable, 100 if problem.n_hyper else 400, fewest)), most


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
