"""Primary beams. Every antenna has the same one; those here point at the zenith."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import j1

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import BayesCalError

_AIRY_HALF_WIDTH = 2.2150894
"""Where 2 J₁(x)/x falls to a half, from pyuvdata's fit of a Gaussian to the main lobe."""
_FWHM_PER_SIGMA = 2.355
"""√(8 ln 2), rounded as pyuvdata rounds it."""
_LEAST_X = 1e-20
"""Avoids 0/0 at the zenith, where 2 J₁(x)/x tends to one."""
_RINGS = 200
"""Gauss-Legendre nodes in cos(zenith angle), which put several within a beam of 2°."""
_TAPER = 1.25
"""A dish whose illumination falls to its edge is about this much wider than its effective area."""


class Beam(ABC):
    """The response of one polarisation to the sky."""

    notes: tuple[str, ...] = ()

    @property
    def aperture_m(self) -> float | None:
        """A size that bounds how fast the beam changes with frequency; None where unknown."""
        return None

    def at(self, integration: int) -> "Beam":
        """Return the beam as it points in one integration."""
        return self

    def overlap_m(self, freqs_hz: Floats) -> float:
        """Return the aperture that sets how far apart two baselines still share sky.

        A uniformly lit dish has ∫ B dΩ = λ²/area. A tapered one reaches somewhat further.
        """
        cosines, weights = np.polynomial.legendre.leggauss(_RINGS)
        up, angle = np.meshgrid((1 + cosines) / 2, np.linspace(0, 2 * np.pi, 16, endpoint=False))
        across = np.sqrt(1 - up**2)
        enu = np.stack([across * np.cos(angle), across * np.sin(angle), up], axis=-1)
        power = self.power(enu.reshape(-1, 3), freqs_hz).reshape(-1, *up.shape)
        solid_angle = np.pi * power.mean(axis=1) @ weights
        diameter = (2 * speed_of_light / freqs_hz / np.sqrt(np.pi * solid_angle)).max()
        return min(self.aperture_m or np.inf, round(_TAPER * float(diameter), 2))

    @abstractmethod
    def power(self, enu: Floats, freqs_hz: Floats) -> Floats:
        """Return the response (frequency, direction) to Stokes I, which is one at the peak."""

    @abstractmethod
    def stokes(self, enu: Floats, freqs_hz: Floats) -> Floats | None:
        """Return the response (4, frequency, direction) to I, Q, U and V; None where unknown.

        Q and U are the IAU's, with the zenith in place of the north pole.
        """


@dataclass(frozen=True)
class _Dish(Beam):
    """A round beam with an ideal feed: one that has no cross-polar response (Ludwig's third).

    At azimuth φ the response of ee to (I, Q, U, V) is the power times (1, cos 2φ, sin 2φ, 0), and
    that of nn has Q and U negated. That of rr or ll is the power times (1, 0, 0, ±1).
    """

    polarization: str = field(default="", kw_only=True)

    def stokes(self, enu: Floats, freqs_hz: Floats) -> Floats | None:
        pattern = np.zeros((4, len(enu)))
        pattern[0] = 1
        if self.polarization in ("ee", "nn"):
            sign = 1 if self.polarization == "ee" else -1
            pattern[1:3] = sign * np.cos(2 * azimuth(enu)), sign * np.sin(2 * azimuth(enu))
        elif self.polarization in ("rr", "ll"):
            pattern[3] = 1 if self.polarization == "rr" else -1
        else:
            return None
        return pattern[:, None] * self.power(enu, freqs_hz)


@dataclass(frozen=True)
class AiryBeam(_Dish):
    """The Airy pattern of a uniformly lit circular dish: (2 J₁(x)/x)², with x = πD sin(za)/λ."""

    diameter_m: float

    @property
    def aperture_m(self) -> float:
        return self.diameter_m

    def power(self, enu: Floats, freqs_hz: Floats) -> Floats:
        sin_zenith = np.hypot(enu[:, 0], enu[:, 1])
        x = np.outer(np.pi * self.diameter_m / speed_of_light * np.asarray(freqs_hz), sin_zenith)
        np.maximum(x, _LEAST_X, out=x)
        return (2 * j1(x) / x) ** 2


@dataclass(frozen=True)
class GaussianBeam(_Dish):
    """A Gaussian in zenith angle, as wide as the main lobe of a dish at each frequency.

    This is pyuvdata's match: the power is exp(−za²/σ²), with σ = 2 arcsin(2.215 λ/(πD))/2.355.
    """

    diameter_m: float

    @property
    def aperture_m(self) -> float:
        # The beam's transform has no edge; at twice the diameter it is below 1e-6 of its peak.
        return 2 * self.diameter_m

    def power(self, enu: Floats, freqs_hz: Floats) -> Floats:
        sine = _AIRY_HALF_WIDTH * speed_of_light / (np.pi * self.diameter_m * np.asarray(freqs_hz))
        if sine.max() > 1:
            raise BayesCalError(
                f"beam.diameter_m: a dish of {self.diameter_m:g} m has no main lobe at "
                f"{np.min(freqs_hz) / 1e6:g} MHz to match a Gaussian to; give fwhm_deg instead"
            )
        sigma = 2 * np.arcsin(sine) / _FWHM_PER_SIGMA
        return np.exp(-np.outer(sigma**-2, zenith_angle(enu) ** 2))


@dataclass(frozen=True)
class FixedGaussianBeam(_Dish):
    """A Gaussian in zenith angle, of one width at every frequency: 2^−(2 za/FWHM)²."""

    fwhm_deg: float
    highest_freq_hz: float

    @property
    def aperture_m(self) -> float:
        # That of the equally narrow GaussianBeam, so that it can also choose a pixel size.
        return float(2 * speed_of_light / self.highest_freq_hz / np.radians(self.fwhm_deg))

    def power(self, enu: Floats, freqs_hz: Floats) -> Floats:
        profile = np.exp2(-((2 * zenith_angle(enu) / np.radians(self.fwhm_deg)) ** 2))
        return np.tile(profile, (len(freqs_hz), 1))


def zenith_angle(enu: Floats) -> Floats:
    """Return the angle in radians of each east-north-up unit vector from the zenith."""
    return np.arctan2(np.hypot(enu[:, 0], enu[:, 1]), enu[:, 2])


def azimuth(enu: Floats) -> Floats:
    """Return the angle in radians from east through north, as in pyuvdata's beams."""
    return np.arctan2(enu[:, 1], enu[:, 0]) % (2 * np.pi)
