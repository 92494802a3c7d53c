"""Decide how a job's ranks, or else its machine's cores, divide the work."""

from enum import Enum

from bayescal_ns.config.load import Config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.samplers.engine import Engine, source_of
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.parallel.cores import Cores, Memory, can_fork, usable_cores
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline import memory
from bayescal_ns.pipeline.limits import out_of_reach
from bayescal_ns.progress import log

_RANKS_PER_MODEL = 2
"""With more, so many would idle that sharing each model's calls is faster."""


class Sharing(Enum):
    """The values of ``[sampler] parallel``."""

    fits = "each taking whole fits"
    models = "each taking whole models"
    shared = "sharing each fit"


def arrange_aloud(
    config: Config, n_spans: int, team: Team, noun: str
) -> tuple[Team, Sharing, Engine | None]:
    """As `arrange`, and say what was decided. ``noun`` is what a span is called."""
    team, sharing, engine = arrange(config, n_spans, team)
    counts = f"{n_spans} {noun}(s) of {len(config.competitors)} model(s)"
    log.info("%s; %s; %s", counts, source_of(engine), describe_team(team, sharing))
    for remark in out_of_reach(config.sampler):
        log.warning("%s", remark)
    return team, sharing, engine


def arrange(config: Config, n_spans: int, team: Team) -> tuple[Team, Sharing, Engine | None]:
    """Return who works, how they share the work, and an engine that suits that."""
    sampler, n_models = config.sampler, len(config.competitors)
    if team.size == 1:
        wanted = (sampler.processes or usable_cores()) if can_fork() else 1
        if (cores := min(wanted, n_spans * n_models)) > 1:
            team = Cores(cores, Memory(memory.available_bytes(config)))
        by_fit = n_spans >= min(team.workers, n_models)
        return (
            team,
            Sharing.fits if by_fit else Sharing.models,
            choose_engine(sampler.engine, False),
        )
    sharing = _for_ranks(config, n_spans, team.size)
    if sharing != Sharing.shared:
        try:
            return team, sharing, choose_engine(sampler.engine, parallel=False)
        except BayesCalError as error:
            if sampler.parallel != "auto":
                raise
            log.info("the ranks cannot take whole %s: %s", sharing.name, error)
    return team, Sharing.shared, choose_engine(sampler.engine, parallel=True)


def _for_ranks(config: Config, n_spans: int, n_ranks: int) -> Sharing:
    sampler, n_models = config.sampler, len(config.competitors)
    if sampler.parallel != "auto":
        return Sharing[sampler.parallel]
    # Whole fits scale perfectly, so long as there are enough to keep the ranks busy.
    if n_spans >= n_ranks:
        return Sharing.fits
    # Without a surrogate the sampler takes nearly all the time, and PolyChord shares that well.
    sampler_dominates = sampler.surrogate is False or not sampler.repartition
    if n_models > 1 and n_ranks <= _RANKS_PER_MODEL * n_models and not sampler_dominates:
        return Sharing.models
    return Sharing.shared


def describe_team(team: Team, sharing: Sharing) -> str:
    if team.size > 1:
        return f"{team.size} ranks, {sharing.value}"
    return f"up to {team.workers} processes" if team.workers > 1 else "one process"
