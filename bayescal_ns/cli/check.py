"""try the inputs, and estimate time and memory"""

from pathlib import Path

from bayescal_ns.cli.shared import AddArgument


def arguments(add: AddArgument) -> None:
    add("config", type=Path, metavar="CONFIG", help="a TOML file")
    add("--everything", action="store_true", help="read every fit, however long that takes")


def action(config: Path, everything: bool) -> None:
    from bayescal_ns import check

    print(check(config, everything=everything))
