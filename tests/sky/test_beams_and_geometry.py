from dataclasses import replace

import healpy
import numpy as np
import pytest
import pyuvdata
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time

from bayescal_ns.config.sections import BeamSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.offline import offline
from bayescal_ns.simulate import Layout, Observing, Scenario
from bayescal_ns.simulate.instrument import make_instrument
from bayescal_ns.sky import geometry
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.beams import AiryBeam, azimuth, zenith_angle
from bayescal_ns.sky.response import response, sum_fringes

FREQS = np.array([160e6, 164.5e6, 169e6])
VECTORS = np.array([[14.6, 0, 0], [21.9, 12.64, 0], [-14.6, 25.29, 0.5]])


@pytest.fixture(scope="module")
def site():
    observing = Observing(integrations=2, integration_s=7200, start_lst_h=5)
    instrument = make_instrument(Scenario(array=Layout(rings=1), observing=observing))
    return instrument.array, instrument.spans[0]


def upward(count):
    enu = np.random.default_rng(0).normal([0, 0, 2], 1, (count, 3))
    enu[:, 2] = np.abs(enu[:, 2])
    enu[0] = 0, 0, 1
    return enu / np.linalg.norm(enu, axis=1, keepdims=True)


def tabulate(kind="efield", freqs=FREQS, **grid):
    grid = grid or {
        "axis1_array": np.radians(np.arange(0, 360, 5.0)),
        "axis2_array": np.radians(np.arange(0, 91, 3.0)),
    }
    return pyuvdata.ShortDipoleBeam().to_uvbeam(freqs, beam_type=kind, **grid)


@pytest.mark.parametrize(
    ("kind", "theirs"), [("airy", pyuvdata.AiryBeam), ("gaussian", pyuvdata.GaussianBeam)]
)
def test_analytic_beams_are_pyuvdatas(site, kind, theirs):
    enu = upward(200)
    expected = theirs(diameter=14.0).power_eval(
        az_array=azimuth(enu), za_array=zenith_angle(enu), freq_array=FREQS
    )
    ours = make_beam(BeamSettings(kind), *site).power(enu, FREQS)
    np.testing.assert_allclose(ours, expected[0, 0].real, atol=1e-12)


def test_fwhm_is_that_of_the_power(site):
    enu = np.array([[np.sin(np.radians(5)), 0, np.cos(np.radians(5))]])
    beam = make_beam(BeamSettings("gaussian", fwhm_deg=10), *site)
    np.testing.assert_allclose(beam.power(enu, FREQS), 0.5)


def test_impossible_analytic_beams_are_refused(site):
    with pytest.raises(BayesCalError, match="no dish diameter"):
        make_beam(BeamSettings(), replace(site[0], diameter_m=None), site[1])
    with pytest.raises(BayesCalError, match="give fwhm_deg"):
        make_beam(BeamSettings("gaussian", diameter_m=1.0), *site).power(upward(2), FREQS)


@pytest.mark.parametrize("kind", ["efield", "power"])
@pytest.mark.parametrize(("polarization", "axis"), [("ee", 0), ("nn", 1), ("xx", 0)])
def test_a_beam_file_gives_the_dipole_pattern(site, tmp_path, kind, polarization, axis):
    table = tabulate(kind)
    # Neither a scale nor a phase that turns from channel to channel may show in the power.
    table.data_array *= np.array([2, -3, 4] if kind == "efield" else [2, 3, 4])[:, None, None]
    table.write_beamfits(str(tmp_path / "beam"))
    span, enu = replace(site[1], polarization=polarization), upward(100)
    beam = make_beam(BeamSettings("file", path=tmp_path / "beam"), site[0], span)
    assert np.abs(beam.power(enu, span.freqs_hz) - (1 - enu[:, axis] ** 2)).max() < 1e-4
    assert beam.aperture_m is None
    assert (beam.stokes(enu, FREQS) is None) == (kind == "power")


def test_a_chromatic_beam_is_interpolated_between_channels(site):
    table = pyuvdata.GaussianBeam(diameter=4.0).to_uvbeam(
        np.arange(100e6, 220e6, 7e6),
        axis1_array=np.radians(np.arange(0, 360, 30.0)),
        axis2_array=np.radians(np.arange(91.0)),
    )
    before, enu, freqs = table.copy(), upward(100), site[1].freqs_hz
    ours = make_beam(BeamSettings("file", path=table), *site).power(enu, freqs)
    exact = make_beam(BeamSettings("gaussian", diameter_m=4.0), *site).power(enu, freqs)
    np.testing.assert_allclose(ours, exact, atol=1e-5)
    assert table == before


def test_a_healpix_beam_may_stop_below_the_horizon(site):
    table = tabulate(nside=32, healpix_pixel_array=np.arange(7000))
    enu = upward(100)
    beam = make_beam(BeamSettings("file", path=table), *site)
    assert np.abs(beam.power(enu, FREQS) - (1 - enu[:, 1] ** 2)).max() < 2e-3
    on_a_grid = make_beam(BeamSettings("file", path=tabulate()), *site)
    np.testing.assert_allclose(beam.stokes(enu, FREQS), on_a_grid.stokes(enu, FREQS), atol=2e-3)
    assert not beam.notes


def test_a_beam_that_stops_short_is_zero_beyond_and_noted(site):
    table = tabulate().select(axis2_inds=np.arange(11), inplace=False)
    enu = upward(100)
    beam = make_beam(BeamSettings("file", path=table), *site)
    assert np.array_equal(beam.power(enu, FREQS)[0] > 0, zenith_angle(enu) < np.radians(30))
    assert "ends 30°" in beam.notes[0]


def test_unusable_beam_files_are_refused(site, tmp_path):
    (tmp_path / "junk.fits").write_text("junk")
    for source, words in [
        (tabulate(freqs=FREQS[:2]), r"covers 160–164\.5 MHz, but 160–169 MHz is needed"),
        (tabulate().select(feeds=["x"], inplace=False), "no beam for polarisation nn"),
        (tabulate().select(axis1_inds=np.arange(30), inplace=False), "every azimuth"),
        (tmp_path / "junk.fits", "not readable"),
        (tmp_path / "absent.fits", "check the path"),
    ]:
        with pytest.raises(BayesCalError, match=words):
            make_beam(BeamSettings("file", path=source), *site)


@offline()
def test_rotations_and_aberration_match_astropy(site):
    array, span = site
    place = EarthLocation.from_geodetic(array.longitude * units.rad, array.latitude * units.rad)
    icrs = geometry.pixel_directions(2)
    sky = SkyCoord(*icrs.T, representation_type="cartesian")
    for rotation, time in zip(geometry.rotations(array, span), span.times_jd, strict=True):
        seen = sky.transform_to(AltAz(obstime=Time(time, format="jd"), location=place))
        north, east, up = seen.cartesian.xyz.value
        ours = geometry.aberrate(icrs, time) @ rotation.T
        np.testing.assert_allclose(ours, np.column_stack([east, north, up]), atol=5e-6)


def test_jansky_per_kelvin_matches_astropy():
    area = 4 * np.pi / (12 * 64**2) * units.sr
    expected = units.K.to("Jy", equivalencies=units.brightness_temperature(150 * units.MHz, area))
    assert geometry.jansky_per_kelvin(150e6, 64) == pytest.approx(expected)


@pytest.mark.parametrize(
    "freqs", [np.linspace(1e8, 2e8, 300), 1e6 * np.array([150, 151, 152, 155, 156.001]), FREQS[:1]]
)
def test_response_is_the_beam_times_the_fringe(site, freqs):
    rotation, icrs, beam = geometry.rotations(*site)[0], geometry.pixel_directions(4), AiryBeam(2.0)
    enu = icrs @ rotation.T
    fringe = np.exp(2j * np.pi * freqs[:, None, None] / 299792458 * (VECTORS @ enu.T))
    expected = beam.power(enu, freqs)[:, None] * fringe * (enu[:, 2] > 0.5)
    ours = response(beam, rotation, icrs, VECTORS, freqs, 60)
    np.testing.assert_allclose(ours, expected, atol=1e-11)


def test_summing_in_chunks_loses_nothing():
    enu = upward(12_000)
    weights = np.random.default_rng(1).normal(size=(3, 2, len(enu)))
    fringe = np.exp(2j * np.pi * FREQS[:, None, None] / 299792458 * (enu @ VECTORS.T))
    ours = sum_fringes(weights, enu, VECTORS, FREQS)
    np.testing.assert_allclose(ours, weights @ fringe, atol=1e-9)


def test_the_default_grid_is_the_coarsest_that_has_converged(site):
    def covariance(nside):
        rotation, icrs = geometry.rotations(*site)[0], geometry.pixel_directions(nside)
        rows = response(AiryBeam(14.0), rotation, icrs, VECTORS, FREQS[-1:], 90)[0] / nside
        rows = np.vstack([rows.real, rows.imag])
        return rows @ rows.T

    assert geometry.default_nside(30, 14, 169e6) == 64
    coarse, default, fine = map(covariance, (32, 64, 128))
    assert np.abs(default - fine).max() < 1e-4 * fine.max() < np.abs(coarse - fine).max()


@pytest.mark.parametrize("nside", [1, 2, 7, 16, 33])
def test_the_pixels_are_healpy_s(nside):
    expected = np.column_stack(healpy.pix2vec(nside, np.arange(12 * nside**2)))
    assert geometry.pixel_directions(nside) == pytest.approx(expected, abs=1e-13)
