"""Statistics of a nested-sampling run, all from anesthetic."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.samplers.engine import DeadPoints


@dataclass(frozen=True)
class ChainSummary:
    log_z: float
    error: float
    insertion_p: float
    log_weights: Floats  # of the dead points, in their order


@contextmanager
def seeded_anesthetic(seed: int) -> Iterator[None]:
    """anesthetic draws from numpy's global state; seed that, and put the user's back."""
    before = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(before)  # noqa: NPY002


def in_order(dead: DeadPoints) -> DeadPoints:
    """Sort by ln L, without any point that rounding left on its own birth contour."""
    order = np.argsort(dead.log_likelihood, kind="stable")
    order = order[dead.log_likelihood[order] > dead.birth[order]]
    return DeadPoints(dead.cube[order], dead.log_likelihood[order], dead.birth[order], dead.calls)


def summarise(dead: DeadPoints, live_points: int, seed: int) -> ChainSummary:
    """Return ln Z with its error, and the insertion-index test, of a sorted run."""
    from anesthetic import NestedSamples
    from anesthetic.utils import compute_insertion_indexes, insertion_p_value

    with seeded_anesthetic(seed):
        samples = NestedSamples(logL=dead.log_likelihood, logL_birth=dead.birth)
        error = float(samples.logZ(400).std())
    inserted = compute_insertion_indexes(dead.log_likelihood, dead.birth)[np.isfinite(dead.birth)]
    p_value = insertion_p_value(inserted, live_points)["p-value"] if len(inserted) else 1.0
    return ChainSummary(float(samples.logZ()), error, float(p_value), samples.logw().to_numpy())
