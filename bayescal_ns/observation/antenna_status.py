"""HERA's tables of each feed's class, such as zen.2459861.25297.sum.ant_class.csv."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bayescal_ns.arrays import Bools
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.textfiles import TextTable, read_text
from bayescal_ns.units import SECONDS_PER_DAY

KEY = "[data] antenna_status"
_COLUMNS = "antenna", "antenna_class"
_CLASSES = "good", "suspect", "bad", "-", ""
_JULIAN_DATE = re.compile(r"(?<!\d)2\d{6}\.\d+")
_EARLY, _LATE = 0.75, 0.25
"""In integrations. A file is named for the start or the middle of its first one."""


def _date_in(name: str) -> float | None:
    return float(found[0]) if (found := _JULIAN_DATE.search(name)) else None


def tables_for(paths: Sequence[Path], stored: StoredVisibilities) -> Iterator[tuple[Path, Bools]]:
    """Yield the tables that hold for a file, each with its integrations.

    One with a Julian date in its name holds from then to the next, within the file of that date.
    """
    times, dates = stored.times_jd, {path: _date_in(path.name) for path in paths}
    day = float(stored.metadata.integration_time.min()) / SECONDS_PER_DAY
    own = _date_in(Path(stored.label).name)
    inside = {
        path: date
        for path, date in dates.items()
        if date and (date == own or times[0] - _EARLY * day < date < times[-1] + _LATE * day)
    }
    starts = np.unique(list(inside.values()))
    latest = np.maximum(np.searchsorted(starts, times + _LATE * day) - 1, 0)
    yield from ((path, starts[latest] == date) for path, date in inside.items())
    yield from ((path, np.ones(len(times), bool)) for path, date in dates.items() if not date)


def bad_feeds(path: Path) -> list[str]:
    """Return those of the class "bad", such as "12n". HERA calibrates the suspect ones."""
    table = TextTable(path, read_text(path), [_COLUMNS]).read((), (), _COLUMNS)
    rows = list(zip(table["antenna"], map(str.lower, table["antenna_class"]), strict=True))
    for feed, kind in rows:
        if kind not in _CLASSES:
            raise BayesCalError(
                f"{KEY}: {path} gives {feed} the class {kind!r}; use good, suspect or bad"
            )
    return [feed for feed, kind in rows if kind == "bad"]
