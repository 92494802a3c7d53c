"""Arrays that lie in memory a row at a time, which is how the compiled passes read them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.likelihood.structures import LowRank, PerBaseline, Structure, having


def by_row(values: np.ndarray) -> np.ndarray:
    """Turn (…, frequency, time, row) into a contiguous (…, row, cell), if it can without a copy."""
    *stack, n_freq, n_time, n_rows = values.shape
    turned = np.ascontiguousarray(np.moveaxis(values, -1, -3))
    return turned.reshape(*stack, n_rows, n_freq * n_time)


def on_grid(values: np.ndarray, n_freq: int) -> np.ndarray:
    """The reverse, as a view."""
    return np.moveaxis(
        values.reshape(*values.shape[:-1], n_freq, values.shape[-1] // n_freq), -3, -1
    )


def times(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply one integration at a time, since numpy is slow to broadcast a short inner axis."""
    product, factors = np.empty_like(values), np.broadcast_to(factors, values.shape)
    for time in range(values.shape[1]):
        np.multiply(values[:, time], factors[:, time], out=product[:, time])
    return product


class RowCopies:
    """Such copies of a fit's fixed arrays, which its competitors share."""

    def __init__(self) -> None:
        # Keyed by ids. The originals are kept too, so that no other array can take those.
        self._copies: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._latest: tuple[list[int], Any, tuple[Floats, Complexes]] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return RowCopies, ()

    def laid_out(self, values: np.ndarray) -> np.ndarray:
        """Return a fixed (frequency, time, row) array that lies in memory a row at a time."""
        if id(values) not in self._copies:
            self._copies[id(values)] = values, on_grid(by_row(values), len(values))
        return self._copies[id(values)][1]

    def patterns(
        self, terms: Sequence[Structure], shape: tuple[int, ...]
    ) -> tuple[Floats, Complexes]:
        """Return each term per baseline's rms in a real part, and the templates: (…, row, cell).

        Only the latest are kept, since each competitor has its own.
        """
        of_rms = [term.pattern for term in having(PerBaseline, terms)]
        of_templates = [term.pattern for term in having(LowRank, terms)]
        key = [id(each) for each in of_rms + of_templates]
        if self._latest is None or self._latest[0] != key:
            rms = [each.T.repeat(shape[1] // len(each), axis=1) / np.sqrt(2) for each in of_rms]
            templates = [by_row(each.astype(complex, copy=False)) for each in of_templates]
            if len(templates) != 1:
                templates = [np.concatenate([np.empty((0, *shape), complex), *templates])]
            found = np.array(rms, order="C").reshape(-1, *shape), templates[0]
            self._latest = key, (of_rms, of_templates), found
        return self._latest[2]
