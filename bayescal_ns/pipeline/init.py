"""``init``: write a configuration that suits some files."""

import os
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.atomic import replacing
from bayescal_ns.calibration.auto_ripple import can_propose
from bayescal_ns.calibration.coupling import nearest_neighbour_m
from bayescal_ns.config.load import Config, load_config
from bayescal_ns.config.patterns import matching
from bayescal_ns.config.sections import DataSettings, Geometry, KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.notes import once_each
from bayescal_ns.observation import selection
from bayescal_ns.observation.baselines import cross_pairs, row_antennas
from bayescal_ns.observation.dataset import Dataset, OpenData
from bayescal_ns.observation.feeds import CROSS_HANDS
from bayescal_ns.observation.groups import baseline_vectors, redundant_groups
from bayescal_ns.observation.positions import require_possible
from bayescal_ns.observation.types import Array
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline.init_beam import beam_from_file, choose_beam
from bayescal_ns.pipeline.init_noise import choose_noise
from bayescal_ns.pipeline.init_spans import (
    choose_drift,
    choose_spans,
    has_several_pieces,
    longest_average,
    widest_bin,
)
from bayescal_ns.pipeline.init_text import Choice, as_toml, spell_paths
from bayescal_ns.pipeline.inputs import Inputs, working
from bayescal_ns.pipeline.night.files import NightFiles
from bayescal_ns.pipeline.night.pieces import PieceInputs
from bayescal_ns.pipeline.night.plan import places_to_try, plan_night
from bayescal_ns.results.text import printable
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.catalogues import read_components

_TILE_M = 4.4
"""The MWA's, which also stands for an aperture that is not known."""
_MODE = Choice({"mode": "sky"}, "Every antenna's gain is fitted, from all baselines.")
_RIPPLE = Choice(
    {"ripple_from_autos": True},
    "The autocorrelations propose each antenna's reflections, and the baselines test them.",
)
_JONES = Choice(
    {"jones": "full"},
    "The cross hands give the leakages, and if the model has them the feeds' phase.",
)
_JOIN = Choice({"join": True}, "All the pieces are joined into one solution, with no steps.")
_SCALE = Choice(
    {"scale": {"log_uniform": [0.2, 20]}},
    "A factor on its rms is sampled. Well above 1, it means that something is not modelled.",
)
_COVARIANCE = Choice(
    {"covariance": "local"}, "The missing sky's cost then grows only as the number of groups."
)
_ERRORS = [
    "baseline_errors",
    {"type": "sidelobes", "size": 0.3, "simulated_only": True},
    "noisy_model",
    "outside_sources",
]
_SKY = ["red", "index_errors", "wide_field"]
_NON_REDUNDANCY = {"type": "non_redundancy", "common": 1.4}
_REDUNDANT_M, _REDUNDANT_SHARE = 0.3, 0.25
"""An array is redundant if this share of its baselines has a twin so near; some do by chance."""
_CLOSE_PACKED = 1.5
"""The distance between neighbours, in apertures."""

_MODELS = {
    "standard": Choice({"gain_prior": "antenna"}, "Takes the sky model to be complete."),
    "no_missing_sky": Choice(
        {"gain_prior": "antenna"}, "The same with the instrument's errors, as all below have."
    ),
    **{
        name: Choice(
            {"spectrum": name, "sky_prior": _SKY, "gain_prior": "antenna"},
            f"Fits the missing sky, with {spectrum}.",
        )
        for name, spectrum in {
            "fixed_beta": "one power law of fixed index",
            "free_beta": "one power law whose index is sampled",
            "double_power_law": "two power laws",
        }.items()
    },
    "rough_gains": Choice(
        {
            "spectrum": "fixed_beta",
            "sky_prior": _SKY,
            "gain_prior": {"type": "antenna", "smooth_ns": 200.0},
        },
        "As fixed_beta, but the antennas' bandpasses may differ out to 200 ns, and not 100.",
    ),
}


def init(
    data: Sequence[Path],
    model: Sequence[Path] = (),
    known: Sequence[Path] = (),
    output: Path = Path("run.toml"),
    overwrite: bool = False,
    diameter_m: float | None = None,
    beam: Path | None = None,
    geometry: Geometry | None = None,
    flags: Sequence[Path] = (),
    metafits: Sequence[Path] = (),
    frequency_mhz: Sequence[float] | None = None,
) -> str:
    """Write a configuration for these files, and return what was chosen and what to do next."""
    if not (model or known):
        raise BayesCalError(
            "there is nothing to calibrate against; give model visibilities with --model, "
            "or catalogues and maps with --known"
        )
    if diameter_m is not None and not 0 < diameter_m < inf:
        raise BayesCalError(f"--diameter-m {diameter_m:g} is no size; give a positive number")
    if beam and diameter_m is not None:
        raise BayesCalError("--beam and --diameter-m each choose the beam; give only one")
    data_files, model_files = _expanded(data, "DATA"), _expanded(model, "--model")
    flag_files, of_tiles = _expanded(flags, "--flags"), _expanded(metafits, "--metafits")
    given = [*data_files, *model_files, *flag_files, *of_tiles, *known, *filter(None, [beam])]
    _check_paths(given, output, overwrite)

    def files(key: str, paths: Sequence[Path]) -> list[Choice]:
        return [Choice({key: spell_paths(paths, output.parent)})] if paths else []

    named = [*files("visibilities", data), *files("model", model), *files("flags", flags)]
    named += files("metafits", metafits)
    if geometry:
        named.append(Choice({"geometry": geometry}, "These are trusted, where the files disagree."))
    band = (frequency_mhz[0], frequency_mhz[1]) if frequency_mhz else None
    if band:
        named.append(Choice({"frequency_mhz": list(band)}))
    with working(progress=False):
        settings = DataSettings(tuple(data_files), geometry=geometry, flags=tuple(flag_files))
        settings = replace(settings, metafits=tuple(of_tiles), frequency_mhz=band)
        chosen = _choose(
            settings,
            NightFiles(settings, Team()),
            diameter_m,
            beam and spell_paths([beam], output.parent),
        )
        tables = {
            "data": [*named, *chosen.cuts],
            "calibration": [_MODE, *chosen.join, *chosen.ripple, *chosen.jones],
            "noise": [chosen.noise, _SCALE],
            "beam": [chosen.beam],
            "sky": [*files("known", known), _COVARIANCE],
            **{f"models.{name}": chosen.for_model(name) for name in _MODELS},
        }
        # The file takes its name only once it loads, and its model is seen to suit its data.
        with replacing(output) as scratch:
            scratch.write_text(as_toml(tables), encoding="utf-8")
            config = load_config(scratch)
            plan = plan_night(config, Team()) if chosen.join else None
            inputs = PieceInputs.of(config, plan) if plan else Inputs(config)
            dataset = plan.typical if plan else inputs.dataset
            if beam:
                _check_beam(config, dataset)
            faults = list(_faults_of_known(known, selection.band_hz(dataset.metadata, settings)))
        skipped = list(plan.skipped.values()) if plan else []
        return _summary(output, inputs, dataset, chosen.listed, skipped, faults)


@dataclass(frozen=True)
class _Chosen:
    cuts: list[Choice]
    join: list[Choice]
    drift: list[Choice]
    ripple: list[Choice]
    jones: list[Choice]
    noise: Choice
    beam: Choice
    errors: Choice

    @property
    def listed(self) -> list[Choice]:
        of_gains = [_MODE, *self.cuts, *self.join, *self.drift, *self.ripple, *self.jones]
        return [*of_gains, self.noise, self.beam, self.errors]

    def for_model(self, name: str) -> list[Choice]:
        model, errors = _MODELS[name], [] if name == "standard" else [self.errors]
        if not self.drift:
            return [model, *errors]
        rest = {key: value for key, value in model.values.items() if key != "gain_prior"}
        (drift,), prior = self.drift, model.values["gain_prior"]
        prior = drift.values["gain_prior"] | (prior if isinstance(prior, dict) else {})
        drift = Choice({**drift.values, "gain_prior": prior}, drift.reason)
        return [Choice(rest, model.reason), drift, *errors]


def _expanded(paths: Sequence[Path], key: str) -> list[Path]:
    """A quoted pattern stays one in the configuration, so that later files match it too."""
    found = (path if path.exists() else path.absolute() for path in paths)
    return [Path(str(each)) for each in matching(list(found), key)]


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
    settings: DataSettings, night: NightFiles, diameter_m: float | None, beam_path: Any
) -> _Chosen:
    """Of a night that is joined, only one stretch of files is opened: one that has usable data."""
    times = [np.concatenate([each.listing.times_jd for each in run]) for run in night.runs]
    errors = []
    for place in places_to_try(len(times)):
        files = tuple(each.source for each in night.runs[place])
        try:
            opened = OpenData(replace(settings, visibilities=files), [])
            is_joined = has_several_pieces(selection.band_hz(opened.metadata, settings), times)
            if not is_joined and len(files) < len(settings.visibilities):
                opened = OpenData(settings, [])
            return _choose_from(opened, settings, times if is_joined else [], diameter_m, beam_path)
        except BayesCalError as error:
            errors.append(error)
    raise errors[0]


def _choose_from(
    opened: OpenData,
    settings: DataSettings,
    stretches: list[Floats],
    diameter_m: float | None,
    beam_path: Any,
) -> _Chosen:
    """``stretches`` holds the times of each run of files, if they are to be joined."""
    meta, freqs_hz = opened.metadata, selection.band_hz(opened.metadata, settings)
    array = selection.select_array(meta, (), [])
    require_possible(array, diameter_m, settings.geometry, [])
    pairs = cross_pairs(row_antennas(meta, array.numbers))
    beam = beam_from_file(array, beam_path) if beam_path else choose_beam(array, diameter_m)
    lengths = np.linalg.norm(baseline_vectors(array.positions, pairs), axis=1)
    aperture_m = beam.values.get("diameter_m") or array.diameter_m or _TILE_M
    averages = longest_average(lengths, aperture_m), widest_bin(lengths)
    cuts = choose_spans(freqs_hz, stretches, *averages) if stretches else []
    polarizations = selection.select_polarizations(selection.polarization_names(meta), None)
    sizes = {key: size for cut in cuts for key, size in cut.values.items()}
    spans = selection.select_spans(meta, replace(settings, **sizes), list(polarizations))
    noise = choose_noise(opened.sources, array, pairs, spans, polarizations)
    has_ripple = noise.values["type"] == "autos" and can_propose(len(array.numbers), len(freqs_hz))
    return _Chosen(
        cuts=cuts,
        join=[_JOIN] if stretches else [],
        drift=choose_drift(stretches) if stretches else [],
        ripple=[_RIPPLE] if has_ripple else [],
        jones=[_JONES]
        if any({*e, *CROSS_HANDS[e]} <= {*meta.polarization_array} for e in CROSS_HANDS)
        else [],
        noise=noise,
        beam=beam,
        errors=_choose_errors(array, pairs, aperture_m),
    )


def _choose_errors(array: Array, pairs: Ints, aperture_m: float) -> Choice:
    group = redundant_groups(array.positions, pairs, _REDUNDANT_M)[2]
    errors = list(_ERRORS)
    reason = (
        "The sky model may be noisy, or wrong in the sidelobes, and baselines may have errors out "
        "to the horizon and beyond"
    )
    if np.mean(np.bincount(group)[group] > 1) >= _REDUNDANT_SHARE:
        errors, reason = [_NON_REDUNDANCY, *errors], f"{reason}; redundant baselines may differ"
    is_dish = aperture_m > _TILE_M
    if is_dish and nearest_neighbour_m(array.positions) < _CLOSE_PACKED * aperture_m:
        errors, reason = [*errors, "mutual_coupling", "crosstalk"], f"{reason}; dishes may couple"
    return Choice({"errors": errors}, f"{reason}.")


def _check_beam(config: Config, dataset: Dataset) -> None:
    """Read the file for each window and feed, so that one which lacks any is refused now."""
    for span in {(each.polarization, each.window): each for each in dataset.spans}.values():
        make_beam(config.beam, dataset.array, span).overlap_m(span.freqs_hz)


def _faults_of_known(known: Sequence[Path], freqs_hz: Floats) -> Iterator[str]:
    """These do not stop ``init``, since the cure is often a key in the file that it writes."""
    for index, path in enumerate(known):
        try:
            components = read_components(KnownSky(path), f"sky.known[{index}]", [])
            components.flux.at(freqs_hz, slice(1))  # refuses a band that the file does not cover
        except BayesCalError as error:
            yield str(error)


def _summary(
    output: Path,
    inputs: Inputs,
    dataset: Dataset,
    chosen: list[Choice],
    skipped: list[str],
    faults: list[str],
) -> str:
    spans, path = inputs.spans, shlex.quote(str(output))
    first = max(spans, key=lambda span: (len(span.freqs_hz), len(span.times_jd)))
    polarizations = ", ".join(dict.fromkeys(span.polarization for span in spans))
    lines = [
        f"Wrote {output}: {len(dataset.array.numbers)} antennas, {len(dataset.baselines.pairs)} "
        f"baselines; {len(spans)} fit(s) of {len(first.freqs_hz)} channels × "
        f"{len(first.times_jd)} integrations, for {polarizations}.",
        *(f"  {choice.reason}" for choice in chosen),
        f"  The models are {', '.join(_MODELS)}.",
        *(f"  note: {note}" for note in dataset.notes),
        *(f"  to be skipped: {why}" for why in once_each(skipped, inputs.config.data.visibilities)),
        *(f"Mend this before you run it: {fault}" for fault in faults),
        "",
        "Next:",
        f"  bayescal-ns check {path}        # what would be fitted, and at what cost",
        f"  bayescal-ns run {path}          # gains and evidences",
        f"  bayescal-ns run {path} --quick  # or gains and approximate evidences, sooner",
    ]
    return "\n".join(map(printable, lines))
