"""Beams point where the antennas did: tracking dishes, and the MWA's tiles."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import small
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time
from pyuvdata import UVBeam

from bayescal_ns import BayesCalError
from bayescal_ns.config.load import load_config
from bayescal_ns.offline import offline
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.beams import AiryBeam
from bayescal_ns.sky.pointed import TileBeam

RA_DEG, DEC_DEG = 25.0, 5.0
EAST, NORTH = (0, 1, 2, 3) * 4, tuple(np.repeat([6, 4, 2, 0], 4).tolist())


def towards(azimuth_deg, zenith_deg):
    azimuth, zenith = np.radians([azimuth_deg, zenith_deg])
    across = np.sin(zenith)
    return np.array([[across * np.sin(azimuth), across * np.cos(azimuth), np.cos(zenith)]])


def inputs_of(tmp_path, mount, keywords=None, centre=(RA_DEG, DEC_DEG), model=False, **sections):
    """The data are 2 Jy at the phase centre, far from the zenith, and a little noise."""
    simulated = small.simulation()
    data = simulated.data.copy()
    with offline():
        data.phase(ra=np.radians(centre[0]), dec=np.radians(centre[1]), cat_name="target")
    noise = np.random.default_rng(0).normal(0, 0.01 / np.sqrt(2), (*data.data_array.shape, 2))
    data.data_array[:] = 2 + (data.ant_1_array != data.ant_2_array)[:, None, None] * (
        noise @ [1, 1j]
    )
    data.telescope.name, data.extra_keywords = "Dishes", keywords or {}
    data.telescope.mount_type = [mount] * data.telescope.Nants
    header = "ra_deg,dec_deg,flux_jy,frequency_mhz,spectral_index"
    (tmp_path / "sky.csv").write_text(f"{header}\n{centre[0]},{centre[1]},2,150,0\n")
    config = {
        "data": {"visibilities": data, **({"model": simulated.model} if model else {})},
        "sky": {"known": [tmp_path / "sky.csv"], "nside": 32},
        "calibration": {"mode": "sky"},
        "noise": {"type": "constant", "sigma": 0.01},
    }
    return Inputs(load_config(config | sections))


def beam_of(inputs):
    return make_beam(inputs.config.beam, inputs.dataset.array, inputs.dataset.spans[0])


@pytest.mark.parametrize(
    ("mount", "beam"), [("alt-az", {}), ("equatorial", {}), ("other", {"pointing": "phase_centre"})]
)
def test_a_tracked_source_keeps_its_flux(mount, beam, tmp_path):
    dataset = inputs_of(tmp_path, mount, beam=beam).dataset
    observation = dataset.read(dataset.spans[0])
    assert observation.model == pytest.approx(observation.visibilities, abs=0.05)
    assert any("tracks the phase centre" in note for note in observation.notes)
    with offline():
        site, times = (
            dataset.metadata.telescope.location,
            Time(dataset.spans[0].times_jd, format="jd"),
        )
        seen = SkyCoord(RA_DEG, DEC_DEG, unit="deg").transform_to(
            AltAz(obstime=times, location=site)
        )
    expected = np.vstack(
        [towards(*each) for each in zip(seen.az.deg, 90 - seen.alt.deg, strict=True)]
    )
    assert dataset.spans[0].boresight == pytest.approx(expected, abs=1e-5)


def test_fixed_dishes_stay_at_the_zenith_however_they_are_phased(tmp_path):
    assert isinstance(beam_of(inputs_of(tmp_path, "fixed")), AiryBeam)
    assert isinstance(beam_of(inputs_of(tmp_path, "alt-az", beam={"pointing": "zenith"})), AiryBeam)


@pytest.mark.parametrize(("mount", "cure"), [("other", "phase_centre"), ("phased", "delays")])
def test_an_unknown_pointing_is_never_guessed_in_silence(mount, cure, tmp_path):
    with pytest.raises(BayesCalError, match=f"phased far from the zenith.*{cure}"):
        beam_of(inputs_of(tmp_path, mount))
    notes = inputs_of(tmp_path, mount, model=True).dataset.notes
    assert any("put at the zenith" in note and cure in note for note in notes)


def test_differences_follow_the_tracked_fringe(tmp_path):
    dataset = inputs_of(tmp_path, "alt-az", noise={"type": "differences"}).dataset
    assert np.sqrt(dataset.read(dataset.spans[0]).variance.mean()) == pytest.approx(0.01, rel=0.2)


def test_both_forms_put_the_missing_sky_under_a_tracking_beam(tmp_path):
    model = {"spectrum": "fixed_beta", "sky_prior": {"type": "image", "sigma_k": 0.1}}
    values = []
    for mount, form in ("alt-az", "dense"), ("alt-az", "local"), ("fixed", "dense"):
        inputs = inputs_of(tmp_path, mount, model=True, models={"m": model})
        inputs.config = replace(inputs.config, sky=replace(inputs.config.sky, covariance=form))
        problem = inputs.problems(inputs.prepare(inputs.dataset.spans[0])[0])[0]
        likelihood = (problem.whole_array or problem).likelihood(problem.centre)
        values.append(likelihood.state(0 * problem.starts()[0]).log_det)
    assert values[1] == pytest.approx(values[0], abs=0.01) and abs(values[2] - values[0]) > 1


@pytest.mark.parametrize(("delays", "azimuth", "zenith"), [(EAST, 90, 6.81), (NORTH, 0, 13.72)])
def test_a_tile_points_where_the_observatory_s_grid_says(delays, azimuth, zenith, tmp_path):
    keywords = {"DELAYS": ",".join(map(str, delays))}
    ring = np.vstack([towards(a, z) for a in range(0, 360, 5) for z in np.arange(0.2, 30, 0.5)])
    for beam in {"type": "mwa"}, {"diameter_m": 4.75}:
        inputs = inputs_of(tmp_path, "phased", keywords, beam=beam)
        assert inputs.dataset.spans[0].boresight[:1] == pytest.approx(
            towards(azimuth, zenith), abs=1e-3
        )
        power = beam_of(inputs).power(ring, np.array([150e6]))[0]
        assert ring[power.argmax()] @ towards(azimuth, zenith)[0] > np.cos(np.radians(2))


def test_a_tile_has_the_nulls_of_its_grid_and_of_its_dipoles():
    null = np.degrees(np.arcsin(299792458 / 150e6 / 4.4))
    directions = np.vstack([towards(0, 0), towards(90, null), towards(0, 50), towards(90, 50)])
    east, north = (TileBeam((0,) * 16, feed).power(directions, [150e6])[0] for feed in ("ee", "nn"))
    assert east[:2] == pytest.approx([1, 0], abs=1e-12)
    assert north[2] / east[2] == east[3] / north[3] == pytest.approx(np.cos(np.radians(50)) ** 2)
    assert TileBeam((32,) + (0,) * 15, "ee").power(directions, [150e6])[0, 1] > 1e-3


def test_the_embedded_element_file_is_read_with_the_delays(tmp_path):
    """Each dipole has random spherical waves, so that the delays change the pattern."""
    rng, path = np.random.default_rng(0), tmp_path / "tile.h5"
    modes = [(s, m, n) for n in (1, 2) for m in range(-n, n + 1) for s in (1, 2)]
    waves = rng.uniform(0, [[1], [360]], (2, 16, 2, len(modes)))
    with h5py.File(path, "w") as file:
        file["modes"] = np.array(modes, float).T
        for hz in range(138_000_000, 163_000_000, 6_000_000):
            for feed, dipole in np.ndindex(2, 16):
                file[f"{'XY'[feed]}{dipole + 1}_{hz}"] = waves[feed, dipole]
    beam = {"type": "mwa", "path": path, "delays": list(NORTH)}
    directions = np.vstack([towards(azimuth, 30) for azimuth in (0, 90, 200)])
    ours = beam_of(inputs_of(tmp_path, "phased", beam=beam)).power(directions, np.array([150e6]))
    found = []
    for delays in NORTH, EAST:
        options = {"delays": np.tile(delays, (2, 1)), "pixels_per_deg": 1, "freq_range": [15e7] * 2}
        theirs = UVBeam.from_file(path, **options).efield_to_power(
            calc_cross_pols=False, inplace=False
        )
        power = theirs.data_array[0, list(theirs.polarization_array).index(-6), 0].real
        found.append(power[30, [90, 0, 250]] / power.max())
    assert ours[0] == pytest.approx(found[0], rel=1e-3) != found[1]


@pytest.mark.parametrize(
    ("beam", "message"),
    [
        ({"delays": [0] * 16}, 'belongs to type = "mwa"'),
        ({"type": "mwa", "delays": [0] * 15}, "16 steps"),
        ({"type": "mwa", "diameter_m": 4}, "has its own size"),
    ],
)
def test_settings_that_contradict_each_other(beam, message, tmp_path):
    with pytest.raises(BayesCalError, match=message):
        inputs_of(tmp_path, "phased", beam=beam)
