"""The shipped HERA example, with two of its models and few draws."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import small
from pyuvdata import UVData
from pyuvdata.utils import uvcalibrate

import bayescal_ns
from bayescal_ns.offline import offline

pytestmark = pytest.mark.slow


def residual_ratio(calibrated, model, polarization):
    """rms(calibrated − model) / rms(model), at the nearest LST, on the baselines both have."""
    band = (model.freq_array >= 151e6) & (model.freq_array <= 174e6)
    differences, models = [], []
    for pair in calibrated.get_antpairs():
        key = (*pair, polarization)
        rows = np.abs(calibrated.get_lsts(pair)[:, None] - model.get_lsts(pair)).argmin(axis=1)
        expected = model.get_data(key)[rows]
        good = (
            ~calibrated.get_flags(key) & ~model.get_flags(key)[rows] & band & (pair[0] != pair[1])
        )
        differences.append((calibrated.get_data(key) - expected)[good])
        models.append(expected[good])
    # Of 15 baselines, 15 channels and 10 integrations, flags may not hide the bad part.
    assert sum(map(len, models)) > 0.95 * 2250
    return np.linalg.norm(np.concatenate(differences)) / np.linalg.norm(np.concatenate(models))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_example_on_both_polarisations(shared_data, tmp_path):
    config = shutil.copy(Path(__file__).parents[1] / "runs/hera/hera.toml", tmp_path)
    Path(config).write_text(
        f"{Path(config).read_text()}\n[sampler]\ndraws = 100\ntarget_error = 0.3\n"
    )
    (tmp_path / "package/hera_cal/data").mkdir(parents=True)
    (tmp_path / "package/hera_cal/data/test_input").symlink_to(shared_data / "hera")
    finished = small.run(config, tmp_path / "out", models=["standard", "free_beta"])
    assert finished.table.groupby("polarization").size().to_dict() == {"ee": 2, "nn": 2}
    assert finished.totals.index[-1] == "standard"
    assert "times the stated level" in finished.verdict.misfit

    files = bayescal_ns.load(tmp_path / "out").config["data"]
    with offline():
        raw, model = (
            UVData.from_file(files[key], file_type="uvh5") for key in ("visibilities", "model")
        )
        calibrated = uvcalibrate(raw, finished.gains(), inplace=False)
    ratios = {pol: residual_ratio(calibrated, model, pol) for pol in ("nn", "ee")}
    print(ratios)
    assert ratios["nn"] <= 0.33 and ratios["ee"] <= 0.45
