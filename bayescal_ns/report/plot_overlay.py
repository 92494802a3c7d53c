"""The best model's gains beside other people's, and beside the truth."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.signal.windows import blackmanharris

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.report.drawing import COLOURS, VERBATIM, FitView, label, log_scale, say, short
from bayescal_ns.report.plot_gains import FEWEST_DELAY_CHANNELS
from bayescal_ns.results.gains import antenna_rows
from bayescal_ns.results.other_gains import Overlay

PARTS = ("amplitude", "phase")
_TRUTH: dict[str, Any] = {"color": "0.72", "linewidth": 4.5}
_OWN: dict[str, Any] = {"color": COLOURS[0], "linewidth": 1.5, "marker": "."}
_DASHES = ("--", "-.", ":")


def _curves(view: FitView, overlay: Overlay) -> Iterator[tuple[str, Complexes, dict[str, Any]]]:
    if overlay.truth is not None:
        yield "true gains", overlay.truth, _TRUTH
    yield f"BayesCal: {label(view.records[0].row)}", overlay.own, _OWN
    looks = zip(cycle(COLOURS[1:]), cycle(_DASHES))
    for (name, gains), (colour, dashes) in zip(overlay.others.items(), looks, strict=False):
        yield short(name), gains, _OWN | {"color": colour, "linestyle": dashes, "linewidth": 1.2}


def entries(view: FitView, overlay: Overlay) -> list[tuple[str, dict[str, Any]]]:
    return [(name, look) for name, _, look in _curves(view, overlay)]


def _require_part(part: str) -> None:
    if part not in PARTS:
        raise BayesCalError(f"a gain has no part {part!r}; {suggest(part, PARTS)}")


def typical_antenna(overlay: Overlay) -> int:
    """Return the row on which the gains disagree by the median amount."""
    every = np.array([overlay.own, *overlay.others.values()])
    squares = np.abs(every - overlay.origin) ** 2 / np.abs(overlay.origin) ** 2
    counts = np.isfinite(squares).sum(axis=(0, 1))
    rows = np.flatnonzero(counts >= counts.max() / 2)
    order = np.argsort(np.nanmean(squares[..., rows], axis=(0, 1)))
    return int(rows[order[len(rows) // 2]])


def one_antenna(
    ax: Axes, view: FitView, overlay: Overlay, part: str, antenna: int | None = None
) -> None:
    """Show |g|, or the phase less that of the origin, against frequency."""
    _require_part(part)
    row = typical_antenna(overlay) if antenna is None else antenna_rows(view.fit, antenna)[0]
    for _, gains, look in _curves(view, overlay):
        own, origin = gains[:, row], overlay.origin[:, row]
        values = np.abs(own) if part == "amplitude" else np.angle(own * origin.conj())
        ax.plot(view.freqs_mhz, values, **look)
    view.frequency_axis(ax)
    quantity = "|g|" if part == "amplitude" else f"phase {_noun(overlay)} [rad]"
    ax.set_ylabel(f"{view.antenna_title(row)}: {quantity}", **VERBATIM)


def by_delay(ax: Axes, view: FitView, overlay: Overlay, part: str) -> None:
    """Show how far each set of gains lies from the origin, over all the antennas."""
    _require_part(part)
    freqs = view.fit.freqs_hz
    if len(freqs) < FEWEST_DELAY_CHANNELS:
        say(ax, f"A delay spectrum needs {FEWEST_DELAY_CHANNELS} channels.")
        return
    delays = np.fft.rfftfreq(len(freqs), np.median(np.diff(freqs)))
    for _, gains, look in _curves(view, overlay):
        if gains is not overlay.origin:
            with np.errstate(invalid="ignore"):
                logs = np.log(gains / overlay.origin)
            values = logs.real - np.nanmean(logs.real) if part == "amplitude" else logs.imag
            ax.plot(1e9 * delays, np.maximum(_spectrum(values, freqs, delays), 1e-16), **look)
    quantity = "ln |g|" if part == "amplitude" else "phase [rad]"
    ax.set(xlabel="delay [ns]", ylabel=f"rms {_noun(overlay)} in {quantity}")
    log_scale(ax)


def _noun(overlay: Overlay) -> str:
    return "difference" if overlay.truth is None else "error"


def _spectrum(values: Floats, freqs_hz: Floats, delays: Floats) -> Floats:
    """Return the rms of the white noise that has the same power at each delay."""
    tapers = blackmanharris(len(freqs_hz) + 2)[1:-1, None] * np.isfinite(values)
    waves = np.exp(-2j * np.pi * np.outer(delays, freqs_hz - freqs_hz.mean()))
    power = np.abs(waves @ (tapers * np.nan_to_num(values))) ** 2
    return np.sqrt(power.sum(axis=1) / (tapers**2).sum())
