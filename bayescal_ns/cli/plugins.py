"""list the installed plug-ins and their options"""

from bayescal_ns.cli.shared import AddArgument


def arguments(add: AddArgument) -> None:
    """It takes none."""


def action() -> None:
    from bayescal_ns.config.registry import describe_installed

    print(describe_installed())
