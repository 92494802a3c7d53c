"""The χ² of redundancy, and its minimum over the gains, for many cells at once.

Redundant calibration (Wieringa 1992; Liu et al. 2010) minimises

    χ² = Σ_pq |V_pq − h_p conj(h_q) y_group|² / σ²_pq

over the gains h and one visibility y for each group. The best y is linear, and is eliminated.

A cell is one integration and channel. Arrays have one row per cell; flagged samples have no weight.
"""

from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats
from bayescal_ns.calibration.network import AMPLITUDE, NULL_CURVATURE, PHASE, Network, divide

_MOST_ITERATIONS = 150
"""Ends the search in a cell whose minimum lies at infinity."""
_LONGEST_STEP = 0.7
"""In ln h: a factor of two, or 40°, beyond which the linearised model is no guide."""
_STALE_AFTER = 0.1
"""The change of ln h for which one curvature is kept, since inverting it is costly."""
_TOLERANCE = 1e-11
"""The share of χ² below which a step neither counts as a rise nor is worth taking."""
_ARRIVED = 1e-5
"""Slow progress by less than this share of χ² is as good as arrival."""
_ROUND_OFF = 1e-24
"""Of the data's power: the χ² of residuals of 1 in 10¹², which noiseless data may not get below."""


class Minimum(NamedTuple):
    gains: Complexes
    chi2: Floats
    converged: Bools
    inverses: Floats  # as from `inverse_curvatures`, near the minimum


def power(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2


def predict(network: Network, data: Complexes, weights: Floats, gains: Complexes) -> Complexes:
    """Return each baseline's visibility for these gains and the best group visibilities."""
    products = network.products(gains)
    weighted = weights * products.conj()
    sky = divide(network.by_group(weighted * data), network.by_group((weighted * products).real))
    return products * sky.take(network.group, axis=-1)


def chi_squared(network: Network, data: Complexes, weights: Floats, gains: Complexes) -> Floats:
    return (weights * power(data - predict(network, data, weights, gains))).sum(axis=-1)


def inverse_curvatures(network: Network, information: Floats) -> Floats:
    """Return the inverse normal matrices of ln|h| and arg h, for each baseline's S/N²."""
    matrices = np.stack([network.curvature(information, sign) for sign in (AMPLITUDE, PHASE)])
    # The gradient has no part along the degeneracies, so a faint ridge is all that they need.
    total = network.by_antenna(information)
    diagonal = np.arange(network.n_antennas)
    matrices[..., diagonal, diagonal] += np.where(total > 0, NULL_CURVATURE * total, 1.0)
    return np.linalg.inv(matrices)


def gauge_variances(inverses: Floats, present: Bools, patterns: Floats) -> Floats:
    """Return the variances of ln|h| and arg h once the degenerate ``patterns`` are fitted out."""
    variances = []
    for inverse, open_ in zip(inverses, (patterns[:, :1], patterns), strict=True):
        null = open_ * present[..., None]
        fit = np.linalg.pinv(null)
        half = inverse - null @ (fit @ inverse)
        diagonal = np.einsum("cpp->cp", half) - (half @ fit.transpose(0, 2, 1) * null).sum(axis=2)
        # Each real component carries half of the complex variance.
        variances.append(np.maximum(diagonal, 0) * present / 2)
    return np.stack(variances)


def minimise(network: Network, data: Complexes, weights: Floats, start: Complexes) -> Minimum:
    """Go to the nearest minimum by Gauss–Newton steps in ln h, where amplitude and phase part.

    Each step solves (JᵀWJ) δ = JᵀW r for ln|h| and for arg h, with the residuals r and their
    weights W. A step that raises χ² is halved.
    """
    count, size = start.shape
    gains, chi2 = start.copy(), np.full(count, np.inf)
    step, moved = np.zeros_like(gains), np.full(count, np.inf)
    inverses = np.zeros((2, count, size, size))
    round_off = _ROUND_OFF * (weights * power(data)).sum(axis=1)
    converged, active = np.zeros(count, bool), np.arange(count)
    for _ in range(_MOST_ITERATIONS):
        trial = gains[active] * np.exp(step[active])
        model = predict(network, data, weights, trial)
        residual = data - model
        value = (weights * power(residual)).sum(axis=1)
        better = value <= chi2[active] * (1 + _TOLERANCE) + round_off[active]
        step[active[~better]] /= 2
        cells = active[better]
        gains[cells], chi2[cells] = trial[better], value[better]
        moved[cells] += np.abs(step[cells]).max(axis=1)

        if (stale := better & (moved[active] > _STALE_AFTER)).any():
            information = weights[stale] * power(model[stale])
            inverses[:, active[stale]] = inverse_curvatures(network, information)
            moved[active[stale]] = 0
        pull = weights * model.conj() * residual
        gradient = (network.by_first(pull) + network.by_second(pull).conj())[better]
        parts = np.stack([gradient.real, gradient.imag])
        change = (inverses[:, cells] @ parts[..., None])[..., 0]
        decrease = (change * parts).sum(axis=(0, 2))
        longest = np.abs(change).max(axis=(0, 2), initial=_LONGEST_STEP)
        step[cells] = (change[0] + 1j * change[1]) * (_LONGEST_STEP / longest)[:, None]
        converged[cells] = decrease <= _ARRIVED * chi2[cells] + round_off[cells]

        going = np.ones(len(active), bool)
        going[better] = decrease > _TOLERANCE * chi2[cells] + round_off[cells]
        if not going.any():
            break
        if not going.all():
            active, data, weights = active[going], data[going], weights[going]
    return Minimum(gains, chi2, converged, inverses)
