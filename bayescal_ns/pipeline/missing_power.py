"""What a fit found missing from V_sim, reduced to the few numbers that the report draws."""

from typing import Any

import numpy as np
from scipy.signal.windows import blackmanharris

from bayescal_ns.arrays import Bools, Complexes, Floats
from bayescal_ns.calibration.delays import Band
from bayescal_ns.calibration.network import divide
from bayescal_ns.inference.evidence import Evidence
from bayescal_ns.likelihood.local.likelihood import LocalState
from bayescal_ns.likelihood.structures import PerPool, having
from bayescal_ns.problem.problem import CalibrationProblem

_LENGTH_BINS, _MOST_DELAYS = 24, 48
_FEWEST_CHANNELS = 4
_SPECTRA = 60
_LEVELS = 0.025, 0.16, 0.5, 0.84, 0.975


def missing_power(
    problem: CalibrationProblem, evidence: Evidence, state: LocalState
) -> dict[str, Any]:
    """Return nothing for a model that has no missing sky, or a fit with too few channels."""
    freqs_hz = problem.data.field.freqs_hz
    if not problem.sky or len(freqs_hz) < _FEWEST_CHANNELS:
        return {}
    found = {"mhz": freqs_hz / 1e6, **_by_delay(problem, state), **_spectrum(problem, evidence)}
    return {
        name: np.vectorize(lambda x: float(f"{x:.5g}"))(e).tolist() for name, e in found.items()
    }


def _by_delay(problem: CalibrationProblem, state: LocalState) -> dict[str, Floats]:
    """Return the rms of the fitted sky's delay transform, averaged over twins, then by length."""
    pools, field = problem.data.pools, problem.data.field
    assert pools is not None
    fitted = (state.predicted - problem.data.known) * pools.offset_fringe.conj()
    shared = pools.total(fitted) / np.diff(pools.edges) * pools.fringe.conj()
    _fill_gaps(shared, pools.total(state.root_weight) > 0, field.freqs_hz)
    band, taper = Band(field.freqs_hz), blackmanharris(len(field.freqs_hz) + 2)[1:-1]
    turns = np.linspace(0, 0.5, _MOST_DELAYS)
    waves = taper / taper.sum() * np.exp(2j * np.pi * np.outer(turns, band.steps))
    power = sum(np.abs(np.tensordot(each, shared, 1)) ** 2 for each in (waves, waves.conj())) / 2
    edges = np.linspace(0, 1.001 * field.baseline_m.max(), _LENGTH_BINS + 1)
    members = np.equal.outer(edges.searchsorted(field.baseline_m), 1 + np.arange(_LENGTH_BINS))
    return {
        "length_edges_m": edges,
        "delays_ns": 1e9 * turns / band.spacing_hz,
        "rms_jy": np.sqrt(divide(np.mean(power, axis=1) @ members, 1.0 * members.sum(axis=0))),
    }


def _fill_gaps(values: Complexes, has_data: Bools, freqs_hz: Floats) -> None:
    """Interpolate over flagged channels, whose zeros would spread power to every delay."""
    for time, pool in np.argwhere(has_data.any(axis=0) & ~has_data.all(axis=0)):
        kept = has_data[:, time, pool]
        values[:, time, pool] = np.interp(freqs_hz, freqs_hz[kept], values[kept, time, pool])


def _spectrum(problem: CalibrationProblem, evidence: Evidence) -> dict[str, Floats]:
    """Return quantiles of the rms that the sky's prior gives a visibility, over the groups."""
    field, of_kernel = problem.data.field, {}
    picks = np.cumsum(evidence.weights).searchsorted((np.arange(_SPECTRA) + 0.5) / _SPECTRA)
    spectra = np.zeros((_SPECTRA, len(field.freqs_hz)))
    for spectrum, h in zip(spectra, evidence.draws.h[picks], strict=True):
        for term in having(PerPool, problem.structures(h)):
            if (kernel := term.kernel.local) not in of_kernel:
                by_cell = np.array([2 * (each**2).sum(axis=1) for each in kernel.modes])
                of_kernel[kernel] = by_cell.reshape(len(by_cell), len(spectrum), -1).mean(axis=2).T
            power = of_kernel[kernel] * (1 if term.angular is None else term.angular**2)
            size = 1 if term.amplitude is None else term.amplitude**2
            spectrum += size * np.diagonal(term.spectral) * power.mean(axis=1)
    known = divide(
        (np.abs(field.model) ** 2).sum(axis=(1, 2)), 1.0 * field.model_good.sum(axis=(1, 2))
    )
    return {"spectrum_jy": np.quantile(spectra**0.5, _LEVELS, axis=0), "known_jy": known**0.5}
