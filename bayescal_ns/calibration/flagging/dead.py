"""Antennas whose cross-correlations hold nothing but noise."""

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.flagging.spikes import median, series_median
from bayescal_ns.calibration.network import Network, chunks, divide, ever, unit
from bayescal_ns.observation.types import Observation

_BASELINES_PER_ANTENNA = 8
"""Only the shortest are tested: they resolve the sky least, and their fringes are slowest."""
_FEWEST_STEPS = 8
"""The coherence of n steps of noise scatters by about 1/n, so fewer tell too little."""
_CLEAR_COHERENCE = 0.4
"""The median antenna must reach this, or a lack of coherence may be a faint sky's."""
_INCOHERENT = 0.15
"""Of the median antenna's coherence: noise has none, and a merely weak antenna keeps some."""
_SOME_COHERENCE = 0.3
"""More shows a signal, however low the power."""
_NOISE_POWER = 15
"""The |V|²/σ² that noise may reach, if its level is misstated."""
_SILENT = 0.003
"""Of the median antenna's |V|²/σ²: 25 dB down, a test in which a common noise error cancels."""
_OUTLYING = 2
"""Times the usual baseline length: the antenna may resolve the sky, or fringe too fast."""
_EXPECTED_SIGNAL = 0.3
"""Of the usual model amplitude: an outlying antenna is judged only if its model has more."""


def _coherence(phasors: Complexes) -> Floats:
    """Return the squared coherence of neighbouring samples: 0 for noise, 1 for a clean signal.

    For n steps s between neighbours it is (|Σ s|² − n) / (n (n − 1)), which has no bias from
    noise. A delay turns every step alike, and so has no effect.
    """
    best = np.full(phasors.shape[2], np.nan)
    for steps in phasors[1:] * phasors[:-1].conj(), phasors[:, 1:] * phasors[:, :-1].conj():
        count = np.count_nonzero(steps, axis=(0, 1))
        unbiased = divide(np.abs(steps.sum(axis=(0, 1))) ** 2 - count, count * (count - 1.0))
        best = np.fmax(best, np.where(count >= _FEWEST_STEPS, unbiased, np.nan))
    return best


def _shortest_baselines(observation: Observation, network: Network) -> Ints:
    """Return each antenna's shortest good baselines, as rows padded with −1.

    Lengths and places are compared to the millimetre, so that round-off does not rank them.
    """
    used = np.flatnonzero(ever(observation.good))
    positions = observation.array.positions
    lengths = np.linalg.norm(positions[network.first] - positions[network.second], axis=1)
    # Equal lengths are ranked by place, so that the antenna numbers play no part.
    place = np.round(positions[observation.pairs].sum(axis=1), 3)
    used = used[np.lexsort((*place[used].T, np.round(lengths[used], 3)))]
    first, second = network.first[used], network.second[used]
    rows = np.full((network.n_antennas, _BASELINES_PER_ANTENNA), -1)
    for antenna, row in enumerate(rows):
        own = used[(first == antenna) | (second == antenna)][: len(row)]
        row[: len(own)] = own
    return rows


def dead_antennas(observation: Observation, network: Network) -> Bools:
    """Return the antennas that show no signal where most others show a clear one.

    Power is tested as well as coherence, for which there may be too few samples.
    """
    rows = _shortest_baselines(observation, network)
    tested = np.unique(rows[rows >= 0])
    # The last column stays NaN, for the padding.
    coherence, strength, expected = np.full((3, len(network.group) + 1), np.nan)
    for part in chunks(len(tested), observation.good[..., 0].size):
        baselines = tested[part]
        groups, good = network.group[baselines], observation.good[..., baselines]
        data, model = observation.visibilities[..., baselines], observation.model[..., groups]
        phasors = unit(data) * good
        # The model takes out fringes that are too fast for the channels or integrations.
        stopped = phasors * unit(model).conj()
        coherence[baselines] = np.fmax(_coherence(phasors), _coherence(stopped))
        ratio = np.where(good, np.abs(data) ** 2 / observation.variance[..., baselines], np.nan)
        strength[baselines] = series_median(ratio)
        amplitudes = np.where(observation.model_good[..., groups], np.abs(model), np.nan)
        expected[baselines] = series_median(amplitudes)

    def against_peers(values: Floats) -> tuple[Floats, float]:
        known = np.isfinite(values[rows])
        own = divide(np.where(known, values[rows], 0).sum(axis=1), known.sum(axis=1))
        own = np.where(known.any(axis=1), own, np.nan)
        return own, float(median(own, 0))

    own_coherence, usual_coherence = against_peers(coherence)
    own_strength, usual_strength = against_peers(strength)
    own_expected, usual_expected = against_peers(expected)
    incoherent = own_coherence < _INCOHERENT * usual_coherence
    incoherent &= usual_coherence > _CLEAR_COHERENCE
    silent = (own_strength < _NOISE_POWER) & (own_strength < _SILENT * usual_strength)
    silent &= ~(own_coherence > _SOME_COHERENCE)
    lengths = np.append(np.linalg.norm(observation.vectors, axis=1)[network.group], np.nan)
    own_length, usual_length = against_peers(lengths)
    outlying = own_length > _OUTLYING * usual_length
    excused = outlying & ~(own_expected > _EXPECTED_SIGNAL * usual_expected)
    return (incoherent | silent) & ~excused
