"""A joined job: fit the pieces that are new, and then join them all."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.files.write import blank_gains
from bayescal_ns.config.load import Config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.joining.model import JoinedModel
from bayescal_ns.joining.whole import Whole, choose_nodes, signs_of
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS, distinct
from bayescal_ns.observation.types import Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline import fingerprint, limits, memory
from bayescal_ns.pipeline.arrangement import Sharing, arrange_aloud
from bayescal_ns.pipeline.chain_files import chains_of
from bayescal_ns.pipeline.fitting import Fitter, announce, title
from bayescal_ns.pipeline.night.files import name_of
from bayescal_ns.pipeline.night.pieces import (
    Delays,
    PieceInputs,
    PieceJob,
    for_pieces,
    reflections_of,
    ripple_of,
)
from bayescal_ns.pipeline.night.plan import plan_night
from bayescal_ns.pipeline.night.summarise import joined_record, with_gains
from bayescal_ns.pipeline.night.survey import stored_delays
from bayescal_ns.pipeline.outputs import write_summaries
from bayescal_ns.pipeline.polarization import Reading
from bayescal_ns.pipeline.resume import Resumer, is_finished
from bayescal_ns.pipeline.size import FitSize
from bayescal_ns.progress import log
from bayescal_ns.results.changes import JOINED_PIECES
from bayescal_ns.results.finished import Ledger
from bayescal_ns.results.raw_files import mark_state
from bayescal_ns.results.records import Jump
from bayescal_ns.results.store import DamagedRecordError, Store
from bayescal_ns.results.text import printable

_Nodes = tuple[Floats, Floats]
_CROSS_HAND_CHANNELS = 1024
"""Times the intervals: what the fit of the cross hands holds in memory, but at least one band."""


class NightJob:
    """Making one reads only the files' headers."""

    def __init__(self, config: Config, team: Team) -> None:
        self.config, plan = config, plan_night(config, team)
        of_pieces, self.stored_as = for_pieces(config)
        self.inputs, self.skipped = PieceInputs.of(of_pieces, plan), plan.skipped
        spans, self._polarizations = self.inputs.spans, plan.polarizations
        self.header, self.pol_convention = plan.typical.metadata, plan.typical.pol_convention
        self.freqs_hz = _union([span.freqs_hz for span in spans], SAME_FREQUENCY_HZ)
        self._times_jd = _union([span.times_jd for span in spans], SAME_TIME_DAYS)
        self.keys = {span.polarization: replace(span, window=0, interval=0).key for span in spans}

        whole = replace(spans[0], freqs_hz=self.freqs_hz, times_jd=self._nodes()[0])
        self.size: FitSize = replace(self.inputs.size_from_headers(spans[0]), span=whole)
        self.size = replace(self.size, config=config)
        limits.require_room_to_join(self.size)

    def run(self, store: Store, team: Team, overwrite: bool) -> Team:
        """Return the team that did the work."""
        config, inputs, skipped = self.config, self.inputs, dict(self.skipped)
        for name, why in skipped.items():
            log.warning("skipping %s: %s", printable(name), why)
        team, sharing, engine = arrange_aloud(inputs.config, len(inputs.spans), team, "piece")
        resumer = Resumer(config, store, overwrite)
        of_pieces = Resumer(inputs.config, store.pieces, overwrite)
        for key in self.keys.values():
            resumer.check_settings(key)
        for span in inputs.spans:
            of_pieces.check_settings(span.key)
        is_new = not any(store.pieces.has_work(span.key) for span in inputs.spans)
        inputs.delays = stored_delays(inputs, store.pieces, team, again=overwrite or is_new)
        job = PieceJob(inputs, Fitter(config.sampler, engine, store.pieces), of_pieces, sharing)
        unfitted = job.run_all(team)
        skipped |= self._by_file(unfitted)
        wholes, nodes = self._wholes(store, unfitted)
        if not wholes:
            raise BayesCalError(next(iter([*unfitted.values(), *skipped.values()])))

        fitter = Fitter(config.sampler, engine, store)
        joiner = _Joiner(config, fitter, self.stored_as, inputs.delays, sharing)
        for key, whole in wholes.items():
            joiner.reconcile(key, whole, resumer)
        tasks = [(key, name, whole) for key, whole in wholes.items() for name in config.competitors]
        tasks = [task for task in tasks if not is_finished(store, *task[:2], store.load_model)]
        joining = team.limited(memory.joining_bytes(self.size))
        # Only the sum over the pieces is shared, so several joins are better run side by side.
        if sharing == Sharing.shared or len(tasks) ** 2 <= joining.workers:
            for task in tasks:
                joiner.join(task, joining)
        else:
            joining.spread(joiner.join, tasks)
        self._write(store, wholes, nodes, skipped)
        return team

    def _write(
        self, store: Store, wholes: dict[str, Whole], nodes: _Nodes, skipped: dict[str, str]
    ) -> None:
        config = self.config
        numbers = np.unique(np.concatenate([whole.gauge.numbers for whole in wholes.values()]))
        mode = config.calibration.mode
        template = blank_gains(
            self.header, mode, self.pol_convention, nodes, numbers, self._polarizations
        )
        mark_state(template, self.header)
        rows = [store.load_model(key, name).row for key in wholes for name in config.competitors]
        count = sum(len(whole.signs) for whole in wholes.values())
        remark = (
            f"Each polarisation is one solution, joined from {count} piece(s) in all. Its evidence "
            "allows only approximately for pieces that see the same sky."
        )
        ledger = Ledger(rows, skipped=skipped, remarks=[remark])
        write_summaries(
            config, store, ledger, template, self._readings(*next(iter(wholes.items())))
        )

    def _readings(self, key: str, whole: Whole) -> list[Reading]:
        """Return each window once, in a few intervals from all over the night."""
        by_interval: dict[int, dict[float, Reading]] = defaultdict(dict)
        for cut in map(self.inputs.cuts.__getitem__, whole.signs):
            for window in cut.windows:
                reading = Reading(key, window, partial(self.inputs.opened, cut))
                by_interval[cut.span.interval][float(window.freqs_hz[0])] = reading
        intervals = [by_interval[start] for start in sorted(by_interval)]
        count = int(np.clip(_CROSS_HAND_CHANNELS // len(self.freqs_hz), 1, len(intervals)))
        middles = ((np.arange(count) + 0.5) * len(intervals) / count).astype(int)
        return [each for middle in middles for each in intervals[middle].values()]

    def _nodes(self, jumps: Sequence[Jump] = ()) -> _Nodes:
        return choose_nodes(self._times_jd, float(np.median(self.header.integration_time)), jumps)

    def _by_file(self, unfitted: dict[str, str]) -> dict[str, str]:
        """Name the files, in place of their pieces, where they could not even be opened."""
        named: dict[str, str] = {}
        for key, why in unfitted.items():
            is_of_piece = why.startswith(key.partition("-")[0] + "-w")
            files = map(name_of, self.inputs.cuts[key].data.visibilities)
            named |= dict.fromkeys([key] if is_of_piece else files, why)
        return named

    def _wholes(self, store: Store, unfitted: dict[str, str]) -> tuple[dict[str, Whole], _Nodes]:
        """Return each polarisation's pieces and jumps, and the nodes that all share."""
        wholes = {}
        for polarization, key in self.keys.items():
            own = (span for span in self.inputs.spans if span.polarization == polarization)
            whole = self.whole(store, [span for span in own if span.key not in unfitted])
            if whole.signs:
                best = max(self.inputs.config.competitors, key=whole.summed_log_z)
                ripple = ripple_of(self.inputs.delays.get(polarization))
                wholes[key] = replace(whole, jumps=whole.find_jumps(best), ripple=ripple)
        nodes = self._nodes([jump for whole in wholes.values() for jump in whole.jumps])
        return {key: replace(whole, nodes_jd=nodes[0]) for key, whole in wholes.items()}, nodes

    def whole(self, store: Store, spans: list[Span]) -> Whole:
        """``spans`` are the pieces of one polarisation that were fitted."""
        intervals: dict[int, dict[int, str]] = defaultdict(dict)
        for span in spans:
            intervals[span.interval][span.window] = span.key
        signs = {
            keys[window]: sign
            for _, keys in sorted(intervals.items())
            for window, sign in signs_of(sorted(keys)).items()
        }
        return Whole(store.pieces, signs, self.freqs_hz, self._nodes()[0])


def _has_nodes(store: Store, key: str, whole: Whole) -> bool:
    """A file that has no piece, as a wholly flagged one, still moves them."""
    try:
        return np.array_equal(store.load_fit(key).times_jd, whole.nodes_jd)
    except DamagedRecordError:
        return False


def _union(axes: list[Floats], tolerance: float) -> Floats:
    values = np.concatenate(list({each.tobytes(): each for each in axes}.values()))
    return values[distinct(values, tolerance)]


@dataclass(frozen=True)
class _Joiner:
    config: Config
    fitter: Fitter
    stored_as: dict[str, str]
    delays: dict[str, Delays]
    sharing: Sharing

    def reconcile(self, key: str, whole: Whole, resumer: Resumer) -> None:
        """A join holds nothing that its pieces do not, so other pieces replace it unasked."""
        store, described = self.fitter.store, fingerprint.of_join(whole)
        try:
            stored = store.fit_fingerprint(key) if store.has_work(key) else {}
        except DamagedRecordError:
            stored = {}
        if JOINED_PIECES in stored and (stored != described or not _has_nodes(store, key, whole)):
            log.info("%s: its pieces have changed, so they are joined again", key)
            store.discard_fit(key)
        record = whole.record(key, self.config.calibration.reference_gains is not None, described)
        for note in record.notes[: len(whole.jumps)]:
            log.warning("%s: %s", key, printable(note))
        outputs = {n: fingerprint.of_pieces(whole, used) for n, used in self.stored_as.items()}
        if JOINED_PIECES in stored:
            for name in outputs:
                if resumer.model_changes(key, name, outputs=outputs[name]):
                    store.discard_model(key, name)
        resumer.reconcile(record, outputs)

    def join(self, task: tuple[str, str, Whole], team: Team) -> None:
        (key, name, whole), store = task, self.fitter.store
        log.info("%s: joining %d piece(s)", title(key, name), len(whole.signs))
        fit, competitor = store.load_fit(key), self.config.competitors[name]
        reflections = reflections_of(self.delays.get(fit.polarization), fit.antenna_numbers)
        model = JoinedModel(whole, fit, name, competitor, self.stored_as[name], reflections)
        sampling = team if self.sharing == Sharing.shared else Team()
        evidence, run = self.fitter.evidence(model.problem(team), key, name, sampling)
        evidence, theta = with_gains(model, evidence.with_log_prior(model.curve_prior.log_prior()))
        record = joined_record(model, evidence, theta, competitor.as_table(), run)
        chains = chains_of(evidence, fit, record, model.hypers.table)
        store.save_model(key, record, chains)
        announce(record.row, record.warnings)
