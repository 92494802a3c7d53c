import warnings
from dataclasses import replace

import numpy as np
import pytest
from pyuvdata import UVCal, UVData
from pyuvdata.utils import uvcalibrate
from toy_arrays import full_gains, per_channel_fit, rms

from bayescal_ns.calibration.files.given import match_gains
from bayescal_ns.calibration.files.write import SpanGains, blank_gains, filled
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.config.sections import CalibrationSettings, DataSettings, NoiseSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.dataset import Dataset
from bayescal_ns.observation.files import read_visibilities
from bayescal_ns.offline import offline

RAW = "zen.2458098.45361.HH.uvh5_downselected"
CONSTANT = NoiseSettings("constant", sigma=2.0)


def hera(shared_data, band):
    folder = shared_data / "hera"
    data = DataSettings((folder / RAW,), tuple(sorted(folder.glob("*RXLS*"))), frequency_mhz=band)
    return Dataset(data, CalibrationSettings(), NoiseSettings())


@pytest.mark.parametrize("kind", ["given", "solved", "sky"])
def test_the_simulated_hexagon_keeps_every_sample(shared_data, kind):
    folder = shared_data / "hexagon"
    settings = CalibrationSettings(
        mode="sky" if kind == "sky" else "redundant",
        relative_gains=folder / "relative.calh5" if kind == "given" else None,
    )
    data = DataSettings((folder / "obs.uvh5",), (folder / "model.uvh5",))
    dataset = Dataset(data, settings, CONSTANT)
    observation, calibration = prepare(dataset.read(dataset.spans[0]), settings)
    assert observation.good.all()
    assert observation.model_good.all()
    assert not calibration.notes
    truth = match_gains(folder / "true_gains.calh5", "truth", observation).gains
    ratio = full_gains(calibration) / truth
    assert rms(np.log(ratio[..., 1:] * ratio[..., :1].conj())) < 0.12


def test_hera_data_calibrate_to_their_model(shared_data, tmp_path):
    dataset, parts, observations = hera(shared_data, (151, 174)), [], {}
    for span in dataset.spans:
        observation, calibration = prepare(dataset.read(span), CalibrationSettings())
        assert observation.good.mean() > 0.97
        assert 2 < calibration.redundant_chi2 < 3.5
        curves = per_channel_fit(observation, calibration)
        tilts = (curves[1:] - calibration.reference_phase) / calibration.basis.radian
        assert np.abs(tilts).max() < 0.25
        assert rms(np.diff(tilts, 2)) < 0.04
        fitted = replace(calibration, reference_amplitude=curves[:1], reference_phase=curves[1:])
        jones, numbers = dataset.polarization_number(span), observation.array.numbers
        parts.append(SpanGains(span, jones, numbers, full_gains(fitted), fitted.relative_good))
        observations[span.polarization] = observation
    cal = filled(blank_gains(dataset.metadata, "redundant", "avg"), parts, "")
    with offline(), warnings.catch_warnings(action="ignore"):
        cal.write_calh5(tmp_path / "gains.calh5")
        raw = UVData.from_file(shared_data / "hera" / RAW, file_type="uvh5")
        uvcalibrate(raw, UVCal.from_file(tmp_path / "gains.calh5"))
    raw.select(freq_chans=range(33, 48))
    for polarization, limit in ("nn", 0.33), ("ee", 0.45):
        observation = observations[polarization]
        keys = [
            (*map(int, pair), polarization) for pair in observation.array.numbers[observation.pairs]
        ]
        used = ~np.stack([raw.get_flags(key) for key in keys], axis=-1)
        used &= observation.model_good[..., observation.group]
        model = observation.model[..., observation.group][used]
        calibrated = np.stack([raw.get_data(key) for key in keys], axis=-1)[used]
        assert rms(calibrated - model) / rms(model) < limit


def test_the_satellite_channel_of_hera_is_flagged(shared_data):
    dataset = hera(shared_data, (125, 150))
    for span in dataset.spans:
        observation, _ = prepare(dataset.read(span), CalibrationSettings())
        kept = observation.good.mean(axis=(0, 2))
        assert kept[24 - 16] == 0
        assert np.delete(kept, 24 - 16).min() > 0.85


def test_mwa_data_need_sky_mode(shared_data):
    files = [(shared_data / "mwa" / f"fhd_1061316296_{kind}.uvh5",) for kind in ("data", "model")]

    def prepared(mode):
        settings = CalibrationSettings(mode=mode)
        dataset = Dataset(DataSettings(*files), settings, CONSTANT)
        return prepare(dataset.read(dataset.spans[0]), settings)

    with pytest.raises(BayesCalError, match=r'too little redundancy.*mode = "sky"'):
        prepared("redundant")
    assert prepared("sky")[0].good.all()


def test_a_hexagon_with_wrong_positions_points_at_them(shared_data):
    files = (shared_data / "odd" / "zen.2457698.40355.xx.HH.uvh5",)
    data = DataSettings(files, (read_visibilities(files, "key"),), frequency_mhz=(150, 155))
    dataset = Dataset(data, CalibrationSettings(), NoiseSettings())
    with pytest.raises(BayesCalError, match="check the antenna positions"):
        prepare(dataset.read(dataset.spans[0]), CalibrationSettings())
