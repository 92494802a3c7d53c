"""Search a whole band for cable reflections, which one piece is too narrow and noisy to show."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.atomic import write_json
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.network import divide
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Observation, Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.night.pieces import Delays, PieceInputs
from bayescal_ns.pipeline.night.plan import Cut
from bayescal_ns.pipeline.night.windows import side_by_side
from bayescal_ns.progress import log
from bayescal_ns.results.store import FORMAT_VERSION, Store, read_json

_INTERVALS, _AVERAGED_INTERVALS = 16, 3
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
        if again or not path.exists():
            log.info("%s: searching the whole band for cable reflections", polarization)
            write_json(
                path, {"format_version": FORMAT_VERSION} | _search(inputs, polarization, team)
            )
        found[polarization] = read_json(path)
    return found


def _search(inputs: PieceInputs, polarization: str, team: Team) -> Delays:
    cuts = [cut for cut in inputs.cuts.values() if cut.span.polarization == polarization]
    starts = sorted({cut.span.interval for cut in cuts})
    count = _AVERAGED_INTERVALS if inputs.config.data.average_s else _INTERVALS
    chosen = set(starts[:: ceil(len(starts) / count)])
    windows: dict[int, dict[int, tuple[Cut, Span]]] = {}
    for cut in (each for each in cuts if each.span.interval in chosen):
        for window in cut.windows:
            windows.setdefault(window.window, {})[window.interval] = cut, window
    tasks = [list(windows[number].values()) for number in sorted(windows)]
    parts = [each for each in team.spread(partial(_averaged, inputs), tasks) if each is not None]
    parts = [each for each in parts if _has_same_baselines(each, parts[0])]
    if not parts:
        return {"delays_ns": {}, "log_prior": 0.0}
    band = side_by_side(parts, parts[0].span)
    found = prepare(band, replace(inputs.config.calibration, flag_outliers=False))[1].reflections
    rows = zip(band.array.numbers.tolist(), found.delays_ns, strict=True)
    delays = {str(n): row[np.isfinite(row)].tolist() for n, row in rows if np.isfinite(row).any()}
    log.info("%s: %d antennas have a reflection", polarization, len(delays))
    return {"delays_ns": delays, "log_prior": found.log_prior}


def _averaged(inputs: PieceInputs, places: list[tuple[Cut, Span]], _: Team) -> Observation | None:
    """Return one window's data over their model, averaged in time, as one integration."""
    first, cross, power = None, np.zeros(()), np.zeros(())
    for cut, window in places:
        try:
            observation = _thinned(inputs.window(cut, window).observation)
        except BayesCalError:
            continue  # its piece reports why
        first = first or observation
        if _has_same_baselines(observation, first):
            own_cross, own_power = _products(observation)
            cross, power = cross + own_cross, power + own_power
    if first is None:
        return None
    span, good = first.span, power[None] > 0
    return replace(
        first,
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


def _has_same_baselines(first: Observation, second: Observation) -> bool:
    return np.array_equal(first.array.numbers[first.pairs], second.array.numbers[second.pairs])
