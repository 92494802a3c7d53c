"""The columns of a source list, alike from text, FITS and VOTable."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from astropy import units
from astropy.io import fits

from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.reading import reading
from bayescal_ns.textfiles import column_name

_SPELLINGS = {"degrees": "deg", "degree": "deg", "deg": "deg", "jy": "Jy", "mhz": "MHz"}
"""Units that tables write in any letter case, or in a form that astropy does not know."""


class Table(Protocol):
    """Its names are in lower case, as `column_name` gives them."""

    path: Path
    header: list[str]

    def read(
        self, required: Mapping[str, str], optional: Mapping[str, str], text: Sequence[str]
    ) -> dict[str, Any]:
        """Return the columns that it has. Each of numbers is named with the unit that is wanted."""


class BinaryTable:
    """A table whose columns have types, and may state units."""

    def __init__(self, path: Path, columns: Mapping[str, Any]) -> None:
        self.path, self.header = path, [column_name(name) for name in columns]
        self._columns = list(columns.values())

    def read(
        self, required: Mapping[str, str], optional: Mapping[str, str], text: Sequence[str]
    ) -> dict[str, Any]:
        wanted = {**required, **optional}
        found: dict[str, Any] = {
            name: self._numbers(name, unit) for name, unit in wanted.items() if name in self.header
        }
        for name in required:
            if len(rows := np.flatnonzero(np.isnan(found[name]))):
                raise BayesCalError(
                    f"{self.path}, row {rows[0] + 1}, column {name}: has no value; "
                    "fill it, or remove the row"
                )
        for name in set(text) & set(self.header):
            cells = np.ma.filled(self._column(name).astype(str), "")
            found[name] = [cell.strip() for cell in cells.tolist()]
        return found

    def _column(self, name: str) -> Any:
        if self.header.count(name) > 1:
            raise BayesCalError(f"{self.path}: two columns are named {name}; rename or remove one")
        column = self._columns[self.header.index(name)]
        if not len(column):
            raise BayesCalError(f"{self.path}: the table has a header but no rows; add some")
        return column

    def _numbers(self, name: str, unit: str) -> np.ndarray:
        column = self._column(name)
        if column.dtype.kind not in "iuf" or column.ndim != 1:
            raise BayesCalError(f"{self.path}: {name} is not one number in each row; convert it")
        values = np.where(np.ma.getmaskarray(column), np.nan, np.asarray(column, float))
        if np.isinf(values).any():
            raise BayesCalError(f"{self.path}: {name} holds an infinity; remove that row")
        stated = str(column.unit or "")
        if not (unit and stated):
            return values
        own = units.Unit(_SPELLINGS.get(stated.lower(), stated), parse_strict="silent")
        if not own.is_equivalent(unit):
            raise BayesCalError(f"{self.path}: {name} is in {stated}; give it in {unit}")
        return values * own.to(unit)


def is_healpix(path: Path) -> bool:
    """Tell a map from a source list: either is a table in the file's first extension."""
    with reading(path, "FITS"), fits.open(path) as file:
        if len(file) < 2 or file[1].is_image:
            raise BayesCalError(f"{path}: holds no table; give a HEALPix map, or a source list")
        keys = {*file[0].header, *file[1].header}
    return not keys.isdisjoint(("PIXTYPE", "ORDERING", "NSIDE"))


def read_fits_table(path: Path) -> BinaryTable:
    from astropy.table import Table as AstropyTable

    with reading(path, "a FITS table"):
        return BinaryTable(path, AstropyTable.read(path, format="fits", hdu=1).columns)


def read_votable(path: Path) -> BinaryTable:
    """Return the one table of the file that holds positions; VizieR may add others."""
    from astropy.io import votable

    with reading(path, "a VOTable"):
        tables = [
            BinaryTable(path, table.to_table(use_names_over_ids=True).columns)
            for table in votable.parse(path).iter_tables()
        ]
    position = re.compile("ra|raj2000|ra_deg|lon_deg")
    lists = [table for table in tables if any(map(position.fullmatch, table.header))] or tables
    if len(lists) != 1:
        raise BayesCalError(f"{path}: holds {len(lists)} tables; save one source list in each file")
    return lists[0]
