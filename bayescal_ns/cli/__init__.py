"""The ``bayescal-ns`` command.

Each name in ``_COMMANDS`` is a module of this package. Its docstring is the command's line in the
help, ``arguments(add)`` declares what it takes, and ``action`` receives that by keyword. Every one
is imported for ``--help``, so whatever is slow to import belongs inside ``action``.
"""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from bayescal_ns.errors import BayesCalError
from bayescal_ns.parallel.launcher import launched
from bayescal_ns.parallel.team import LaunchError

_COMMANDS = (
    "demo",
    "init",
    "run",
    "check",
    "simulate",
    "report",
    "compare",
    "apply",
    "gains",
    "bias",
    "plugins",
)
_MPI_COMMANDS = ("demo", "run")
"""Every rank of these meets a fault in the configuration. The others leave it to rank 0 to fail,
since a launcher may end the job at the first failure, before the message is out."""
_OBJECTS_PER_COLLECTION = 30_000


class _Version(argparse.Action):
    """Looks the version up only when it is asked for, since that is slow."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"bayescal-ns {version('bayescal-ns')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    purpose = "Calibrate against an incomplete sky, and choose the model by its evidence."
    parser = argparse.ArgumentParser(prog="bayescal-ns", description=purpose)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__name__}.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(action=module.action)
        module.arguments(command.add_argument)
    return parser


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """At its usual rate, the garbage collector takes a fifth of the time of imports and plots."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # a last collection, of all that was imported, frees nothing of use
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in ``argv``, by default the process's own, and return its exit status."""
    options = vars(_parser().parse_args(argv))
    command, action, _ = options.pop("command"), options.pop("action"), options.pop("version")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        # A batch system's locale may be ASCII, which has no ± or χ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _fewer_collections():
            action(**options)
    except (BayesCalError, OSError) as error:
        if launched()[0] != 0 and command in _MPI_COMMANDS and not isinstance(error, LaunchError):
            return 0
        cure = "" if isinstance(error, BayesCalError) else "; mend that and run the command again"
        print(f"bayescal-ns: error: {' '.join(str(error).splitlines())}{cure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("bayescal-ns: interrupted; the same command resumes", file=sys.stderr)
        return 130
    return 0
