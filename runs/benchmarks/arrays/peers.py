"""hera_cal, from files to gains: python -m arrays.peers {skycal,redcal} OBSERVATION OUTPUT

It writes OUTPUT/raw.calh5 for each channel and integration, and OUTPUT/gains.calh5, smoothed.
"""

import sys
from pathlib import Path

import numpy as np
from hera_cal import abscal, redcal, skycal, smooth_cal
from hera_cal.datacontainer import DataContainer
from hera_cal.io import HERADataFastReader
from numpy.typing import NDArray

from arrays.cases import DATA, MODEL
from arrays.gain_files import write_gains

SMOOTHING_MHZ = 10.0  # these two are the defaults of smooth_cal
EIGENVALUE_CUTOFF = 1e-9

Gains = dict[tuple[int, str], NDArray]  # (antenna, feed): (time, channel)


def sky_calibration(data: DataContainer, model: DataContainer, **options: float) -> Gains:
    return skycal.sky_calibrate(data, model, **options)[0]


def redundant_calibration(data: DataContainer, model: DataContainer) -> Gains:
    """Run redcal, then abscal on the groups, each weighted by its number of baselines.

    Of abscal's two phase solvers it gets the complex one, which phase wraps do not mislead.
    """
    reds = redcal.get_reds(data.antpos, pols=data.pols())
    meta, solution = redcal.redundantly_calibrate(data, reds, compute_chisq=False)
    reds = meta["filtered_reds"]
    solved = {red[0]: np.sqrt(len(red)) * solution.vis[red[0]] for red in reds}
    known = {red[0]: sum(model[key] for key in red) / np.sqrt(len(red)) for red in reds}

    keys = list(solved)
    turns = abscal.complex_phase_abscal(solved, known, reds, keys, keys)[1]
    (feed,) = {feed for _, feed in turns}
    for p, q, pol in keys:
        solved[p, q, pol] *= turns[p, feed].conj() * turns[q, feed]
    amplitude = abscal.abs_amp_lincal(known, solved, verbose=False)[f"A_{feed}"]
    return {antenna: amplitude * turn * solution.gains[antenna] for antenna, turn in turns.items()}


def smoothed(gains: NDArray, freqs_hz: NDArray) -> NDArray:
    """Average gains by (antenna, channel, time) in time, and low-pass filter each antenna's."""
    # Each channel and integration has an overall phase of its own until one antenna fixes it.
    reference = gains[np.isfinite(gains).sum(axis=(1, 2)).argmax()]
    averaged = np.nanmean(gains * np.exp(-1j * np.angle(reference)), axis=-1)
    cache: dict = {}

    def smooth(gain: NDArray) -> NDArray:
        return smooth_cal.filter_1d(
            np.nan_to_num(gain)[None],
            np.isfinite(gain)[None].astype(float),
            freqs_hz,
            filter_scale=SMOOTHING_MHZ,
            mode="DPSS",
            eigenval_cutoff=[EIGENVALUE_CUTOFF],
            cache=cache,
        )[0].T

    return np.array([smooth(gain) for gain in averaged])


def read(path: Path) -> DataContainer:
    return HERADataFastReader(str(path)).read(read_flags=False, read_nsamples=False)[0]


def main(peer: str, observation: Path, output: Path) -> None:
    calibrate = {"skycal": sky_calibration, "redcal": redundant_calibration}[peer]
    data = read(observation / DATA)
    solved = calibrate(data, read(observation / MODEL))
    (feed,) = {feed for _, feed in solved}
    unsolved = np.full((len(data.times), len(data.freqs)), np.nan)
    gains = np.array([solved.get((number, feed), unsolved).T for number in sorted(data.antpos)])
    output.mkdir(parents=True, exist_ok=True)
    write_gains(output / "raw.calh5", gains, observation / DATA)
    write_gains(output / "gains.calh5", smoothed(gains, data.freqs), observation / DATA)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
