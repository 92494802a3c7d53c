"""The bias as a UVPSpec, the HDF5 file of hera_pspec 0.5."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.cosmology import Planck18
from pyuvdata import Telescope

from bayescal_ns.atomic import replacing
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import locate
from bayescal_ns.results.bias import FitBias
from bayescal_ns.units import SECONDS_PER_DAY

SUFFIXES = ".h5", ".hdf5"
_NUMBER_OFFSET, _NUMBER_BASE = 100, 1000
"""A baseline is coded as two such digits."""
_ARRAYS = {
    "data_spw": "bias_mk2",
    "stats_average_bias_": "average_bias_mk2",
    "stats_P_N_": "noise_mk2",
}


def write_pspec(biases: Sequence[FitBias], telescope: Telescope, path: Path) -> None:
    """Each group is its first baseline crossed with itself. What no fit has gets zero weight."""
    windows = sorted({tuple(each.freqs_hz) for each in biases})
    feeds = sorted({each.fit.jones for each in biases}, reverse=True)
    places = sorted({place for each in biases for place in _places(each)})
    first, second, times_jd, lsts = map(np.array, zip(*places, strict=True))
    if max(first.max(), second.max()) >= _NUMBER_BASE - _NUMBER_OFFSET:
        raise BayesCalError(f"{path}: hera_pspec has no antenna numbers over 899; write a .csv")
    codes = (first + _NUMBER_OFFSET) * _NUMBER_BASE + second + _NUMBER_OFFSET
    baselines, examples = np.unique(codes, return_index=True)
    rows = locate(np.array([first, second])[:, examples], telescope.antenna_numbers)
    datasets = {
        "blpair_array": codes.astype(np.int64) * (_NUMBER_BASE**2 + 1),
        "bl_array": baselines.astype(np.int32),
        "bl_vecs": np.subtract(*telescope.antenna_positions[rows]),
        **{f"time_{name}_array": times_jd for name in ("1", "2", "avg")},
        **{f"lst_{name}_array": lsts for name in ("1", "2", "avg")},
    }
    labels = np.zeros((len(windows), len(places), len(feeds)), np.int32)
    datasets |= {"label_1_array": labels, "label_2_array": labels}
    of_channels = np.repeat(np.arange(len(windows), dtype=np.uint16), list(map(len, windows)))
    datasets |= {"spw_dly_array": of_channels, "spw_freq_array": of_channels}
    row_of, delays_s = {place: row for row, place in enumerate(places)}, []
    for index, window in enumerate(windows):
        own = [each for each in biases if tuple(each.freqs_hz) == window]
        delays_s.append(1e-9 * own[0].table.delay_ns.to_numpy()[: len(window)])
        arrays = _spectra(own, row_of, feeds)
        datasets |= {f"{name}{index}": values for name, values in arrays.items()}
    n_times = len(set(times_jd))
    attributes = {
        **{"Ntimes": n_times, "Ntpairs": n_times, "Nbltpairs": len(places), "Npols": len(feeds)},
        **{"Nbls": len(baselines), "Nblpairs": len(baselines), "Nspws": len(windows)},
        **dict.fromkeys(("Nspwdlys", "Nspwfreqs"), len(of_channels)),
        "Ndlys": len(np.unique(np.concatenate(delays_s))),
        "Nfreqs": len(np.unique(np.concatenate(windows))),
        "spw_array": np.arange(len(windows), dtype=np.uint16),
        "freq_array": np.concatenate(windows),
        "dly_array": np.concatenate(delays_s),
        "channel_width": np.array([np.median(np.diff(each)) for each in windows])[of_channels],
        "polpair_array": np.array([101 * (20 + each) for each in feeds], np.int32),
        "scalar_array": np.full((len(windows), len(feeds)), np.nan),
        "telescope_location": np.array([e.to_value("m") for e in telescope.location.geocentric]),
        **_conventions(),
    }
    with replacing(path) as scratch, h5py.File(scratch, "w", libver="latest") as file:
        file.attrs.update(attributes)
        file.update(datasets)


def _places(bias: FitBias) -> list[tuple[int, int, float, float]]:
    """Return each group's antennas, time and LST."""
    pairs = bias.table[["antenna_1", "antenna_2"]].to_numpy()[:: len(bias.freqs_hz)]
    return [(p, q, bias.fit.times_jd[bias.time], bias.fit.lsts[bias.time]) for p, q in pairs]


def _spectra(biases: Sequence[FitBias], row_of: dict[Any, int], feeds: list[int]) -> dict[str, Any]:
    """Return one spectral window's datasets, by the stems of their names."""
    n_channels = len(biases[0].freqs_hz)
    found = {name: np.zeros((len(row_of), n_channels, len(feeds)), complex) for name in _ARRAYS}
    seconds = np.zeros((len(row_of), len(feeds)))
    for each in biases:
        rows, feed = [row_of[place] for place in _places(each)], feeds.index(each.fit.jones)
        seconds[rows, feed] = max(SECONDS_PER_DAY * np.ptp(each.fit.times_jd), 1.0)
        for name, column in _ARRAYS.items():
            found[name][rows, :, feed] = each.table[column].to_numpy().reshape(-1, n_channels)
    has_data = (seconds > 0).astype(float)
    weights = np.broadcast_to(has_data[:, None, None], (len(row_of), n_channels, 2, len(feeds)))
    return found | {"integration_spw": seconds, "nsample_spw": has_data, "wgt_spw": weights}


def _conventions() -> dict[str, Any]:
    densities = {"Om_L": 1 - Planck18.Om0, "Om_b": Planck18.Ob0, "Om_c": Planck18.Odm0}
    cosmology = {name: float(each) for name, each in densities.items()}
    return {
        "pspec_type": "UVPSpec",
        "history": "The bias that the errors of gains from bayescal-ns leave on one baseline.",
        "cosmo": str(cosmology | {"H0": float(Planck18.H0.value)}),
        "labels": [np.bytes_("bias")],
        **{"vis_units": "mK", "norm_units": "h^-3 Mpc^3", "norm": "I", "weighting": "identity"},
        **{"taper": "blackman-harris", "symmetric_taper": True, "folded": False, "r_params": ""},
    }
