"""The work on one span: fit each model that is not finished yet."""

import time
import zlib
from dataclasses import dataclass

import numpy as np

from bayescal_ns.inference.evidence import compute_evidence
from bayescal_ns.inference.quick import quick_evidence
from bayescal_ns.inference.repartition import Resources
from bayescal_ns.inference.samplers.engine import Engine, source_of
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.types import Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.inputs import Inputs, describe
from bayescal_ns.pipeline.resume import Resumer
from bayescal_ns.pipeline.sky_maps import has_map, write_missing_sky
from bayescal_ns.pipeline.summarise import chain_table, noting_noise_of_h, result_record
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.progress import Progress, log
from bayescal_ns.results.records import FitRecord, ResultRecord
from bayescal_ns.results.store import DamagedRecordError, Store
from bayescal_ns.results.text import printable


@dataclass(eq=False)
class Job:
    inputs: Inputs
    store: Store
    engine: Engine | None  # None for Laplace's method
    resumer: Resumer

    def run(self, span: Span, team: Team) -> str | None:
        """Fit every model on a span. Return the reason if the span holds nothing to fit."""
        try:
            fit, record = self.inputs.prepare(span)
        except EmptySpanError as error:
            log.warning("skipping %s: %s", span.key, error)
            return str(error)
        log.info("%s", describe(record))
        for note in record.notes:
            log.info("%s: note: %s", span.key, printable(note))
        problems = self.inputs.problems(fit)
        self.resumer.reconcile(record, problems)
        with team.sharing(fit):
            results = {problem: self._result(problem, record, team) for problem in problems}
        self._map_best_sky(span.key, results)
        return None

    def _result(self, problem: CalibrationProblem, fit: FitRecord, team: Team) -> ResultRecord:
        name, store, settings = problem.name, self.store, self.inputs.config.sampler
        engine, progress = self.engine, Progress(f"{fit.key} {printable(name)}")
        if store.has_model(fit.key, name):
            try:
                record = store.load_model(fit.key, name)
                log.info("%s: finished earlier", progress.title)
                return record
            except DamagedRecordError:
                log.warning("%s: its stored files are damaged, so it runs again", progress.title)
                store.discard_result(fit.key, name)

        # A model's result does not depend on which others are listed, or in what order.
        entropy = [settings.seed, zlib.crc32(f"{fit.key} {name}".encode())]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        start, scratch = time.perf_counter(), store.scratch(fit.key, name)
        posed = problem.whole_array or problem
        with team.sharing(posed):
            if engine:
                evidence = compute_evidence(posed, settings, engine, team, seed, scratch, progress)
            else:
                using = Resources(team, np.random.default_rng(seed), progress)
                evidence = quick_evidence(posed, using)
        evidence = evidence.with_log_prior(problem.gain_prior.log_prior())
        chain = store.chain_root(fit.key, name).relative_to(store.root).as_posix()
        run = {
            "seconds": time.perf_counter() - start,
            "engine": engine.name if engine else "laplace",
            "engine_source": source_of(engine),
            "ranks": team.size,
            "chain": chain if engine else None,
        }
        record = noting_noise_of_h(result_record(problem, evidence, run), fit)
        store.save_model(fit.key, record, chain_table(problem, evidence, fit))
        outcome = f"ln Z = {evidence.log_z:.2f} ± {evidence.error:.2f} in {run['seconds']:.0f} s"
        log.info("%s: %s%s", progress.title, outcome, "".join(f"; {d}" for d in evidence.doubts))
        return record

    def _map_best_sky(self, key: str, results: dict[CalibrationProblem, ResultRecord]) -> None:
        pairs = [(problem, result) for problem, result in results.items() if has_map(problem)]
        best = max(pairs, key=lambda pair: pair[1].row["log_z"], default=None)
        if self.store.sky_model(key) != (best[0].name if best else None):
            self.store.discard_sky(key)
            if best:
                write_missing_sky(*best, self.store.fit_folder(key))
                self.store.mark_sky(key, best[0].name)
