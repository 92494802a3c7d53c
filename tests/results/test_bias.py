"""The bias of the delay power spectrum."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import small
from astropy.cosmology import Planck18
from scipy.signal.windows import blackmanharris

from bayescal_ns import BayesCalError
from bayescal_ns.cli import main
from bayescal_ns.results.store import Store
from bayescal_ns.simulate import Gains, Observing

PRIOR = {"type": "antenna", "bandpass_ripple": 1e-2, "bandpass_slope": 2.0, "scale_mhz": 3.0}
PRIOR |= {"amplitude_departure": 0.03, "phase_departure": 0.03, "reflection_size": 0.02}


def observed():
    gains = Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0))
    return small.simulation(observing=Observing(150.0, 0.5, 24, 1, 10.0), gains=gains)


def fitted(folder, **calibration):
    config = small.configure(observed(), {"m": {"gain_prior": PRIOR}}, sampler={"processes": 1})
    config["data"]["model"] = observed().complete_model
    config["sky"] = {"covariance": "local"}
    return small.run(config | {"calibration": {"mode": "sky", **calibration}}, folder, quick=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("bias"))


def test_it_is_the_power_that_draws_of_the_gains_add_to_the_visibilities(run):
    table, model = run.bias(), observed().complete_model
    rows = table[(table.baseline_m < 15) & (table.north_m.abs() < 1)]
    positions = dict(enumerate(model.telescope.get_enu_antpos()))
    vector = [rows.east_m.iloc[0], 0, 0]
    pairs = [
        (p, q)
        for p in positions
        for q in positions
        if np.allclose(positions[q] - positions[p], vector, atol=0.1)
    ]
    ratios = np.array([each.gain_array[..., 0, 0] for each in run.gain_draws(100)])
    ratios /= run.gains().gain_array[..., 0, 0]
    added = [(ratios[:, p] * ratios[:, q].conj() - 1) * model.get_data(p, q) for p, q in pairs]
    taper = blackmanharris(24)
    spectra = np.fft.fftshift(np.fft.fft(taper * np.array(added)), -1) / np.linalg.norm(taper)
    assert set(rows.n_baselines) == {len(pairs)} == {4}
    np.testing.assert_allclose(rows.bias_jy2, (abs(spectra) ** 2).mean(axis=(0, 1)), rtol=0.35)
    of_average = (abs(spectra.mean(axis=0)) ** 2).mean(axis=0)
    np.testing.assert_allclose(rows.average_bias_jy2, of_average, rtol=0.35)
    assert len(table) == 9 * 24


def test_a_joined_run_has_the_same_bias_and_white_voxels_have_their_volume(run, tmp_path):
    joined = fitted(tmp_path, join=True)
    rows = joined.bias().merge(run.bias(), on=["east_m", "north_m", "delay_ns"])
    assert len(rows) == 24
    np.testing.assert_allclose(rows.bias_mk2_x, rows.bias_mk2_y, rtol=0.5)

    signal_jy2 = np.mean(Store(tmp_path).load_fit(joined.fits[0]).signal_jy[10:14] ** 2)
    redshifts = 1420.406 / np.array([156.0, 155.75, 155.5]) - 1
    near, middle, far = Planck18.comoving_distance(redshifts).value * Planck18.h
    voxel = (far - near) * middle**2 * 4 * np.pi / (12 * 64**2)
    row = rows.iloc[13]
    assert signal_jy2 * row.bias_mk2_x / row.bias_jy2_x == pytest.approx(100 * voxel, rel=0.02)
    assert row.k_parallel_x == pytest.approx(2 * np.pi / (24 * (far - near)), rel=0.01)


def test_the_command_writes_the_table_of_a_band_and_keeps_a_file(run, tmp_path, capsys):
    line = ["bias", str(run.folder), "--output", str(tmp_path / "b.csv")]
    assert main([*line, "--frequency-mhz", "152", "158"]) == 0
    found, expected = pd.read_csv(tmp_path / "b.csv"), run.bias(frequency_mhz=(152, 158))
    np.testing.assert_allclose(found.bias_mk2, expected.bias_mk2)
    assert set(found.frequency_mhz) == {155.0} and set(found.model) == {"m"}
    assert main(line) != 0 and "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("band", [(150, 151), (160, 150), 150, (1, 2, 3)])
def test_a_band_with_no_delay_spectrum_is_refused(run, band):
    with pytest.raises(BayesCalError, match=r"a wider or cleaner band|a low and a high"):
        run.bias(frequency_mhz=band)


def test_a_folder_with_no_beam_gives_janskys_alone(tmp_path, caplog):
    run, store = fitted(tmp_path), Store(tmp_path)
    store.save_fit(replace(store.load_fit(run.fits[0]), omega_pp=None))
    table = run.bias()
    assert table.bias_mk2.isna().all() and (table.bias_jy2 > 0).all()
    assert "kept no beam" in caplog.text
