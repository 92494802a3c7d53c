"""tabulate the bias that the gains' errors leave in the delay power spectrum"""

from pathlib import Path

from bayescal_ns.cli.shared import AddArgument


def arguments(add: AddArgument) -> None:
    add("folder", type=Path, metavar="DIR", help="a run folder")
    add("--output", type=Path, required=True, metavar="FILE", help="a .csv")
    add("--model", metavar="NAME", help="by default each fit's best")
    band = "the band of the power spectrum; by default each fit's"
    add("--frequency-mhz", type=float, nargs=2, metavar=("LOW", "HIGH"), help=band)
    add("--overwrite", action="store_true", help="replace that file if it exists")


def action(
    folder: Path,
    output: Path,
    model: str | None,
    frequency_mhz: tuple[float, float] | None,
    overwrite: bool,
) -> None:
    from bayescal_ns.atomic import write_text
    from bayescal_ns.results.bias import bias_table
    from bayescal_ns.results.destinations import require_format, require_free
    from bayescal_ns.results.finished import Finished
    from bayescal_ns.results.text import spreadsheet_safe

    run = Finished(folder)
    require_format(output, [".csv"])
    require_free([output], run, [], overwrite)
    table = bias_table(run, model, frequency_mhz)
    write_text(output, table.assign(model=table.model.map(spreadsheet_safe)).to_csv(index=False))
    print(f"Wrote {output}")
