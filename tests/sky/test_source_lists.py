"""Catalogues as surveys and other calibrators write them."""

import json

import numpy as np
import pytest
import yaml
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

from bayescal_ns.config.sections import BeamSettings, KnownSky, SkySettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.simulate import Layout, Observing, Scenario
from bayescal_ns.simulate.instrument import make_instrument
from bayescal_ns.sky.known import KnownSkyModel

FREQS = np.array([100e6, 200e6, 400e6])
FORMATS = ["fits", "votable", "ascii.csv"]
OWN = {"ra_deg": [90.0], "dec_deg": [0.0], "flux_jy": [4.0]}
LAW = {"power_law": {"si": -1, "fd": {"freq": 200e6, "i": 4}}}
CURVED = 4 * np.array([2 * np.exp(0.2 * np.log(2) ** 2), 1, np.exp(0.2 * np.log(2) ** 2) / 2])


def known(path, **options):
    beam = BeamSettings(diameter_m=1e-3)
    return KnownSkyModel(SkySettings(known=(KnownSky(path, **options),)), beam)


def table(folder, columns, kind="fits"):
    Table(columns).write(folder / "table", format=kind, overwrite=True)
    return folder / "table"


def listing(folder, sources, dump=yaml.safe_dump):
    (folder / "list").write_text(dump(sources))
    return folder / "list"


def component(flux_type=LAW, comp_type="point", ra=90, dec=0):
    return {"ra": ra, "dec": dec, "comp_type": comp_type, "flux_type": flux_type}


def listed(*pairs):
    return component({"list": [{"freq": 1e6 * mhz, "i": jy} for mhz, jy in pairs]})


@pytest.mark.parametrize("kind", FORMATS)
def test_our_columns_in_every_format(kind, tmp_path):
    columns = {
        "Name": ["A", ""],
        "RA_DEG": [90, 0],
        "DEC_DEG": [0.0, 90.0],
        "Flux_Jy": np.float32([4, 8]),
        "frequency_mhz": [200, 100],
        "spectral_index": MaskedColumn([-1, 7], mask=[False, True]),
    }
    found = known(table(tmp_path, columns, kind), beta=4).sources(FREQS)
    assert found.names == ("A", "table-2")
    np.testing.assert_allclose(found.directions, [[0, 1, 0], [0, 0, 1]], atol=1e-12)
    np.testing.assert_allclose(found.flux, [[8, 8], [4, 2], [2, 0.5]])


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(("flux", "error"), [("Fint", "e_Fint"), ("int_flux_", "err_int_flux_")])
def test_gleam_gives_its_sub_bands_or_else_its_power_law(kind, flux, error, tmp_path):
    place = {"Name": ["blank", "J0600"], "RAJ2000": [0.0, 90.0], "DEJ2000": [0.0, 0.0]}
    fit = "fit200" if flux == "Fint" else "fit_200"
    law = {flux + fit: [np.nan, 4], error + fit: [np.nan, 0.4], "alpha": [np.nan, -1]}
    found = known(table(tmp_path, place | law, kind)).sources(FREQS)
    np.testing.assert_allclose(
        [found.flux[:, 0], found.flux_error[:, 0]], [[8, 4, 2], [0.8, 0.4, 0.2]]
    )
    bands = {f"{flux}076": [np.nan, 9], f"{flux}227": [np.nan, 3], f"{error}076": [np.nan, 1]}
    found = known(table(tmp_path, place | law | bands, kind)).sources([76e6, 151.5e6])
    assert found.names == ("J0600",)
    np.testing.assert_allclose(found.directions, [[0, 1, 0]], atol=1e-6)
    np.testing.assert_allclose([found.flux[:, 0], found.flux_error[:, 0]], [[9, 6], [1, 1]])


def test_stated_units_are_converted(tmp_path):
    columns = {
        "RAJ2000": [np.pi / 2] * units.rad,
        "DEJ2000": [0] * units.deg,
        "Fint200": [4000] * units.mJy,
    }
    found = known(table(tmp_path, columns), beta=3).sources(FREQS)
    np.testing.assert_allclose(found.directions, [[0, 1, 0]], atol=1e-6)
    np.testing.assert_allclose(found.flux[:, 0], [8, 4, 2])


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        (OWN | {"flux_jy": [4] * units.K}, {}, "flux_jy is in K; give it in Jy"),
        (OWN | {"dec_deg": [np.nan]}, {}, "row 1, column dec_deg: has no value"),
        (OWN | {"ra_deg": ["06:00:00"]}, {}, "ra_deg is not one number"),
        (OWN | {"frequency_mhz": [150e6]}, {}, "plainly a number of Hz; write 150$"),
        (OWN, {"reference_mhz": 150e6}, "reference_mhz is .* plainly a number of Hz"),
        (OWN | {"frequency_mhz": [0.15]}, {}, "0.15 MHz, below"),
        (OWN | {"freq_mhz": [150]}, {}, "no frequency.*did you mean frequency_mhz"),
        ({"RAJ2000": [0], "DEJ2000": [0], "Fp151": [1]}, {}, "none of its integrated fluxes"),
        ({"RA": [0], "DEC": [0], "MOD_TYPE": ["pl"], "COMP_TYPE": ["G"]}, {}, "without a size"),
        ({"RA": [0], "DEC": [0], "MOD_TYPE": ["sed"]}, {}, "give pl, cpl or nan"),
        ({"x": [0]}, {}, "name them ra_deg"),
    ],
)
def test_doubtful_tables_are_refused(columns, options, words, tmp_path):
    with pytest.raises(BayesCalError, match=words):
        known(table(tmp_path, columns), **options).sources(FREQS)


@pytest.mark.parametrize("kind", ["fits", "ascii.csv"])
def test_a_misspelt_optional_column_is_noted(kind, tmp_path):
    columns = OWN | {"spectal_index": [-1], "flux_err_jy": [1], "survey": ["GLEAM"]}
    model = known(table(tmp_path, columns, kind), reference_mhz=200, beta=2.8)
    model.sources(FREQS)
    assert [note.split(": ")[1] for note in model.notes if "ignored" in note] == [
        "its column spectal_index is ignored; did you mean spectral_index?",
        "its column flux_err_jy is ignored; did you mean flux_error_jy?",
    ]


@pytest.mark.parametrize("dump", [yaml.safe_dump, json.dumps])
def test_hyperdrives_spectra(dump, tmp_path):
    curved = {"curved_power_law": {**LAW["power_law"], "q": 0.2}}
    sources = {
        "a": [component(), component(curved)],
        "bent": [listed((200, 4), (50, 16), (300, 4 / 2.25))],
        "crossing": [listed((150, 1), (250, -1))],
        "lone": [listed((200, 1))],
    }
    model = known(listing(tmp_path, sources, dump))
    found = model.sources(FREQS)
    assert found.names == ("a_C0", "a_C1", "bent", "crossing", "lone")
    expected = [[8, 4, 2], CURVED, [8, 4, 1], [2, 0, -4], [2**0.8, 1, 2**-0.8]]
    np.testing.assert_allclose(found.flux.T, expected, atol=1e-12)
    assert any("1 components list one flux" in note for note in model.notes)
    np.testing.assert_allclose(
        known(tmp_path / "list", beta=3).sources(FREQS).flux[:, 4], [2, 1, 0.5]
    )


def test_yaml_does_not_reinterpret_names_or_numbers(tmp_path):
    law = "{power_law: {si: -1, fd: {freq: 200e6, i: 4}}}"
    text = f"010:\n- {{ra: 010, dec: 0, comp_type: point, flux_type: {law}}}"
    found = known(listing(tmp_path, text, str)).sources(FREQS)
    assert found.names == ("010",)
    assert found.directions[0, 0] == pytest.approx(np.cos(np.radians(10)))
    with pytest.raises(BayesCalError, match="lists 010 twice"):
        known(listing(tmp_path, f"{text}\n{text}", str)).sources(FREQS)


@pytest.mark.parametrize(
    ("faulty", "words"),
    [
        (component(comp_type={"shapelet": {}}), "such as a, are shapelets.*--filter-shapelets"),
        (component(comp_type="disc"), "source a: its comp_type is not"),
        (component({"power_law": {"si": -1}}), "source a: has no 'fd'"),
        (component({"list": [{"freq": 2e8, "i": 1, "Q": 1}]}), "a flux holds 'Q'"),
        (component(ra=None), "source a: 'null' is not a number"),
        (component(dec=100), "dec holds 100"),
        (listed((150, 1), (150, 2)), "one frequency twice"),
        (listed((150e-6, 1)), "check its unit"),
    ],
)
def test_doubtful_hyperdrive_lists_are_refused(faulty, words, tmp_path):
    with pytest.raises(BayesCalError, match=words):
        known(listing(tmp_path, {"a": [faulty]})).sources(FREQS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pyradioskys_text_in_any_unicode(encoding, tmp_path):
    text = "SOURCE_ID\tRA_icrs\tDec_icrs\tFlux\r\na\t90\t0\t4\r\n"
    (tmp_path / "list").write_text(text, encoding=encoding)
    np.testing.assert_allclose(known(tmp_path / "list").sources(FREQS).flux, 4)


def test_the_rts_format_is_named(tmp_path):
    with pytest.raises(BayesCalError, match="RTS or AO format; convert"):
        known(listing(tmp_path, "SOURCE a 1 2\nFREQ 8e7 1 0 0 0\nENDSOURCE\n", str)).sources(FREQS)


def test_the_spectra_of_a_lobes_table(tmp_path):
    columns = {
        "RA": [90] * 3,
        "DEC": [0] * 3,
        "MOD_TYPE": ["pl", "cpl", "nan"],
        "NORM_COMP_PL": [4, 0, 0],
        "ALPHA_PL": [-1, 0, 0],
        "NORM_COMP_CPL": [0, 4, 0],
        "ALPHA_CPL": [0, -1, 0],
        "CURVE_CPL": [0, 0.2, 0],
        "INT_FLX076": [1, 1, np.nan],
        "INT_FLX100": [1, 1, 9],
        "INT_FLX200": [1, 1, 3],
    }
    found = known(table(tmp_path, columns)).sources(FREQS)
    np.testing.assert_allclose(found.flux.T, [[8, 4, 2], CURVED, [9, 3, 1]])


def test_a_gaussian_in_each_format_is_the_sum_of_its_points(tmp_path):
    observing = Observing(channels=2, integrations=1, start_lst_h=2)
    instrument = make_instrument(Scenario(array=Layout(rings=1), observing=observing))
    vectors = np.array([[0, 0, 0], [150, 0, 0], [0, 150, 0], [90, 120, 1], [90, -120, 1]])
    ra, dec, major, minor, angle = 60.0, -10.0, 0.5, 0.2, 30.0

    def seen(path, **options):
        return known(path, **options)(instrument.array, instrument.spans[0], vectors)

    sigmas, weights = np.polynomial.hermite_e.hermegauss(15)
    along, across = np.meshgrid(major * sigmas / 2.35482, minor * sigmas / 2.35482)
    points = SkyCoord(ra, dec, unit="deg").directional_offset_by(
        (angle + np.degrees(np.arctan2(across, along)).ravel()) * units.deg,
        np.hypot(along, across).ravel() * units.deg,
    )
    flux = 4 * np.outer(weights, weights).ravel() / weights.sum() ** 2
    cloud = {
        "ra_deg": [*points.ra.deg, 20],
        "dec_deg": [*points.dec.deg, -30],
        "flux_jy": [*flux, 4],
    }
    expected = seen(table(tmp_path, cloud), reference_mhz=200, beta=3)

    gaussian = {"gaussian": {"maj": 3600 * major, "min": 3600 * minor, "pa": angle}}
    parts = [component(LAW, gaussian, ra, dec), component(ra=20, dec=-30)]
    lobes = {"RA": [ra, 20], "DEC": [dec, -30], "MOD_TYPE": ["pl"] * 2}
    lobes |= {"NORM_COMP_PL": [4, 4], "ALPHA_PL": [-1, -1]}
    lobes |= {"MAJOR_DC": [major, np.nan], "MINOR_DC": [minor, np.nan], "PA_DC": [angle, np.nan]}
    gleam_x = {"RAJ2000": [ra, 20], "DEJ2000": [dec, -30], "S_200": [4, 4], "alpha": [-1, -1]}
    gleam_x |= {"a": [3600 * major, 0], "b": [3600 * minor, 0], "pa": [angle, 0]}
    # The sky's curvature across the source, which a Gaussian leaves out, is 0.2% of its flux.
    np.testing.assert_allclose(seen(listing(tmp_path, {"a": parts})), expected, atol=0.02)
    np.testing.assert_allclose(seen(table(tmp_path, lobes)), expected, atol=0.02)
    np.testing.assert_allclose(seen(table(tmp_path, gleam_x)), expected, atol=0.02)
