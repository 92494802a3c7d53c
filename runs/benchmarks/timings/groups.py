"""The local likelihood on two random arrays, one with ten times the groups of the other."""

import time
import tracemalloc
from typing import Any

import numpy as np

from bayescal_ns.config.load import load_config
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.simulate import Layout, Observing, Scenario, simulate

ANTENNAS = (21, 66)  # 210 and 2,145 baselines
RADIUS_M = 150.0
NEIGHBOURS = 6
BAND = Observing(start_mhz=150.0, channel_mhz=0.5, channels=32, integrations=2, integration_s=10.0)
MODEL = {"spectrum": "fixed_beta", "sky_prior": "red", "gain_prior": "antenna"}
CALLS = 10


def one_array(antennas: int) -> dict[str, float]:
    array = Layout(type="random", antennas=antennas, radius_m=RADIUS_M)
    config = simulate(Scenario(array=array, observing=BAND)).config()
    config["calibration"], config["models"] = {"mode": "sky"}, {"model": MODEL}
    config["sky"] = {"covariance": "local", "neighbours": NEIGHBOURS}
    inputs = Inputs(load_config(config))
    (problem,) = inputs.problems(inputs.prepare(inputs.dataset.spans[0])[0])
    whole, h = problem.whole_array, problem.centre
    assert whole is not None
    theta = whole.theta(whole.start())

    tracemalloc.start()
    start = time.process_time()
    likelihood = whole.likelihood(h)
    kernel_s = time.process_time() - start
    likelihood(theta)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = []
    for _ in range(CALLS):
        start = time.process_time()
        likelihood(theta)
        seconds.append(time.process_time() - start)
    return {
        "groups": len(problem.data.field.vectors),
        "kernel_s": kernel_s,
        "call_s": float(np.median(seconds)),
        "peak_gb": peak_bytes / 1e9,
    }


def measure() -> dict[str, Any]:
    small, large = map(one_array, ANTENNAS)
    ratios = {key: large[key] / small[key] for key in small}
    return {"small": small, "large": large, "ratio": ratios}
