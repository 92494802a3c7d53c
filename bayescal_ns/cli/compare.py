"""join separate jobs on the same data, or on other windows"""

from pathlib import Path

from bayescal_ns.cli.shared import MANY, AddArgument, show
from bayescal_ns.errors import BayesCalError


def arguments(add: AddArgument) -> None:
    add("folders", nargs="+", type=Path, metavar="DIR", help="run folders")
    add("--prior-odds", **MANY, metavar="NAME=VALUE", help="default: 1 for each model")
    add("--output", type=Path, metavar="DIR", help="write the joined run into this new folder")


def action(folders: list[Path], prior_odds: list[str], output: Path | None) -> None:
    from bayescal_ns import compare

    joined = compare(*folders, prior_odds=_parse_odds(prior_odds), output=output)
    if output:
        show(joined)
    else:
        print(repr(joined))


def _parse_odds(pairs: list[str]) -> dict[str, float]:
    odds: dict[str, float] = {}
    for pair in pairs:
        name, _, value = pair.rpartition("=")
        if name in odds:
            raise BayesCalError(f"--prior-odds: {name!r} is given twice; give it once")
        try:
            odds[name] = float(value if name else "")
        except ValueError:
            raise BayesCalError(
                f"--prior-odds: {pair!r} is not NAME=NUMBER; write e.g. standard=10, after DIR"
            ) from None
    return odds
