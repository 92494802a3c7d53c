"""The warnings and notes of a row, which it holds as one text each."""

from collections.abc import Mapping, Sequence

from bayescal_ns.results.odds import Row

SEPARATOR = ". "
_OF_A_QUICK_RUN = "approximate:"


def remarks(row: Row, kind: str) -> list[str]:
    return row[kind].split(SEPARATOR) if row.get(kind) else []


def is_only_approximate(row: Row) -> bool:
    """Whether its one warning is that which every evidence of a quick run has."""
    said = remarks(row, "warnings")
    return len(said) == 1 and said[0].startswith(_OF_A_QUICK_RUN)


def failed_a_check(row: Row) -> bool:
    return row["check"] != "pass" and not is_only_approximate(row)


def shared(said: Sequence[Sequence[str]]) -> list[str]:
    return [text for text in said[0] if all(text in own for own in said)]


def gathered(said: Mapping[str, Sequence[str]], noun: str) -> list[str]:
    """Return what is said of every place, and then the first of the rest, with a count."""
    of_all = shared(list(said.values()))
    rest = {place: [text for text in own if text not in of_all] for place, own in said.items()}
    places = [place for place, own in rest.items() if own]
    if not places:
        return of_all
    first = "; ".join(rest[places[0]])
    return [*of_all, f"on {len(places)} of {len(said)} {noun}, first {places[0]}: {first}"]
