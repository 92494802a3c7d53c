"""Work that is skipped or reused changes no likelihood."""

from dataclasses import replace

import numpy as np
import pytest
import small

from bayescal_ns.config.load import load_config
from bayescal_ns.inference.pilot import run_pilot
from bayescal_ns.inference.resources import Resources
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.progress import Progress


@pytest.mark.parametrize(("data", "shared"), [({}, True), ({"window_channels": 3}, False)])
def test_a_fit_takes_over_the_last_ones_sky_covariance_only_if_it_is_the_same(data, shared):
    observing = replace(small.SCENARIO.observing, polarizations=("ee", "nn"))
    config = small.configure(small.simulation(observing=observing), {"m": small.FIXED}, data=data)
    inputs, fresh = Inputs(load_config(config)), Inputs(load_config(config))
    first, second = inputs.dataset.spans[:2]
    before = inputs.prepare(first)[0].kernels.projector._white
    after = inputs.prepare(second)[0].kernels.projector._white
    assert (after is before) == shared
    assert np.array_equal(after, fresh.prepare(second)[0].kernels.projector._white)


def test_the_pilot_leaves_out_only_modes_that_the_data_do_not_need():
    observing = replace(small.SCENARIO.observing, channels=8, channel_mhz=1.0, integrations=6)
    model = {"spectrum": "fixed_beta", "gain_prior": small.KNOWN_RIPPLES}
    problem = small.stages(small.configure(small.simulation(observing=observing), {"m": model}))[1]
    pilot = run_pilot(problem, Resources(Team(), np.random.default_rng(0), Progress("test")))
    exact, used, rough = (
        problem.likelihood(pilot.h, slack)(pilot.best_fit.theta)
        for slack in (1e-3, pilot.slack, 1e4)
    )
    assert pilot.slack > 1 and 0 < abs(used - exact) < 0.01 < abs(rough - exact)
