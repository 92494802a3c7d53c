"""The real MWA observation of `make mwa`: its cost, and how one integration predicts the other."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import bayescal_ns
from bayescal_ns.arrays import Complexes
from bayescal_ns.calibration.files.given import match_gains
from bayescal_ns.config.load import load_config
from bayescal_ns.observation.types import Observation
from bayescal_ns.pipeline.inputs import Inputs, working
from bayescal_ns.textfiles import read_toml
from timings.commands import results, run_command, timed

CONFIG = Path(__file__).resolve().parents[2] / "mwa" / "mwa.toml"
ITERATIONS = 300


def least_squares(observation: Observation, time: int, over_band: bool) -> Complexes:
    """Return gains by (frequency, antenna), by StEFCal (Salvini & Wijnholds 2014)."""
    data, model, weight = (each[time] for each in samples(observation))
    first, second = observation.pairs.T
    shape = len(data), *2 * [len(observation.array.numbers)]
    overlap, power = np.zeros(shape, complex), np.zeros(shape)
    overlap[:, first, second] = weight * data * model.conj()
    power[:, first, second] = weight * np.abs(model) ** 2
    overlap, power = overlap + overlap.conj().mT, power + power.mT
    if over_band:
        overlap, power = overlap.sum(axis=0, keepdims=True), power.sum(axis=0, keepdims=True)
    gains = np.ones((*power.shape[:2], 1), complex)
    for _ in range(ITERATIONS):
        gains = (gains + overlap @ gains / np.maximum(power @ np.abs(gains) ** 2, 1e-300)) / 2
    return gains[..., 0]


def samples(observation: Observation) -> tuple[Complexes, Complexes, Complexes]:
    """Return the data, model and weights, by (time, frequency, baseline)."""
    used = observation.good & observation.model_good[..., observation.group]
    weight = used / np.where(used, observation.variance, 1)
    model = observation.model[..., observation.group]
    return np.where(used, observation.visibilities, 0), np.where(used, model, 0), weight


def prediction(observation: Observation, gains: list[Complexes]) -> dict[str, float]:
    """Judge each integration's gains on the other integration."""
    data, model, weight = samples(observation)
    first, second = observation.pairs.T
    products = np.array([each[:, first] * each[:, second].conj() for each in gains])
    chi2 = (weight * np.abs(data - products[::-1] * model) ** 2).sum()
    used = (weight > 0).all(axis=0)
    products = np.broadcast_to(products, data.shape)[:, used]
    return {
        "chi2_per_sample": chi2 / np.count_nonzero(weight),
        "median_change": float(np.median(np.abs(products[0] / products[1] - 1))),
    }


def predictions(folder: Path) -> dict[str, Any]:
    tables = read_toml(CONFIG)
    tables["data"] = {key: CONFIG.parent / path for key, path in tables["data"].items()}
    apart = {**tables, "data": {**tables["data"], "interval_integrations": 1}}
    run = bayescal_ns.run(apart, folder, quick=True, report=False)
    assert run is not None
    figures = {}
    with working(progress=False):
        dataset = Inputs(load_config(tables)).dataset
        for span in dataset.spans:
            observation = dataset.read(span)
            solved = {
                "ours": list(match_gains(run.gains(), "ours", observation).gains),
                "per channel": [least_squares(observation, time, False) for time in (0, 1)],
                "over the band": [least_squares(observation, time, True) for time in (0, 1)],
            }
            figures[span.key] = {name: prediction(observation, g) for name, g in solved.items()}
    return figures


def measure() -> dict[str, Any]:
    if not CONFIG.exists():
        raise SystemExit("the observation is missing; run `make runs/mwa/mwa.toml`")
    keys = ("fit", "model", "log_z", "log_z_err", "noise_scale", "check", "warnings", "notes")
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "whole"
        cost = timed(run_command(CONFIG, output, report=True))
        rows = [{key: row[key] for key in keys} for row in results(output)]
        return {**cost, "results": rows, "prediction": predictions(Path(scratch) / "apart")}
