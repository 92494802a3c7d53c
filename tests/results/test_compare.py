import math

import numpy as np
import pytest
from tiny_runs import (
    STANDARD,
    WARNING,
    copied,
    fit,
    refusal,
    shared_runs,
    with_warning,
)

import bayescal_ns
from bayescal_ns import BayesCalError, compare
from bayescal_ns.cli import main
from bayescal_ns.results.comparison import totals

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return shared_runs(tmp_path_factory.getbasetemp())


def test_one_name_in_two_runs_keeps_both_results(runs, tmp_path, capsys):
    pair, rival = runs["pair"], with_warning(runs["rival"], tmp_path / "rival", "sky")
    output = tmp_path / "joined"
    assert main(["compare", str(pair.folder), str(rival.folder), "--output", str(output)]) == 0
    assert WARNING in capsys.readouterr().out
    joined = bayescal_ns.load(output)
    assert set(joined.models) == {"standard", "sky@pair", "sky@rival"}
    assert "NAME@RUN" in (output / "report.html").read_text(encoding="utf-8")
    for name, source in (("sky@pair", pair), ("sky@rival", rival)):
        assert joined.totals.log_z[name] == source.totals.log_z["sky"]
        assert np.array_equal(joined.gains(name).gain_array, source.gains("sky").gain_array)
        assert joined.samples(name).logZ() == source.samples("sky").logZ()
    assert joined.sky_map().model == joined.verdict.best
    assert main(["apply", str(output), "--average", "--output", str(tmp_path / "out.uvh5")]) == 0
    assert "not empty" in refusal(capsys, "compare", pair.folder, "--output", output)
    with pytest.raises(BayesCalError, match="no run folder"):
        fit(runs.tables, output, {"standard": STANDARD})


def test_a_copy_counts_once(runs, tmp_path):
    joined = compare(runs["pair"], copied(runs["pair"], tmp_path / "copy"), runs["pair"].folder)
    assert joined.table.equals(runs["pair"].table)
    assert "counts once" in repr(joined)


def test_prior_odds_move_the_probabilities_and_the_gains(runs, tmp_path, capsys):
    sources = runs["pair"], runs["rival"]
    even = compare(*sources).totals
    loser = even.index[1]
    compare(*sources, prior_odds={loser: 1e6}, output=tmp_path / "run", report=False)
    joined = bayescal_ns.load(tmp_path / "run")
    odds = joined.totals.probability[loser] / joined.totals.probability[even.index[0]]
    assert odds == pytest.approx(1e6 * math.exp(even.log_bayes_factor[loser]))
    assert joined.verdict.best == loser and "Prior odds" in repr(joined)
    assert np.array_equal(joined.gains().gain_array, joined.gains(loser).gain_array)
    for given, said in (("sky", "NAME=NUMBER"), ("skyy=2", "did you mean"), ("sky=0", "positive")):
        assert said in refusal(capsys, "compare", runs["pair"].folder, "--prior-odds", given)


def test_windows_of_separate_jobs_become_the_fits_of_one_run(runs, tmp_path):
    upper, lower = runs["upper"], runs["lower"]
    assert upper.fits == lower.fits
    joined = compare(upper, lower, output=tmp_path / "run", report=False)
    assert joined.fits == ("nn-w000-t000", "nn-w001-t000")
    assert list(joined.table.log_z) == [lower.table.log_z[0], upper.table.log_z[0]]
    gains = joined.gains()
    assert not gains.flag_array.any()
    assert np.array_equal(gains.gain_array[:, :3], lower.gains().gain_array[:, :3])
    assert np.array_equal(gains.gain_array[:, 3:], upper.gains().gain_array[:, 3:])


def test_jobs_on_separate_files_share_one_gain_file(runs, tmp_path):
    parts = []
    for index, time in enumerate(np.unique(runs.simulation.data.time_array)):
        path = tmp_path / f"{index}.uvh5"
        runs.simulation.data.select(times=time, inplace=False).write_uvh5(str(path))
        data = {"visibilities": str(path)}
        parts.append(fit(runs.tables, tmp_path / f"run{index}", {"a": STANDARD}, data=data))
    joined = compare(*parts, output=tmp_path / "run", report=False)
    assert joined.fits == ("nn-w000-t000", "nn-w000-t001")
    expected = np.concatenate([part.gains().gain_array for part in parts], axis=2)
    assert np.array_equal(joined.gains().gain_array, expected)
    assert main(["apply", str(joined.folder), "--output", str(tmp_path / "out.uvh5")]) == 0


def test_different_data_are_refused(runs, tmp_path, capsys):
    other, output = runs["other"], tmp_path / "joined"
    line = refusal(capsys, "compare", runs["pair"].folder, other.folder, "--output", output)
    assert "differ in visibilities" in line and not output.exists()
    for name, part in (("lower", "selection or flags"), ("sky_mode", "calibration mode")):
        with pytest.raises(BayesCalError, match=f"differ in {part}"):
            compare(runs["pair"], runs[name])


def test_unequal_sets_of_fits_are_never_summed(runs):
    # These give one name to two models, which must not pass for one model on four fits.
    with pytest.raises(BayesCalError, match="results on 1 of 4 fits"):
        compare(runs["lower"], runs["channels"])
    first, second = runs["pair"].table.to_dict("records")
    with pytest.raises(BayesCalError, match="does not compare"):
        totals([first, second, first | {"fit": "nn-w001-t000"}])
