"""Move visibilities by known offsets, such as heights, which are exact at the boresight."""

import numpy as np
from scipy.sparse import csr_array

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.observation.fringe import NEGLIGIBLE_PATH_M, path_fringe

_LEVELLED = 0.9
"""A model whose twins scatter less than this, against their scatter once rephased, is levelled."""

_ROUNDING = 1e-10
"""Of its power: the scatter that single precision leaves in a model."""

_LEVELLED_NOTE = (
    "the model's redundant baselines agree although their heights differ, as after a redundant "
    "calibration; they are taken to be those of the plane through the antennas"
)


def add_offsets(values: Complexes, offsets: Floats, boresight: Floats, freqs_hz: Floats) -> None:
    """Turn (time, frequency, baseline), in place, into what baselines so much longer would see."""
    for at_time, towards in zip(values, boresight, strict=True):
        if np.abs(paths := offsets @ towards).max() > NEGLIGIBLE_PATH_M:
            at_time *= path_fringe(paths, freqs_hz)


def rephase_model(
    values: Complexes, good: Bools, sets: Ints, paths_m: Floats, freqs_hz: Floats, notes: list[str]
) -> Complexes:
    """Take each row's path out of (row, channel), unless its ``sets`` of twins then agree worse."""
    if np.abs(paths_m).max() <= NEGLIGIBLE_PATH_M:
        return values
    rephased = values * path_fringe(-paths_m, freqs_hz).T
    rounding = _ROUNDING * np.vdot(values, values).real
    if _scatter(values, good, sets) + rounding >= _LEVELLED * _scatter(rephased, good, sets):
        return rephased
    if _LEVELLED_NOTE not in notes:
        notes.append(_LEVELLED_NOTE)
    return values


def _scatter(values: Complexes, good: Bools, sets: Ints) -> float:
    index = np.unique(sets, return_inverse=True)[1]
    gather = csr_array((np.ones(len(sets)), (index, np.arange(len(sets)))))
    counts = gather @ good
    means = gather @ values / np.maximum(counts, 1)
    return float(np.sum(np.abs(values - means[index]) ** 2, where=good & (counts > 1)[index]))
