from dataclasses import replace

import numpy as np
import pytest
from toy_arrays import SPACING, full_gains, gain_errors, hexagon, rms, scattered, simulate

from bayescal_ns.calibration.delays import Band
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.calibration.start.ramps import aliases, climb, search_tilts, turned
from bayescal_ns.config.sections import CalibrationSettings
from bayescal_ns.errors import BayesCalError

MODES = pytest.mark.parametrize("mode", ["redundant", "sky"])


def tilted(seed, **options):
    """Return cross products turned by a random ramp, their design, band and that ramp."""
    toy = simulate(seed=seed, **options)
    observation = toy.observation
    band, design = Band(observation.span.freqs_hz), -observation.vectors[:, :2]
    ramp = np.random.default_rng(seed).uniform(-1, 1, (2, 2))
    cross = (toy.sky * observation.model.conj()).sum(axis=0)
    return turned(cross, design, band.steps, -ramp), design, band, ramp


@pytest.mark.parametrize(
    "options",
    [
        {"longest": 30},
        {"positions": hexagon(3), "channels": 20, "spacing_mhz": 1.5625},
        {"positions": hexagon(1), "channels": 3, "times": 1},
        {"channels": 1, "times": 1},
    ],
)
def test_no_optimum_beats_the_one_found(options):
    for seed in range(8):
        cross, design, band, truth = tilted(seed, missing=0.5, **options)
        found = search_tilts(cross, design, band)
        near_truth = climb(cross, design, band.steps, truth, 200)
        scores = [turned(cross, design, band.steps, r).real.sum() for r in (found, near_truth)]
        assert scores[0] >= scores[1] * (1 - 1e-9)


def test_the_alias_nearest_zero_is_chosen():
    for seed in range(5):
        cross, design, band, _ = tilted(seed, channels=11, missing=0)
        shifts = aliases(design)
        nearest = np.sort(np.linalg.norm(shifts, axis=1))[1]
        assert nearest == pytest.approx(2 * np.pi / (SPACING * 0.75**0.5))
        for row in search_tilts(cross, design, band):
            assert np.linalg.norm(row) <= np.linalg.norm(row + shifts, axis=1).min() + 1e-12


@MODES
def test_the_reference_is_a_scale_and_a_ramp_near_the_truth(mode):
    toy = simulate(mode=mode, missing=0.4, channels=16, spacing_mhz=1.5625, delay_ns=700)
    observation, calibration = prepare(toy.observation, CalibrationSettings(mode=mode))
    assert rms(gain_errors(toy, observation, full_gains(calibration))) < 0.2
    assert not np.ptp(calibration.reference_amplitude, axis=1).any()
    np.testing.assert_allclose(np.diff(calibration.reference_phase, 2), 0, atol=1e-9)
    assert not calibration.notes


def test_sky_mode_has_a_curve_for_each_antenna_and_no_mean_phase():
    toy = simulate(scattered(9), mode="sky", missing=0, ripple=0, noise=1e-7)
    observation, calibration = prepare(toy.observation, CalibrationSettings(mode="sky"))
    assert calibration.basis.phase_names == calibration.basis.amplitude_names
    assert calibration.basis.phase_names == observation.array.names
    assert (calibration.relative == 1).all()
    assert not calibration.solved
    np.testing.assert_allclose(calibration.reference_phase.mean(axis=0), 0, atol=1e-12)
    assert rms(gain_errors(toy, observation, full_gains(calibration))) < 5e-3


def test_an_antenna_left_alone_by_the_baseline_cut():
    positions = np.concatenate([hexagon(1), [[4 * SPACING, 0, 0]]])
    toy = simulate(positions, mode="sky", fit_m=30)
    observation, calibration = prepare(toy.observation, CalibrationSettings(mode="sky"))
    assert observation.flagged == {"antenna outside the fit": 7 * 40}
    assert not calibration.relative_good[..., 7].any()
    assert "A7" in calibration.notes[0]


def test_band_edges_without_gain_do_not_set_the_scale():
    bandpass = np.where(np.arange(12) < 2, 0.02, 1.0)[:, None]
    observation = simulate(gains=bandpass * np.ones(19), channels=12, missing=0).observation
    # The receiver's own noise does not fall as far as the gain does.
    observation = replace(observation, variance=observation.variance * bandpass**-1.5)
    calibration = prepare(observation, CalibrationSettings())[1]
    assert np.abs(calibration.reference_amplitude).max() < 0.05


@MODES
@pytest.mark.parametrize("missing", [0, 0.5])
def test_a_conjugated_model_is_refused(mode, missing):
    observation = simulate(mode=mode, missing=missing).observation
    observation = replace(observation, model=observation.model.conj())
    with pytest.raises(BayesCalError, match="conjugate of the model fits"):
        prepare(observation, CalibrationSettings(mode=mode))


@MODES
def test_a_model_of_another_sky_is_noted(mode):
    observation, other = (simulate(mode=mode, seed=s, channels=20).observation for s in (0, 1))
    calibration = prepare(replace(observation, model=other.model), CalibrationSettings(mode=mode))[
        1
    ]
    assert any("hardly correlates" in note for note in calibration.notes)


def test_fitted_baselines_that_span_a_coarser_lattice_are_noted():
    observation = simulate().observation
    doubled = np.abs(np.linalg.norm(observation.vectors, axis=1) - 2 * SPACING) < 0.1
    calibration = prepare(replace(observation, in_fit=doubled), CalibrationSettings())[1]
    assert any("do not determine the phases" in note for note in calibration.notes)


def test_a_model_of_zeros_is_refused():
    observation = simulate().observation
    with pytest.raises(BayesCalError, match="zero on every good sample"):
        prepare(replace(observation, model=0 * observation.model), CalibrationSettings())
