"""The header of a Measurement Set, which pyuvdata gives only together with all of its data."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.time import Time
from casacore.tables import table
from pyuvdata import UVData
from pyuvdata.utils.io import ms as subtables

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.readers.ms_telescope import read_telescope
from bayescal_ns.units import SECONDS_PER_DAY

ROW_NAMES = ("TIME", "ANTENNA1", "ANTENNA2")
"""The columns that tell one row of a UVData from another."""
_SHARED_BY_WINDOWS = ("EXPOSURE", "FIELD_ID", "UVW")


@dataclass(frozen=True)
class Description:
    """The rows of one DATA_DESC_ID: one spectral window, in some polarisations."""

    first_channel: int  # in the header
    n_channels: int
    polarizations: list[int]
    table_rows: Ints  # for each row of the header, or −1 if it is absent
    is_flagged: bool


@dataclass(frozen=True)
class SetLayout:
    """A set's header, and where its samples are."""

    header: UVData
    descriptions: list[Description]
    row_names: Floats  # (row, 3): `ROW_NAMES` as stored
    is_conjugated: bool
    is_from_pyuvdata: bool


def read_layout(main: table, path: str, column: str, label: str, notes: list[str]) -> SetLayout:
    """Read all but the samples of the open main table."""
    history, is_from_pyuvdata = subtables.read_ms_history(
        path, UVData().pyuvdata_version_str, check_origin=True, raise_err=False
    )
    keywords = main.getkeywords()
    # Baselines point the other way in a set, except in those of pyuvdata's early releases.
    is_conjugated = bool(keywords.get("pyuvdata_flip_conj", not is_from_pyuvdata))
    names = np.column_stack([main.getcol(name) for name in ROW_NAMES])
    rows, table_rows = _join_windows(main, names, label)
    descriptions, axes = _read_descriptions(path, table_rows)
    catalogue, field_numbers = _read_phase_centres(path, main.getcol("FIELD_ID")[rows])
    units = _units(main, column)
    telescope = read_telescope(path, history, notes)
    telescope.update_params_from_known_telescopes(
        x_orientation=keywords.get("pyuvdata_xorient"),
        polarization_array=axes["polarization_array"],
        mount_type="other",  # pyuvdata drops the feeds of antennas that have no mount
        override_known_params=False,
        run_check=False,
    )
    header = UVData.new(
        **axes,
        telescope=telescope,
        times=_julian_dates(main, names[rows, 0]),
        antpairs=names[rows, 1:].astype(int),
        integration_time=main.getcol("EXPOSURE")[rows],
        phase_center_catalog=catalogue,
        phase_center_id_array=field_numbers,
        do_blt_outer=False,
        blts_are_rectangular=False,
        update_telescope_from_known=False,
        check_kw={"check_extra": False, "run_check_acceptability": False},
    )
    header.uvw_array = main.getcol("UVW")[rows] * (-1 if is_conjugated else 1)
    header.scan_number_array = main.getcol("SCAN_NUMBER")[rows]
    header.history, header.vis_units = history, units
    header.pol_convention = None if units == "uncalib" else keywords.get("pyuvdata_polconv")
    header.extra_keywords = keywords.get("pyuvdata_extra", {}) | _tile_delays(path, label)
    return SetLayout(header, descriptions, names[rows], is_conjugated, is_from_pyuvdata)


def _join_windows(main: table, names: Floats, label: str) -> tuple[Ints, dict[int, Ints]]:
    """Return a table row for each row of the header, and `Description.table_rows` by their ID."""
    described = main.getcol("DATA_DESC_ID")
    if np.ptp(described) == 0:
        rows = np.arange(len(names))
        return rows, {int(described[0]): rows}
    _, rows, joined = np.unique(names, axis=0, return_index=True, return_inverse=True)
    for name in _SHARED_BY_WINDOWS:
        values = main.getcol(name)
        if not np.allclose(values, values[rows][joined]):
            raise BayesCalError(
                f"{label} has spectral windows that differ in {name}; "
                "split it by window, and run each alone"
            )
    table_rows = {}
    for number in np.unique(described).tolist():
        own = np.flatnonzero(described == number)
        table_rows[number] = np.full(len(rows), -1)
        table_rows[number][joined[own]] = own
        if np.count_nonzero(table_rows[number] >= 0) < len(own):
            raise BayesCalError(f"{label} holds a baseline twice at one time; keep one copy")
    return rows, table_rows


def _read_descriptions(
    path: str, table_rows: dict[int, Ints]
) -> tuple[list[Description], dict[str, Any]]:
    """Also return the header's channels and polarisations, as arguments of ``UVData.new``."""
    stated = subtables.read_ms_data_description(path)
    windows = subtables.read_ms_spectral_window(path)
    products = subtables.read_ms_polarization(path)
    used = sorted({stated[number]["SPECTRAL_WINDOW_ID"] for number in table_rows})
    window_of_channel = np.repeat(used, windows["num_chan"][used])
    descriptions = []
    for number, rows in table_rows.items():
        channels = np.flatnonzero(window_of_channel == stated[number]["SPECTRAL_WINDOW_ID"])
        codes = products[stated[number]["POLARIZATION_ID"]]["corr_type"]
        polarizations = [subtables.POL_CASA2AIPS_DICT[code] for code in codes]
        is_flagged = stated[number]["FLAG_ROW"]
        descriptions.append(
            Description(int(channels[0]), len(channels), polarizations, rows, is_flagged)
        )
    held = {number for each in descriptions for number in each.polarizations}
    return descriptions, {
        "freq_array": np.concatenate([windows["chan_freq"][each] for each in used]),
        "channel_width": np.concatenate([windows["chan_width"][each] for each in used]),
        "flex_spw_id_array": window_of_channel,
        "polarization_array": np.array(sorted(held, key=abs)),
    }


def _read_phase_centres(path: str, fields: Ints) -> tuple[dict[int, dict[str, Any]], Ints]:
    catalogue, source_of = subtables.read_ms_field(path, return_phase_center_catalog=True)
    if source_of:
        fields = np.array([source_of[field] for field in range(len(source_of))])[fields]
        with suppress(FileNotFoundError):  # SOURCE is optional
            for number, motion in subtables.read_ms_source(path).items():
                catalogue.get(number, {}).update(motion)
    used = {number: catalogue[number] for number in np.unique(fields).tolist()}
    # pyuvdata would merge two fields of one name and place, and lose the second's number.
    names = Counter(centre["cat_name"] for centre in used.values())
    for number, centre in used.items():
        if names[centre["cat_name"]] > 1:
            centre["cat_name"] += f"_{number}"
    return used, fields


def _julian_dates(main: table, seconds: Floats) -> Floats:
    scale = main.getcolkeyword("TIME", "MEASINFO")["Ref"].lower()
    distinct, index = np.unique(seconds, return_inverse=True)
    return Time(distinct / SECONDS_PER_DAY, format="mjd", scale=scale).utc.jd[index]


def _units(main: table, column: str) -> str:
    """CASA's own columns of models and corrected data are in Jy, and seldom say so."""
    unsaid = "Jy" if column in ("MODEL_DATA", "CORRECTED_DATA") else "uncalib"
    return str(np.ravel(main.getcolkeywords(column).get("QuantumUnits", unsaid))[0])


def _tile_delays(path: str, label: str) -> dict[str, str]:
    """Return the MWA's beamformer delays as the keyword that its uvfits files have."""
    if not (Path(path) / "MWA_TILE_POINTING").is_dir():
        return {}
    with table(f"{path}/MWA_TILE_POINTING", ack=False) as pointing:
        stated = {",".join(map(str, row["DELAYS"])) for row in pointing}
    if len(stated) > 1:
        raise BayesCalError(f"{label} joins different beamformer delays; give each pointing alone")
    return {"DELAYS": stated.pop()} if stated else {}
