"""A joined fit over its band and its night."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from scipy.signal.windows import blackmanharris

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.report.drawing import FitView, log_scale, say
from bayescal_ns.results.bias import FEWEST_CHANNELS
from bayescal_ns.results.records import FitRecord, ResultRecord

_LABELS = {
    "amplitude": "|g| over its mean in time [%]",
    "phase": "rms change of phase [rad]",
    "error": "error of a gain",
    "chi2": "χ² per real number",
}
_DRAWS, _PAIRS = 40, 30


def waterfall(ax: Axes, view: FitView, record: ResultRecord, part: str) -> None:
    """Show one of ``_LABELS`` against frequency and time, over all the antennas."""
    if part not in _LABELS:
        raise BayesCalError(f"no waterfall is named {part!r}; {suggest(part, list(_LABELS))}")
    fit = view.fit
    values = np.ma.masked_invalid(_cells(fit, record, part))
    look: dict[str, Any] = {"cmap": "viridis"}
    if part == "amplitude":
        look = {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=max(np.abs(values).max(), 1e-3))}
    elif part == "phase":
        look |= {"vmin": 0, "vmax": max(values.max(), 1e-5)}
    elif part == "error" and values.max() > 10 * values.min() > 0:
        look["norm"] = LogNorm()
    hours = 24 * (fit.times_jd - fit.times_jd[0])
    ax.patch.set(hatch="xxx", edgecolor="0.4")
    mesh = ax.pcolormesh(_edges(view.freqs_mhz), _edges(hours), values, rasterized=True, **look)
    ax.figure.colorbar(mesh, ax=ax, label=_LABELS[part])
    view.frequency_axis(ax)
    ax.set_ylabel(f"hours from JD {fit.times_jd[0]:.4f}")


def _edges(centres: Floats) -> Floats:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _cells(fit: FitRecord, record: ResultRecord, part: str) -> Floats:
    """Return (time, frequency), with NaN where there is nothing."""
    with np.errstate(invalid="ignore", divide="ignore"):
        if part == "chi2":
            return (record.chi2.sum(axis=2) / (2 * fit.counts.sum(axis=2))).T
        good, (gains, variance) = record.gains_good(fit), record.gain_moments(fit)
        change = np.log(gains * good.sum(axis=0) / (gains * good).sum(axis=0))
        values = {"amplitude": 100 * change.real, "phase": change.imag**2}.get(part)
        values = variance.sum(axis=0) if values is None else values
        mean = np.where(good, values, 0).sum(axis=2) / good.sum(axis=2)
    return mean if part == "amplitude" else np.sqrt(mean)


def leakage(ax: Axes, view: FitView) -> None:
    """Show the foregrounds of the shortest baseline, and what the gains' errors add to them."""
    fit = view.fit
    if len(fit.freqs_hz) < FEWEST_CHANNELS or fit.signal_jy is None:
        say(ax, f"This needs a joined fit of {FEWEST_CHANNELS} channels or more.")
        return
    time = int(np.count_nonzero(fit.model_visibilities[..., 0], axis=0).argmax())
    known = fit.model_visibilities[:, time, 0]
    freqs, have = fit.freqs_hz, known != 0
    if not have.any():
        say(ax, "The shortest baseline has no model.")
        return
    foregrounds = np.interp(freqs, freqs[have], known[have])
    delays = np.fft.rfftfreq(len(freqs), np.median(np.diff(freqs)))
    taper = blackmanharris(len(freqs))
    waves = taper[:, None] * np.exp(2j * np.pi * np.outer(freqs - freqs.mean(), delays))

    def rms(rows: Complexes) -> Floats:
        power = (np.abs(rows @ waves) ** 2 + np.abs(rows @ waves.conj()) ** 2) / 2
        return np.sqrt(power.mean(axis=0)) / np.linalg.norm(taper)

    ax.plot(1e9 * delays, rms(foregrounds[None]), color="0.5", label="foregrounds")
    signal = np.linalg.norm(taper * fit.signal_jy) / np.linalg.norm(taper)
    ax.plot(1e9 * delays[[0, -1]], [signal] * 2, color="0.5", linestyle=":", label="10 mK signal")
    for record in view.shown:
        errors = rms(foregrounds * _product_errors(fit, record, time))
        ax.plot(1e9 * delays, errors, **view.style(record))[0].set_marker("")
    ax.set(xlabel="delay [ns]", ylabel="rms [Jy]")
    log_scale(ax)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], signal / 1e4))
    ax.legend(fontsize="small", loc="upper right")


def _product_errors(fit: FitRecord, record: ResultRecord, time: int) -> Complexes:
    """Return draws of the error in ln(g_p conj g_q), as (draw and pair, frequency)."""
    rng, live = np.random.default_rng(0), np.flatnonzero(fit.relative_good[time].any(axis=0))
    first, second = np.array([rng.choice(live, 2, replace=False) for _ in range(_PAIRS)]).T
    drawn = rng.choice(len(record.weights), _DRAWS, p=record.weights)
    at = time if record.varies_in_time else 0
    logs = np.array([record.log_gains(fit, record.theta[index])[at] for index in drawn])
    amplitude, phase = rng.normal(size=(2, *logs.shape)) * np.sqrt(
        record.relative_variance(fit)[:, time, None]
    )
    logs += amplitude + 1j * phase - logs.mean(axis=0)
    products = logs[..., first] + logs[..., second].conj()
    return products.swapaxes(1, 2).reshape(-1, len(fit.freqs_hz))
