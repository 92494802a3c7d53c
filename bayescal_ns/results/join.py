"""Line up the fits and models of separate jobs, or refuse where that would mislead."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayescal_ns.errors import BayesCalError
from bayescal_ns.results.changes import DATA_PARTS, changes
from bayescal_ns.results.comparison import Row
from bayescal_ns.results.finished import Finished, Ledger
from bayescal_ns.results.records import FitRecord
from bayescal_ns.results.store import INPUTS, read_json

_TICKS_PER_DAY = 8_640_000
"""Times are compared in ticks of 10 ms, far coarser than the rounding of a Julian date."""


@dataclass(frozen=True)
class Source:
    """One model's result on one fit, in the run that made it."""

    run: Finished
    fit: FitRecord
    row: Row


@dataclass(eq=False)
class SharedFit:
    """The results of every run on one span of the data."""

    record: FitRecord
    first_run: Finished
    sources: list[Source] = field(default_factory=list)
    models: dict[str, Source] = field(default_factory=dict)  # by their names after joining

    def row(self, name: str) -> Row:
        place = {"window": self.record.window, "interval": self.record.interval}
        return self.models[name].row | {"model": name, "fit": self.record.key, **place}


def join(runs: Sequence[Finished], odds: Mapping[str, float]) -> tuple[list[SharedFit], Ledger]:
    labels = _labels(runs)
    fits, remarks = _share_fits(runs)
    _renumber(fits)
    remarks += _name_models(fits, labels)
    _require_every_model(fits)
    remarks += [
        f"The prior odds of {labels[run]} were not carried over."
        for run in runs
        if run.ledger.prior_odds
    ]
    skipped = {f"{labels[run]}/{k}": why for run in runs for k, why in run.ledger.skipped.items()}
    earlier = [remark for run in runs for remark in run.ledger.remarks]
    joined = f"Joined from {', '.join(labels.values())}."
    rows = [fit.row(name) for fit in fits for name in fit.models]
    return fits, Ledger(rows, odds, skipped, list(dict.fromkeys([*earlier, joined, *remarks])))


def _labels(runs: Sequence[Finished]) -> dict[Finished, str]:
    """Name each run by as few of its path's last parts as tell it from the others."""
    paths, depth = [run.root.resolve() for run in runs], 1
    while len({path.parts[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    return {run: "/".join(path.parts[-depth:]) for run, path in zip(runs, paths, strict=True)}


def _extent(fit: FitRecord) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the first and last frequency in Hz, and the first and last time in 10 ms."""
    ticks = np.round(fit.times_jd * _TICKS_PER_DAY)
    return (round(fit.freqs_hz[0]), round(fit.freqs_hz[-1])), (int(ticks[0]), int(ticks[-1]))


def _describe(fit: FitRecord) -> str:
    band = f"{fit.freqs_hz[0] / 1e6:.2f}–{fit.freqs_hz[-1] / 1e6:.2f} MHz"
    return f"{fit.polarization}, {band}, from JD {fit.times_jd[0]:.5f}"


def _share_fits(runs: Sequence[Finished]) -> tuple[list[SharedFit], list[str]]:
    """Match fits by what they cover, since every job numbers its windows from zero."""
    fits: list[SharedFit] = []
    extents, feeds = np.zeros((0, 2, 2), dtype=int), np.zeros(0, dtype=int)
    differing: dict[str, None] = {}
    for run in runs:
        for key, rows in run.ledger.by_fit.items():
            record = run.store.load_fit(key)
            if fits and record.mode != fits[0].record.mode:
                _refuse(fits[0], run, ["calibration mode"])
            extent = np.array(_extent(record))
            meets = (extents[..., 0] <= extent[:, 1]) & (extent[:, 0] <= extents[..., 1])
            overlapping = [fits[i] for i in np.flatnonzero(meets.all(1) & (feeds == record.jones))]
            for shared in overlapping:
                changed = changes(shared.record.fingerprint, record.fingerprint)
                if data_parts := [part for part in changed if part in DATA_PARTS]:
                    _refuse(shared, run, data_parts)
                differing |= dict.fromkeys(changed)
            if not overlapping:
                fits.append(shared := SharedFit(record, run))
                extents, feeds = np.vstack([extents, extent[None]]), np.r_[feeds, record.jones]
            shared.sources += [Source(run, record, row) for row in rows]
    remark = f"The runs differ in {', '.join(differing)}, which counts as part of each model."
    return fits, [remark] if differing else []


def _refuse(shared: SharedFit, run: Finished, parts: Sequence[str]) -> None:
    raise BayesCalError(
        f"{shared.first_run.root} and {run.root} differ in {', '.join(parts)} "
        f"({_describe(shared.record)}), so their evidences do not compare; "
        "run them with the same [data], [calibration] and, if H is solved, [noise]"
    )


def _renumber(fits: list[SharedFit]) -> None:
    if len({fit.record.key for fit in fits}) < len(fits):
        extents = [_extent(fit.record) for fit in fits]
        bands, periods = (sorted({extent[axis] for extent in extents}) for axis in (0, 1))
        for fit, (band, period) in zip(fits, extents, strict=True):
            moved = replace(fit.record, window=bands.index(band), interval=periods.index(period))
            fit.record = replace(moved, key=moved.span.key)
    fits.sort(key=lambda fit: fit.record.key)


def _definition(source: Source) -> dict[str, Any]:
    folder = source.run.store.model_folder(source.fit.key, source.row["model"])
    inputs = read_json(folder / INPUTS)["inputs"]
    return {part: value for part, value in inputs.items() if not part.startswith("sampler.")}


def _name_models(fits: Sequence[SharedFit], labels: Mapping[Finished, str]) -> list[str]:
    """Keep a name if it means one model with one result on each fit; else add the run's to it."""
    definitions: dict[str, dict[str, Any]] = {}
    clashing = set()
    for fit in fits:
        results: dict[str, float] = {}
        for source in fit.sources:
            name, log_z, definition = source.row["model"], source.row["log_z"], _definition(source)
            first = definitions.setdefault(name, definition), results.setdefault(name, log_z)
            if first != (definition, log_z):
                clashing.add(name)
    remarks = []
    for fit in fits:
        for source in fit.sources:
            name = source.row["model"]
            if name in clashing:
                remarks.append(f"The runs disagree on {name!r}, so each is kept as NAME@RUN.")
                name += f"@{labels[source.run]}"
            if name != source.row["model"] and name in definitions:
                raise BayesCalError(
                    f"{source.run.root}: another run holds {name!r} already; leave one of them out"
                )
            if fit.models.setdefault(name, source) is not source:
                remarks.append(f"Several runs hold the same result of {name!r}; it counts once.")
    return remarks


def _require_every_model(fits: Sequence[SharedFit]) -> None:
    counts = Counter(name for fit in fits for name in fit.models)
    for name, count in counts.items():
        if count < len(fits):
            lacking = next(fit for fit in fits if name not in fit.models)
            raise BayesCalError(
                f"{name!r} has results on {count} of {len(fits)} fits, and none on that of "
                f"{lacking.first_run.root} ({_describe(lacking.record)}); "
                "fit every model, defined alike, on the same data, or leave runs out"
            )
