"""Where the sky is: the pixel grid, and its turn into the frame of the array."""

import math
import warnings

import erfa
import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Floats
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.units import jansky_per_kelvin_sr

_ALIAS_MULTIPOLE = 5.0
"""Sums over HEALPix pixels begin to alias at about this multipole, in units of nside."""
_SMALLEST_NSIDE = 16
"""A coarser grid misplaces the horizon, however short the baselines."""


def rotations(array: Array, span: Span) -> Floats:
    """Return the matrices (time, 3, 3) that take ICRS unit vectors to east, north and up.

    They hold precession and nutation (IAU 2006/2000A) and the span's apparent sidereal times.
    Aberration (20″) is not a rotation; where that much matters, apply :func:`aberrate` first.
    """
    sin_lst, cos_lst = np.sin(span.lsts), np.cos(span.lsts)
    sin_lat, cos_lat = np.sin(array.latitude), np.cos(array.latitude)
    one = np.ones_like(sin_lst)
    east = [-sin_lst, cos_lst, 0 * one]
    north = [-sin_lat * cos_lst, -sin_lat * sin_lst, cos_lat * one]
    up = [cos_lat * cos_lst, cos_lat * sin_lst, sin_lat * one]
    local = np.array([east, north, up])
    # UTC stands in for TT: a minute of precession is 1e-4″, and no leap-second table is needed.
    return np.moveaxis(local, -1, 0) @ erfa.pnm06a(span.times_jd, 0.0)


def aberrate(directions: Floats, time_jd: float) -> Floats:
    """Return ICRS unit vectors (n, 3) as they appear from the orbiting Earth.

    This is annual aberration to first order in v/c: l′ = (l + v/c) / |l + v/c|.
    """
    with warnings.catch_warnings():
        # Outside 1900–2100 the ephemeris is still far better than is needed here.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        _, earth = erfa.epv00(time_jd, 0.0)
    moved = directions + earth["v"] / erfa.DC
    return moved / np.linalg.norm(moved, axis=-1, keepdims=True)


def pixel_directions(nside: int) -> Floats:
    """Return the ICRS unit vectors (pixel, 3) of the HEALPix grid, in RING order.

    healpy gives the same, but imports matplotlib, and astropy-healpix takes only powers of two.
    """
    ring = np.arange(1, 4 * nside)
    from_pole = np.minimum(ring, 4 * nside - ring)
    quarter, is_polar = np.minimum(from_pole, nside), from_pole < nside
    z = np.where(is_polar, 1 - from_pole**2 / (3 * nside**2), (4 - 2 * from_pole / nside) / 3)
    shift = np.where(is_polar | ((ring - nside) % 2 == 0), 0.5, 0.0)
    own = np.repeat(ring - 1, 4 * quarter)
    place = np.arange(12 * nside**2) - (4 * (np.cumsum(quarter) - quarter))[own]
    angle, across = np.pi / 2 * (place + shift[own]) / quarter[own], np.sqrt(1 - z**2)[own]
    z = (z * np.sign(2 * nside - ring))[own]
    return np.column_stack([across * np.cos(angle), across * np.sin(angle), z])


def pixel_area(nside: int) -> float:
    """Return the solid angle of one of the 12 nside² HEALPix pixels, in steradians."""
    return np.pi / (3 * nside**2)


def jansky_per_kelvin(freqs_hz: Floats | float, nside: int) -> Floats:
    """Return the flux density of one pixel at a brightness temperature of 1 K.

    By the Rayleigh-Jeans law it is 2 k Ω ν²/c², for a pixel of solid angle Ω.
    """
    return jansky_per_kelvin_sr(np.asarray(freqs_hz)) * pixel_area(nside)


def default_nside(longest_baseline_m: float, diameter: float | None, highest_freq_hz: float) -> int:
    """Return the coarsest grid on which the covariance of a white sky has converged.

    A response reaches the multipole 2π(b + D)/λ, and the covariance sums products of two. An
    unknown diameter is taken to be half the baseline.
    """
    reach_m = longest_baseline_m + (longest_baseline_m / 2 if diameter is None else diameter)
    return power_of_two(nside_resolving(2 * reach_m * highest_freq_hz / speed_of_light))


def nside_resolving(wavelengths: float) -> float:
    """Return the least nside whose sums give the integral of a fringe of so many wavelengths."""
    return max(2 * np.pi * wavelengths / _ALIAS_MULTIPOLE, _SMALLEST_NSIDE)


def power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(least))
