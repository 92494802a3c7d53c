"""What an error plug-in may ask about a fit. docs/plugins.md lists the public attributes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.likelihood.pooled_factor import by_cell
from bayescal_ns.sky.beam_slopes import beam_slopes
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.local_kernel import own_modes
from bayescal_ns.sky.outside import OutsideSources, find_outside_sources

_SIMILAR_LENGTH = 0.2
"""In ln length: the width over which the sky's power is averaged."""

_LENGTH_NODES = 40

_SIDELOBE_LEVELS = 1e-2, 1e-3, 1e-4
"""Of a white sky's power, in one mode. A dish's first sidelobe holds about a thousandth."""


class ErrorField:
    """The rows of a fit. ``data`` gives their values at the reference gains, and their weights.

    ``edges`` part the rows into runs that see one sky.
    """

    def __init__(
        self, field: SkyField, edges: Ints, data: Callable[[], tuple[Complexes, Floats]]
    ) -> None:
        self._edges = edges
        self._field, self._data = field, data
        self.freqs_hz, self.baseline_m, self.model = field.freqs_hz, field.baseline_m, field.model

    @cached_property
    def sky_rms(self) -> Floats:
        """(frequency, row): the whole sky's rms in Jy, on baselines of about that length.

        The level is that of the data, since V_sim is incomplete. The spectrum is a power law
        through V_sim's, since the data still hold the bandpass.
        """
        calibrated, weight = self._data()
        used = weight > 0
        known = np.abs(self.model) ** 2 * used
        noise = np.divide(1, weight, where=used, out=np.zeros(used.shape))
        seen = np.abs(calibrated) ** 2 * used - noise
        log_length = np.log(self.baseline_m + 1e-3)
        nodes = np.linspace(log_length.min(), log_length.max(), _LENGTH_NODES)
        near = 1 / (1 + (np.subtract.outer(nodes, log_length) / _SIMILAR_LENGTH) ** 6)
        total = np.maximum(near @ seen.sum(axis=(0, 1)), near @ known.sum(axis=(0, 1)))
        power = np.interp(log_length, nodes, total / (near @ used.sum(axis=(0, 1))))

        x, by_channel = np.log(self.freqs_hz / self.freqs_hz.mean()), known.sum(axis=(1, 2))
        has = by_channel > 0
        logs = np.log(by_channel[has] / used.sum(axis=(1, 2))[has])
        slope = np.polyfit(x[has], logs, 1)[0] if has.sum() > 1 else 0.0
        return np.sqrt(np.outer(np.exp(slope * x), power))

    @cached_property
    def beam_slopes(self) -> Complexes:
        """(4, frequency, time, row): ∂V_sim by the beam's ln width, by its pointing in two
        directions, in half widths, and by the ln level of its sidelobes."""
        field = self._field
        if field.known.is_empty:
            raise BayesCalError(
                'errors in the beam need the known sky; add it to sky.known, or use "sidelobes"'
            )
        slopes = beam_slopes(field.beam, field.span)
        found = [
            field.known.through(each, field.array, field.span, field.vectors) for each in slopes
        ]
        return field.stokes_i_response * np.swapaxes(found, 1, 2)

    @cached_property
    def sidelobe_parts(self) -> Complexes:
        """(3, frequency, time, row): what V_sim holds beyond the main lobe, ever further out.

        Each is V_sim less its ridge fit by the modes of a white sky. The weak modes are the
        delays and fringe rates that only the sidelobes give.
        """
        field, edges = self._field, self._edges
        model, good = by_cell(self.model).T, by_cell(field.model_good).T
        distinct = replace(field, vectors=field.vectors[edges[:-1]])
        parts = np.empty((len(_SIDELOBE_LEVELS), *model.shape), complex)
        for modes, start, end in zip(
            own_modes(distinct, min(_SIDELOBE_LEVELS) / 10, exact=False),
            edges,
            edges[1:],
            strict=False,
        ):
            seen = good[start:end, :, None] * (modes / np.linalg.norm(modes))
            values, gram = model[start:end, :, None], seen.conj().mT @ seen
            for part, level in zip(parts, _SIDELOBE_LEVELS, strict=True):
                ridge = gram + level * np.eye(modes.shape[1])
                part[start:end] = (values - seen @ np.linalg.solve(ridge, seen.conj().mT @ values))[
                    ..., 0
                ]
        return np.ascontiguousarray(parts.mT).reshape(-1, *self.model.shape)

    @cached_property
    def outside_sources(self) -> OutsideSources:
        """The bright sources outside the beam that the data hold, and V_sim lacks."""
        return find_outside_sources(self._field, *self._data())
