"""simulate an observation and compare the default models"""

from pathlib import Path
from typing import TYPE_CHECKING

from bayescal_ns.cli.shared import AddArgument, show
from bayescal_ns.parallel.team import assemble

if TYPE_CHECKING:
    from bayescal_ns.simulate import Scenario

_BETAS = (2.9, 2.1)
_TRUTH = f"The simulated missing sky was a double power law, with β = {_BETAS[0]} and {_BETAS[1]}."
_PER_CHANNEL = "per-channel"
_USUAL_CALIBRATION = {"per_channel": {"gain_prior": "independent"}}
"""Each channel is solved by itself against the incomplete sky model, as most pipelines do."""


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


def _simulate(folder: Path) -> None:
    """Write the files, their configuration, and that of the usual calibration."""
    import tomli_w

    from bayescal_ns.simulate import simulate
    from bayescal_ns.textfiles import read_toml

    config = simulate(scenario()).write(folder, give_relative=False)
    usual = read_toml(config) | {"models": _USUAL_CALIBRATION}
    (folder / f"{_PER_CHANNEL}.toml").write_text(tomli_w.dumps(usual), encoding="utf-8")


def action(folder: Path) -> None:
    """Simulate into ``folder``/simulation, unless that is done, and fit into ``folder``."""
    from bayescal_ns import run
    from bayescal_ns.atomic import new_folder
    from bayescal_ns.progress import log, showing_progress

    inputs, overlay = folder / "simulation", {}

    def simulate_once() -> None:
        if not (inputs / "run.toml").exists():
            log.info("simulating into %s", inputs)
            with new_folder(inputs) as scratch:
                _simulate(scratch)

    with showing_progress():
        assemble().lead(simulate_once)
    finished = run(inputs / "run.toml", folder, report=False)
    # A demo folder of release 0.1.0 has no such configuration.
    if (usual := inputs / f"{_PER_CHANNEL}.toml").exists():
        run(usual, folder / _PER_CHANNEL, quick=True, progress=False, report=False)
        overlay["each channel by itself"] = folder / _PER_CHANNEL
    if finished is not None:
        finished.write_report(overlay=overlay, truth=inputs / "truth" / "gains.calh5")
        show(finished)
        print(_TRUTH)
