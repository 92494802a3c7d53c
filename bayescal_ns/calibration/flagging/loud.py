"""Baselines that are far louder than their antennas and their length allow.

This needs no fit, and comes before any, since one such baseline would decide it.
"""

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.flagging.faults import FEWEST_ANTENNAS, Fault, baseline_fault
from bayescal_ns.calibration.flagging.screening import PEERS
from bayescal_ns.calibration.network import Network
from bayescal_ns.observation.types import Observation

_BESIDE_TWINS, _BESIDE_PEERS = 4.0, 10.0
"""In amplitude. The shortest baselines, which have no shorter peers, need the square of it."""

_FEWEST_TWINS = 5
"""The median of fewer may itself be that of a faint antenna."""


def loud_baselines(observation: Observation) -> list[Fault]:
    if Network.of(observation).live(observation.good).sum() < FEWEST_ANTENNAS:
        return []
    group = observation.group
    order = np.lexsort((group, np.linalg.norm(observation.vectors, axis=1)[group].round(3)))
    has_twins = np.bincount(group)[group] >= _FEWEST_TWINS
    raw = _excess(observation.visibilities, observation.good, order)
    # Beside a faint antenna's other baselines, even plain noise would seem loud.
    if not (is_suspect := raw > np.log(_BESIDE_TWINS)).any():
        return []
    model = _excess(observation.model[..., group], observation.model_good[..., group], order)
    logs = raw - np.fmax(model, 0)
    # The antennas and the groups take turns, since each one's median shifts the other's.
    for _ in range(2):
        for twins in np.unique(group[has_twins]):
            logs[:, group == twins] -= spikes.median(logs[:, group == twins], 1)[:, None]
        for antenna in range(len(observation.array.numbers)):
            own = (observation.pairs == antenna).any(axis=1)
            logs[:, own] -= np.nan_to_num(spikes.median(logs[:, own], 1))[:, None]
    limits = np.full(len(group), _BESIDE_PEERS)
    limits[order[: PEERS // 2]] **= 2
    is_loud = is_suspect & (logs > np.log(np.where(has_twins, _BESIDE_TWINS, limits)))
    found = []
    for baseline in np.flatnonzero(is_loud.any(axis=0)):
        reason = f"it is {np.exp(np.nanmax(logs[:, baseline])):.0f} times as loud as its peers"
        cells = np.broadcast_to(is_loud[:, [baseline]], observation.good.shape[:2])
        found.append(baseline_fault(observation, baseline, reason, cells))
    return found


def _excess(values: Complexes, good: Bools, order: Ints) -> Floats:
    """Return ln amplitude (time, baseline) over that of the baselines next to it in ``order``."""
    logs = np.empty((len(values), len(order)))
    for time, (row, known) in enumerate(zip(values, good, strict=True)):
        logs[time] = np.log(spikes.median(np.where(known & (row != 0), np.abs(row), np.nan), 0))
    logs[:, order] -= spikes.running_median(logs[:, order], 1, PEERS)
    return logs
