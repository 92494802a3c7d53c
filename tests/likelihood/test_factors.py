"""Each factorisation of I + S against dense algebra, on random problems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from bayescal_ns.likelihood.modes import Modes
from bayescal_ns.likelihood.solvers.dense import DenseSolver
from bayescal_ns.likelihood.solvers.dense_factors import (
    ChannelBasis,
    ChannelWoodbury,
    Diagonalised,
    Woodbury,
)
from bayescal_ns.likelihood.solvers.solver import Covariance, Identity


class Given:
    def __init__(self, factor):
        self.modes = Modes(factor)


def factorise(factors, spectra, ratio, **hints):
    terms = [Covariance(Given(each), m) for each, m in zip(factors, spectra, strict=True)]
    return DenseSolver().factor(terms, ratio, **hints)


# (rows in a channel, modes, terms, weights vary within a channel): sizes at which each is cheapest.
FORMS = {
    "woodbury": (Woodbury, 12, 3, 2, False),
    "woodbury, mixed": (Woodbury, 8, 6, 1, True),
    "summed grams": (ChannelWoodbury, 24, 24, 1, False),
    "summed grams, in panels": (ChannelWoodbury, 110, 110, 1, False),
    "diagonalised": (Diagonalised, 6, 20, 1, False),
    "channel basis": (ChannelBasis, 6, 70, 2, False),
    "channel basis, mixed": (ChannelBasis, 6, 70, 1, True),
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), n_freq=st.integers(8, 10), loudness=st.floats(0, 3))
def test_against_dense_algebra(form, seed, n_freq, loudness):
    kind, n_rows, n_modes, n_terms, mixed = FORMS[form]
    rng = np.random.default_rng(seed)
    factors = 10**loudness * rng.normal(size=(n_terms, n_freq, n_rows, n_modes))
    shapes = rng.normal(size=(n_terms, n_freq, 1 if kind is Diagonalised else 2))
    ratio = rng.uniform(0.2, 3, (n_freq, n_rows if mixed else 1))
    if mixed:
        ratio[0, :2] = 0
    factor = factorise(factors, shapes @ shapes.mT, ratio, steady=True)
    assert type(factor) is kind

    columns = [
        (np.sqrt(ratio)[..., None] * shape[:, None, None] * each).reshape(-1, n_modes)
        for each, spectra in zip(factors, shapes, strict=True)
        for shape in spectra.T
    ]
    matrix = np.eye(n_freq * n_rows) + sum(each @ each.T for each in columns)
    inverse = np.linalg.inv(matrix)
    blocks = rng.normal(size=(n_freq, n_rows, 3))
    x, jacobian = blocks[..., 0], block_diag(*blocks)
    close = {"rel": 1e-4, "abs": 1e-3}
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-2)
    assert factor.chi2(x) == pytest.approx(x.ravel() @ inverse @ x.ravel(), **close)
    assert factor.solve(blocks).ravel() == pytest.approx(
        (inverse @ np.vstack(blocks)).ravel(), **close
    )
    assert factor.gram(blocks) == pytest.approx(jacobian.T @ inverse @ jacobian, **close)
    leverage = 1 - np.diagonal(inverse).reshape(n_freq, n_rows)
    if kind is ChannelWoodbury:
        assert factor.leverage.sum(axis=1) == pytest.approx(leverage.sum(axis=1), **close)
    else:
        assert factor.leverage == pytest.approx(leverage, **close)


def test_modes_are_kept_by_their_strength_against_the_noise():
    modes = Modes(np.diag([1e-4, 10, 1e-1, 1e-7])[None])
    assert [modes.count(level) for level in (1e-6, 1e-2, 1, 1e6, 1e12)] == [0, 1, 2, 3, 4]
    assert factorise([modes.vectors], [np.full((1, 1), 1e-6)], np.ones((1, 1))).log_det == 0


def test_an_absurdly_loud_sky_still_factorises():
    rng = np.random.default_rng(0)
    rows = np.repeat(rng.normal(size=(1, 5, 4)), 3, axis=0).reshape(15, 4)
    factor = ChannelBasis(np.tile(np.eye(5), (3, 1, 1)), [(rows @ rows.T, np.full((3, 3), 1e20))])
    assert 0 < factor.chi2(rng.normal(size=(3, 5))) < Identity().chi2(np.full((3, 5), 3.0))


def test_chi2_survives_a_residual_that_is_nearly_all_sky():
    rng = np.random.default_rng(0)
    modes, amplitudes = 1e12 * rng.normal(size=(8, 24, 24)), rng.normal(size=24)
    factor = factorise([modes], [np.ones((8, 8))], np.ones((8, 1)))
    assert type(factor) is ChannelWoodbury
    assert factor.chi2(modes @ amplitudes) == pytest.approx(amplitudes @ amplitudes, abs=0.01)
