"""Each antenna's gain in each channel, over a smooth bandpass: where cable reflections show."""

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.network import AMPLITUDE, PHASE, Network, divide
from bayescal_ns.observation.types import Observation

_SMOOTH_S, _SPARE_MODES = 100e-9, 3
"""A smooth gain may hold delays up to this, as under the antenna prior."""
_CLUSTERS = 16
"""Each antenna's baselines are summed into so many sets, whose scatter gives its error."""
_SMOOTH_STEPS = 3
"""Gauss–Newton steps take a bandpass that is out by tens of per cent to well under one."""
_LONGEST_STEP = 0.5
"""In ln g. An antenna that holds only noise would otherwise run away."""
_FAINTEST_CHANNEL = 0.1
"""A step scales a channel by no less than this, as noise can make its best scale negative."""
_RIDGE = 1e-6
"""Of the diagonal: fixes the overall phase, which no data see, and moves nothing else."""


def smooth_modes(freqs_hz: Floats) -> Floats:
    """Return the polynomials (frequency, mode) that a gain without faults or reflections needs."""
    count = min(int(np.ceil(2 * np.ptp(freqs_hz) * _SMOOTH_S)) + _SPARE_MODES, len(freqs_hz))
    across = (2 * freqs_hz - freqs_hz[0] - freqs_hz[-1]) / (np.ptp(freqs_hz) or 1)
    return np.polynomial.legendre.legvander(across, count - 1)


def weighted_modes(modes: Floats, weights: Floats) -> Floats:
    """Return orthonormal bases (antenna, frequency, mode) of √weights × modes, padded with 0."""
    bases, sizes, _ = np.linalg.svd(np.sqrt(weights)[..., None] * modes, full_matrices=False)
    return np.where((sizes > 1e-9 * sizes[:, :1])[:, None], bases, 0)


def residual_gains(
    observation: Observation, gains: Complexes, modes: Floats
) -> tuple[Complexes, Floats, Complexes]:
    """Return g / g_smooth − 1 and its weight, both (antenna, frequency), and its errors.

    g_smooth starts from ``gains`` (frequency, antenna). It is refitted with a scale for each
    channel, and each antenna's own share of ``modes`` (frequency, mode). The last step is linear
    in the data, so it holds where a channel alone has too little signal to be solved.

    The errors (antenna, frequency, cluster) are what each set of an antenna's baselines would add
    to it from their residuals, which no gains explain. The sum of their squares is the sandwich
    estimate of the variance, for any linear function of the result, with the missing sky in it.
    """
    network = Network.of(observation)
    cross = np.zeros(observation.good.shape[1:], complex)
    power = np.zeros(cross.shape)
    for time, used in enumerate(usable(observation)):
        model = observation.model[time].take(observation.group, axis=1)
        weighted = np.where(used, model.conj() / observation.variance[time], 0)
        cross += weighted * observation.visibilities[time]
        power += (weighted * model).real

    for _ in range(_SMOOTH_STEPS):
        step, weights, scale, _ = _linear_step(network, cross, power, gains)
        bases, root = weighted_modes(modes, weights), np.sqrt(weights)
        smooth = divide((bases @ (bases.swapaxes(1, 2) @ (root * step)[..., None]))[..., 0], root)
        smooth /= np.maximum(np.abs(smooth) / _LONGEST_STEP, 1)
        gains = gains * np.sqrt(scale) * np.exp(smooth.T)
    step, weights, _, left = _linear_step(network, cross, power, gains)
    return step, weights, divide(_by_cluster(network, left), weights[..., None])


def _by_cluster(network: Network, pulls: Complexes) -> Complexes:
    """Sum (frequency, baseline) over runs of each antenna's baselines, which go by length."""
    used = np.flatnonzero(pulls.any(axis=0))
    sums = np.zeros((network.n_antennas, len(pulls), _CLUSTERS), complex)
    for antenna in range(network.n_antennas):
        own = used[(network.first[used] == antenna) | (network.second[used] == antenna)]
        oriented = np.where(network.first[own] == antenna, pulls[:, own], pulls[:, own].conj())
        cluster = np.arange(len(own)) * _CLUSTERS // max(len(own), 1)
        sums[antenna] = oriented @ np.eye(_CLUSTERS)[cluster]
    # The gains have taken up some of the errors.
    return sums * np.sqrt(len(used) / max(len(used) - network.n_antennas, 1))


def _linear_step(
    network: Network, cross: Complexes, power: Floats, gains: Complexes
) -> tuple[Complexes, Floats, Floats, Complexes]:
    """Fit V_pq = s G_pq M_pq (1 + x_p + conj x_q) in each channel.

    Return x, its weights, s, and each baseline's weighted residual.
    All antennas are solved together, so that one's reflection does not show in its neighbours.
    """
    products = network.products(gains)
    overlap, weights = cross * products.conj(), power * np.abs(products) ** 2
    scale = divide(overlap.real.sum(axis=1), weights.sum(axis=1))
    scale = np.maximum(scale, _FAINTEST_CHANNEL)[:, None]
    weights *= scale**2
    misfit = overlap * scale - weights
    trust = _trust(misfit, weights)
    misfit *= trust
    weights *= trust
    gradient = network.by_first(misfit) + network.by_second(misfit).conj()
    diagonal = network.by_antenna(weights)
    step = np.zeros(gradient.shape, complex)
    links = np.zeros((network.n_antennas,) * 2)
    for channel, own in enumerate(diagonal):
        links[network.first, network.second] = weights[channel]
        links[network.second, network.first] = weights[channel]
        damped = np.diag(np.where(own > 0, (1 + _RIDGE) * own, 1))
        step[channel].real = np.linalg.solve(damped + AMPLITUDE * links, gradient[channel].real)
        step[channel].imag = np.linalg.solve(damped + PHASE * links, gradient[channel].imag)
    misfit -= weights * (
        step.take(network.first, axis=1) + step.conj().take(network.second, axis=1)
    )
    return step.T, diagonal.T, scale, misfit


def _trust(misfit: Complexes, weights: Floats) -> Floats:
    """Return 1/χ², at most one, of each baseline's steps from channel to channel.

    Missing sky that is rough in frequency imitates reflections, and smooth sky does not.
    """
    both = (weights[1:] > 0) & (weights[:-1] > 0)
    found = np.sum(np.abs(np.diff(misfit, axis=0)) ** 2, axis=0, where=both)
    expected = np.sum(weights[1:] + weights[:-1], axis=0, where=both)
    return 1 / np.maximum(divide(found, expected), 1)
