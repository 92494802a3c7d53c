"""compare the models of a configuration; resumes; works under mpirun"""

from pathlib import Path
from typing import Any

from bayescal_ns.cli.shared import MANY, AddArgument, import_pyuvdata_uncompiled, show


def arguments(add: AddArgument) -> None:
    add("config", type=Path, metavar="CONFIG", help="a TOML file")
    add("--output", type=Path, metavar="DIR", help="default: NAME-results, for NAME.toml")
    add("--overwrite", action="store_true", help="replace results whose inputs have changed")
    add("--no-report", dest="report", action="store_false", help="leave report.html for later")
    add("--models", **MANY, metavar="NAME", help="fit only these")
    add("--quick", action="store_true", help="gains, errors and an approximate ln Z; no sampling")


def action(config: Path, output: Path | None, **options: Any) -> None:
    """Run the job. Under MPI only rank 0 gets a run to show."""
    import_pyuvdata_uncompiled()
    from bayescal_ns import run

    finished = run(config, output, **options)
    if finished is not None:
        show(finished)
