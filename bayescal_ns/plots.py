"""The report's plots. Each takes a run and an optional matplotlib axis, and returns the figure.

Without an axis, the figure is a new one that pyplot knows nothing of; save it with ``savefig``.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayescal_ns.errors import BayesCalError, suggest
from bayescal_ns.progress import log
from bayescal_ns.report import (
    plot_bias,
    plot_corner,
    plot_evidence,
    plot_fit,
    plot_gains,
    plot_jones,
    plot_layout,
    plot_night,
    plot_overlay,
)
from bayescal_ns.report.drawing import FitView, Picture, legend
from bayescal_ns.results.other_gains import read_overlay
from bayescal_ns.runs import Evidences, Run

__all__ = [
    "antenna_gains",
    "bias",
    "chi2",
    "corner",
    "delay_spectrum",
    "evidence",
    "gain",
    "jones",
    "layout",
    "leakage",
    "overlay",
    "residuals",
    "sky_map",
    "waterfall",
    "winners",
]


def _canvas(ax: Axes | None, height: float = 4.0) -> tuple[Figure, Axes]:
    ax = ax or Picture((7, height), layout="constrained").add_subplot()
    return cast(Figure, ax.figure.figure), ax


def _view(run: Run, fit: str | None, joined: bool | None = None) -> FitView:
    """``joined`` says which kind of fit the plot needs, if only one will do."""
    view = FitView(run._finished, run._ledger.key(fit))
    if joined and not view.fit.pieces:
        raise BayesCalError("this plot is of a joined fit; run with calibration.join = true")
    if joined is False and view.fit.pieces:
        raise BayesCalError('a joined fit keeps no residuals; use waterfall(run, part="chi2")')
    return view


def evidence(run: Evidences, ax: Axes | None = None, *, fit: str | None = None) -> Figure:
    """Bayes factors with their fit and Occam terms.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    fit
        A key from ``run.fits``, or a start of one; by default the sum over all fits.
    """
    ledger, (figure, ax) = run._ledger, _canvas(ax)
    plot_evidence.evidence(ax, ledger.by_fit[ledger.key(fit)] if fit else ledger.totals)
    return figure


def winners(run: Evidences, ax: Axes | None = None) -> Figure:
    """The best model of each window, interval and polarisation.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    """
    figure, ax = _canvas(ax)
    plot_evidence.winners(ax, run._ledger)
    return figure


def gain(
    run: Run,
    ax: Axes | None = None,
    *,
    curve: str = "amplitude",
    antenna: int | None = None,
    relative: bool = False,
    fit: str | None = None,
) -> Figure:
    """A gain curve of each model against frequency.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    curve
        "amplitude", a phase gradient such as "east", or in sky mode an antenna's "phase".
    antenna
        In sky mode, an antenna number; by default the first that has data.
    relative
        Show the difference from the best model.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    view, (figure, ax) = _view(run, fit), _canvas(ax)
    plot_gains.gain(ax, plot_gains.Curve(view, curve, antenna), relative)
    legend(ax, view.entries)
    return figure


def delay_spectrum(
    run: Run,
    ax: Axes | None = None,
    *,
    curve: str = "amplitude",
    antenna: int | None = None,
    fit: str | None = None,
) -> Figure:
    """The ripples of a gain curve against delay.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    curve
        "amplitude", a phase gradient such as "east", or in sky mode an antenna's "phase".
    antenna
        In sky mode, an antenna number; by default the first that has data.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    view, (figure, ax) = _view(run, fit), _canvas(ax)
    plot_gains.delay_spectrum(ax, plot_gains.Curve(view, curve, antenna))
    legend(ax, view.entries)
    return figure


def antenna_gains(
    run: Run,
    ax: Axes | None = None,
    *,
    part: str = "amplitude",
    model: str | None = None,
    fit: str | None = None,
) -> Figure:
    """The full gain of every antenna and channel.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    part
        "amplitude" or "phase".
    model
        A name from ``run.models``; by default the fit's best.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    figure, ax = _canvas(ax)
    plot_gains.antenna_gains(ax, _view(run, fit), run._finished.records(model, fit)[1], part)
    return figure


def jones(
    run: Run, ax: Axes | None = None, *, part: str = "leakage", fit: str | None = None
) -> Figure:
    """The leakages into one feed, or the phase between the feeds.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    part
        "leakage" or "phase".
    fit
        A key from ``run.fits``, or a start of one, such as "ee".
    """
    figure, ax = _canvas(ax)
    plot_jones.jones(ax, _view(run, fit), part)
    return figure


def layout(
    run: Run,
    ax: Axes | None = None,
    *,
    part: str = "chi2",
    model: str | None = None,
    fit: str | None = None,
) -> Figure:
    """One number for each antenna, at its place in the array.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    part
        "chi2", or the gain's "amplitude" or "error".
    model
        A name from ``run.models``; by default the fit's best.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    figure, ax = _canvas(ax, height=5.5)
    plot_layout.layout(ax, _view(run, fit), run._finished.records(model, fit)[1], part)
    return figure


def overlay(
    run: Run,
    ax: Axes | None = None,
    *,
    gains: Mapping[str, Any] | None = None,
    truth: Any = None,
    part: str = "amplitude",
    by: str = "channel",
    antenna: int | None = None,
    fit: str | None = None,
) -> Figure:
    """The best model's gains beside others.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    gains
        The others, by name: files, run folders or ``UVCal`` objects.
    truth
        The true gains of a simulation. Differences are then from these.
    part
        "amplitude" or "phase".
    by
        "channel" for one antenna, or "delay" for the differences over all.
    antenna
        Its number; by default that of a typical one.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    if by not in (choices := ("channel", "delay")):
        raise BayesCalError(f"by = {by!r} is unknown; {suggest(by, choices)}")
    view, (figure, ax) = _view(run, fit), _canvas(ax)
    found = read_overlay(view.run, view.fit, view.records[0], gains or {}, truth)
    for note in found.notes:
        log.warning("%s", note)
    if by == "delay":
        plot_overlay.by_delay(ax, view, found, part)
    else:
        plot_overlay.one_antenna(ax, view, found, part, antenna)
    legend(ax, plot_overlay.entries(view, found))
    return figure


def residuals(
    run: Run, ax: Axes | None = None, *, by: str = "channel", fit: str | None = None
) -> Figure:
    """The rms residual of each model.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    by
        "channel", or "baseline" for its length.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    view, (figure, ax) = _view(run, fit, joined=False), _canvas(ax)
    plot_fit.residuals(ax, view, by)
    legend(ax, view.entries + plot_fit.unfitted_entry(view))
    return figure


def chi2(
    run: Run, ax: Axes | None = None, *, by: str = "channel", fit: str | None = None
) -> Figure:
    """χ² of each model.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    by
        "channel", or "baseline" for its length.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    view, (figure, ax) = _view(run, fit, joined=False), _canvas(ax)
    plot_fit.chi2(ax, view, by)
    legend(ax, view.entries)
    return figure


def waterfall(
    run: Run,
    ax: Axes | None = None,
    *,
    part: str = "amplitude",
    model: str | None = None,
    fit: str | None = None,
) -> Figure:
    """A joined fit against frequency and time, over all the antennas.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    part
        "amplitude" or "phase" for the gains' change, "error", or "chi2".
    model
        A name from ``run.models``; by default the fit's best.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    view, (figure, ax) = _view(run, fit, joined=True), _canvas(ax)
    plot_night.waterfall(ax, view, run._finished.records(model, fit)[1], part)
    return figure


def leakage(run: Run, ax: Axes | None = None, *, fit: str | None = None) -> Figure:
    """Delay spectra of the foregrounds, of what a joined fit's errors add, and of a 10 mK signal.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    view, (figure, ax) = _view(run, fit, joined=True), _canvas(ax)
    plot_night.leakage(ax, view)
    ax.add_artist(ax.get_legend() or ax.legend([], [], frameon=False))
    legend(ax, view.entries, loc="lower left")
    return figure


def bias(
    run: Run,
    ax: Axes | None = None,
    *,
    frequency_mhz: tuple[float, float] | None = None,
    model: str | None = None,
    fit: str | None = None,
) -> Figure:
    """The bias of the power spectrum against k, beside the thermal noise and a 10 mK signal.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    frequency_mhz
        The low and high ends of the power spectrum's band; by default the fit's.
    model
        A name from ``run.models``; by default the fit's best.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    figure, ax = _canvas(ax)
    plot_bias.bias(ax, _view(run, fit), run._finished.records(model, fit)[1], frequency_mhz)
    return figure


def corner(
    run: Run,
    ax: Axes | None = None,
    *,
    names: str | Sequence[str] = (),
    model: str | None = None,
    fit: str | None = None,
) -> Figure:
    """The posterior of a model's hyperparameters, in panels that fill the axis.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    names
        Hyperparameters, as ``run.posterior()`` names them; by default the first eight, which start
        with the sky's.
    model
        A name from ``run.models``; by default the fit's best.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    figure, ax = _canvas(ax, height=6.5)
    shown = [names] if isinstance(names, str) else list(names)
    plot_corner.corner(ax, _view(run, fit), run._finished.records(model, fit)[1], shown)
    return figure


def sky_map(
    run: Run, ax: Axes | None = None, *, error: bool = False, fit: str | None = None
) -> Figure:
    """The posterior mean of the missing sky.

    Parameters
    ----------
    run, ax
        The run, and the axis to draw on; by default that of a new figure.
    error
        Show its error instead.
    fit
        A key from ``run.fits``, or a start of one; not needed if there is one fit.
    """
    figure, ax = _canvas(ax, height=5.5)
    plot_fit.sky(ax, run.sky_map(fit), error)
    return figure
