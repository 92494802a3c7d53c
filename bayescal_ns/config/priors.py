"""Priors on single numbers. Any number in a plug-in may be one, and is then sampled."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

from bayescal_ns.errors import BayesCalError, suggest


class Prior(ABC):
    """A distribution, written as a map from a standard normal variable."""

    key: ClassVar[str]

    @abstractmethod
    def from_normal(self, x: float) -> float:
        """Return the value at the quantile that ``x`` has in the standard normal."""

    def as_table(self) -> dict[str, list[float]]:
        """Return the form that this prior has in a configuration."""
        return {self.key: [float(value) for value in astuple(self)]}  # type: ignore[call-overload]


def _quantile(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@dataclass(frozen=True)
class Uniform(Prior):
    """Uniform between ``low`` and ``high``."""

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
    """Uniform in the logarithm, between ``low`` and ``high``."""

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
    """Normal, with standard deviation ``sigma``."""

    mean: float
    sigma: float
    key: ClassVar[str] = "normal"

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.sigma < math.inf):
            raise BayesCalError("a normal prior needs finite [mean, sigma] with sigma > 0")

    def from_normal(self, x: float) -> float:
        return self.mean + self.sigma * x


_KINDS: dict[str, Any] = {kind.key: kind for kind in (Uniform, LogUniform, Normal)}


def parse_prior(table: Mapping[str, Any], key: str) -> Prior:
    """Turn ``{ normal = [2.55, 0.4] }`` and its like into a prior."""
    if len(table) != 1:
        raise BayesCalError(f"{key}: a prior has one entry; write e.g. {{ uniform = [2, 3] }}")
    ((name, numbers),) = table.items()
    if name.lower() not in _KINDS:
        raise BayesCalError(f"{key}: unknown prior {name!r}; {suggest(name.lower(), _KINDS)}")
    if not (
        isinstance(numbers, list | tuple)
        and len(numbers) == 2
        and all(isinstance(n, int | float) and not isinstance(n, bool) for n in numbers)
    ):
        raise BayesCalError(f"{key}: {name} takes two numbers; write e.g. {{ {name} = [1, 3] }}")
    try:
        return _KINDS[name.lower()](*map(float, numbers))
    except BayesCalError as error:
        raise BayesCalError(f"{key}: {error}, not {list(numbers)}") from None
