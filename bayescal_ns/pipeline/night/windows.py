"""One window of one interval, flagged and perhaps averaged, for all the pieces that hold it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.network import Network, ever
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.config.sections import DataSettings
from bayescal_ns.observation.averaging import averaged
from bayescal_ns.observation.channel_averaging import ChannelBins, in_bins
from bayescal_ns.observation.types import Observation, Span
from bayescal_ns.results.records import FitRecord

_JOINED_ALONG_FREQUENCY = ("visibilities", "good", "variance", "model", "model_good")


@dataclass(frozen=True, eq=False)
class Window:
    """The last four are on the integrations and channels that were read."""

    observation: Observation
    calibration: Calibration | None  # None once it is averaged
    channels: ChannelBins | None
    flag_notes: tuple[str, ...]
    times_jd: Floats
    is_used: Bools  # (time,)
    rejected: Bools  # (time, frequency, antenna): flagging took all there was
    rejected_samples: Bools  # (time, frequency, baseline): it took these, but left gains

    @classmethod
    def of(cls, observation: Observation, calibration: Calibration, data: DataSettings) -> "Window":
        network, as_read, has_gains = (
            Network.of(observation),
            calibration.as_read,
            calibration.relative_good,
        )
        assert as_read is not None
        had_data = np.stack([network.by_antenna(each) > 0 for each in as_read])
        fitted, channels = averaged(observation) if data.average_s else observation, None
        if data.average_channels > 1:
            log_gains = calibration.reference_amplitude + 1j * calibration.reference_phase
            fitted, channels = in_bins(fitted, data.average_channels, log_gains.T)
        return cls(
            observation=fitted,
            calibration=calibration if fitted is observation else None,
            channels=channels,
            flag_notes=calibration.flag_notes,
            times_jd=observation.span.times_jd,
            is_used=np.asarray(usable(observation).any(axis=(1, 2))),
            rejected=had_data & ~has_gains,
            rejected_samples=as_read & network.both(has_gains) & ~observation.good,
        )


def with_rejections(record: FitRecord, windows: Sequence[Window]) -> FitRecord:
    """Put what the windows' flagging took into their piece's record."""
    samples = np.concatenate([each.rejected_samples for each in windows], axis=1)
    first, touched = windows[0], np.flatnonzero(ever(samples))
    record = replace(
        record,
        rejected=np.concatenate([each.rejected for each in windows], axis=1),
        rejected_pairs=first.observation.pairs[touched] if len(touched) else None,
        rejected_samples=samples[..., touched] if len(touched) else None,
    )
    if len(first.times_jd) == len(record.times_jd):
        return record
    is_used = np.any([each.is_used for each in windows], axis=0)
    return replace(record, averaged_jd=first.times_jd, is_averaged=is_used)


def side_by_side(parts: Sequence[Observation], span: Span) -> Observation:
    """``span`` gives only the name of the whole."""

    def joined(name: str) -> Any:
        return np.concatenate([getattr(each, name) for each in parts], axis=1)

    freqs_hz = np.concatenate([each.span.freqs_hz for each in parts])
    return replace(
        parts[0],
        span=replace(parts[0].span, window=span.window, interval=span.interval, freqs_hz=freqs_hz),
        autos=None if parts[0].autos is None else joined("autos"),
        flagged=dict(sum((Counter(each.flagged) for each in parts), Counter())),
        notes=tuple(dict.fromkeys(note for each in parts for note in each.notes)),
        **{name: joined(name) for name in _JOINED_ALONG_FREQUENCY},
    )
