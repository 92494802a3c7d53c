"""The error of a drift that all antennas share, which a sky model's wrong flux can imitate.

The intervals' own flux scales leave residuals r about the time terms T, which may be larger than
they state. For k terms, and n intervals that see one sky, the shared drift has the covariance

    (Tᵀ T)⁻¹ Σ r² / (Σ 1/n − k)

That is added to the draws, but no more of it than the drift which was fitted.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.joining.model import JoinedModel
from bayescal_ns.results.mode_draws import ModeDraws


def with_shared_drift(
    model: JoinedModel, draws: ModeDraws, best: Floats, weights: Floats
) -> ModeDraws:
    """Add a mode for each later time term, which moves all the amplitude curves alike."""
    root, (n_curves, n_terms, n_freq) = _root(model, best), best.shape
    shifts = np.random.default_rng(0).normal(size=(len(draws), len(root))) @ root.T
    is_amplitude = np.arange(n_curves) < model.fit.amplitude_basis.shape[1]
    return replace(
        draws,
        u=np.hstack([draws.u, shifts - weights @ shifts]),
        mixing=np.column_stack([draws.mixing, is_amplitude]),
        source=np.r_[draws.source, np.full(len(root), draws.mixing.shape[1])],
        terms=np.hstack([draws.terms, np.eye(n_terms)[:, 1:]]),
        spectra=np.vstack([draws.spectra, np.ones((len(root), n_freq))]),
    )


def _root(model: JoinedModel, theta: Floats) -> Floats:
    """Return a root of that covariance, in the amplitude curves' units, as (term − 1, term − 1)."""
    n_terms, n_amplitudes = theta.shape[1], model.fit.amplitude_basis.shape[1]
    if n_terms == 1:
        return np.zeros((0, 0))
    by_interval = defaultdict(list)
    for piece in model.pieces():
        is_amplitude = piece.placed.curves < n_amplitudes
        has_data = piece.fit.counts.any(axis=(1, 2))
        offsets = (piece.own_gains - piece.within(theta))[is_amplitude][:, has_data]
        by_interval[piece.fit.interval].append([np.median(offsets), piece.sharers, *piece.time])
    table = np.array([np.mean(each, axis=0) for each in by_interval.values()])
    offsets, sharers, time = table[:, 0], table[:, 1], table[:, 2:]
    left = offsets - time @ np.linalg.lstsq(time, offsets)[0]
    # Intervals that see one sky count as one, and the drift has taken up some of those.
    freedom = np.sum(1 / sharers) - n_terms
    fitted = float(np.linalg.norm(theta[:n_amplitudes, 1:].mean(axis=(0, 2))))
    if freedom < 1 or np.linalg.matrix_rank(time) < n_terms:
        return np.zeros((n_terms - 1, n_terms - 1))
    covariance = (left @ left) / freedom * np.linalg.inv(time.T @ time)[1:, 1:]
    power, vectors = np.linalg.eigh(covariance)
    return vectors * np.minimum(np.sqrt(power.clip(0)), fitted)
