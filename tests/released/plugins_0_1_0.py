"""Plug-ins as a user of release 0.1.0 could write them. Never adapt these to a later release."""

from dataclasses import replace
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from bayescal_ns.plugins import (
    AngularPower,
    BayesCalError,
    Count,
    Curves,
    GainPrior,
    LogUniform,
    NonNegative,
    Normal,
    PixelCovariance,
    PixelErrors,
    Positive,
    Prior,
    Series,
    SkyPrior,
    SourceErrors,
    Spectrum,
    TimeModel,
    Uniform,
    read_table,
    sampled,
)


class Curved(Spectrum):
    beta: float = 2.55
    curvature: float = sampled(Normal(mean=0.0, sigma=0.3))

    def shapes(self, x):
        return x ** -(self.beta + self.curvature * np.log(x))


class TwoMaps(Spectrum):
    def covariances(self, x):
        return np.array([np.outer(x**-beta, x**-beta) for beta in (2.1, 2.9)])


class OwnInit(Spectrum):
    def __init__(self, tilt, offset=0.55):
        self.tilt = tilt
        self.offset = offset

    def shapes(self, x):
        return x ** -(self.tilt + self.offset)


class ReadByAmplitude(SkyPrior):
    patterns_built: ClassVar[list] = []
    rms_k: Positive = sampled(LogUniform(low=1.0, high=10.0))

    def pattern(self, field):
        self.patterns_built.append(None)
        return PixelErrors(sigma=1.0)

    def amplitude(self):
        return self.rms_k


class ReadByPattern(SkyPrior):
    rms_k: Positive = sampled(LogUniform(1.0, 10.0))

    def pattern(self, field):
        return PixelErrors(self.rms_k)


class ReadByHelperPastThreshold(SkyPrior):
    """The same pattern for nine tenths of its prior, and then one that is ever brighter."""

    level: float = sampled(Uniform(low=0.0, high=1.0))

    def pattern(self, field):
        return PixelErrors(np.full(len(field.directions), self._rms_k()))

    def _rms_k(self):
        return 3.0 if self.level <= 0.9 else 3.0 * np.exp(40 * (self.level - 0.9))


class Correlated(SkyPrior):
    rms_k: tuple[Positive, ...] | None = None

    def with_defaults(self, field, n_maps):
        return replace(self, rms_k=self.rms_k or (2.0,) * n_maps)

    def pattern(self, field):
        return PixelCovariance(covariance=np.eye(12) + 0.5)

    def amplitude(self):
        return self.rms_k


class Fluxes(SkyPrior):
    follows_spectrum = False

    def pattern(self, field):
        known = field.known_sources
        return SourceErrors(
            names=known.names, directions=known.directions, sigma_jy=known.flux_error
        )


class Power(SkyPrior):
    """Reads all that a field offers, and checks its shape."""

    path: Path

    def pattern(self, field):
        pixels, groups = 12 * field.nside**2, len(field.baseline_m)
        assert field.directions.shape == (pixels, 3)
        assert field.freqs_hz[0] < field.reference_hz < field.freqs_hz[-1]
        assert field.baseline_wavelengths.shape == (len(field.freqs_hz), groups)
        assert field.equivalent_sigma_k > 0
        assert field.known_map.shape == (pixels,)
        assert field.read_map(path=self.path, frame="icrs").shape == (pixels,)
        assert field.known_sources.flux.shape[0] == len(field.freqs_hz)
        return AngularPower(power=0.01 * float(field.known_diffuse_power.mean()), mode_cut=1e-4)


class Tabulated(GainPrior):
    """Has an option of every documented annotation."""

    path: Path
    terms: Count = 3
    shift: int = 0
    floor: NonNegative = 0.0
    column: str = "width"
    uniform: bool = False
    curve: Literal["log", "linear"] = "log"
    factors: tuple[float, float] | float = 1.0

    def __post_init__(self):
        if not isinstance(self.floor, Prior) and self.floor > 1:
            raise BayesCalError("floor is over 1; lower it")
        self._table = read_table(self.path, required=[self.column], optional=["unused"])

    def amplitude(self, curves: Curves) -> Series:
        linear = self.curve == "linear"
        mean = np.exp(curves.reference) if linear else curves.reference
        return Series(mean=mean, basis=self._basis(curves), linear=linear)

    def phase(self, curves: Curves) -> Series:
        return Series(curves.reference, self._basis(curves), uniform=self.uniform)

    def _basis(self, curves):
        x = np.linspace(-1, 1, len(curves.freqs_hz))
        width = np.mean(self.factors) * self._table[self.column][0] + self.floor
        return curves.unit * width * x[:, None] ** (self.shift + np.arange(self.terms))


class Drifting(TimeModel):
    per_hour: float = 0.1

    def basis(self, seconds):
        assert abs(seconds.mean()) < 1e-3
        return np.column_stack([np.ones_like(seconds), self.per_hour * seconds / 3600])
