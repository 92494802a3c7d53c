"""Measurement Sets as CASA and the MWA's tools write them."""

import shutil
import tracemalloc
from importlib.util import find_spec

import numpy as np
import pytest
from conftest import require
from observation_support import (
    SECONDS,
    WIDTH,
    assert_same,
    build,
    hexagon,
    noted,
    observe,
    open_dataset,
    save,
    standard,
    two_windows,
)
from pyuvdata import UVData

from bayescal_ns.cli import main
from bayescal_ns.config.load import load_config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.files import read_visibilities
from bayescal_ns.observation.messages import quiet
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.results.changes import changes

NN = {"polarizations": ("nn",)}


def edit(path):
    from casacore.tables import table

    return table(str(path), readonly=False, ack=False)


def add_column(path, name, values):
    from casacore.tables import makearrcoldesc

    with edit(path) as rows:
        rows.addcols(makearrcoldesc(name, 0j, ndim=2))
        if values is not None:
            rows.putcol(name, values)


def column(path, name):
    with edit(path) as rows:
        return rows.getcol(name)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    require(find_spec("casacore"), "python-casacore is not installed")
    folder = tmp_path_factory.mktemp("sets")
    data, model = standard()
    save(data, folder / "obs.ms", "ms")
    add_column(folder / "obs.ms", "MODEL_DATA", column(save(model, folder / "m", "ms"), "DATA"))
    return folder / "obs.ms"


@pytest.fixture
def path(written, tmp_path):
    """A set to edit, with raw data in DATA and their model in MODEL_DATA."""
    return shutil.copytree(written, tmp_path / "obs.ms")


@pytest.fixture(scope="module")
def expected():
    return observe(*standard(), **NN)


@pytest.fixture
def model():
    return standard()[1]


def test_flagged_rows_and_antennas_are_flagged(path, model, expected):
    times = column(path, "TIME")
    with edit(path) as rows:
        rows.putcol("FLAG_ROW", times == times.max())
    with edit(path / "ANTENNA") as antennas:
        antennas.putcell("FLAG_ROW", 3, True)
    good = expected.good & (expected.pairs != 3).all(axis=1)
    good[-1] = False
    np.testing.assert_array_equal(observe(path, model, **NN).good, good)
    whole = read_visibilities(path, "key")
    bad = (times == times.max()) | (whole.ant_1_array == 3) | (whole.ant_2_array == 3)
    assert whole.flag_array[bad].all() and not whole.flag_array[~bad].any()


def test_one_set_for_both_keys_has_its_model_in_model_data(path, expected, tmp_path):
    (tmp_path / "link").symlink_to(path)
    found = observe(path, tmp_path / "link", **NN)
    assert_same(found, expected, rtol=1e-4)
    assert noted(found, "its MODEL_DATA is the model") and not noted(found, "uncalib")


@pytest.mark.slow
def test_other_columns_are_chosen_and_enter_the_fingerprint(path):
    add_column(path, "COPY", column(path, "DATA"))
    add_column(path, "Sky", 2 * column(path, "MODEL_DATA"))

    def prepare(**columns):
        data = {"visibilities": path, "model": path, **NN, **columns}
        noise = {"type": "constant", "sigma": 0.1}
        inputs = Inputs(load_config({"data": data, "noise": noise, "sky": {"nside": 4}}))
        return inputs.prepare(inputs.dataset.spans[0])[:2]

    (plain, record), (chosen, other) = prepare(), prepare(data_column="copy", model_column="Sky")
    np.testing.assert_allclose(chosen.known, 2 * plain.known)
    assert not any("column" in part for part in record.fingerprint)
    changed = changes(record.fingerprint, other.fingerprint)
    assert {"data.data_column", "data.model_column"} <= set(changed)
    whole = [read_visibilities(path, "key", column=name) for name in ("Sky", "MODEL_DATA")]
    np.testing.assert_array_equal(whole[0].data_array, 2 * whole[1].data_array)


def test_init_takes_one_set_for_both(path, capsys):
    output = path.parent / "run.toml"
    assert main(["init", str(path), "--model", str(path), "--output", str(output)]) == 0
    assert "its MODEL_DATA is the model" in capsys.readouterr().out
    assert load_config(output).data.model == (path,)


def test_a_column_that_cannot_serve_is_named(path, model):
    add_column(path, "EMPTY", None)
    for sources, columns, message in [
        ((path, path), {"model_column": "data"}, "would be fitted to itself"),
        ((path, path), {"data_column": "MODEL_DATA"}, "would be fitted to itself"),
        ((path, model), {"data_column": "EMPTY"}, "column EMPTY, only in DATA, MODEL_DATA;"),
        ((path, model), {"data_column": "FLAG"}, "no visibilities in a column FLAG"),
        ((model, model.copy()), {"data_column": "DATA"}, "not a Measurement Set"),
        ((path, []), {"model_column": "DATA"}, "model_column needs model"),
    ]:
        with pytest.raises(BayesCalError, match=message):
            open_dataset(*sources, **columns)
    with edit(path) as rows:
        rows.putcol("MODEL_DATA", np.ones_like(rows.getcol("DATA")))
    assert noted(open_dataset(path, path), "like one never filled")
    with edit(path) as rows:
        rows.removecols("MODEL_DATA")
    with pytest.raises(BayesCalError, match="no visibilities in a column MODEL_DATA"):
        open_dataset(path, path)


def test_weights_of_corrected_data_give_way_to_sigma(path, model, expected):
    add_column(path, "CORRECTED_DATA", column(path, "DATA"))
    with edit(path) as rows:
        rows.removecols("WEIGHT_SPECTRUM")
        full = np.full_like(rows.getcol("WEIGHT"), 2 * WIDTH * SECONDS)
        rows.putcol("SIGMA", full**-0.5)
        rows.putcol("WEIGHT", full * (1 + rows.getcol("ANTENNA1"))[:, None])
    assert_same(observe(path, model, **NN), expected, rtol=1e-4)


def test_weights_of_another_program_are_relative(path, model, expected):
    with edit(path / "HISTORY") as history:
        history.putcol("APPLICATION", ["correlator"] * history.nrows())
    with edit(path) as rows:
        weights = np.full_like(rows.getcol("WEIGHT_SPECTRUM"), 37.0)
        weights[:, 2] /= 4
        rows.putcol("WEIGHT_SPECTRUM", weights)
    ratio = observe(path, model, **NN).variance / expected.variance
    np.testing.assert_allclose(ratio / np.array([1, 1, 4, 1, 1, 1])[:, None], 1, rtol=1e-5)


def test_a_set_from_the_mwas_tools(path, model):
    from casacore.tables import makearrcoldesc, maketabdesc, table

    delays = (0, 1, 2, 3) * 4
    with edit(path / "OBSERVATION") as observation:
        observation.putcol("TELESCOPE_NAME", ["MWA"])
        observation.removecols("TELESCOPE_LOCATION")
    with edit(path / "HISTORY") as history:
        history.putcol("APPLICATION", ["birli 0.8.0"] * history.nrows())
    with edit(path / "FEED") as feeds:
        feeds.putcol("RECEPTOR_ANGLE", np.tile([0, np.pi / 2], (feeds.nrows(), 1)))
    description = maketabdesc(makearrcoldesc("DELAYS", 0, ndim=1))
    with table(str(path / "MWA_TILE_POINTING"), description, nrow=1, ack=False) as pointing:
        pointing.putcell("DELAYS", 0, np.array(delays))
    found, plain = observe(path, model, **NN), observe(*standard(), **NN)
    assert noted(found, "middle of its antennas") and noted(found, "puts x east")
    assert found.array.latitude == pytest.approx(plain.array.latitude, abs=1e-9)
    assert found.span.pointing.delays == delays
    assert_same(found, plain, rtol=1e-4)


@pytest.mark.slow
def test_a_site_from_the_antennas_does_not_tilt_the_model(written, tmp_path):
    model = build(hexagon(2, 300.0) + np.array([2000, 0, 0]))
    path = save(model, tmp_path / "obs.ms", "ms")
    with edit(path / "OBSERVATION") as observation:
        observation.removecols("TELESCOPE_LOCATION")
    found = observe(path, model, calibration={"mode": "sky"})
    assert noted(found, "middle of its antennas") and not noted(found, "resampled")
    np.testing.assert_allclose(found.model, found.visibilities, atol=1e-3)


@pytest.mark.slow
def test_windows_are_joined_and_an_absent_row_is_flagged(written, model, expected, tmp_path):
    path = save(two_windows(standard()[0]), tmp_path / "obs.ms", "ms")
    with quiet():
        theirs = UVData.from_file(str(path))
    ours = read_visibilities(path, "key")
    for name in ("data_array", "freq_array", "uvw_array", "time_array", "nsample_array"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), name)
    assert ours.telescope == theirs.telescope
    with edit(path) as rows:
        order = np.delete(np.arange(rows.nrows()), 1)[::-1]
        rows.selectrows(order).copy(str(tmp_path / "less.ms"), deep=True).close()
    found = observe(tmp_path / "less.ms", model, frequency_mhz=(151, 154), **NN)
    assert found.flagged == {"flagged in the file": 2}
    values = np.where(found.good, expected.visibilities[:, 1:5], 0)
    np.testing.assert_allclose(found.visibilities, values, rtol=1e-4)


def test_a_field_may_be_listed_twice(path, model, expected):
    with edit(path / "FIELD") as fields:
        fields.copyrows(fields)
        fields.putcol("SOURCE_ID", np.array([-1, -1]))
    with edit(path) as rows:
        rows.putcol("FIELD_ID", np.arange(rows.nrows()) // 56)
    assert_same(observe(path, model, **NN), expected, rtol=1e-4)


def test_a_set_sorted_during_a_job_is_not_misread(path, model):
    dataset = open_dataset(path, model)
    with edit(path) as rows:
        rows.putcol("TIME", rows.getcol("TIME")[::-1].copy())
    with pytest.raises(BayesCalError, match="has changed"):
        dataset.read(dataset.spans[0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ms", "uvfits"])
def test_a_small_fit_reads_little_of_a_large_file(kind, written, tmp_path):
    data = build(seconds=10 * np.arange(60), freqs=150e6 + WIDTH * np.arange(256))
    path = save(data, tmp_path / "large", kind)
    tracemalloc.start()
    found = observe(path, data, window_channels=4, interval_integrations=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found.visibilities, found.model[..., found.group], rtol=1e-4)
    assert peak < data.data_array.nbytes / 2
