"""Jobs at the limits get a quick answer, with values that would fit."""

import gc
import re
import resource
import tomllib
import weakref

import numpy as np
import psutil
import pytest
import small

import bayescal_ns
from bayescal_ns import BayesCalError
from bayescal_ns.config.load import load_config
from bayescal_ns.pipeline import memory
from bayescal_ns.pipeline.inputs import Inputs, working
from bayescal_ns.pipeline.size import ModelSize
from bayescal_ns.simulate import Layout, Observing

ANTENNA = {**small.FIXED, "gain_prior": "antenna"}


def configure(simulated=None, model=small.FIXED, **sections):
    config = small.configure(simulated or small.simulation(), {"m": model}, **sections)
    config["sampler"]["max_memory_gb"] = 4
    if model is ANTENNA:
        config["calibration"] = {"mode": "sky"}
    return config


def fine_grid():
    return configure(sky={"nside": 4096})


def wide_band():
    observing = Observing(start_mhz=100.0, channel_mhz=0.1, channels=1000, integrations=2)
    config = configure(small.simulation(observing=observing))
    del config["sky"]["nside"]
    return config


def long_array():
    config = configure(small.simulation(array=Layout("random", antennas=8, radius_m=2e4)), ANTENNA)
    del config["sky"]["nside"]
    return config


@pytest.mark.parametrize(
    ("job", "key"),
    [(fine_grid, "nside"), (wide_band, "window_channels"), (long_array, "baseline_m")],
)
@pytest.mark.slow
def test_every_suggested_value_fits(job, key):
    with pytest.raises(BayesCalError, match=f"4 GB is available.*{key} =") as refusal:
        bayescal_ns.check(job())
    cures = re.search(r"would fit with (.*)\. If", str(refusal.value))[1]
    for cure in cures.split(", or with "):
        config = job()
        for section, table in tomllib.loads(cure.replace(" and ", "\n")).items():
            config[section] |= table
        inputs = Inputs(load_config(config))
        size = inputs.settle_form(inputs.size_from_headers(inputs.dataset.spans[-1]))
        assert memory.job_bytes(size) < 4e9


def test_a_run_is_refused_before_its_grid_is_built(tmp_path):
    with pytest.raises(BayesCalError, match=r"would fit with sky\.nside"):
        small.run(fine_grid(), tmp_path)


def test_what_is_too_large_to_try_is_judged_by_the_headers():
    config = wide_band()
    config["sampler"]["max_memory_gb"] = 1000
    text = bayescal_ns.check(config)
    assert "by the headers, 9 groups, 1000 channels" in text and "--everything" in text


@pytest.mark.parametrize("model", [small.FIXED, ANTENNA])
def test_the_headers_give_the_size_of_the_real_fit(model):
    config = configure(model=model, sky={"covariance": "local", "neighbours": 2})
    del config["sky"]["nside"]
    inputs, problem = Inputs(load_config(config)), small.stages(config)[1]
    size = inputs.settle_form(inputs.size_from_headers(inputs.dataset.spans[0]))
    field, counts = problem.data.field, ModelSize.of(size, "m")
    assert (size.nside, len(size.pools)) == (field.nside, len(field.vectors))
    assert size.n_cells * size.n_rows == problem.data.known.size
    assert counts.n_theta == np.prod(problem.gains.shape)
    assert 1 <= counts.n_modes / problem.whole_array.prior.modes.size < 1.5


def test_an_error_that_is_out_of_reach_is_said_to_be_and_costs_more():
    usual, fine = (bayescal_ns.check(configure(sampler={"target_error": e})) for e in (0.1, 1e-6))
    assert "target_error = 1e-06 is out of reach" in fine and "out of reach" not in usual
    minutes = [float(re.search(r"([\d.]+) minutes", text)[1]) for text in (usual, fine)]
    assert minutes[1] > minutes[0]


def test_ulimit_binds_whatever_is_configured():
    config = configure()
    config["sampler"]["max_memory_gb"] = 1000
    before = resource.getrlimit(resource.RLIMIT_AS)
    limit = psutil.Process().memory_info().vms + 2**30
    resource.setrlimit(resource.RLIMIT_AS, (limit, before[1]))
    try:
        available, cause = memory.least_limit(load_config(config))
        with pytest.raises(BayesCalError, match="memory ran out"), working(progress=False):
            np.empty(2**32)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert available < limit and cause.startswith("ulimit -v")


def test_a_large_job_frees_each_fit_before_the_next(tmp_path, monkeypatch):
    config = small.configure(small.simulation(), {"m": {"gain_prior": "antenna"}})
    config["data"]["interval_integrations"], config["calibration"] = 1, {"mode": "sky"}
    config["sky"]["covariance"], config["sampler"] = "local", {"processes": 1}
    alive, counts, set_up = weakref.WeakSet(), [], Inputs.problems

    def problems(inputs, fit):
        counts.append(len(alive))
        alive.update(found := set_up(inputs, fit))
        return found

    monkeypatch.setattr(Inputs, "problems", problems)
    monkeypatch.setattr(memory, "_WORTH_RELEASING", 0)
    gc.disable()
    try:
        small.run(config, tmp_path, quick=True)
    finally:
        gc.enable()
    assert len(counts) > 1 and not any(counts)
