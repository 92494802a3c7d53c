import inspect
import json
import re
import subprocess
import sys
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from conftest import require
from tiny_runs import HOSTILE, copied, shared_runs

from bayescal_ns import BayesCalError
from bayescal_ns.results.records import FitRecord, ResultRecord

REPOSITORY = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return shared_runs(tmp_path_factory.getbasetemp())


def test_stats_are_those_of_the_table_with_their_errors(runs):
    run = runs["pair"]
    row, one, many = run.table.iloc[0], run.stats(), run.stats(nsamples=2000)
    expected = [row.log_z, row.d_kl, row.log_l_mean, row.dimensionality]
    assert list(one.drop_labels().index) == ["logZ", "D_KL", "logL_P", "d_G"]
    assert one.to_numpy() == pytest.approx(expected, rel=1e-9)
    assert many.mean().to_numpy() == pytest.approx(expected, abs=0.3)
    assert many.logZ.std() == pytest.approx(row.log_z_err, rel=0.1)
    assert many.logL_P.std() == pytest.approx(np.sqrt(row.dimensionality / 2 / row.ess), rel=0.4)
    assert run.stats("standard").logZ == run.table.set_index("model").log_z["standard"]
    with pytest.raises(BayesCalError, match="nsamples = 0"):
        run.stats(nsamples=0)


def modules_after(code, *arguments):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_help_imports_nothing_heavy():
    code = "from bayescal_ns.cli import main\ntry: main(['--help'])\nexcept SystemExit: pass"
    assert not modules_after(code) & {"numpy", "jinja2", "mpi4py"}


@pytest.mark.slow
def test_a_moved_run_needs_no_sampler_plug_in_or_input(runs, tmp_path):
    run = copied(runs["pair"], tmp_path / "moved")
    code = (
        "import bayescal_ns; run = bayescal_ns.load(sys.argv[1]); run.table; run.samples(); "
        "run.posterior(); run.gains(average=True); run.sky_map(); run._repr_html_()"
    )
    away = [(path, tmp_path / path.name) for path in (runs.raw.parent, runs["pair"].folder)]
    for path, hidden in away:
        path.rename(hidden)
    try:
        loaded = modules_after(code, run.folder)
    finally:
        for path, hidden in away:
            hidden.rename(path)
    assert not loaded & {"mpi4py", "dynesty", "pypolychord", "bayescal_ns.config.registry"}


@pytest.mark.slow
def test_samples_and_posterior_give_the_table(runs):
    run = runs["hostile"]
    row, posterior = run.totals.loc[HOSTILE[0]], run.posterior(HOSTILE[0])
    assert posterior.logL.mean() - row.log_z == pytest.approx(row.d_kl, abs=1e-3)
    samples = run.samples(HOSTILE[0])
    assert samples.logZ() == pytest.approx(row.log_z, abs=0.3)
    assert samples.sigma_k.mean() == pytest.approx(posterior.sigma_k.mean(), rel=0.3)


@pytest.mark.slow
def test_the_map_resembles_the_sky_that_was_missing(runs):
    found = runs["pair"].sky_map()
    seen = np.isfinite(found.mean)
    assert found.model == "sky" and 0.4 < seen.mean() < 0.6
    assert found.error[seen].max() == pytest.approx(6.0, rel=0.01)
    # A posterior mean is the part of the truth that the data reveal.
    mean, truth = found.mean[seen], runs.simulation.missing_map[seen]
    assert mean @ truth / (mean @ mean) == pytest.approx(1, abs=0.6)
    with pytest.raises(BayesCalError, match="flux_errors"):
        runs["pair"].flux_corrections()
    with pytest.raises(BayesCalError, match="has a spectrum"):
        runs["channels"].sky_map("nn-w001")
    with pytest.raises(BayesCalError, match="several fits"):
        runs["channels"].posterior()


def test_damage_is_noticed(runs, tmp_path):
    run = copied(runs["pair"], tmp_path / "run")
    path = run.folder / "fits/nn-w000-t000/models/sky/result.npz"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(BayesCalError, match=r"result\.npz is missing or damaged"):
        run.gains()


def test_every_stored_key_is_documented(runs):
    page = (REPOSITORY / "docs" / "output.md").read_text(encoding="utf-8")
    folder = runs["pair"].folder
    summary = json.loads((folder / "evidence.json").read_text(encoding="utf-8"))
    keys = {*summary, *summary["results"][0], *summary["totals"][0]}
    assert keys <= set(re.findall(r"`(\w+)`", page))


@pytest.mark.parametrize("record", [FitRecord, ResultRecord])
def test_every_field_of_a_record_is_documented(record):
    text = "\n".join(inspect.getdoc(each) for each in record.__mro__[:-1])
    headings = re.findall(r"^(\w+(?:, \w+)*)\n    ", text, re.M)
    assert set(", ".join(headings).split(", ")) == {field.name for field in fields(record)}


@pytest.mark.slow
def test_the_notebook_is_stored_bare_and_runs(tmp_path):
    require(find_spec("nbclient") and find_spec("ipykernel"), "nbclient or ipykernel is missing")
    import nbclient
    import nbformat

    notebook = nbformat.read(REPOSITORY / "runs" / "explore.ipynb", as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert kinds.count("image/png") >= 3 and "text/html" in kinds
