"""The screening fit's compiled sums, against plain matrices."""

import numpy as np

from bayescal_ns.calibration.flagging.closure import Links, residual_sums


def test_the_sums_are_those_of_dense_algebra():
    rng, (first, second) = np.random.default_rng(0), np.array(np.triu_indices(8, 1))
    twins, shape = second - first - 1, (4, len(first))
    trust, usual = rng.uniform(0.2, 2, (2, len(first)))
    links = Links(first, second, twins, twins < 5, trust, usual)
    gains = 1 + rng.normal(0, 0.2, (4, 8, 2)) @ [1, 1j]
    data, model = rng.normal(size=(2, *shape, 2)) @ [1, 1j]
    weights = rng.uniform(1, 2, shape) * (rng.random(shape) > 0.2)
    found = residual_sums(links, gains, data, model, weights, np.array([0, 0, 1, 1]))

    products, alike = gains[:, first] * gains[:, second].conj(), 1.0 * (twins[:, None] == twins)
    pull, has_twins = weights * trust * products.conj(), (weights > 0) @ alike >= 3
    missing = (pull * (data - products * model)) @ alike / ((pull * products) @ alike + 1e-300)
    predicted = products * (model + has_twins * missing)
    used = weights * (has_twins | ~links.needs_twins)
    assert 0 < np.count_nonzero(used) < np.count_nonzero(weights)
    residual, (p, q) = data - predicted, np.eye(8)[[first, second]]
    strength = used * np.abs(predicted) ** 2 / usual
    pull = used * trust / usual * predicted.conj() * residual
    departure = (pull @ p + pull.conj() @ q) / (strength * trust @ (p + q))
    left = residual - predicted * (departure @ p.T + departure.conj() @ q.T)
    closure = np.where(used > 0, used * np.minimum(abs(residual), abs(left)) ** 2, np.nan)
    np.testing.assert_allclose(found.information, strength @ (p + q))
    np.testing.assert_allclose(found.departure, departure)
    np.testing.assert_allclose(found.closure, closure, rtol=1e-6)
    np.testing.assert_allclose(found.overlap[1], (used * predicted.conj() * left)[2:].sum(axis=0))
    np.testing.assert_allclose(found.chi2, (used * np.abs(residual) ** 2).sum(axis=0))
