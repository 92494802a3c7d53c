"""HERA's core: its antennas, channels and integrations, as an empty observation."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVData
from pyuvdata.data import DATA_PATH
from pyuvdata.utils import ECEF_from_ENU, ENU_from_ECEF

from arrays.cases import Setup
from bayescal_ns.arrays import Floats

SITE = EarthLocation.from_geodetic(lon=21.4283, lat=-30.7215, height=1051.7)
SITE_XYZ_M = np.array([axis.to_value("m") for axis in SITE.geocentric])
CORE_ANTENNAS = 320  # those with higher numbers are outriggers
DIAMETER_M = 14.0
CENTRE_HZ = 160e6
CHANNEL_HZ = 488281.25
FREQS_HZ = CENTRE_HZ + CHANNEL_HZ * np.arange(-32, 32)
INTEGRATION_S = 9.66
TIMES_JD = 2459122.49 + np.arange(2) * INTEGRATION_S / 86400
ZENITH_RAD = (0.4674, -0.5380)  # its ICRS right ascension and declination at those times


@dataclass(frozen=True, eq=False)
class Sampled:
    """Evenly spaced channels, and any times."""

    freqs_hz: Floats
    times_jd: Floats

    @property
    def channel_hz(self) -> float:
        return float(self.freqs_hz[1] - self.freqs_hz[0])


SNAPSHOT = Sampled(FREQS_HZ, TIMES_JD)


def central_antennas(count: int) -> dict[int, Floats]:
    """Return the surveyed east, north and up of the antennas nearest the middle, levelled."""
    path = Path(DATA_PATH) / "hera_ant_pos.csv"
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3, 4))
    table = table[table[:, 0] < CORE_ANTENNAS]
    positions = ENU_from_ECEF(table[:, 1:] + SITE_XYZ_M, center_loc=SITE)
    positions[:, 2] = 0
    distances = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    return {int(table[row, 0]): positions[row] for row in np.sort(distances.argsort()[:count])}


def as_built(
    antennas: dict[int, Floats], setup: Setup, rng: np.random.Generator
) -> tuple[dict[int, Floats], Floats]:
    """Return the true positions and diameters."""
    errors = rng.normal(0, setup.position_error_m, (len(antennas), 3)) * [1, 1, 0]
    sizes = rng.normal(1, setup.diameter_error, len(antennas))
    places = np.array(list(antennas.values())) + errors
    return dict(zip(antennas, places, strict=True)), DIAMETER_M * sizes


def empty_observation(
    antennas: dict[int, Floats], at: Sampled = SNAPSHOT, hands: tuple[str, ...] = ("yy",)
) -> UVData:
    """Return every baseline and autocorrelation, ordered by time first."""
    telescope = Telescope.new(
        name="Core",
        instrument="Core",
        location=SITE,
        antenna_positions={
            number: ECEF_from_ENU(position, center_loc=SITE) - SITE_XYZ_M
            for number, position in antennas.items()
        },
        antenna_diameters=np.full(len(antennas), DIAMETER_M),
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )
    observation = UVData.new(
        freq_array=at.freqs_hz,
        polarization_array=list(hands),
        times=at.times_jd,
        telescope=telescope,
        antpairs=list(combinations_with_replacement(antennas, 2)),
        do_blt_outer=True,
        time_axis_faster_than_bls=False,
        integration_time=INTEGRATION_S,
        channel_width=at.channel_hz,
        empty=True,
    )
    observation.history = "Simulated with fftvis and hera_sim."
    return observation
