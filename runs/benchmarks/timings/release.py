"""Release 0.1.0's demo and the HERA example beside that release, with dynesty on one core."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import tomli_w

from bayescal_ns.simulate import Diffuse, Gains, Layout, Noise, Observing, Scenario, Sky, simulate
from bayescal_ns.textfiles import read_toml
from timings.commands import results, run_command, timed

ROOT = Path(__file__).parents[3]
RELEASE = "ff006d1"
DEMO = Scenario(
    array=Layout(rings=2, max_baseline_m=30.0),
    observing=Observing(
        start_mhz=50.0, channel_mhz=4.0, channels=16, integrations=2, integration_s=900.0
    ),
    sky=Sky(
        known=(Diffuse(rms_k=1000.0),),
        missing=tuple(Diffuse(rms_k=100.0, beta=beta) for beta in (2.9, 2.1)),
    ),
    gains=Gains(bandpass=(0.1, -0.05), amplitude_sigma=(0.1, 1e-4), phase_limit=(0.01, 1e-5)),
    noise=Noise(sigma=2.0),
)


def _install_release(folder: Path) -> Path:
    source, target = folder / "source", folder / "release"
    subprocess.run(["git", "clone", "--quiet", ROOT, source], check=True)
    subprocess.run(["git", "-C", source, "checkout", "--quiet", RELEASE], check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target]
    subprocess.run([*pip, source], check=True)
    return target


def _hera(folder: Path) -> Path:
    subprocess.run(["make", "-C", ROOT, "runs/hera/package"], check=True)
    folder.mkdir()
    (folder / "package").symlink_to(ROOT / "runs/hera/package")
    (folder / "run.toml").write_text((ROOT / "runs/hera/hera.toml").read_text())
    return folder / "run.toml"


def _timed(config: Path, name: str, sampler: dict[str, Any], *environment: str) -> dict[str, Any]:
    own, output = config.with_name(f"{name}.toml"), config.with_name(name)
    own.write_text(tomli_w.dumps(read_toml(config) | {"sampler": {"engine": "dynesty", **sampler}}))
    # Away from the checkout, whose package would otherwise hide the release's.
    cost = timed(["env", "-C", str(config.parent), *environment, *run_command(own, output, True)])
    keys = ("log_z", "log_z_err", "ess", "seconds", "check")
    return cost | {f"{r['fit']} {r['model']}": [r[key] for key in keys] for r in results(output)}


def measure() -> dict[str, Any]:
    figures = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = f"PYTHONPATH={_install_release(folder)}"
        demo = simulate(DEMO).write(folder / "demo", give_relative=False)
        for title, config in (("demo", demo), ("hera", _hera(folder / "hera"))):
            old, new = _timed(config, "old", {}, release), _timed(config, "new", {"processes": 1})
            figures[title] = {RELEASE: old, "now": new, "ratio": new["cpu_s"] / old["cpu_s"]}
    return figures
