"""simulate an observation and compare the default models"""

from pathlib import Path
from typing import TYPE_CHECKING

from bayescal_ns.cli.shared import AddArgument, show
from bayescal_ns.parallel.team import assemble

if TYPE_CHECKING:
    from bayescal_ns.simulate import Scenario

_BETAS = (2.9, 2.1)
_TRUTH = f"The simulated missing sky was a double power law, with β = {_BETAS[0]} and {_BETAS[1]}."


def arguments(add: AddArgument) -> None:
    add("folder", nargs="?", type=Path, default=Path("bayescal-demo"), metavar="DIR")


def scenario() -> "Scenario":
    """Spectra can be told apart only where baselines of different lengths see the same angular
    scale at different frequencies, so the band spans about an octave."""
    from bayescal_ns import simulate as sim

    missing = tuple(sim.Diffuse(rms_k=100.0, beta=beta) for beta in _BETAS)
    return sim.Scenario(
        array=sim.Layout(rings=2, max_baseline_m=30.0),
        observing=sim.Observing(
            start_mhz=50.0, channel_mhz=4.0, channels=16, integrations=2, integration_s=900.0
        ),
        sky=sim.Sky(known=(sim.Diffuse(rms_k=1000.0),), missing=missing),
        gains=sim.Gains(
            bandpass=(0.1, -0.05), amplitude_sigma=(0.1, 1e-4), phase_limit=(0.01, 1e-5)
        ),
        noise=sim.Noise(sigma=2.0),
    )


def action(folder: Path) -> None:
    """Simulate into ``folder``/simulation, unless that is done, and fit into ``folder``."""
    from bayescal_ns import run
    from bayescal_ns import simulate as sim
    from bayescal_ns.atomic import new_folder
    from bayescal_ns.progress import log, showing_progress

    config = folder / "simulation" / "run.toml"

    def simulate_once() -> None:
        if not config.exists():
            log.info("simulating into %s", config.parent)
            with new_folder(config.parent) as scratch:
                sim.simulate(scenario()).write(scratch, give_relative=False)

    with showing_progress():
        assemble().lead(simulate_once)
        finished = run(config, folder)
    if finished is not None:
        show(finished)
        print(_TRUTH)
