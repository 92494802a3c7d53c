"""The work of a job: on each span, fit each model that is not finished yet."""

from dataclasses import dataclass
from functools import partial
from itertools import chain

from bayescal_ns.inference.evidence import Evidence
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.types import Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline import duration, fingerprint, memory
from bayescal_ns.pipeline.arrangement import Sharing
from bayescal_ns.pipeline.chain_files import chains_of
from bayescal_ns.pipeline.fitting import Fitter, announce, title
from bayescal_ns.pipeline.inputs import Inputs, describe
from bayescal_ns.pipeline.resume import Resumer, is_finished
from bayescal_ns.pipeline.sky_maps import has_map, write_missing_sky
from bayescal_ns.pipeline.summarise import noting_noise_of_h, result_record
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.problem.relabel import physical_values
from bayescal_ns.progress import Progress, log, metering
from bayescal_ns.results.questions import Design
from bayescal_ns.results.records import FitRecord, ResultRecord
from bayescal_ns.results.store import Store
from bayescal_ns.results.text import printable


@dataclass(eq=False)
class Job:
    inputs: Inputs
    fitter: Fitter
    resumer: Resumer
    sharing: Sharing

    @property
    def store(self) -> Store:
        return self.fitter.store

    def run_all(self, team: Team) -> dict[str, str]:
        """Fit every span. Return the reason for each that holds nothing to fit."""
        spans = sorted(self.inputs.spans, key=self.order)
        competitors = self.inputs.config.competitors.items()
        costs = {
            title(s.key, name): duration.relative_time(c) for s in spans for name, c in competitors
        }
        # Rank 0 does not hear how far other ranks have come with tasks of their own.
        is_heard = team.size == 1 or self.sharing == Sharing.shared
        with metering(costs if is_heard else {}):
            if self.sharing == Sharing.fits:
                largest = max(spans, key=lambda span: len(span.freqs_hz) * len(span.times_jd))
                size = self.inputs.as_read(self.inputs.size_from_headers(largest))
                reading = memory.reading_bytes(size)
                team = team.limited(reading)
                batches = self.batches(spans, team.workers)
                sizes = [float(sum(len(span.freqs_hz) for span in each)) for each in batches]
                reasons = list(chain.from_iterable(team.spread(self._run_batch, batches, sizes)))
            else:
                reasons = self._run_batch(spans, team)
        return {span.key: why for span, why in zip(spans, reasons, strict=True) if why}

    def order(self, span: Span) -> tuple[int, int]:
        """The two feeds of a window come together, since they may share a sky covariance."""
        return span.window, span.interval

    def batches(self, spans: list[Span], workers: int) -> list[list[Span]]:
        """Cut the spans, in their order, into runs that each go to one worker."""
        return [[span] for span in spans]

    def _run_batch(self, spans: list[Span], team: Team) -> list[str | None]:
        reasons = []
        for span in spans:
            reasons.append(self.run_span(span, team))
            memory.release()
        return reasons

    def run_span(self, span: Span, team: Team) -> str | None:
        try:
            fit, record, size = self.inputs.prepare(span)
        except EmptySpanError as error:
            log.warning("skipping %s: %s", span.key, error)
            for name in self.inputs.config.competitors:
                Progress(title(span.key, name)).skip()
            return str(error)
        log.info("%s", describe(record, len(fit.vectors)))
        for note in record.notes:
            log.info("%s: note: %s", span.key, printable(note))
        problems = self.inputs.problems(fit)
        self.resumer.reconcile(record, {p.name: fingerprint.of_outputs(p) for p in problems})
        waiting = [p for p in problems if not is_finished(self.store, span.key, p.name, self.load)]
        with team.reserving(memory.job_bytes(size)) as team, team.sharing(fit):
            if self.sharing == Sharing.shared:
                for problem in waiting:
                    self._fit(record, problem, team)
            else:
                # Built here, a kernel serves every process that is forked.
                for problem in waiting if team.size == 1 else []:
                    problem.prepare()
                costs = [duration.relative_time(problem.competitor) for problem in waiting]
                team.spread(partial(self._fit, record), waiting, costs)
            self.conclude(span.key, problems)
        return None

    def _fit(self, fit: FitRecord, problem: CalibrationProblem, team: Team) -> None:
        evidence, run = self.fitter.evidence(problem.posed, fit.key, problem.name, team)
        evidence = evidence.with_log_prior(problem.log_prior())
        design = Design.of(self.inputs.config.competitors[problem.name].as_table())
        record = result_record(problem, evidence, run | {"design": str(design)})
        self.save(fit, problem, evidence, record)
        announce(record.row, evidence.warnings)

    def load(self, key: str, name: str) -> object:
        return self.store.load_model(key, name)

    def save(
        self, fit: FitRecord, problem: CalibrationProblem, evidence: Evidence, record: ResultRecord
    ) -> None:
        chains = chains_of(evidence, fit, record, partial(physical_values, problem))
        self.store.save_model(fit.key, noting_noise_of_h(record, fit), chains)

    def conclude(self, key: str, problems: list[CalibrationProblem]) -> None:
        """Map the missing sky of the best model that has one."""
        store = self.store
        pairs = ((each, store.load_model(key, each.name)) for each in problems if has_map(each))
        best = max(pairs, key=lambda pair: pair[1].row["log_z"], default=None)
        if store.sky_model(key) != (best[0].name if best else None):
            store.discard_sky(key)
            if best:
                write_missing_sky(*best, store.fit_folder(key))
                store.mark_sky(key, best[0].name)
