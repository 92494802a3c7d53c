"""Check tables from a configuration against the annotations of the class that takes them."""

import dataclasses
import inspect
import math
import numbers
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from bayescal_ns.config.priors import Prior, is_number, parse_prior
from bayescal_ns.errors import BayesCalError, suggest

Positive = Annotated[float, "positive"]
NonNegative = Annotated[float, "non-negative"]
Count = Annotated[int, "positive"]

T = TypeVar("T")

_PRIOR_REACH = 5.0
"""A prior on a positive number must stay positive this many sigma below its middle. Only 3 in 10⁷
draws fall further, and a run makes some 30,000."""

_SHOWN_CHARACTERS = 80
"""Of a wrong value in a message, which must stay one line even if the value is a whole array."""


class _WrongTypeError(Exception):
    """The value is not of this type; another member of a union may still take it."""


def lower_keys(table: Any, key: str) -> dict[str, Any]:
    """Return the table with its keys in lower case."""
    if not isinstance(table, Mapping):
        raise BayesCalError(f"{key}: expected a table, got {table!r}; write it as [{key}]")
    lowered = {str(name).lower(): value for name, value in table.items()}
    if len(lowered) < len(table):
        raise BayesCalError(f"{key}: two keys differ only in letter case; remove one")
    return lowered


def reject_unknown(table: Mapping[str, Any], known: Collection[str], prefix: str) -> None:
    """Refuse a key that is not ``known``. ``prefix`` is the table's place, for the message."""
    for name in table:
        if name not in known:
            raise BayesCalError(f"{prefix}{name}: unknown key; {suggest(name, known)}")


def option_types(cls: type) -> dict[str, tuple[Any, Any]]:
    """Return the annotation and the default of each argument of the constructor."""
    hints = get_type_hints(cls, include_extras=True)
    return {
        name: (hints.get(name, Any), parameter.default)
        for name, parameter in inspect.signature(cls).parameters.items()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }


def build(cls: type[T], table: Any, key: str, folder: Path, sampled: bool = False) -> T:
    """Construct ``cls`` from a table, or say in one line what is wrong with the table.

    Parameters
    ----------
    cls
        A class whose annotated attributes are the keys that the table may have.
    table
        The user's values. Keys may be in any letter case.
    key
        The table's place in the configuration, such as ``models.a.spectrum``, for messages.
    folder
        Where relative paths count from.
    sampled
        Whether a prior may stand in for any real number.
    """
    given = lower_keys(table, key)
    options = option_types(cls)
    prefix = f"{key}." if key else ""
    reject_unknown(given, options, prefix)
    for name, (kind, default) in options.items():
        if default is inspect.Parameter.empty and name not in given:
            raise BayesCalError(f"{prefix}{name}: missing; set it to {describe(kind)}")
    values = {
        name: convert(options[name][0], value, prefix + name, folder, sampled)
        for name, value in given.items()
    }
    try:
        return cls(**values)
    except (BayesCalError, ValueError) as error:
        raise BayesCalError(f"{key}: {error}" if key else str(error)) from None


def convert(kind: Any, value: Any, key: str, folder: Path, sampled: bool = False) -> Any:
    """Return ``value`` as the annotation ``kind`` describes it. The rest is as in :func:`build`."""
    try:
        return _convert(kind, value, key, folder, sampled)
    except _WrongTypeError:
        shown = " ".join(repr(value).split())[:_SHOWN_CHARACTERS]
        raise BayesCalError(f"{key}: {shown} is not valid; set it to {describe(kind)}") from None


def _convert(kind: Any, value: Any, key: str, folder: Path, sampled: bool) -> Any:
    """Each branch returns if the value suits the annotation, and otherwise falls to the end."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return _convert_untyped(value, key, sampled)
    if origin in (Union, UnionType):
        for member in arguments:
            with suppress(_WrongTypeError):
                return _convert(member, value, key, folder, sampled)
    elif origin is Annotated:
        number = _convert(arguments[0], value, key, folder, sampled)
        lowest = number.from_normal(-_PRIOR_REACH) if isinstance(number, Prior) else number
        if lowest > 0 or (lowest == 0 and arguments[1] == "non-negative"):
            return number
        if isinstance(number, Prior):
            raise BayesCalError(f"{key}: this prior reaches below zero; use log_uniform")
    elif origin is Literal:
        word = value.lower() if isinstance(value, str) else value
        if any(word == choice and type(word) is type(choice) for choice in arguments):
            return word
    elif origin in (tuple, list, Sequence):
        return _convert_list(kind, value, key, folder, sampled)
    elif (kind is Prior or (kind is float and sampled)) and isinstance(value, Mapping | Prior):
        return value if isinstance(value, Prior) else parse_prior(value, key)
    elif kind is float:
        if is_number(value) and math.isfinite(value):
            return float(value)
    elif kind is int:
        if is_number(value) and isinstance(value, numbers.Integral):
            return int(value)
    elif kind is Path:
        if isinstance(value, str | os.PathLike):
            return Path(os.path.normpath(folder / Path(value).expanduser()))
    elif isinstance(kind, type) and isinstance(value, kind):
        return value
    elif dataclasses.is_dataclass(kind) and isinstance(value, Mapping):
        return build(kind, value, key, folder, sampled)  # type: ignore[arg-type]
    raise _WrongTypeError


def _convert_list(kind: Any, value: Any, key: str, folder: Path, sampled: bool) -> tuple[Any, ...]:
    """Take a list, an array, or one value in place of a list. A plug-in's may not be empty."""
    value = value.tolist() if hasattr(value, "tolist") else value
    items = value if isinstance(value, list | tuple) else [value]
    kinds = get_args(kind) if _has_fixed_length(kind) else get_args(kind)[:1] * len(items)
    if len(kinds) != len(items) or (sampled and not items):
        raise _WrongTypeError
    keys = [f"{key}[{index}]" for index in range(len(items))] if items is value else [key]
    return tuple(_convert(*each, folder, sampled) for each in zip(kinds, items, keys, strict=True))


def _has_fixed_length(kind: Any) -> bool:
    return get_origin(kind) is tuple and get_args(kind)[-1] is not Ellipsis


def _convert_untyped(value: Any, key: str, sampled: bool) -> Any:
    """Pass an option with no annotation through, apart from any priors in it."""
    if sampled and isinstance(value, Mapping):
        return parse_prior(value, key)
    if sampled and isinstance(value, list):
        return tuple(_convert_untyped(item, key, sampled) for item in value)
    return value


def describe(kind: Any) -> str:
    """Say in words what an annotation accepts."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        words = (describe(member) for member in arguments if member is not NoneType)
        return " or ".join(dict.fromkeys(words))
    if origin is Annotated:
        return describe(arguments[0]).replace("a ", f"a {arguments[1]} ", 1)
    if origin is Literal:
        return " or ".join(f'"{a}"' if isinstance(a, str) else str(a) for a in arguments)
    if origin in (tuple, list, Sequence):
        length = f" of {len(arguments)}" if _has_fixed_length(kind) else ""
        return f"a list{length} (each {describe(arguments[0])})"
    names = {
        float: "a number",
        int: "a whole number",
        bool: "true or false",
        str: "a string",
        Path: "a path",
        Prior: "a prior",
        Any: "any value",
    }
    return names.get(kind, "a table")


def as_plain(value: Any) -> Any:
    """Return a setting as the tables, lists and scalars of TOML; ``None`` entries are left out."""
    if hasattr(value, "as_table"):
        return as_plain(value.as_table())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return as_plain({f.name: getattr(value, f.name) for f in dataclasses.fields(value)})
    if isinstance(value, Mapping):
        return {str(name): as_plain(item) for name, item in value.items() if item is not None}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    if isinstance(value, str | bool | int | float):
        return value
    return str(value) if isinstance(value, Path) else f"<{type(value).__name__} in memory>"
