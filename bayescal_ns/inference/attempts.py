"""Ways to sample a small problem, cheapest first. Each is used if the check rejects the last."""

from collections.abc import Callable, Generator
from functools import partial

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.inference.emulation import TOLERANCE, Along, Part, emulate, miss
from bayescal_ns.inference.evaluations import Climbing, Predicting, fit_axes
from bayescal_ns.inference.importance import Attempt, Importance
from bayescal_ns.inference.marginal import Marginal
from bayescal_ns.inference.mixture import Mixture, normalised
from bayescal_ns.inference.pilot import Pilot
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import Repartition, Whitened

_SURROGATE = "a surrogate for ln Z at each value of the hyperparameters"
_LAPLACE = "Laplace's method for the gains"
_CHEAP_CALL_FLOPS = 2e7
"""With no hyperparameters, the sampler gets the exact ln L if one call costs less than this."""
_LARGEST_BASELINE = 150
"""Beyond this many parameters, conditioning on the prior is too slow for every sampler call."""
_PRIOR_COMPONENTS = 5
"""The whole q has the product of two parts' components, and each call of the sampler sums them."""
_MOVE_NATS = 10.0
"""A point this far above the best fit becomes the best fit."""
_MOST_MOVES, _MOST_RETRAININGS = 3, 2
_EFFORT = 2
"""Half of the hyperparameters are few, so a round of training can afford more points on each."""
_GOOD, USABLE = 0.6, 0.25
"""The efficiency that an attempt must reach: more if the next costs little extra for each draw."""
_WARMTH = 0.7
"""The power of the likelihood at which the probes are drawn."""
_PROBES_PER_HYPER, _PROBES, _CANDIDATES = 7, (24, 48), 250
"""Climbs at draws of the posterior: their range, and the draws of q that they are picked from."""
_SUSPECTS, _SURPRISE_NATS = 2, 1.0
"""A failed check's heaviest points that are climbed from, and how low the target may be there."""
_LESSONS = 200
"""The exact points of a failed check that teach the next surrogate."""


_Seen = list[tuple[Floats, float]]
"""Every h at which the Laplace evidence was computed, with that."""
Attempts = Generator[Attempt, Importance, None]


def attempts(pilot: Pilot, settings: SamplerSettings, using: Resources) -> Attempts:
    """Yield attempts. Each is answered with the check that rejected it."""
    if not pilot.problem.n_hyper:
        return _of_parameters(pilot, settings)
    return _of_hypers(pilot, settings.surrogate is not False, using)


def _of_parameters(pilot: Pilot, settings: SamplerSettings) -> Attempts:
    """q is standard normal, slightly widened and with a tail: the target's axes do the rest."""
    cheap = pilot.problem.call_flops(pilot.h) < _CHEAP_CALL_FLOPS
    exact_at_once = cheap if settings.surrogate == "auto" else not settings.surrogate
    for exact in [True] if exact_at_once else [False, True]:
        target = Whitened.fit(pilot.problem, pilot.best_fit, exact, settings.surrogate is False)
        step = 1 / np.sqrt(target.ndim)
        proposal = Mixture.centred(target.ndim, [0.85, 0.15], [1 + 0.15 * step, 1 + 1.5 * step])
        chosen = Repartition(target, proposal, 2 * len(pilot.best_fit.mode))
        yield Attempt(chosen, target.evaluate, None if exact else _GOOD)


def _of_hypers(pilot: Pilot, surrogate: bool, using: Resources) -> Attempts:
    seen: _Seen = []
    chosen = _in_halves(pilot, seen, using) if surrogate else _by_laplace(pilot, using)
    probes = warm_draws(chosen, using.rng)
    predicting, found = Predicting.fit(pilot.marginal, probes, using)
    pilot.calls += len(probes)
    tests = [*zip(probes, found, strict=True), *((t.h, t.laplace) for t in pilot.weighty_maxima)]
    seen += tests
    if surrogate:
        guessed, true = np.array([(chosen.target(h), value) for h, value in tests]).T
        if miss(guessed + np.median(true - guessed), true) < TOLERANCE:
            check = yield Attempt(chosen, predicting, _GOOD, assumes_gaussian=True)
            _learn(pilot, check, seen, using)
            chosen = chosen._replace(calls=0)
        chosen = _as_a_whole(pilot, chosen, seen, using)
    check = yield Attempt(chosen, predicting, USABLE, assumes_gaussian=True)
    if surrogate and (_learn(pilot, check, seen, using) or check.blames_surrogate):
        chosen = _as_a_whole(pilot, chosen._replace(calls=0), seen, using)
        yield Attempt(chosen, predicting, USABLE, assumes_gaussian=True)

    del predicting
    at = pilot.marginal.climb(pilot.h)
    climbing = Climbing(pilot.marginal, fit_axes(at, at.likelihood))
    chosen = chosen._replace(calls=at.likelihood.calls)
    for _ in range(_MOST_RETRAININGS if surrogate else 0):
        check = yield Attempt(chosen, climbing, USABLE)
        chosen = chosen._replace(calls=0)
        if not (_learn(pilot, check, seen, using) or check.blames_surrogate):
            break
        seen += [(v.h, v.laplace) for v in check.evaluations[:_LESSONS] if v.laplace is not None]
        chosen = _as_a_whole(pilot, chosen, seen, using)
    yield Attempt(chosen, climbing, None)


def _learn(pilot: Pilot, failed: Importance, seen: _Seen, using: Resources) -> bool:
    """Climb from the heaviest points of a failed check; return whether the target was low there.

    Otherwise the next check might pass only because it happened to miss them.
    """
    heaviest = np.argsort(-failed.log_weights)[:_SUSPECTS]
    starts = [failed.evaluations[index].h for index in heaviest]
    found = using.team.map(pilot.marginal, starts)
    pilot.climb_from(starts, using)
    seen += [
        *zip(starts, found, strict=True),
        *((t.h, t.laplace) for t in pilot.maxima[-_SUSPECTS:]),
    ]
    return bool(np.max(found - failed.guesses[heaviest]) > _SURPRISE_NATS)


def _by_laplace(pilot: Pilot, using: Resources) -> Repartition:
    every = np.ones(len(pilot.h), bool)
    whole = Part(every, partial(_as_row, pilot.marginal), None, _seeds(pilot, every))
    return emulate([whole], 0.0, _LAPLACE, using)._replace(is_surrogate=False)


def _as_row(function: Callable[[Floats], float], h: Floats) -> Floats:
    return np.array([function(h)])


def _feature_row(marginal: Marginal, with_baseline: bool, h: Floats) -> Floats:
    baseline = marginal.by_prior(h) if with_baseline else 0.0
    return np.concatenate([[baseline], marginal.problem.features(h)])


def _seeds(pilot: Pilot, own: Bools) -> Mixture:
    maxima = pilot.weighty_maxima
    roots = np.array([np.diag(maximum.widths[own]) for maximum in maxima])
    return Mixture(
        np.full(len(maxima), 1 / len(maxima)), np.array([t.h[own] for t in maxima]), roots
    )


def _in_halves(pilot: Pilot, seen: _Seen, using: Resources) -> Repartition:
    """Take the prior's hyperparameters and the likelihood's as independent, about the best fit."""
    of_prior, calls = pilot.problem.prior_hypers, 0
    for _ in range(_MOST_MOVES):
        marginal, h, level = pilot.marginal, pilot.h, pilot.best_fit.log_evidence
        parts = []
        if not of_prior.all():
            features = Along(partial(_feature_row, marginal, False), h, ~of_prior)
            exact, seeds = Along(marginal, h, ~of_prior), _seeds(pilot, ~of_prior)
            parts, level = [Part(~of_prior, features, exact, seeds, _EFFORT)], 0.0
        if of_prior.any():
            parts, level = [*parts, _prior_part(pilot)], level - marginal.by_prior(h)
        chosen = emulate(parts, level, _SURROGATE, using)
        calls += chosen.calls
        if not of_prior.all():
            seen += zip(map(exact.whole, parts[0].points), parts[0].values, strict=True)
        if not _move_to_best(pilot, seen):
            break
        pilot.settle(using)
    return chosen._replace(calls=calls)


def _prior_part(pilot: Pilot) -> Part:
    """The best fit's quadratic gives the effect of the prior on θ, however many peaks that has."""
    marginal, own = pilot.marginal, pilot.problem.prior_hypers
    exact, seeds = Along(marginal.by_prior, pilot.h, own), _seeds(pilot, own)
    components = None if own.all() else _PRIOR_COMPONENTS
    if _has_baseline(pilot):
        return Part(own, partial(_as_row, exact), None, seeds, components=components)
    features = Along(partial(_feature_row, marginal, False), pilot.h, own)
    return Part(own, features, exact, seeds, 2 * _EFFORT, components)


def _has_baseline(pilot: Pilot) -> bool:
    return bool(pilot.problem.prior_hypers.any()) and len(pilot.best_fit.theta) <= _LARGEST_BASELINE


def _move_to_best(pilot: Pilot, seen: _Seen) -> bool:
    """Return whether that gained so much that what rests on the old best fit is out of date."""
    before = pilot.height
    if seen:
        pilot.try_point(max(seen, key=lambda each: each[1] - 0.5 * each[0] @ each[0])[0])
    return pilot.height > before + _MOVE_NATS


def _as_a_whole(pilot: Pilot, last: Repartition, seen: _Seen, using: Resources) -> Repartition:
    """Train one surrogate on all the hyperparameters, and add its points to ``seen``."""
    _move_to_best(pilot, seen)
    marginal, every = pilot.marginal, np.ones(len(pilot.h), bool)
    describe = partial(_feature_row, marginal, _has_baseline(pilot))
    part = Part(every, describe, marginal, last.proposal.blended(_seeds(pilot, every), 0.3))
    part.points, part.values = [h for h, _ in seen], [value for _, value in seen]
    chosen = emulate([part], 0.0, _SURROGATE, using)
    seen[:] = zip(part.points, part.values, strict=True)
    return chosen._replace(calls=last.calls + chosen.calls)


def warm_draws(chosen: Repartition, rng: np.random.Generator) -> Floats:
    """Draw from a little beyond the target's posterior, where its faults show first."""
    points = chosen.proposal.sample(_CANDIDATES, rng)
    values = _WARMTH * np.array([chosen.target(h) for h in points])
    odds = normalised(values - chosen.proposal.log_over_prior(points)) + 1e-300
    count = np.clip(_PROBES_PER_HYPER * points.shape[1], *_PROBES)
    return points[rng.choice(len(points), count, replace=False, p=odds)]
