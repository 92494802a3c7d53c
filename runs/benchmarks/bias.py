"""The predicted bias of the power spectrum, beside that of the gains' true errors.

python runs/benchmarks/bias.py

It needs the extra `benchmarks`, and uses the 20 clean observations of `faults.py`.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
from arrays.cases import DATA, MODEL, TRUE_GAINS, Setup
from arrays.gain_files import read_gains
from faulty import clean
from pandas import DataFrame
from pyuvdata import UVData
from scipy.constants import speed_of_light
from scipy.signal.windows import blackmanharris
from threadpoolctl import threadpool_limits

import bayescal_ns
from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.pipeline.init import init

LONGEST_M, SAME_VECTOR_M = 30.0, 1.0
MAIN_LOBE = 4
"""The taper's half width, in 1/bandwidth."""


def true_bias(rows: DataFrame, ratio: Complexes, model: UVData) -> Floats:
    """``ratio`` is the gains over the true ones, by (antenna, channel). The model stands for V."""
    positions, numbers = model.get_enu_data_ants()
    vectors = positions[None, :, :2] - positions[:, None, :2]
    offsets = np.linalg.norm(vectors - rows[["east_m", "north_m"]].to_numpy()[0], axis=-1)
    taper, added = blackmanharris(model.Nfreqs), []
    for p, q in np.argwhere(offsets < SAME_VECTOR_M):
        sky = model.get_data(numbers[p], numbers[q])[model.Ntimes // 2]
        added.append(taper * sky * (ratio[p] * ratio[q].conj() - 1))
    return np.fft.fftshift(np.nanmean(np.abs(np.fft.fft(added)) ** 2, axis=0)) / (taper @ taper)


def ratios(number: int) -> list[float]:
    """Return true over predicted: in the wedge, beyond it, and clear of the taper's main lobe.

    Then the same again, once the gains' overall flux scale is put right.
    """
    clean.realistic(number)
    observed = Setup(f"clean{number:02d}", 0).folder
    with tempfile.TemporaryDirectory() as name:
        config = Path(name) / "run.toml"
        init([observed / DATA], [observed / MODEL], output=config)
        options = {"models": ["free_beta"], "quick": True, "report": False, "progress": False}
        run = bayescal_ns.run(config, Path(name) / "out", **options)
        table = run.bias()
        path = run.write_gains(Path(name) / "gains.calh5", for_data=observed / DATA)
        ratio = (read_gains(path)[0] / read_gains(observed / TRUE_GAINS)[0]).mean(axis=-1)
    model, table = UVData.from_file(observed / MODEL), table[table.baseline_m < LONGEST_M]
    groups = [rows for _, rows in table.groupby(["east_m", "north_m"], sort=False)]
    true, unscaled = (
        np.concatenate([true_bias(rows, each, model) for rows in groups])
        for each in (ratio, ratio / np.nanmean(np.abs(ratio)))
    )
    beyond_s = 1e-9 * table.delay_ns.abs() - table.baseline_m / speed_of_light
    parts = beyond_s <= 0, beyond_s > 0, beyond_s > MAIN_LOBE / np.ptp(model.freq_array)
    return [e[part].sum() / table.bias_jy2[part].sum() for e in (true, unscaled) for part in parts]


def main() -> None:
    logging.disable(logging.WARNING)
    found = []
    for number in range(clean.N_REALISTIC):
        found.append(ratios(number))
        print(number, np.round(found[-1], 2), flush=True)
    print("least, median and most:", *np.quantile(found, [0, 0.5, 1], axis=0).round(2))
    print("mean:", np.mean(found, axis=0).round(2))
    print("within a factor of two:", (np.abs(np.log2(found)) < 1).sum(axis=0))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
