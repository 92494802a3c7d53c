"""Write a simulation as ordinary files, with a configuration that fits them."""

import csv
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from bayescal_ns.config.options import as_plain
from bayescal_ns.errors import BayesCalError
from bayescal_ns.guarded import guarded
from bayescal_ns.observation.positions import impossibility
from bayescal_ns.offline import offline
from bayescal_ns.simulate.emission import DrawnSources
from bayescal_ns.simulate.noise import thermal_sigma
from bayescal_ns.simulate.scenario import Scenario
from bayescal_ns.simulate.true_sky import TrueSky

Writers = dict[str, Callable[[str], None]]
"""For each file's name within the folder, the function that writes it to a given path."""
_FITTED_SPACINGS = 2.05
"""Baselines up to this many times the shortest are fitted: a hexagon's first 9 groups."""


def configuration(
    scenario: Scenario, sky: TrueSky, data: Any, model: Any, relative: Any
) -> dict[str, Any]:
    """Return the tables of a run that assumes the simulation's own beam and noise."""
    instrument, noise = sky.instrument, scenario.noise
    beam = {name: value for name, value in vars(scenario.beam).items() if value is not None}
    if isinstance(scenario.beam.path, str | os.PathLike):
        beam["path"] = str(Path(scenario.beam.path).absolute())
    sigma = thermal_sigma(noise, instrument)
    tables: dict[str, Any] = {
        "data": {"visibilities": data, "model": model},
        "calibration": {"mode": "sky"},
        "noise": {"type": "constant", "sigma": sigma, "scales_with_gain": noise.before_gain},
        "beam": beam,
        "sky": {"reference_mhz": sky.reference_hz / 1e6},
    }
    if impossibility(instrument.array, scenario.beam.diameter_m):
        tables["data"]["geometry"] = "positions"
    if noise.receiver_sigma and noise.before_gain:
        tables["noise"]["receiver_sigma"] = noise.receiver_sigma
    else:
        tables["noise"]["sigma"] = float(np.hypot(sigma, noise.receiver_sigma))
    vectors = instrument.baselines.vectors
    # Redundant calibration needs more baselines than it has unknowns, less its degeneracies.
    if len(instrument.baselines.pairs) >= len(vectors) + len(instrument.array.numbers) - 1:
        shortest_m = float(np.linalg.norm(vectors, axis=1).min())
        tables["data"]["baseline_m"] = [0.0, float(f"{_FITTED_SPACINGS * shortest_m:.3g}")]
        tables["calibration"] = {"mode": "redundant"}
        if relative is not None:
            tables["calibration"]["relative_gains"] = relative
    return tables


def write(writers: Writers, folder: Path) -> None:
    """Write every file, or none if one of them exists or cannot be written."""
    for name in writers:
        if os.path.lexists(folder / name):
            raise BayesCalError(f"{folder / name}: already exists; remove it, or use a new folder")

    def write_all() -> None:
        with offline():
            for name, writer in writers.items():
                writer(str(folder / name))

    try:
        (folder / "truth").mkdir(parents=True, exist_ok=True)
        guarded(write_all, folder / "truth", 0)
    except OSError as error:
        for name in writers:
            with suppress(OSError):
                (folder / name).unlink()
        cause = os.strerror(error.errno) if error.errno else "cannot be written"
        raise BayesCalError(f"{folder}: {cause}; choose another folder") from None


def description_writers(scenario: Scenario, sky: TrueSky, give_relative: bool) -> Writers:
    """Return the writers of the scenario, the sky, an in-memory beam and the configuration."""
    writers: Writers = {"truth/scenario.toml": partial(_write_toml, scenario)}
    if sky.maps:
        writers["known_sky.fits"] = partial(_write_map, sky, missing=False)
        writers["truth/missing_sky.fits"] = partial(_write_map, sky, missing=True)
    if sky.sources is not None and scenario.sky.sources is not None:
        table = partial(_write_sources, sky.sources, sky.reference_hz)
        writers["known_sources.csv"] = partial(table, scenario.sky.sources.flux_error)
        writers["truth/sources.csv"] = partial(table, None)
    relative = "relative.calh5" if give_relative else None
    tables = configuration(scenario, sky, data="obs.uvh5", model="model.uvh5", relative=relative)
    if not isinstance(scenario.beam.path, str | os.PathLike | None):
        writers["beam.fits"] = scenario.beam.path.write_beamfits  # type: ignore[attr-defined]
        tables["beam"]["path"] = "beam.fits"
    # Last, so that a folder with a configuration is a complete one.
    writers["run.toml"] = partial(_write_toml, tables)
    return writers


def _write_toml(settings: Any, path: str) -> None:
    Path(path).write_text(tomli_w.dumps(as_plain(settings)), encoding="utf-8")


def _write_map(sky: TrueSky, path: str, missing: bool) -> None:
    import healpy

    healpy.write_map(
        path,
        sky.diffuse_map(missing),
        coord="C",
        column_units="K",
        dtype=np.float64,
        extra_header=[("FREQ", sky.reference_hz, "[Hz]")],
    )


def _write_sources(
    sources: DrawnSources, reference_hz: float, flux_error: float | None, path: str
) -> None:
    """Write the catalogue with its fractional error, or without one the true sources."""
    x, y, z = sources.directions.T
    flux = sources.true_jy if flux_error is None else sources.known_jy
    columns = {
        "name": np.array([f"source{index}" for index in range(len(flux))]),
        "ra_deg": np.degrees(np.arctan2(y, x)) % 360,
        "dec_deg": np.degrees(np.arcsin(z)),
        "flux_jy": flux,
        "frequency_mhz": np.full(len(flux), reference_hz / 1e6),
        "spectral_index": -sources.alpha,
    }
    if flux_error:
        columns["flux_error_jy"] = flux_error * sources.true_jy
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(columns)
        table.writerows(zip(*(each[flux != 0].tolist() for each in columns.values()), strict=True))
