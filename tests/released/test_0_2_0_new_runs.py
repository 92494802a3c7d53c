"""What release 0.2.0 added to the folders that it writes. See support_0_2_0.py first."""

import json

import anesthetic
import numpy as np
import pytest
from pyuvdata import UVCal
from support_0_1_0 import FIT, QUICK
from support_0_2_0 import observation

import bayescal_ns

KNOWN_RIPPLES = {"type": "smooth", "amplitude_ripple": 0.1, "phase_ripple": 0.1}


def fitted(folder, config, **options):
    """With no missing sky and nothing sampled but the gains, a fit is short."""
    config["models"] = {"plain": {"gain_prior": KNOWN_RIPPLES}}
    config["sampler"] = QUICK | {"draws": 50, "processes": 1}
    config["sky"] = {"nside": 8}
    return bayescal_ns.run(config, folder / "run", progress=False, report=False, **options)


def test_a_sampled_run_writes_the_exact_chain(tmp_path):
    run = fitted(tmp_path, observation("plain").config(), models=["plain"])
    row = run.table.iloc[0]
    assert row.covariance == "dense"
    exact = anesthetic.read_chains(run.folder / f"chains/{FIT}_plain.exact")
    assert exact.logZ() == pytest.approx(row.log_z)
    assert "logL_model" in exact and "lnA_3" in exact


def test_a_joined_run_writes_its_pieces_and_marks_what_it_measured(tmp_path):
    config = observation("plain").config(give_relative=False)
    config["data"] |= {"interval_integrations": 1, "exclude_mhz": [[144, 146]]}
    config["calibration"] = {"mode": "sky", "join": True}
    run = fitted(tmp_path, config, quick=True)
    assert list(run.fits) == [FIT]
    assert (run.folder / "pieces").is_dir()
    path = run.folder / "fits" / FIT / "fit.json"
    assert len(json.loads(path.read_text(encoding="utf-8"))["fields"]["pieces"]) == 2
    with np.load(path.with_suffix(".npz")) as arrays:
        assert arrays["measured"].shape[1:] == (4, 7)
        assert (arrays["signal_jy"] > 0).all()
    gains = UVCal.from_file(run.folder / "gains.calh5")
    assert not gains.flag_array.any()
    assert gains.total_quality_array[:, 0, 0].tolist() == [1, 0, 1, 1]
