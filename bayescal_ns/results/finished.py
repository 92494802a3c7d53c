"""What a finished run's folder holds, for the code that shows and applies it."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayescal_ns.atomic import write_json
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.results import comparison, cross_hands
from bayescal_ns.results import store as files
from bayescal_ns.results.comparison import Row
from bayescal_ns.results.records import FitRecord, ResultRecord
from bayescal_ns.results.store import Store, damaged, read_json

if TYPE_CHECKING:
    from pyuvdata import UVCal

_KEYS_LISTED = 6
"""Keeps an error on one readable line."""


@dataclass(frozen=True)
class Ledger:
    """Every model's evidence on every fit."""

    rows: Sequence[Row]
    prior_odds: Mapping[str, float] = field(default_factory=dict)
    skipped: Mapping[str, str] = field(default_factory=dict)
    remarks: Sequence[str] = ()  # on how runs were joined
    cross_hands: Sequence[dict[str, Any]] = ()

    @cached_property
    def by_fit(self) -> dict[str, list[Row]]:
        """The rows of each fit, best first."""
        fits = comparison.by_fit(self.rows)
        return {key: comparison.rank(rows, self.prior_odds) for key, rows in fits.items()}

    @cached_property
    def ranked(self) -> list[Row]:
        return [row for rows in self.by_fit.values() for row in rows]

    @cached_property
    def totals(self) -> list[Row]:
        return comparison.rank(comparison.totals(self.rows), self.prior_odds)

    @cached_property
    def models(self) -> tuple[str, ...]:
        return tuple(row["model"] for row in self.totals)

    @property
    def caveats(self) -> list[str]:
        """What a reader of the totals must know besides."""
        odds = ", ".join(f"{name} = {value:g}" for name, value in self.prior_odds.items())
        lines = [f"Prior odds: {odds}; 1 for any other model."] if odds else []
        if self.skipped:
            lines.append(
                f"{len(self.skipped)} fit(s) or file(s) were skipped; see why in the report."
            )
        return [*lines, *self.remarks, *cross_hands.remarks(self.cross_hands)]

    def save(self, store: Store, versions: Mapping[str, str]) -> None:
        """Write evidence.json, which marks the run as finished."""
        decision = self.verdict()
        content = {
            "format_version": files.FORMAT_VERSION,
            "verdict": str(decision),
            "answers": [asdict(each) | {"decided": each.decided} for each in decision.answers],
            "results": self.ranked,
            "totals": self.totals,
            "skipped": self.skipped,
            "versions": versions,
            "prior_odds": self.prior_odds,
            "remarks": self.remarks,
            "cross_hands": self.cross_hands,
        }
        store.discard_report()
        write_json(store.root / files.EVIDENCE, content)

    def verdict(self, key: str | None = None) -> comparison.Verdict:
        return comparison.verdict(self.by_fit[key] if key else self.totals, self.prior_odds)

    def key(self, fit: str | None) -> str:
        """Return the one fit whose key is, or starts with, ``fit``."""
        keys = list(self.by_fit)
        if fit is not None and fit in self.skipped:
            raise BayesCalError(f"the fit {fit} was skipped ({self.skipped[fit]}); choose another")
        matches = [key for key in keys if fit is None or f"{key}-".startswith(f"{fit}-")]
        if len(matches) != 1:
            problem = "this run has several fits" if matches else f"no fit is named {fit!r}"
            listed = ", ".join(keys[:_KEYS_LISTED]) + (", …" if len(keys) > _KEYS_LISTED else "")
            raise BayesCalError(f"{problem}; name one of {listed}")
        return matches[0]

    def name(self, model: str | None, key: str) -> str:
        """Return ``model`` if there is one of that name, and for None the fit's best."""
        if model is None:
            return self.by_fit[key][0]["model"]
        if model not in self.models:
            raise BayesCalError(f"no model is named {model!r}; {suggest(model, self.models)}")
        return model


class Finished:
    """Reads a run folder, and nothing outside it."""

    def __init__(self, folder: Path) -> None:
        self.store = Store(folder)
        self.root = self.store.root
        if not (self.root / files.EVIDENCE).exists():
            unfinished = any((self.root / name).exists() for name in ("fits", files.PIECES))
            cure = "run the same command again to finish it" if unfinished else "check the path"
            raise BayesCalError(f"{self.root} holds no finished run; {cure}")
        summary = read_json(self.root / files.EVIDENCE)
        if not summary.get("results"):
            raise damaged(self.root / files.EVIDENCE)
        self.versions: dict[str, str] = summary.get("versions", {})
        self.ledger = Ledger(
            rows=summary["results"],
            prior_odds=summary.get("prior_odds", {}),
            skipped=summary.get("skipped", {}),
            remarks=summary.get("remarks", []),
            cross_hands=summary.get("cross_hands", []),
        )

    @cached_property
    def config_text(self) -> str:
        try:
            return (self.root / files.CONFIGURATION).read_text(encoding="utf-8")
        except (OSError, ValueError):
            raise damaged(self.root / files.CONFIGURATION) from None

    @cached_property
    def config(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.config_text)
        except tomllib.TOMLDecodeError:
            raise damaged(self.root / files.CONFIGURATION) from None

    def files_on_disk(self, key: str, notes: list[str]) -> list[Path]:
        """Return those of a key of ``[data]`` that still exist, and note the others."""
        paths = [Path(name) for name in self.config["data"].get(key, ())]
        if absent := [path for path in paths if not path.exists()]:
            notes.append(
                f"[data] {key}: {len(absent)} file(s) are no longer on disk, such as {absent[0]}, "
                "so what they flag is not flagged here"
            )
        return [path for path in paths if path not in absent]

    def records(self, model: str | None, fit: str | None) -> tuple[FitRecord, ResultRecord]:
        key = self.ledger.key(fit)
        return self.store.load_fit(key), self.store.load_model(key, self.ledger.name(model, key))

    def stored_gains(self) -> "UVCal":
        """Return each feed's own, without any leakages."""
        from bayescal_ns.observation.files import read_uvcal

        if not (self.root / files.GAINS).exists():
            raise damaged(self.root / files.GAINS)
        cal = read_uvcal(self.root / files.GAINS, "the run's gains")
        if cal.Njones == 4:
            history = cal.history
            cal.select(jones=cal.jones_array[:2], run_check=False)
            cal.history = history
        return cal
