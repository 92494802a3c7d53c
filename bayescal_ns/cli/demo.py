"""A small simulated observation, and the default comparison on it."""

from pathlib import Path

from bayescal_ns.atomic import new_folder
from bayescal_ns.parallel.team import assemble
from bayescal_ns.pipeline.main import run
from bayescal_ns.progress import log, showing_progress
from bayescal_ns.runs import Run
from bayescal_ns.simulate import Diffuse, Gains, Layout, Noise, Observing, Scenario, Sky, simulate

_BETAS = (2.9, 2.1)
TRUTH = f"The simulated missing sky was a double power law, with β = {_BETAS[0]} and {_BETAS[1]}."

# Spectra can be told apart only where baselines of different lengths see the same angular scale at
# different frequencies, which takes about an octave.
SCENARIO = Scenario(
    array=Layout(rings=2, max_baseline_m=30.0),
    observing=Observing(
        start_mhz=50.0, channel_mhz=4.0, channels=16, integrations=2, integration_s=900.0
    ),
    sky=Sky(
        known=(Diffuse(rms_k=1000.0),),
        missing=tuple(Diffuse(rms_k=100.0, beta=beta) for beta in _BETAS),
    ),
    gains=Gains(bandpass=(0.1, -0.05), amplitude_sigma=(0.1, 1e-4), phase_limit=(0.01, 1e-5)),
    noise=Noise(sigma=2.0),
)


def run_demo(folder: Path) -> Run | None:
    """Simulate into ``folder``/simulation, unless that is done, and fit into ``folder``."""
    config = folder / "simulation" / "run.toml"

    def simulate_once() -> None:
        if not config.exists():
            log.info("simulating into %s", config.parent)
            with new_folder(config.parent) as scratch:
                simulate(SCENARIO).write(scratch, give_relative=False)

    with showing_progress():
        assemble().lead(simulate_once)
        return run(config, folder)
