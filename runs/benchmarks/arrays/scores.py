"""Compare gains with the truth. Arrays are by (antenna, channel, time), and NaN where flagged."""

from pathlib import Path

import numpy as np
from scipy.signal.windows import blackmanharris

from arrays.cases import REFLECTIONS, TRUE_GAINS
from arrays.gain_files import read_gains
from arrays.instrument import CHANNEL_HZ
from bayescal_ns.arrays import Complexes, Floats

RIPPLE_DELAYS_S = (250e-9, 500e-9)
SMOOTH_DEGREE = 4  # of the polynomial that takes up smooth errors, beside a reflection


def score(path: Path, observation: Path) -> dict[str, float]:
    """Return every score of a gain file; coverage only if the file states its errors."""
    gains, stated = read_gains(path)
    ratio = gains / read_gains(observation / TRUE_GAINS)[0]
    products, logs = product_errors(ratio), log_errors(ratio)
    kept = reflections_kept(logs, read_gains(observation / REFLECTIONS)[0])
    return {
        "rms": rms(products),
        "ripple": ripple(products),
        "flagged": float(np.isnan(products).mean()),
        "kept_median": float(np.median(kept)),
        "kept_least": float(kept.min()),
        **({} if stated is None else coverage(logs, stated)),
    }


def rms(values: Complexes | Floats) -> float:
    return float(np.sqrt(np.nanmean(np.abs(values) ** 2)))


def product_errors(ratio: Complexes) -> Complexes:
    """Return the fractional error of g_p conj(g_q) for each pair, after one flux scale."""
    first, second = np.triu_indices(len(ratio), k=1)
    products = ratio[first] * ratio[second].conj()
    return products / np.nanmean(np.abs(products)) - 1


def ripple(errors: Complexes) -> float:
    """Return the rms of the white error that has the same power at ``RIPPLE_DELAYS_S``."""
    n_channels = errors.shape[1]
    window = blackmanharris(n_channels)
    window /= np.linalg.norm(window)
    varying = np.nan_to_num(errors - np.nanmean(errors, axis=1, keepdims=True))
    spectra = np.fft.fft(varying * window[:, None], axis=1)
    delays = np.abs(np.fft.fftfreq(n_channels, CHANNEL_HZ))
    shortest, longest = RIPPLE_DELAYS_S
    return rms(spectra[:, (shortest <= delays) & (delays <= longest)])


def log_errors(ratio: Complexes) -> Complexes:
    """Return the error of ln g, less its mean phase over antennas. The flux scale stays in."""
    # Turning by the circular mean first keeps the phases away from the logarithm's cut.
    logs = np.log(ratio * np.exp(-1j * np.angle(np.nansum(ratio, axis=0))))
    return logs - 1j * np.nanmean(logs, axis=0).imag


def coverage(logs: Complexes, stated: Floats) -> dict[str, float]:
    """Compare the errors of ln g with their stated rms, after one flux scale, which is given too.

    Honest Gaussian errors give a ratio of 1, with 63% and 98% within one and two stated errors
    if amplitude and phase are equally uncertain, and 68% and 95% if one of them dominates.
    """
    solved, flux_scale = np.isfinite(logs), float(np.nanmean(logs.real))
    actual, stated = np.abs(logs[solved] - flux_scale), np.broadcast_to(stated, logs.shape)[solved]
    return {
        "flux_scale": flux_scale,
        "actual_over_stated": rms(actual) / rms(stated),
        "within_1": float(np.mean(actual <= stated)),
        "within_2": float(np.mean(actual <= 2 * stated)),
    }


def reflections_kept(logs: Complexes, reflections: Complexes) -> Floats:
    """Return the share of each antenna's reflection that its gain holds.

    The error of ln g is fitted by a polynomial plus c ln(reflection), and the share is 1 + Re c.
    A flagged sample counts as holding none.
    """
    n_channels = logs.shape[1]
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_channels), SMOOTH_DEGREE)
    templates = np.log(reflections)
    errors = np.where(np.isfinite(logs), logs, -templates).mean(axis=-1)
    fits = [
        np.linalg.lstsq(np.column_stack([template, polynomials]), error)[0][0]
        for template, error in zip(templates.mean(axis=-1), errors, strict=True)
    ]
    return 1 + np.real(fits)
