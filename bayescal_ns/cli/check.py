"""read every input, and estimate time and memory"""

from pathlib import Path

from bayescal_ns.cli.shared import AddArgument


def arguments(add: AddArgument) -> None:
    add("config", type=Path, metavar="CONFIG", help="a TOML file")


def action(config: Path) -> None:
    from bayescal_ns import check

    print(check(config))
