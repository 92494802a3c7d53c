"""tabulate the bias that the gains' errors leave in the delay power spectrum"""

from pathlib import Path

from bayescal_ns.cli.shared import AddArgument


def arguments(add: AddArgument) -> None:
    add("folder", type=Path, metavar="DIR", help="a run folder")
    add("--output", type=Path, required=True, metavar="FILE", help="a .csv, or .h5 for hera_pspec")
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
    from bayescal_ns.results.bias import as_table, biases, good_enough
    from bayescal_ns.results.destinations import require_format, require_free
    from bayescal_ns.results.finished import Finished
    from bayescal_ns.results.pspec_file import SUFFIXES, write_pspec
    from bayescal_ns.results.text import spreadsheet_safe

    run, output = Finished(folder), output.expanduser()
    require_format(output, [".csv", *SUFFIXES])
    require_free([output], run, [], overwrite)
    found = biases(run, model, frequency_mhz)
    if output.suffix.lower() in SUFFIXES:
        write_pspec(found, run.stored_gains().telescope, output)
    else:
        table = as_table(found)
        table["model"] = table.model.map(spreadsheet_safe)
        write_text(output, table.to_csv(index=False))
    for each in found:
        if each.table.bias_mk2.notna().all():
            print(f"{each.fit.key}: {good_enough(each.table)}.")
    print(f"Wrote {output}")
