"""How well a fit went: residuals, χ² and the missing sky."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.report.drawing import VERBATIM, FitView, log_scale, quantiles, short
from bayescal_ns.results.records import ResultRecord
from bayescal_ns.results.sky import SkyMap

_LENGTH_BINS = 30
_UNFITTED: dict[str, Any] = {"color": "0.55", "marker": "x", "markersize": 4, "linewidth": 0.8}


def _averaged(view: FitView, by: str, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the channels or baseline lengths, and Σ values / Σ weights at each."""
    if by not in (choices := ("channel", "baseline")):
        raise BayesCalError(f"by = {by!r} is unknown; {suggest(by, choices)}")
    values = np.where(weights > 0, values, 0)
    if by == "channel":
        x, top, bottom = view.freqs_mhz, values.sum(axis=(1, 2)), weights.sum(axis=(1, 2))
    else:
        lengths = np.linalg.norm(view.fit.vectors, axis=1)
        bins = np.unique(np.round(_LENGTH_BINS * lengths / lengths.max()), return_inverse=True)[1]
        x = np.bincount(bins, lengths) / np.bincount(bins)
        top, bottom = (np.bincount(bins, each.sum(axis=(0, 1))) for each in (values, weights))
    return x, top / np.where(bottom > 0, bottom, np.nan)


def _finish(ax: Axes, view: FitView, by: str, quantity: str) -> None:
    if by == "channel":
        view.frequency_axis(ax)
    else:
        ax.set_xlabel("baseline length [m]")
        for line in ax.lines:
            if line.get_marker() != "None":
                line.set(linestyle="none", markersize=6, fillstyle="none")
    ax.set_ylabel(quantity)
    low, high = ax.dataLim.intervaly
    if high > 8 * low > 0:
        log_scale(ax)


def unfitted_entry(view: FitView) -> list[tuple[str, dict[str, Any]]]:
    """Return the legend's entry for the residual before the best model's sky is taken out."""
    has_sky = view.shown[0].settings.get("sky_prior")
    return [("the best, before its sky is subtracted", _UNFITTED)] if has_sky else []


def residuals(ax: Axes, view: FitView, by: str) -> None:
    """Show the rms of the calibrated group averages less the whole model."""
    used = (view.fit.counts > 0).astype(float)
    curves = [(record.residual, view.style(record)) for record in view.shown]
    curves += [(view.shown[0].mismatch, look) for _, look in unfitted_entry(view)]
    for values, look in curves:
        x, power = _averaged(view, by, np.abs(values) ** 2, used)
        ax.plot(x, np.sqrt(power), **look)
    _finish(ax, view, by, "rms residual [Jy]")


def chi2(ax: Axes, view: FitView, by: str) -> None:
    """Show χ² for each real number of the data, at each model's own noise level."""
    for record in view.shown:
        ax.plot(*_averaged(view, by, record.chi2, 2.0 * view.fit.counts), **view.style(record))
    ax.axhline(1, color="0.7", linewidth=0.8, zorder=0)
    _finish(ax, view, by, "χ² per real datum")


def profile(ax: Axes, view: FitView, record: ResultRecord, kind: str) -> None:
    """Show χ² over its prediction in the bins of one kind."""
    places, ratio, count = (record.profiles[kind][name] for name in ("places", "ratio", "count"))
    spread = 2 / np.sqrt(np.median(count))
    ax.axhspan(max(1 - spread, 0), 1 + spread, color="0.88", linewidth=0)
    look = {"color": view.style(record)["color"], "markersize": 3, "rasterized": len(ratio) > 999}
    ax.plot(places, ratio, ".", **look)
    ax.locator_params("x", nbins=3, integer=True, min_n_ticks=1)
    units = {"baseline": " [m]", "channel": " [MHz]", "delay": " [ns]"}
    ax.set_xlabel(kind + units.get(kind, ""))


def sky(ax: Axes, found: SkyMap, error: bool) -> None:
    """Show the part of the sky that holds the strongest recovered features."""
    import healpy

    seen, nside = np.flatnonzero(np.isfinite(found.mean)), healpy.npix2nside(len(found.mean))
    pixels, power = np.array(healpy.pix2vec(nside, seen)), found.mean[seen] ** 4 + 1e-60
    centre = pixels.mean(axis=1)
    centre /= np.linalg.norm(centre)
    distance = np.arccos(np.clip(centre @ pixels, -1, 1))
    radius = min(max(2 * quantiles(distance, power, [0.8])[0], 4 / nside), distance.max() + 1e-3)
    ra, dec = np.arctan2(centre[1], centre[0]), np.arcsin(centre[2])
    east = np.array([-np.sin(ra), np.cos(ra), 0])
    x, y = np.meshgrid(*[np.linspace(-radius, radius, 240)] * 2)
    angle = np.hypot(x, y)[..., None]
    sideways = x[..., None] * east + y[..., None] * np.cross(centre, east)
    directions = np.cos(angle) * centre + np.sinc(angle / np.pi) * sideways
    values = (found.error if error else found.mean)[healpy.vec2pix(nside, *directions.T).T]
    most = np.nanmax(np.abs(values))
    colours: Any = {"cmap": "viridis"} if error else {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
    edge = np.degrees(radius)
    ax.set_facecolor("0.85")
    image = ax.imshow(values, origin="lower", extent=(-edge, edge, -edge, edge), **colours)
    ax.invert_xaxis()
    ax.set_xlabel(f"east of RA {round(np.degrees(ra), 1) % 360:.1f}° [deg]")
    ax.set_ylabel(f"north of Dec {np.degrees(dec):.1f}° [deg]".replace("-", "−"))
    what = "error" if error else "missing sky"
    ax.figure.colorbar(image, ax=ax, label=f"{what} at {found.frequency_hz / 1e6:.1f} MHz [K]")
    ax.set_title(short(found.model), fontsize="medium", **VERBATIM)
