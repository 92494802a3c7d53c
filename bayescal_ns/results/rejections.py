"""A joined run's gains pass smoothly over the data that its pieces rejected. Those stay flagged."""

from typing import TYPE_CHECKING

import numpy as np

from bayescal_ns.calibration.files.write import JONES_TERMS
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS, locate
from bayescal_ns.results.finished import Finished

if TYPE_CHECKING:
    from pyuvdata import UVCal

_SLACK_DAYS = 2 * SAME_TIME_DAYS


class Rejections:
    def __init__(self, run: Finished) -> None:
        self._store = run.store.pieces
        is_joined = run.config.get("calibration", {}).get("join")
        fits = (run.store.load_fit(key) for key in run.ledger.by_fit if is_joined)
        self._pieces = [each for fit in fits for each in fit.pieces if each["sign"] > 0]

    def flag(self, cal: "UVCal") -> None:
        """Flag the gains at the very times and channels where an antenna's data were rejected."""
        earliest, latest = cal.time_array.min() - _SLACK_DAYS, cal.time_array.max() + _SLACK_DAYS
        for piece in self._pieces:
            if piece["times_jd"][0] > latest or piece["times_jd"][1] < earliest:
                continue
            fit = self._store.load_fit(piece["key"])
            assert fit.rejected is not None
            antennas = locate(cal.ant_array, fit.antenna_numbers, 0)
            channels = locate(cal.freq_array, fit.freqs_hz, SAME_FREQUENCY_HZ)
            times = locate(cal.time_array, fit.times_jd, _SLACK_DAYS)
            # Index −1, for what the piece lacks, then finds False.
            rejected = np.pad(fit.rejected.T, (0, 1))[np.ix_(antennas, channels, times)]
            is_feed = cal.jones_array == JONES_TERMS[fit.jones][0]
            cal.flag_array |= rejected[..., None] & is_feed
