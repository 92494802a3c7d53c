"""The telescope of a Measurement Set, from its subtables."""

from contextlib import suppress
from typing import Any

import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope
from pyuvdata.telescopes import known_telescopes
from pyuvdata.utils.io import ms as subtables

from bayescal_ns.observation.positions import geocentric_m

_NEAR_SITE_M = 11e3
"""A site with no antenna this near is that of a namesake, or was never filled in."""


def read_telescope(path: str, history: str, notes: list[str]) -> Telescope:
    """Return the antennas, feeds and site. ``history`` is the set's, as pyuvdata gives it."""
    observation, antennas = subtables.read_ms_observation(path), subtables.read_ms_antenna(path)
    feeds = subtables.read_ms_feed(path, select_ants=antennas["antenna_numbers"])
    positions, names = antennas["antenna_positions"], antennas["antenna_names"]
    site = _known_site(observation, antennas)
    if site is None:
        site = EarthLocation.from_geocentric(*positions.mean(axis=0), unit="m")
        notes.append("it gives no known site, so the middle of its antennas is taken")
    # CASA's importuvfits puts the names under STATION.
    if "importuvfits" in history or "" in names or len(set(names)) < len(names):
        names = antennas["station_names"]

    telescope = Telescope()
    telescope.name = telescope.instrument = observation["telescope_name"]
    telescope.location = site
    telescope.Nants = len(names)
    telescope.antenna_names = names
    telescope.antenna_numbers = antennas["antenna_numbers"]
    telescope.antenna_positions = positions - geocentric_m(site)
    telescope.antenna_diameters = antennas["antenna_diameters"]
    telescope.mount_type = antennas["antenna_mount"]
    telescope.Nfeeds = feeds["Nfeeds"]
    telescope.feed_array, telescope.feed_angle = feeds["feed_array"], feeds["feed_angle"]
    return telescope


def _known_site(observation: dict[str, Any], antennas: dict[str, Any]) -> EarthLocation | None:
    """Return the site that the set states, or that its telescope's name has."""
    is_named = observation["telescope_name"].upper() in map(str.upper, known_telescopes())
    if "telescope_location" not in observation and not is_named:
        return None
    # Offline, pyuvdata knows some names but not their sites, and raises KeyError.
    with suppress(KeyError):
        site = subtables.get_ms_telescope_location(tb_ant_dict=antennas, obs_dict=observation)
        distances = np.linalg.norm(antennas["antenna_positions"] - geocentric_m(site), axis=1)
        if distances.min() < _NEAR_SITE_M:
            return site
    return None
