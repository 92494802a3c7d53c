"""Fit the cross hands, and weigh the evidence for leakage and for a polarised missing sky.

θ and the sky are integrated exactly. The leakages' size and scale, and the sky's fraction and
depth, are integrated by quadrature, each pair at the other's peak.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.calibration.delays import Band
from bayescal_ns.calibration.network import divide
from bayescal_ns.cross_hands.likelihood import CrossLikelihood, SkyAndNoise, Spectra
from bayescal_ns.cross_hands.priors import SCALES_MHZ, LeakagePrior, Posterior, smooth_modes
from bayescal_ns.cross_hands.samples import CrossSamples, live_antennas
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, distinct, locate

DEPTHS = 0.3, 1.0, 3.0, 10.0, 30.0
"""In rad/m². They are equally likely."""
SIZES, FRACTIONS = (1e-4, 0.5), (1e-3, 3.0)
"""The ends of the log-uniform priors on the leakages' rms and on the polarised fraction."""
_FIRST_GUESS, _FIRST_SCALE_MHZ, _FIRST_SIZE = SkyAndNoise(0.03, 3.0, 1.0), 15.0, 0.05
_LEAST_NOISE = 0.05
"""Of the stated rms. With less, as in a simulation that has none, rounding would spoil the fit."""
_DRAWS, _OVERSAMPLING = 100, 8


@dataclass(frozen=True, eq=False)
class CrossSolution:
    likelihood: CrossLikelihood  # of the data less ``delay_s``
    delay_s: float
    theta: Complexes  # (1 + draw, curve, mode): the mean comes first
    scale_mhz: float
    given: SkyAndNoise
    log_b_leakage: float  # against none, with the sky
    log_b_sky: float  # against none, with the leakages


class _Peak(NamedTuple):
    at: float
    height: float
    log_mean: float  # over the prior


def solve(parts: Sequence[CrossSamples], n_antennas: int) -> CrossSolution:
    freqs_hz = np.concatenate([each.freqs_hz for each in parts])
    freqs_hz = freqs_hz[distinct(freqs_hz, SAME_FREQUENCY_HZ)]
    delay_s, modes = _delay_between_feeds(parts, freqs_hz, n_antennas), smooth_modes(freqs_hz)
    turns = (np.exp(-2j * np.pi * delay_s * (e.freqs_hz - freqs_hz.mean())) for e in parts)
    parts = [each.turned(turn) for each, turn in zip(parts, turns, strict=True)]
    likelihood = CrossLikelihood(parts, freqs_hz, modes, n_antennas)

    def posterior(given: SkyAndNoise, scale_mhz: float) -> Posterior:
        return Posterior(quadratic(given), LeakagePrior(freqs_hz, modes, n_antennas, scale_mhz))

    def mean(given: SkyAndNoise, size: float) -> Complexes:
        return posterior(given, _FIRST_SCALE_MHZ).draws(size, 0)[0]

    quadratic, count = lru_cache(maxsize=3)(likelihood.quadratic), likelihood.count
    given = unleaked = _FIRST_GUESS
    for depths in [_FIRST_GUESS.depth], DEPTHS:
        thetas = mean(given, _FIRST_SIZE), mean(unleaked, 0.0)
        spectra = {depth: likelihood.spectra(thetas, depth) for depth in depths}
        (given, of_sky), (unleaked, of_its_sky) = (
            _sky_and_noise(spectra, e, count) for e in (0, 1)
        )
    peaks = [_peak(posterior(given, each).log_evidence, SIZES) for each in SCALES_MHZ]
    best = int(np.argmax([each.height for each in peaks]))
    size, scale_mhz = peaks[best].at, SCALES_MHZ[best]
    of_leakage = logsumexp([each.log_mean for each in peaks], b=1 / len(peaks))
    theta = _in_one_gauge(posterior(given, scale_mhz).draws(size, _DRAWS), parts)

    no_leakage = posterior(unleaked, scale_mhz).log_evidence(0.0) + of_its_sky
    no_sky = given._replace(fraction=0.0)
    left = np.append(posterior(no_sky, scale_mhz).draws(size, 0), -1)
    chi2 = max(np.vdot(left, quadratic(no_sky).gram @ left).real / count, 1.0)
    unpolarised = posterior(no_sky._replace(noise_scale=given.noise_scale * chi2**0.5), scale_mhz)
    log_b_sky = of_sky + peaks[best].log_mean - _peak(unpolarised.log_evidence, SIZES).log_mean
    # The delay was chosen from as many as there are channels.
    log_b_leakage = of_leakage + of_sky - no_leakage - np.log(len(freqs_hz))
    found = CrossSolution(likelihood, delay_s, theta, scale_mhz, given, 0.0, 0.0)
    return replace(found, log_b_leakage=float(log_b_leakage), log_b_sky=log_b_sky)


def _in_one_gauge(theta: Complexes, parts: Sequence[CrossSamples]) -> Complexes:
    """An unpolarised sky cannot show u + a with w − a, so every draw gets the mean's own a."""
    u, w = np.split(theta[:, :-1], 2, axis=1)
    common = (u - w)[:, live_antennas(parts)].mean(axis=1, keepdims=True) / 2
    return np.concatenate([u - common + common[0], w + common - common[0], theta[:, -1:]], axis=1)


def _delay_between_feeds(parts: Sequence[CrossSamples], freqs_hz: Floats, n_antennas: int) -> float:
    """Return the delay at which matched filters for all the curves have the most power."""
    pulls = np.zeros((2 * n_antennas + 1, len(freqs_hz)), complex)
    norms = np.zeros(len(pulls))
    for part in parts:
        (p, q), channels = part.ends, locate(part.freqs_hz, freqs_hz)
        curves = p, n_antennas + q, np.full(len(p), 2 * n_antennas)
        for curve, template in zip(curves, (*part.skies, part.known), strict=True):
            np.add.at(
                pulls, (curve[:, None], channels), part.weight * template.conj() * part.values
            )
            np.add.at(norms, curve, (part.weight * np.abs(template) ** 2).sum(axis=1))
    if len(freqs_hz) == 1:
        return 0.0
    band = Band(freqs_hz)
    steps = np.round((freqs_hz - freqs_hz[0]) / band.spacing_hz).astype(int)
    on_grid = np.zeros((len(pulls), _OVERSAMPLING * (steps[-1] + 1)), complex)
    on_grid[:, steps] = pulls
    power = divide(np.abs(np.fft.fft(on_grid)) ** 2, norms[:, None]).sum(axis=0)
    return float(np.fft.fftfreq(len(power), band.spacing_hz)[power.argmax()])


def _sky_and_noise(
    spectra: dict[float, Spectra], residual: int, count: int
) -> tuple[SkyAndNoise, float]:
    """Return their peak at a fixed θ, and ln of the prior's share that lies under it."""

    def chi2(of_depth: Spectra, fraction: float) -> float:
        ratios = fraction**2 * of_depth.strengths
        explained = of_depth.powers[residual] @ (ratios / (1 + ratios))
        return max(of_depth.chi2[residual] - explained, _LEAST_NOISE**2 * count)

    def peak(of_depth: Spectra) -> _Peak:
        """The fraction is here in units of the noise scale, which is then at its own peak."""

        def log_l(fraction: float) -> float:
            log_det = np.log1p(fraction**2 * of_depth.strengths).sum()
            return float(-count * np.log(chi2(of_depth, fraction)) - log_det)

        return _peak(log_l, FRACTIONS)

    peaks = {depth: peak(each) for depth, each in spectra.items()}
    best = max(peaks, key=lambda depth: peaks[depth].height)
    scale = float(np.sqrt(chi2(spectra[best], peaks[best].at) / count))
    share = logsumexp([e.log_mean for e in peaks.values()], b=1 / len(peaks)) - peaks[best].height
    return SkyAndNoise(scale * peaks[best].at, best, scale), float(share)


def _peak(log_l: Callable[[float], float], limits: tuple[float, float]) -> _Peak:
    """Find the one peak of a function of a size, and its mean under a log-uniform prior."""
    low, high = np.log(limits)
    known: dict[float, float] = {}

    def at(x: float) -> float:
        if x not in known:
            known[x] = log_l(np.exp(x))
        return known[x]

    grid = np.linspace(low, high, 7)
    top = int(np.argmax([at(x) for x in grid]))
    bounds = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
    minimize_scalar(lambda x: -at(x), bounds=bounds, options={"xatol": 0.01})
    best = max(known, key=known.__getitem__)
    # These points follow a sharp peak down both its sides.
    for side in -1, 1:
        fall = known[best] - at(float(np.clip(best + side * 0.1, low, high)))
        width = 0.1 / np.sqrt(2 * max(fall, 0.02))
        for distance in 1, 2, 4:
            at(float(np.clip(best + side * distance * width, low, high)))
    nodes = np.unique(list(known))
    curve = PchipInterpolator(nodes, [known[x] for x in nodes])
    log_mean = logsumexp(curve(np.linspace(low, high, 20_001)), b=1 / 20_001)
    return _Peak(float(np.exp(best)), known[best], float(log_mean))
