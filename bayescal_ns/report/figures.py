"""Lay the plots out as the report's figures, each with its caption."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayescal_ns.report import (
    plot_bias,
    plot_corner,
    plot_evidence,
    plot_fit,
    plot_gains,
    plot_jones,
    plot_layout,
    plot_missing,
    plot_night,
    plot_overlay,
)
from bayescal_ns.report.drawing import FitView, legend
from bayescal_ns.report.plot_gains import Curve
from bayescal_ns.results import sky
from bayescal_ns.results.bias import FEWEST_CHANNELS
from bayescal_ns.results.comparison import Row
from bayescal_ns.results.finished import Ledger
from bayescal_ns.results.other_gains import Overlay
from bayescal_ns.results.records import ResultRecord
from bayescal_ns.results.store import MISSING_SKY, slug
from bayescal_ns.results.text import printable

_WIDTH = 10.0
_CORNERS = 2


@dataclass(frozen=True)
class Plate:
    name: str  # of its file
    title: str
    caption: str
    figure: Figure


def _grid(rows: int, columns: int, height: float) -> tuple[Figure, Any]:
    figure = Figure((_WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend_above(figure: Figure, entries: Sequence[tuple[str, dict[str, Any]]]) -> None:
    widest = max(len(name) for name, _ in entries)
    columns = 4 if widest < 22 else 3
    legend(figure, entries, loc="outside upper center", ncols=columns, frameon=False)


def evidence(rows: Sequence[Row]) -> Plate:
    figure, axes = _grid(1, 1, 1.1 + 0.6 * len(rows))
    plot_evidence.evidence(axes[0, 0], rows)
    caption = (
        "ln B is the sum of the other two bars: how much better a model fits than the best one, "
        "and how much less of its prior it wastes."
    )
    return Plate("evidence", "Bayes factors", caption, figure)


def winners(ledger: Ledger) -> Plate:
    height = max(1.3 + 0.3 * len(plot_evidence.lanes(ledger)), 0.9 + 0.4 * len(ledger.models))
    figure, axes = _grid(1, 1, min(height, 8))
    plot_evidence.winners(axes[0, 0], ledger)
    caption = "A hollow mark leads by under 1 nat, or by under twice the error of its lead."
    return Plate("winners", "The best model of each fit", caption, figure)


def of_fit(view: FitView, overlay: Overlay | None) -> Iterator[Callable[[], Plate]]:
    """Yield what draws each figure."""
    if overlay:
        yield partial(_overlay, view, overlay)
    yield partial(_gains, view)
    if view.fit.mode == "sky":
        yield partial(_antennas, view)
    yield partial(_layout, view)
    if plot_jones.record_of(view):
        yield partial(_jones, view)
    if view.fit.pieces:
        yield partial(_night, view)
    else:
        yield partial(_residuals, view)
        if view.records[0].profiles:
            yield partial(_goodness, view)
    if len(view.fit.freqs_hz) >= FEWEST_CHANNELS and view.fit.omega_pp is not None:
        yield partial(_bias, view)
    for record in [each for each in view.records if each.missing][:1]:
        yield partial(_missing, view, record)
    for record in [each for each in view.records if each.hyper_names][:_CORNERS]:
        yield partial(_corner, view, record)
    if sky.has(view.run.store, view.key, MISSING_SKY):
        yield partial(_sky, view)


def _corner(view: FitView, record: ResultRecord) -> Plate:
    side = max(2.2, 1.05 * min(len(record.hyper_names), plot_corner.MOST_SHOWN))
    figure = Figure((side + 1.3, side + 1.4))
    box = np.array([1.15, 1.05, side, side]) / np.tile(figure.get_size_inches(), 2)
    plot_corner.corner(figure.add_axes(tuple(box)), view, record)
    caption = "68% and 95% credible regions, with the gains and the sky integrated out."
    if record.prior_quantiles is not None:
        caption += " Dashed: the prior, scaled to fill the panel."
    if len(record.hyper_names) > plot_corner.MOST_SHOWN:
        caption += " The sky's come first; the table below has the rest."
    if view.fit.pieces:
        caption += " Each piece fits its own sky power, error terms and noise, so those are absent."
    name = record.row["model"]
    return Plate(f"corner_{slug(name)}", f"Hyperparameters of {name}", caption, figure)


def _gains(view: FitView) -> Plate:
    curves = [Curve(view, name) for name in plot_gains.curve_names(view)]
    delays = view.fit.counts.any(axis=(1, 2)).sum() >= plot_gains.FEWEST_DELAY_CHANNELS
    panels: list[Any] = [plot_gains.gain]
    if len(view.shown) > 1:
        panels.append(partial(plot_gains.gain, relative=True))
    if delays:
        panels.append(plot_gains.delay_spectrum)
    figure, axes = _grid(len(curves), len(panels), 0.6 + 2.5 * len(curves))
    for curve, row in zip(curves, axes, strict=True):
        for draw, ax in zip(panels, row, strict=True):
            draw(ax, curve)
    _legend_above(figure, view.entries)
    caption = "Medians with 68% and 95% credible intervals; channels without data are left out. "
    if view.fit.mode == "sky":
        caption += "One antenna stands for all; its phase is against the mean over antennas"
        caption += ", and less its delay." if view.fit.pieces else "."
    else:
        caption += "An antenna's gain is its relative gain times √A, with a phase of the gradient "
        caption += "times its position. So A is in raw units per Jy."
    if delays:
        caption += " Right: delay spectra, as the size of a ripple once a straight line is removed "
        caption += "(Hann taper, 68% band). Gaps in the band spread power over all delays."
    if any(record.varies_in_time for record in view.shown):
        caption += " Gains that vary are those of the middle integration; thin lines show others."
    for record in view.shown:
        if not record.settings.get("sky_prior"):
            caption += (
                f" {printable(record.row['model'])} takes the sky model to be complete, under its "
                f"own gain prior ({printable(record.settings['gain_prior']['type'])}). It is not "
                "your own pipeline, whose gains bayescal-ns report --overlay can draw."
            )
            break
    if len(view.shown) < len(view.records):
        caption += f" Only {len(view.shown)} of the {len(view.records)} models are drawn."
    return Plate("gains", "Gains", caption, figure)


def _overlay(view: FitView, overlay: Overlay) -> Plate:
    figure, axes = _grid(2, 2, 5.6)
    for (above, below), part in zip(axes.T, plot_overlay.PARTS, strict=True):
        plot_overlay.one_antenna(above, view, overlay, part)
        plot_overlay.by_delay(below, view, overlay, part)
    _legend_above(figure, plot_overlay.entries(view, overlay))
    origin = "the best model" if overlay.truth is None else "the truth"
    caption = (
        "Above: the antenna on which they disagree by the median amount, at the middle "
        f"integration. Below: how far all antennas lie from {origin}, less one flux scale, as the "
        "rms of white noise with the same power (Blackman–Harris taper). "
        "Gaps in the band spread power over all delays."
    )
    caption += "".join(f" {printable(note)}." for note in overlay.notes)
    return Plate("overlay", "Beside other gains", caption, figure)


def _layout(view: FitView) -> Plate:
    east, north = np.ptp(view.positions_m, axis=0)
    height = 1.4 + 2.6 * np.clip(north / max(east, 1.0), 0.4, 1)
    figure, axes = _grid(1, len(plot_layout.LABELS), height)
    for ax, part in zip(axes[0], plot_layout.LABELS, strict=True):
        plot_layout.layout(ax, view, view.records[0], part)
    caption = (
        "The best model, averaged over channels and integrations. A cross is a flagged antenna. "
        "A pattern across the array points to the sky model; a lone outlier, to that antenna."
    )
    return Plate("layout", "The array", caption, figure)


def _jones(view: FitView) -> Plate:
    figure, axes = _grid(1, len(plot_jones.PARTS), 3.6)
    for ax, part in zip(axes[0], plot_jones.PARTS, strict=True):
        plot_jones.jones(ax, view, part)
    caption = (
        "Left: the share of the other feed's signal that each antenna's feed takes in. Its error "
        "leaves out a turn of all the feeds alike, which an unpolarised sky cannot show. Right: "
        "the phase that is taken out of the cross hands, with its 68% interval."
    )
    return Plate("jones", "Leakages, and the phase between the feeds", caption, figure)


def _antennas(view: FitView) -> Plate:
    figure, axes = _grid(1, 2, 3.8)
    for ax, part in zip(axes[0], ("amplitude", "phase"), strict=True):
        plot_gains.antenna_gains(ax, view, view.records[0], part)
    caption = "The best model's gains at the middle integration. Flagged gains are hatched."
    return Plate("antennas", "Every antenna", caption, figure)


def _residuals(view: FitView) -> Plate:
    figure, axes = _grid(2, 2, 5.6)
    for column, by in zip(axes.T, ("channel", "baseline"), strict=True):
        plot_fit.residuals(column[0], view, by)
        plot_fit.chi2(column[1], view, by)
    _legend_above(figure, view.entries + plot_fit.unfitted_entry(view))
    what = "visibilities" if view.fit.mode == "sky" else "group averages"
    caption = (
        f"Above: calibrated {what} less the known and the fitted sky. Below: χ², at each model's "
        "own noise scale. Whatever is fitted takes it a little below 1; look for channels and "
        "lengths that stand out."
    )
    if view.fit.mode != "sky":
        caption += " It includes the scatter within groups."
    return Plate("residuals", "Residuals", caption, figure)


def _night(view: FitView) -> Plate:
    record = view.records[0]
    parts, lead = ["error", "chi2"], "Its gains are steady, so this shows only"
    if record.varies_in_time or view.fit.jumps:
        parts = ["amplitude", "phase", *parts]
        lead = "Above: how the gains change through the night. Below:"
    figure, axes = _grid(len(parts) // 2, 2, 1.5 * len(parts))
    for ax, part in zip(axes.flat, parts, strict=True):
        plot_night.waterfall(ax, view, record, part)
    caption = (
        f"The best model, over all antennas. {lead} their stated error, and the χ² of each "
        "piece's own fit. Hatched areas have no gain or no data; a gain without a χ² is "
        "interpolated."
    )
    return Plate("night", "The band and the night", caption, figure)


def _bias(view: FitView) -> Plate:
    figure, axes = _grid(1, 1, 4.2)
    plot_bias.bias(axes[0, 0], view, view.records[0])
    caption = (
        "The power that the best model's gain errors add to the shortest baselines, over the whole "
        "band under a Blackman–Harris taper. It omits any error that the gain prior rules out. The "
        "signal is white, with 10 mK rms in 0.5 MHz and a pixel of 0.9°. bayescal-ns bias gives "
        "every baseline group, in a band of your choice."
    )
    return Plate("bias", "The bias of the power spectrum", caption, figure)


def _goodness(view: FitView) -> Plate:
    best = view.records[0]
    figure = Figure((_WIDTH, 2.4), layout="constrained")
    axes = figure.subplots(1, len(best.profiles), sharey=True)
    for ax, kind in zip(axes, best.profiles, strict=True):
        plot_fit.profile(ax, view, best, kind)
    axes[0].set_ylabel("χ² over the predicted")
    caption = (
        "The best model's residuals against what it predicts, with the range of 2σ of noise in "
        "grey. A dip is what the fit took up, as at low delays. A rise above 1.5 that chance does "
        "not explain is a misfit."
    )
    return Plate("goodness", "Does the best model fit?", caption, figure)


def _missing(view: FitView, record: ResultRecord) -> Plate:
    figure, axes = _grid(1, 2, 3.9)
    plot_missing.wedge(axes[0, 0], record)
    plot_missing.spectrum(axes[0, 1], view, record)
    caption = (
        f"From {printable(record.row['model'])}, the best model that has a missing sky"
        f"{', on its largest piece' if view.fit.pieces else ''}. Left: what it adds to the known "
        "sky, averaged over redundant baselines, in delay from the boresight under a "
        "Blackman–Harris taper. The band's resolution spreads any power past the horizon by about "
        "2/bandwidth; more than that is the instrument's. Grey has no baselines. Right: the rms "
        "that its sky gives a visibility, over all groups, with 68% and 95% credible intervals."
    )
    return Plate("missing", "What is missing from the sky model", caption, figure)


def _sky(view: FitView) -> Plate:
    found = sky.sky_map(view.run.store, view.key)
    figure, axes = _grid(1, 2, 3.9)
    for ax, error in zip(axes[0], (False, True), strict=True):
        plot_fit.sky(ax, found, error)
    caption = (
        "The posterior mean and its error in one pixel, from the best model that has a sky. The "
        "array measures few modes, so the mean is a filtered sky and the error stays near the "
        "prior's. Grey is below the horizon or the zenith cut."
    )
    return Plate("sky", "The missing sky", caption, figure)
