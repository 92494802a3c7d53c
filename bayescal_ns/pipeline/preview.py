"""``check``: size a job from its headers, try what is quick, and sample nothing."""

import math
from collections.abc import Iterator

from bayescal_ns.config.load import ConfigSource, load_config
from bayescal_ns.inference.samplers.engine import source_of
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.notes import once_each
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.types import Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline import duration, limits, memory
from bayescal_ns.pipeline.inputs import Inputs, describe, working
from bayescal_ns.pipeline.night.job import NightJob
from bayescal_ns.pipeline.size import FitSize, ModelSize
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.problem.systematics import asks_for_test
from bayescal_ns.results.text import printable

_TRIAL_SECONDS = 5.0
"""The work of reading and trying fits, by the usual machine's estimate."""


def check(config: ConfigSource, *, everything: bool = False) -> str:
    """Return what would be fitted, and at what cost, without sampling.

    Parameters
    ----------
    config
        As for `run`.
    everything
        Read every fit and set up every model. By default that stops after a few seconds' work,
        and the rest is judged by the headers.
    """
    parsed = load_config(config)
    with working(progress=False):
        night = NightJob(parsed, Team()) if parsed.calibration.join else None
        inputs = night.inputs if night else Inputs(parsed)
        engine = choose_engine(inputs.config.sampler.engine, parallel=False)
        preview = _Preview(inputs, math.inf if everything else _TRIAL_SECONDS)
        lines = [*preview.fits(), *(preview.join(night) if night else ())]
    subjects = *parsed.data.visibilities, *parsed.data.model, *(span.key for span in inputs.spans)
    lines += [f"note: {each}" for each in once_each(preview.notes, subjects)]
    lines += once_each(preview.skipped, subjects)
    lines += [f"note: {each}" for each in preview.remarks()]
    lines.append(
        f"{preview.fitted} fit(s) with {source_of(engine)}: about {preview.seconds / 60:.1f} "
        f"minutes on one core, and {preview.bytes / 1e9:.1f} GB for each rank."
    )
    return "\n".join(map(printable, lines))


class _Preview:
    def __init__(self, inputs: Inputs, allowance: float) -> None:
        self._inputs, self._allowance, self._slowness = inputs, allowance, duration.slowness()
        self._untried, self._bands = 0, set[frozenset[str] | None]()
        self._unread: list[str] = []
        self.notes: list[str] = []
        self.skipped: list[str] = []
        self._by_headers: dict[tuple[int, int], FitSize] = {}
        self.fitted, self.bytes, self.seconds = 0, 0.0, self._slowness * duration.FIXED_SECONDS

    def fits(self) -> Iterator[str]:
        for span in self._inputs.spans:
            try:
                yield from self._fit(span)
            except EmptySpanError as error:
                self.skipped.append(f"{span.key}: would be skipped: {error}")
                reason = error
        if not self.fitted:
            raise reason
        yield from once_each(self._unread, (span.key for span in self._inputs.spans))

    def join(self, night: NightJob) -> Iterator[str]:
        self.skipped += [f"{name}: would be skipped: {why}" for name, why in night.skipped.items()]
        size = night.size
        seconds = self._slowness * len(night.keys) * duration.joining_seconds(size)
        self.seconds += seconds
        self.bytes = max(self.bytes, memory.joining_bytes(size))
        yield (
            f"These pieces are joined into one solution for each polarisation, of {size.n_freq} "
            f"channels at {size.n_time} times; about {seconds:.0f} s"
        )

    def remarks(self) -> Iterator[str]:
        yield from limits.out_of_reach(self._inputs.config.sampler)
        if asks_for_test(self._inputs.config) and self._bands != {frozenset()}:
            yield (
                f"these data {'hold' if any(self._bands) else 'may hold'} coupling, crosstalk or "
                "power outside the beam, whose terms the estimate leaves out. They can make "
                "a fit ten times slower; start with --quick"
            )
        if self._untried:
            yield (
                f"{self._untried} fit(s) were too large to read and set up quickly; "
                "`check --everything` does that, and so finds faults in their data and plug-ins"
            )

    def _affords(self, seconds: float) -> bool:
        if seconds > self._allowance:
            self._untried += 1
            return False
        self._allowance -= seconds
        return True

    def _fit(self, span: Span) -> Iterator[str]:
        inputs, tried = self._inputs, {}
        as_read = inputs.size_from_headers(span)
        size = inputs.as_fitted(as_read)
        if self._affords(duration.preparing_seconds(as_read)):
            fit, record, size = inputs.prepare(span)
            self._bands.add(fit.needed)
            yield describe(record, len(fit.vectors))
            self.notes += [f"{span.key}: {note}" for note in record.notes]
            if self._affords(duration.setting_up_seconds(size)):
                problems = inputs.problems(fit)
                tried = {each.name: _summary(each) for each in problems}
                said = (note for each in problems for note in each.gain_prior.notes())
                self.notes += [f"{span.key}: {note}" for note in said]
        else:
            # Finding the pools takes a while on a whole array, and fits of one shape cost alike.
            if (shape := (size.n_freq, size.n_time)) not in self._by_headers:
                self._by_headers[shape] = inputs.settle_form(size)
            size = self._by_headers[shape]
            line = (
                f"{span.key}: by the headers, {len(size.vectors)} groups, {size.n_freq} channels "
                f"at {span.freqs_hz[0] / 1e6:.2f}–{span.freqs_hz[-1] / 1e6:.2f} MHz, "
                f"{size.n_time} integrations, nside {size.nside}"
            )
            if self.fitted:
                self._unread.append(line)
            else:
                yield line
        self.fitted += 1
        reading = memory.reading_bytes(inputs.as_read(as_read))
        self.bytes = max(self.bytes, reading, memory.job_bytes(size))
        shared = duration.setting_up_seconds(size) + duration.kernel_seconds(size)
        shared += inputs.preparing_share * duration.preparing_seconds(as_read)
        self.seconds += self._slowness * shared
        for name in inputs.config.competitors:
            model = ModelSize.of(size, name)
            seconds = self._slowness * duration.fitting_seconds(size, model)
            self.seconds += seconds
            if self.fitted == 1:
                count = model.n_theta if size.pools is None else model.n_modes
                summary = tried.get(name, f"about {count} gain parameters")
                yield f"  {name}: {summary}; about {seconds:.0f} s"


def _summary(problem: CalibrationProblem) -> str:
    sampled = ", ".join(hyper.name for hyper in problem.competitor.hyperparameters)
    whole = problem.whole_array
    count = whole.prior.modes.size if whole else math.prod(problem.gains.shape)
    return f"{count} gain parameters; hyperparameters: {sampled or 'none'}"
