"""One observation, saved in random ways, must come out of `run` and `apply` the same."""

from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
from conftest import require
from observation_support import build, save

import bayescal_ns
from bayescal_ns.cli import main
from bayescal_ns.observation.files import read_visibilities
from bayescal_ns.observation.messages import quiet
from bayescal_ns.offline import offline

FORMATS = ("uvh5", "uvfits", "ms", "miriad")
FREQS = 150e6 + 1e5 * np.arange(6)
NOISE_JY = 0.2
LOST_ROWS = [3, 40, 41]
SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 7))]


@cache
def observation():
    model, rng = build(freqs=FREQS), np.random.default_rng(0)
    model.select(ant_str="cross")
    data = model.copy()
    phases = rng.uniform(-3, 3, (7, 1, 2)) + rng.normal(0, 0.02, (7, 1, 2)) * np.arange(6)[:, None]
    gains = np.exp(rng.normal(0, 0.1, (7, 1, 2)) + 1j * phases)
    data.data_array += NOISE_JY / 2**0.5 * rng.normal(size=(*data.data_array.shape, 2)) @ [1, 1j]
    data.data_array *= gains[data.ant_1_array] * gains[data.ant_2_array].conj()
    data.vis_units, data.pol_convention = "uncalib", None
    data.flag_array[LOST_ROWS] = True
    return data, model


def saved_at_random(data, kind, stem, rng):
    data = data.copy()
    if rng.random() < 0.5:
        data.select(blt_inds=np.flatnonzero(~data.flag_array.all(axis=(1, 2))))
    if share := rng.choice([0, 0.5, 1]):
        data.conjugate_bls(np.flatnonzero(rng.random(data.Nblts) < share))
    if kind != "uvh5" or rng.random() < 0.5:
        data.phase(ra=rng.uniform(-0.3, 0.3) % (2 * np.pi), dec=-0.4, cat_name="field")
    times = np.unique(data.time_array)
    splits = [
        [{}],
        [{"times": times[3:]}, {"times": times[:3]}],
        [{"freq_chans": [4, 5]}, {"freq_chans": [0, 1, 2, 3]}],
        [{"polarizations": [-6]}, {"polarizations": [-5]}],
    ]
    paths = []
    for index, selection in enumerate(splits[rng.integers(len(splits))]):
        # pyuvdata can take partly conjugated rows for rectangular ones, and then fails its check.
        part = data.select(**selection, inplace=False, run_check=False)
        part.blts_are_rectangular, part.time_axis_faster_than_bls = False, None
        part.reorder_blts(rng.permutation(part.Nblts))
        if kind == "uvh5":
            part.reorder_freqs(channel_order=rng.permutation(part.Nfreqs))
        elif rng.random() < 0.5:
            part.reorder_freqs(channel_order="-freq")
        paths.append(save(part, stem.with_name(f"{stem.name}{index}.{kind}"), kind))
    return paths


def calibrated(folder, data, model, unit, mode):
    """Return the calibrated visibilities by time, antennas, frequency and polarisation."""
    config = {
        "data": {"visibilities": data, "model": model},
        "calibration": {"mode": mode},
        "noise": {"type": "constant", "sigma": NOISE_JY * unit},
        "models": {"standard": {"gain_prior": "independent"}},
    }
    bayescal_ns.run(config, folder / "run", quick=True, progress=False, report=False)
    assert main(["apply", str(folder / "run"), "--output", str(folder / "out.uvh5")]) == 0
    found, clean = read_visibilities(folder / "out.uvh5", "output"), observation()[0]
    with offline(), quiet():
        if found.phase_center_catalog[found.phase_center_id_array[0]]["cat_type"] != "unprojected":
            found.unproject_phase()
        found.conjugate_bls("ant1<ant2")
        found.reorder_freqs(channel_order="freq")
        found.reorder_pols("AIPS")
    np.testing.assert_allclose(found.freq_array, FREQS)
    values = np.full((4, 7, 7, 6, 2), np.nan, complex)
    when = np.rint((found.time_array - clean.time_array[0]) * 8640).astype(int)
    values[when, found.ant_1_array, found.ant_2_array] = np.where(
        found.flag_array, np.nan, found.data_array
    )
    return values


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    @cache
    def in_mode(mode):
        folder = tmp_path_factory.mktemp(mode)
        data, model = (save(each, folder / f"{i}.uvh5") for i, each in enumerate(observation()))
        return calibrated(folder, data, model, 1.0, mode)

    return in_mode


@pytest.mark.parametrize("seed", SEEDS)
def test_calibrated_data_do_not_depend_on_how_the_input_was_saved(seed, expected, tmp_path):
    require(find_spec("casacore"), "python-casacore is not installed")
    rng, mode = np.random.default_rng(seed), "sky" if seed <= 4 else "redundant"
    data, model = (each.copy() for each in observation())
    unit = 10 ** rng.uniform(-9, 6)
    data.data_array *= unit
    with offline(), quiet():
        data_paths = saved_at_random(data, FORMATS[seed % 4], tmp_path / "data", rng)
        model_paths = saved_at_random(model, rng.choice(FORMATS), tmp_path / "model", rng)
    found = calibrated(tmp_path, data_paths, model_paths, unit, mode)
    np.testing.assert_allclose(found, expected(mode), atol=0.02 * NOISE_JY)

    truth = observation()[1]
    solved = found[np.repeat(np.arange(4), 21), truth.ant_1_array, truth.ant_2_array]
    assert np.isnan(solved[LOST_ROWS]).all() and np.isfinite(solved).sum() == 81 * 12
    assert np.sqrt(np.nanmean(np.abs(solved - truth.data_array) ** 2)) < 1.5 * NOISE_JY
