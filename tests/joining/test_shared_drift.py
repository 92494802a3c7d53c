"""A sky model whose flux is wrong by another factor in each file."""

import numpy as np
import pytest
import small
from small_nights import PRIOR, configure, log_errors, night, rms


@pytest.mark.slow
def test_the_drift_that_it_imitates_lies_within_the_errors(tmp_path):
    simulated = night(integrations=6, integration_s=2400.0, channels=4)
    model = simulated.complete_model.copy()
    time = np.unique(model.time_array, return_inverse=True)[1]
    model.data_array *= np.exp(0.04 * np.array([1, -1, 1, 0, -2, 0.5]))[time, None, None]
    drifting = {"gain_prior": PRIOR | {"drifting": "broad"}, "time_model": "polynomial"}
    config = configure(simulated, {"m": drifting}, model=model, interval_integrations=1)
    gains = small.run(config, tmp_path, quick=True).gains()
    first, last = (log_errors(gains, simulated, node=node).real for node in (0, -1))
    imitated, stated = abs(np.mean(last - first)) / 2, rms(gains.quality_array[:, :, [0, -1]])
    assert 0.005 < imitated < 2 * stated < 0.1
