"""Say which limit a job passes, and find the settings with which it would not."""

from collections.abc import Callable, Iterator
from math import ceil

import numpy as np

from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.evidence import FINEST_TARGET_ERROR
from bayescal_ns.pipeline import memory
from bayescal_ns.pipeline.size import FitSize

_GB = 1e9
_COARSEST_NSIDE = 16

Need = Callable[[FitSize], float]
_Smaller = Iterator[tuple[str, FitSize]]


def require(need: Need, size: FitSize, what: str) -> None:
    """Stop before memory runs out, and name values that would fit."""
    available, limit = memory.least_limit(size.config)
    if (needed := need(size)) <= available:
        return
    cures = _cures(lambda smaller: need(smaller) <= available, size)
    if size.pools is None and need(size.as_local()) <= available:
        cures.append('sky.covariance = "local"')
    cure = f"it would fit with {', or with '.join(cures)}" if cures else "no smaller fit would do"
    if not limit.startswith("ulimit"):
        cure += ". If the estimate is too cautious, raise sampler.max_memory_gb"
    raise BayesCalError(
        f"{what} needs about {needed / _GB:.3g} GB, but {available / _GB:.3g} GB is available "
        f"({limit}); {cure}"
    )


def require_room_to_join(size: FitSize) -> None:
    """Stop before any piece is fitted. ``size`` has the whole band, and the nodes as its times."""
    available, limit = memory.least_limit(size.config)
    if (needed := memory.joining_bytes(size)) <= available:
        return
    narrower = (size.with_channels(count) for count in _halves(size.n_freq))
    fitting = next((each for each in narrower if memory.joining_bytes(each) <= available), None)
    cure = 'use the gain prior "antenna", with drifting = "broad", or a simpler time model'
    if fitting:
        cure += f", or keep data.frequency_mhz to {np.ptp(fitting.span.freqs_hz) / 1e6:.3g} MHz"
    raise BayesCalError(
        f"joining {size.n_freq} channels needs about {needed / _GB:.3g} GB, but "
        f"{available / _GB:.3g} GB is available ({limit}); {cure}"
    )


def out_of_reach(sampler: SamplerSettings) -> Iterator[str]:
    if sampler.target_error < FINEST_TARGET_ERROR and sampler.engine != "laplace":
        yield (
            f"sampler.target_error = {sampler.target_error:g} is out of reach: the sampler's "
            f"limits leave about {FINEST_TARGET_ERROR}, unless live_points and draws are set"
        )


def _cures(fits: Callable[[FitSize], bool], size: FitSize) -> list[str]:
    """Return each single change that suffices, or else the first pair that does."""

    def first(ways: _Smaller) -> list[str]:
        return next(([setting] for setting, smaller in ways if fits(smaller)), [])

    ways = (_coarser, _shorter_intervals, _narrower_windows, _shorter_baselines)
    found = [setting for way in ways for setting in first(way(size))]
    return found or first(
        (f"{setting} and {also}", smallest)
        for setting, smaller in [*_coarser(size), *_shorter_intervals(size)][-1:]
        for way in (_narrower_windows, _shorter_baselines)
        for also, smallest in way(smaller)
    )


def _halves(count: int) -> Iterator[int]:
    while count > 1:
        count = ceil(count / 2)
        yield count


def _coarser(size: FitSize) -> _Smaller:
    """The default is as coarse as is safe, so only a configured grid is questioned."""
    for nside in _halves(size.config.sky.nside or 1):
        if nside >= _COARSEST_NSIDE:
            yield f"sky.nside = {nside}", size.with_nside(nside)


def _shorter_intervals(size: FitSize) -> _Smaller:
    for count in _halves(size.n_time):
        yield f"data.interval_integrations = {count}", size.with_integrations(count)


def _narrower_windows(size: FitSize) -> _Smaller:
    for count in _halves(size.n_freq):
        yield f"data.window_channels = {count}", size.with_channels(count)


def _shorter_baselines(size: FitSize) -> _Smaller:
    shortest = (size.config.data.baseline_m or (0,))[0]
    for longest in _halves(ceil(size.lengths_m.max())):
        # One length alone cannot tell the gains from the sky.
        if longest >= 2 * size.lengths_m.min():
            yield f"data.baseline_m = [{shortest:g}, {longest}]", size.with_baselines(longest)
