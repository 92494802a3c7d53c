"""The global search for each antenna's phase offset and slope, in sky mode.

It maximises Σ Re(cross_pq exp(−i (ψ_p − ψ_q))), where ``cross`` (frequency, baseline) is the
weighted data times the conjugate model, and ψ_p is antenna p's ramp. Ramps have shape (2, antenna):
offsets, then slopes in the units of `Band`.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.delays import Band, wrap
from bayescal_ns.calibration.network import Network, divide

_GROWTH = 0.3
"""A round adds this share of the antennas already placed, so a wrong one is soon outvoted."""
_SETTLING_ROUNDS = 4
"""Rounds after the last antenna is placed: enough to tell one optimum from another."""
_SEED_BUDGET, _SCORING_BUDGET = 1000, 200
"""Seeds times antennas. Small arrays need more seeds, as fewer baselines outvote the noise. A
search that only scores a rival model gets fewer, since a rival matters only if it fits far better.
"""
_FEWEST_SEEDS = 3
"""The search ends once this many seeds reach the best score, and never tries fewer."""
_SAME_SCORE = 1e-3
"""Scores within this share belong to one optimum, which the settling rounds only approach."""
_BETTER_PEAK = 1e-3
"""An antenna moves to another delay if that gains this share of its own score."""
_MOST_MOVES = 8
"""Bounds the rounds of such moves, which data that match no model would prolong."""
_LOUD = 2.0
"""Times the median antenna's |cross|: if that is noise, it equals the noise of four others."""
_INCOHERENT = 0.5
"""Of the median antenna's coherence with the solution: the antenna holds mostly noise."""


class _Objective:
    """The sum that is maximised, and the ways up it."""

    def __init__(self, cross: Complexes, network: Network, band: Band) -> None:
        self._cross, self._network, self._band = cross, network, band
        n_channels, count = len(cross), network.n_antennas
        rows = np.concatenate([network.first, network.second])
        order = np.argsort(rows, kind="stable")
        columns = np.concatenate([network.second, network.first])[order]
        lengths = np.tile(np.bincount(rows, minlength=count), n_channels)
        # One Hermitian block (antenna, antenna) for each channel.
        self._links = csr_array(
            (
                np.concatenate([cross, cross.conj()], axis=1).take(order, axis=1).ravel(),
                (count * np.arange(n_channels)[:, None] + columns).ravel(),
                np.append(0, np.cumsum(lengths)),
            ),
            shape=(n_channels * count,) * 2,
        )
        self._power = self._table((np.abs(cross) ** 2).sum(axis=0))
        self.live: Bools = self._power.sum(axis=0) > 0

    def _table(self, per_baseline: Floats) -> Floats:
        table = np.zeros((self._network.n_antennas,) * 2)
        table[self._network.first, self._network.second] = per_baseline
        return table + table.T

    def _phasors(self, ramps: Floats) -> Complexes:
        return np.exp(1j * self._band.phases(*ramps))

    def _pulls(self, phasors: Complexes) -> Complexes:
        """Return Σ_q cross_pq exp(iψ_q): each antenna's gain as all the others see it."""
        return (self._links @ phasors.ravel()).reshape(phasors.shape)

    def _best_replies(self, phasors: Complexes) -> tuple[Floats, Floats]:
        """Return each antenna's best ramp, and its score there, with the others held still."""
        pulls = self._pulls(phasors)
        ramps = np.stack(self._band.fit(pulls))
        return ramps, (pulls * self._phasors(ramps).conj()).real.sum(axis=0)

    def scores(self, ramps: Floats) -> Floats:
        """Return the sum over each antenna's own baselines."""
        phasors = self._phasors(ramps)
        return (self._pulls(phasors) * phasors.conj()).real.sum(axis=0)

    def grow(self, seed: int) -> Floats:
        """Place the antennas from ``seed`` outwards, the surest first, refitting all each round.

        Sureness is the coherent sum over the baselines to placed antennas, over its rms for noise.
        """
        ramps = np.zeros((2, len(self.live)))
        placed = np.arange(len(self.live)) == seed
        while (waiting := np.flatnonzero(self.live & ~placed)).size:
            ramps, scores = self._best_replies(np.where(placed, self._phasors(ramps), 0))
            sureness = divide(scores, np.sqrt(self._power[:, placed].sum(axis=1)))[waiting]
            count = min(int(_GROWTH * placed.sum()), np.count_nonzero(sureness))
            placed[waiting[np.argsort(-sureness, kind="stable")[: max(count, 1)]]] = True
        for turn in range(_SETTLING_ROUNDS):
            # Half at a time, since two antennas that both move to suit the other only swap.
            half = slice(turn % 2, None, 2)
            ramps[:, half] = self._best_replies(self._phasors(ramps))[0][:, half]
        return ramps

    def polish(self, ramps: Floats) -> Floats:
        """Go to a maximum from which no antenna gains by moving to any other delay."""
        ramps = self._climb(ramps)
        for _ in range(_MOST_MOVES):
            scores = self.scores(ramps)
            replies, offered = self._best_replies(self._phasors(ramps))
            better = offered - scores > _BETTER_PEAK * offered
            if not better.any():
                break
            if self.scores(np.where(better, replies, ramps)).sum() <= scores.sum():
                better = np.arange(len(better)) == np.argmax(offered - scores)
            ramps = self._climb(np.where(better, replies, ramps))
        return ramps

    @cached_property
    def _inverse_curvature(self) -> Floats:
        def laplacian(weights: Floats) -> Floats:
            table = self._table(weights)
            return np.diag(table.sum(axis=0)) - table

        powers = self._band.steps ** np.arange(2)[:, None]
        moments = (powers[:, None] * powers) @ np.abs(self._cross)
        curvature = np.block([[laplacian(moment) for moment in row] for row in moments])
        return np.linalg.pinv(curvature, rcond=1e-12, hermitian=True)

    def _climb(self, ramps: Floats) -> Floats:
        """Do what `ramps.climb` does without the design matrix, which is huge for many antennas."""
        powers = self._band.steps ** np.arange(2)[:, None]
        for _ in range(100):
            phasors = self._phasors(ramps)
            gradient = powers @ (self._pulls(phasors) * phasors.conj()).imag
            step = (self._inverse_curvature @ gradient.ravel()).reshape(ramps.shape)
            ramps = ramps + step
            if np.abs(step).max() < 1e-8:
                break
        return ramps


def search_antennas(
    cross: Complexes, pairs: Ints, n_antennas: int, band: Band, *, polish: bool = True
) -> Floats:
    """Return the best ramp of each antenna's phase, with zero mean over the antennas.

    No antenna weighs more than the median one in the search. Loud ones get their weight back at
    the end, unless they prove to hold only noise. Without ``polish`` the result is near enough to
    score, but not at the very maximum.
    """
    network = Network(pairs, np.arange(len(pairs)), n_antennas, len(pairs))
    sizes = np.abs(cross).sum(axis=0)
    live = network.by_antenna(sizes) > 0
    loudness = np.ones(n_antennas)
    for antenna in np.flatnonzero(live):
        own = (network.first == antenna) | (network.second == antenna)
        loudness[antenna] = np.median(sizes[own & (sizes > 0)])
    loudness = np.where(live, loudness / np.median(loudness[live]), 0)
    damping = 1 / np.maximum(loudness, 1)

    objective = _Objective(cross * network.products(damping), network, band)
    ranked = np.argsort(-loudness, kind="stable")[: live.sum()]
    ramps = _best_growth(objective, ranked, _SEED_BUDGET if polish else _SCORING_BUDGET)
    if polish:
        total = network.by_antenna(sizes * network.products(damping))
        coherence = divide(objective.scores(ramps), total)
        noisy = (loudness > _LOUD) & (coherence < _INCOHERENT * np.median(coherence[live]))
        weights = network.products(np.where(noisy, damping, 1))
        ramps = _Objective(cross * weights, network, band).polish(ramps)
    return _centred(ramps, live, band)


def _best_growth(objective: _Objective, ranked: Ints, budget: int) -> Floats:
    """Grow solutions from seeds of every rank in loudness, and return the best."""
    count = min(max(budget // len(ranked), _FEWEST_SEEDS), len(ranked))
    grown, scores = [], []
    for seed in ranked[np.arange(count) * len(ranked) // count]:
        grown.append(objective.grow(seed))
        scores.append(objective.scores(grown[-1]).sum())
        if np.isclose(scores, max(scores), rtol=_SAME_SCORE, atol=0).sum() >= _FEWEST_SEEDS:
            break
    return grown[int(np.argmax(scores))]


def _centred(ramps: Floats, live: Bools, band: Band) -> Floats:
    """Remove the mean ramp, which no data see, and take the aliases nearest it."""

    def centred(angles: Floats) -> Floats:
        angles = wrap(angles - np.angle(np.exp(1j * angles[live]).sum()))
        return np.where(live, angles - angles[live].mean(), 0.0)

    offset, slope = ramps
    slope = centred(slope) if band.regular else np.where(live, slope - slope[live].mean(), 0.0)
    centre = (band.steps[0] + band.steps[-1]) / 2
    return np.stack([centred(offset + centre * slope) - centre * slope, slope])
