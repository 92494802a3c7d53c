"""A model whose evidence is right, but whose assumptions the data question, says so."""

from types import SimpleNamespace

import numpy as np
import pytest
import small

import bayescal_ns
from bayescal_ns import LogUniform
from bayescal_ns.config.competitor import Hyperparameter
from bayescal_ns.config.priors import Normal
from bayescal_ns.pipeline.summarise import at_edges

PLAIN = {**small.FIXED, "gain_prior": small.KNOWN_RIPPLES}


def notes(folder, model, **sections):
    config = small.configure(
        small.simulation(), {"model": model}, sampler={"live_points": 40}, **sections
    )
    small.run(config, folder)
    return small.rows(folder)["model"]["notes"]


@pytest.mark.parametrize("nside", [16, 64])
@pytest.mark.slow
def test_a_coarse_grid(nside, tmp_path):
    said = notes(tmp_path, PLAIN, sky={"nside": nside})
    assert ("sky.nside = 16 is too coarse" in said and "raise it to 64" in said) == (nside == 16)
    assert ("nside" in said) == (nside == 16)


def test_a_prior_that_excludes_the_truth(tmp_path):
    faint = {"type": "image", "sigma_k": {"log_uniform": [0.01, 0.3]}}
    assert "lies at the edge of its prior" in notes(tmp_path, {**PLAIN, "sky_prior": faint})


def test_the_value_at_an_edge_is_the_typical_one_and_not_a_stray_heavy_draw():
    beta = Hyperparameter("beta", Normal(0, 1), "spectrum", "beta", ())
    draws = SimpleNamespace(h=np.array([[0.0], [3.2], [3.4], [3.6], [7.0]]))
    evidence = SimpleNamespace(draws=draws, weights=np.array([0.2, 0.18, 0.25, 0.1, 0.27]))
    (said,) = at_edges(SimpleNamespace(hyperparameters=[beta]), evidence)
    assert said.startswith("beta = 3.4 lies at the edge")


@pytest.mark.parametrize("sign", [-1, 1])
def test_only_a_size_at_its_lower_edge_may_be_needless(sign):
    size = Hyperparameter("size", LogUniform(1e-4, 1), "gain", "size", ())
    evidence = SimpleNamespace(
        draws=SimpleNamespace(h=np.array([[3.0 * sign]])), weights=np.ones(1)
    )
    (said,) = at_edges(SimpleNamespace(hyperparameters=[size]), evidence)
    assert ("do not need" in said) == (sign < 0)


@pytest.mark.slow
def test_a_noise_level_that_is_too_low(tmp_path):
    notes(tmp_path, PLAIN, noise={"sigma": 0.3})
    assert "χ²/dof is" in small.rows(tmp_path)["model"]["misfit"]


@pytest.mark.parametrize("given", [True, False])
def test_gains_whose_error_is_the_noise_of_h(given, tmp_path):
    models = {"model": {"gain_prior": small.KNOWN_RIPPLES}}
    config = small.configure(small.simulation(), models, give_relative=given)
    small.run(config, tmp_path, quick=True)
    said = small.rows(tmp_path)["model"]["notes"]
    assert ("the noise of H" in said and "bayescal-ns init" in said) != given


def test_a_reflection_table_takes_names_and_says_which_rows_it_cannot_use(tmp_path):
    simulated = small.simulation()
    data = simulated.data.copy()
    data.telescope.antenna_names = np.array(["Tile1", "b", "c", "d", "e", "f", "g"])
    rows = {}
    for name, cells in ("numbers", "2,3.0"), ("names", "C,d,99,Tile9"), ("unclear", "1"):
        table = tmp_path / f"{name}.csv"
        table.write_text("antenna,delay_ns\n" + "".join(f"{c},60\n" for c in cells.split(",")))
        prior = {"type": "antenna", "reflections": table, "smooth_ns": 1.0}
        config = small.configure(simulated, {"m": {"gain_prior": prior}}, False)
        config["data"]["visibilities"], config["calibration"] = data, {"mode": "sky"}
        problem = small.stages(config)[1]
        rows[name] = problem.prior(problem.centre).basis, " ".join(problem.gain_prior.notes())
        assert rows[name][1] in bayescal_ns.check(config)
    assert np.array_equal(rows["names"][0], rows["numbers"][0]) and not rows["numbers"][1]
    assert "rows are not used: 99, 'Tile9'" in rows["names"][1]
    assert "1 is antenna b, number 1; for antenna Tile1, write 0" in rows["unclear"][1]
