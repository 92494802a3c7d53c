"""Models whose simulator halves Stokes I, and does not say so."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from observation_support import noted, observe, standard
from pyuvdata import UVData

from bayescal_ns.errors import BayesCalError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PYUVSIM = "Simulated with pyuvsim version: 1.4.2."


def unstated(history):
    data, model = standard()
    model.pol_convention, model.history = None, history
    return data, model


def test_a_file_of_pyuvsim_holds_half_of_its_source_and_is_taken_so():
    # A 1 Jy source, which one antenna sees through a uniform beam.
    path = Path(find_spec("pyuvsim").origin).parent / "data" / "testfile_singlesource.uvh5"
    data = UVData.from_file(path)
    data.pol_convention = "avg"
    obs = observe(data, path, noise={"type": "constant", "sigma": 1.0})
    np.testing.assert_allclose(np.abs(data.get_data("xx")).max(), 0.5)
    assert obs.pol_convention == "sum" and noted(obs, "comes from pyuvsim")


@pytest.mark.parametrize(
    "history",
    [
        "Renamed. Simulated with pyuv\nsim version: 1.2.6.",
        "Visibility Simulation performed with hera_sim's MatVis simulator",
    ],
)
def test_the_history_names_the_simulator(history):
    assert observe(*unstated(history)).pol_convention == "sum"


def test_the_file_and_the_configuration_overrule_the_history():
    data, model = unstated(PYUVSIM)
    obs = observe(data, model, extra={"pol_convention": "avg"})
    assert obs.pol_convention == "avg" and noted(obs, 'but is taken as "avg"')
    model.pol_convention = "avg"
    assert observe(data, model).pol_convention == "avg"


def test_such_a_file_cannot_join_one_that_holds_all_of_stokes_i():
    data, model = unstated(PYUVSIM)
    with pytest.raises(BayesCalError, match=r"mixes .* comes from pyuvsim"):
        observe(data, [model, standard()[1]])
