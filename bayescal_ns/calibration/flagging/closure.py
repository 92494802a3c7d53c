"""The screening fit's residuals in one integration, compiled. `screening.py` has the model."""

from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.compiled import compiled

FEWEST_TWINS = 3
"""Two cannot tell which of them is wrong."""


class Links(NamedTuple):
    """What is known of each baseline."""

    first: Ints
    second: Ints
    twins: Ints  # the number of its set
    needs_twins: Bools  # or else it is judged against V_sim alone
    trust: Floats
    usual: Floats  # χ²


class Sums(NamedTuple):
    departure: Complexes  # (frequency, antenna)
    information: Floats  # likewise
    trusted: Floats  # likewise: the information, times the trust in each baseline
    closure: Floats  # (frequency, baseline)
    overlap: Complexes  # (part of the band, baseline): Σ w conj(V) × what no departure explains
    norm: Floats  # likewise: Σ w |V|²
    n_samples: Ints  # (baseline,)
    chi2: Floats  # (baseline,): summed over them
    power: Floats  # likewise, of the data


@compiled
def _squared(value: complex) -> float:
    return value.real**2 + value.imag**2


@compiled
def _predicted(
    links: Links, gains: Complexes, data: Complexes, model: Complexes, weights: Floats
) -> Complexes:
    """Return what the others imply of each baseline. Any that lacks its twins loses its weight."""
    n_sets = links.twins.max() + 1
    missing, total, count = np.zeros(n_sets, np.complex128), np.zeros(n_sets), np.zeros(n_sets)
    products = np.empty_like(data)
    for b, twins in enumerate(links.twins):
        products[b] = product = gains[links.first[b]] * np.conj(gains[links.second[b]])
        if weights[b] > 0:
            weight = weights[b] * links.trust[b]
            missing[twins] += weight * np.conj(product) * (data[b] - product * model[b])
            total[twins] += weight * _squared(product)
            count[twins] += 1
    for twins in range(n_sets):
        is_measured = count[twins] >= FEWEST_TWINS and total[twins] > 0
        missing[twins] *= 1 / total[twins] if is_measured else 0.0
    for b, twins in enumerate(links.twins):
        products[b] *= model[b] + missing[twins]
        if links.needs_twins[b] and count[twins] < FEWEST_TWINS:
            weights[b] = 0
    return products


@compiled
def residual_sums(
    links: Links, gains: Complexes, data: Complexes, model: Complexes, weights: Floats, parts: Ints
) -> Sums:
    """The arrays are by frequency first, and ``parts`` gives each channel's part of the band."""
    n_parts, n_baselines = parts[-1] + 1, data.shape[1]
    departure = np.zeros(gains.shape, np.complex128)
    information, trusted = np.zeros(gains.shape), np.zeros(gains.shape)
    closure = np.full(data.shape, np.nan, np.float32)
    overlap = np.zeros((n_parts, n_baselines), np.complex128)
    norm, count = np.zeros(overlap.shape), np.zeros(n_baselines, np.int64)
    chi2, power = np.zeros(n_baselines), np.zeros(n_baselines)
    for f, part in enumerate(parts):
        weight, own = weights[f].copy(), departure[f]
        predicted = _predicted(links, gains[f], data[f], model[f], weight)
        used = np.flatnonzero(weight > 0)
        for b in used:
            p, q, residual = links.first[b], links.second[b], data[f, b] - predicted[b]
            relative = weight[b] / links.usual[b]
            strength = relative * _squared(predicted[b])
            pull = relative * links.trust[b] * np.conj(predicted[b]) * residual
            own[p] += pull
            own[q] += np.conj(pull)
            for antenna in p, q:
                information[f, antenna] += strength
                trusted[f, antenna] += strength * links.trust[b]
        for antenna in range(len(own)):
            own[antenna] *= 1 / trusted[f, antenna] if trusted[f, antenna] > 0 else 0.0
        for b in used:
            residual = data[f, b] - predicted[b]
            explained = predicted[b] * (own[links.first[b]] + np.conj(own[links.second[b]]))
            overlap[part, b] += weight[b] * np.conj(predicted[b]) * (residual - explained)
            norm[part, b] += weight[b] * _squared(predicted[b])
            closure[f, b] = weight[b] * min(_squared(residual), _squared(residual - explained))
            count[b] += 1
            chi2[b] += weight[b] * _squared(residual)
            power[b] += weight[b] * _squared(data[f, b])
    return Sums(departure, information, trusted, closure, overlap, norm, count, chi2, power)
