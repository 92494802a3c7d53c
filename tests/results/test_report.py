import csv
import html
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from conftest import require
from matplotlib.figure import Figure
from tiny_runs import HOSTILE, WARNING, copied, refusal, shared_runs, with_warning

import bayescal_ns
from bayescal_ns import BayesCalError, plots
from bayescal_ns.cli import main
from bayescal_ns.report.drawing import FitView
from bayescal_ns.report.plot_layout import layout
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.text import printable


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return shared_runs(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def reported(runs, tmp_path_factory):
    run = with_warning(runs["hostile"], tmp_path_factory.mktemp("report") / "run", HOSTILE[1])
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    # No LaTeX need be installed: the report must not take up the user's settings.
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict.copy(matplotlib.rcParams)
        run.write_report()
        assert dict.copy(matplotlib.rcParams) == before
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    return run


def page_of(run):
    return (run.folder / "report.html").read_text(encoding="utf-8")


def figures_of(run):
    return {path.stem for path in (run.folder / "figures").iterdir()}


@pytest.mark.slow
def test_chromium_shows_names_as_text_and_every_image(reported, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    require(browser, "Chromium is not on PATH")
    command = [browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    command += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--allow-file-access-from-files"]
    # The report allows no script of its own, so a page around it looks in.
    shutil.copy(reported.folder / "report.html", tmp_path)
    (tmp_path / "probe.html").write_text(
        """<meta charset="utf-8"><iframe src="report.html" width="1060" onload="
        const page = this.contentDocument;
        document.body.textContent = JSON.stringify({
          widths: [...page.images].map(image => image.naturalWidth),
          injected: page.querySelectorAll('#injected').length,
          cells: [...page.querySelectorAll('td')].map(cell => cell.textContent),
          overflow: page.documentElement.scrollWidth > page.documentElement.clientWidth})
        "></iframe>"""
    )
    command += ["--dump-dom", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1]))
    assert len(seen["widths"]) == len(figures_of(reported)) == 7
    assert min(seen["widths"]) > 300
    assert not seen["injected"] and not seen["overflow"]
    assert {printable(name) for name in HOSTILE} <= set(seen["cells"])
    assert any(WARNING in cell for cell in seen["cells"])


def test_the_page_leads_with_the_verdict_and_links_only_to_its_folder(reported):
    page = page_of(reported)
    assert html.unescape(page).index("Read the warnings") < page.index("<table")
    assert all(source.startswith("data:") for source in re.findall(r'src="([^"]*)"', page))
    for link in re.findall(r'href="([^"#]+)"', page):
        assert (reported.folder / link).is_file()
    for path in reported.folder.parent.rglob("*"):
        assert path.is_relative_to(reported.folder) and re.fullmatch(r"[\w.-]+", path.name)
    assert all(pdf.read_bytes()[:4] == b"%PDF" for pdf in reported.folder.glob("figures/*"))


def test_csv_holds_exact_numbers_warnings_and_no_formula(reported):
    with (reported.folder / "evidence.csv").open(encoding="utf-8", newline="") as file:
        rows = {row["model"]: row for row in csv.DictReader(file)}
    assert rows["'=SUM(1)/../../up\\nline"]["warnings"] == WARNING
    assert [float(row["log_z"]) for row in rows.values()] == list(reported.table.log_z)


def test_latex_escapes_names_and_warnings(reported):
    text = (reported.folder / "evidence.tex").read_text(encoding="utf-8")
    assert r"\& \$\textbackslash{}frac\{a\$\_\#\%" in text
    assert r"\_{[}hidden{]}\textasciitilde{}\textasciicircum{}" in text
    assert r"by 3$\sigma$ \& 5\%" in text
    assert text.isascii() and f"${reported.totals.noise_scale.iloc[0]:.2f}$ & " in text
    assert {len(re.findall(r"(?<!\\)&", line)) for line in text.splitlines()} == {0, 9}


def test_warnings_stand_in_jupyter_the_terminal_and_the_charts(reported):
    shown = reported._repr_html_()
    assert WARNING in html.unescape(shown) and "<img" not in shown and "<b>failed" not in shown
    assert WARNING in repr(reported)
    assert reported.totals.warnings[HOSTILE[1]] == WARNING
    ticks = [tick.get_text() for tick in plots.evidence(reported).axes[0].get_yticklabels()]
    legend = [text.get_text() for text in plots.gain(reported).axes[0].get_legend().get_texts()]
    assert ticks == legend
    assert HOSTILE[2] in legend and f"{printable(HOSTILE[1])} (warning)" in legend
    assert "warning" in plots.winners(reported).axes[0].get_legend().get_texts()[-1].get_text()


@pytest.mark.parametrize("name", [plots.leakage, plots.waterfall])
def test_plots_of_a_night_say_that_they_need_one(reported, name):
    with pytest.raises(BayesCalError, match="join = true"):
        name(reported)


@pytest.mark.parametrize(
    "name", sorted(set(plots.__all__) - {"bias", "jones", "leakage", "waterfall"})
)
def test_each_plot_draws_on_a_given_axis(reported, name):
    figure = Figure()
    ax = figure.add_subplot()
    extra = {"corner": {"model": HOSTILE[0]}, "overlay": {"truth": reported.folder}}.get(name, {})
    assert getattr(plots, name)(reported, ax, **extra) is figure
    assert ax.has_data() or ax.child_axes
    figure.draw_without_rendering()
    assert "matplotlib.pyplot" not in sys.modules or not matplotlib.pyplot.get_fignums()


@pytest.mark.slow
def test_plots_show_the_numbers_of_the_run(runs):
    run = runs["pair"]
    ax = plots.evidence(run).axes[0]
    log_b, fit, occam = (bars[0].get_width() for bars in ax.containers)
    assert log_b == pytest.approx(run.table.log_bayes_factor[1]) == pytest.approx(fit + occam)
    # H has mean ln |h| = 0, which leaves A as the mean of |g|².
    amplitude = np.exp(2 * np.log(np.abs(run.gains().gain_array)).mean(axis=(0, 2, 3)))
    assert plots.gain(run).axes[0].lines[0].get_ydata() == pytest.approx(amplitude, rel=0.01)
    assert plots.chi2(run).axes[0].lines[0].get_ydata().mean() == pytest.approx(0.9, abs=0.2)
    assert plots.residuals(run)._repr_png_()[1:4] == b"PNG"
    with pytest.raises(BayesCalError, match="did you mean 'east'"):
        plots.gain(run, curve="eats")


@pytest.mark.slow
def test_an_overlay_shows_only_what_a_visibility_sees_of_another_file(runs, tmp_path):
    run = runs["pair"]
    other = run.gains()
    ripple = np.exp(0.01 * (-1.0) ** np.arange(other.Nfreqs))[:, None, None]
    other.gain_array = 1 / (2 * other.gain_array * ripple * np.exp(1j * ripple**50))
    other.gain_convention = "multiply"
    other.reorder_antennas("-number")
    other.write_calh5(tmp_path / "other.calh5")

    def drawn(**choice):
        axes = plots.overlay(run, gains={HOSTILE[0]: tmp_path / "other.calh5"}, **choice).axes
        return [line.get_ydata() for line in axes[0].lines]

    ours, theirs = drawn(antenna=2)
    np.testing.assert_allclose(theirs, 2 * ours * ripple.ravel())
    assert drawn(part="phase", by="delay")[0].max() < 1e-9
    (spectrum,) = drawn(by="delay")
    assert spectrum.argmax() == len(spectrum) - 1 and 0.01 < spectrum.max() < 0.03


@pytest.mark.slow
def test_the_command_overlays_gains_and_keeps_the_report_if_it_cannot(runs, tmp_path, capsys):
    run, truth = copied(runs["pair"], tmp_path / "run"), runs.folder / "inputs/truth/gains.calh5"
    arguments = ["report", run.folder, "--truth", truth, "--overlay"]
    assert main([*map(str, arguments), str(runs["rival"].folder)]) == 0
    assert "nn-w000-t000_overlay" in figures_of(run) and "not your own pipeline" in page_of(run)
    assert "obs.uvh5" in refusal(capsys, *arguments, runs.raw)
    assert "Beside other gains" in page_of(run)


def test_the_layout_puts_each_antennas_number_in_its_place(runs):
    run = runs["pair"]
    marks, gains = plots.layout(run, part="amplitude").axes[0].collections[0], run.gains()
    np.testing.assert_allclose(marks.get_array(), np.abs(gains.gain_array).mean(axis=(1, 2, 3)))
    places = runs.simulation.instrument.array.positions[:, :2]
    np.testing.assert_allclose(marks.get_offsets(), places, atol=1e-3)


def test_antennas_are_named_where_their_names_do_not_hold_their_numbers(runs):
    run = runs["pair"]
    view = FitView(Finished(run.folder), run.fits[0])
    numbers = view.fit.antenna_numbers.tolist()
    assert view.antenna_labels == list(map(str, numbers))
    names = [f"$\\HH{50 + number}_$" for number in numbers]
    renamed = FitView(view.run, view.key)
    vars(renamed)["fit"] = replace(view.fit, antenna_names=names)
    assert renamed.antenna_title(1) == f"antenna {numbers[1]} ({names[1]})"
    ax = Figure().add_subplot()
    layout(ax, renamed, renamed.records[0], "amplitude")
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == names


def test_a_corner_plot_shows_the_hyperparameters_that_are_named(reported):
    names = list(reported.posterior(HOSTILE[0]).drop_labels().columns[:2])
    both = plots.corner(reported, model=HOSTILE[0]).axes[0].child_axes
    (alone,) = plots.corner(reported, model=HOSTILE[0], names=names[1]).axes[0].child_axes
    assert alone.get_xlim() == both[2].get_xlim() != both[0].get_xlim()
    with pytest.raises(BayesCalError, match=f"did you mean '{names[0]}'"):
        plots.corner(reported, model=HOSTILE[0], names=[names[0] + "s"])


def test_a_corner_plot_holds_its_whole_contours_and_the_prior(reported):
    first, joint, _ = plots.corner(reported, model=HOSTILE[0]).axes[0].child_axes
    posterior, prior = first.lines
    sigmas, density = prior.get_data()
    np.testing.assert_allclose(density, sigmas[0] / sigmas, rtol=0.02)  # log-uniform
    assert max(posterior.get_ydata()[[0, -1]]) < 0.05
    outer = joint.collections[0].get_paths()[0].get_extents()
    assert joint.viewLim.contains(*outer.min + 1e-9) and (outer.size < joint.viewLim.size).all()


def test_the_axis_of_bayes_factors_ends_near_the_longest_bar(runs):
    ax = plots.evidence(runs["pair"]).axes[0]
    lowest = min(bar.get_width() for bars in ax.containers for bar in bars)
    assert 1.5 * lowest < ax.get_xlim()[0] < lowest


@pytest.mark.slow
def test_many_fits_show_winners_skips_and_chosen_details(runs, tmp_path, capsys):
    run = copied(runs["channels"], tmp_path / "run")
    (run.folder / "figures").mkdir()
    (run.folder / "figures" / "mine.pdf").touch()
    page = run.write_report().read_text(encoding="utf-8")
    assert len(run.fits) == 3 and all(key in page for key in run.fits)
    assert "Skipped nn-w000-t000" in page and "nothing to compare" in page
    assert page.count("<h2 id=") == 2 and "the median χ²" in page
    assert main(["report", str(run.folder), "--fit", "nn-w003"]) == 0
    own = (f"nn-w003-t000_{name}" for name in ("gains", "layout", "residuals", "goodness"))
    assert figures_of(run) == {"mine", "winners", *own}
    assert "was skipped" in refusal(capsys, "report", run.folder, "--fit", "nn-w000-t000")
    assert "no fit is named" in refusal(capsys, "report", run.folder, "--fit", "xx")
    assert (run.folder / "report.html").exists()


@pytest.mark.slow
def test_sky_mode_shows_every_antenna_and_the_flux_corrections(runs, tmp_path):
    run = copied(runs["sky_mode"], tmp_path / "run")
    page = run.write_report().read_text(encoding="utf-8")
    assert "nn-w000-t000_antennas" in figures_of(run)
    corrections = run.flux_corrections()
    # The brightest source's error is nearly all the gains', and so good to 5%.
    ratios = np.sort(corrections.error_jy / corrections.prior_error_jy)
    assert ratios[0] < 0.999 and ratios[-2] < 1.001 and ratios[-1] < 1.15
    assert (corrections.correction_jy / corrections.error_jy).abs().idxmax() in page
    drawn = plots.gain(run, curve="phase", antenna=3).axes[0].lines[0].get_ydata()
    stored = run.gains().get_gains(3, "Jnn")[:, 0]
    assert np.exp(1j * drawn) == pytest.approx(stored / np.abs(stored), abs=0.02)


@pytest.mark.slow
def test_a_phase_gradient_in_sky_mode_is_that_of_a_plane_through_the_antennas(runs):
    run = runs["sky_mode"]
    gains = run.gains()
    places = gains.telescope.get_enu_antpos()[:, :2]
    samples = run.posterior()
    phases = [samples[f"phi_{number}_0"].mean() for number in gains.telescope.antenna_numbers]
    plane = np.linalg.lstsq(np.column_stack([places, np.ones(len(places))]), phases)[0]
    for curve, slope in zip(("east", "north"), plane, strict=False):
        drawn = plots.gain(run, curve=curve).axes[0].lines[0].get_ydata()
        assert drawn[0] == pytest.approx(slope, abs=0.05 * np.abs(plane[:2]).max())
    with pytest.raises(BayesCalError, match="leave antenna out"):
        plots.gain(run, curve="east", antenna=3)


def test_a_folder_without_a_run_is_refused(tmp_path, capsys):
    assert "holds no finished run" in refusal(capsys, "report", tmp_path)
    (tmp_path / "evidence.json").write_text('{"format_version": 2}')
    with pytest.raises(BayesCalError, match="upgrade"):
        bayescal_ns.load(tmp_path)
