"""write a run's report.html, figures and tables again"""

from pathlib import Path

from bayescal_ns.cli.shared import MANY, AddArgument


def arguments(add: AddArgument) -> None:
    add("folder", type=Path, metavar="DIR", help="a run folder")
    add("--fit", **MANY, metavar="KEY", help="the fits to show in detail, e.g. nn-w003-t000")
    beside = "other gains to draw beside the best model's"
    add("--overlay", **MANY, type=Path, metavar="GAINS", help=beside)
    add("--truth", type=Path, metavar="GAINS", help="the true gains of a simulation")


def action(folder: Path, fit: list[str], overlay: list[Path], truth: Path | None) -> None:
    from bayescal_ns import load

    are_distinct = len({path.name for path in overlay}) == len(overlay)
    named = {path.name if are_distinct else str(path): path for path in overlay}
    print(f"Wrote {load(folder).write_report(fit, overlay=named, truth=truth)}")
