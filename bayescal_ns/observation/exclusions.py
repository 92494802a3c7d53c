"""What the configuration takes out of one visibility file, beyond the file's own flags."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyuvdata import UVCal, UVData

from bayescal_ns.antennas import find_antenna, find_feed
from bayescal_ns.arrays import Bools, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation import antenna_status, flag_files, metafits
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.axes import SAME_TIME_DAYS, locate
from bayescal_ns.observation.causes import Cause
from bayescal_ns.observation.feeds import JONES_TERMS, jones_of
from bayescal_ns.observation.stored import StoredVisibilities


@dataclass(frozen=True)
class Exclusions:
    """The keys of ``[data]`` of these names. Whole antennas are never read, and so are not here."""

    flags: Sequence[Path] = ()
    antenna_status: Sequence[Path] = ()
    exclude_jd: Sequence[Sequence[float]] = ()
    exclude_antennas: Sequence[int | str] = ()
    metafits: Sequence[Path] = ()


class Excluded:
    """The `Cause` that the exclusions give each sample of a file, or none."""

    def __init__(self, rules: Exclusions, stored: StoredVisibilities, notes: list[str]) -> None:
        self._stored, self._table = stored, AntennaTable.of(stored.metadata.telescope)
        meta, times = stored.metadata, stored.times_jd
        near = flag_files.during(rules.flags, times, float(meta.integration_time.max()))
        self._files = [flag_files.FlagFile(path, stored) for path in near]
        hands = [int(each) for each in meta.polarization_array if each in JONES_TERMS]
        feeds = sorted({jones for each in hands for jones in JONES_TERMS[each]})
        shape = len(times), len(self._table.names), 1
        self._of_feed = {jones: np.zeros(shape, np.uint8) for jones in feeds}
        for cause, at, row, jones in self._feeds(rules, notes):
            for own in (values for key, values in self._of_feed.items() if jones in (key, None)):
                own[at, row] = cause
        for low, high in rules.exclude_jd:
            for own in self._of_feed.values():
                own[(times >= low - SAME_TIME_DAYS) & (times <= high + SAME_TIME_DAYS)] = Cause.TIME
        for jones in feeds if rules.flags else ():
            covered = np.sum([each.covered(jones) for each in self._files], axis=0) > 0
            if not covered.all():
                notes.append(
                    f"{stored.label}: {flag_files.KEY} says nothing of {1 - covered.mean():.0%} of "
                    "the times and channels of a feed, which are used as they are"
                )
            for each in self._files:
                found = each.of_antennas(jones, self._table.numbers)
                self._of_feed[jones] = np.where(
                    found, np.uint8(Cause.FLAG_FILE), self._of_feed[jones]
                )

    def _feeds(
        self, rules: Exclusions, notes: list[str]
    ) -> Iterator[tuple[Cause, Bools | slice, int, int | None]]:
        """Yield the integrations, the row and the feed of each entry; None for both feeds."""
        numbers, names = self._table.numbers.tolist(), self._table.names
        for entry in rules.exclude_antennas:
            if not find_antenna(entry, numbers, names) and (
                feed := find_feed(entry, numbers, names)
            ):
                key = f"[data] exclude_antennas: {entry!r}"
                yield Cause.FEED, slice(None), feed[0].row, self._jones(feed[1], key)
        yield from self._of_metafits(rules.metafits, notes)
        tables = list(antenna_status.tables_for(rules.antenna_status, self._stored))
        if rules.antenna_status and not tables:
            notes.append(
                f"{self._stored.label}: no table of {antenna_status.KEY} has its date, so none of "
                "its feeds is left out"
            )
        # A table has the numbers of its own file.
        stated = {new: old for old, new in self._stored.renumbered.items()}
        numbers = [stated.get(n, -1 if n in self._stored.renumbered else n) for n in numbers]
        for path, at in tables:
            key = f"{antenna_status.KEY}: {path}"
            for entry in antenna_status.bad_feeds(path):
                if whole := find_antenna(
                    int(entry) if entry.isdecimal() else entry, numbers, names
                ):
                    yield Cause.STATUS, at, whole.row, None
                elif feed := find_feed(entry, numbers, names):
                    yield Cause.STATUS, at, feed[0].row, self._jones(feed[1], f"{key}: {entry!r}")
                else:
                    notes.append(f"{key} names feeds that the data lack, such as {entry!r}")

    def _of_metafits(
        self, paths: Sequence[Path], notes: list[str]
    ) -> Iterator[tuple[Cause, Bools, int, int]]:
        held, label = metafits.during(paths, self._stored.times_jd), self._stored.label
        if paths and not all(held):
            notes.append(
                f"{label}: no file of {metafits.KEY} covers {held.count(None)} of its times"
            )
        # The MWA's X points east, and a file that does not say keeps that order.
        feeds = [self._jones(e, label) for e in ("en" if self._stored.x_orientation else "xy")]
        for found in filter(None, dict.fromkeys(held)):
            tiles, at = found.tiles_of(self._table.names, label), np.array(held) == found
            rows = np.flatnonzero(tiles >= 0)
            for row, feed in np.argwhere(found.flagged[tiles[rows]]):
                yield Cause.METAFITS, at, rows[row], feeds[feed]
            is_hurt = (found.dipole_gains == 0).any(axis=2) & ~found.flagged
            if hurt := [f"{found.names[t]} {'XY'[feed]}" for t, feed in np.argwhere(is_hurt)]:
                notes.append(
                    f"{metafits.KEY}: {found.path} gives dead dipoles in {', '.join(hurt)}. All "
                    "tiles are given one beam, so add to exclude_antennas any whose χ² is high"
                )

    def _jones(self, letter: str, entry: str) -> int:
        if (jones := jones_of(letter, self._stored.x_orientation)) is None:
            raise BayesCalError(
                f"{entry} needs the feed orientation, which the data do not give; write x or y"
            )
        return jones

    def flag_data(self, data: UVData) -> None:
        """``data`` is the whole file."""
        rows, channels = np.arange(data.Nblts), np.arange(data.Nfreqs)
        for column, polarization in enumerate(data.polarization_array):
            data.flag_array[..., column] |= self.of_samples(rows, channels, polarization) > 0

    def flag_gains(self, cal: UVCal) -> None:
        """``cal`` has the file's antenna numbers, and at least its times, channels and feeds."""
        meta = self._stored.metadata
        rows, channels = (
            locate(cal.ant_array, self._table.numbers),
            locate(meta.freq_array, cal.freq_array),
        )
        times = locate(self._stored.times_jd, cal.time_array)
        for jones, causes in self._of_feed.items():
            feed = cal.flag_array[..., cal.jones_array.tolist().index(jones)]
            feed[:, channels[:, None], times] |= causes[:, rows].transpose(1, 2, 0) > 0

    def of_samples(self, rows: Ints, channels: Ints, polarization: int) -> Ints:
        """Return (row, channel)."""
        meta, found = self._stored.metadata, np.zeros((len(rows), len(channels)), np.uint8)
        ends = meta.ant_1_array[rows], meta.ant_2_array[rows]
        for jones, numbers in zip(JONES_TERMS[polarization], ends, strict=True):
            if (own := self._of_feed[jones]).any():
                own = own[..., channels] if own.shape[2] > 1 else own
                own = own[self._stored.row_time[rows], locate(numbers, self._table.numbers)]
                found = np.where(found, found, own)
        for each in self._files:
            for hand in {polarization, *JONES_TERMS[polarization]}:
                if (flags := each.of_baselines(hand)) is not None:
                    found[flags[np.ix_(rows, channels)]] = Cause.FLAG_FILE
        return found
