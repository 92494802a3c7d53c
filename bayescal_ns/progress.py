"""Progress: a bar on a terminal, and whole lines in a batch log."""

import logging
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from typing import Any

log = logging.getLogger("bayescal_ns")
work = logging.getLogger("bayescal_ns.work")
"""Carries how far each task has come. As log records, these can travel between processes."""
work.propagate = False
work.setLevel(logging.INFO)

_QUIET_SECONDS = 15.0
_REDRAW_SECONDS = 0.2
_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed} gone, {remaining} left  {desc}"


class Stage(Enum):
    """A step of one model, with about the shares of its time at which that starts and ends."""

    SKY = "sky covariance", 0.0, 0.0
    PILOT = "pilot fit", 0.05, 0.2
    SURROGATE = "surrogate", 0.2, 0.35
    CHECK = "exact draws", 0.35, 0.9
    SAMPLER = "nested sampling", 0.9, 1.0


class Progress:
    """Says how one task is going, which ends with the stage ``last``."""

    def __init__(self, title: str, last: Stage = Stage.SAMPLER) -> None:
        self.title, self._last = title, last
        self._logged = self._reported = time.monotonic()

    def __call__(self, stage: Stage, status: str, done: float = 0.0) -> None:
        """``done`` is the share of the stage that is finished, where that is known."""
        now, (name, start, end) = time.monotonic(), stage.value
        if now - self._reported > _REDRAW_SECONDS:
            self._reported = now
            share, (_, _, whole) = start + (end - start) * min(done, 1), self._last.value
            self._report(share / whole, f"{name}, {status}")
        if now - self._logged > _QUIET_SECONDS:
            self._logged = now
            log.info("%s: %s, %s", self.title, name, status, extra={"is_status": True})

    def finish(self) -> None:
        self._report(1.0, "done")

    def skip(self) -> None:
        """Take a task out of the estimate of the time that is left."""
        self._report(None, "nothing to do")

    def _report(self, share: float | None, status: str) -> None:
        work.info("%s: %s", self.title, status, extra={"title": self.title, "share": share})

    def __reduce__(self) -> tuple[type, tuple[str, Stage]]:
        return Progress, (self.title, self._last)


class _Lines(logging.StreamHandler):
    """The package's log on standard error, above the bar if there is one."""

    bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        if self.bar is None:
            super().emit(record)
        elif not hasattr(record, "is_status"):
            self.bar.write(self.format(record), file=self.stream)


class _Meter(logging.Handler):
    """Sums the tasks' shares, weighted by their costs."""

    def __init__(self, costs: Mapping[str, float], bar: Any) -> None:
        super().__init__()
        self._costs, self._bar, self._shares = dict(costs), bar, dict.fromkeys(costs, 0.0)
        self._start = self._logged = time.monotonic()

    def emit(self, record: Any) -> None:
        if record.share is None:
            self._costs.pop(record.title, None)
        elif record.title in self._shares:
            self._shares[record.title] = max(record.share, self._shares[record.title])
        weighted = sum(cost * self._shares[title] for title, cost in self._costs.items())
        done, now = weighted / (sum(self._costs.values()) or 1), time.monotonic()
        if self._bar is not None:
            self._bar.n = min(done, 1)
            self._bar.set_description_str(record.getMessage())
        elif 0 < done < 1 and now - self._logged > 2 * _QUIET_SECONDS:
            self._logged, left = now, (now - self._start) * (1 - done) / done
            log.info("%.0f%% done, about %s left", 100 * done, _duration(left))


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


@contextmanager
def metering(costs: Mapping[str, float]) -> Iterator[None]:
    """Show the time that is left, for tasks with these titles and relative costs."""
    lines = next((each for each in log.handlers if isinstance(each, _Lines)), None)
    if lines and lines.stream.isatty():
        from tqdm import tqdm

        class Bar(tqdm):
            monitor_interval = 0  # its thread would be unsafe to fork

        lines.bar = Bar(
            total=1, file=lines.stream, bar_format=_BAR, leave=False, dynamic_ncols=True
        )
    meter = _Meter(costs, lines and lines.bar)
    work.addHandler(meter)
    try:
        yield
    finally:
        work.removeHandler(meter)
        if lines and lines.bar is not None:
            lines.bar.close()
            lines.bar = None


@contextmanager
def showing_progress(wanted: bool = True) -> Iterator[None]:
    """Print the package's log to standard error, unless the user has set up logging."""
    if not wanted or log.hasHandlers():
        yield
        return
    handler, level = _Lines(sys.stderr), log.level
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
