"""A sky prior with the angular spectrum of the real missing sky."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescal_ns.plugins import LogUniform, Normal, PixelErrors, Positive, SkyPrior, sampled

_PIVOT_WAVELENGTHS = 10.0


class Red(SkyPrior):
    """Diffuse power that falls with baseline length, above a floor of faint sources.

    The angular power, in Jy²/sr at ν₀, is

        C(u) = diffuse_power (|u| / 10)^−slope + source_power

    for u in wavelengths. The two parts are independent skies under any spectrum; else two maps
    would win for that alone. With two maps, the first holds the diffuse part and the second the
    sources.
    """

    diffuse_power: Positive | None = None
    slope: float = sampled(Normal(2.5, 1.0))
    source_power: Positive | None = None

    def with_defaults(self, field: Any, n_maps: int) -> "Red":
        known = float(f"{field.equivalent_sigma_k**2 * field.white_power:.2g}")
        return replace(
            self,
            diffuse_power=self.diffuse_power or sampled(LogUniform(1e-5 * known, 1e3 * known)),
            source_power=self.source_power or sampled(LogUniform(1e-5 * known, 1e2 * known)),
        )

    def pattern(self, field: Any) -> PixelErrors:
        return PixelErrors(field.white_power**-0.5)

    def angular_rms(self, wavelengths: NDArray, n_maps: int) -> NDArray:
        assert self.diffuse_power is not None and self.source_power is not None
        diffuse = self.diffuse_power * (wavelengths / _PIVOT_WAVELENGTHS) ** -self.slope
        sources = np.full_like(diffuse, self.source_power)
        return np.sqrt([diffuse, sources] if n_maps <= 2 else [diffuse + sources])
