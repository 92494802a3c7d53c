"""Redraw the pictures of the README and the tutorial, from the runs that they describe."""

import argparse
from pathlib import Path

from studies.shared import FIGURES, panels, save

import bayescal_ns
from bayescal_ns import plots
from bayescal_ns.cli.demo import PER_CHANNEL, PER_CHANNEL_LABEL


def demo(folder: Path) -> None:
    run, (figure, axes) = bayescal_ns.load(folder), panels(1, 3)
    others = {PER_CHANNEL_LABEL: folder / PER_CHANNEL}
    truth = folder / "simulation/truth/gains.calh5"
    wanted = ("amplitude", "channel"), ("amplitude", "delay"), ("phase", "delay")
    for ax, (part, by) in zip(axes, wanted, strict=True):
        plots.overlay(run, ax, gains=others, truth=truth, part=part, by=by)
        legend = ax.get_legend()
        legend.remove()
    names = [text.get_text() for text in legend.get_texts()]
    figure.legend(legend.legend_handles, names, loc="outside upper center", ncols=4, frameon=False)
    save(figure, FIGURES / "demo.png")


def hera(folder: Path) -> None:
    save(plots.bias(bayescal_ns.load(folder), fit="nn"), FIGURES / "hera-bias.png")


def mwa(folder: Path) -> None:
    run, (figure, axes) = bayescal_ns.load(folder), panels(1, 3)
    figure.set_figheight(4)
    for ax, part in zip(axes, ("amplitude", "error", "chi2"), strict=True):
        plots.layout(run, ax, part=part, fit="ee")
    save(figure, FIGURES / "mwa-layout.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=("demo", "hera", "mwa"))
    parser.add_argument("folder", type=Path, help="the finished run")
    arguments = parser.parse_args()
    {"demo": demo, "hera": hera, "mwa": mwa}[arguments.which](arguments.folder)
