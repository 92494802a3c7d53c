"""From gain parameters to the gain of each cell or antenna."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from bayescal_ns.arrays import Complexes, Floats, Ints

_LOG_LIMIT = 60.0
"""Keeps exp() finite on a wild trial step; ln L is hopeless long before this."""


@dataclass(frozen=True)
class GainMap:
    """ln D = amplitude · a + i phase · φ, where each curve a or φ is ``time`` times its terms.

    The parameter vector θ has the shape (curve, time term, frequency), amplitude curves first.
    A row of ``amplitude`` and ``phase`` is a group of baselines, or an antenna.
    """

    amplitude: Floats  # (row, amplitude curve)
    phase: Floats  # (row, phase curve)
    time: Floats  # (integration, term); the first term is all ones
    n_freq: int
    linear: bool  # the amplitude curves hold A rather than ln A

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return self.amplitude.shape[1] + self.phase.shape[1], self.time.shape[1], self.n_freq

    @cached_property
    def _time(self) -> Floats:
        """One integration stands for all when the gains are constant."""
        return self.time[:1] if self.time.shape[1] == 1 else self.time

    @cached_property
    def _amplitude(self) -> Floats:
        """One row stands for all when every row has the same amplitude."""
        return self.amplitude[:1] if (self.amplitude == self.amplitude[0]).all() else self.amplitude

    def curves(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the amplitude and phase curves, as (frequency, time or 1, curve)."""
        values = self._time @ theta.reshape(self.shape).T
        return values[..., : self.amplitude.shape[1]], values[..., self.amplitude.shape[1] :]

    def log_gains(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return ln |D| and arg D, in shapes that broadcast to (frequency, time, row)."""
        amplitude, phase = self.curves(theta)
        angle = _on_rows(phase, self.phase)
        if self.linear:
            if amplitude.min() < 0:
                angle = angle + np.pi * (amplitude < 0) @ self._amplitude.T
            amplitude = np.log(np.maximum(np.abs(amplitude), np.finfo(float).tiny))
        return _on_rows(amplitude, self._amplitude), angle

    def bounded_log_gains(self, theta: Floats) -> tuple[Floats, Floats]:
        log_amplitude, angle = self.log_gains(theta)
        return np.maximum(np.minimum(log_amplitude, _LOG_LIMIT), -_LOG_LIMIT), angle

    @cached_property
    def _sparse(self) -> tuple[csr_array, Floats, Ints]:
        """The amplitudes' design, the phases' distinct (curve, factor), and which each row has."""
        phase = csr_array(self.phase)
        distinct, places = np.unique([phase.indices, phase.data], axis=1, return_inverse=True)
        counts = np.diff(phase.indptr)
        of_row = np.full((len(counts), max(counts.max(), 1)), distinct.shape[1])
        of_row[np.arange(of_row.shape[1]) < counts[:, None]] = places.ravel()
        return csr_array(self.amplitude), distinct, of_row.T

    def inverse_by_row(self, theta: Floats) -> tuple[Floats, Complexes]:
        """Return ln |D| and 1 / D, which lie in memory a row at a time. A must be logarithmic.

        A row's phasor is the product of a few, which are far fewer to compute than the rows.
        """
        amplitude, phase = (np.moveaxis(each, -1, 0) for each in self.curves(theta))
        design, (curve, factor), of_row = self._sparse
        log_amplitude = design @ amplitude.reshape(len(amplitude), -1)
        log_amplitude = log_amplitude.clip(-_LOG_LIMIT, _LOG_LIMIT).reshape(
            -1, *amplitude.shape[1:]
        )
        phasors = np.ones((len(curve) + 1, *amplitude.shape[1:]), complex)
        phasors[:-1] = np.exp(-1j * factor[:, None, None] * phase[curve.astype(int)])
        inverse = phasors[of_row[0]] * np.exp(-log_amplitude)
        for each in of_row[1:]:
            inverse *= phasors[each]
        return np.moveaxis(log_amplitude, 0, -1), np.moveaxis(inverse, 0, -1)

    def gains(self, theta: Floats) -> Complexes:
        """Return D, as (frequency, time or 1, row)."""
        log_amplitude, angle = self.log_gains(theta)
        return np.exp(log_amplitude + 1j * angle)

    def jacobians(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of ln |D| and of arg D by their own channel's parameters.

        Each is (frequency or 1, time, row, curve × time term).
        """
        slope = 1 / self.curves(theta)[0][:, :, None, :] if self.linear else np.ones((1, 1, 1, 1))

        def over_time(design: Floats) -> Floats:
            spread = design[..., None] * self.time[:, None, None, :]
            return spread.reshape(*spread.shape[:3], -1)

        return over_time(slope * self.amplitude), over_time(self.phase[None, None])

    def link_curvature(self, theta: Floats, gradient: Floats) -> Floats | float:
        """Return what ln A's own curvature adds to each channel's amplitude block of −∂² ln L.

        ``gradient`` is ∂ ln L / ∂ ln |D| for each cell.
        """
        if not self.linear:
            return 0.0
        weight = (gradient @ self.amplitude) / self.curves(theta)[0] ** 2
        n_curves, n_terms = weight.shape[-1], self.time.shape[1]
        blocks = np.einsum("ftc,tj,tk->fcjk", weight, self.time, self.time)
        spread = np.einsum("fcjk,cd->fcjdk", blocks, np.eye(n_curves))
        return spread.reshape(self.n_freq, n_curves * n_terms, -1)


def _on_rows(curves: Floats, design: Floats) -> Floats:
    """One matrix product for all channels, which reads a large design only once."""
    return (curves.reshape(-1, curves.shape[-1]) @ design.T).reshape(*curves.shape[:-1], -1)
