"""Write a simulation as ordinary files, with a configuration that fits them."""

import csv
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from bayescal_ns.config.options import as_plain
from bayescal_ns.errors import BayesCalError
from bayescal_ns.offline import offline
from bayescal_ns.simulate.emission import DrawnSources
from bayescal_ns.simulate.noise import thermal_sigma

if TYPE_CHECKING:
    from bayescal_ns.simulate.simulation import Simulation

# The absolute fit takes baselines up to this many times the shortest: a hexagon's first 9 groups.
_FITTED_SPACINGS = 2.05


def configuration(simulation: "Simulation", data: Any, model: Any, relative: Any) -> dict[str, Any]:
    """Return the tables of a run that assumes the simulation's own beam and noise."""
    scenario, instrument = simulation.scenario, simulation.instrument
    beam = {name: value for name, value in vars(scenario.beam).items() if value is not None}
    if isinstance(scenario.beam.path, str | os.PathLike):
        beam["path"] = str(Path(scenario.beam.path).absolute())
    tables: dict[str, Any] = {
        "data": {"visibilities": data, "model": model},
        "calibration": {"mode": "sky"},
        "noise": _noise_table(simulation),
        "beam": beam,
        "sky": {"reference_mhz": simulation.sky.reference_hz / 1e6},
    }
    vectors = instrument.baselines.vectors
    # Redundant calibration needs more baselines than it has unknowns, less its degeneracies.
    if len(instrument.baselines.pairs) >= len(vectors) + len(instrument.array.numbers) - 1:
        shortest_m = float(np.linalg.norm(vectors, axis=1).min())
        tables["data"]["baseline_m"] = [0.0, float(f"{_FITTED_SPACINGS * shortest_m:.3g}")]
        tables["calibration"] = {"mode": "redundant"}
        if relative is not None:
            tables["calibration"]["relative_gains"] = relative
    return tables


def _noise_table(simulation: "Simulation") -> dict[str, Any]:
    noise = simulation.scenario.noise
    sigma = thermal_sigma(noise, simulation.instrument)
    table = {"type": "constant", "sigma": sigma, "scales_with_gain": noise.before_gain}
    if noise.receiver_sigma and noise.before_gain:
        return {**table, "receiver_sigma": noise.receiver_sigma}
    return {**table, "sigma": float(np.hypot(sigma, noise.receiver_sigma))}


def write(simulation: "Simulation", folder: Path, give_relative: bool) -> Path:
    """Write every file, or none if one of them exists."""
    writers = _writers(simulation, give_relative)
    for name in writers:
        if os.path.lexists(folder / name):
            raise BayesCalError(f"{folder / name}: already exists; remove it, or use a new folder")
    try:
        (folder / "truth").mkdir(parents=True, exist_ok=True)
        with offline():
            for name, writer in writers.items():
                writer(str(folder / name))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else "cannot be written"
        raise BayesCalError(f"{folder}: {cause}; choose another folder") from None
    return folder / "run.toml"


def _writers(simulation: "Simulation", give_relative: bool) -> dict[str, Callable[[str], None]]:
    scenario, sky = simulation.scenario, simulation.sky
    writers = {
        "obs.uvh5": simulation.data.write_uvh5,
        "model.uvh5": simulation.model.write_uvh5,
        "relative.calh5": simulation.relative_gains.write_calh5,
        "truth/gains.calh5": simulation.true_gains.write_calh5,
        "truth/complete_model.uvh5": simulation.complete_model.write_uvh5,
        "truth/scenario.toml": partial(_write_toml, scenario),
    }
    if scenario.signal is not None:
        writers["truth/signal.uvh5"] = simulation.signal.write_uvh5
    if sky.maps:
        writers["known_sky.fits"] = partial(_write_map, simulation, False)
        writers["truth/missing_sky.fits"] = partial(_write_map, simulation, True)
    if sky.sources is not None and scenario.sky.sources is not None:
        table = partial(_write_sources, sky.sources, sky.reference_hz)
        writers["known_sources.csv"] = partial(table, scenario.sky.sources.flux_error)
        writers["truth/sources.csv"] = partial(table, None)
    if not isinstance(scenario.beam.path, str | os.PathLike | None):
        writers["beam.fits"] = scenario.beam.path.write_beamfits  # type: ignore[attr-defined]
    tables = configuration(
        simulation, "obs.uvh5", "model.uvh5", "relative.calh5" if give_relative else None
    )
    if "beam.fits" in writers:
        tables["beam"]["path"] = "beam.fits"
    # Last, so that a folder with a configuration is a complete one.
    writers["run.toml"] = partial(_write_toml, tables)
    return writers


def _write_toml(settings: Any, path: str) -> None:
    Path(path).write_text(tomli_w.dumps(as_plain(settings)), encoding="utf-8")


def _write_map(simulation: "Simulation", missing: bool, path: str) -> None:
    import healpy

    healpy.write_map(
        path,
        simulation.sky.diffuse_map(missing),
        coord="C",
        column_units="K",
        dtype=np.float64,
        extra_header=[("FREQ", simulation.sky.reference_hz, "[Hz]")],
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
