"""The posterior of the hyperparameters, two at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator
from scipy.signal import fftconvolve

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.report.drawing import VERBATIM, FitView, label, quantiles, say, short
from bayescal_ns.results.labels import hyper_label
from bayescal_ns.results.records import PRIOR_SCORES, ResultRecord

MOST_SHOWN = 8
"""Unless they are named, since more would be too small to read. The sky's come first."""
_ALIKE = 1e-6
"""Draws within this share of their size are one value, which has no density."""
_FEWEST_DRAWS = 5
"""A density needs more effective draws than this; fewer are shown as points."""
_BINS = 80
_MARGIN = 0.2
"""Of the draws' range, on each side. Smoothing carries a contour beyond the last draw."""


@dataclass(frozen=True, eq=False)
class _Variable:
    name: str
    values: Floats
    limits: Floats  # of its axis, which ends where its prior does
    prior: Floats | None  # its quantiles at PRIOR_SCORES
    is_spread: bool

    @classmethod
    def of(cls, record: ResultRecord, index: int) -> "_Variable":
        values, weights = record.hypers[:, index], record.weights
        prior = None if record.prior_quantiles is None else record.prior_quantiles[:, index]
        is_spread = np.ptp(values) > _ALIKE * np.abs(values).max()
        # Kish's effective sample size is 1 / Σw².
        is_spread &= weights @ weights < 1 / _FEWEST_DRAWS
        name = f"${hyper_label(record.hyper_names[index])}$".replace(r"\;", "}$\n$\\mathrm{")
        low, high = quantiles(values, weights, (0.01, 0.99))
        if values.min() > 0 and high > 10 * low and (prior is None or prior[0] > 0):
            name, values = f"$\\log_{{10}}$\n{name}", np.log10(values)
            prior = None if prior is None else np.log10(prior)
        ends = quantiles(values, weights, (0.001, 0.999))
        limits = ends + _MARGIN * np.ptp(ends) * np.array([-1, 1])
        if prior is not None:
            limits = limits.clip(min(prior[0], ends[0]), max(prior[-1], ends[1]))
        return cls(name, values, limits, prior, bool(is_spread and np.ptp(limits)))

    @property
    def centres(self) -> Floats:
        """Of the bins, with the outer two moved to the limits."""
        edges = np.linspace(self.limits[0], self.limits[1], _BINS + 1)
        return np.r_[edges[0], (edges[1:-2] + edges[2:-1]) / 2, edges[-1]]


def corner(ax: Axes, view: FitView, record: ResultRecord, names: Sequence[str] = ()) -> None:
    """Fill the place of ``ax`` with the 68% and 95% contours, and each variable's prior."""
    for name in names:
        if name not in record.hyper_names:
            cure = suggest(name, record.hyper_names)
            raise BayesCalError(f"{record.row['model']!r} has no hyperparameter {name!r}; {cure}")
    if not record.hyper_names:
        say(ax, f"{short(record.row['model'])} has no hyperparameters.")
        return
    shown = names or record.hyper_names[:MOST_SHOWN]
    size, colour = len(shown), view.style(record)["color"]
    variables = [_Variable.of(record, record.hyper_names.index(name)) for name in shown]
    ax.set_axis_off()
    ax.set_title(label(record.row), fontsize="medium", **VERBATIM)
    for row, column in zip(*np.tril_indices(size), strict=True):
        panel = ax.inset_axes((column / size, 1 - (row + 1) / size, 0.96 / size, 0.96 / size))
        x, y = variables[column], variables[row]
        if not (x.is_spread and y.is_spread):
            heights = np.full(len(x.values), 0.5) if row == column else y.values
            panel.plot(x.values, heights, ".", color=colour)
        elif row == column:
            _marginal(panel, x, record.weights, colour)
        else:
            _contours(panel, x, y, record.weights, colour)
        panel.xaxis.set_visible(False)
        panel.yaxis.set_visible(False)
        if row == size - 1:
            _label_axis(panel.xaxis, x)
            panel.tick_params("x", labelrotation=45)
        if column == 0 and row > 0:
            _label_axis(panel.yaxis, y)


def _marginal(ax: Axes, x: _Variable, weights: Floats, colour: str) -> None:
    """Each curve is scaled to its own highest point in the panel."""
    density = _density([x], weights)
    ax.plot(x.centres, density / density.max(), color=colour)
    if x.prior is not None:
        prior = np.exp(-(PRIOR_SCORES**2) / 2) / np.gradient(x.prior)
        shown = np.interp(x.centres, x.prior[1:-1], prior[1:-1])
        ax.plot(x.centres, shown / shown.max(), color="0.5", linestyle="--", linewidth=1)
    ax.set(xlim=x.limits, ylim=(0, 1.1))


def _contours(ax: Axes, x: _Variable, y: _Variable, weights: Floats, colour: str) -> None:
    from anesthetic.utils import iso_probability_contours

    density = _density([x, y], weights).T
    levels = np.r_[iso_probability_contours(density, contours=[0.95, 0.68]), density.max()]
    levels *= 1 + 1e-9 * np.arange(3)  # a flat top makes them equal
    shades = [to_rgba(colour, 0.3), to_rgba(colour, 0.75)]
    ax.contourf(x.centres, y.centres, density, levels, colors=shades)
    ax.set(xlim=x.limits, ylim=y.limits)


def _density(variables: Sequence[_Variable], weights: Floats) -> Floats:
    """Smooth a histogram with a Gaussian of the draws' own shape, as wide as Scott's rule says.

    anesthetic's contours end at the outermost draws. Here, dividing by the part of the Gaussian
    that lies within the limits keeps a density up at the edge of a prior.
    """
    in_bins = np.array([_BINS * (v.values - v.limits[0]) / np.ptp(v.limits) for v in variables])
    ndim = len(variables)
    counts = np.histogramdd(in_bins.T, _BINS, [(0, _BINS)] * ndim, weights=weights)[0]
    spread = np.cov(in_bins, aweights=weights) * (weights @ weights) ** (2 / (ndim + 4))
    steps = np.indices((_BINS + 1,) * ndim).T - _BINS // 2
    precision = np.linalg.inv(spread + np.eye(ndim))
    kernel = np.exp(-0.5 * ((steps @ precision) * steps).sum(axis=-1)).T
    smoothed, within = (fftconvolve(each, kernel, "same") for each in (counts, 1 + 0 * counts))
    return np.maximum(smoothed / within, 0)


def _label_axis(axis: Any, variable: _Variable) -> None:
    axis.set_visible(True)
    limits = variable.limits
    ticks = MaxNLocator(4).tick_values(*limits)
    # A tick at the very edge would run into the next panel's.
    ticks = ticks[np.abs(ticks - limits.mean()) <= 0.44 * np.ptp(limits)]
    axis.set_ticks(ticks, [f"{tick:.6g}".replace("-", "−") for tick in ticks], fontsize="small")
    axis.set_label_text(variable.name, fontsize="small")
