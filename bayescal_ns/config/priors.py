"""Priors on single numbers. Any number in a plug-in may be one, and is then sampled."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from numbers import Real
from typing import Any, ClassVar

from bayescal_ns.errors import BayesCalError, suggest


class Prior(ABC):
    """A distribution, written as a map from a standard normal variable.

    Attributes
    ----------
    key
        Its name in a configuration, as in ``{ uniform = [2, 3] }``.
    """

    key: ClassVar[str]

    @abstractmethod
    def from_normal(self, x: float) -> float:
        """Return the value at the quantile that ``x`` has in the standard normal."""

    def as_table(self) -> dict[str, list[float]]:
        """Return the form that this prior has in a configuration."""
        return {self.key: [float(value) for value in astuple(self)]}  # type: ignore[call-overload]


def _quantile(x: float) -> float:
    """Return Φ(x), the standard normal's distribution function."""
    return 0.5 * math.erfc(-x / math.sqrt(2))


@dataclass(frozen=True)
class Uniform(Prior):
    """Uniform between two limits: low + (high − low) Φ(x).

    Parameters
    ----------
    low, high
        The limits, which are finite, with low < high.
    """

    low: float
    high: float
    key: ClassVar[str] = "uniform"

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise BayesCalError("a uniform prior needs finite [low, high] with low < high")

    def from_normal(self, x: float) -> float:
        return self.low + (self.high - self.low) * _quantile(x)


@dataclass(frozen=True)
class LogUniform(Prior):
    """Uniform in the logarithm, for a size of unknown order: low (high/low)^Φ(x).

    Parameters
    ----------
    low, high
        The limits of the number itself, not of its logarithm, with 0 < low < high.
    """

    low: float
    high: float
    key: ClassVar[str] = "log_uniform"

    def __post_init__(self) -> None:
        if not 0 < self.low < self.high < math.inf:
            raise BayesCalError("a log_uniform prior needs finite [low, high] with 0 < low < high")

    def from_normal(self, x: float) -> float:
        return self.low * (self.high / self.low) ** _quantile(x)


@dataclass(frozen=True)
class Normal(Prior):
    """Normal: mean + sigma x.

    Parameters
    ----------
    mean
        The centre. For an option that must be positive, it must be over five sigma above zero.
    sigma
        The standard deviation, which is positive.
    """

    mean: float
    sigma: float
    key: ClassVar[str] = "normal"

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.sigma < math.inf):
            raise BayesCalError("a normal prior needs finite [mean, sigma] with sigma > 0")

    def from_normal(self, x: float) -> float:
        return self.mean + self.sigma * x


_KINDS: dict[str, Any] = {kind.key: kind for kind in (Uniform, LogUniform, Normal)}


def is_number(value: Any) -> bool:
    """Return whether this is a real number. Python counts true and false as such; we do not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def parse_prior(table: Mapping[str, Any], key: str) -> Prior:
    """Turn ``{ normal = [2.55, 0.4] }`` and its like into a prior. Messages start with ``key``."""
    if len(table) != 1:
        raise BayesCalError(f"{key}: a prior has one entry; write e.g. {{ uniform = [2, 3] }}")
    ((name, numbers),) = table.items()
    if name.lower() not in _KINDS:
        raise BayesCalError(f"{key}: unknown prior {name!r}; {suggest(name.lower(), _KINDS)}")
    is_pair = isinstance(numbers, list | tuple) and len(numbers) == 2
    if not (is_pair and all(map(is_number, numbers))):
        raise BayesCalError(f"{key}: {name} takes two numbers; write e.g. {{ {name} = [1, 3] }}")
    try:
        return _KINDS[name.lower()](*map(float, numbers))
    except BayesCalError as error:
        raise BayesCalError(f"{key}: {error}, not {list(numbers)}") from None
