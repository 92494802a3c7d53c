"""The bias of the power spectrum on the shortest baselines, beside the noise and a signal."""

from matplotlib.axes import Axes

from bayescal_ns.report.drawing import COLOURS, FitView, say
from bayescal_ns.results.bias import FEWEST_CHANNELS, fit_bias, good_enough
from bayescal_ns.results.records import ResultRecord

_CURVES = {
    "bias_mk2": ("bias of one baseline", COLOURS[0], "-"),
    "average_bias_mk2": ("bias of the group's average", COLOURS[2], "--"),
    "noise_mk2": ("thermal noise of one baseline", COLOURS[1], "-."),
    "signal_mk2": ("10 mK signal", "black", ":"),
    "foregrounds_mk2": ("foregrounds", "0.6", "-"),
}
_DECADES_BELOW = 4
"""Of the signal."""


def bias(
    ax: Axes, view: FitView, record: ResultRecord, frequency_mhz: tuple[float, float] | None = None
) -> None:
    """Its title says from which k the calibration is good enough."""
    found = fit_bias(view.run, view.fit, record, frequency_mhz, only_shortest=True)
    if found is None:
        say(ax, f"This needs {FEWEST_CHANNELS} channels that are mostly unflagged.")
        return
    if found.table.bias_mk2.isna().any():
        say(ax, "This needs a band below 1420 MHz, and a run that kept its beam.")
        return
    folded = found.table.groupby(found.table.k_parallel.abs().round(9))[list(_CURVES)].mean()
    for column, (name, colour, dashes) in _CURVES.items():
        ax.semilogy(folded.index, folded[column], label=name, color=colour, linestyle=dashes)
    lowest = min(folded.signal_mk2.iloc[0] / 10**_DECADES_BELOW, folded.bias_mk2.iloc[0])
    ax.set_ylim(bottom=max(ax.get_ylim()[0], lowest))
    ax.set(xlabel=r"$k_\parallel$ [$h$/Mpc]", ylabel=r"power [mK$^2$ (Mpc/$h$)$^3$]")
    ax.legend(fontsize="small", loc="upper right")
    ax.set_title(good_enough(found.table), fontsize="medium", wrap=True)
