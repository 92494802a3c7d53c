"""The ``bayescal-ns`` command. Each subcommand imports what it needs, so that help is quick."""

import argparse
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bayescal_ns.errors import BayesCalError
from bayescal_ns.parallel.team import LaunchError, launched

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MANY = {"nargs": "+", "action": "extend", "default": []}


def _show(finished: Any) -> None:
    if finished is not None:
        first = "report.html" if (finished.folder / "report.html").exists() else "evidence.json"
        print(f"{finished!r}\n\nResults are in {finished.folder}; start with {first}.")


def _demo(arguments: argparse.Namespace) -> None:
    from bayescal_ns.cli.demo import TRUTH, run_demo

    finished = run_demo(arguments.folder)
    _show(finished)
    if finished is not None:
        print(TRUTH)


def _run(arguments: argparse.Namespace) -> None:
    from bayescal_ns.pipeline.main import run

    _show(
        run(
            arguments.config,
            arguments.output,
            overwrite=arguments.overwrite,
            report=arguments.report,
        )
    )


def _check(arguments: argparse.Namespace) -> None:
    from bayescal_ns.pipeline.preview import check

    print(check(arguments.config))


def _simulate(arguments: argparse.Namespace) -> None:
    from bayescal_ns.simulate import Scenario, simulate

    scenario = Scenario.read(arguments.scenario) if arguments.scenario else Scenario()
    simulation = simulate(scenario)
    config = simulation.write(arguments.output, give_relative=not arguments.solve_relative)
    for note in simulation.sky.notes:
        print(f"note: {note}")
    print(f"Simulated. Fit it with: bayescal-ns run {config}")


def _report(arguments: argparse.Namespace) -> None:
    from bayescal_ns.runs import Run

    print(f"Wrote {Run(arguments.folder).write_report(arguments.fit)}")


def _prior_odds(pairs: Sequence[str]) -> dict[str, float]:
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


def _compare(arguments: argparse.Namespace) -> None:
    from bayescal_ns.runs import compare

    odds = _prior_odds(arguments.prior_odds)
    joined = compare(*arguments.folders, prior_odds=odds, output=arguments.output)
    if arguments.output:
        _show(joined)
    else:
        print(repr(joined))


def _apply(arguments: argparse.Namespace) -> None:
    from bayescal_ns.results.apply import apply
    from bayescal_ns.results.finished import Finished

    names = ("model", "average", "draws", "seed", "overwrite")
    options = {name: getattr(arguments, name) for name in names}
    run = Finished(arguments.folder)
    calibrated, *draws = apply(run, arguments.visibilities, arguments.output, **options)
    more = f", and {len(draws)} draw(s) of the gains from {draws[0]} on" if draws else ""
    print(f"Wrote {calibrated}{more}")


def _plugins(arguments: argparse.Namespace) -> None:
    from bayescal_ns.config.registry import describe_installed

    print(describe_installed())


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"bayescal-ns {version('bayescal-ns')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayescal-ns",
        description="Calibrate against an incomplete sky, and choose the model by its evidence.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Callable[[argparse.Namespace], None], text: str) -> Any:
        sub = commands.add_parser(name, help=text, description=text)
        sub.set_defaults(action=action)
        return sub.add_argument

    add = command("demo", _demo, "simulate an observation and compare the default models")
    add("folder", nargs="?", type=Path, default=Path("bayescal-demo"), metavar="DIR")

    add = command("run", _run, "compare the models of a configuration; resumes; works under mpirun")
    add("config", type=Path, metavar="CONFIG", help="a TOML file")
    add("--output", type=Path, metavar="DIR", help="default: NAME-results, for NAME.toml")
    add("--overwrite", action="store_true", help="replace results whose inputs have changed")
    add("--no-report", dest="report", action="store_false", help="leave report.html for later")

    add = command("check", _check, "read every input, and estimate time and memory")
    add("config", type=Path, metavar="CONFIG", help="a TOML file")

    add = command("simulate", _simulate, "write a simulated observation and its configuration")
    add("scenario", nargs="?", type=Path, metavar="SCENARIO", help="a TOML file; may be left out")
    add("--output", type=Path, default=Path("simulation"), metavar="DIR")
    add("--solve-relative", action="store_true", help="have the run solve H, not take the true one")

    add = command("report", _report, "write a run's report.html, figures and tables again")
    add("folder", type=Path, metavar="DIR", help="a run folder")
    add("--fit", **_MANY, metavar="KEY", help="the fits to show in detail, e.g. nn-w003-t000")

    add = command("compare", _compare, "join separate jobs on the same data, or on other windows")
    add("folders", nargs="+", type=Path, metavar="DIR", help="run folders")
    add("--prior-odds", **_MANY, metavar="NAME=VALUE", help="default: 1 for each model")
    add("--output", type=Path, metavar="DIR", help="write the joined run into this new folder")

    add = command("apply", _apply, "write calibrated visibilities, and draws of the gains")
    add("folder", type=Path, metavar="DIR", help="a run folder")
    add("visibilities", nargs="*", type=Path, metavar="VISIBILITIES", help="default: the run's own")
    add("--output", type=Path, required=True, metavar="FILE", help="a .uvh5, .uvfits or .ms")
    add("--model", metavar="NAME", help="default: the best of each fit")
    add("--average", action="store_true", help="weight the models by their probabilities instead")
    add("--draws", type=int, default=0, metavar="N", help="also write N draws of the gains")
    add("--seed", type=int, default=1, help="of the draws (default: 1)")
    add("--overwrite", action="store_true", help="replace files that exist")

    command("plugins", _plugins, "list the installed plug-ins and their options")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        # A batch system's locale may be ASCII, which has no ± or χ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments.action(arguments)
    except (BayesCalError, OSError) as error:
        cure = "" if isinstance(error, BayesCalError) else "; mend that and run the command again"
        # Every rank meets a fault in the configuration. The others leave it to rank 0 to fail,
        # since a launcher may end the job at the first failure, before the message is out.
        if (
            launched()[0]
            and arguments.action in (_run, _demo)
            and not isinstance(error, LaunchError)
        ):
            return 0
        print(f"bayescal-ns: error: {' '.join(str(error).splitlines())}{cure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("bayescal-ns: interrupted; the same command resumes", file=sys.stderr)
        return 130
    return 0
