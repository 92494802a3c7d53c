"""simulate an observation and calibrate it with `init` and `run`"""

from pathlib import Path
from typing import TYPE_CHECKING

from bayescal_ns.cli.shared import AddArgument, show
from bayescal_ns.parallel.team import assemble

if TYPE_CHECKING:
    from bayescal_ns.simulate import Scenario

_BETA = 2.55
_TRUTH = f"The simulated missing sky was one power law, with the β = {_BETA} of fixed_beta."
PER_CHANNEL, PER_CHANNEL_LABEL = "per-channel", "each channel by itself"
"""The folder of the usual calibration against the incomplete sky model, and its name in plots."""


def arguments(add: AddArgument) -> None:
    add("folder", nargs="?", type=Path, default=Path("bayescal-demo"), metavar="DIR")


def scenario() -> "Scenario":
    """Ten seconds of 19 dishes. Their short baselines make a small fit, which is soon sampled."""
    from bayescal_ns import simulate as sim

    return sim.Scenario(
        array=sim.Layout(rings=2, max_baseline_m=30.0),
        observing=sim.Observing(
            start_mhz=130.0, channel_mhz=2.0, channels=16, integrations=1, integration_s=10.0
        ),
        sky=sim.Sky(
            known=(sim.Diffuse(rms_k=400.0),),
            missing=(sim.Diffuse(rms_k=200.0, beta=_BETA, slope=2.5),),
        ),
        gains=sim.Gains(bandpass=(0.1, -0.05), amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0)),
        noise=sim.Noise(sigma=3.0, scales_with_gain=True),
    )


def _simulate(folder: Path) -> None:
    """Write the files, what ``init`` makes of them, and the same with the usual calibration."""
    import tomli_w

    from bayescal_ns.pipeline.init import init
    from bayescal_ns.simulate import simulate
    from bayescal_ns.textfiles import read_toml

    config = simulate(scenario()).write(folder)
    init([folder / "obs.uvh5"], [folder / "model.uvh5"], output=config, overwrite=True)
    usual = read_toml(config) | {"models": {"per_channel": {"gain_prior": "independent"}}}
    (folder / f"{PER_CHANNEL}.toml").write_text(tomli_w.dumps(usual), encoding="utf-8")


def action(folder: Path) -> None:
    """Simulate into ``folder``/simulation, unless that is done, and fit into ``folder``."""
    from bayescal_ns import run
    from bayescal_ns.atomic import new_folder
    from bayescal_ns.progress import log, showing_progress

    inputs = folder / "simulation"

    def simulate_once() -> None:
        if not (inputs / "run.toml").exists():
            log.info("simulating into %s", inputs)
            with new_folder(inputs) as scratch:
                _simulate(scratch)

    with showing_progress():
        assemble().lead(simulate_once)
    sampled = run(inputs / "run.toml", folder, report=False)
    overlay = {}
    if (usual := inputs / f"{PER_CHANNEL}.toml").exists():  # release 0.1.0 wrote none
        run(usual, folder / PER_CHANNEL, quick=True, report=False)
        overlay[PER_CHANNEL_LABEL] = folder / PER_CHANNEL
    if sampled is None:
        return
    sampled.write_report(overlay=overlay, truth=inputs / "truth" / "gains.calh5")
    show(sampled)
    print(_TRUTH)
