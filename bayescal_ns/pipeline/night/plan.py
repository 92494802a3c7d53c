"""Cut a night's files into pieces, from their headers alone and one stretch at a time."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from bayescal_ns.config.load import Config
from bayescal_ns.config.sections import DataSettings, Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.messages import label
from bayescal_ns.observation.stretches import list_times, stretches
from bayescal_ns.observation.types import Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.units import SECONDS_PER_DAY

_DATA, _MODEL = "[data] visibilities", "[data] model"
_START_OF_MJD = 2400000.5


@dataclass(frozen=True, eq=False)
class Cut:
    """One window, or two neighbours, in one interval."""

    span: Span
    windows: tuple[Span, ...]
    data: DataSettings  # with only the files of its stretch


@dataclass(frozen=True)
class NightPlan:
    cuts: dict[str, Cut]
    skipped: dict[str, str]  # files, with the reason


def plan_night(config: Config, team: Team) -> NightPlan:
    data = config.data
    of_data = team.map(partial(list_times, key=_DATA, column=data.data_column), data.visibilities)
    of_model = team.map(partial(list_times, key=_MODEL, column=data.model_column), data.model)
    listed = zip([*data.visibilities, *data.model], [*of_data, *of_model], strict=True)
    skipped = {_name(source): each.fault for source, each in listed if each.fault}
    parts = stretches(data, of_data, of_model)
    if not parts and not any(each.fault for each in of_data):
        raise BayesCalError(
            f"[data] time_jd = {list(data.time_jd or ())} selects nothing; the data run from "
            f"{min(each.times_jd[0] for each in of_data):.12g} to "
            f"{max(each.times_jd[-1] for each in of_data):.12g}"
        )
    opened = team.map(partial(_open, config), parts)
    kinds = Counter(each[1] for each in opened if not isinstance(each, str))
    if not kinds:
        raise BayesCalError(next(iter([*opened, *skipped.values()])))
    usual = kinds.most_common(1)[0][0]
    cuts: dict[str, Cut] = {}
    for part, each in zip(parts, opened, strict=True):
        if isinstance(each, str):
            skipped |= {_name(source): each for source in part.visibilities}
        elif each[1] != usual:
            for source in part.visibilities:
                skipped[_name(source)] = (
                    f"{label(source, _DATA)} differs from most files in its channels, antennas or "
                    "pol_convention; run it by itself"
                )
        else:
            cuts |= {cut.span.key: cut for cut in _cuts(each[0], part)}
    return NightPlan(cuts, skipped)


def _name(source: Source) -> str:
    return str(source) if isinstance(source, Path) else "an object in memory"


def _open(config: Config, data: DataSettings) -> tuple[list[Span], tuple[object, ...]] | str:
    """Return a stretch's windows and what must be alike in all, or else why it cannot be used."""
    try:
        dataset = Inputs(replace(config, data=data)).dataset
    except BayesCalError as error:
        return str(error)
    header = dataset.metadata
    # In sky mode an antenna may be absent from some files; tilts need the same positions in all.
    is_sky = config.calibration.mode == "sky"
    antennas = header.telescope.antenna_numbers if is_sky else dataset.array.numbers
    axes = np.sort(header.freq_array).round(), np.sort(antennas).astype(int)
    conventions = dataset.pol_convention, header.pol_convention
    return dataset.spans, (*(hash(tuple(each.tolist())) for each in axes), *conventions)


def _cuts(spans: list[Span], data: DataSettings) -> list[Cut]:
    """Number the pieces by their start, so that more files leave the others' numbers alone."""
    intervals: dict[tuple[str, int], list[Span]] = defaultdict(list)
    for span in spans:
        second = round((span.times_jd[0] - _START_OF_MJD) * SECONDS_PER_DAY)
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
        cuts += [Cut(each, (each,), data) for each in alone]
        for low, high in pairwise(windows):
            both = replace(low, window=low.window + 1, freqs_hz=np.r_[low.freqs_hz, high.freqs_hz])
            cuts.append(Cut(both, (low, high), data))
    return cuts
