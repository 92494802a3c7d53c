from dataclasses import replace

import healpy
import numpy as np
import pytest
from pyuvdata import ShortDipoleBeam, UVCal, UVData
from pyuvdata.utils import uvcalibrate

from bayescal_ns.config.load import load_config
from bayescal_ns.config.sections import BeamSettings, KnownSky, SkySettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.dataset import Dataset
from bayescal_ns.offline import offline
from bayescal_ns.simulate import (
    Diffuse,
    Gains,
    Layout,
    Noise,
    Observing,
    Reflection,
    Scenario,
    Signal,
    Sky,
    Sources,
    simulate,
)
from bayescal_ns.simulate.emission import draw_maps, draw_sources
from bayescal_ns.simulate.gains import draw_gains
from bayescal_ns.simulate.layout import antenna_positions, find_baselines
from bayescal_ns.sky.beams import AiryBeam
from bayescal_ns.sky.geometry import aberrate, jansky_per_kelvin, pixel_directions, rotations
from bayescal_ns.sky.known import KnownSkyModel
from bayescal_ns.sky.response import response

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SMALL = Scenario(
    array=Layout(rings=2),
    observing=Observing(integrations=3, start_lst_h=23.99, polarizations=("ee", "nn")),
    sky=Sky(
        known=(Diffuse(120, 16),),
        missing=(Diffuse(12, 16, beta=2.8),),
        sources=Sources(per_sr=30, flux_limit_jy=0),
    ),
    signal=Signal(nside=16),
    gains=Gains(
        scale=3.0,
        bandpass=(0.1, -0.2),
        reflections=(Reflection(0.02, 300, 30),),
        amplitude_drift_per_h=0.1,
        tilt_drift_per_h=(0.01, 0.0),
    ),
)
PLAIN = Gains(1, (), 0, 0, 0, (), (0,), (0,))


@pytest.fixture(scope="module")
def small():
    return simulate(SMALL)


def noise_of(simulation):
    p, q = simulation.instrument.baselines.pairs.T
    sky, gains = simulation.sky, simulation.gains.full
    clean = simulation.instrument.baselines.expand(sky.known + sky.missing + sky.signal)
    return simulation.visibilities - gains[..., p] * gains[..., q].conj() * clean


def open_dataset(source):
    config = load_config(source)
    return config, Dataset(config.data, config.calibration, config.noise)


def test_the_default_is_the_reference_case():
    simulation = simulate()
    vectors = simulation.instrument.baselines.vectors
    assert len(simulation.instrument.array.numbers) == 37
    assert (len(vectors), np.sum(np.linalg.norm(vectors, axis=1) < 30)) == (63, 9)
    assert len(simulation.missing_map) == 12 * 64**2
    assert simulation.known_map.std() == pytest.approx(120, rel=0.02)
    assert simulation.missing_map.std() == pytest.approx(12, rel=0.02)


def test_the_missing_visibilities_are_the_response_to_the_missing_map(small):
    array, span = small.instrument.array, small.instrument.spans[0]
    np.testing.assert_allclose(span.lsts[0], 23.99 * np.pi / 12, atol=1e-6)
    seen = response(
        AiryBeam(14.0),
        rotations(array, span)[2],
        aberrate(pixel_directions(16), span.times_jd[2]),
        small.instrument.baselines.vectors,
        span.freqs_hz,
    )
    scale = jansky_per_kelvin(span.freqs_hz, 16) * (span.freqs_hz / 164.5e6) ** -2.8
    expected = scale[:, None] * (seen @ small.missing_map)
    np.testing.assert_allclose(small.sky.missing[1, 2], expected, atol=1e-9)


@offline()
def test_the_written_truth_calibrates_the_written_data(small, tmp_path):
    quiet = small.redraw(noise=Noise(sigma=1e-9))
    config, dataset = open_dataset(quiet.write(tmp_path))
    data, complete, signal = (
        UVData.from_file(tmp_path / f"{name}.uvh5")
        for name in ("obs", "truth/complete_model", "truth/signal")
    )
    calibrated = uvcalibrate(data, UVCal.from_file(tmp_path / "truth/gains.calh5"), inplace=False)
    cross = data.ant_1_array != data.ant_2_array
    left = (calibrated.data_array - complete.data_array)[cross]
    np.testing.assert_allclose(left, signal.data_array, atol=1e-7)
    assert left.std() > 1e-3
    assert Scenario.read(tmp_path / "truth/scenario.toml") == quiet.scenario
    relative = UVCal.from_file(config.calibration.relative_gains)
    np.testing.assert_array_equal(relative.gain_array.T, quiet.gains.relative)

    observation = dataset.read(dataset.spans[0])
    assert observation.in_fit.sum() == 9
    files = (KnownSky(tmp_path / "known_sky.fits", beta=2.55), tmp_path / "known_sources.csv")
    from_files = KnownSkyModel(SkySettings(known=files), config.beam)
    expected = from_files(observation.array, observation.span, observation.vectors)
    np.testing.assert_allclose(observation.model, expected, atol=1e-4)


def test_a_beam_in_memory_gives_each_polarisation_its_own_sky(tmp_path):
    dipoles = ShortDipoleBeam().to_uvbeam(
        np.array([150e6, 180e6]),
        axis1_array=np.radians(np.arange(0, 360, 10.0)),
        axis2_array=np.radians(np.arange(0, 91, 5.0)),
    )
    sky = Sky(known=(), missing=(), sources=Sources(per_sr=3))
    simulation = simulate(replace(SMALL, sky=sky, beam=BeamSettings("file", path=dipoles)))
    config = load_config(simulation.write(tmp_path))
    model = KnownSkyModel(SkySettings(known=(tmp_path / "known_sources.csv",)), config.beam)
    instrument = simulation.instrument
    for span, known in zip(instrument.spans, simulation.sky.known, strict=True):
        expected = model(instrument.array, span, instrument.baselines.vectors)
        np.testing.assert_allclose(known, expected, atol=1e-8)
    assert not np.allclose(*simulation.sky.known, rtol=0.01)


def test_nothing_is_overwritten(small, tmp_path):
    (tmp_path / "run.toml").write_text("mine")
    with pytest.raises(BayesCalError, match=r"run\.toml: already exists"):
        small.write(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    with pytest.raises(BayesCalError, match="choose another folder"):
        small.write(tmp_path / "run.toml")


@pytest.mark.parametrize(
    "noise",
    [
        Noise(sigma=2.0),
        Noise(sigma=2.0, scales_with_gain=True),
        Noise(sigma=2.0, receiver_sigma=3.0),
        Noise("radiometer", t_sys_k=300),
    ],
)
def test_the_autocorrelations_predict_the_noise(small, noise):
    simulation = small.redraw(noise=noise)
    autos = np.array([simulation.data.get_data(each, each, "nn").real for each in range(19)])
    p, q = simulation.instrument.baselines.pairs.T
    variance = np.moveaxis(autos[p] * autos[q], 0, -1) / (1e6 * 100)
    assert np.mean(np.abs(noise_of(simulation)[1]) ** 2 / variance) == pytest.approx(1, abs=0.05)


def test_noise_levels(small):
    # 2kT/(A √(Δν τ)) for 300 K, a 14 m dish, 1 MHz and 100 s is 0.538 Jy.
    radiometer = small.redraw(gains=replace(PLAIN, scale=2), noise=Noise("radiometer", t_sys_k=300))
    assert noise_of(radiometer).std() == pytest.approx(4 * 0.538, rel=0.02)
    noise = Noise(sigma=1.0, scales_with_gain=True, receiver_sigma=3.0, autos=False)
    both = small.redraw(gains=replace(PLAIN, scale=2), noise=noise)
    assert noise_of(both).std() == pytest.approx(5, rel=0.02)
    assert np.all(both.data.ant_1_array != both.data.ant_2_array)
    assert load_config(both.config()).competitors["standard"].noise.receiver_sigma == 3.0


@pytest.mark.parametrize("own", [False, True])
def test_relative_gains_tell_no_degenerate_ripple(small, own):
    truth = simulate(SMALL, sky=small.sky, gains=small.gains.full).gains if own else small.gains
    positions = small.instrument.array.positions
    degenerate = np.sqrt(truth.amplitude)[..., None] * np.exp(1j * truth.tilt @ positions.T)
    np.testing.assert_allclose(truth.relative * degenerate, small.gains.full)
    np.testing.assert_allclose(np.log(np.abs(truth.relative)).mean(axis=-1), 0, atol=1e-12)
    gradient = np.unwrap(np.angle(truth.relative), axis=2) @ positions
    np.testing.assert_allclose(np.diff(gradient, 2, axis=2), 0, atol=1e-9)
    np.testing.assert_allclose(np.diff(gradient, axis=1), 0, atol=1e-9)


def test_ripples_are_drawn_from_the_fourier_prior(small):
    draws = [draw_gains(Gains(), small.instrument, seed) for seed in range(150)]
    amplitude = np.fft.rfft([each.amplitude[:, 0] for each in draws]).reshape(-1, 6) / 10
    assert amplitude[:, 0].real.mean() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(amplitude.real.std(axis=0), [0.1, *[5e-4] * 4, 1e-3], rtol=0.15)
    np.testing.assert_allclose(amplitude.imag.std(axis=0)[1:5], 5e-4, rtol=0.15)
    tilt = np.fft.rfft([each.tilt[:, 0, :, 1] for each in draws]).reshape(-1, 6) / 10
    np.testing.assert_allclose(np.abs(tilt.real).max(axis=0), [0.01, *[5e-4] * 4, 1e-3], rtol=0.03)


def test_a_common_reflection_and_a_drift_are_degenerate(small):
    echo = Reflection(0.01, 200, phase_rad=0.0, common=True)
    gains = small.redraw(
        gains=replace(PLAIN, reflections=(echo,), amplitude_drift_per_h=0.36)
    ).gains
    ripple = np.abs(1 + 0.01 * np.exp(2j * np.pi * 200e-9 * small.instrument.freqs_hz)) ** 2
    np.testing.assert_allclose(gains.amplitude[0], np.outer(np.exp([-0.01, 0, 0.01]), ripple))
    np.testing.assert_allclose(np.abs(gains.relative), 1)


def test_each_ingredient_has_its_own_stream(small):
    other = simulate(replace(SMALL, signal=None, sky=replace(SMALL.sky, missing=())))
    np.testing.assert_allclose(other.sky.known, small.sky.known, atol=1e-9)
    np.testing.assert_array_equal(other.gains.full, small.gains.full)
    np.testing.assert_allclose(noise_of(other), noise_of(small), atol=1e-9)
    reseeded = small.redraw(seed=2)
    assert reseeded.sky is small.sky
    assert not np.allclose(reseeded.gains.full, small.gains.full)
    assert np.std(noise_of(reseeded) - noise_of(small)) > 1


def test_own_gains_and_extra_visibilities(small):
    changed = simulate(SMALL, sky=small.sky, gains=2.0, extra=5j)
    np.testing.assert_allclose(noise_of(changed) - noise_of(small), 20j, atol=1e-9)
    with pytest.raises(BayesCalError, match=r"gains: .* \(2, 3, 10, 19\)"):
        simulate(SMALL, sky=small.sky, gains=np.ones(4))
    with pytest.raises(BayesCalError, match="beam: differs"):
        small.redraw(beam=BeamSettings(diameter_m=6))


def test_completeness_splits_one_true_sky():
    (half,), (most,) = (draw_maps(Sky(completeness=c), 1) for c in (0.5, 0.9))
    np.testing.assert_allclose(half.known_k + half.missing_k, most.known_k + most.missing_k)
    assert (half.missing_k.std(), most.missing_k.std()) == pytest.approx((60, 12), rel=0.02)
    assert abs(np.corrcoef(half.known_k, half.missing_k)[0, 1]) < 0.02


@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_a_finer_or_redder_map_keeps_its_stated_rms(slope):
    component = Diffuse(10, 16, beta_scatter=0.1, slope=slope, draw_nside=32)
    (drawn,) = draw_maps(Sky(known=(), missing=(component,)), 1)
    assert healpy.ud_grade(drawn.missing_k, 16).std() == pytest.approx(10, rel=0.04)
    assert (drawn.beta.mean(), drawn.beta.std()) == pytest.approx((2.55, 0.1), abs=0.005)
    power = healpy.anafast(drawn.missing_k)[5:60]
    fitted = np.polyfit(np.log(np.arange(5, 60)), np.log(power), 1)[0]
    assert fitted == pytest.approx(-slope, abs=0.2)


def test_sources_follow_their_counts_and_the_flux_limit_their_completeness():
    drawn = draw_sources(Sources(), 0.7, 1)
    for flux in (1, 4):
        expected = 4 * np.pi * 2300 * (flux**-1.5 - 100**-1.5)
        assert np.sum(drawn.true_jy > flux) == pytest.approx(expected, abs=4 * expected**0.5)
    missing = drawn.true_jy - drawn.known_jy
    assert np.linalg.norm(missing) / np.linalg.norm(drawn.true_jy) == pytest.approx(0.3, abs=1e-3)
    assert missing.max() <= drawn.known_jy[drawn.known_jy > 0].min()


def test_groups_reproduce_every_baseline_however_antennas_are_numbered():
    positions = np.random.default_rng(0).permutation(antenna_positions(Layout(rings=2), 1))
    baselines = find_baselines(positions, 30)
    assert (len(baselines.pairs), len(baselines.vectors)) == (99, 9)
    vectors = positions[baselines.pairs[:, 1]] - positions[baselines.pairs[:, 0]]
    wave = np.array([0.3j, 0.7j, 0])
    fringes = baselines.expand(np.exp(baselines.vectors @ wave))
    np.testing.assert_allclose(fringes, np.exp(vectors @ wave))


def test_a_random_layout_is_configured_for_sky_mode():
    simulation = simulate(replace(SMALL, array=Layout("random", antennas=8)))
    config, dataset = open_dataset(simulation.config())
    assert config.calibration.mode == "sky"
    assert np.linalg.norm(simulation.instrument.baselines.vectors, axis=1).min() >= 14.6
    positions = simulation.instrument.array.positions
    np.testing.assert_allclose(dataset.array.positions, positions, atol=1e-6)


@pytest.mark.parametrize("positions", ['"ants.csv"', "[[0, 0], [10, 5, 1]]"])
def test_given_positions(tmp_path, positions):
    (tmp_path / "ants.csv").write_text("east_m,north_m,up_m\n0,0,\n10,5,1\n")
    (tmp_path / "a.toml").write_text(f'[array]\ntype = "given"\npositions = {positions}\n')
    layout = Scenario.read(tmp_path / "a.toml").array
    np.testing.assert_array_equal(antenna_positions(layout, 1), [[0, 0, 0], [10, 5, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[array]\nring = 2", "did you mean 'rings'"),
        ("[array]\nantennas = 5", 'belongs to type = "random"'),
        ("[array]\nmax_baseline_m = 3", "shortest baseline is 14.6 m"),
        ('[array]\ntype = "random"\nradius_m = 5\nantennas = 3', "do not fit"),
        ('[array]\ntype = "given"\npositions = [[0, 0], [0, 0]]', "coincide"),
        ('[array]\ntype = "given"\npositions = [1, 2]', "not a position"),
        ("[sky]\ncompleteness = 90", "is a fraction"),
        ("[sky]\ncompleteness = 0.9\nknown = []", "remove known and missing"),
        ("[[sky.known]]\nnside = 48", "power of two"),
        ("[sky]\nknown = []\nmissing = []\n[sky.sources]\nmin_jy = 1e-6", "raise it"),
        ("[sky]\nknown = []\nmissing = []\n[gains]\namplitude_sigma = 5", "negative"),
        ("[noise", "not valid TOML"),
    ],
)
def test_faulty_scenarios_are_refused(tmp_path, text, words):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(BayesCalError, match=words):
        simulate(Scenario.read(tmp_path / "a.toml"))
