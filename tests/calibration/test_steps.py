"""Steps in a gain are found as least squares finds them, and nothing smooth passes for one."""

from itertools import combinations

import numpy as np
import pytest

from bayescal_ns.calibration.flagging.steps import _best_blocks, find_steps
from bayescal_ns.observation.types import Span

SHAPE, SIGMA = (4, 32, 20), 0.005
FREQS_HZ = 150e6 + 2.5e5 * np.arange(SHAPE[1])
SPAN = Span("nn", 0, 0, FREQS_HZ, 2459000.3 + 10 * np.arange(SHAPE[0]) / 86400, np.ones(SHAPE[0]))


def noise(rng, shape=SHAPE):
    return SIGMA * rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def steps_in(departure):
    return find_steps(departure, np.full(SHAPE, SIGMA**-2), SPAN)


def least_chi2(values, weights, columns):
    root = np.sqrt(weights)
    design = root[:, None] * columns
    solution = np.linalg.lstsq(design, root * values)[0]
    return np.sum(np.abs(root * values - design @ solution) ** 2)


@pytest.mark.parametrize("seed", range(4))
def test_the_best_block_is_that_of_least_squares_on_every_block(seed):
    rng = np.random.default_rng(seed)
    values = noise(rng, (3, 14))
    weights = rng.uniform(0.5, 2, values.shape) * (rng.random(values.shape) > 0.15) / SIGMA**2
    modes = np.vander(np.linspace(-1, 1, 14), 3)
    found = _best_blocks(values, weights, modes, 1)
    for series, each in enumerate(zip(values, weights, strict=True)):
        blocks = (np.isin(np.arange(14), range(*edges)) for edges in combinations(range(15), 2))
        least = min(least_chi2(*each, np.c_[modes, block]) for block in blocks)
        assert found.left[0, series] == pytest.approx(least)
        assert found.chi2[0, series] == pytest.approx(least_chi2(*each, modes) - least)
        assert least_chi2(*each, np.c_[modes, found.inside[series]]) == pytest.approx(least)


@pytest.mark.parametrize(
    ("cells", "size"),
    [(np.s_[:, 9:15], 0.04j), (np.s_[:, 12:], -0.05), (np.s_[3:], 0.03j), (np.s_[1:3], -0.03)],
)
def test_a_step_is_found_with_its_cells_and_its_size(cells, size):
    departure, expected = noise(np.random.default_rng(0)), np.zeros(SHAPE[:2], bool)
    departure[..., 7][cells] += size
    expected[cells] = True
    (step,) = steps_in(departure)
    assert step.antenna == 7 and np.array_equal(step.cells, expected)
    assert step.size == pytest.approx(size, abs=0.008)


@pytest.mark.parametrize("seed", range(10))
def test_ripples_roughness_and_drift_are_no_steps(seed):
    rng = np.random.default_rng(seed)
    departure = noise(rng)
    turns = np.outer(FREQS_HZ, rng.uniform(100e-9, 1900e-9, 5))
    departure[..., :5] += rng.uniform(0.003, 0.05, 5) * np.exp(2j * np.pi * turns)
    departure[..., 5:10] += 5 * noise(rng, (SHAPE[1], 5))
    departure[..., 10] += 0.003 * np.arange(SHAPE[0])[:, None]
    assert steps_in(departure) == []
