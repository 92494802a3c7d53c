"""One table of antennas for files whose own tables differ in length, order or numbers.

An antenna is known by its name, or else by its place.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVData

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.positions import geocentric_m

SAME_ANTENNA_M = 0.1
"""Above what formats round a position by, and below any spacing of antennas."""
_BY_ANTENNA = "antenna_diameters", "feed_angle", "feed_array", "mount_type"


@dataclass(frozen=True, eq=False)
class AntennaTable:
    names: tuple[str, ...]
    numbers: Ints
    positions: Floats  # (antenna, 3): geocentric, less ``site``
    site: Floats  # geocentric, in metres

    @classmethod
    def of(cls, telescope: Telescope) -> "AntennaTable":
        names = tuple(str(name).strip() for name in telescope.antenna_names)
        numbers = np.asarray(telescope.antenna_numbers, int)
        return cls(names, numbers, telescope.antenna_positions, geocentric_m(telescope.location))

    @classmethod
    def merged(cls, tables: Iterable["AntennaTable"]) -> "AntennaTable":
        """An antenna keeps its first name and number, unless another has that number already."""
        whole, *others = {table.identity: table for table in tables}.values()
        for table in others:
            new = np.flatnonzero(whole.rows_of(table) < 0)
            numbers = table.numbers[new]
            taken = np.isin(numbers, whole.numbers)
            highest = max(whole.numbers.max(), table.numbers.max())
            numbers[taken] = highest + 1 + np.arange(taken.sum())
            whole = cls(
                names=(*whole.names, *(table.names[row] for row in new)),
                numbers=np.r_[whole.numbers, numbers],
                positions=np.r_[whole.positions, table.about(whole.site)[new]],
                site=whole.site,
            )
        return whole

    @property
    def identity(self) -> tuple[object, ...]:
        return self.names, *(each.tobytes() for each in (self.numbers, self.positions, self.site))

    def about(self, site: Floats) -> Floats:
        return self.positions + (self.site - site)

    def rows_of(self, other: "AntennaTable") -> Ints:
        """Return our row for each of another table's antennas, or −1."""
        ours, theirs = Counter(self.names), Counter(other.names)
        named = {
            name: row for row, name in enumerate(self.names) if ours[name] == theirs[name] == 1
        }
        rows = np.array([named.get(name, -1) for name in other.names])
        for index in np.flatnonzero(rows < 0):
            apart = np.linalg.norm(self.positions - other.about(self.site)[index], axis=1)
            apart[rows[rows >= 0]] = np.inf
            rows[index] = apart.argmin() if apart.min() < SAME_ANTENNA_M else -1
        return rows

    def impose(self, data: UVData) -> dict[int, int]:
        """Give ``data`` this table in place, and return the numbers that change, with their new.

        A position that it states otherwise, by more than rounding, stays its own.
        """
        telescope, own = data.telescope, AntennaTable.of(data.telescope)
        if own.identity == self.identity:
            return {}
        rows, stated = self.rows_of(own), own.about(self.site)
        positions, known = self.positions.copy(), np.flatnonzero(rows >= 0)
        moved = known[np.linalg.norm(stated - positions[rows], axis=1)[known] > SAME_ANTENNA_M]
        positions[rows[moved]] = stated[moved]
        # What it does not say of an antenna that it lacks is taken from its first one.
        source = locate(np.arange(len(self.names)), rows, 0).clip(0)
        for name in _BY_ANTENNA:
            if (values := getattr(telescope, name)) is not None:
                setattr(telescope, name, np.asarray(values)[source])
        telescope.Nants, telescope.antenna_names = len(self.names), np.array(self.names)
        telescope.antenna_numbers, telescope.antenna_positions = self.numbers.copy(), positions
        if not np.array_equal(own.site, self.site):
            telescope.location = EarthLocation.from_geocentric(*self.site, unit="m")
        numbers = self.numbers[rows]
        data.ant_1_array = numbers[locate(data.ant_1_array, own.numbers)]
        data.ant_2_array = numbers[locate(data.ant_2_array, own.numbers)]
        data.baseline_array = data.antnums_to_baseline(data.ant_1_array, data.ant_2_array)
        pairs = zip(own.numbers.tolist(), numbers.tolist(), strict=True)
        return {old: new for old, new in pairs if old != new}
