"""The fitted gains against frequency, and against delay."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.report.drawing import VERBATIM, FitView, label, log_scale, quantiles, say
from bayescal_ns.results.gains import antenna_rows
from bayescal_ns.results.records import ResultRecord

_LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)
"""The median, and the edges of the 68% and 95% intervals."""
FEWEST_DELAY_CHANNELS = 4
"""The straight line takes two numbers, and one ripple takes two more."""
_INTEGRATIONS_DRAWN = 8
_GRADIENTS = ["east", "north"]
"""In sky mode these are the slopes of a plane through the antennas' phases."""


def curve_names(view: FitView) -> list[str]:
    if view.fit.mode == "sky":
        return ["amplitude", "phase"]
    fitted = max(record.theta.shape[1] for record in view.shown) - 1
    return ["amplitude", *view.fit.phase_names[:fitted]]


@dataclass(frozen=True)
class Curve:
    """One phase gradient, the overall amplitude, or in sky mode an antenna's amplitude or phase."""

    view: FitView
    name: str
    antenna: int | None = None

    def __post_init__(self) -> None:
        names = curve_names(self.view) + (_GRADIENTS if self._is_sky_mode else [])
        if self.name not in names:
            raise BayesCalError(
                f"no gain curve is named {self.name!r}; {suggest(self.name, names)}"
            )
        if self.antenna is not None and not self.by_antenna:
            raise BayesCalError(f"all antennas share the {self.title}; leave antenna out")

    @property
    def _is_sky_mode(self) -> bool:
        return self.view.fit.mode == "sky"

    @property
    def by_antenna(self) -> bool:
        return self._is_sky_mode and self.name not in _GRADIENTS

    @cached_property
    def _live(self) -> Bools:
        return self.view.fit.relative_good.sum(axis=(0, 1)) > 0

    @cached_property
    def _row(self) -> int:
        if self.antenna is None:
            return int(self._live.argmax())
        return int(antenna_rows(self.view.fit, self.antenna)[0])

    @property
    def title(self) -> str:
        if self.by_antenna:
            return f"{self.name} of {self.view.antenna_title(self._row)}"
        return "amplitude A" if self.name == "amplitude" else f"{self.name} phase gradient"

    @property
    def unit(self) -> str:
        return "" if self.name == "amplitude" else "rad" if self.by_antenna else "rad/m"

    def draws(self, record: ResultRecord) -> Floats | None:
        """Return (draw, time, frequency); None if the model does not fit this curve."""
        fit, weights = self.view.fit, np.zeros(record.theta.shape[1])
        of_phases = weights[len(fit.amplitude_names) :]
        if self.name == "amplitude":
            weights[self._row if self.by_antenna else 0] = 1
        elif self.by_antenna:
            of_phases -= self._live / self._live.sum()
            of_phases[self._row] += 1
        elif self._is_sky_mode:
            places = self.view.positions_m[self._live]
            slopes = np.linalg.pinv(places - places.mean(axis=0))
            of_phases[self._live] = slopes[_GRADIENTS.index(self.name)]
        elif fit.phase_names.index(self.name) < len(of_phases):
            of_phases[fit.phase_names.index(self.name)] = 1
        else:
            return None
        terms = record.summed_curves(weights)
        shifts = record.shift_errors(fit) @ (
            of_phases @ np.linalg.pinv(fit.phase_basis[:, : len(of_phases)])
        )
        terms[:, 0] += np.random.default_rng(0).normal(size=(len(terms), len(shifts))) @ shifts
        values = record.time_basis[self.times(record)] @ terms
        if self.name == "amplitude":
            return np.abs(values) if record.linear else np.exp(values)
        return values

    def times(self, record: ResultRecord) -> list[int]:
        """Return the middle integration, and a few more if the gains vary."""
        times = np.flatnonzero(self.view.fit.counts.any(axis=(0, 2))).tolist()
        others = times[:: ceil(len(times) / _INTEGRATIONS_DRAWN)] if record.varies_in_time else []
        return [self.view.fit.middle_integration, *others]

    def good(self, record: ResultRecord) -> Bools:
        """Return where the data measure the curve, as (time, frequency)."""
        good = record.gains_good(self.view.fit)
        good = good[..., self._row] if self.by_antenna else good.sum(axis=2) > 0
        return good[self.times(record)] if record.varies_in_time else good.sum(axis=0)[None] > 0


def _band(ax: Axes, x: Floats, levels: Floats, look: dict[str, Any], wide: bool = True) -> None:
    lowest, low, middle, high, highest = levels
    if wide:
        ax.fill_between(x, lowest, highest, color=look["color"], alpha=0.14, linewidth=0)
    ax.fill_between(x, low, high, color=look["color"], alpha=0.14, linewidth=0)
    # A band has no width at a channel without neighbours.
    known = np.pad(np.isfinite(middle), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if alone.any():
        ax.vlines(x[alone], lowest[alone], highest[alone], color=look["color"], linewidth=1)
        ax.vlines(x[alone], low[alone], high[alone], color=look["color"], linewidth=3)
    spaced = np.arange(len(x)) % ceil(len(x) / 20) == 0
    ax.plot(x, middle, **look, markevery=alone | spaced)


def gain(ax: Axes, curve: Curve, relative: bool = False) -> None:
    """Show each model's median with 68% and 95% bands, as it is or against the best model's."""
    view, origin = curve.view, None
    for index, record in enumerate(view.shown):
        if (draws := curve.draws(record)) is None:
            continue
        levels = np.where(curve.good(record), quantiles(draws, record.weights, _LEVELS), np.nan)
        origin = levels[2, 0] if origin is None else origin
        if relative:
            levels = levels - origin if curve.unit else 100 * (levels / origin - 1)
        x, look = view.freqs_mhz, view.style(record)
        if len(x) == 1:
            x = x + 0.1 * (index - (len(view.shown) - 1) / 2)
        _band(ax, x, levels[:, 0], look)
        for other in levels[2, 1:]:
            ax.plot(x, other, color=look["color"], linestyle=look["linestyle"], lw=0.5, marker=",")
    view.frequency_axis(ax)
    if relative:
        ax.set_ylabel(f"difference from best [{curve.unit or '%'}]")
    else:
        ax.set_ylabel(curve.title + (f" [{curve.unit}]" if curve.unit else ""), **VERBATIM)
    ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 4), useMathText=True)
    ax.locator_params(nbins=5)


def delay_spectrum(ax: Axes, curve: Curve) -> None:
    """Show the size of the ripples in ln A or a phase, once a straight line is taken out.

    With a Hann taper w, the size at delay τ is 2 |Σ w x exp(−2πiντ)| / Σ w.
    """
    view, freqs = curve.view, curve.view.fit.freqs_hz
    for record in view.shown:
        draws, good = curve.draws(record), curve.good(record)[0]
        if draws is None or good.sum() < FEWEST_DELAY_CHANNELS:
            continue
        delays = np.fft.rfftfreq(len(freqs), np.median(np.diff(freqs)))[1:]
        values = draws[:, 0, good] if curve.unit else np.log(draws[:, 0, good])
        offsets, taper = freqs[good] - freqs.mean(), np.hanning(len(freqs) + 2)[1:-1][good]
        line = np.vander(offsets / np.ptp(offsets), 2)
        values = values - values @ np.linalg.pinv(line).T @ line.T
        waves = np.exp(-2j * np.pi * np.outer(offsets, delays))
        sizes = 2 * np.abs((values * taper) @ waves) / taper.sum()
        levels = quantiles(np.maximum(sizes, 1e-16), record.weights, _LEVELS)
        _band(ax, 1e9 * delays, levels, view.style(record), wide=False)
    if not ax.lines:
        say(ax, f"A delay spectrum needs {FEWEST_DELAY_CHANNELS} channels.")
        return
    ax.set(xlabel="delay [ns]", ylabel=f"ripple [{curve.unit or 'fraction'}]")
    log_scale(ax)


def antenna_gains(ax: Axes, view: FitView, record: ResultRecord, part: str) -> None:
    """Show the full gain of every antenna and channel, at the middle integration."""
    if part not in (parts := ("amplitude", "phase")):
        raise BayesCalError(f"a gain has no part {part!r}; {suggest(part, parts)}")
    fit, time = view.fit, view.fit.middle_integration
    gains = np.where(record.gains_good(fit), record.gain_moments(fit)[0], np.nan)[time].T
    ax.patch.set(hatch="xxx", edgecolor="0.4")
    size: dict[str, Any] = {"aspect": "auto", "interpolation": "none"}
    if part == "amplitude":
        image = ax.imshow(np.abs(gains), cmap="viridis", **size)
    else:
        image = ax.imshow(np.angle(gains), "twilight_shifted", vmin=-np.pi, vmax=np.pi, **size)
    ax.figure.colorbar(image, ax=ax, label="|g|" if part == "amplitude" else "arg g [rad]")
    rows = np.arange(0, len(gains), ceil(len(gains) / 12))
    columns = np.arange(0, len(fit.freqs_hz), ceil(len(fit.freqs_hz) / 5))
    ax.set_yticks(rows, [view.antenna_labels[row] for row in rows], **VERBATIM)
    ax.set_xticks(columns, [f"{mhz:.1f}" for mhz in view.freqs_mhz[columns]])
    ax.set(xlabel="frequency [MHz]", ylabel="antenna")
    ax.set_title(label(record.row), fontsize="medium", **VERBATIM)
