"""Search a whole band for cable reflections, which one piece is too narrow and noisy to show."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.atomic import write_json
from bayescal_ns.calibration.auto_ripple import mean_log_autos
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.flagging.spikes import median
from bayescal_ns.calibration.network import divide
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.errors import BayesCalError
from bayescal_ns.joining.ripple import Ripple
from bayescal_ns.observation.averaging import averaged
from bayescal_ns.observation.types import Observation, Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.night.pieces import Delays, PieceInputs, reflections_of
from bayescal_ns.pipeline.night.plan import Cut
from bayescal_ns.pipeline.night.windows import side_by_side
from bayescal_ns.progress import log
from bayescal_ns.results.store import FORMAT_VERSION, Store, read_json

_INTERVALS, _AVERAGED_INTERVALS = 16, 4
"""Spread over the night. Each costs a reading of its files."""
_MOST_BASELINES = 10_000
"""Bounds the memory. On HERA it leaves 57 for each antenna."""


def stored_delays(inputs: PieceInputs, store: Store, team: Team, again: bool) -> dict[str, Delays]:
    """Return each polarisation's reflections. They are kept, or a new file would void all."""
    if inputs.config.calibration.mode != "sky":
        return {}
    found = {}
    for polarization in dict.fromkeys(span.polarization for span in inputs.spans):
        path = store.root / f"reflections-{polarization}.json"
        wants_ripple = inputs.config.calibration.ripple_from_autos
        if again or not path.exists() or read_json(path).get("from_autos", False) != wants_ripple:
            log.info("%s: searching the whole band for cable reflections", polarization)
            header = {"format_version": FORMAT_VERSION, "from_autos": wants_ripple}
            write_json(path, header | _search(inputs, polarization, team))
        found[polarization] = read_json(path)
    return found


def _search(inputs: PieceInputs, polarization: str, team: Team) -> Delays:
    cuts = [cut for cut in inputs.cuts.values() if cut.span.polarization == polarization]
    starts = sorted({cut.span.interval for cut in cuts})
    count = _AVERAGED_INTERVALS if inputs.config.data.average_s else _INTERVALS
    intervals = [
        [cut for cut in cuts if cut.span.interval == start]
        for start in starts[:: ceil(len(starts) / count)]
    ]
    sums: dict[float, Observation] = {}
    autos: list[dict[float, Any]] = []
    # Only as many are held at once as there are ranks.
    for first in range(0, len(intervals), team.size):
        for ratios in team.spread(partial(_ratios, inputs), intervals[first : first + team.size]):
            sums |= {at: _added(sums[at], e) if at in sums else e for at, e in ratios.items()}
            autos.append({at: e.autos for at, e in ratios.items() if _is_like(e, sums[at])})
    parts = [_with_autos(sums[at], [each.get(at) for each in autos]) for at in sorted(sums)]
    parts = [each for each in parts if _is_like(each, parts[0])]
    if not parts:
        return {"delays_ns": {}, "log_prior": 0.0}
    band = side_by_side(parts, parts[0].span)
    calibration = prepare(band, replace(inputs.config.calibration, flag_outliers=False))[1]
    found = calibration.reflections
    rows = zip(band.array.numbers.tolist(), found.delays_ns, strict=True)
    delays = {str(n): row[np.isfinite(row)].tolist() for n, row in rows if np.isfinite(row).any()}
    log.info("%s: %d antennas have a reflection", polarization, len(delays))
    stored: Delays = {"delays_ns": delays, "log_prior": found.log_prior}
    if ripple := calibration.ripple:
        log.info("%s: %s", polarization, ripple.note)
        axes = band.span.freqs_hz, band.array.numbers
        stored["ripple"] = Ripple(*axes, ripple.log_gains, ripple.error, ripple.note).as_table()
    return stored


def _with_autos(observation: Observation, by_interval: list[Floats | None]) -> Observation:
    """Give it each interval's autocorrelations as an integration."""
    missing = np.full((1, len(observation.span.freqs_hz), len(observation.array.numbers)), np.nan)
    return replace(observation, autos=np.vstack([missing if e is None else e for e in by_interval]))


def _ratios(inputs: PieceInputs, cuts: list[Cut], _: Team) -> dict[float, Observation]:
    """Return one interval's data over their model, by the first frequency of each window."""
    windows = {float(window.freqs_hz[0]): window for cut in cuts for window in cut.windows}
    found = {}
    for at, window in windows.items():
        with suppress(BayesCalError):  # its piece reports why
            observation = _thinned(_flagged(inputs, cuts[0], window))
            autos = np.exp(2 * mean_log_autos(observation))[None]
            found[at] = replace(_as_ratio(observation, *_products(observation)), autos=autos)
    return found


def _flagged(inputs: PieceInputs, cut: Cut, window: Span) -> Observation:
    """It is averaged first, which is far quicker, and loses a channel to a brief spike."""
    dataset = inputs.opened(cut)
    raw = dataset.read(dataset.pointed(window))
    if inputs.config.data.average_s:
        raw = replace(
            averaged(raw), autos=None if raw.autos is None else median(raw.autos, 0)[None]
        )
    return prepare(raw, inputs.config.calibration, reflections_of(None, raw.array.numbers))[0]


def _added(first: Observation, second: Observation) -> Observation:
    if not _is_like(first, second):
        return first
    (cross, power), (more_cross, more_power) = _products(first), _products(second)
    return _as_ratio(first, cross + more_cross, power + more_power)


def _as_ratio(observation: Observation, cross: Complexes, power: Floats) -> Observation:
    """Return cross / power as one integration, whose model is one."""
    span, good = observation.span, power[None] > 0
    return replace(
        observation,
        span=replace(span, times_jd=span.times_jd[:1], lsts=span.lsts[:1], pointing=None),
        visibilities=divide(cross, power)[None],
        good=good,
        variance=1 / np.where(good, power, 1),
        autos=None,
        model=np.ones(good.shape, complex),
        model_good=np.ones(good.shape, bool),
    )


def _products(observation: Observation) -> tuple[Complexes, Floats]:
    weighted = np.where(usable(observation), observation.model.conj() / observation.variance, 0)
    cross, power = weighted * observation.visibilities, (weighted * observation.model).real
    return cross.sum(axis=0), power.sum(axis=0)


def _thinned(observation: Observation) -> Observation:
    """In sky mode each baseline is its own group."""
    fitted = np.flatnonzero(observation.in_fit)
    kept = np.sort(np.random.default_rng(0).permutation(fitted)[:_MOST_BASELINES])
    cells = ("visibilities", "good", "variance", "model", "model_good")
    return replace(
        observation,
        pairs=observation.pairs[kept],
        group=np.arange(len(kept)),
        vectors=observation.vectors[kept],
        in_fit=observation.in_fit[kept],
        **{name: getattr(observation, name)[..., kept] for name in cells},
    )


def _is_like(first: Observation, second: Observation) -> bool:
    """Say whether they have the same antennas and baselines."""
    has_antennas = np.array_equal(first.array.numbers, second.array.numbers)
    return has_antennas and np.array_equal(first.pairs, second.pairs)
