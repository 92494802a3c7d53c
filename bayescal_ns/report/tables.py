"""The evidence table as CSV and as LaTeX. Both carry every warning."""

import csv
import io

from bayescal_ns.results.comparison import standing
from bayescal_ns.results.finished import Ledger
from bayescal_ns.results.text import fit_title, printable, spreadsheet_safe

_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "#$%&_{}"}
    | {char: f"{{{char}}}" for char in "[]*"}  # which a line break before them would swallow
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "–": "--",
        "−": "$-$",
        "±": r"$\pm$",
        "×": r"$\times$",
        "²": "$^2$",
        "β": r"$\beta$",
        "σ": r"$\sigma$",
        "χ": r"$\chi$",
    }
)
_HEADINGS = (
    r"Model & $\ln Z$ & $\ln B$ & $P$ & $\langle\ln L\rangle$ & $D_\mathrm{KL}$ & $d$ & "
    r"$\chi^2/\mathrm{dof}$ & Noise scale & Check \\"
)


def as_csv(ledger: Ledger) -> str:
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in ledger.ranked for key in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    for row in ledger.ranked:
        words = {k: spreadsheet_safe(printable(v)) for k, v in row.items() if isinstance(v, str)}
        writer.writerow(row | words)
    return text.getvalue()


def _escaped(text: str) -> str:
    return printable(text).translate(_LATEX)


def _across(text: str) -> str:
    return rf"\multicolumn{{10}}{{p{{0.95\linewidth}}}}{{{text}}} \\"


def as_latex(ledger: Ledger) -> str:
    """Return one tabular, which needs no package: of the fit, or of the sum of several."""
    rows, n_fits = ledger.totals, len(ledger.by_fit)
    title = fit_title(ledger.rows[0]) if n_fits == 1 else f"Sum of {n_fits} fits"
    lines = [r"\begin{tabular}{lrrrrrrrrl}", _across(_escaped(title))]
    lines += [r"\hline", _HEADINGS, r"\hline"]
    for row in rows:
        numbers = (
            rf"{row['log_z']:.2f} \pm {row['log_z_err']:.2f}",
            f"{row['log_bayes_factor']:.2f}",
            f"{row['probability']:.3f}",
            *(f"{row[key]:.1f}" for key in ("log_l_mean", "d_kl", "dimensionality")),
            *(f"{row[key]:.2f}" for key in ("reduced_chi2", "noise_scale")),
        )
        cells = (_escaped(row["model"]), *(f"${each}$" for each in numbers), standing(row))
        lines.append(" & ".join(cells) + r" \\")
    lines.append(r"\hline")
    below = [
        f"{kind.removesuffix('s').title()} on {row['model']}: {row[kind]}."
        for kind in ("misfit", "warnings", "notes")
        for row in rows
        if row.get(kind)
    ]
    lines += [_across(rf"\footnotesize {_escaped(text)}") for text in (*below, *ledger.caveats)]
    return "\n".join([*lines, r"\end{tabular}"]) + "\n"
