"""V_sim beside pyuvsim's. Its engine is driven task by task, which needs no running MPI.

pyuvsim 1.4 turns the coherency into a basis whose azimuth runs from north through east, but takes
the beam's component along an azimuth that runs the other way. A source polarised north–south, 1° to
the north-east of the zenith, then appears wholly in ee. So its beams here have that component
negated, which changes nothing for Stokes I. test_known_sky.py checks Q and U against geometry.
"""

from dataclasses import dataclass

import numpy as np
import pytest
import pyuvsim
from astropy import units
from astropy.coordinates import SkyCoord
from pyradiosky import SkyModel
from pyuvdata import AiryBeam, GaussianBeam, UVBeam
from pyuvdata.analytic_beam import AnalyticBeam
from pyuvsim.simsetup import SkyModelData
from pyuvsim.uvsim import UVEngine, uvdata_to_task_iter

from bayescal_ns.config.sections import BeamSettings, SkySettings
from bayescal_ns.offline import offline
from bayescal_ns.simulate import Layout, Observing, Scenario
from bayescal_ns.simulate.instrument import make_instrument
from bayescal_ns.sky.known import KnownSkyModel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The mount_type")


@dataclass(kw_only=True, eq=False)
class AiryWithIdealFeeds(AnalyticBeam):
    """pyuvdata's own Airy beam has two identical feeds, which both see I + U."""

    basis_vector_type = "az_za"

    def _efield_eval(self, *, az_grid, za_grid, f_grid):
        dish = AiryBeam(diameter=14.0)._efield_eval(az_grid=az_grid, za_grid=za_grid, f_grid=f_grid)
        sin, cos = np.sin(az_grid), np.cos(az_grid)
        return np.sqrt(2) * dish * np.array([[sin, -cos], [cos, sin]])


@pytest.fixture(scope="module")
def instrument():
    # At 100 m, leaving out aberration would turn a fringe by 0.02 rad.
    layout = Layout(type="given", positions=((0, 0), (14.6, 0, 0.3), (-40, 90, 1)))
    observing = Observing(
        start_mhz=100,
        channels=2,
        integrations=2,
        integration_s=1800,
        start_lst_h=2,
        polarizations=("ee", "nn"),
    )
    return make_instrument(Scenario(array=layout, observing=observing))


def beams(name, shared_data):
    if name == "file":
        path = shared_data / "sky" / "NF_HERA_Dipole_small.fits"
        mirrored = UVBeam.from_file(path)
        mirrored.data_array[0] *= -1
        return BeamSettings("file", path=path), mirrored
    if name == "gaussian":
        return BeamSettings("gaussian"), GaussianBeam(diameter=14.0)
    return BeamSettings(), AiryBeam(diameter=14.0) if name == "airy" else AiryWithIdealFeeds()


@offline()
def mismatch(instrument, sky, our_beam, their_beam):
    """Return the largest difference as a fraction of the peak."""
    data = instrument.as_uvdata(np.zeros(instrument.shape(3), complex), None, True)
    # What pyuvsim does to a catalogue before it makes its tasks.
    points = sky.at_frequencies(instrument.freqs_hz * units.Hz, inplace=False)
    if points.component_type == "healpix":
        points.healpix_to_point()
    tasks = uvdata_to_task_iter(
        range(data.Nblts * data.Nfreqs),
        data,
        SkyModelData(points),
        pyuvsim.BeamList([their_beam]),
        None,
    )
    engine = UVEngine()
    for task in tasks:
        engine.set_task(task)
        # pyuvsim puts half of Stokes I in each polarisation.
        data.data_array[task.uvdata_index] = 2 * engine.make_visibility()[:2]
    theirs = data.data_array.reshape(2, 3, 2, 2).transpose(3, 0, 2, 1)
    model = KnownSkyModel(SkySettings(known=(sky,)), our_beam)
    ours = [model(instrument.array, span, data.uvw_array[:3]) for span in instrument.spans]
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


def sources(polarised, frame="icrs"):
    random, count = np.random.default_rng(1), 12
    ra, dec = random.normal([[32], [-30]], 15, (2, count)) * units.deg
    stokes = random.uniform(-0.55, 0.55, (4, 1, count)) * polarised
    stokes[0] = 1
    return SkyModel(
        name=[f"s{index}" for index in range(count)],
        skycoord=SkyCoord(ra, dec).transform_to(frame),
        stokes=stokes * units.Jy,
        spectral_type="spectral_index",
        reference_frequency=np.full(count, 150e6) * units.Hz,
        spectral_index=random.normal(-0.8, 0.3, count),
    )


@pytest.mark.parametrize(
    ("beam", "polarised", "frame"),
    [
        ("airy", False, "icrs"),
        ("gaussian", False, "fk5"),
        ("airy with feeds", True, "icrs"),
        ("file", True, "icrs"),
        ("file", False, "galactic"),
    ],
)
def test_point_sources_agree(instrument, shared_data, beam, polarised, frame):
    assert mismatch(instrument, sources(polarised, frame), *beams(beam, shared_data)) < 1e-3


@pytest.mark.parametrize("beam", ["airy", "file"])
def test_a_galactic_map_agrees(instrument, shared_data, beam):
    sky = SkyModel.from_file(shared_data / "sky" / "gsm_galactic.skyh5")
    sky.spectral_type = "subband"  # pyuvsim interpolates no other kind
    sky.freq_edge_array = sky.freq_array + [[-5e6], [5e6]] * units.Hz
    assert mismatch(instrument, sky, *beams(beam, shared_data)) < 1e-3


def test_the_gleam_catalogue_agrees(instrument, shared_data):
    sky = SkyModel.from_file(str(shared_data / "sky" / "gleam_50srcs.vot"))
    assert mismatch(instrument, sky, *beams("file", shared_data)) < 1e-3
