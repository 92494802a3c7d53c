"""The repairs that every header gets, whether it comes from a file or from an object."""

import re
from collections.abc import Sequence

import numpy as np
from pyuvdata import UVData

from bayescal_ns.antennas import find_antenna
from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.config.sections import Geometry
from bayescal_ns.observation.positions import agree, reconcile_with_uvw

BACKWARD = "its uvw point backwards, so it was conjugated"

_MWA_TOOLS = re.compile("birli|cotter|hyperdrive|marlu", re.IGNORECASE)


def repair_header(
    header: UVData,
    geometry: Geometry | None,
    label: str,
    notes: list[str],
    left_out: Sequence[int | str] = (),
) -> bool:
    """Repair it in place. Return whether its uvw pointed backwards, as its data then do.

    The positions of the antennas that are ``left_out`` may be wrong.
    """
    # A claim to be rectangular outlives edits that make it false, so it is not trusted.
    header.blts_are_rectangular, header.time_axis_faster_than_bls = False, None
    # As pyuvdata's readers do, this fills in what is known of a telescope of that name.
    header.set_telescope_params(mount_type="other", run_check=False)
    _orient_mwa_feeds(header, notes)
    expected = header.copy()
    expected.set_uvws_from_antenna_positions()
    # Some writers leave the uvw of flagged rows at zero.
    is_stated = header.uvw_array.any(axis=1) & ~_rows_of(header, left_out)
    if is_backward := _is_backward(header.uvw_array[is_stated], expected.uvw_array[is_stated]):
        header.uvw_array *= -1
        notes.append(BACKWARD)
    if is_stated.any():
        header.uvw_array[~is_stated] = expected.uvw_array[~is_stated]
    reconcile_with_uvw(header, expected.uvw_array, geometry, label, notes)
    return is_backward


def _orient_mwa_feeds(header: UVData, notes: list[str]) -> None:
    """The MWA's tools put the east dipole first, under the feed angles of a north one."""
    telescope, keywords = header.telescope, header.extra_keywords
    is_mwa = str(telescope.name).strip().upper() == "MWA"
    if not is_mwa or telescope.get_x_orientation_from_feeds() != "north":
        return
    origin = " ".join([header.history, *map(str, keywords.values())])
    # WODEN can write either order, and says which.
    is_iau = keywords["IAUORDER"] if "IAUORDER" in keywords else not _MWA_TOOLS.search(origin)
    if not is_iau:
        telescope.set_feeds_from_x_orientation("east")
        notes.append("its feed angles put x north, but the tool that wrote it puts x east")


def _rows_of(header: UVData, entries: Sequence[int | str]) -> Bools:
    numbers, names = list(header.telescope.antenna_numbers), list(header.telescope.antenna_names)
    found = (find_antenna(each, numbers, [str(name).strip() for name in names]) for each in entries)
    ends = [header.ant_1_array, header.ant_2_array]
    return np.asarray(np.isin(ends, [numbers[each.row] for each in found if each]).any(axis=0))


def _is_backward(uvw: Floats, expected: Floats) -> bool:
    """Most rows decide, so that any error in the rest is then reported for what it is."""
    return bool(np.sum(agree(-uvw, expected) & ~agree(uvw, expected)) > len(uvw) / 2)
