"""Noise in Jy gives the flags, H and errors of the same noise in raw units, whatever those are."""

from dataclasses import replace

import numpy as np
import pytest
import small
from toy_arrays import simulate

from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.calibration.relative.uncertainty import relative_variance
from bayescal_ns.config.sections import CalibrationSettings
from bayescal_ns.simulate import Layout, Noise
from bayescal_ns.simulate import simulate as simulate_files

NOISE_JY = 0.01
UNITS = pytest.mark.parametrize("unit", [1e-3, 1e3])


def in_jy(observation, unit):
    return replace(
        observation,
        visibilities=unit**2 * observation.visibilities,
        variance=np.full(observation.variance.shape, NOISE_JY**2),
        noise_in_jy=True,
    )


@UNITS
def test_h_has_the_errors_and_chi2_of_the_true_noise(unit):
    bandpass = np.linspace(0.6, 1.4, 10)[:, None]
    raw = simulate(noise=NOISE_JY, gains=simulate().gains[0] * bandpass).observation
    stated = in_jy(raw, unit)
    found, expected = (prepare(each, CalibrationSettings()) for each in (stated, raw))
    assert found[1].redundant_chi2 == pytest.approx(1, abs=0.05) and not found[1].notes
    variance = relative_variance(*expected)
    np.testing.assert_allclose(relative_variance(*found), variance, rtol=0.15)
    departure = np.abs(found[1].relative / expected[1].relative - 1) ** 2
    assert departure.mean() < 0.02 * np.mean(variance)
    assert found[0].noise_in_jy and (found[0].variance == stated.variance).all()


@UNITS
def test_a_faulty_baseline_is_flagged_as_with_the_true_noise(unit):
    raw = simulate(noise=NOISE_JY).observation
    raw.visibilities[..., 40] *= 0.3
    found, expected = (prepare(each, CalibrationSettings())[0] for each in (in_jy(raw, unit), raw))
    assert not found.good[..., 40].any() and (found.good == expected.good).all()


@pytest.mark.slow
def test_the_gains_errors_do_not_depend_on_the_correlator_s_unit(tmp_path):
    plain = small.simulation(array=Layout(rings=2), noise=Noise("radiometer", t_sys_k=400))
    models = {"m": {**small.FIXED, "gain_prior": small.KNOWN_RIPPLES}}
    errors = []
    for unit in (0.01, 30):
        simulated = simulate_files(plain.scenario, sky=plain.sky, gains=unit * plain.gains.full)
        config = small.configure(simulated, models, give_relative=False)
        errors.append(small.run(config, tmp_path / str(unit), quick=True).gains().quality_array)
    np.testing.assert_allclose(*errors, rtol=1e-3)
