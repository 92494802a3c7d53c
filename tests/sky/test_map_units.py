"""A map gives the same sky in any unit, and its marks of blank pixels are no flux."""

import healpy
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from bayescal_ns.models.image_priors import SigmaMap

from bayescal_ns.config.sections import BeamSettings, KnownSky, SkySettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.known import KnownSkyModel
from bayescal_ns.sky.maps import read_fits_map, read_map

KELVIN = np.arange(1.0, 13.0)
HZ = 23e9
# At WMAP's lowest band, a thermodynamic kelvin is 1.4% less than a Rayleigh-Jeans one.
X = 0.0479924 * 23 / 2.7255
PER_CMB = X**2 * np.exp(X) / np.expm1(X) ** 2
PER_JY_SR = (1 * units.Jy / units.sr).to_value("K", units.brightness_temperature(HZ * units.Hz))
IN_KELVIN = {
    "K_CMB": PER_CMB,
    "Kcmb": PER_CMB,
    "mK_CMB": 1e-3 * PER_CMB,
    "uK_CMB": 1e-6 * PER_CMB,
    "muK_{CMB}": 1e-6 * PER_CMB,
    "mK,thermodynamic": 1e-3 * PER_CMB,
    "mK, antenna": 1e-3,
    "uK_RJ": 1e-6,
    "milliKelvin": 1e-3,
    "MJy/sr": 1e6 * PER_JY_SR,
    "MJy sr-1": 1e6 * PER_JY_SR,
    "Jy/arcsec2": 206264.806**2 * PER_JY_SR,
}


def write(folder, values, unit, header=(("FREQ", HZ),), dtype=float):
    options = {"coord": "C", "column_units": unit, "extra_header": header, "overwrite": True}
    healpy.write_map(folder / "map.fits", values, dtype=dtype, **options)
    return folder / "map.fits"


def known(path, **options):
    return KnownSkyModel(SkySettings(known=(KnownSky(path, beta=2.5, **options),)), BeamSettings())


@pytest.mark.parametrize("unit", IN_KELVIN)
def test_every_unit_gives_the_same_kelvin(unit, tmp_path):
    path = write(tmp_path, KELVIN / IN_KELVIN[unit], unit)
    np.testing.assert_allclose(known(path).diffuse_map(1, HZ), KELVIN, rtol=1e-6)
    np.testing.assert_allclose(read_map(path, "key", 1, kelvin_at_hz=1e8), KELVIN, rtol=1e-6)


def test_the_unit_key_does_not_hide_a_prefix(tmp_path):
    model = known(write(tmp_path, 1e3 * KELVIN / PER_CMB, "mK_CMB"), unit="k")
    np.testing.assert_allclose(model.diffuse_map(1, HZ), KELVIN, rtol=1e-6)


def test_sigma_map_converts_at_the_reference_frequency_if_it_gives_none(tmp_path):
    def rms(values, unit):
        field = SkyField(*[None] * 7, nside=1, zenith_cut_deg=90, **scale)
        return SigmaMap(path=write(tmp_path, values, unit, ())).pattern(field).sigma

    scale = {"reference_hz": 150e6, "stokes_i_response": 1}
    law = units.brightness_temperature(150e6 * units.Hz)
    np.testing.assert_allclose(rms((KELVIN * units.K).to_value("MJy/sr", law), "MJy/sr"), KELVIN)
    np.testing.assert_allclose(rms(KELVIN, None), KELVIN)
    with pytest.raises(BayesCalError, match="its unit is 'K2'; give a map in K"):
        rms(KELVIN, "K2")
    np.testing.assert_allclose(read_map(tmp_path / "map.fits", "key", 1), KELVIN)


@pytest.mark.parametrize(
    ("unit", "key", "words"),
    [
        ("Jy/beam", "jy/sr", "its unit is 'Jy/beam'; convert"),
        ("JY/PIXEL", "jy/sr", "convert"),
        ("K^2", "k", "convert"),
        ("MK", None, "'MK' is not understood"),
        ("unknown", None, "does not give its unit"),
    ],
)
def test_other_units_are_refused(unit, key, words, tmp_path):
    with pytest.raises(BayesCalError, match=words):
        known(write(tmp_path, KELVIN, unit), unit=key).diffuse_map(1, HZ)


def test_the_unit_key_explains_free_text(tmp_path):
    model = known(write(tmp_path, KELVIN, "sky temp."), unit="k")
    np.testing.assert_allclose(model.diffuse_map(1, HZ), KELVIN)
    assert "'sky temp.' is not understood, and is taken as 'k'" in model.notes[0]


def test_q_and_u_may_have_their_own_prefix(tmp_path):
    path = write(tmp_path, np.outer([1, 100, 0], KELVIN), ["K", "mK", "mK"])
    np.testing.assert_allclose(read_fits_map(path).stokes[1], 0.1 * KELVIN)


@pytest.mark.parametrize(
    ("key", "mark", "dtype"),
    [("BAD_DATA", -32768, np.int32), ("BAD_DATA", -999.9, np.float32), ("TNULL1", -99, np.int32)],
)
def test_marked_pixels_are_left_out(key, mark, dtype, tmp_path):
    path = write(tmp_path, np.r_[mark, KELVIN[1:]], "mK", dtype=dtype)
    fits.setval(path, key, value=mark, ext=1)
    model = known(path)
    np.testing.assert_allclose(model.diffuse_map(1, HZ), 1e-3 * np.r_[0, KELVIN[1:]])
    assert "1 pixels have no flux" in model.notes[0]
