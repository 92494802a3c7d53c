"""Read a configuration, from a TOML file or a dictionary of the same shape."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from bayescal_ns.config import options, sections
from bayescal_ns.config.competitor import Competitor, NoiseLevel
from bayescal_ns.config.options import as_plain, build, convert, lower_keys, option_types
from bayescal_ns.config.patterns import matching
from bayescal_ns.config.priors import LogUniform
from bayescal_ns.config.registry import as_table, make_plugin
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.plugins import Plugin, PolarizedSky
from bayescal_ns.textfiles import read_toml

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]

_SECTIONS = {
    "data": sections.DataSettings,
    "calibration": sections.CalibrationSettings,
    "noise": sections.NoiseSettings,
    "beam": sections.BeamSettings,
    "sky": sections.SkySettings,
    "sampler": sections.SamplerSettings,
}
_MODEL_KEYS = (
    "spectrum",
    "sky_prior",
    "gain_prior",
    "time_model",
    "errors",
    "noise",
    "phase_gradients",
)
_DEFAULT_MODELS: dict[str, dict[str, str]] = {
    "standard": {},
    **{name: {"spectrum": name} for name in ("fixed_beta", "free_beta", "double_power_law")},
}
_DEFAULT_NOISE_SCALE = LogUniform(0.1, 100.0)


@dataclass(frozen=True)
class Config:
    """A checked configuration, with every default filled in."""

    data: sections.DataSettings
    calibration: sections.CalibrationSettings
    noise: sections.NoiseSettings
    beam: sections.BeamSettings
    sky: sections.SkySettings
    sampler: sections.SamplerSettings
    competitors: dict[str, Competitor]
    has_sky: bool  # in any table of [models], whether or not it is run
    error_kinds: frozenset[str]  # likewise
    terms: tuple[Plugin, ...]  # likewise
    polarized_sky: PolarizedSky | None  # None if each feed is fitted alone

    @property
    def needs_local(self) -> bool:
        has_local_sky = any(getattr(each, "needs_local", False) for each in self.terms)
        return self.calibration.join or bool(self.error_kinds - {"shared"}) or has_local_sky

    def narrowed(self, models: Sequence[str], quick: bool) -> "Config":
        """Return it with only these competitors, if any are named, and if ``quick`` no sampling."""
        for name in models:
            if name not in self.competitors:
                raise BayesCalError(
                    f"--models: no model is named {name!r}; {suggest(name, self.competitors)}"
                )
        kept = {name: each for name, each in self.competitors.items() if name in models}
        sampler = replace(self.sampler, engine="laplace") if quick else self.sampler
        return replace(self, competitors=kept or self.competitors, sampler=sampler)

    def as_table(self) -> dict[str, Any]:
        """Return the configuration as plain tables that would configure the same run."""
        tables = {name: getattr(self, name) for name in _SECTIONS}
        if self.polarized_sky:
            table = as_table("polarized_sky", self.polarized_sky)
            tables["calibration"] = replace(self.calibration, polarized_sky=table)
        return as_plain({**tables, "models": self.competitors})


def load_config(source: ConfigSource) -> Config:
    """Check a configuration. Its paths count from its file, or else from the working folder."""
    if isinstance(source, Mapping):
        return _parse(source, Path.cwd())
    path = Path(source).expanduser()
    tables = read_toml(path)
    try:
        return _parse(tables, path.resolve().parent)
    except BayesCalError as error:
        raise BayesCalError(f"{path}: {error}") from error.__cause__


def _parse(source: Mapping[str, Any], folder: Path) -> Config:
    tables = lower_keys(source, "configuration")
    options.reject_unknown(tables, [*_SECTIONS, "models"], "")
    noise = lower_keys(tables.get("noise", {}), "noise")
    known = option_types(sections.NoiseSettings) | option_types(NoiseLevel)
    options.reject_unknown(noise, known, "noise.")
    level = {key: noise.pop(key) for key in option_types(NoiseLevel) if key in noise}
    build(NoiseLevel, level, "noise", folder, sampled=True)
    # The radiometer equation gives the noise after calibration.
    noise.setdefault("scales_with_gain", str(noise.get("type")).lower() == "radiometer")
    tables["noise"] = noise
    built: dict[str, Any] = {
        name: build(cls, tables.get(name, {}), name, folder) for name, cls in _SECTIONS.items()
    }
    data = built["data"]
    built["data"] = replace(
        data,
        visibilities=matching(data.visibilities, "data.visibilities"),
        model=matching(data.model, "data.model"),
        flags=matching(data.flags, "data.flags"),
        antenna_status=matching(data.antenna_status, "data.antenna_status"),
        metafits=matching(data.metafits, "data.metafits"),
    )
    if not (built["data"].model or built["sky"].known):
        raise BayesCalError("data.model: missing; name the model visibilities, or set sky.known")

    models = tables.get("models")
    if models is None:
        models, level = _DEFAULT_MODELS, {"scale": _DEFAULT_NOISE_SCALE, **level}
    if not isinstance(models, Mapping) or not models:
        raise BayesCalError("models: holds no model; add [models.NAME] tables, or remove it")
    if not all(str(name).strip() for name in models):
        raise BayesCalError("models: a model has an empty name; give it one")
    parsed = {
        str(name): _parse_competitor(table, level, f"models.{name}", folder)
        for name, table in models.items()
    }
    config = Config(
        **built,
        competitors=parsed,
        polarized_sky=_polarized_sky(built["calibration"], folder),
        has_sky=any(each.sky_priors for each in parsed.values()),
        error_kinds=frozenset(e.kind for each in parsed.values() for e in each.errors or ()),
        terms=tuple(
            e for each in parsed.values() for e in (*each.sky_priors, *(each.errors or ()))
        ),
    )
    _check_across_sections(config)
    return config


def _polarized_sky(calibration: sections.CalibrationSettings, folder: Path) -> PolarizedSky | None:
    if calibration.jones == "separate":
        return None
    given = "faraday" if calibration.polarized_sky is None else calibration.polarized_sky
    return make_plugin("polarized_sky", given, "calibration.polarized_sky", folder)


def _parse_competitor(given: Any, level: dict[str, Any], key: str, folder: Path) -> Competitor:
    table = lower_keys(given, key)
    options.reject_unknown(table, _MODEL_KEYS, f"{key}.")

    def plugin(kind: str, value: Any) -> Any:
        return make_plugin(kind, value, f"{key}.{kind}", folder)

    def plugins(kind: str, value: Any) -> tuple[Any, ...]:
        return tuple(
            plugin(kind, e) for e in (value if isinstance(value, list | tuple) else [value])
        )

    spectrum = None if table.get("spectrum") is None else plugin("spectrum", table["spectrum"])
    sky_priors = plugins("sky_prior", table.get("sky_prior", "image" if spectrum else []))
    errors = None if table.get("errors") is None else plugins("errors", table["errors"])
    if len({type(each).__name__ for each in errors or ()}) < len(errors or ()):
        raise BayesCalError(f"{key}.errors: it repeats a term; list each once")
    needs_spectrum = any(prior.follows_spectrum for prior in sky_priors)
    if needs_spectrum and not spectrum:
        raise BayesCalError(f'{key}: its sky_prior needs a spectrum; add spectrum = "fixed_beta"')
    if spectrum and not needs_spectrum:
        raise BayesCalError(f'{key}: no sky_prior uses its spectrum; add "image" to sky_prior')

    own_level = lower_keys(table.get("noise", {}), f"{key}.noise")
    counts, gradients = Literal[2, 3] | None, table.get("phase_gradients")
    return Competitor(
        spectrum=spectrum,
        sky_priors=sky_priors,
        gain_prior=plugin("gain_prior", table.get("gain_prior", "smooth")),
        time_model=plugin("time_model", table.get("time_model", "constant")),
        noise=build(NoiseLevel, level | own_level, f"{key}.noise", folder, sampled=True),
        phase_gradients=convert(counts, gradients, f"{key}.phase_gradients", folder),
        errors=errors,
    )


def _check_across_sections(config: Config) -> None:
    if config.needs_local and config.sky.covariance == "dense":
        raise BayesCalError(
            "sky.covariance: joining, wide_field, and errors of each baseline or sample need the "
            "local form of it; remove this key"
        )
    averages = config.data.average_s or config.data.average_channels > 1
    if averages and not (config.calibration.join and config.calibration.mode == "sky"):
        key = "average_s" if config.data.average_s else "average_channels"
        raise BayesCalError(
            f'data.{key}: only a joined job in sky mode averages; set calibration.mode = "sky" '
            "and join = true, or remove it"
        )
    if config.calibration.mode == "redundant" and config.error_kinds >= {"baseline", "sample"}:
        raise BayesCalError(
            "models: redundant mode cannot fit errors of each baseline (non_redundancy) and of "
            'their shared model (model_noise) in one run; use two, or set calibration.mode = "sky"'
        )
    for name, competitor in config.competitors.items():
        if competitor.noise.receiver_sigma != 0 and not config.noise.scales_with_gain:
            raise BayesCalError(
                f"models.{name}: receiver_sigma adds to noise that scales with gain; "
                "set noise.scales_with_gain = true, or remove it"
            )
        if competitor.phase_gradients and config.calibration.join:
            raise BayesCalError(
                f"models.{name}.phase_gradients: a joined job fits every gradient; remove it"
            )
        if competitor.phase_gradients and config.calibration.mode == "sky":
            raise BayesCalError(
                f"models.{name}.phase_gradients: sky mode fits no gradients; remove it"
            )
