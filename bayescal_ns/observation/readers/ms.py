"""Measurement Sets, of which casacore reads any rows and channels of a column."""

from pathlib import Path

import numpy as np
from casacore.tables import table

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.readers.ms_header import ROW_NAMES, read_layout
from bayescal_ns.observation.readers.reader import Block, Reader, SourceChangedError

_SAME_WEIGHT = 1e-4
"""Relative; well above the round-off of WEIGHT and SIGMA, which are in single precision."""


class MeasurementSetReader(Reader):
    """Reads one column of visibilities. ``notes`` gains what was assumed."""

    def __init__(self, path: Path, column: str, label: str, notes: list[str]) -> None:
        self._path = str(path)
        with table(self._path, ack=False) as main:
            if not main.nrows():
                raise BayesCalError(f"{label} has no rows; give the full set")
            self._column = _find_column(main, column, label)
            self._dtype = main.getcell(self._column, 0).dtype
            self._layout = read_layout(main, self._path, self._column, label, notes)
            self._takes_sigma = self._column == "DATA" and _has_calibrated_weights(main)
            if self._takes_sigma:
                notes.append("its weights are those of CORRECTED_DATA, so SIGMA is used instead")
            if _is_placeholder(main, self._column):
                notes.append(f"its {self._column} starts and ends as 1 Jy, like one never filled")
        with table(f"{self._path}/ANTENNA", ack=False) as antennas:
            self._flagged_antennas = np.flatnonzero(antennas.getcol("FLAG_ROW"))
        self.header = self._layout.header
        self.counts_samples = self._layout.is_from_pyuvdata
        self.is_conjugated = self._layout.is_conjugated

    def read(self, rows: Ints, channels: Ints, column: int) -> Block:
        shape, polarization = (len(rows), len(channels)), self.header.polarization_array[column]
        # Whatever the set does not hold stays flagged.
        values, flags = np.zeros(shape, self._dtype), np.ones(shape, bool)
        weights = np.zeros(shape, np.float32)
        with table(self._path, ack=False) as main:
            for each in self._layout.descriptions:
                own = channels - each.first_channel
                inside = np.flatnonzero((own >= 0) & (own < each.n_channels))
                present = np.flatnonzero(each.table_rows[rows] >= 0)
                if polarization not in each.polarizations or not (len(inside) and len(present)):
                    continue
                if each.table_rows.max() >= main.nrows():
                    raise SourceChangedError
                with main.selectrows(each.table_rows[rows[present]]) as selected:
                    product = each.polarizations.index(polarization)
                    part = self._read_selected(selected, rows[present], own[inside], product)
                at = np.ix_(present, inside)
                values[at], weights[at] = part.values, part.nsamples
                flags[at] = part.flags | each.is_flagged
        if self.is_conjugated:
            np.conjugate(values, out=values)
        return Block(rows, values, flags, weights)

    def _read_selected(self, selected: table, rows: Ints, channels: Ints, product: int) -> Block:
        names = np.column_stack([selected.getcol(name) for name in ROW_NAMES])
        if not np.array_equal(names, self._layout.row_names[rows]):
            raise SourceChangedError
        bad_row = selected.getcol("FLAG_ROW")
        bad_row |= np.isin(names[:, 1:], self._flagged_antennas).any(axis=1)
        flags = _slice(selected, "FLAG", channels, product) | bad_row[:, None]
        weights = _per_channel(selected, "WEIGHT", channels, product)
        if self._takes_sigma:
            sigma = _per_channel(selected, "SIGMA", channels, product)
            with np.errstate(divide="ignore"):
                weights = np.where((weights > 0) & (sigma > 0), sigma**-2.0, 0.0)
        return Block(rows, _slice(selected, self._column, channels, product), flags, weights)


def _slice(selected: table, name: str, channels: Ints, product: int) -> Floats:
    first, last = int(channels.min()), int(channels.max())
    return selected.getcolslice(name, [first, product], [last, product])[:, channels - first, 0]


def _per_channel(selected: table, name: str, channels: Ints, product: int) -> Floats:
    """Read WEIGHT or SIGMA, by channel where the set has filled that optional column."""
    if _is_filled(selected, f"{name}_SPECTRUM"):
        return _slice(selected, f"{name}_SPECTRUM", channels, product)
    return selected.getcol(name)[:, product, None]


def _is_filled(rows: table, name: str) -> bool:
    ends = (0, rows.nrows() - 1)
    return name in rows.colnames() and all(rows.iscelldefined(name, row) for row in ends)


def _find_column(main: table, wanted: str, label: str) -> str:
    complex_names = (name for name in main.colnames() if "complex" in main.coldatatype(name))
    held = [name for name in complex_names if _is_filled(main, name)]
    for name in (wanted, wanted.upper()):
        if name in held:
            return name
    raise BayesCalError(
        f"{label} has no visibilities in a column {wanted}, only in {', '.join(held) or 'none'}; "
        "fill that column, or choose one with [data] data_column or model_column"
    )


def _has_calibrated_weights(main: table) -> bool:
    """CASA's applycal multiplies WEIGHT by the squared gains, and leaves SIGMA to describe DATA."""
    if "CORRECTED_DATA" not in main.colnames() or not _is_filled(main, "SIGMA"):
        return False
    # Only rows of one description are sure to have one shape.
    described = main.getcol("DATA_DESC_ID")
    with main.selectrows(np.flatnonzero(described == described[0])) as rows:
        weight, sigma = rows.getcol("WEIGHT"), rows.getcol("SIGMA")
    good = (weight > 0) & (sigma > 0)
    # The MWA's tools, among others, never set SIGMA.
    is_set = np.any(sigma[good] != 1)
    return bool(is_set and not np.allclose(weight[good] * sigma[good] ** 2, 1, rtol=_SAME_WEIGHT))


def _is_placeholder(main: table, column: str) -> bool:
    """CASA starts a model column as 1 Jy at the phase centre."""
    ends = (0, main.nrows() - 1)
    return all(np.all(main.getcell(column, row)[:, 0] == 1) for row in ends)
