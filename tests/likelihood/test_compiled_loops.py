"""The compiled loops and their LAPACK counterparts, against numpy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayescal_ns.compiled import compiled
from bayescal_ns.errors import UnfittableError
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.likelihood.local.triangular import cholesky, solve_lower, whiten

seeds = st.integers(0, 2**32)


def systems(seed, size):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(3, size, size + 2))
    return roots @ roots.mT + np.eye(size), rng.normal(size=(3, size, rng.integers(0, 6)))


@settings(deadline=None)
@given(seed=seeds, size=st.integers(1, 40))
def test_whitening_gives_the_inverse_factor(seed, size):
    matrices, columns = systems(seed, size)
    both, inverse = (
        np.concatenate([matrices, columns], axis=2),
        np.linalg.inv(np.linalg.cholesky(matrices)),
    )
    assert whiten(both, "it") == pytest.approx(np.linalg.slogdet(matrices)[1].sum())
    assert np.allclose(both, np.concatenate([inverse, inverse @ columns], axis=2))


@settings(deadline=None)
@given(seed=seeds, size=st.integers(1, 40), transposed=st.booleans())
def test_solutions_read_only_the_lower_triangle(seed, size, transposed):
    matrices, columns = systems(seed, size)
    lower = np.linalg.cholesky(matrices)
    matrices[:, *np.triu_indices(size, 1)] = np.nan
    found = solve_lower(cholesky(matrices, "it"), columns, transposed)
    assert np.allclose(found, np.linalg.solve(lower.mT if transposed else lower, columns))


@pytest.mark.parametrize("factorise", [whiten, cholesky])
@pytest.mark.parametrize("size", [3, 40])
def test_a_matrix_that_is_not_positive_names_its_term(factorise, size):
    matrices = systems(0, size)[0]
    matrices[1, -1, -1] = -1
    with pytest.raises(UnfittableError, match="the culprit is so loud"):
        factorise(matrices, "the culprit")


@given(seed=seeds, n_terms=st.integers(1, 2))
def test_inverse_gains_from_a_few_phasors(seed, n_terms):
    rng = np.random.default_rng(seed)
    amplitude, phase = rng.integers(0, 3, (9, 4)), rng.choice([0, 0, -1, 1, 0.37], (9, 3))
    time = np.column_stack([np.ones(5), rng.normal(size=5)])[:, :n_terms]
    gains = GainMap(1.0 * amplitude, phase, time, n_freq=6, linear=False)
    theta = rng.normal(size=np.prod(gains.shape))
    log_amplitude, inverse = gains.inverse_by_row(theta)
    assert np.allclose(inverse * gains.gains(theta), 1)
    assert np.allclose(log_amplitude, gains.log_gains(theta)[0])


def test_a_function_whose_machine_code_cannot_be_kept_is_compiled_all_the_same():
    doubled = compiled(eval("lambda x: 2 * x"))  # it has no file, and so no folder for a cache
    assert doubled(2.0) == 4 and doubled.signatures
