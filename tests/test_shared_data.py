"""The main job on the hexagon with known evidences, and on the real MWA pair."""

import numpy as np
import pytest
import small
from pyuvdata import UVCal

from bayescal_ns.textfiles import read_toml

pytestmark = pytest.mark.slow

# From a separate dense implementation, each ±0.02.
HEXAGON = {"standard": -315027.24, "fixed": -21296.19, "double": -21303.19}


def check_hexagon(output, folder, engine):
    rows = small.rows(output)
    for name, expected in HEXAGON.items():
        row = rows[name]
        assert (row["engine"], row["check"]) == (engine, "pass") and row["log_z_err"] <= 0.2
        assert row["log_z"] == pytest.approx(expected, abs=3 * row["log_z_err"] + 0.1)
    found, true = (
        UVCal.from_file(path) for path in (output / "gains.calh5", folder / "true_gains.calh5")
    )
    ratio = found.gain_array / true.gain_array
    error = np.abs(ratio / np.exp(1j * np.angle(ratio.mean(axis=0))) - 1)
    assert np.sqrt(np.mean(error**2)) < 2 * np.sqrt(np.mean(found.quality_array**2)) < 0.03


def test_the_hexagon_with_dynesty(shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(shared_data / "hexagon")
    small.run(
        {**read_toml(shared_data / "hexagon/run.toml"), "sampler": {"engine": "dynesty"}}, tmp_path
    )
    check_hexagon(tmp_path, shared_data / "hexagon", "dynesty")


def test_the_hexagon_with_polychord_on_three_ranks(shared_data, mpirun, tmp_path):
    command = small.command(
        "run", shared_data / "hexagon/run.toml", "--output", tmp_path, "--no-report"
    )
    job = small.call([*mpirun(3), *command])
    assert job.returncode == 0 and "fixed is preferred to double" in job.stdout, job.stderr
    check_hexagon(tmp_path, shared_data / "hexagon", "polychord")


def test_sky_mode_on_the_real_mwa_pair(shared_data, tmp_path):
    data, model = (shared_data / f"mwa/fhd_1061316296_{name}.uvh5" for name in ("data", "model"))
    gains = {"type": "smooth", "amplitude_ripple": 0.01, "phase_ripple": 0.01}
    config = {
        "data": {"visibilities": data, "model": model, "polarizations": ["nn"]},
        "calibration": {"mode": "sky"},
        "noise": {"type": "differences", "scales_with_gain": True},
        "beam": {"type": "gaussian", "fwhm_deg": 25.0},
        "sky": {"nside": 64},
        "models": {
            "standard": {"gain_prior": gains},
            "sky": {"spectrum": "fixed_beta", "gain_prior": gains},
        },
    }
    finished = small.run(config, tmp_path, quick=True)
    print(finished)
    assert finished.verdict.best == "sky"
    assert finished.totals.reduced_chi2["sky"] == pytest.approx(1, abs=0.4)
