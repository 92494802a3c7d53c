"""Coupling and crosstalk from end to end: the gains, the evidence, and `apply --subtract`."""

from functools import cache

import numpy as np
import pytest
import small
from pyuvdata import UVData
from scipy.constants import speed_of_light

from bayescal_ns.cli import main
from bayescal_ns.simulate import Gains, Layout, Noise, Observing

pytestmark = pytest.mark.slow

PRIOR = {"type": "antenna", "bandpass_ripple": 1e-4, "bandpass_slope": 2.0, "scale_mhz": 20.0}
PRIOR |= {"amplitude_departure": 0.03, "phase_departure": 0.03, "reflections": "none"}
PRIOR |= {"reflection_size": 1e-5}
TERMS = "mutual_coupling", "crosstalk"


@cache
def clean():
    return small.simulation(
        array=Layout(rings=2),
        observing=Observing(150.0, 0.5, 24, 2, 10.0),
        gains=Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0)),
        noise=Noise(sigma=0.2),
    )


def added_jy(term):
    """Return (row, channel). The coupling is 2% between neighbours, with a dipole's pattern."""
    model, freqs = clean().complete_model, clean().data.freq_array
    p, q, data = model.ant_1_array, model.ant_2_array, model.data_array[..., 0]
    if term == "crosstalk":
        rng = np.random.default_rng(0)
        turns = rng.uniform(300e-9, 800e-9, (19, 19, 1)) * freqs + rng.random((19, 19, 1))
        return 2 * np.exp(2j * np.pi * turns[p, q]) * (p != q)[:, None]
    positions = model.telescope.get_enu_antpos()
    offsets = positions[:, None] - positions
    lengths = np.linalg.norm(offsets, axis=-1)
    pattern = 0.6 * offsets[..., 0] ** 2 / np.where(lengths > 0, lengths, np.inf) ** 3
    coupling = pattern * np.exp(
        2j * np.pi * freqs[:, None, None] * (lengths / speed_of_light + 3e-8)
    )
    time, sky = (
        np.unique(model.time_array, return_inverse=True)[1],
        np.zeros((2, 24, 19, 19), complex),
    )
    sky[time, :, p, q], sky[time, :, q, p] = data, data.conj()
    sky[..., range(19), range(19)] = 300.0
    return (coupling @ sky + sky @ coupling.conj().mT)[time, :, p, q] * (p != q)[:, None]


def fitted(folder, term, models, phased=False, **sections):
    data, gains = clean().data.copy(), clean().true_gains.gain_array[:, :, 0, 0]
    if term:
        products = gains[data.ant_1_array] * gains[data.ant_2_array].conj()
        data.data_array[..., 0] += products * added_jy(term)
    if phased:
        data.phase(ra=data.lst_array[0] + 0.02, dec=data.telescope.location.lat.rad, cat_name="a")
        data.conjugate_bls("ant2<ant1")
    folder.mkdir(exist_ok=True)
    data.write_uvh5(folder / "raw.uvh5")
    models = {name: {"gain_prior": PRIOR, "errors": errors} for name, errors in models.items()}
    config = small.configure(clean(), models, sampler={"processes": 1}, **sections)
    config["data"] |= {"visibilities": folder / "raw.uvh5", "model": clean().complete_model}
    del config["data"]["baseline_m"]
    config["sky"], config["beam"] = {"covariance": "local"}, {"pointing": "zenith"}
    # So loud a coupling would flag a baseline or two, and leave their copies in the others.
    config["calibration"] = {
        "mode": "sky",
        "flag_outliers": False,
        **sections.get("calibration", {}),
    }
    return small.run(config, folder / "run", quick=True)


def residual_jy(run, *options):
    """Return the rms of the calibrated data less the true sky."""
    path = run.folder.parent / "calibrated.uvh5"
    assert main(["apply", str(run.folder), "--output", str(path), "--overwrite", *options]) == 0
    data, model = UVData.from_file(path), clean().complete_model
    if data.phase_center_catalog != clean().data.phase_center_catalog:
        data.unproject_phase()
    pairs = [(p, q) for p, q in model.get_antpairs() if p != q]
    return np.sqrt(np.mean([abs(data.get_data(e) - model.get_data(e)) ** 2 for e in pairs]))


@pytest.fixture(scope="module")
def without(tmp_path_factory):
    always = {term: [{"type": term, "always": True}] for term in TERMS}
    return fitted(tmp_path_factory.mktemp("clean"), None, {"none": [], "both": TERMS, **always})


def test_the_evidence_prefers_neither_where_it_is_absent(without, caplog, capsys):
    log_z = without.table.set_index("model").log_z
    assert log_z["both"] == pytest.approx(log_z["none"], abs=0.01)
    assert max(log_z[term] for term in TERMS) < log_z["none"] + 1
    plain = residual_jy(without, "--model", "both")
    assert residual_jy(without, "--model", "both", "--subtract", "crosstalk") == plain
    assert "found no crosstalk" in caplog.text + "".join(capsys.readouterr())
    line = ["apply", str(without.folder), "--output", str(without.folder.parent / "other.uvh5")]
    assert main([*line, "--model", "none", "--subtract", "crosstalk"]) != 0
    assert 'add "crosstalk" to its errors' in capsys.readouterr().err


@pytest.mark.parametrize("term", TERMS)
def test_each_is_found_and_is_subtracted_from_a_phased_file(term, without, tmp_path):
    run = fitted(tmp_path, term, {name: [name] for name in TERMS}, phased=True)
    assert run.table.model[0] == term and run.table.log_bayes_factor[1] < -100
    error, least = (small.gain_error(e, clean()) for e in (run.gains(), without.gains("none")))
    assert error < 3 * least  # the crosstalk is ten times the noise
    noise = residual_jy(without, "--model", "none")
    assert residual_jy(run) > 5 * noise
    assert residual_jy(run, "--subtract", term) < 1.1 * noise


def test_a_joined_run_subtracts_its_pieces_coupling(without, tmp_path):
    cuts = {"window_channels": 8, "average_s": 60.0}
    models, term = {"m": TERMS}, "mutual_coupling"
    run = fitted(tmp_path, term, models, data=cuts, calibration={"join": True})
    assert residual_jy(run, "--subtract", term) < 1.2 * residual_jy(without, "--model", "none")
