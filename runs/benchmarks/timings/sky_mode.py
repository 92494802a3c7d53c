"""Sky mode on 30 randomly placed antennas and 10 channels, with a fifth of the sky missing."""

from typing import Any

import numpy as np

import bayescal_ns
from bayescal_ns.config.sections import BeamSettings
from bayescal_ns.simulate import Layout, Noise, Observing, Scenario, Sky, simulate
from timings.commands import project, timed_run

# Small dishes in a compact core, like the tiles of the MWA's.
SCENARIO = Scenario(
    array=Layout(type="random", antennas=30, radius_m=20.0, spacing_m=5.0),
    beam=BeamSettings(diameter_m=4.0),
    observing=Observing(integrations=1),
    sky=Sky(completeness=0.8),
    noise=Noise(sigma=10.0, scales_with_gain=True),
)
MODELS = {
    "standard": {"noise": {"scale": {"log_uniform": [0.1, 100]}}},
    "fixed_beta": {"spectrum": "fixed_beta"},
}


def measure() -> dict[str, Any]:
    simulation = simulate(SCENARIO)
    with project(simulation, models=MODELS, sampler={"engine": "dynesty"}) as config:
        figures = timed_run(config)
        for name in MODELS:
            gains = bayescal_ns.load(config.parent / "out").gains(name).gain_array
            ratio = gains / simulation.true_gains.gain_array
            ratio /= np.exp(1j * np.angle(ratio.mean(axis=0)))
            figures[name]["gain_error"] = np.sqrt(np.mean(np.abs(ratio - 1) ** 2))
    figures["error_ratio"] = figures["fixed_beta"]["gain_error"] / figures["standard"]["gain_error"]
    return figures
