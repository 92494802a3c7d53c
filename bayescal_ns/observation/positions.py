"""Antenna positions that cannot be, or that disagree with a file's uvw."""

import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVData
from pyuvdata.utils import ECEF_from_ENU, ENU_from_ECEF
from scipy.spatial import KDTree

from bayescal_ns.arrays import Bools, Floats, Ints
from bayescal_ns.config.sections import Geometry
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.types import Array

_SLACK_M, _SLACK_SHARE = 0.5, 0.01
"""Writers differ by up to 0.5% of a baseline, in precession and in the time of an integration."""
_TOUCHING = 0.9
"""Of the diameter. Dishes that touch may be given a slightly larger size than their spacing."""
_SAME_PLACE_M = 0.01
_STEEPEST_DEG = 30.0
"""Local coordinates that are taken for geocentric ones tilt an array by 90° less its latitude."""
_FLAT = 0.1
"""An array is a plane if its thickness is below this share of its width."""
_DEEPEST_M = 1000.0
_PROBE_M = 1000.0
_NAMED = 5


def enu_positions(telescope: Telescope, site: EarthLocation | None = None) -> Floats:
    """Return east, north and up about ``site``, by default the telescope's own.

    pyuvdata would refuse all of them if one were far from the surface.
    """
    site = telescope.location if site is None else site
    centre = geocentric_m(site)
    axes = ENU_from_ECEF(centre + _PROBE_M * np.eye(3), center_loc=site) / _PROBE_M
    shift = geocentric_m(telescope.location) - centre
    return np.asarray((telescope.antenna_positions + shift) @ axes)


def geocentric_m(site: EarthLocation) -> Floats:
    return np.array([each.to_value("m") for each in site.geocentric])


def reconcile_with_uvw(
    header: UVData, expected: Floats, choice: Geometry | None, label: str, notes: list[str]
) -> None:
    """Stop if the header's uvw are not the ``expected`` ones, unless ``choice`` says which hold."""
    if agree(header.uvw_array, expected).all():
        return
    unplaced = np.flatnonzero(~np.isfinite(header.telescope.antenna_positions).all(axis=1))
    if len(unplaced) and not np.isfinite(expected).all():
        listed = _listed(list(header.telescope.antenna_names), unplaced)
        raise BayesCalError(
            f"{label}: its antenna positions are NaN or infinite for {listed}; correct them, or "
            "take those antennas out of the file"
        )
    gap = np.linalg.norm(header.uvw_array - expected, axis=1).max()
    found = f"its uvw and its antenna positions disagree by up to {gap:.3g} m"
    if _is_drifting(header) and not header.uvw_array.any():
        found, choice = "its uvw are all zero", "positions"
    if choice == "positions":
        if _is_drifting(header):  # otherwise the stated w is that of the data's phase
            header.uvw_array = expected
        notes.append(f"{found}; the positions are used")
        return
    telescope = header.telescope
    numbers = np.union1d(header.ant_1_array, header.ant_2_array)
    rows = locate(numbers, np.asarray(telescope.antenna_numbers))
    stated = enu_positions(telescope)[rows]
    implied = _positions_from_uvw(header, numbers, stated)
    if implied is None:
        raise BayesCalError(
            f"{label}: {found}, and no positions give those uvw. If the positions are right, set "
            '[data] geometry = "positions", or give init --geometry positions'
        )
    names = [str(telescope.antenna_names[row]).strip() for row in rows]
    found += f", {_difference(stated, implied, names)}"
    if choice is None:
        raise BayesCalError(
            f"{label}: {found}. Compare both with the array's survey, and set [data] geometry to "
            'the one that is right, "uvw" or "positions", or give init --geometry'
        )
    centre = geocentric_m(telescope.location)
    telescope.antenna_positions = telescope.antenna_positions.astype(float)
    telescope.antenna_positions[rows] = (
        ECEF_from_ENU(implied, center_loc=telescope.location) - centre
    )
    notes.append(f"{found}; the positions are taken from the uvw")


def _is_drifting(header: UVData) -> bool:
    return all(each["cat_type"] == "unprojected" for each in header.phase_center_catalog.values())


def agree(first: Floats, second: Floats) -> Bools:
    lengths = np.linalg.norm(second, axis=1)
    return np.linalg.norm(first - second, axis=1) <= _SLACK_M + _SLACK_SHARE * lengths


def _positions_from_uvw(header: UVData, numbers: Ints, stated: Floats) -> Floats | None:
    """Return the least-squares solution of x_q − x_p = b, about the ``stated`` middle."""
    drifting = header.copy()
    if not _is_drifting(header):
        drifting.unproject_phase(use_ant_pos=False)
    first, second = (locate(ends, numbers) for ends in (header.ant_1_array, header.ant_2_array))
    left = drifting.uvw_array - (stated[second] - stated[first])
    if not np.isfinite(left).all():
        return None
    links, sums = np.zeros((len(numbers),) * 2), np.zeros(stated.shape)
    np.add.at(links, (first, second), 1)
    np.add.at(sums, second, left)
    np.subtract.at(sums, first, left)
    links += links.T
    shift = np.linalg.lstsq(np.diag(links.sum(axis=1)) - links, sums)[0]
    implied = stated + shift - np.median(shift, axis=0)
    return implied if agree(implied[second] - implied[first], drifting.uvw_array).all() else None


def _difference(stated: Floats, implied: Floats, names: list[str]) -> str:
    """Describe it as a few antennas' errors, or else as a turn and a scale (Procrustes' fit)."""
    moved = np.flatnonzero(np.linalg.norm(implied - stated, axis=1) > _SLACK_M)
    if 0 < len(moved) < len(names) / 3:
        return f"at antennas {_listed(names, moved)}"
    stated, implied = (each - each.mean(axis=0) for each in (stated, implied))
    left, sizes, right = np.linalg.svd(stated.T @ implied)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    scale = np.linalg.norm(stated) / np.linalg.norm(implied)
    if not (sizes[0] and agree(stated @ left @ right / scale, implied).all()):
        return "in no simple way"
    degrees = np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1)))
    return f"as if the positions were turned by {degrees:.1f}° and scaled by {scale:.3g}"


def require_possible(
    array: Array, diameter_m: float | None, choice: Geometry | None, notes: list[str]
) -> None:
    """Refuse positions at which no antennas can stand. ``diameter_m`` is the beam's dish."""
    if not (fault := impossibility(array, diameter_m)):
        return
    if choice != "positions":
        raise BayesCalError(
            f"[data] visibilities: its antenna positions {fault}; correct their units, frame or "
            "values in the file, or leave those antennas out. To take them as they are, set "
            '[data] geometry = "positions", or give init --geometry positions'
        )
    notes.append(f"the antenna positions {fault}, and are used as they are")


def impossibility(array: Array, diameter_m: float | None) -> str | None:
    """Say what is wrong with the positions, if anything."""
    names, offsets = list(array.names), array.positions - np.median(array.positions, axis=0)
    if len(unknown := np.flatnonzero(~np.isfinite(array.positions).all(axis=1))):
        return f"are not numbers for {_listed(names, unknown)}"
    across = np.linalg.norm(offsets[:, :2], axis=1)
    if len(buried := np.flatnonzero(np.abs(offsets[:, 2]) > _DEEPEST_M + across)):
        return f"put {_listed(names, buried)} kilometres above or below the rest"
    dish = min(filter(None, (diameter_m, array.diameter_m)), default=0.0)
    nearest = KDTree(offsets).query(offsets, k=2)[0][:, 1]
    if len(close := np.flatnonzero(nearest < max(_TOUCHING * dish, _SAME_PLACE_M))):
        size = f", though the dishes are {dish:g} m wide" if dish else ""
        return f"put {_listed(names, close)} as little as {nearest.min():.2g} m apart{size}"
    if len(names) > 3:
        _, (_, width, thickness), axes = np.linalg.svd(offsets - offsets.mean(axis=0), False)
        tilt = np.degrees(np.arccos(min(abs(axes[2, 2]), 1)))
        if width > max(thickness / _FLAT, dish, 1) and tilt > _STEEPEST_DEG:
            return f"lie on a slope of {tilt:.0f}°, as local ones do if taken for geocentric ones"
    return None


def _listed(names: list[str], rows: Ints) -> str:
    more = f" and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
    return ", ".join(names[row] for row in rows[:_NAMED]) + more
