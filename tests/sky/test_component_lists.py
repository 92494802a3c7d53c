"""CASA component lists, with the columns and values that casatools 6.7 writes."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from bayescal_ns import BayesCalError
from bayescal_ns.config.sections import KnownSky
from bayescal_ns.sky.catalogues import read_components

tables = pytest.importorskip("casacore.tables")

POINT = {
    "Flux": np.array([2.5, 0, 0, 0], complex),
    "Flux_Unit": "Jy",
    "Flux_Polarisation": "Stokes",
    "Shape": "Point",
    "Reference_Direction": np.radians([30.0, -30.0]),
    "Direction_Frame": "J2000",
    "Shape_Parameters": np.zeros(0),
    "Spectrum_Shape": "Spectral Index",
    "Reference_Frequency": 150e6,
    "Spectral_Parameters": np.array([-0.8]),
    "Label": "a",
}
GAUSSIAN = POINT | {
    "Flux": np.array([300, 0, 0, 0], complex),
    "Flux_Unit": "mJy",
    "Shape": "Gaussian",
    "Shape_Parameters": np.radians([4 / 60, 2 / 60, 90]),
    "Spectrum_Shape": "Constant",
    "Spectral_Parameters": np.zeros(0),
    "Label": "",
}
CURVED = POINT | {
    "Reference_Direction": np.radians([-140.0, -70.0]),
    "Direction_Frame": "GALACTIC",
    "Spectrum_Shape": "Power Logarithmic Polynomial",
    "Spectral_Parameters": np.array([-0.7, 0.1]),
}


def write(path, rows, kind="Component List"):
    columns = [
        tables.makearrcoldesc(name, value.dtype.type(0).item(), ndim=1)
        if np.ndim(value)
        else tables.makescacoldesc(name, value)
        for name, value in POINT.items()
    ]
    with tables.table(str(path), tables.maketabdesc(columns), nrow=len(rows), ack=False) as table:
        table.putinfo({"type": kind, "subType": "", "readme": ""})
        for index, row in enumerate(rows):
            for name, value in row.items():
                if np.size(value):
                    table.putcell(name, index, value)
    return path


def test_fluxes_places_and_shapes(tmp_path):
    found = read_components(KnownSky(write(tmp_path / "sky.cl", [POINT, GAUSSIAN, CURVED])), "", [])
    x = 1.2
    expected = [2.5 * x**-0.8, 0.3, 2.5 * x ** (-0.7 + 0.1 * np.log(x))]
    assert found.flux.at(np.array([x * 150e6]), slice(None))[0, 0] == pytest.approx(expected)
    places = SkyCoord(30, -30, unit="deg"), SkyCoord(220, -70, unit="deg", frame="galactic").icrs
    assert found.directions[::2] == pytest.approx(
        np.array([each.cartesian.xyz for each in places]), abs=1e-6
    )
    east = np.array([-0.5, 0.75**0.5, 0])
    assert found.axes[1, 0] == pytest.approx(east * np.radians(4 / 60) / 2.35482, abs=1e-8)
    assert not found.axes[::2].any() and found.names[:2] == ("a", "sky-2")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Shape": "Disk"}, "Shape holds 'Disk'"),
        ({"Spectrum_Shape": "Tabular Spectrum"}, "Tabular Spectrum"),
        ({"Direction_Frame": "AZEL"}, "AZEL"),
        ({"Flux_Unit": "K"}, "units of Jy"),
        ({"Spectral_Parameters": np.array([1.0, 1, 1])}, "over two coefficients"),
    ],
)
def test_what_cannot_be_read_is_named(change, message, tmp_path):
    with pytest.raises(BayesCalError, match=rf"sky\.cl.*{message}"):
        read_components(KnownSky(write(tmp_path / "sky.cl", [POINT, POINT | change])), "", [])


def test_another_kind_of_table_is_refused(tmp_path):
    with pytest.raises(BayesCalError, match="give a component list"):
        read_components(KnownSky(write(tmp_path / "x.ms", [POINT], "Measurement Set")), "", [])
