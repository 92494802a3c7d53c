"""A run's gains at the antennas, feeds, times and channels of any data, matched by value."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyuvdata import UVCal, UVData
from pyuvdata.utils import jnum2str

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.calibration.files.interpolate import (
    GainGrid,
    Provenance,
    SampledAxis,
    interpolate,
    phase_slopes,
)
from bayescal_ns.calibration.files.write import blank_gains
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.antenna_tables import SAME_ANTENNA_M
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS, distinct, locate
from bayescal_ns.observation.feeds import JONES_TERMS, SWAPPED_FEEDS
from bayescal_ns.units import SECONDS_PER_DAY

_WIDER = 1.5
"""Averaging makes a channel at least twice as wide."""


class Fitted(NamedTuple):
    """Where one feed's data were fitted, which may not be where its gains are given."""

    times_jd: Floats | None = None
    freqs_hz: Floats | None = None


class Resampler:
    """Moves one set of gains onto the axes of one file after another.

    Parameters
    ----------
    cal
        The gains, with their fractional errors as qualities.
    hold_s
        How long a gain stays valid before and after its integration.
    is_oriented
        Whether the fitted data said where their feeds point. A gain file always names a direction.
    on_nodes
        Whether the times are a joined run's nodes, which are far closer at a jump than beside it.
    """

    def __init__(
        self, cal: UVCal, hold_s: float = 0.0, is_oriented: bool = True, on_nodes: bool = False
    ) -> None:
        if not (isinstance(hold_s, int | float | np.number) and hold_s >= 0):
            raise BayesCalError(f"the time to hold gains is {hold_s!r}; give seconds, 0 or more")
        self._cal, self._hold_days = cal, float(hold_s) / SECONDS_PER_DAY
        self._orientation = cal.telescope.get_x_orientation_from_feeds() if is_oriented else None
        times = distinct(cal.time_array, SAME_TIME_DAYS)
        channels = distinct(cal.freq_array, SAME_FREQUENCY_HZ)
        days = cal.integration_time[times] / SECONDS_PER_DAY
        self._times = SampledAxis.of(cal.time_array[times], days, 2 * SAME_TIME_DAYS)
        if on_nodes:
            self._times = replace(self._times, widths=days, tolerance=2 * SAME_TIME_DAYS)
        self._channels = SampledAxis.of(
            cal.freq_array[channels], cal.channel_width[channels], SAME_FREQUENCY_HZ
        )
        self._grids: dict[int, GainGrid] = {}  # each (time, frequency, antenna)
        for feed, jones in enumerate(cal.jones_array):
            arrays = cal.gain_array, ~cal.flag_array, cal.quality_array
            grid = GainGrid(*(array[..., feed].T[np.ix_(times, channels)] for array in arrays))
            if grid.good.any():
                self._grids[int(jones)] = grid
        self._slopes = {
            jones: phase_slopes(grid.swapped(), self._channels)
            for jones, grid in self._grids.items()
        }

    def at(
        self, metadata: UVData, label: str, fitted: Mapping[int, Fitted] | None = None
    ) -> tuple[UVCal, list[str]]:
        """Return the gains on the axes of ``metadata``, and notes on all that is not as fitted."""
        self._require_same_kind(metadata, label)
        mode = "sky" if self._cal.cal_style == "sky" else "redundant"
        cal = blank_gains(metadata, mode, self._cal.pol_convention)
        cal.quality_array = np.zeros(cal.gain_array.shape)
        notes: list[str] = []
        antennas = self._match_antennas(cal, notes)
        found = antennas >= 0
        for feed, jones in enumerate(cal.jones_array):
            source = self._match_feed(int(jones), metadata)
            if source not in self._cal.jones_array:
                notes.append(f"the run has no gains for {jnum2str(jones)[1:]}, which is flagged")
            if source not in self._grids:
                continue
            times_jd, freqs_hz = (fitted or {}).get(source, Fitted())
            if (grid := self._at_times(source, cal, times_jd, notes)).good.any():
                grid = self._at_channels(grid, source, cal, freqs_hz, notes)
                cal.gain_array[found, ..., feed] = grid.gains.T[antennas[found]]
                cal.flag_array[found, ..., feed] = ~grid.good.T[antennas[found]]
                cal.quality_array[found, ..., feed] = grid.error.T[antennas[found]]
        return cal, list(dict.fromkeys(notes))

    def counterparts(self, cal: UVCal, metadata: UVData) -> tuple[Ints, Ints]:
        """Return our numbers for the antennas (−1 for none) and feeds of what `at` gave."""
        numbers = np.append(self._cal.ant_array, -1)[self._match_antennas(cal, [])]
        return numbers, np.array([self._match_feed(int(j), metadata) for j in cal.jones_array])

    def _require_same_kind(self, metadata: UVData, label: str) -> None:
        if not set(metadata.polarization_array) <= set(JONES_TERMS):
            raise BayesCalError(
                f"{label}: antenna gains do not apply to Stokes parameters; give the data in feed "
                "polarisations such as xx and yy"
            )
        if metadata.pol_convention not in (None, self._cal.pol_convention):
            raise BayesCalError(
                f'{label}: its pol_convention is "{metadata.pol_convention}", but the gains are for'
                f' "{self._cal.pol_convention}"; give data on the scale of those that were fitted'
            )

    def _match_feed(self, jones: int, metadata: UVData) -> int:
        """Return our number for the same feed, which another file may call y in place of x."""
        orientations = {self._orientation, metadata.telescope.get_x_orientation_from_feeds()}
        return SWAPPED_FEEDS.get(jones, jones) if orientations == {"east", "north"} else jones

    def _match_antennas(self, wanted: UVCal, notes: list[str]) -> Ints:
        """Return our row for each antenna, or −1: by name, or else by number and position.

        The second rule is for formats that shorten names, as uvfits does, perhaps to the same one.
        """
        our_names, our_places = _names_and_places(self._cal)
        names, places = _names_and_places(wanted)
        same_name = names[:, None] == our_names
        is_unique = (same_name.sum(axis=0) == 1) & (same_name.sum(axis=1) == 1)[:, None]
        same_name &= is_unique
        same_place = np.linalg.norm(places[:, None] - our_places, axis=2) < SAME_ANTENNA_M
        same_place &= wanted.ant_array[:, None] == self._cal.ant_array
        is_named, is_placed = same_name.any(axis=1), same_place.any(axis=1)
        if renamed := np.count_nonzero(is_placed & ~is_named):
            notes.append(f"{renamed} antennas have other names, and match by number and position")
        if unknown := ", ".join(names[~is_named & ~is_placed]):
            notes.append(f"the run has no gains for these antennas, which are flagged: {unknown}")
        rows = [same_name.argmax(axis=1), same_place.argmax(axis=1)]
        return np.select([is_named, is_placed], rows, -1)

    def _at_times(
        self, jones: int, wanted: UVCal, fitted_jd: Floats | None, notes: list[str]
    ) -> GainGrid:
        grid, times = self._grids[jones], self._times
        # A time with no gain at all is a gap that may be held across; one antenna's flags are not.
        fitted = np.flatnonzero(grid.good.any(axis=(1, 2)))
        axis = replace(
            times, centres=times.centres[fitted], widths=times.widths[fitted], hold=self._hold_days
        )
        steady = np.zeros(self._cal.Nants_data)
        grid, made = interpolate(grid.take(fitted), axis, wanted.time_array, steady)
        lost = ~grid.good.any(axis=(1, 2)) & ~times.has(wanted.time_array)
        made = _against(made, grid, wanted.time_array, fitted_jd, times.tolerance)
        notes += _describe(made, lost, "times", SECONDS_PER_DAY, "s")
        return grid

    def _at_channels(
        self, grid: GainGrid, jones: int, wanted: UVCal, fitted_hz: Floats | None, notes: list[str]
    ) -> GainGrid:
        slopes = self._slopes[jones]
        grid, made = interpolate(grid.swapped(), self._channels, wanted.freq_array, slopes)
        made = _against(made, grid, wanted.freq_array, fitted_hz, self._channels.tolerance)
        is_new = ~self._channels.has(wanted.freq_array)
        notes += _describe(made, is_new & ~grid.good.any(axis=(1, 2)), "channels", 1e-3, "kHz")
        unknown = np.isnan(slopes) & self._grids[jones].good.any(axis=(0, 1))
        if is_new.any() and unknown.any():
            names = ", ".join(_names_and_places(self._cal)[0][unknown])
            notes.append(
                "the fitted channels are too few or too wide to tell the delays of these "
                f"antennas, which are flagged on other channels: {names}"
            )
        notes += self._describe_widths(wanted, slopes)
        return grid.swapped()

    def _describe_widths(self, wanted: UVCal, slopes: Floats) -> Iterator[str]:
        """A channel of width w loses sinc(Δτ w) to a baseline's delay, which no gain can hold."""
        fitted = self._channels.widths[locate(wanted.freq_array, self._channels.centres)]
        widths = np.abs(wanted.channel_width)
        if (widths > _WIDER * fitted).any() and np.isfinite(slopes).any():
            delay = (np.nanmax(slopes) - np.nanmin(slopes)) / (2 * np.pi)
            loss = 1 - (np.sinc(delay * widths) / np.sinc(delay * fitted)).min()
            yield (
                "its channels are wider than the fitted ones, and take the gain at their centres; "
                f"the antennas' delays cost a baseline up to {loss:.1%} of its amplitude"
            )


def _names_and_places(cal: UVCal) -> tuple[Any, Floats]:
    """Return the name and the geocentric position of each antenna that has gains."""
    telescope = cal.telescope
    rows = locate(cal.ant_array, np.asarray(telescope.antenna_numbers))
    centre = [each.to_value("m") for each in telescope.location.geocentric]
    names = np.array([str(name).strip() for name in telescope.antenna_names])
    return names[rows], telescope.antenna_positions[rows] + centre


def _against(
    made: Provenance, grid: GainGrid, places: Floats, fitted: Floats | None, tolerance: float
) -> Provenance:
    """Restate how gains were made, by the distance to ``fitted`` data and not to stored gains."""
    if fitted is None:
        return made
    distance = np.abs(places - fitted[locate(places, fitted)])
    is_new = grid.good.any(axis=(1, 2)) & (distance > tolerance)
    return Provenance(is_new & (made.interpolated | ~made.held), is_new & made.held, distance)


def _describe(made: Provenance, lost: Bools, name: str, scale: float, unit: str) -> Iterator[str]:
    total = f"of {len(lost)} {name}"
    for how, where in ("interpolated", made.interpolated), ("held", made.held):
        if where.any():
            furthest = f"{made.distance[where].max() * scale:.4g} {unit}"
            yield (
                f"gains are {how} at {where.sum()} {total}, up to {furthest} from a fitted one; "
                "the data there were not fitted, nor searched for faults"
            )
    if lost.any():
        nearest = f"{made.distance[lost].min() * scale:.4g} {unit}"
        yield f"no gain covers {lost.sum()} {total}, {nearest} or more from a fitted one: flagged"
