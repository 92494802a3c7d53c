"""The work of a job: on each span, fit each model that is not finished yet."""

import time
import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayescal_ns.inference.evidence import compute_evidence
from bayescal_ns.inference.quick import quick_evidence
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.samplers.engine import Engine, source_of
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.types import Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline import duration, memory
from bayescal_ns.pipeline.arrangement import Sharing
from bayescal_ns.pipeline.chain_files import chains_of
from bayescal_ns.pipeline.inputs import Inputs, describe
from bayescal_ns.pipeline.resume import Resumer
from bayescal_ns.pipeline.sky_maps import has_map, write_missing_sky
from bayescal_ns.pipeline.summarise import noting_noise_of_h, result_record
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.progress import Progress, log, metering
from bayescal_ns.results.records import FitRecord
from bayescal_ns.results.store import DamagedRecordError, Store
from bayescal_ns.results.text import printable


@dataclass(eq=False)
class Job:
    inputs: Inputs
    store: Store
    engine: Engine | None  # None for Laplace's method
    resumer: Resumer
    sharing: Sharing

    def run_all(self, team: Team) -> dict[str, str]:
        """Fit every span. Return the reason for each that holds nothing to fit."""
        # The two feeds of a window come together, since they may share a sky covariance.
        spans = sorted(self.inputs.dataset.spans, key=lambda span: (span.window, span.interval))
        competitors = self.inputs.config.competitors.items()
        costs = {
            _title(s.key, name): duration.relative_time(c) for s in spans for name, c in competitors
        }
        # Rank 0 does not hear how far other ranks have come with tasks of their own.
        is_heard = team.size == 1 or self.sharing == Sharing.shared
        with metering(costs if is_heard else {}):
            if self.sharing == Sharing.fits:
                largest = max(spans, key=lambda span: len(span.freqs_hz) * len(span.times_jd))
                reading = memory.reading_bytes(self.inputs.size_from_headers(largest))
                reasons = team.limited(reading).spread(self._run, spans)
            else:
                reasons = [self._run(span, team) for span in spans]
        return {span.key: why for span, why in zip(spans, reasons, strict=True) if why}

    def _run(self, span: Span, team: Team) -> str | None:
        try:
            fit, record, size = self.inputs.prepare(span)
        except EmptySpanError as error:
            log.warning("skipping %s: %s", span.key, error)
            for name in self.inputs.config.competitors:
                Progress(_title(span.key, name)).skip()
            return str(error)
        log.info("%s", describe(record))
        for note in record.notes:
            log.info("%s: note: %s", span.key, printable(note))
        problems = self.inputs.problems(fit)
        self.resumer.reconcile(record, problems)
        waiting = [each for each in problems if not self._is_finished(span.key, each.name)]
        with team.reserving(memory.job_bytes(size)) as team, team.sharing(fit):
            if self.sharing == Sharing.shared:
                for problem in waiting:
                    self._fit(record, problem, team)
            else:
                # Built here, a kernel serves every process that is forked.
                for problem in waiting if team.size == 1 else []:
                    problem.covariances(problem.centre)
                costs = [duration.relative_time(problem.competitor) for problem in waiting]
                team.spread(partial(self._fit, record), waiting, costs)
            self._map_best_sky(span.key, problems)
        return None

    def _is_finished(self, key: str, name: str) -> bool:
        if not self.store.has_model(key, name):
            return False
        progress = Progress(_title(key, name))
        try:
            self.store.load_model(key, name)
        except DamagedRecordError:
            log.warning("%s: its stored files are damaged, so it runs again", progress.title)
            self.store.discard_result(key, name)
            return False
        log.info("%s: finished earlier", progress.title)
        progress.skip()
        return True

    def _fit(self, fit: FitRecord, problem: CalibrationProblem, team: Team) -> None:
        name, store, settings = problem.name, self.store, self.inputs.config.sampler
        engine, progress = self.engine, Progress(_title(fit.key, name))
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
        evidence = evidence.with_log_prior(problem.log_prior())
        chain = store.chain_root(fit.key, name).relative_to(store.root).as_posix()
        run = {
            "seconds": time.perf_counter() - start,
            "engine": engine.name if engine else "laplace",
            "engine_source": source_of(engine),
            "ranks": team.size,
            "chain": chain if engine else None,
        }
        record = noting_noise_of_h(result_record(problem, evidence, run), fit)
        store.save_model(fit.key, record, chains_of(problem, evidence, fit))
        outcome = f"ln Z = {evidence.log_z:.2f} ± {evidence.error:.2f} in {run['seconds']:.0f} s"
        log.info("%s: %s%s", progress.title, outcome, "".join(f"; {d}" for d in evidence.doubts))
        progress.finish()

    def _map_best_sky(self, key: str, problems: list[CalibrationProblem]) -> None:
        store = self.store
        pairs = ((each, store.load_model(key, each.name)) for each in problems if has_map(each))
        best = max(pairs, key=lambda pair: pair[1].row["log_z"], default=None)
        if store.sky_model(key) != (best[0].name if best else None):
            store.discard_sky(key)
            if best:
                write_missing_sky(*best, store.fit_folder(key))
                store.mark_sky(key, best[0].name)


def _title(key: str, name: str) -> str:
    return f"{key} {printable(name)}"
