"""Each antenna's gain and χ², at its place in the array."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.observation.axes import locate
from bayescal_ns.report.drawing import VERBATIM, FitView, say
from bayescal_ns.results.records import FitRecord, ResultRecord

LABELS = {"amplitude": "mean |g|", "error": "error of g [%]", "chi2": "χ² over the predicted"}
_MOST_NUMBERED = 70
_WIDEST_POINTS, _AXIS_POINTS = 22.0, 170.0
"""The diameter of a mark, and about the width of the array on the page."""
_CHI2_REACH = 1.5
"""The colours span at least the ratio that makes a misfit, so that noise looks like nothing."""


def layout(ax: Axes, view: FitView, record: ResultRecord, part: str) -> None:
    if part not in LABELS:
        raise BayesCalError(f"the layout shows no {part!r}; {suggest(part, list(LABELS))}")
    if part == "chi2" and "antenna" not in record.profiles:
        say(ax, "This run kept no χ² by antenna.")
        return
    values, places = _values(view.fit, record, part), view.positions_m
    known, look = np.isfinite(values), _colours(values, part)
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    spacing = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    width = np.clip(_AXIS_POINTS * spacing / (distances.max() + spacing), 4, _WIDEST_POINTS)
    (x, y), look = places.T, look | {"edgecolors": "0.4", "linewidths": 0.4}
    marks = ax.scatter(x[known], y[known], width**2, values[known], **look)
    ax.scatter(x[~known], y[~known], (0.6 * width) ** 2, "0.3", marker="x")
    if len(places) <= _MOST_NUMBERED and width > 12:
        box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "linewidth": 0}
        for name, (east, north) in zip(view.antenna_labels, places, strict=True):
            ax.text(east, north, name, ha="center", va="center", size=6, bbox=box, **VERBATIM)
    bar = ax.figure.colorbar(marks, ax=ax, label=LABELS[part], location="top", format="%.3g")
    if part == "chi2":
        bar.set_ticks([look["norm"].vmin, 1, look["norm"].vmax])
        bar.minorticks_off()
    ax.margins(0.1)
    ax.set_aspect("equal")
    ax.set(xlabel="east [m]", ylabel="north [m]")


def _values(fit: FitRecord, record: ResultRecord, part: str) -> Floats:
    """Return one number for each antenna, and NaN if it has none."""
    if part == "chi2":
        profile, values = record.profiles["antenna"], np.full(len(fit.antenna_numbers), np.nan)
        values[locate(np.array(profile["places"]), fit.antenna_numbers)] = profile["ratio"]
        return values
    good, (gains, variance) = record.gains_good(fit), record.gain_moments(fit)
    cells = np.abs(gains) if part == "amplitude" else 100 * np.sqrt(variance.sum(axis=0))
    with np.errstate(invalid="ignore"):
        return np.where(good, cells, 0).sum(axis=(0, 1)) / good.sum(axis=(0, 1))


def _colours(values: Floats, part: str) -> dict[str, Any]:
    if part != "chi2":
        return {"cmap": "viridis"}
    reach = max(float(np.nanmax(values)), _CHI2_REACH)
    return {"cmap": "RdBu_r", "norm": LogNorm(1 / reach, reach)}
