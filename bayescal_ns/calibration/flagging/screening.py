"""A quick, robust fit that all competitors share, whose residuals show what is wrong where.

    V_pq = g_p conj(g_q) (V_sim + s)

The missing sky s is the mean residual of a baseline's twins. Without twins it stays in the
residual, so each baseline is judged beside others of its kind and length.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.flagging.closure import FEWEST_TWINS, Links, Sums, residual_sums
from bayescal_ns.calibration.network import Network, divide
from bayescal_ns.calibration.residual_gains import smooth_modes, weighted_modes
from bayescal_ns.compiled import plain
from bayescal_ns.observation.groups import redundant_groups
from bayescal_ns.observation.types import Observation

PEERS = 15
"""The baselines of similar length whose median stands for each."""

_TWINS_M = 0.3
"""In sky mode, baselines this close see nearly one sky through any dish."""

_MOST_STEPS, _DAMPING, _LONGEST_STEP, _SETTLED = 12, 0.6, 0.7, 0.005
"""All antennas move at once, so that whole steps would overshoot."""

_TRUSTED = 3.0
"""A baseline loses weight once its χ² is this many times its peers'."""

_PARTS = np.s_[:, :], np.s_[:1], np.s_[1:], np.s_[:, :2], np.s_[:, 1:3], np.s_[:, 2:]
"""All the data, each half of the time, and the lower, middle and upper half of the band."""

_HARMLESS = 0.01**2
"""Residuals below this share of the signal's power count as usual, however low the noise."""


class Factors(NamedTuple):
    """For each baseline, the part of its closure error that is one factor on its data."""

    size: Complexes  # less one
    chi2: Floats
    usual: Floats  # the mean of that among its peers
    cells: Bools  # (time, frequency): where it is measured


@dataclass(frozen=True)
class Residuals:
    """Each χ² is in units of what is usual for such a baseline, and NaN where there is none."""

    gains: Complexes  # (time, frequency, antenna)
    departure: Complexes  # (time, frequency, antenna): g / gains − 1 in each cell
    information: Floats  # (time, frequency, antenna): one over its variance
    closure: Floats  # (time, frequency, baseline): the χ² that no departure explains
    factors: Callable[[], Iterator[Factors]]  # in the whole, and in parts of the band and the time
    signal: Floats  # (baseline,): the power of its peers' data, in the same units
    loudness: Floats  # (baseline,): its own data's power over theirs
    is_alone: Bools  # (baseline,): its residual holds the missing sky
    is_steady: bool  # the gains are smooth and constant, and not solved in each cell


def twins_of(observation: Observation, sky: bool) -> Ints:
    """Number the sets of baselines that see one sky and point one way."""
    if not sky:
        return observation.group
    _, is_turned, group, _ = redundant_groups(
        observation.array.positions, observation.pairs, _TWINS_M
    )
    return np.unique(2 * group + is_turned, return_inverse=True)[1]


class Screen:
    """Refines ``gains`` (time or 1, frequency, antenna): by cell, or if ``steady`` smoothly."""

    def __init__(self, observation: Observation, gains: Complexes, sky: bool, steady: bool) -> None:
        self._observation, self._network, self._steady = (
            observation,
            Network.of(observation),
            steady,
        )
        self._twins = twins_of(observation, sky)
        self._is_alone = np.bincount(self._twins)[self._twins] < FEWEST_TWINS
        self._sky = sky
        self._gains = np.broadcast_to(gains, (len(observation.good), *gains.shape[1:]))
        lengths = np.linalg.norm(observation.vectors, axis=1)[observation.group]
        self._order = np.lexsort((self._twins, lengths.round(3)))
        self._usual = np.ones(len(self._twins))
        self._trust = np.ones((len(observation.good), len(self._twins)))

    def residuals(self) -> Residuals:
        for _ in range(_MOST_STEPS):
            found, step = self._pass()
            if _rms(step, found.information) < _SETTLED:
                break
            step /= np.maximum(np.abs(step) / _LONGEST_STEP, 1)
            self._gains = self._gains * (1 + _DAMPING * step)
        return self._pass()[0]

    def _sums(self, time: int) -> Sums:
        observation, network = self._observation, self._network
        data, weights = observation.visibilities[time], observation.good[time]
        if self._sky:
            modelled = observation.model_good[time] & observation.in_fit
            weights = weights & modelled.take(observation.group, axis=1)
            model = observation.model[time].take(observation.group, axis=1)
        else:
            model = np.zeros_like(data)
        first, second = plain(network.first, int), plain(network.second, int)
        needs_twins = ~(self._is_alone & self._sky)
        twins = plain(self._twins, int)
        links = Links(first, second, twins, needs_twins, self._trust[time], self._usual)
        gains, data, model = (plain(each, complex) for each in (self._gains[time], data, model))
        weights = plain(weights / observation.variance[time], float)
        return residual_sums(links, gains, data, model, weights, _quarters(observation))

    def _pass(self) -> tuple[Residuals, Complexes]:
        """Return the residuals and the gains' next step, and learn which baselines to trust."""
        shape = self._observation.good.shape
        departure, closure = np.zeros(self._gains.shape, complex), np.empty(shape, np.float32)
        information, trusted = np.zeros(departure.shape), np.zeros(departure.shape)
        chi2, power = np.zeros((2, *self._trust.shape))
        overlap = np.zeros((2, min(shape[1], 4), shape[2]), complex)
        norm = np.zeros(overlap.shape)
        for time in range(shape[0]):
            sums, half = self._sums(time), 2 * time // shape[0]
            departure[time], closure[time] = sums.departure, sums.closure
            information[time], trusted[time] = sums.information, sums.trusted
            overlap[half] += sums.overlap
            norm[half] += sums.norm
            count = np.where(sums.n_samples > 0, sums.n_samples, np.nan)
            chi2[time], power[time] = sums.chi2 / count, sums.power / count
        signal = self._of_peers(spikes.median(power, 0))
        usual = np.fmax(self._of_peers(spikes.median(chi2, 0)), np.fmax(_HARMLESS * signal, 1))
        closure /= usual
        loudness = divide(spikes.median(power, 0), signal)
        found = Residuals(
            gains=self._gains,
            departure=departure,
            information=information,
            closure=closure,
            factors=partial(self._factors, overlap, norm, usual),
            signal=signal / usual,
            loudness=loudness,
            is_alone=self._is_alone,
            is_steady=self._steady,
        )
        self._usual, self._trust = usual, 1 / np.fmax(chi2 / (_TRUSTED * usual), 1)
        return found, self._smoothed(departure, trusted) if self._steady else departure

    def _factors(self, overlap: Complexes, norm: Floats, usual: Floats) -> Iterator[Factors]:
        """The first two are by half of the time, quarter of the band, and baseline."""
        n_times = len(self._observation.good)
        half = 2 * np.arange(n_times) // n_times
        quarter = _quarters(self._observation)
        for part in _PARTS:
            chosen = np.zeros(norm.shape[:2], bool)
            chosen[part] = True
            pull, weight = (each[part].sum(axis=(0, 1)) for each in (overlap, norm))
            chi2 = np.where(weight > 0, divide(np.abs(pull) ** 2, weight * usual), np.nan)
            peers = np.fmax(self._of_peers(chi2), spikes.median(chi2, 0)) / np.log(2)
            yield Factors(divide(pull, weight), chi2, peers, chosen[np.ix_(half, quarter)])

    def _of_peers(self, values: Floats) -> Floats:
        typical = np.full(len(values), np.nan)
        for kind in (self._is_alone, ~self._is_alone):
            members = self._order[(kind & np.isfinite(values))[self._order]]
            if len(members):
                typical[members] = spikes.running_median(values[members], 0, PEERS)
        return np.where(np.isnan(typical), values, typical)

    def _smoothed(self, departure: Complexes, weights: Floats) -> Complexes:
        """Keep an amplitude common to all antennas in each cell, and the rest's steady part."""
        freqs = self._observation.span.freqs_hz
        common = divide((weights * departure.real).sum(axis=2), weights.sum(axis=2))[..., None]
        root = np.sqrt(weights.sum(axis=0)).T
        whitened = divide((weights * (departure - common)).sum(axis=0).T, root)
        bases = weighted_modes(smooth_modes(freqs), root**2)
        return common + divide((bases @ (bases.mT @ whitened[..., None]))[..., 0], root).T


def _quarters(observation: Observation) -> Ints:
    """Return each channel's quarter of the band."""
    count = observation.good.shape[1]
    return np.unique(np.arange(4) * count // 4).searchsorted(np.arange(count), "right") - 1


def _rms(step: Complexes, weights: Floats) -> float:
    """Return that of the antenna which moves furthest."""
    squares = divide((weights * np.abs(step) ** 2).sum(axis=(0, 1)), weights.sum(axis=(0, 1)))
    return float(np.sqrt(squares.max()))
