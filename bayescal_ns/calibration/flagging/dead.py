"""Antennas whose cross-correlations hold nothing but noise."""

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.flagging.spikes import median
from bayescal_ns.calibration.network import Network, chunks, divide, unit
from bayescal_ns.observation.types import Observation

_BASELINES_PER_ANTENNA = 8
_FEWEST_STEPS = 8


def _coherence(phasors: Complexes) -> Floats:
    """Return the squared coherence of neighbouring samples: 0 for noise, 1 for a clean signal.

    A delay turns every step alike, and so has no effect.
    """
    best = np.full(phasors.shape[2], np.nan)
    for steps in phasors[1:] * phasors[:-1].conj(), phasors[:, 1:] * phasors[:, :-1].conj():
        count = np.count_nonzero(steps, axis=(0, 1))
        unbiased = divide(np.abs(steps.sum(axis=(0, 1))) ** 2 - count, count * (count - 1.0))
        best = np.fmax(best, np.where(count >= _FEWEST_STEPS, unbiased, np.nan))
    return best


def _shortest_baselines(observation: Observation, network: Network) -> Ints:
    """Return each antenna's shortest good baselines, as rows padded with −1."""
    used = np.flatnonzero(observation.good.any(axis=(0, 1)))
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


def dead_antennas(observation: Observation) -> Bools:
    """Return the antennas that show no signal where most others show a clear one."""
    network = Network.of(observation)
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
        coherence[baselines] = np.fmax(
            _coherence(phasors), _coherence(phasors * unit(model).conj())
        )
        ratio = np.where(good, np.abs(data) ** 2 / observation.variance[..., baselines], np.nan)
        strength[baselines] = median(ratio.reshape(-1, len(baselines)), 0)
        amplitudes = np.where(observation.model_good[..., groups], np.abs(model), np.nan)
        expected[baselines] = median(amplitudes.reshape(-1, len(baselines)), 0)

    def against_peers(values: Floats) -> tuple[Floats, float]:
        known = np.isfinite(values[rows])
        own = divide(np.where(known, values[rows], 0).sum(axis=1), known.sum(axis=1))
        own = np.where(known.any(axis=1), own, np.nan)
        return own, float(median(own, 0))

    own_coherence, usual_coherence = against_peers(coherence)
    own_strength, usual_strength = against_peers(strength)
    own_expected, usual_expected = against_peers(expected)
    incoherent = (own_coherence < 0.15 * usual_coherence) & (usual_coherence > 0.4)
    # With too few samples for a coherence, the power must be that of noise, misstated or not.
    silent = (own_strength < 15) & (own_strength < 0.003 * usual_strength) & ~(own_coherence > 0.3)
    # An outlying antenna may resolve the sky, or have no model for its fast fringes.
    lengths = np.append(np.linalg.norm(observation.vectors, axis=1)[network.group], np.nan)
    own_length, usual_length = against_peers(lengths)
    excused = (own_length > 2 * usual_length) & ~(own_expected > 0.3 * usual_expected)
    return (incoherent | silent) & ~excused
