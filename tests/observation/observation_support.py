"""A small observation with an analytic sky, for the tests of reading."""

from functools import cache

import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.io import fits
from pyuvdata import Telescope, UVData
from pyuvdata.utils import ECEF_from_ENU
from scipy.constants import speed_of_light

from bayescal_ns.config.sections import CalibrationSettings, DataSettings, NoiseSettings
from bayescal_ns.observation.dataset import Dataset
from bayescal_ns.observation.messages import quiet

SITE = EarthLocation.from_geodetic(21.4283, -30.7215, 1051.7)
FREQS = 150e6 + 1e6 * np.arange(6)
WIDTH, SECONDS = 1e5, 10.0
START_JD = 2459122.414985  # LST 0 h falls between the second and third integrations
# Right ascension, declination and flux.
SOURCES = [(0.03, -0.50, 10.0), (-0.06, -0.58, 6.0), (0.01, -0.45, 3.0)]


def hexagon(side, spacing=14.6):
    steps = range(1 - side, side)
    cells = [(i + j / 2, j * 3**0.5 / 2, 0) for j in steps for i in steps if abs(i + j) < side]
    return spacing * np.array(cells)


def sky(vectors, freqs, lsts):
    """Visibilities (..., frequency) of vectors (..., 3) at lsts (...)."""
    sin, cos, total = np.sin(SITE.lat.rad), np.cos(SITE.lat.rad), 0
    for ra, dec, flux in SOURCES:
        hour = lsts - ra
        east = -np.cos(dec) * np.sin(hour)
        north = cos * np.sin(dec) - sin * np.cos(dec) * np.cos(hour)
        up = sin * np.sin(dec) + cos * np.cos(dec) * np.cos(hour)
        path = (vectors * np.stack([east, north, up], axis=-1)).sum(axis=-1)
        total = total + flux * np.exp(2j * np.pi * path[..., None] * freqs / speed_of_light)
    return total


def true_model(obs):
    scale = {"ee": 1, "nn": 2}[obs.span.polarization]
    return scale * sky(obs.vectors, obs.span.freqs_hz, obs.span.lsts[:, None]).swapaxes(1, 2)


def build(positions=None, seconds=(0, 10, 20, 30), freqs=FREQS, numbers=None, start=START_JD):
    """The noiseless sky, twice as bright in nn as in ee."""
    positions = hexagon(2) if positions is None else positions
    numbers = np.arange(len(positions)) if numbers is None else np.asarray(numbers)
    centre = np.array([part.to_value("m") for part in SITE.geocentric])
    with quiet():
        telescope = Telescope.new(
            name="Test",
            instrument="Test",
            location=SITE,
            antenna_positions=ECEF_from_ENU(positions, center_loc=SITE) - centre,
            antenna_numbers=numbers,
            antenna_names=[f"dish{number}" for number in numbers],
            antenna_diameters=np.full(len(numbers), 14.0),
            x_orientation="east",
            feeds=["x", "y"],
            mount_type="fixed",
            update_from_known=False,
        )
        data = UVData.new(
            freq_array=np.array(freqs),
            polarization_array=np.array([-5, -6]),
            times=start + np.array(seconds) / 86400,
            antpairs=[(p, q) for p in numbers for q in numbers if p <= q],
            do_blt_outer=True,
            telescope=telescope,
            integration_time=SECONDS,
            channel_width=WIDTH,
            vis_units="Jy",
            empty=True,
        )
    data.pol_convention = "avg"
    data.data_array = sky(data.uvw_array, data.freq_array, data.lst_array)[..., None] * [1, 2]
    return data


@cache
def _standard():
    model = build()
    data = model.copy()
    rng = np.random.default_rng(0)
    shape = (7, *data.data_array.shape[1:])
    gains = rng.uniform(0.5, 2, shape) * np.exp(2j * np.pi * rng.random(shape))
    data.data_array *= gains[data.ant_1_array] * gains[data.ant_2_array].conj()
    autos = data.ant_1_array == data.ant_2_array
    data.data_array[autos] = data.data_array[autos].real
    data.vis_units, data.pol_convention = "uncalib", None
    return data, model


def standard():
    """Fresh copies of raw data and of their model."""
    return tuple(each.copy() for each in _standard())


def rows(data, p, q):
    return (data.ant_1_array == p) & (data.ant_2_array == q)


def two_windows(data):
    """Put each half of the channels in its own spectral window."""
    data.Nspws, data.spw_array = 2, np.arange(2)
    data.flex_spw_id_array = np.repeat(data.spw_array, data.Nfreqs // 2)
    return data


def _group_data(*arguments, parnames, **options):
    return fits.hdu.GroupData(*arguments, parnames=[name.strip() for name in parnames], **options)


def save(data, path, kind="uvh5"):
    with quiet(), pytest.MonkeyPatch.context() as patch:
        # pyuvdata 3.2.8 pads the names of uvfits parameters, which astropy 8.0.3 cannot write.
        patch.setattr(fits, "GroupData", _group_data)
        if kind == "uvh5":
            data.write_uvh5(str(path), run_check=False, check_autos=False, clobber=True)
        else:
            options = {} if kind == "miriad" else {"force_phase": True}
            getattr(data.copy(), f"write_{kind}")(str(path), check_autos=False, **options)
    return path


def open_dataset(data, model, noise=None, calibration=None, extra=None, **selection):
    data, model = (tuple(each) if isinstance(each, list) else (each,) for each in (data, model))
    return Dataset(
        DataSettings(data, model, **selection),
        CalibrationSettings(**calibration or {}),
        NoiseSettings(**noise or {}),
        **extra or {},
    )


def observe(*arguments, **options):
    dataset = open_dataset(*arguments, **options)
    return dataset.read(dataset.spans[0])


def noted(obs, text):
    return any(text in note for note in obs.notes)


def assert_same(found, expected, rtol=1e-5):
    ends = [obs.array.positions[obs.pairs] for obs in (found, expected)]
    np.testing.assert_allclose(*ends, atol=1e-4)
    for name in ("group", "in_fit", "good", "model_good"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)
    for name in ("visibilities", "variance", "model"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol, err_msg=name
        )
