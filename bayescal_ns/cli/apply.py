"""write calibrated visibilities, and draws of the gains"""

from pathlib import Path
from typing import Any

from bayescal_ns.cli.shared import AddArgument, choice_of_gains


def arguments(add: AddArgument) -> None:
    add("folder", type=Path, metavar="DIR", help="a run folder")
    add("visibilities", nargs="*", type=Path, metavar="VISIBILITIES", help="default: the run's own")
    add("--output", type=Path, required=True, metavar="FILE", help="a .uvh5, .uvfits or .ms")
    choice_of_gains(add)
    terms, whose = ("mutual_coupling", "crosstalk"), "take out what the model fitted of this term"
    add("--subtract", action="append", default=[], choices=terms, help=f"{whose}; may be repeated")
    add("--draws", type=int, default=0, metavar="N", help="also write N draws of the gains")
    add("--seed", type=int, default=1, help="of the draws (default: 1)")
    add("--overwrite", action="store_true", help="replace files that exist")


def action(folder: Path, visibilities: list[Path], output: Path, **options: Any) -> None:
    from bayescal_ns.results.apply import apply
    from bayescal_ns.results.finished import Finished

    calibrated, *draws = apply(Finished(folder), visibilities, output, **options)
    more = f", and {len(draws)} draw(s) of the gains from {draws[0]} on" if draws else ""
    print(f"Wrote {calibrated}{more}")
