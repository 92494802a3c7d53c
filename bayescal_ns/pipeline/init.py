"""``init``: write a configuration that suits some files."""

import os
import shlex
from collections.abc import Iterator, Sequence
from math import inf
from pathlib import Path

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.atomic import replacing
from bayescal_ns.config.load import load_config
from bayescal_ns.config.sections import DataSettings, KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation import selection
from bayescal_ns.observation.baselines import cross_pairs, row_antennas
from bayescal_ns.observation.dataset import Dataset, open_data
from bayescal_ns.observation.files import combine
from bayescal_ns.observation.groups import redundant_groups
from bayescal_ns.observation.types import Array
from bayescal_ns.pipeline.init_beam import choose_beam
from bayescal_ns.pipeline.init_noise import choose_noise
from bayescal_ns.pipeline.init_spans import choose_spans
from bayescal_ns.pipeline.init_text import Choice, as_toml, spell_paths
from bayescal_ns.pipeline.inputs import Inputs, working
from bayescal_ns.results.text import printable
from bayescal_ns.sky.catalogues import read_components

_KEY = "[data] visibilities"
_MODE = Choice({"mode": "sky"}, "Every antenna's gain is fitted, from all baselines.")
_SCALE = Choice(
    {"scale": {"log_uniform": [0.2, 20]}},
    "A factor on its rms is sampled. Well above 1, it means that something is not modelled.",
)
_COVARIANCE = Choice(
    {"covariance": "local"}, "The missing sky's cost then grows only as the number of groups."
)
_ERRORS = [{"type": "sidelobes", "size": 0.3}, "outside_sources"]
_REDUNDANT_M, _REDUNDANT_SHARE = 0.3, 0.25
"""An array is redundant if this share of its baselines has a twin so near; some do by chance."""

_MODELS = {
    "standard": Choice({"gain_prior": "antenna"}, "Takes the sky model to be complete."),
    **{
        name: Choice(
            {"spectrum": name, "sky_prior": "red", "gain_prior": "antenna"},
            f"Fits the missing sky, with {spectrum}.",
        )
        for name, spectrum in {
            "fixed_beta": "one power law of fixed index",
            "free_beta": "one power law whose index is sampled",
            "double_power_law": "two power laws",
        }.items()
    },
}


def init(
    data: Sequence[Path],
    model: Sequence[Path] = (),
    known: Sequence[Path] = (),
    output: Path = Path("run.toml"),
    overwrite: bool = False,
    diameter_m: float | None = None,
) -> str:
    """Write a configuration for these files, and return what was chosen and what to do next."""
    if not (model or known):
        raise BayesCalError(
            "there is nothing to calibrate against; give model visibilities with --model, "
            "or catalogues and maps with --known"
        )
    if diameter_m is not None and not 0 < diameter_m < inf:
        raise BayesCalError(f"--diameter-m {diameter_m:g} is no size; give a positive number")
    _check_paths([*data, *model, *known], output, overwrite)

    def files(key: str, paths: Sequence[Path]) -> list[Choice]:
        return [Choice({key: spell_paths(paths, output.parent)})] if paths else []

    named = [*files("visibilities", data), *files("model", model)]
    with working(progress=False):
        cuts, noise, beam, errors = _choose(data, diameter_m)
        tables = {
            "data": [*named, *cuts],
            "calibration": [_MODE],
            "noise": [noise, _SCALE],
            "beam": [beam],
            "sky": [*files("known", known), _COVARIANCE],
            **{
                f"models.{name}": [choice, errors] if "spectrum" in choice.values else [choice]
                for name, choice in _MODELS.items()
            },
        }
        # The file takes its name only once it loads, and its model is seen to suit its data.
        with replacing(output) as scratch:
            scratch.write_text(as_toml(tables), encoding="utf-8")
            dataset = Inputs(load_config(scratch)).dataset
            faults = list(_faults_of_known(known, dataset.metadata.freq_array))
    return _summary(output, dataset, [_MODE, *cuts, noise, beam, errors], faults)


def _check_paths(inputs: Sequence[Path], output: Path, overwrite: bool) -> None:
    for path in inputs:
        if not path.exists():
            raise BayesCalError(f"{path} does not exist; check the path")
        if output.exists() and output.samefile(path):
            raise BayesCalError(f"{output} is one of the inputs; choose another --output")
    if output.is_dir():
        raise BayesCalError(f"{output} is a folder; give --output a file's name, such as run.toml")
    if os.path.lexists(output) and not overwrite:
        raise BayesCalError(f"{output} exists; choose another --output, or add --overwrite")


def _choose(
    data: Sequence[Path], diameter_m: float | None
) -> tuple[list[Choice], Choice, Choice, Choice]:
    """Return the windows and intervals, the noise, the beam and any error terms."""
    sources = open_data(DataSettings(tuple(data)), [])
    meta = combine([source.metadata for source in sources], _KEY)
    array = selection.select_array(meta, (), [])
    polarizations = selection.select_polarizations(meta, None)
    cuts = choose_spans(meta)
    sizes = {key: size for cut in cuts for key, size in cut.values.items()}
    spans = selection.select_spans(meta, DataSettings(tuple(data), **sizes), list(polarizations))
    pairs = cross_pairs(row_antennas(meta, array.numbers))
    noise = choose_noise(sources, array, pairs, spans, polarizations)
    return cuts, noise, choose_beam(array, diameter_m), _choose_errors(array, pairs)


def _choose_errors(array: Array, pairs: Ints) -> Choice:
    group = redundant_groups(array.positions, pairs, _REDUNDANT_M)[2]
    reason = "The sky model may be wrong in the sidelobes, and lack bright sources there"
    if np.mean(np.bincount(group)[group] > 1) < _REDUNDANT_SHARE:
        return Choice({"errors": _ERRORS}, f"{reason}.")
    return Choice({"errors": ["non_redundancy", *_ERRORS]}, f"{reason}; twins may differ.")


def _faults_of_known(known: Sequence[Path], freqs_hz: Floats) -> Iterator[str]:
    """These do not stop ``init``, since the cure is often a key in the file that it writes."""
    for index, path in enumerate(known):
        try:
            components = read_components(KnownSky(path), f"sky.known[{index}]", [])
            components.flux.at(freqs_hz, slice(1))  # refuses a band that the file does not cover
        except BayesCalError as error:
            yield str(error)


def _summary(output: Path, dataset: Dataset, chosen: list[Choice], faults: list[str]) -> str:
    first, path = dataset.spans[0], shlex.quote(str(output))
    polarizations = ", ".join(dict.fromkeys(span.polarization for span in dataset.spans))
    lines = [
        f"Wrote {output}: {len(dataset.array.numbers)} antennas, {len(dataset.baselines.pairs)} "
        f"baselines; {len(dataset.spans)} fit(s) of {len(first.freqs_hz)} channels × "
        f"{len(first.times_jd)} integrations, for {polarizations}.",
        *(f"  {choice.reason}" for choice in chosen),
        f"  The models are {', '.join(_MODELS)}.",
        *(f"  note: {note}" for note in dataset.notes),
        *(f"Mend this before you run it: {fault}" for fault in faults),
        "",
        "Next:",
        f"  bayescal-ns check {path}        # what would be fitted, and at what cost",
        f"  bayescal-ns run {path}          # gains and evidences",
        f"  bayescal-ns run {path} --quick  # or gains and approximate evidences, sooner",
    ]
    return "\n".join(map(printable, lines))
