"""What the studies have in common: running a fit, caching a seed, and drawing."""

import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.signal.windows import blackmanharris

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.atomic import replacing
from bayescal_ns.config.load import Config, load_config
from bayescal_ns.inference.evidence import compute_evidence
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.offline import offline
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.pipeline.summarise import result_record
from bayescal_ns.problem.data import FitData
from bayescal_ns.progress import Progress, showing_progress
from bayescal_ns.results.records import FitRecord, ResultRecord

OUTPUT = Path(__file__).parents[1] / "output"
FIGURES = Path(__file__).parents[3] / "docs" / "figures"

Arrays = dict[str, NDArray]

# Gains come from the importance draws, so a study that ignores ln Z needs few live points.
FOR_GAINS = {
    "engine": "dynesty",
    "target_error": 0.5,
    "live_points": 25,
    "surrogate": True,
    "draws": 300,
}
# What a run with no [models] table samples.
ANY_NOISE = {"scale": {"log_uniform": [0.1, 100]}}

# Okabe and Ito's palette, which survives colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)

_SKY_MODES: dict[tuple[Any, ...], Any] = {}


@dataclass(frozen=True)
class Fitted:
    """The stored results of one fit."""

    fit: FitRecord
    models: dict[str, ResultRecord]

    def gains(self, model: str) -> Complexes:
        """Return the posterior mean as (time, frequency, antenna)."""
        return self.models[model].gain_moments(self.fit)[0]


def fit_models(
    config: Mapping[str, Any], models: Mapping[str, Any], sampler: Mapping[str, Any] = FOR_GAINS
) -> Fitted:
    """Fit a simulation as the main job does, but write no files and map no sky."""
    inputs = Inputs(load_config({**config, "models": models, "sampler": sampler}))
    settings, records = inputs.config.sampler, {}
    engine = choose_engine(settings.engine, parallel=False)
    with offline(), showing_progress(False):
        fit, fit_record, _ = inputs.prepare(inputs.dataset.spans[0])
        _share_sky_modes(fit, inputs.config)
        for index, problem in enumerate(inputs.problems(fit)):
            start, progress = time.process_time(), Progress(problem.name)
            # Seeded by the data, so that no two simulations share their Monte Carlo error.
            seed = zlib.crc32(fit.samples.values.astype(np.complex64).tobytes(), index)
            with tempfile.TemporaryDirectory() as scratch:
                posed = problem.whole_array or problem
                evidence = compute_evidence(
                    posed, settings, engine, Team(), seed, Path(scratch), progress
                )
            row = {"seconds": time.process_time() - start}
            records[problem.name] = result_record(problem, evidence, row)
    return Fitted(fit_record, records)


def _share_sky_modes(fit: FitData, config: Config) -> None:
    """The modes of a white sky depend on the instrument and its noise, not on the seed."""
    field = fit.field
    arrays = field.vectors, field.freqs_hz, field.span.lsts, fit.root_weight
    key = config.beam, config.sky, field.nside, *(array.tobytes() for array in arrays)
    if config.noise.scales_with_gain:
        fit.kernels._built = _SKY_MODES.setdefault(key, {})


def collect(name: str, measure: Callable[[int], Arrays], seeds: Iterable[int]) -> Arrays:
    """Return each result with a leading axis over seeds, measuring those that are not stored."""
    results = []
    for seed in seeds:
        path = OUTPUT / name / f"seed{seed}.npz"
        if not path.exists():
            start = time.process_time()
            result = measure(seed)
            seconds = time.process_time() - start
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as scratch, scratch.open("wb") as file:
                np.savez(file, cpu_seconds=seconds, **result)
            print(f"{name}: seed {seed} took {seconds:.0f} s", flush=True)
        with np.load(path) as stored:
            results.append(dict(stored))
    return stack(results)


def stack(results: Sequence[Arrays]) -> Arrays:
    return {key: np.array([result[key] for result in results]) for key in results[0]}


def amplitude_error(gains: Complexes, truth: Complexes) -> Floats:
    """Return the error in ln A as (time, frequency), from gains (time, frequency, antenna)."""
    return 2 * np.log(np.abs(gains / truth)).mean(axis=-1)


def delays_ns(freqs_hz: Floats) -> Floats:
    return 1e9 * np.fft.rfftfreq(len(freqs_hz), freqs_hz[1] - freqs_hz[0])


def delay_power(spectra: NDArray) -> Floats:
    """Return power against |delay|, along the last axis. White noise gives its variance."""
    count = spectra.shape[-1]
    taper = blackmanharris(count, sym=False)
    power = np.abs(np.fft.fft(spectra * taper)) ** 2 / (taper**2).sum()
    index = np.arange(count // 2 + 1)
    return (power[..., index] + power[..., -index]) / 2


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(0.6 + 3.1 * columns, 0.9 + 2.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def add_legend(figure: Figure, columns: int) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a small palette, to keep the repository light."""
    from PIL import Image

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)
