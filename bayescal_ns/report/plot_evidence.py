"""Charts of the evidence."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayescal_ns.report.drawing import COLOURS, VERBATIM, label, legend, short, style
from bayescal_ns.results.comparison import Row
from bayescal_ns.results.finished import Ledger
from bayescal_ns.results.remarks import failed_a_check

_LINEAR_NATS = 10
"""The axis stays linear over the whole of Jeffreys's scale, however far the worst model lies."""
_TERMS: tuple[tuple[str, str, int, dict[str, Any]], ...] = (
    (r"$\ln B$", "log_z", 1, {"color": COLOURS[0]}),
    (r"fit: $\Delta\langle\ln L\rangle$", "log_l_mean", 1, {"color": COLOURS[5], "hatch": "//"}),
    (r"Occam: $-\Delta D_\mathrm{KL}$", "d_kl", -1, {"color": "0.8", "hatch": ".."}),
)
"""The label, column, sign and look of each bar: ln Z = ⟨ln L⟩ − D_KL."""
_BESIDE: dict[str, Any] = {"va": "center", "fontsize": "small"}


def evidence(ax: Axes, rows: Sequence[Row]) -> None:
    """Show ln B against the best model, and the fit and Occam terms that add up to it."""
    best, place = rows[0], np.arange(len(rows))
    reach = [-1.0, 1.0]
    for index, (name, column, sign, look) in enumerate(_TERMS):
        values = [sign * (row[column] - best[column]) for row in rows[1:]]
        texts = [f"{value:+,.2f}".replace("-", "−") for value in values]
        if column == "log_z":
            errors = (np.hypot(row["log_z_err"], best["log_z_err"]) for row in rows[1:])
            texts = [f"{text} ± {error:.2f}" for text, error in zip(texts, errors, strict=True)]
        heights, weight = place[1:] + 0.27 * (index - 1), "normal" if index else "bold"
        ax.barh(heights, values, 0.25, label=name, **look)
        # Beside the axes, since room within a logarithmic one would add decades to it.
        for height, text in zip(heights, texts, strict=True):
            ax.text(
                1.01, height, text, transform=ax.get_yaxis_transform(), weight=weight, **_BESIDE
            )
        reach += values
    low, high = min(reach), max(reach)
    scale = ""
    if max(-low, high) > 5 * _LINEAR_NATS:
        ax.set_xscale("symlog", linthresh=_LINEAR_NATS, linscale=2)
        ax.xaxis.set_major_formatter(FuncFormatter(_power_of_ten))
        scale = f"; logarithmic beyond ±{_LINEAR_NATS}"
    stretch = ax.xaxis.get_transform()
    ends = stretch.transform(np.array([low, high]))
    ax.set_xlim(*stretch.inverted().transform(ends + np.ptp(ends) * np.array([-0.02, 0.02])))
    ax.axvline(0, color="k", linewidth=0.8)
    reference = "best " if len(rows) > 1 else "the only model "
    ax.text(0, 0, reference, ha="right", va="center", fontsize="small", weight="bold")
    ax.set_yticks(place, [label(row) for row in rows], **VERBATIM)
    for tick, row in zip(ax.get_yticklabels(), rows, strict=True):
        if failed_a_check(row):
            tick.set(color=COLOURS[1], weight="bold")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(f"difference from the best model [nats{scale}]")
    if len(rows) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _power_of_ten(value: float, _: Any) -> str:
    if abs(value) <= 100:
        return f"{value:.0f}".replace("-", "−")
    return f"${'-' if value < 0 else ''}10^{{{np.log10(abs(value)):.0f}}}$"


def lanes(ledger: Ledger) -> list[tuple[str, int]]:
    return sorted({(row["polarization"], row["interval"]) for row in ledger.rows})


def winners(ax: Axes, ledger: Ledger) -> None:
    """Mark the best model of each fit, by frequency, polarisation and interval."""
    rows_of = lanes(ledger)
    windows = len({row["window"] for row in ledger.rows})
    size = float(np.clip(300 / max(windows, len(rows_of)), 3, 11))
    points: dict[tuple[str, bool], list[tuple[float, int]]] = {}
    warned = []
    for key, rows in ledger.by_fit.items():
        best, verdict = rows[0], ledger.verdict(key)
        lane = rows_of.index((best["polarization"], best["interval"]))
        point = (best["low_mhz"] + best["high_mhz"]) / 2, lane
        decided = verdict.decided or verdict.runner_up is None
        points.setdefault((best["model"], decided), []).append(point)
        if verdict.misfit or any(map(failed_a_check, rows)):
            warned.append(point)
    entries = []
    for name in ledger.models:
        look: dict[str, Any] = style(ledger, name) | {"linestyle": "none"}
        for decided, fill in ((True, "full"), (False, "none")):
            if (name, decided) in points:
                ax.plot(*np.transpose(points[name, decided]), **look, fillstyle=fill, ms=size)
                text = short(name) + ("" if decided else ", undecided")
                entries.append((text, look | {"fillstyle": fill}))
    if warned:
        cross: dict[str, Any] = {"color": "0.3", "marker": "x", "linestyle": "none"}
        ax.plot(*np.transpose(warned), **cross, ms=1.6 * size)
        entries.append(("a misfit or a warning", cross))
    step = ceil(len(rows_of) / 16)
    names = [f"{polarization}, interval {interval}" for polarization, interval in rows_of]
    ax.set_yticks(range(0, len(rows_of), step), names[::step])
    ax.set_ylim(len(rows_of) - 0.5, -0.5)
    ax.xaxis.set_major_locator(MaxNLocator(7))
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel("centre of the window [MHz]")
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), title="best model")
