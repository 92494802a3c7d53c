"""A fit's gains beside those of other files, on the same axes and with the same overall phase."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bayescal_ns.arrays import Complexes
from bayescal_ns.errors import BayesCalError
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.records import FitRecord, ResultRecord


@dataclass(frozen=True, eq=False)
class Overlay:
    """Gains are (frequency, antenna) at the middle integration, and NaN where flagged."""

    own: Complexes
    others: dict[str, Complexes]
    truth: Complexes | None
    notes: list[str]

    @property
    def origin(self) -> Complexes:
        """What the differences are taken from."""
        return self.own if self.truth is None else self.truth


def read_overlay(
    run: Finished,
    fit: FitRecord,
    record: ResultRecord,
    sources: Mapping[str, Any],
    truth: Any = None,
) -> Overlay:
    """Each source is a gain file, a run folder or a UVCal."""
    if not isinstance(sources, Mapping):
        raise BayesCalError('overlay takes gains by name; write overlay={"mine": "gains.calfits"}')
    if not sources and truth is None:
        raise BayesCalError("there are no gains to show beside the run's; give overlay or truth")
    time = fit.middle_integration
    notes: list[str] = []
    own = np.where(record.gains_good(fit), record.gain_moments(fit)[0], np.nan)[time]
    span = replace(fit.span, times_jd=fit.times_jd[[time]], lsts=fit.lsts[[time]])

    def read(source: Any, key: str) -> Complexes:
        from bayescal_ns.calibration.files.given import gains_on
        from bayescal_ns.observation.metafits import file_axes

        source = Path(source).expanduser() if isinstance(source, str | PathLike) else source
        axes = file_axes(run.files_on_disk("metafits", []), run.stored_gains())
        wanted = span, fit.antenna_names, fit.antenna_numbers, axes
        given = gains_on(source, key, *wanted, any_time=True)
        notes.extend(given.notes)
        gains = np.where(given.good[0] & np.isfinite(own), given.gains[0], np.nan)
        if np.isnan(gains).all():
            raise BayesCalError(
                f"{key} ({source if isinstance(source, Path) else 'a UVCal'}): is flagged wherever "
                f"{fit.key} has gains, at JD {span.times_jd[0]:.5f}; give other gains"
            )
        return _turned_to(own, gains)

    others = {str(name): read(source, "overlay") for name, source in sources.items()}
    return Overlay(own, others, None if truth is None else read(truth, "truth"), notes)


def _turned_to(origin: Complexes, gains: Complexes) -> Complexes:
    """No visibility sees the phase that all antennas share in a channel."""
    turns = np.exp(1j * np.angle(origin * gains.conj()))
    return gains * np.exp(1j * np.angle(np.nansum(turns, axis=1, keepdims=True)))
