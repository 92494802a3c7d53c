"""Read text as people save it: any Unicode encoding, line ending and table delimiter."""

import codecs
import csv
import math
import tomllib
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bayescal_ns.errors import BayesCalError
from bayescal_ns.progress import log

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""UTF-32 comes first: its little-endian mark begins with UTF-16's."""
_QUOTED_CHARACTERS = 40
"""As much of an overlong line as a one-line message can quote."""
_MOST_LINES_IN_A_ROW = 200
_SIMILAR = 0.75
"""The share of letters that a misspelling keeps: enough to pair freq_mhz with frequency_mhz."""


def read_text(path: Path) -> str:
    """Return the file's text, with plain newlines."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise BayesCalError(f"{path}: {error.strerror}; check the path") from None
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise BayesCalError(f"{path}, line {line}: not Unicode text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file, however it was saved."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise BayesCalError(f"{path}: not valid TOML ({error}); correct that line") from None


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), text: Sequence[str] = ()
) -> dict[str, list]:
    """Return the named columns of a delimited table: numbers, but for those in ``text``.

    Parameters
    ----------
    path
        A table in any Unicode encoding, with comma, semicolon, tab, bar or space between cells.
    required
        Lower-case names of columns that must have a number in every row. The header is the first
        line that holds them all, in any letter case.
    optional
        Columns of numbers that may be absent. An empty or "nan" cell is NaN. One that is absent
        while another column has nearly its name gets a warning.
    text
        Columns of strings that may be absent.

    Returns
    -------
    dict
        The list of cells of each named column that the table has.
    """
    table = TextTable(path, read_text(path), [required])
    for doubt in misspelt_columns(table.header, [*required, *text], optional):
        log.warning("%s: %s", path, doubt)
    return table.read(required, optional, text)


def column_name(cell: str) -> str:
    """Return a header's cell in lower case, with underscores between its words."""
    return "_".join(cell.lower().replace("-", " ").split())


def misspelt_columns(
    header: Sequence[str], others: Sequence[str], optional: Sequence[str]
) -> list[str]:
    """Describe each unread column that has nearly the name of an optional one that is absent."""
    absent = [name for name in optional if name not in header]
    return [
        f"its column {name} is ignored; did you mean {meant}?"
        for name in header
        if name not in (*others, *optional)
        for meant in get_close_matches(name, absent, n=1, cutoff=_SIMILAR)
    ]


class TextTable:
    """A delimited table. Its header is the first line that holds all of one of the ``kinds``."""

    def __init__(self, path: Path, content: str, kinds: Sequence[Sequence[str]]) -> None:
        self.path, self._lines = path, content.split("\n")
        self._start, self._delimiter, self.header = _find_header(path, self._lines, kinds)

    def read(
        self, required: Collection[str], optional: Collection[str], text: Collection[str]
    ) -> dict[str, list]:
        """Return the columns, as `read_table` does."""
        path, header, delimiter = self.path, self.header, self._delimiter
        wanted = [name for name in (*required, *optional, *text) if name in header]
        for name in wanted:
            if header.count(name) > 1:
                raise BayesCalError(f"{path}: two columns are named {name}; rename or remove one")
        columns: dict[str, list] = {name: [] for name in wanted}
        for number, cells in _rows(self._lines, self._start, delimiter):
            if any(cells[len(header) :]):
                raise BayesCalError(
                    f"{path}, line {number}: more cells than the header has; "
                    "quote any cell that holds the delimiter"
                )
            if cells[0].lower().rstrip(":") in ("total", "totals", "sum"):
                raise BayesCalError(
                    f"{path}, line {number}: a row of totals is not data; remove it"
                )
            row = dict(zip(header, cells, strict=False))
            for name, column in columns.items():
                cell = row.get(name, "")
                where = f"{path}, line {number}, column {name}"
                if name in text:
                    column.append(cell)
                elif cell.lower() in ("", "nan") and name not in required:
                    column.append(math.nan)
                else:
                    column.append(_number(cell, delimiter, where))
        if not columns[wanted[0]]:
            raise BayesCalError(f"{path}: the table has a header but no rows; add some")
        return columns


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row that is no comment or blank, after its first line's number."""
    while start < len(lines):
        if lines[start].lstrip().startswith("#"):
            start += 1
            continue
        end = _end_of_row(lines, start, delimiter)
        if any(cells := _split(" ".join(lines[start:end]), delimiter)):
            yield start + 1, cells
        start = end


def _end_of_row(lines: list[str], start: int, delimiter: str) -> int:
    """Return the index after a row's last line, as a quoted cell may hold line breaks."""
    if lines[start].count('"') % 2 == 0:
        return start + 1
    following = (line.strip() + "\n" for line in lines[start : start + _MOST_LINES_IN_A_ROW])
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        next(reader)
    except csv.Error:  # a stray quote, which must not swallow the rows below it
        return start + 1
    return start + reader.line_num


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell of enormous length, which the caller reports as no number
        cells = [line[:_QUOTED_CHARACTERS] + "…"]
    return [" ".join(cell.split()) for cell in cells]


def _find_header(
    path: Path, lines: list[str], kinds: Sequence[Sequence[str]]
) -> tuple[int, str, list[str]]:
    """Return the index of the line after it, the delimiter, and the columns' names."""
    for start in range(len(lines)):
        for delimiter in ",;\t| ":
            end = _end_of_row(lines, start, delimiter)
            cells = _split(" ".join(lines[start:end]).lstrip("#"), delimiter)
            header = [column_name(cell) for cell in cells]
            if any(set(needed) <= set(header) for needed in kinds):
                return end, delimiter, header
    raise BayesCalError(f"{path}: no header line; add one with the columns {', '.join(kinds[0])}")


def _number(cell: str, delimiter: str, where: str) -> float:
    plain = cell.replace("\N{MINUS SIGN}", "-")
    whole, comma, fraction = plain.partition(",")
    # "1,234" could be a thousand or one; "0,125" and "1,5" cannot.
    thousands = len(fraction) == 3 and whole.lstrip("+-") != "0"
    if comma and delimiter != "," and not thousands:
        plain = f"{whole}.{fraction}"
    try:
        value = float(plain)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise BayesCalError(f"{where}: {cell!r} is not a plain number; write it like -1234.5")
    return value
