"""The repairs that every header gets, whether it comes from a file or from an object."""

import re

import numpy as np
from pyuvdata import UVData

from bayescal_ns.arrays import Floats
from bayescal_ns.config.sections import Geometry
from bayescal_ns.observation.positions import reconcile_with_uvw

BACKWARD = "its uvw point backwards, so it was conjugated"

_UVW_TOLERANCE_M = 1.0
"""That of pyuvdata's own check, so that we turn round the same files as it does."""
_MWA_TOOLS = re.compile("birli|cotter|hyperdrive|marlu", re.IGNORECASE)


def repair_header(header: UVData, geometry: Geometry | None, label: str, notes: list[str]) -> bool:
    """Repair it in place. Return whether its uvw pointed backwards, as its data then do."""
    # A claim to be rectangular outlives edits that make it false, so it is not trusted.
    header.blts_are_rectangular, header.time_axis_faster_than_bls = False, None
    # As pyuvdata's readers do, this fills in what is known of a telescope of that name.
    header.set_telescope_params(mount_type="other", run_check=False)
    _orient_mwa_feeds(header, notes)
    expected = header.copy()
    expected.set_uvws_from_antenna_positions()
    is_backward = _turn_forward(header, expected.uvw_array, notes)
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


def _turn_forward(header: UVData, expected: Floats, notes: list[str]) -> bool:
    forward = np.allclose(expected, header.uvw_array, atol=_UVW_TOLERANCE_M)
    backward = np.allclose(-expected, header.uvw_array, atol=_UVW_TOLERANCE_M)
    if forward or not backward:
        return False
    header.uvw_array *= -1
    notes.append(BACKWARD)
    return True
