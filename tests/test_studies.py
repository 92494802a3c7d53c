"""Small seeded versions of the ripple and coverage studies of docs/validation.md."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from conftest import require
from studies import coverage, methods, ripple
from studies.shared import amplitude_error, delay_power, fit_models, stack

from bayescal_ns.simulate import Layout, simulate

pytestmark = pytest.mark.slow

CASE = ripple.Case(completeness=0.7, baseline_m=methods.SHORT)
BAND = replace(methods.BAND, channels=12, channel_mhz=20 / 12)
# With these channels the delays are 0, 50, … 300 ns.
LOW, HIGH = slice(1, 3), slice(5, None)


@pytest.fixture(scope="module")
def simulation():
    scenario = methods.observation(3, CASE.completeness, methods.rippled(1e-4, BAND.channels))
    sky = methods.realistic_sky(CASE.completeness, draw_nside=64)
    array = Layout(max_baseline_m=30)
    return simulate(replace(scenario, array=array, observing=BAND, sky=sky, signal=None))


@pytest.fixture(scope="module")
def gains(simulation):
    found, _ = methods.by_our_models(simulation, CASE.baseline_m, names=("standard", "bayescal"))
    return {**found, "floor": methods.by_complete_sky(simulation, CASE.baseline_m)}


def spurious(simulation, gains, delays):
    error = amplitude_error(gains, simulation.gains.full[0]).mean(axis=0)
    return ripple.spurious_power(error)[delays].mean()


def test_bayescal_removes_most_of_the_spurious_ripple(simulation, gains):
    standard, bayescal = (spurious(simulation, gains[n], LOW) for n in ("standard", "bayescal"))
    assert bayescal < standard / 10


def test_bayescal_reaches_the_floor_at_high_delays(simulation, gains):
    power = {name: spurious(simulation, values, HIGH) for name, values in gains.items()}
    assert power["bayescal"] < 3 * power["floor"]


def test_hera_cal_is_right_when_the_sky_is_complete(simulation):
    require(find_spec("hera_cal"), "hera_cal is not installed")
    sky = replace(simulation.sky, known=simulation.sky.known + simulation.sky.missing)
    found = methods.by_hera_cal(replace(simulation, sky=sky), CASE.baseline_m)
    for name in "hera_cal", "smoothed":
        assert np.abs(found[name] / simulation.gains.full[0] - 1).max() < 5e-3


def test_delay_power_of_white_noise_is_its_variance():
    noise = np.random.default_rng(1).normal(0, 3, (4000, 20))
    assert delay_power(noise).mean(axis=0) == pytest.approx(9, rel=0.1)


@pytest.mark.parametrize("condition", ["given", "solved"])
def test_error_bars_cover_the_true_gains(condition):
    found = stack([coverage.measure(seed, condition) for seed in range(1, 5)])
    # Four draws hold 60 values of the ripples, but only 12 independent ones of the curves.
    ripples = np.hstack([found["amplitude_ripple"], found["tilt_ripple"]])
    curves = np.hstack([found["amplitude"], found["tilt"]])
    assert 0.5 < coverage.covered(ripples, 0.68).mean() < 0.86
    assert coverage.covered(ripples, 0.95).mean() > 0.8
    assert coverage.covered(curves, 0.95).mean() > 0.7


def test_error_bars_that_ignore_the_missing_sky_do_not_cover():
    simulation, config = coverage.draw(replace(coverage.SCENARIO, sky=coverage.white_sky(5, 2.55)))
    fitted = fit_models(config, {"standard": {"gain_prior": coverage.GAIN_PRIOR}})
    found = coverage.ranks(fitted, "standard", simulation.gains.full[0])
    assert coverage.covered(np.hstack([found["amplitude"], found["tilt"]])[None], 0.95) < 0.4
