"""A night that is stopped at any step."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import small
from small_nights import PRIOR, configure, night, write_files

STEP = 3
"""Each takes a second. Set this to one after a change to what a night writes."""


@pytest.mark.slow
def test_the_folder_as_it_is_before_a_write_resumes_to_the_same_result(tmp_path, monkeypatch):
    """Every file is written under another name first, so these are all that a kill can leave."""
    simulated, output, stops = night(channels=8), tmp_path / "out", []
    files = write_files(simulated, tmp_path / "night")
    config = configure(simulated, {"standard": {"gain_prior": PRIOR}}, **files, average_channels=2)
    rename = Path.replace

    def copying_first(path, target):
        stops.append(shutil.copytree(output, tmp_path / f"stop{len(stops)}"))
        return rename(path, target)

    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", copying_first)
        whole = small.run(config, output, quick=True)
    assert len(stops) > 15
    for stop in stops[::STEP]:
        resumed = small.run(config, stop, quick=True)
        assert resumed.table.log_z.iloc[0] == whole.table.log_z.iloc[0], stop.name
        np.testing.assert_array_equal(resumed.gains().gain_array, whole.gains().gain_array)
