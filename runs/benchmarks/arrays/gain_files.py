"""Write and read the gains of one polarisation."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pyuvdata import UVCal
from pyuvdata.uvdata import FastUVH5Meta


def write_gains(path: Path, gains: NDArray, data: Path) -> None:
    """Write gains by (antenna, channel, time) for the observation ``data``. NaN is flagged."""
    header = FastUVH5Meta(data)
    cal = UVCal.new(
        cal_style="redundant",  # "sky" would need a reference antenna and a catalogue
        gain_convention="divide",
        jones_array=header.polarization_array,
        telescope=header.telescope,
        time_array=header.times,
        integration_time=np.full(header.Ntimes, header.integration_time[0]),
        freq_array=header.freq_array,
        channel_width=header.channel_width,
        ant_array=np.sort(header.antenna_numbers),
        update_telescope_from_known=False,
        empty=True,
    )
    solved = np.isfinite(gains)
    cal.gain_array[..., 0] = np.where(solved, gains, 1)
    cal.flag_array[..., 0] = ~solved
    cal.write_calh5(path, clobber=True)


def read_gains(path: Path) -> tuple[NDArray, NDArray | None]:
    """Return gains by (antenna, channel, time), NaN where flagged, and any stated errors."""
    cal = UVCal.from_file(path)
    cal.reorder_antennas()
    gains = np.where(cal.flag_array, np.nan, cal.gain_array)[..., 0]
    errors = None if cal.quality_array is None else cal.quality_array[..., 0]
    return gains if cal.gain_convention == "divide" else 1 / gains, errors
