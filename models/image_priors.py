"""Sky priors in the image domain (the paper's sections 3.7.2 and 3.10)."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from bayescal_ns.plugins import (
    BayesCalError,
    LogUniform,
    NonNegative,
    PixelCovariance,
    PixelErrors,
    Positive,
    SkyPrior,
    SourceErrors,
    sampled,
)

PerMap = Positive | tuple[Positive, ...]


class Image(SkyPrior):
    """Independent pixels of one rms, sigma_k. Left out, it is sampled for each map."""

    sigma_k: PerMap | None = None

    def with_defaults(self, field: Any, n_maps: int) -> "Image":
        if self.sigma_k is not None:
            return self
        known = field.equivalent_sigma_k
        prior = sampled(LogUniform(float(f"{1e-3 * known:.2g}"), float(f"{30 * known:.2g}")))
        return replace(self, sigma_k=prior if n_maps == 1 else (prior,) * n_maps)

    def pattern(self, field: Any) -> PixelErrors:
        return PixelErrors()

    def amplitude(self) -> PerMap:
        assert self.sigma_k is not None
        return self.sigma_k


class SigmaMap(SkyPrior):
    """Independent pixels, with their rms in kelvin at ν₀ from a HEALPix FITS map, times scale."""

    path: Path
    frame: Literal["icrs", "galactic", "ecliptic"] | None = None
    scale: PerMap = 1.0

    def pattern(self, field: Any) -> PixelErrors:
        sigma = field.read_map(self.path, self.frame, kelvin=True)
        if (sigma < 0).any():
            raise BayesCalError(f"{self.path} has negative pixels; give a map of the rms error")
        return PixelErrors(sigma)

    def amplitude(self) -> PerMap:
        return self.scale


class MapFraction(SkyPrior):
    """Independent pixels, each uncertain by a fraction of the known diffuse map."""

    fraction: PerMap = sampled(LogUniform(1e-3, 3.0))

    def pattern(self, field: Any) -> PixelErrors:
        return PixelErrors(np.abs(field.known_map))

    def amplitude(self) -> PerMap:
        return self.fraction


class Covariance(SkyPrior):
    """Correlated pixels: a .npy matrix in K² at ν₀ over an ICRS RING grid, times scale squared."""

    path: Path
    scale: PerMap = 1.0

    def pattern(self, field: Any) -> PixelCovariance:
        try:
            return PixelCovariance(_load_matrix(self.path, self.path.stat().st_mtime_ns))
        except (OSError, ValueError, EOFError) as error:
            raise BayesCalError(f"{self.path}: {error}; save the matrix with numpy.save") from None

    def amplitude(self) -> PerMap:
        return self.scale


@cache
def _load_matrix(path: Path, modified: int) -> NDArray:
    return np.load(path, mmap_mode="r")


class FluxErrors(SkyPrior):
    """Errors in the known sources' fluxes: the catalogue's own, and a fraction in quadrature."""

    fraction: NonNegative = 0.0
    scale: Positive = 1.0
    follows_spectrum: ClassVar[bool] = False

    def pattern(self, field: Any) -> SourceErrors:
        sources = field.known_sources
        unlisted = np.isnan(sources.flux_error).any(axis=0)
        if unlisted.any() and self.fraction == 0:
            raise BayesCalError(
                f"{unlisted.sum()} known sources have no flux error; "
                "add errors to the catalogue, or set fraction"
            )
        sigma = np.hypot(np.nan_to_num(sources.flux_error), self.fraction * sources.flux)
        return SourceErrors(sources.names, sources.directions, sigma)

    def amplitude(self) -> float:
        return self.scale
