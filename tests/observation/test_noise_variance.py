import numpy as np
import pytest
from observation_support import SECONDS, WIDTH, build, hexagon, noted, observe, rows, standard

from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.errors import EmptySpanError

DIFFERENCES = {"type": "differences"}


def test_autos_use_each_samples_own_width_time_and_nsamples():
    data, model = standard()
    rng = np.random.default_rng(0)
    data.nsample_array = rng.uniform(0.5, 3, data.nsample_array.shape)
    data.integration_time = rng.uniform(5, 10, data.Nblts)
    data.channel_width = rng.uniform(1e4, 1e5, data.Nfreqs)
    obs = observe(data, model)
    for column, (p, q) in enumerate(np.sort(obs.pairs)):
        power = (data.get_data(p, p, "ee") * data.get_data(q, q, "ee")).real
        seconds = data.integration_time[rows(data, p, q), None]
        expected = power / (data.channel_width * seconds * data.get_nsamples(p, q, "ee"))
        np.testing.assert_allclose(obs.variance[..., column], expected)
    assert (observe(data, model, {"type": "constant", "sigma": 3.0}).variance == 9).all()


@pytest.mark.parametrize(("convention", "share"), [("avg", 1), ("sum", 0.5)])
def test_the_radiometer_variance_is_that_of_both_components(convention, share):
    data, model = standard()
    data.nsample_array[:], model.pol_convention = 4, convention
    for options, area in [({}, np.pi * 49), ({"area_m2": 100.0, "efficiency": 0.7}, 70)]:
        obs = observe(data, model, {"type": "radiometer", "t_sys_k": 200.0, **options})
        sigma = share * 2 * 1380.649 * 200 / (area * np.sqrt(2 * WIDTH * SECONDS * 4))
        np.testing.assert_allclose(obs.variance, 2 * sigma**2)
    data.telescope.antenna_diameters = None
    with pytest.raises(BayesCalError, match="add area_m2"):
        observe(data, model, {"type": "radiometer", "t_sys_k": 200.0})


def noisy(seconds, brightness, seed=0):
    """Data with unequal gains, a bandpass and uneven nsamples; and a copy holding the variance."""
    model = build(hexagon(3), seconds, freqs=150e6 + 1e5 * np.arange(24))
    rng, data, truth = np.random.default_rng(seed), model.copy(), model.copy()
    gains = 10 ** rng.uniform(-1, 1, (19, 1, 1)) * np.linspace(1, 1.5, 24)[:, None]
    product = gains[data.ant_1_array] * gains[data.ant_2_array]
    data.nsample_array = rng.choice([1.0, 4.0], data.nsample_array.shape)
    noise = rng.normal(size=(*data.data_array.shape, 2)) @ [1, 1j] / np.sqrt(2 * data.nsample_array)
    data.data_array = product * (brightness * data.data_array + noise)
    truth.data_array = product**2 / data.nsample_array + 0j
    return data, model, observe(truth, model).visibilities.real


@pytest.mark.parametrize(
    ("seconds", "brightness", "method"),
    [
        (np.arange(6) * 10, 0.3, "first differences of integrations"),
        (np.arange(6) * 30, 30, "second differences of integrations"),
        ([0], 0.1, "first differences of channels"),
        ([0, 3000], 0.1, "differences of"),
    ],
)
def test_differences_are_unbiased(seconds, brightness, method):
    data, model, truth = noisy(seconds, brightness)
    obs = observe(data, model, DIFFERENCES)
    assert obs.good.all() and noted(obs, method)
    ratio = obs.variance / truth
    assert ratio.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / ratio.size) + 0.005)
    assert ratio.std() < 0.2


def test_differences_shrug_off_interference():
    data, model, truth = noisy(np.arange(6) * 10, 0.3)
    data.data_array[np.random.default_rng(1).random(data.data_array.shape) < 0.01] *= 1e4
    assert (observe(data, model, DIFFERENCES).variance / truth).mean() == pytest.approx(1, abs=0.04)


def test_a_sky_that_does_not_cancel_is_noted():
    data, model, _ = noisy(np.arange(6) * 30, 1e6)
    assert noted(observe(data, model, DIFFERENCES), "may be too high")


def test_too_few_differences_are_refused():
    data, model = standard()
    with pytest.raises(EmptySpanError, match=r"no noise estimate.*another \[noise\] type"):
        observe(data, model, DIFFERENCES, window_channels=1, interval_integrations=2)


@pytest.mark.parametrize("sigma", [0.3, 300.0])
@pytest.mark.parametrize("axis", ["channels", "integrations"])
def test_differences_pass_over_delays_and_drifting_phases_without_fitting_noise(axis, sigma):
    rng = np.random.default_rng(2)
    if axis == "channels":
        data = build(hexagon(3), seconds=[0], freqs=150e6 + 1e5 * np.arange(16))
        steps = np.arange(16)
    else:
        data = build(hexagon(3), seconds=np.arange(16), freqs=[150e6])
        steps = np.unique(data.time_array, return_inverse=True)[1][:, None]
    model, turns = data.copy(), rng.uniform(-3, 3, (19, 1))
    data.data_array *= np.exp(1j * steps * (turns[data.ant_1_array] - turns[data.ant_2_array]))[
        ..., None
    ]
    data.data_array += sigma / 2**0.5 * rng.normal(size=(*data.data_array.shape, 2)) @ [1, 1j]
    obs = observe(data, model, DIFFERENCES)
    assert np.mean(obs.variance) == pytest.approx(sigma**2, rel=0.08)
    assert noted(obs, "less each antenna's") == (sigma < 1)
