"""What the plots share: figures without pyplot, the models' styles, and users' text."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullLocator

from bayescal_ns.antennas import integers_in
from bayescal_ns.arrays import Floats
from bayescal_ns.observation.axes import locate
from bayescal_ns.results.comparison import Row
from bayescal_ns.results.finished import Finished, Ledger
from bayescal_ns.results.records import FitRecord, ResultRecord
from bayescal_ns.results.remarks import failed_a_check
from bayescal_ns.results.text import printable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
"""Safe for colour-blind readers; the dashes and markers tell the models apart in grey too."""
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "^", "D", "v", "P", "*", "h")
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_MODELS_DRAWN = 6
_LONGEST_NAME = 32


class Picture(Figure):
    """A figure that Jupyter shows without any backend."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110)
        return content.getvalue()


def style(ledger: Ledger, name: str) -> dict[str, Any]:
    """Return the look of a model, which is the same in every figure of a run."""
    index = ledger.models.index(name)
    cycles: dict[str, Any] = {"color": COLOURS, "linestyle": _DASHES, "marker": _MARKERS}
    return {key: values[index % len(values)] for key, values in cycles.items()}


def short(name: str) -> str:
    text, half = printable(name), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def label(row: Row) -> str:
    if row["check"] == "pass":
        return short(row["model"])
    return short(row["model"]) + (" (warning)" if failed_a_check(row) else " (quick)")


def legend(
    owner: Axes | Figure, entries: Sequence[tuple[str, dict[str, Any]]], **place: Any
) -> None:
    """Matplotlib would drop a name that starts with _, and read one with $ as maths."""
    handles = [Line2D([], [], **look) for _, look in entries]
    box = owner.legend(handles, ["x"] * len(entries), fontsize="small", handlelength=3.5, **place)
    for text, (name, _) in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, **VERBATIM)


def say(ax: Axes, text: str) -> None:
    """Put a reason in the place of a plot."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **VERBATIM)
    ax.set_axis_off()


def log_scale(ax: Axes) -> None:
    """Make the y axis logarithmic, with labelled ticks however few decades it spans."""
    low, high = ax.dataLim.intervaly
    steps = (1, 2, 5) if high < 30 * low else (1, 3) if high < 300 * low else (1,)
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.yaxis.set_minor_locator(NullLocator())


def quantiles(values: Floats, weights: Floats, levels: Sequence[float]) -> Floats:
    """Return weighted quantiles over the first axis."""
    return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")


@dataclass(frozen=True)
class FitView:
    """One fit, with the models that its figures show."""

    run: Finished
    key: str

    @cached_property
    def fit(self) -> FitRecord:
        return self.run.store.load_fit(self.key)

    @cached_property
    def records(self) -> list[ResultRecord]:
        """Every model, best first."""
        rows = self.run.ledger.by_fit[self.key]
        return [self.run.store.load_model(self.key, row["model"]) for row in rows]

    @cached_property
    def shown(self) -> list[ResultRecord]:
        """The best few, which always include the best one without a missing sky."""
        shown = self.records[:_MODELS_DRAWN]
        standard = next((each for each in self.records if not each.settings.get("sky_prior")), None)
        return shown if standard is None or standard in shown else [*shown[:-1], standard]

    @cached_property
    def positions_m(self) -> Floats:
        """(antenna, 2): east and north."""
        from bayescal_ns.observation.positions import enu_positions

        telescope = self.run.stored_gains().telescope
        rows = locate(self.fit.antenna_numbers, np.asarray(telescope.antenna_numbers))
        return enu_positions(telescope)[rows, :2]

    @cached_property
    def antenna_labels(self) -> list[str]:
        """Messages give antennas' names, so a number serves only if the names hold the numbers."""
        numbers, names = self.fit.antenna_numbers.tolist(), self.fit.antenna_names
        if [integers_in(name) for name in names] == [[number] for number in numbers]:
            return [str(number) for number in numbers]
        return [short(name) for name in names]

    def antenna_title(self, row: int) -> str:
        number, name = str(self.fit.antenna_numbers[row]), self.antenna_labels[row]
        return f"antenna {number}" + ("" if name == number else f" ({name})")

    @property
    def freqs_mhz(self) -> Floats:
        return self.fit.freqs_hz / 1e6

    def style(self, record: ResultRecord) -> dict[str, Any]:
        return style(self.run.ledger, record.row["model"]) | {"markersize": 3.5, "linewidth": 1.3}

    @property
    def entries(self) -> list[tuple[str, dict[str, Any]]]:
        return [(label(record.row), self.style(record)) for record in self.shown]

    def frequency_axis(self, ax: Axes) -> None:
        ax.set_xlabel("frequency [MHz]")
        ax.ticklabel_format(axis="x", useOffset=False)
        if len(self.freqs_mhz) == 1:
            ax.set_xticks(self.freqs_mhz)
            ax.set_xlim(self.freqs_mhz[0] - 1, self.freqs_mhz[0] + 1)
