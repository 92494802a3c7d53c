"""The scores from which `ShiftScores` finds the error of the phase gradient across the array."""

from typing import Any

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.local.layout import by_row
from bayescal_ns.likelihood.local.likelihood import LocalState
from bayescal_ns.problem.data import FitData
from bayescal_ns.results.records import SECTORS

_APART = 3
"""Sectors so far apart are hardly tied by neighbours, and so can share one probe."""


def shift_scores(fit: FitData, state: LocalState) -> dict[str, Any]:
    """Return a record's fields, or none if every pool's sky is tied to every other's."""
    gains, freqs_hz = state.likelihood.gains, fit.field.freqs_hz
    neighbourhood = state.likelihood.basis.pools.neighbourhood
    if not gains.phase.size or neighbourhood.is_complete:
        return {}
    basis = fit.calibration.basis.phase[:, : gains.phase.shape[1]]
    curves = np.linalg.lstsq(basis, fit.field.array.positions[:, :2])[0]
    vectors = gains.phase @ curves
    # The lines of a hexagonal or square lattice lie in the middle of their sectors.
    sectors = np.round(np.arctan2(*vectors.T) * SECTORS / np.pi).astype(int) % SECTORS
    pulls = freqs_hz @ (state.unexplained.conj() * state.calibrated).imag.sum(axis=1)
    slope = by_row(1j * state.predicted * (freqs_hz / freqs_hz[0])[:, None, None])

    def information(*parts: Floats) -> float:
        """Return Σ Jᵀ C⁻¹ J, for a phase of ν times each part's metres."""
        probes = np.array([slope * each[:, None] for each in parts], np.complex64)
        probed = LocalState(state.likelihood, state.frozen.with_probes(probes, 0.0))
        return probed.chi2_of_probes * freqs_hz[0] ** 2

    whole = expected = np.array([information(metres) for metres in vectors.T])
    if neighbourhood.count:
        apart = sectors % _APART == np.arange(_APART)[:, None]
        expected = np.array([information(*(metres * apart)) for metres in vectors.T])
    return {
        "shift_scores": np.array([np.bincount(sectors, e * pulls, SECTORS) for e in vectors.T]),
        "shift_information": np.array([whole, expected]),
        "shift_places_m": (basis @ curves).T,
    }
