"""The evidence table as plain text, for a terminal or a batch log."""

from collections.abc import Mapping, Sequence

from bayescal_ns.results.comparison import Row, by_fit, rank, standing, totals, verdict
from bayescal_ns.results.questions import answers
from bayescal_ns.results.remarks import remarks

_TABLES_SHOWN = 4
"""More fits than this would fill the terminal, and are shown as one line each."""
_HEADINGS = ("model", "ln Z", "ln B", "P", "D_KL", "dim", "χ²/dof", "noise", "check")


def printable(text: str) -> str:
    """Spell out any character with which a name could move the cursor or start a line."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _table(rows: Sequence[Row], prior_odds: Mapping[str, float] | None) -> list[str]:
    cells = [_HEADINGS] + [
        (
            printable(row["model"]),
            f"{row['log_z']:.2f} ± {row['log_z_err']:.2f}",
            f"{row['log_bayes_factor']:.2f}",
            f"{row['probability']:.3f}",
            f"{row['d_kl']:.1f}",
            f"{row['dimensionality']:.1f}",
            f"{row['reduced_chi2']:.2f}",
            f"×{row['noise_scale']:.2f}",
            standing(row),
        )
        for row in rank(rows, prior_odds)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in cells
    ]


def _remarks(rows: Sequence[Row], kind: str) -> list[str]:
    """Give each of the warnings or notes once, with all the models that have it."""
    models: dict[str, list[str]] = {}
    for row in rows:
        for words in remarks(row, kind):
            models.setdefault(words, []).append(row["model"])
    lines = []
    for words, names in models.items():
        whose = "every model" if len(names) == len(rows) > 1 else ", ".join(names)
        lines.append(printable(f"  {kind.removesuffix('s')} on {whose}: {words}"))
    return lines


def _answers(rows: Sequence[Row]) -> list[str]:
    return [printable(f"  {each}") for each in answers(rows)]


def fit_title(row: Row) -> str:
    band = "–".join(dict.fromkeys(f"{row[end]:.2f}" for end in ("low_mhz", "high_mhz")))
    return f"{row['fit']}, {band} MHz"


def summary(rows: Sequence[Row], prior_odds: Mapping[str, float] | None = None) -> str:
    """Return a table for each fit and one for their sum, with every warning and the verdict."""
    fits, lines = by_fit(rows), []
    brief = len(fits) > _TABLES_SHOWN
    kinds = ("warnings",) if brief else ("warnings", "notes")
    for own in fits.values():
        decision = printable(str(verdict(own, prior_odds)))
        if brief:
            lines.append(f"{fit_title(own[0])}: {decision}")
        else:
            lines += ["", fit_title(own[0]), *_table(own, prior_odds), decision]
            lines += _answers(own) if len(fits) == 1 else []
        lines += [line for kind in kinds for line in _remarks(own, kind)]
    if len(fits) > 1:
        summed = totals(rows)
        lines += ["", f"Sum of {len(fits)} fits", *_table(summed, prior_odds)]
        lines.append(printable(str(verdict(summed, prior_odds))))
        lines += _answers(summed)
    return "\n".join(lines).strip("\n")


def spreadsheet_safe(text: str) -> str:
    """Keep a spreadsheet from taking a CSV cell for a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") else text
