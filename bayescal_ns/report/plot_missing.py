"""The sky that a model found missing: where it lies in delay, and its spectrum."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.constants import speed_of_light

from bayescal_ns.report.drawing import FitView, log_scale
from bayescal_ns.results.records import ResultRecord

_DYNAMIC_RANGE = 1e4
"""In amplitude. The taper's own sidelobes lie a little below it."""


def wedge(ax: Axes, record: ResultRecord) -> None:
    """Show its rms against baseline length and delay, with the horizon."""
    edges, delays, rms = (
        np.array(record.missing[key]) for key in ("length_edges_m", "delays_ns", "rms_jy")
    )
    top = rms.max() or 1.0
    norm = LogNorm(top / _DYNAMIC_RANGE, top)
    delay_edges = np.r_[0, (delays[1:] + delays[:-1]) / 2, delays[-1]]
    mesh = ax.pcolormesh(edges, delay_edges, np.where(rms > 0, rms, np.nan), norm=norm)
    horizon_ns = 1e9 * edges / speed_of_light
    ax.plot(edges, horizon_ns, color="tab:red", linestyle="--", label="horizon")
    ax.set_ylim(0, min(delays[-1], max(3 * horizon_ns[-1], delays[-1] / 4)))
    ax.set(xlabel="baseline length [m]", ylabel="|delay| [ns]", facecolor="0.85")
    ax.legend(loc="upper left")
    ax.figure.colorbar(mesh, ax=ax, label="rms of the fitted sky [Jy]")


def spectrum(ax: Axes, view: FitView, record: ResultRecord) -> None:
    """Show the posterior of its rms in a visibility, beside the known sky's."""
    mhz, known = record.missing["mhz"], np.array(record.missing["known_jy"])
    levels, colour = np.array(record.missing["spectrum_jy"]), view.style(record)["color"]
    for low, high in ((0, 4), (1, 3)):
        ax.fill_between(mhz, levels[low], levels[high], color=colour, alpha=0.25, linewidth=0)
    ax.plot(mhz, levels[2], color=colour, label="missing")
    ax.plot(mhz, np.where(known > 0, known, np.nan), color="0.4", linestyle=":", label="known")
    ax.set(xlabel="frequency [MHz]", ylabel="rms of a visibility [Jy]")
    log_scale(ax)
    ax.legend()
