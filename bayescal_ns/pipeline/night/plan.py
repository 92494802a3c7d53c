"""Cut a night's files into pieces, from their listings and the headers of a few."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from bayescal_ns.config.load import Config
from bayescal_ns.config.sections import DataSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation import selection
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.axes import split
from bayescal_ns.observation.channel_averaging import channels_of_bins
from bayescal_ns.observation.dataset import Dataset
from bayescal_ns.observation.flag_files import require_overlap
from bayescal_ns.observation.metafits import require_any
from bayescal_ns.observation.stretches import START_OF_MJD
from bayescal_ns.observation.types import Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.pipeline.night.files import NightFiles, Stretch
from bayescal_ns.units import SECONDS_PER_DAY

_FLAGGED_CHANNELS = 64
_MOST_TRIES = 8
"""If so many stretches fail to open, the fault lies in the configuration."""


@dataclass(frozen=True, eq=False)
class Cut:
    """One window, or two neighbours, in one interval."""

    span: Span
    windows: tuple[Span, ...]  # or parts of them: each is read and flagged by itself
    data: DataSettings  # with only the files of its stretch


@dataclass(frozen=True)
class NightPlan:
    cuts: dict[str, Cut]
    skipped: dict[str, str]  # files, with the reason
    table: AntennaTable
    typical: Dataset  # of one stretch
    polarizations: list[int]  # of all the files


def plan_night(config: Config, team: Team) -> NightPlan:
    stretches, table, skipped = NightFiles(config.data, team).stretches(config)
    if not stretches:
        raise BayesCalError(next(iter(skipped.values())))
    held = {name: number for each in stretches for name, number in each.polarizations.items()}
    wanted = selection.select_polarizations(held, config.data.polarizations)
    cuts: dict[str, Cut] = {}
    for index, each in enumerate(stretches):
        own = [name for name in wanted if name in each.polarizations]  # it may lack one
        stretches[index] = each = replace(each, data=replace(each.data, polarizations=tuple(own)))
        spans = selection.select_spans(each.axes, config.data, own)
        cuts |= {cut.span.key: cut for cut in _cuts(spans, each.data)}
    typical = _typical(config, stretches, table)
    if config.calibration.jones != "separate":
        typical.parallel_hands()
    times = np.concatenate([each.axes.time_array for each in stretches])
    require_overlap(config.data.flags, times, float(typical.metadata.integration_time.max()))
    require_any(config.data.metafits, times)
    return NightPlan(cuts, skipped, table, typical, list(held.values()))


def places_to_try(count: int) -> list[int]:
    """Return the middle of so many stretches, and then others from all over the night."""
    spread = np.linspace(0, count - 1, _MOST_TRIES).round().astype(int).tolist()
    return list(dict.fromkeys([count // 2, *spread]))


def _typical(config: Config, stretches: Sequence[Stretch], table: AntennaTable) -> Dataset:
    """Open one of those that have the most polarisations."""
    most = max(len(each.data.polarizations or ()) for each in stretches)
    whole = [each for each in stretches if len(each.data.polarizations or ()) == most]
    errors = []
    for place in places_to_try(len(whole)):
        try:
            return Inputs(config).open(whole[place].data, table)
        except BayesCalError as error:
            errors.append(error)
    raise errors[0]


def _cuts(spans: list[Span], data: DataSettings) -> list[Cut]:
    """Number the pieces by their start, so that more files leave the others' numbers alone."""
    intervals: dict[tuple[str, int], list[Span]] = defaultdict(list)
    for span in spans:
        second = round((span.times_jd[0] - START_OF_MJD) * SECONDS_PER_DAY)
        # Integrations may be shorter than a second.
        while (span.polarization, second) in intervals and (
            intervals[span.polarization, second][0].times_jd[0] != span.times_jd[0]
        ):
            second += 1
        numbered = replace(span, window=2 * span.window, interval=second)
        intervals[span.polarization, second].append(numbered)
    cuts = []
    for windows in intervals.values():
        alone = windows if len(windows) == 1 else windows[1:-1]
        cuts += [Cut(each, _parts(each, data), data) for each in alone]
        for low, high in pairwise(windows):
            both = replace(low, window=low.window + 1, freqs_hz=np.r_[low.freqs_hz, high.freqs_hz])
            cuts.append(Cut(both, _parts(low, data) + _parts(high, data), data))
    return cuts


def _parts(window: Span, data: DataSettings) -> tuple[Span, ...]:
    """A window that is averaged in frequency may be too wide to hold at its full resolution."""
    if data.average_channels == 1:
        return (window,)
    bins = channels_of_bins(window.freqs_hz, data.average_channels)
    groups = split(np.arange(len(bins)), max(_FLAGGED_CHANNELS // data.average_channels, 1))
    limits = ((bins[each[0]][0], bins[each[-1]][-1] + 1) for each in groups)
    return tuple(replace(window, freqs_hz=window.freqs_hz[low:high]) for low, high in limits)
