"""write a run's report.html, figures and tables again"""

from pathlib import Path

from bayescal_ns.cli.shared import MANY, AddArgument


def arguments(add: AddArgument) -> None:
    add("folder", type=Path, metavar="DIR", help="a run folder")
    add("--fit", **MANY, metavar="KEY", help="the fits to show in detail, e.g. nn-w003-t000")


def action(folder: Path, fit: list[str]) -> None:
    from bayescal_ns import load

    print(f"Wrote {load(folder).write_report(fit)}")
