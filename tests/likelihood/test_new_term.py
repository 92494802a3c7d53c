"""A covariance term in one file, as docs/architecture.md has it, works with both covariances."""

import re
from pathlib import Path

import numpy as np
import pytest
import small
from test_local_form import EVERY, FREE, configure, near_the_mode

from bayescal_ns.likelihood.structures import LowRank, PerBaseline, PerPool, PerSample
from bayescal_ns.plugins import LogUniform, PixelErrors, Positive, sampled
from bayescal_ns.problem.terms.term import CovarianceTerm

ARCHITECTURE = (Path(__file__).parents[2] / "docs/architecture.md").read_text()
FORMS = ({"covariance": "dense"}, EVERY)


class EveryStructure(CovarianceTerm):
    size: Positive = sampled(LogUniform(0.1, 10.0))
    width: Positive = sampled(LogUniform(0.01, 0.1))

    def structures(self, data):
        rng, shape = np.random.default_rng(0), data.known.shape
        ones = np.ones((shape[0], shape[0]))
        return [
            PerSample(rng.uniform(0, 1, shape)),
            PerBaseline(rng.uniform(0, 1, shape[::2]), data.kernels.departures),
            PerBaseline(
                np.ones(shape[::2]), [each[:, :1] for each in data.kernels.departures], 0.3
            ),
            PerPool(data.kernels.of(PixelErrors()), ones),
            LowRank(rng.normal(size=(2, *shape, 2)) @ [1, 1j]),
        ]

    def strengths(self, x):
        rough = np.exp(-0.5 * (np.subtract.outer(x, x) / self.width) ** 2)
        return [self.size, self.size**0.5, 1.0, rough, self.size]


def test_every_structure_has_one_likelihood_in_both_forms():
    model = {**FREE, "errors": [EveryStructure()]}
    dense, local = (small.stages(configure(model, sky=f), small.with_flags)[1] for f in FORMS)
    whole, rng = local.whole_array, np.random.default_rng(0)
    u, values = near_the_mode(whole, local.centre)[0], []
    for h in rng.normal(size=(3, local.n_hyper)):
        values.append(dense.likelihood(h)(whole.theta(u)))
        assert whole.expand(u, h).value == pytest.approx(values[-1], abs=0.01)
    assert np.ptp(values) > 1
    steps = 1e-3 * np.eye(len(h))[~local.prior_hypers]
    sides = [
        [dense.likelihood(h + s * step, 1e-4)(whole.theta(u)) for s in (1, -1)] for step in steps
    ]
    assert whole.expand(u, h).hyper_gradient() == pytest.approx(
        sides @ np.array([500, -500]), abs=0.02
    )


@pytest.mark.slow
def test_the_manual_s_term_gives_one_evidence_with_both_covariances(tmp_path):
    (recipe,) = re.findall(r"```python\n(.*?)```", ARCHITECTURE, re.S)
    (tmp_path / "term.py").write_text(recipe)
    model = {**FREE, "gain_prior": small.KNOWN_RIPPLES}
    models = {"with": model | {"errors": [f"{tmp_path / 'term.py'}:IndexErrors"]}, "without": model}
    tables = [
        small.run(small.configure(small.simulation(), models, sky=sky), tmp_path / name).table
        for name, sky in zip(("dense", "local"), FORMS, strict=True)
    ]
    dense, local = (each.set_index("model") for each in tables)
    assert (dense.covariance["with"], local.covariance["with"]) == ("dense", "local")
    error = np.hypot(dense.log_z_err["with"], local.log_z_err["with"])
    assert (
        local.log_z["with"] == pytest.approx(dense.log_z["with"], abs=3.5 * error) and error < 0.15
    )
    assert abs(dense.log_z["with"] - dense.log_z["without"]) > 5 * error
