"""Fingerprints, which keep a job from resuming over inputs that have changed."""

import hashlib
import inspect
import json
import marshal
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.config import registry
from bayescal_ns.config.competitor import Competitor
from bayescal_ns.config.load import Config
from bayescal_ns.config.options import as_plain
from bayescal_ns.joining.whole import Whole
from bayescal_ns.likelihood.structures import PerPool, Structure, having
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.results.changes import (
    JOINED_PIECES,
    LOCAL_APPROXIMATION,
    LOCAL_COVARIANCE,
    NOISE_WITH_SOLVED_H,
    SHARE_OF_SOLVED_H,
)
from bayescal_ns.results.store import checksum
from bayescal_ns.units import SECONDS_PER_DAY


def _sketch(values: Floats) -> dict[str, list[float]]:
    """Return the norm of an array, and a few random projections of it."""
    flat = np.ascontiguousarray(values).ravel()
    flat = flat.view(float) if np.iscomplexobj(flat) else flat.astype(float)
    rng = np.random.Generator(np.random.PCG64(0))
    # Raw bits, because numpy keeps those the same between versions.
    draws = (rng.bit_generator.random_raw(len(flat)) / 2**63 - 1 for _ in range(4))
    return {"sketch": [float(np.linalg.norm(flat)), *(float(flat @ each) for each in draws)]}


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def of_fit(fit: FitData, config: Config) -> dict[str, Any]:
    """Describe everything that the competitors of one fit share."""
    samples, field, calibration = fit.samples, fit.field, fit.calibration
    zenith_angle = np.linspace(0, 1.5, 16)
    across, up = np.sin(zenith_angle), np.cos(zenith_angle)
    beam = field.beam.power(np.column_stack([0.6 * across, 0.8 * across, up]), field.freqs_hz)
    log_variance, at_reference, kind = fit.noise.stated(samples)
    seconds = np.round(field.span.times_jd * SECONDS_PER_DAY)
    selection = np.concatenate([samples.cell, np.round(field.freqs_hz), seconds])
    relative = np.r_[samples.values, np.std(samples.values) * samples.relative_power]
    reference = np.r_[calibration.reference_amplitude, calibration.reference_phase]
    grid = [field.nside, field.zenith_cut_deg, field.reference_hz, field.stokes_i_response]
    columns = {"data_column": config.data.data_column, "model_column": config.data.model_column}
    return {
        "calibration mode": config.calibration.mode,
        "selection or flags": _hash(selection.astype(np.int64).tobytes()),
        "visibilities": _sketch(np.abs(samples.values) * np.sqrt(samples.relative_power)),
        "relative gains": _sketch(relative),
        "model visibilities": _sketch(fit.known),
        "noise": _sketch(log_variance) | kind,
        "antenna positions": _sketch(fit.vectors),
        "reference gains": _sketch(reference + 1),
        "beam": _sketch(beam),
        # The allowance for a solved H counts from this level, so it sets the zero of ln Z.
        NOISE_WITH_SOLVED_H: _sketch(at_reference) if calibration.solved else None,
        SHARE_OF_SOLVED_H: _sketch(np.sum(samples.absorbed)) if fit.h_used_more else None,
        "sky grid": grid,
        LOCAL_COVARIANCE: fit.neighbourhood and [len(field.vectors), fit.neighbourhood.count],
        LOCAL_APPROXIMATION: fit.neighbourhood and "a reduced basis",
        **{f"data.{key}": name.upper() for key, name in columns.items() if name},
    }


def of_join(whole: Whole) -> dict[str, Any]:
    """Describe a joined fit by its pieces."""
    pieces = [whole.store.fit_fingerprint(key) for key in whole.signs]
    places = [list(whole.signs.items()), whole.freqs_hz.round().tolist(), len(whole.nodes_jd)]
    places += [list(each) for each in whole.jumps]
    places += [whole.ripple.note] if whole.ripple else []
    described: dict[str, Any] = {JOINED_PIECES: _hash(json.dumps(places).encode())}
    for part in pieces[0]:
        values: list[Any] = [each.get(part) for each in pieces]
        if all(isinstance(each, dict) for each in values):
            described[part] = values[0] | _sketch(np.array([each["sketch"] for each in values]))
        else:
            described[part] = _hash(json.dumps(values).encode())
    return described


def of_pieces(whole: Whole, name: str) -> dict[str, Any]:
    """Describe the results of one model that are joined."""
    checksums = "".join(whole.store.result_checksum(key, name) for key in whole.signs)
    return {"its pieces' results": _hash(checksums.encode())}


def _code(cls: type) -> Iterator[bytes]:
    """Yield a user's plug-in code: its files, or for a class typed into a session its bytecode."""
    for base in cls.__mro__:
        if base.__module__.partition(".")[0] in ("bayescal_ns", "builtins", "abc"):
            continue
        file = getattr(inspect.getmodule(base), "__file__", None)
        if file and base.__module__ != "__main__" and Path(file).is_file():
            yield Path(file).read_bytes()
            continue
        for member in vars(base).values():
            if isinstance(member, types.FunctionType) and not member.__name__.startswith("__"):
                yield _bytecode(member.__code__)


def _bytecode(code: types.CodeType) -> bytes:
    constants = (
        _bytecode(each) if isinstance(each, types.CodeType) else marshal.dumps(each, 0)
        for each in code.co_consts
    )
    return code.co_code + " ".join(code.co_names).encode() + b"".join(constants)


def _by_content(value: Any) -> Any:
    """Stand a file's checksum in for its path, so that a project folder may move."""
    if isinstance(value, Path):
        return checksum(value) if value.is_file() else value.name
    if isinstance(value, tuple | list):
        return [_by_content(item) for item in value]
    return as_plain(value)


def of_competitor(competitor: Competitor, config: Config) -> dict[str, Any]:
    """Describe everything that is particular to one competitor's result."""
    described: dict[str, Any] = {"phase_gradients": competitor.phase_gradients}
    for part, plugin in competitor.parts.items():
        described[f"{part} type"] = type(plugin).__name__
        described[f"{part} code"] = _hash(b"".join(_code(type(plugin))))
        for option, value in registry.options_of(plugin).items():
            if value is not None:
                described[f"{part} option {option}"] = _by_content(value)
    for key in (
        "engine",
        "seed",
        "repartition",
        "surrogate",
        "target_error",
        "live_points",
        "draws",
    ):
        described[f"sampler.{key}"] = getattr(config.sampler, key)
    return described


def _fixed_part(structure: Structure) -> Floats:
    return structure.spectral if isinstance(structure, PerPool) else structure.pattern


def of_outputs(problem: CalibrationProblem) -> dict[str, Any]:
    """Describe what the plug-ins return, which shows a change in anything that they rest on."""
    parts: dict[str, list[Floats]] = {"spectrum": [], "sky prior": [], "gain prior": []}
    patterns = (each for error in problem.errors for each in error.structures)
    parts["errors"] = [np.arcsinh(_sketch(_fixed_part(each))["sketch"]) for each in patterns]
    for offset in (0.0, 1.1, -0.9):
        h = offset * np.cos(np.arange(problem.n_hyper))
        errors = [each for error in problem.errors for each in error.covariances(h)]
        amplitudes = [each.amplitude for each in errors if each.amplitude is not None]
        parts["errors"] += [np.log([each + 1e-300]) for each in amplitudes]
        spectra = [sky.spectral(h) for sky in problem.sky]
        if not problem.whole_array:
            size = len(problem.data.known) + 1
            spectra += [np.full((size, size), each**2) for each in amplitudes]
        spectra += [each.spectral for each in having(PerPool, errors) if each.amplitude is None]
        parts["spectrum"] += [each / (np.abs(each).max() or 1) for each in spectra]
        parts["sky prior"] += [np.log(each.max() + 1e-300) for each in spectra]
        for _, pattern in (sky.pattern(h) for sky in problem.sky):
            arrays = (value for name, value in vars(pattern).items() if name != "names")
            parts["sky prior"] += [np.arcsinh(_sketch(each)["sketch"]) for each in arrays]
        reshaped = (sky.angular_rms(h) for sky in problem.sky)
        parts["sky prior"] += [np.log(each + 1e-300) for each in reshaped if each is not None]
        if problem.whole_array:
            mean, sources = problem.gain_prior.sources(h, problem.gains)
            variances = ((each.basis**2).sum(axis=-1) for each in sources)
            parts["gain prior"] += [mean, *(np.log(each + 1e-300) for each in variances)]
            continue
        prior = problem.prior(h)
        # The widths, and not the basis itself, whose signs may differ between machines.
        widths = np.linalg.svd(prior.basis, compute_uv=False)
        floor = 1e-4 * widths.max(initial=0) + 1e-300
        variance = prior.basis**2 @ np.ones(prior.size)
        parts["gain prior"] += [prior.mean, np.log(widths + floor), variance]
    return {
        f"what its {name} returns": _sketch(np.concatenate([np.ravel(each) for each in arrays]))
        for name, arrays in parts.items()
        if arrays
    }
