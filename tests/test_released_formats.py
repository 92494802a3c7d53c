"""Run folders of every released format still open whole. Never regenerate those in tests/data."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pyuvdata import UVCal

import bayescal_ns
from bayescal_ns import plots
from bayescal_ns.results.store import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_run_opens(version, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / f"data/format-{version}", tmp_path / "run")
    rows = json.loads((folder / "evidence.json").read_text())["results"]
    run = bayescal_ns.load(folder)
    assert run.table.log_z.tolist() == [row["log_z"] for row in rows]
    for row in rows:
        assert run.samples(row["model"]).logZ() == pytest.approx(row["log_z"], abs=1e-6)
        assert run.posterior(row["model"]).logL.mean() == pytest.approx(row["log_l_mean"], abs=1e-3)
    assert run.gains(run.verdict.best).gain_array == pytest.approx(run.gains().gain_array)
    assert np.isfinite(run.sky_map().mean).any()
    assert run.verdict.best in run.write_report().read_text()


def test_a_stored_joined_run_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "data/format-1-joined", tmp_path / "run")
    run = bayescal_ns.load(folder)
    assert run.gains().gain_array == pytest.approx(
        UVCal.from_file(folder / "gains.calh5").gain_array
    )
    assert len(run.posterior()) == 200 and plots.waterfall(run).axes and plots.layout(run).axes
