"""Modes over a baseline's channels and integrations whose power is flat in a band of delay.

Phased to the boresight, a band |τ| < τ_max has the correlation sinc(2 τ_max Δν), and a band of
fringe rates likewise in time. Their eigenvectors are Slepian's sequences, and are real.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.sky.field import SkyField
from bayescal_ns.units import SECONDS_PER_DAY

_LENGTH_STEP = 1.04
"""Lengths are rounded up to a power of this, so that many baselines share their modes."""
_FASTEST_TURN = 1.5 * 2 * np.pi / 86164.1
"""In rad/s. The sky's fringes turn up to about half as fast again against the boresight's."""
_FAINTEST = 1e-2
"""Of the power of a mode well inside the band. With fainter ones, a fit would inflate the whole
band to reach an error that lies outside it."""


def horizons(field: SkyField) -> tuple[Floats, Floats, Ints]:
    """Return the horizon's delays in s and the fastest fringe rates in Hz, and each group's."""
    towards = field.span.boresight[len(field.span.lsts) // 2]
    reach_m = np.maximum(field.baseline_m + np.abs(field.vectors @ towards), 1.0)
    steps, classes = np.unique(np.ceil(np.log(reach_m) / np.log(_LENGTH_STEP)), return_inverse=True)
    reach_m, wavelength_m = _LENGTH_STEP**steps, speed_of_light / field.freqs_hz[-1]
    rates_hz = _FASTEST_TURN * (reach_m + field.aperture_m) / wavelength_m
    return reach_m / speed_of_light, rates_hz, classes


def flat_band(x: Floats, half_width: float) -> Floats:
    """Return the correlation between the points x of a flat spectrum within ±``half_width``."""
    return np.sinc(2 * half_width * np.subtract.outer(x, x))


def seconds_of(field: SkyField) -> Floats:
    """Return the time of each integration, counted from the first."""
    return SECONDS_PER_DAY * (field.span.times_jd - field.span.times_jd[0])


def delay_bands(field: SkyField, beyond_ns: Sequence[float]) -> list[list[Floats]]:
    """Return each band's (cell, mode) for each group, with the fringe rates of the sky.

    The first band ends at the horizon, and each further one holds what lies between the last and
    its own ``beyond_ns`` past the horizon. The first has a variance of about one in every cell.
    """
    (delays_s, rates_hz, classes), seconds = horizons(field), seconds_of(field)
    freqs, found = field.freqs_hz.tobytes(), []
    for delay_s, rate_hz in zip(delays_s, rates_hz, strict=True):
        in_time = _modes(flat_band(seconds, rate_hz))
        edges = pairwise([0.0, delay_s, *(delay_s + 1e-9 * each for each in beyond_ns)])
        found.append([_product(_between(freqs, *each), in_time) for each in edges])
    return [[found[each][band] for each in classes] for band in range(1 + len(beyond_ns))]


def jitter_modes(field: SkyField) -> list[Floats]:
    """Return each group's (cell, mode) for an error within the horizon that is white in time.

    Its mean over the integrations is left out, since `delay_bands` holds that.
    """
    (delays_s, _, classes), n_time = horizons(field), len(field.span.lsts)
    in_time = np.linalg.eigh(np.eye(n_time) - 1 / n_time)[1][:, 1:]
    found = [np.kron(_between(field.freqs_hz.tobytes(), 0.0, each), in_time) for each in delays_s]
    return [found[each] for each in classes]


def band_modes(freqs_hz: Floats, inner_s: float, outer_s: float) -> Floats:
    """Return (frequency, mode) for inner < |τ| < outer, or as much of it as the channels hold."""
    nyquist_s = 0.5 / np.diff(freqs_hz).min(initial=np.inf)
    return _between(freqs_hz.tobytes(), inner_s, max(min(outer_s, nyquist_s), inner_s))


def steady_modes(fringes: Complexes, in_frequency: Floats) -> list[Floats]:
    """Return each group's (cell, mode) for an offset that has these spectra, and does not fringe.

    Phasing by ``fringes`` (frequency, time, group) turns it, and real modes allow either sense.
    """
    found, weakest = [], (in_frequency**2).sum(axis=0).min(initial=np.inf)
    for fringe in np.moveaxis(fringes, -1, 0):
        turned = (fringe[..., None] * in_frequency[:, None]).reshape(fringe.size, -1)
        parts = np.hstack([turned.real, turned.imag])
        power, vectors = np.linalg.eigh(parts.T @ parts)
        found.append(parts @ vectors[:, power > weakest * fringe.shape[1] / 2])
    return found


@lru_cache(maxsize=1024)
def _between(freqs_hz: bytes, inner_s: float, outer_s: float) -> Floats:
    """Return the modes of inner < |τ| < outer, at the power per delay of a whole unit band."""
    freqs = np.frombuffer(freqs_hz)
    whole = flat_band(freqs, outer_s)
    band = whole - inner_s / outer_s * flat_band(freqs, inner_s)
    return _modes(band, np.linalg.eigvalsh(whole)[-1])


def _modes(correlation: Floats, level: float | None = None) -> Floats:
    """Return those that matter beside a ``level``, which by default is the strongest's power."""
    power, vectors = np.linalg.eigh(correlation)
    kept = np.flatnonzero(power > _FAINTEST * (level or power[-1]))[::-1]
    return vectors[:, kept] * np.sqrt(power[kept])


def _product(in_frequency: Floats, in_time: Floats) -> Floats:
    modes = np.kron(in_frequency, in_time)
    power = (modes**2).sum(axis=0)
    return modes[:, power > _FAINTEST * power.max(initial=0)]
