"""Does the verdict choose the true sky? python runs/benchmarks/contests.py CASE...

Each case simulates ten skies with fftvis and hera_sim, and gives each to `init` and `run --quick`.
It needs the extra `benchmarks`. Results are kept in output/contests/; delete them to start afresh.
"""

import argparse
import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from arrays import signal_chain, sky
from arrays.cases import DATA, MODEL, OUTPUT, Setup
from arrays.instrument import (
    CENTRE_HZ,
    DIAMETER_M,
    TIMES_JD,
    Sampled,
    as_built,
    central_antennas,
    empty_observation,
)
from arrays.observation import fill
from arrays.visibilities import observe
from threadpoolctl import threadpool_limits
from timings.commands import results, run_command, timed

SPECTRA = "fixed_beta", "free_beta", "double_power_law"
N_ANTENNAS, N_CHANNELS = 37, 32


@dataclass(frozen=True)
class Contest:
    """``betas`` and ``scatters`` are the temperature indices of the diffuse sky and of sources."""

    models: tuple[str, ...]
    asked: str  # the model whose lead is reported
    betas: tuple[float, float] = (2.55, 2.55)
    scatters: tuple[float, float] = (0.0, 0.0)
    band_hz: float = 32e6
    is_complete: bool = False  # the model is the whole sky, but the dishes differ


CONTESTS = {
    "scattered": Contest(SPECTRA, "double_power_law", scatters=(0.1, 0.2)),
    "steep": Contest(SPECTRA, "free_beta", betas=(3.2, 3.2)),
    "two": Contest(SPECTRA, "double_power_law", betas=(2.2, 3.2), band_hz=80e6),
    "complete": Contest(("no_missing_sky", "fixed_beta"), "fixed_beta", is_complete=True),
}


def write_files(contest: Contest, seed: int, folder: Path) -> None:
    """The model knows only each part's mean index."""
    sky_rng, gain_rng, noise_rng, dish_rng = np.random.default_rng(seed).spawn(4)
    errors = {"position_error_m": 0.05, "diameter_error": 0.03} if contest.is_complete else {}
    setup = Setup(folder.name, seed, N_ANTENNAS, **errors)
    # The middle of the band is lowered, so that the widest stays within hera_sim's bandpass.
    middle_hz = min(CENTRE_HZ, 190e6 - contest.band_hz / 2)
    at = Sampled(middle_hz + contest.band_hz * np.linspace(-0.5, 0.5, N_CHANNELS), TIMES_JD[:1])
    antennas = central_antennas(N_ANTENNAS)
    built, ideal = as_built(antennas, setup, dish_rng), (antennas, np.full(N_ANTENNAS, DIAMETER_M))
    parts = (sky.diffuse(sky_rng), sky.DIFFUSE_REACH_M), (sky.sources(sky_rng), np.inf)
    true_jy = model_jy = 0j
    for ((true, known), reach_m), beta, scatter in zip(
        parts, contest.betas, contest.scatters, strict=True
    ):
        is_map = reach_m < np.inf
        draws = sky.red_field_k(sky_rng) if is_map else sky_rng.normal(size=len(true.ra))
        true = replace(true, index=2 - beta + scatter * draws / draws.std())
        known = true if contest.is_complete else known
        known = replace(known, index=np.full(len(known.ra), 2 - beta))
        true_jy = true_jy + observe(true, *built, reach_m, at)
        model_jy = model_jy + observe(known, *ideal, reach_m, at)
    gains = signal_chain.bandpasses(setup, gain_rng, at)
    observation = empty_observation(antennas, at)
    raw = signal_chain.correlate(true_jy, gains, noise_rng, at.channel_hz)
    for values, units, name in ((raw, "uncalib", DATA), (model_jy, "Jy", MODEL)):
        fill(observation, values, units)
        observation.write_uvh5(folder / name, clobber=True)


def observed(name: str, seed: int) -> Path:
    """Return the folder that holds one sky's files."""
    folder = OUTPUT.parent / "contests" / f"{name}{seed}"
    if not (folder / MODEL).exists():
        folder.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(1):
            write_files(CONTESTS[name], seed, folder)
    return folder


def evidences(name: str, seed: int) -> dict[str, float]:
    contest, folder = CONTESTS[name], observed(name, seed)
    config, output = folder / "run.toml", folder / "results"
    if not (output / "evidence.json").exists():
        files = [str(folder / DATA), "--model", str(folder / MODEL), "--output", str(config)]
        timed([sys.executable, "-m", "bayescal_ns", "init", *files, "--overwrite"])
        timed([*run_command(config, output), "--quick", "--models", *contest.models])
    return {row["model"]: row["log_z"] for row in results(output)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CONTESTS, metavar="CASE")
    parser.add_argument("--skies", type=int, default=10)
    args = parser.parse_args()
    for name in args.cases:
        asked, leads = CONTESTS[name].asked, []
        for seed in range(1, args.skies + 1):
            found = evidences(name, seed)
            leads.append(found[asked] - max(z for model, z in found.items() if model != asked))
            shown = {model: round(z - found[asked], 1) for model, z in found.items()}
            print(f"{name} {seed}: {json.dumps(shown)}", flush=True)
        wins, clear = (np.count_nonzero(np.greater(leads, least)) for least in (0, 3))
        print(f"{name}: {asked} wins {wins} of {len(leads)}, and {clear} by over 3 nats")


if __name__ == "__main__":
    main()
