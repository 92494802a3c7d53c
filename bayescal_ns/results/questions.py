"""Answer each of the verdict's questions by itself, from models that differ in that alone."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from bayescal_ns.results.odds import Row, is_clear, lead_error

SKY, SPECTRUM, GAIN_PRIOR = "Is sky missing?", "With which spectrum?", "Under which gain prior?"
_NONE = "-"


class Design(NamedTuple):
    """A digest of each part of a model's table. Its row holds them, parted by spaces."""

    spectrum: str
    sky_prior: str
    gain_prior: str
    rest: str

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Design":
        named = cls._fields[:-1]
        rest = {key: value for key, value in table.items() if key not in named}
        return cls._make(map(_digest, [*map(table.get, named), rest]))

    def __str__(self) -> str:
        return " ".join(self)


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:8] if value else _NONE


@dataclass(frozen=True)
class Answer:
    """The best of some models that differ only in what is asked, and its lead in ln Z."""

    question: str
    best: str
    runner_up: str
    margin: float
    margin_err: float
    has_sky: bool  # the best one

    @property
    def decided(self) -> bool:
        return is_clear(self.margin, self.margin_err)

    def __str__(self) -> str:
        lead = f"{self.margin:.1f} ± {self.margin_err:.1f} nats"
        if not self.decided:
            return f"{self.question} Undecided: {self.best} leads {self.runner_up} by only {lead}."
        word = ("Yes: " if self.has_sky else "No: ") if self.question == SKY else ""
        return f"{self.question} {word}{self.best} leads {self.runner_up} by {lead}."


def answers(rows: Sequence[Row]) -> Iterator[Answer]:
    """Of the sets of models that can answer a question, take the one that holds the best model."""
    known = sorted((row for row in rows if row.get("design")), key=lambda row: -row["log_z"])
    designs = [Design(*row["design"].split()) for row in known]
    held_and_asked: dict[str, list[tuple[Any, Any]]] = {
        SKY: [((d.gain_prior, d.rest), d.sky_prior == _NONE) for d in designs],
        SPECTRUM: [(d._replace(spectrum=""), d.spectrum) for d in designs],
        GAIN_PRIOR: [(d._replace(gain_prior=""), d.gain_prior) for d in designs],
    }
    for question, keys in held_and_asked.items():
        contests: dict[Any, dict[Any, int]] = defaultdict(dict)
        for index, (held, asked) in enumerate(keys):
            contests[held].setdefault(asked, index)
        if places := next((list(each.values()) for each in contests.values() if len(each) > 1), []):
            best, second = known[places[0]], known[places[1]]
            lead = best["log_z"] - second["log_z"], lead_error(best, second)
            has_sky = designs[places[0]].sky_prior != _NONE
            yield Answer(question, best["model"], second["model"], *lead, has_sky)
