"""The main job: every span and model of a configuration, over whatever ranks there are."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from bayescal_ns.config.load import Config, ConfigSource, load_config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.samplers.engine import source_of
from bayescal_ns.parallel.team import Team, assemble
from bayescal_ns.pipeline.arrangement import arrange, describe_team
from bayescal_ns.pipeline.inputs import Inputs, working
from bayescal_ns.pipeline.job import Job
from bayescal_ns.pipeline.limits import out_of_reach
from bayescal_ns.pipeline.outputs import write_summaries
from bayescal_ns.pipeline.resume import Resumer
from bayescal_ns.progress import log
from bayescal_ns.results.finished import Finished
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


def _lead(config: Config, store: Store, team: Team, overwrite: bool, report: bool) -> Run:
    inputs = Inputs(config)
    spans = inputs.dataset.spans
    team, sharing, engine = arrange(config, len(spans), team)
    counts = f"{len(spans)} fit(s) of {len(config.competitors)} model(s)"
    log.info("%s; %s; %s", counts, source_of(engine), describe_team(team, sharing))
    for remark in out_of_reach(config.sampler):
        log.warning("%s", remark)
    job = Job(inputs, store, engine, Resumer(config, store, overwrite), sharing)
    with store.claimed():
        for span in spans:
            job.resumer.check_settings(span.key)
        skipped = job.run_all(team)
        if len(skipped) == len(spans):
            raise BayesCalError(next(iter(skipped.values())))
        write_summaries(inputs, store, [s.key for s in spans if s.key not in skipped], skipped)
        if report:
            # Matplotlib takes a second to import.
            from bayescal_ns.report.write import write_report

            write_report(Finished(store.root), (), team)
    return Run(store.root)
