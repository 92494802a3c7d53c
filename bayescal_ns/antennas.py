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
    alike = [other for other, name in enumerate(names) if value in integers_in(name)]
    if row in by_name and by_number and row not in by_number:
        return Meant(row, f"{remark}; for number {value}, write {names[by_number[0]]!r}", True)
    if alike and row not in alike:
        other = alike[0]
        return Meant(row, f"{remark}; for antenna {names[other]}, write {numbers[other]}", True)
    return Meant(row, remark, False)


def find_feed(
    entry: int | str, numbers: Sequence[int], names: Sequence[str]
) -> tuple[Meant, str] | None:
    """Return the antenna and the letter of an entry such as "12n", whose digits are a number."""
    if not (parts := re.fullmatch(r"(.+?)\s*([enxyrl])", str(entry).strip(), re.IGNORECASE)):
        return None
    meant = find_antenna(int(parts[1]) if parts[1].isdecimal() else parts[1], numbers, names)
    return (meant, parts[2].lower()) if meant else None


def integers_in(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]
