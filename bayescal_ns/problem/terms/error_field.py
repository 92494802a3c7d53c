"""What an error plug-in may ask about a fit. docs/plugins.md lists the public attributes."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.constants import Boltzmann

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.calibration.network import divide
from bayescal_ns.errors import BayesCalError
from bayescal_ns.likelihood.gain_modes import by_cell
from bayescal_ns.observation.fringe import path_fringe
from bayescal_ns.sky.beam_slopes import beam_slopes
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.local_kernel import boresight_track, even_modes, white_modes
from bayescal_ns.sky.model_noise import NoiseInModel
from bayescal_ns.sky.outside import OutsideSources, find_outside_sources

_SIMILAR_LENGTH = 0.2
"""In ln length: the width over which the sky's power is averaged."""

_LENGTH_NODES = 40

_COLD_SKY_K, _COLD_SKY_HZ, _COLD_SKY_INDEX = 180.0, 180e6, 2.55

_SIDELOBE_LEVELS = 1e-2, 1e-3, 1e-4
"""Of a white sky's power, in one mode. A dish's first sidelobe holds about a thousandth."""


class ErrorField:
    """The rows of a fit. ``data`` gives their values at the reference gains, and their weights.

    With the local covariance, ``edges`` part the rows into pools.
    """

    def __init__(
        self, field: SkyField, data: Callable[[], tuple[Complexes, Floats]], edges: Ints | None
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
    def typical_auto_jy(self) -> Floats:
        """(frequency,): the autocorrelation that a cold part of the Galaxy gives this aperture."""
        kelvin = _COLD_SKY_K * (self.freqs_hz / _COLD_SKY_HZ) ** -_COLD_SKY_INDEX
        area_m2 = np.pi * self._field.aperture_m**2 / 4
        return self._field.stokes_i_response * 2e26 * Boltzmann * kelvin / area_m2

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
        field, edges, faintest = self._field, self._edges, min(_SIDELOBE_LEVELS) / 10
        if edges is None:
            edges, found = np.arange(len(field.vectors) + 1), white_modes(field, faintest)
        else:
            distinct = replace(field, vectors=field.vectors[edges[:-1]])
            found = even_modes(distinct, faintest, exact=False)
        paths = boresight_track(field) @ field.vectors[edges[:-1]].T
        fringes, good = by_cell(path_fringe(paths, field.freqs_hz)).T, by_cell(field.model_good)
        model, levels = by_cell(self.model), np.array(_SIDELOBE_LEVELS)[:, None, None]
        # In memory a row at a time, which is how the local covariance reads them.
        parts = np.empty((len(levels), *model.T.shape), complex).mT
        for modes, fringe, start, end in zip(found, fringes, edges, edges[1:], strict=False):
            # Rows with the same flags share one filter.
            by_flags = defaultdict(list)
            for row in range(start, end):
                by_flags[good[:, row].tobytes()].append(row)
            for rows in by_flags.values():
                seen = good[:, rows[0], None] * (modes / np.linalg.norm(modes))
                ridge = seen.conj().T @ seen + levels * np.eye(modes.shape[1])
                seen = seen * fringe[:, None]
                values = model[:, rows]
                parts[..., rows] = values - seen @ np.linalg.solve(ridge, seen.conj().T @ values)
        return parts.reshape(-1, *self.model.shape)

    @cached_property
    def model_is_noisy(self) -> bool:
        """Whether V_sim holds noise that matters, and so was measured rather than simulated."""
        weight = self._data()[1]
        variance = divide(
            np.count_nonzero(weight, axis=(0, 1)).astype(float), weight.sum(axis=(0, 1))
        )
        return self._noise_in_model.is_present(variance)

    @property
    def model_noise_parts(self) -> Complexes:
        """(3, frequency, time, row): the parts of a noisy V_sim that are most likely noise."""
        if not self.model_is_noisy:
            return np.zeros((0, *self.model.shape), complex)
        return self._noise_in_model.templates

    @cached_property
    def _noise_in_model(self) -> NoiseInModel:
        return NoiseInModel(self._field)

    @cached_property
    def outside_sources(self) -> OutsideSources:
        """The bright sources outside the beam that the data hold, and V_sim lacks."""
        return find_outside_sources(self._field, *self._data())
