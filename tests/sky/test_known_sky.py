import tracemalloc
from dataclasses import replace

import healpy
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from pyradiosky import SkyModel
from pyuvdata import ShortDipoleBeam

from bayescal_ns.config.sections import BeamSettings, KnownSky, SkySettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.simulate import Layout, Observing, Scenario
from bayescal_ns.simulate.instrument import make_instrument
from bayescal_ns.sky.geometry import pixel_directions, rotations
from bayescal_ns.sky.known import KnownSkyModel
from bayescal_ns.sky.maps import read_map

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEADER = "name,ra_deg,dec_deg,flux_jy,frequency_mhz,spectral_index"
ZERO_SPACING = np.zeros((1, 3))
FREQS = np.array([150e6, 300e6])


@pytest.fixture(scope="module")
def site():
    observing = Observing(channels=2, integrations=1, start_lst_h=2)
    instrument = make_instrument(Scenario(array=Layout(rings=1), observing=observing))
    return instrument.array, instrument.spans[0]


def known(*entries, beam=None):
    return KnownSkyModel(SkySettings(known=entries), beam or BeamSettings())


def said(model, words):
    return any(words in note for note in model.notes)


def points(stokes, directions=None, **options):
    count = stokes.shape[-1]
    lon, lat = healpy.vec2ang(
        pixel_directions(8)[:count] if directions is None else directions, True
    )
    return SkyModel(
        name=[f"s{index}" for index in range(count)],
        skycoord=SkyCoord(lon * units.deg, lat * units.deg),
        stokes=stokes,
        **{"spectral_type": "flat", **options},
    )


def write_map(path, values, header=(("FREQ", 150.0, "MHz"),), **options):
    options = {"coord": "C", "column_units": "K", "dtype": float, **options}
    healpy.write_map(path, values, extra_header=header, **options)
    return path


def test_one_jansky_at_the_zenith_gives_one(site):
    zenith = rotations(*site)[0, 2]
    sky = points(np.outer([1, 0, 0, 0], [1, 5])[:, None] * units.Jy, np.array([zenith, -zenith]))
    np.testing.assert_allclose(known(sky)(*site, ZERO_SPACING), 1, atol=1e-5)


@pytest.mark.parametrize(("polarization", "axis"), [("ee", 0), ("nn", 1)])
@pytest.mark.parametrize("from_file", [False, True])
def test_a_feed_sees_the_projection_of_a_linearly_polarised_wave(
    site, polarization, axis, from_file
):
    array, span = site[0], replace(site[1], polarization=polarization)
    beam = BeamSettings(diameter_m=1e-3)
    if from_file:
        table = ShortDipoleBeam().to_uvbeam(
            span.freqs_hz,
            axis1_array=np.radians(np.arange(0, 360, 5.0)),
            axis2_array=np.radians(np.arange(0, 91, 3.0)),
        )
        beam = BeamSettings("file", path=table)
    rotation, random = rotations(array, span)[0], np.random.default_rng(2)
    for angle in random.uniform(0, np.pi, 4):
        # An ideal feed is a dipole only near the zenith.
        direction = np.append(random.normal(0, 0.6 if from_file else 0.01, 2), 1) @ rotation
        direction /= np.linalg.norm(direction)
        east = np.cross([0, 0, 1], direction) / np.hypot(*direction[:2])
        field = np.cos(angle) * np.cross(direction, east) + np.sin(angle) * east
        stokes = np.reshape([1, np.cos(2 * angle), np.sin(2 * angle), 0], (4, 1, 1))
        seen = known(points(stokes * units.Jy, direction), beam=beam)(array, span, ZERO_SPACING)
        np.testing.assert_allclose(seen, 2 * (rotation @ field)[axis] ** 2, atol=2e-3)


def test_q_and_u_refer_to_the_north_of_their_own_frame(site):
    icrs = SkyCoord([35] * units.deg, [-28] * units.deg)
    along = icrs.directional_offset_by(0.4 * units.rad, 1 * units.arcsec)
    seen = []
    for frame in ("icrs", "galactic"):
        place = icrs.transform_to(frame)
        angle = place.position_angle(along).rad[0]
        stokes = np.reshape([1, np.cos(2 * angle), np.sin(2 * angle), 0], (4, 1, 1)) * units.Jy
        sky = SkyModel(name=["a"], skycoord=place, stokes=stokes, spectral_type="flat")
        seen.append(known(sky)(*site, ZERO_SPACING))
    # North is taken at the aberrated position, which turns it by some 1e-4 rad.
    np.testing.assert_allclose(*seen, rtol=1e-3)


@pytest.mark.parametrize(("polarization", "expected"), [("rr", 1.5), ("ll", 0.5), ("nn", 1.0)])
def test_circular_feeds_see_stokes_v(site, polarization, expected):
    model = known(points(np.reshape([1, 0, 0, 0.5], (4, 1, 1)) * units.Jy, rotations(*site)[0, 2]))
    seen = model(site[0], replace(site[1], polarization=polarization), ZERO_SPACING)
    np.testing.assert_allclose(seen, expected, atol=1e-5)


def test_polarisation_that_cannot_be_modelled_is_noted(site):
    model = known(points(np.reshape([1, 0.5, 0, 0], (4, 1, 1)) * units.Jy, rotations(*site)[0, 2]))
    seen = model(site[0], replace(site[1], polarization="xx"), ZERO_SPACING)
    np.testing.assert_allclose(seen, 1, atol=1e-5)
    assert said(model, "Q, U and V are ignored in xx")


def test_a_table_takes_flux_indices_and_beta_is_a_temperature_index(tmp_path):
    path = tmp_path / "sources"
    path.write_text(f"{HEADER},flux_error_jy\nA,90,0,4,150,-1,0.4\n,0,90,8,300,,\n")
    model = known(KnownSky(path, beta=4.0))
    found = model.sources(FREQS)
    assert found.names == ("A", "sources-2")
    np.testing.assert_allclose(found.directions, [[0, 1, 0], [0, 0, 1]], atol=1e-12)
    np.testing.assert_allclose(found.flux, [[4, 32], [2, 8]])
    np.testing.assert_allclose(found.flux_error, [[0.4, np.nan], [0.2, np.nan]])
    assert model.diffuse_map(8, 150e6) is None
    path.unlink()
    assert model.sources(FREQS).names == found.names


@pytest.mark.parametrize("frame", ["galactic", "ecliptic"])
def test_a_table_in_another_frame(tmp_path, frame):
    path = tmp_path / "sources.csv"
    path.write_text("lon_deg;lat_deg;flux_jy\n10,5;-20;1\n", encoding="utf-16")
    found = known(KnownSky(path, 150, 2.8, frame=frame)).sources(FREQS)
    turn = healpy.Rotator(coord=[frame[0].upper(), "C"])
    np.testing.assert_allclose(
        found.directions[0], turn(healpy.ang2vec(10.5, -20, lonlat=True)), atol=1e-4
    )


@pytest.mark.parametrize(
    ("row", "options", "words"),
    [
        ("a,0,95,1,150,-1", {}, "dec_deg holds 95"),
        ("a,0,0,1,,-1", {}, "set reference_mhz"),
        ("a,0,0,1,0,-1", {}, "not positive"),
        ("a,0,0,1,150,", {}, "set beta"),
        ("a,0,0,1,150,-1", {"beta": 2.5}, "remove beta"),
        ("a,0,0,1,150,-1", {"reference_mhz": 200}, "remove reference_mhz"),
        ("a,0,0,1,150,-1", {"unit": "k"}, "remove unit"),
        ("a,0,0,bright,150,-1", {}, "line 2, column flux_jy"),
    ],
)
def test_faulty_tables_are_refused(tmp_path, row, options, words):
    (tmp_path / "a.csv").write_text(f"{HEADER}\n{row}\n")
    with pytest.raises(BayesCalError, match=words):
        known(KnownSky(tmp_path / "a.csv", **options)).sources(FREQS)


@pytest.mark.parametrize(
    "start", [b"", b"\x89HDF\r\n", b"SIMPLE  = T", b"<VOTABLE>", b"source_id x", b"\xff\x00\x01"]
)
def test_damaged_files_give_one_line_that_names_them(tmp_path, start):
    (tmp_path / "sky").write_bytes(start)
    with pytest.raises(BayesCalError, match=r"sky[:,].*; ") as caught:
        known(tmp_path / "sky").sources(FREQS)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("writer", ["write_skyh5", "write_text_catalog"])
def test_pyradiosky_formats_are_told_by_content(tmp_path, writer):
    sky = points(
        np.outer([1, 0, 0, 0], [1, 2])[:, None] * units.Jy,
        spectral_type="spectral_index",
        spectral_index=np.array([-1.0, -2.0]),
        reference_frequency=[150e6, 150e6] * units.Hz,
    )
    getattr(sky, writer)(str(tmp_path / "sky"))
    np.testing.assert_allclose(known(tmp_path / "sky").sources(FREQS).flux, [[1, 2], [0.5, 0.5]])


def test_gleam_keeps_its_negative_fluxes(shared_data):
    path = str(shared_data / "sky" / "gleam_50srcs.vot")
    model = known(path)
    found = model.sources(np.array([76e6, 160e6]))
    expected = SkyModel.from_file(path).at_frequencies([76e6, 160e6] * units.Hz, inplace=False)
    np.testing.assert_allclose(found.flux, expected.stokes[0].value, atol=1e-6)
    assert np.isfinite(found.flux_error).all()
    assert said(model, "negative flux")
    with pytest.raises(BayesCalError, match="covers 76–227 MHz, but 150–300 MHz is needed"):
        model.sources(FREQS)


def test_blank_sub_bands_are_filled_and_blank_sources_dropped():
    stokes = np.zeros((4, 3, 3))
    stokes[0] = [[3, np.nan, 1], [np.nan, np.nan, 1], [1, np.nan, 1]]
    model = known(
        points(stokes * units.Jy, spectral_type="full", freq_array=[1e8, 2e8, 3e8] * units.Hz)
    )
    found = model.sources(FREQS)
    assert found.names == ("s0", "s2")
    np.testing.assert_allclose(found.flux, [[2.5, 1], [1, 1]])
    assert said(model, "1 sources have blank channels")
    assert said(model, "1 sources have no flux")


def test_every_form_of_one_map_gives_the_same_sky(site, tmp_path):
    kelvin = np.random.default_rng(3).uniform(50, 150, 768)
    nested, at_150 = healpy.reorder(kelvin, r2n=True), 150e6 * units.Hz
    per_sr = (kelvin * units.K).to_value("Jy/sr", units.brightness_temperature(at_150))
    model = SkyModel(
        nside=8,
        hpx_inds=np.arange(768),
        hpx_order="nested",
        frame="galactic",
        stokes=np.outer([1, 0, 0, 0], nested)[:, None] * units.K,
        spectral_type="spectral_index",
        spectral_index=np.full(768, -2.5),
        reference_frequency=np.ones(768) * at_150,
    )
    files = [
        write_map(tmp_path / "a", kelvin, coord="G"),
        write_map(tmp_path / "b", 1e3 * nested, coord="G", nest=True, column_units="mK"),
        write_map(
            tmp_path / "c", per_sr / 1e6, [("FREQ", 150e6)], coord="G", column_units="MJy/sr"
        ),
        write_map(tmp_path / "d", kelvin, [("FREQ", "0.15 GHz")], coord="G", partial=True),
    ]
    bare = write_map(tmp_path / "e", kelvin, (), coord=None, column_units=None)
    expected, vectors = known(model), np.array([[14.6, 3, 0]])
    for entry in [
        *(KnownSky(f, beta=2.5) for f in files),
        KnownSky(bare, 150, 2.5, "k", "galactic"),
    ]:
        np.testing.assert_allclose(known(entry)(*site, vectors), expected(*site, vectors))
        np.testing.assert_allclose(known(entry).diffuse_map(4, 3e8), expected.diffuse_map(4, 3e8))
    assert expected.diffuse_map(1, 3e8).mean() == pytest.approx(kelvin.mean() / 2**2.5, rel=0.03)
    assert said(expected, "nside 8 is too coarse")
    assert expected.sources(FREQS) is None


def test_a_polarised_map_follows_its_convention(site, tmp_path):
    def seen(name, u, convention):
        header = [("FREQ", 150e6), ("POLCCONV", convention)]
        path = write_map(tmp_path / name, np.outer([1, 0.2, u], np.arange(192)), header)
        return known(KnownSky(path, beta=2.5), beam=BeamSettings(diameter_m=1))(*site, np.eye(3))

    iau = seen("a", 0.5, "IAU")
    np.testing.assert_allclose(seen("b", -0.5, "COSMO"), iau)
    assert not np.allclose(seen("c", 0.5, "COSMO"), iau, rtol=1e-3)


def test_parts_add_up_and_unseen_pixels_are_left_out(site, tmp_path):
    kelvin = np.full(768, 100.0)
    kelvin[:5] = healpy.UNSEEN
    (tmp_path / "a.csv").write_text(f"{HEADER}\na,30,-30,5,150,-1\n")
    model = known(KnownSky(write_map(tmp_path / "map", kelvin), beta=2.5), tmp_path / "a.csv")
    diffuse, sources = (model.visibilities(*site, ZERO_SPACING, p) for p in ("diffuse", "sources"))
    np.testing.assert_allclose(diffuse + sources, model(*site, ZERO_SPACING))
    assert 4 < sources[0, 0, 0].real < 5
    np.testing.assert_allclose(model.diffuse_map(8, 150e6), np.maximum(kelvin, 0))
    assert said(model, "5 pixels have no flux")


@pytest.mark.parametrize(
    ("written", "options", "words"),
    [
        ({"coord": None}, {}, "does not give its frame"),
        ({"column_units": None}, {}, "does not give its unit"),
        ({"header": [("FREQ", 408.0)]}, {}, "set reference_mhz"),
        ({}, {"frame": "galactic"}, "frame is icrs, not galactic"),
        ({}, {"beta": None}, "set beta"),
    ],
)
def test_nothing_about_a_map_is_guessed(tmp_path, written, options, words):
    path = write_map(tmp_path / "map.fits", np.ones(12), **written)
    with pytest.raises(BayesCalError, match=words):
        known(KnownSky(path, **{"beta": 2.5, **options})).diffuse_map(1, 150e6)


def test_read_map_turns_and_regrids(tmp_path):
    sin_latitude = pixel_directions(32)[:, 2]
    path = write_map(tmp_path / "map", healpy.reorder(sin_latitude, r2n=True), nest=True, coord="G")
    pole = healpy.ang2vec(192.859, 27.128, lonlat=True)
    np.testing.assert_allclose(read_map(path, "k", 16), pixel_directions(16) @ pole, atol=0.015)
    blank = write_map(tmp_path / "blank", np.full(12, healpy.UNSEEN))
    with pytest.raises(BayesCalError, match=r"prior\.path: .*12 pixels are blank"):
        read_map(blank, "prior.path", 1)


def test_100000_sources_take_bounded_memory(site):
    random, count = np.random.default_rng(4), 100_000
    stokes = np.outer([1, 0, 0, 0], np.ones(count))[:, None] * units.Jy
    model = known(
        points(stokes, random.normal(size=(count, 3))), beam=BeamSettings(diameter_m=1e-4)
    )
    model.sources(FREQS)
    span = replace(site[1], freqs_hz=np.linspace(150e6, 170e6, 60))
    tracemalloc.start()
    seen = model(site[0], span, np.vstack([ZERO_SPACING, random.normal(0, 30, (20, 3))]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert seen[0, 0, 0].real == pytest.approx(count / 2, rel=0.02)
    assert peak < 30e6  # the whole response would take 1 GB
