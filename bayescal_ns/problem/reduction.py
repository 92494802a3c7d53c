"""Choose the few modes of each pool that can hold its missing sky.

They are the leading eigenvectors of K ∘ M, weighted, where M spans the power laws. They depend on
the pattern and the data alone, so that models which differ in their spectrum lose the same faint
modes. A spectrum that leaves much outside them, such as one with a line, gets further ones.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.local.basis import ReducedBasis
from bayescal_ns.likelihood.local.kernel import LocalKernel
from bayescal_ns.likelihood.local.sky_blocks import spectral_modes
from bayescal_ns.likelihood.structures import (
    PerBaseline,
    PerPool,
    Structure,
    having,
    with_free_shape,
)
from bayescal_ns.problem.data import FitData
from bayescal_ns.sky.local_kernel import leading_modes

_TYPICAL_INDEX, _INDEX_SPREAD = 3.2, 1.0
"""Of the rms in kelvin on one baseline, with what a red angular spectrum adds."""
_LEAKAGE = 10.0
"""In units of the weakest mode that is kept: the power outside the common basis that is allowed."""
_FIRST_PROBES, _FURTHER_PROBES = 24, 100
"""Draws in a set. A spectrum that needs further modes at all may need others at each draw."""
_ROUNDING = 1e-14


def reduced_basis(data: FitData, draw: Callable[[], Sequence[Structure]]) -> ReducedBasis:
    """``draw`` gives a competitor's terms, at a new draw of its hyperparameters each time.

    The modes are widened until a fresh set of draws lies within them.
    """
    assert data.pools is not None
    reducer, first = _Reducer(data), draw()
    scaled = [term for term in having(PerPool, first) if term.amplitude is not None]
    kernels = tuple(dict.fromkeys(term.kernel.local for term in with_free_shape(first)))
    if kernels not in data.common_modes:
        data.common_modes[kernels] = [reducer.modes(kernels, g) for g in range(len(reducer.weight))]
    modes, count = data.common_modes[kernels], _FIRST_PROBES
    if scaled:
        modes = [reducer.with_fixed_shapes(each, scaled, g) for g, each in enumerate(modes)]
    while kernels:
        skies, before = [term for _ in range(count) for term in with_free_shape(draw())], modes
        for kernel in kernels:
            spectra = _Spectra([term for term in skies if term.kernel.local is kernel])
            modes = [reducer.widened(each, kernel, g, spectra(g)) for g, each in enumerate(modes)]
        if all(new is old for new, old in zip(modes, before, strict=True)):
            break
        count = _FURTHER_PROBES
    root = np.sqrt(np.where(reducer.weight > 0, reducer.weight, np.inf))
    sky = [each / own[:, None] for each, own in zip(modes, root, strict=True)]
    errors = [term.modes for term in having(PerBaseline, first)]
    return ReducedBasis(data.pools, reducer.weight, sky, errors)


class _Reducer:
    def __init__(self, data: FitData) -> None:
        assert data.pools is not None
        self._data, weight = data, data.pools.total(2 * data.reference_weight)
        self.weight = np.ascontiguousarray(weight.reshape(-1, weight.shape[-1]).T)
        self._floors = np.maximum(data.pools.neighbourhood.weakest / data.loudness, _ROUNDING)
        self._shapes = cache(lambda term: spectral_modes(term.spectral))

    def _covariance(self, kernel: LocalKernel, pool: int, spectral: Floats) -> Floats:
        """K ∘ M, weighted, with a trace of one."""
        modes, n_freq = np.sqrt(self.weight[pool, :, None]) * kernel.modes[pool], len(spectral)
        found = (modes @ modes.T).reshape(n_freq, -1, n_freq, len(modes) // n_freq)
        found = (found * spectral[:, None, :, None]).reshape(len(modes), -1)
        return found / max(np.trace(found), np.finfo(float).tiny)

    def modes(self, kernels: Sequence[LocalKernel], pool: int) -> Floats:
        field = self._data.field
        if not kernels:
            return np.zeros((self.weight.shape[1], 0))
        total = sum(
            self._covariance(k, pool, _power_laws(field.freqs_hz.tobytes())) for k in kernels
        )
        return leading_modes(np.asarray(total), self._floors[pool])[1]

    def widened(self, modes: Floats, kernel: LocalKernel, pool: int, spectral: Floats) -> Floats:
        return self._widened(modes, self._covariance(kernel, pool, spectral), pool)

    def with_fixed_shapes(self, modes: Floats, terms: Sequence[PerPool], pool: int) -> Floats:
        """Each is taken at an amplitude of one, or at the pool's loudness if that is less."""
        columns, loudness = [], self._data.loudness[pool]
        for term in terms:
            own = np.sqrt(self.weight[pool, :, None]) * term.kernel.local.modes[pool]
            angular = 1.0 if term.angular is None else term.angular[:, pool, None]
            shapes = (angular * self._shapes(term)).repeat(len(own) // len(term.spectral), axis=0)
            own = (own[:, :, None] * shapes[:, None]).reshape(len(own), -1)
            columns.append(own / np.sqrt(max(np.vdot(own, own), loudness)))
        factor = np.hstack(columns)
        return self._widened(modes, factor @ factor.T, pool)

    def _widened(self, modes: Floats, covariance: Floats, pool: int) -> Floats:
        floor = _LEAKAGE * self._floors[pool]
        inside = covariance @ modes
        if np.trace(covariance) - np.vdot(modes, inside) < floor:
            return modes
        outside = covariance - inside @ modes.T
        outside -= modes @ (modes.T @ outside)
        further = leading_modes(outside, floor)[1]
        return np.linalg.qr(np.hstack([modes, further]))[0] if further.size else modes


@cache
def _power_laws(freqs_hz: bytes) -> Floats:
    """Return ⟨x^−β x′^−β⟩ for a normal β."""
    logs = np.log(np.frombuffer(freqs_hz))
    both = np.add.outer(logs - logs.mean(), logs - logs.mean())
    return np.exp(-_TYPICAL_INDEX * both + (_INDEX_SPREAD * both) ** 2 / 2)


class _Spectra:
    """The mean over some terms of D M D on one pool, with each taken at a trace of one."""

    def __init__(self, terms: Sequence[PerPool]) -> None:
        found = [spectral_modes(term.spectral).T for term in terms]
        self._term = np.repeat(np.arange(len(terms)), [len(each) for each in found])
        self._shapes = np.concatenate(found)
        ones = np.ones((self._shapes.shape[1], 1))
        angular = [ones if term.angular is None else term.angular for term in terms]
        self._angular = np.ascontiguousarray(np.transpose(np.broadcast_arrays(*angular)).mT)

    def __call__(self, pool: int) -> Floats:
        shapes = self._shapes * self._angular[pool % len(self._angular), self._term]
        power = np.bincount(self._term, (shapes**2).sum(axis=1))[self._term]
        return (shapes.T / np.maximum(power, np.finfo(float).tiny)) @ shapes
