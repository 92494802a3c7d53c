"""simulate an observation and compare the default models"""

from pathlib import Path
from typing import TYPE_CHECKING

from bayescal_ns.cli.shared import AddArgument, show
from bayescal_ns.parallel.team import assemble

if TYPE_CHECKING:
    from bayescal_ns.simulate import Scenario

_BETAS = (3.2, 2.0)
_TRUTH = f"The simulated missing sky was a double power law, with β = {_BETAS[0]} and {_BETAS[1]}."
_FROM_INIT, _PER_CHANNEL = "from-init", "per-channel"
QUICK_RUNS = {_FROM_INIT: "BayesCal, from init", _PER_CHANNEL: "each channel by itself"}
"""The folders of the runs that are not sampled, and their names in the report."""

_USUAL_CALIBRATION = {"per_channel": {"gain_prior": "independent"}}
"""Each channel is solved by itself against the incomplete sky model, as most pipelines do."""


def arguments(add: AddArgument) -> None:
    add("folder", nargs="?", type=Path, default=Path("bayescal-demo"), metavar="DIR")


def scenario() -> "Scenario":
    """Spectra can be told apart only where baselines of different lengths see the same angular
    scale at different frequencies, so the band is low, and as wide as ``init`` keeps in one fit."""
    from bayescal_ns import simulate as sim

    missing = tuple(sim.Diffuse(rms_k=300.0, beta=beta) for beta in _BETAS)
    return sim.Scenario(
        array=sim.Layout(rings=2, max_baseline_m=45.0),
        observing=sim.Observing(
            start_mhz=45.0, channel_mhz=3.25, channels=12, integrations=1, integration_s=280.0
        ),
        sky=sim.Sky(known=(sim.Diffuse(rms_k=2000.0),), missing=missing),
        gains=sim.Gains(
            bandpass=(0.1, -0.05), amplitude_sigma=(0.1, 1e-4), phase_limit=(0.01, 1e-5)
        ),
        noise=sim.Noise(sigma=1.0, scales_with_gain=True),
    )


def _simulate(folder: Path) -> None:
    """Write the files, and the configurations of all three runs."""
    import tomli_w

    from bayescal_ns.pipeline.init import init
    from bayescal_ns.simulate import simulate
    from bayescal_ns.textfiles import read_toml

    redundant = read_toml(simulate(scenario()).write(folder, give_relative=False))
    del redundant["data"]["baseline_m"]  # the shortest alone do not tell the spectra apart
    usual = redundant | {"models": _USUAL_CALIBRATION}
    for name, config in (("run", redundant), (_PER_CHANNEL, usual)):
        (folder / f"{name}.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
    init([folder / "obs.uvh5"], [folder / "model.uvh5"], output=folder / f"{_FROM_INIT}.toml")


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
    quick = {
        name: run(config, folder / name, quick=True, report=False)
        for name in QUICK_RUNS
        if (config := inputs / f"{name}.toml").exists()  # a folder of release 0.1.0 has neither
    }
    if sampled is None:
        return
    overlay = {QUICK_RUNS[name]: folder / name for name in quick}
    sampled.write_report(overlay=overlay, truth=inputs / "truth" / "gains.calh5")
    if from_init := quick.get(_FROM_INIT):
        print(f"With `init` and `run --quick`, as you would on your own files:\n\n{from_init!r}\n")
        print("With nested sampling, in redundant mode:\n")
    show(sampled)
    print(_TRUTH)
