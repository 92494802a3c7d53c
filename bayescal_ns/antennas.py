"""Find the antenna that a user means by a name or a number."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class Meant(NamedTuple):
    row: int
    remark: str  # names the antenna both ways, and any other that may have been meant
    is_ambiguous: bool


def find_antenna(entry: int | str, numbers: Sequence[int], names: Sequence[str]) -> Meant | None:
    """An integer is first tried as a number, and text as a name in any letter case."""
    word = str(entry).strip()
    value = int(word) if word.isdecimal() else None
    by_number = [row for row, number in enumerate(numbers) if number == value]
    by_name = [row for row, name in enumerate(names) if name == word] or [
        row
        for row, name in enumerate(names)
        if name.lower() == word.lower() or (name.isdecimal() and int(name) == value)
    ]
    found = by_name + by_number if isinstance(entry, str) else by_number + by_name
    if not found:
        return None
    row = found[0]
    remark = f"{entry!r} is antenna {names[row]}, number {numbers[row]}"
    alike = [other for other, name in enumerate(names) if value in _integers_in(name)]
    if row in by_name and by_number and row not in by_number:
        return Meant(row, f"{remark}; for number {value}, write {names[by_number[0]]!r}", True)
    if alike and row not in alike:
        other = alike[0]
        return Meant(row, f"{remark}; for antenna {names[other]}, write {numbers[other]}", True)
    return Meant(row, remark, False)


def _integers_in(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]
