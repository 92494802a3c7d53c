"""write a simulated observation and its configuration"""

from pathlib import Path

from bayescal_ns.cli.shared import AddArgument


def arguments(add: AddArgument) -> None:
    add("scenario", nargs="?", type=Path, metavar="SCENARIO", help="a TOML file; may be left out")
    add("--output", type=Path, default=Path("simulation"), metavar="DIR")
    add(
        "--solve-relative",
        action="store_true",
        help="solve the relative gains, and do not take the true ones",
    )


def action(scenario: Path | None, output: Path, solve_relative: bool) -> None:
    from bayescal_ns.simulate import Scenario, simulate

    simulation = simulate(Scenario.read(scenario) if scenario else Scenario())
    config = simulation.write(output, give_relative=not solve_relative)
    for note in simulation.sky.notes:
        print(f"note: {note}")
    print(f"Simulated. Fit it with: bayescal-ns run {config}")
