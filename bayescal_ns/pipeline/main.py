"""The main job: every span and model of a configuration, over whatever ranks there are."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from bayescal_ns.config.load import Config, ConfigSource, load_config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.samplers.engine import Engine, source_of
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.parallel.team import Team, assemble
from bayescal_ns.pipeline.inputs import Inputs, working
from bayescal_ns.pipeline.job import Job
from bayescal_ns.pipeline.outputs import write_summaries
from bayescal_ns.pipeline.resume import Resumer
from bayescal_ns.progress import log
from bayescal_ns.results.store import Store
from bayescal_ns.runs import Run


def run(
    config: ConfigSource,
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: bool = True,
    report: bool = True,
    models: str | Sequence[str] = (),
    quick: bool = False,
) -> Run | None:
    """Compare the models of a configuration, and write the results. A repeated call resumes.

    Parameters
    ----------
    config
        A TOML file, or a dictionary of the same shape. A dictionary may hold pyuvdata objects in
        place of paths, and plug-in instances in place of tables.
    output
        The run folder. By default ``NAME-results`` in the working folder, for ``NAME.toml``.
    overwrite
        Replace stored results whose inputs have changed, rather than stop.
    progress
        Print progress to standard error.
    report
        Write report.html and its figures.
    models
        Fit only these of the configuration's models.
    quick
        Give gains, errors and an approximate evidence at the peak, with no sampling.

    Returns
    -------
    The results. Under MPI every rank calls this, and all but rank 0 get None.
    """
    team, names = assemble(), [models] if isinstance(models, str) else list(models)
    parsed = team.together(lambda: load_config(config).narrowed(names, quick))
    if output is None:
        output = f"{'bayescal' if isinstance(config, Mapping) else Path(config).stem}-results"
    with working(progress):
        return team.lead(partial(_lead, parsed, Store(Path(output)), team, overwrite, report))


def _arrange(config: Config, n_spans: int, team: Team) -> tuple[bool, Engine | None]:
    """Decide whether each rank takes whole fits, and return that with the engine."""
    name, wish = config.sampler.engine, config.sampler.parallel
    if team.size == 1:
        return False, choose_engine(name, parallel=False)
    # Whole fits scale perfectly, so long as there are enough to keep the ranks busy.
    if wish == "fits" or (wish == "auto" and n_spans >= team.size):
        try:
            return True, choose_engine(name, parallel=False)
        except BayesCalError as error:
            if wish == "fits":
                raise
            log.info("the ranks cannot take whole fits: %s", error)
    return False, choose_engine(name, parallel=True)


def _lead(config: Config, store: Store, team: Team, overwrite: bool, report: bool) -> Run:
    inputs = Inputs(config)
    spans = inputs.dataset.spans
    whole_fits, engine = _arrange(config, len(spans), team)
    how = "each taking whole fits" if whole_fits else "sharing each fit"
    ranks = f"{team.size} ranks, {how}" if team.size > 1 else "one process"
    n_models = len(config.competitors)
    log.info("%d fit(s) of %d model(s); %s; %s", len(spans), n_models, source_of(engine), ranks)
    job = Job(inputs, store, engine, Resumer(config, store, overwrite))
    with store.claimed():
        for span in spans:
            job.resumer.check_settings(span.key)
        if whole_fits:
            reasons = team.map(partial(job.run, team=Team()), spans)
        else:
            reasons = [job.run(span, team) for span in spans]
        skipped = {span.key: why for span, why in zip(spans, reasons, strict=True) if why}
        if len(skipped) == len(spans):
            raise BayesCalError(next(iter(skipped.values())))
        write_summaries(inputs, store, [s.key for s in spans if s.key not in skipped], skipped)
        finished = Run(store.root)
        if report:
            finished.write_report()
    return finished
