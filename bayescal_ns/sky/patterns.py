"""Carry a sky prior's pattern through the instrument: a factor Λ of K = T Σ Tᵀ.

K is summed over chunks of pixels, so that cost and memory follow the instrument's rank.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.constants import speed_of_light
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.plugins import AngularPower, Pattern, PixelCovariance, PixelErrors, SourceErrors
from bayescal_ns.progress import Progress, Stage
from bayescal_ns.sky.field import SkyField

Cross = Callable[[Ints, Floats], tuple[Floats, Floats]]
"""Given some pixels or sources and their response: their covariance with the rows, as
a new array (frequency, row, pixel), and their own variance."""
_RANK_TOLERANCE = 50 * np.finfo(float).eps
"""A pivot under this fraction of the largest variance is taken for the round-off of the sum."""
_COVARIANCE_TOLERANCE = 1e-6
"""Asymmetry or a negative mode, as a fraction of the strongest, that single precision may leave."""
_LEAST_MODE_CUT = 1e-12
"""Weaker modes come close to round-off, which normalising them would magnify."""
_SAME_VECTOR_DECIMALS = 6
"""In metres: far below a wavelength, and above the round-off of a position."""

_BEAM_PROBES = 10_000


@dataclass(frozen=True)
class Projected:
    """A pattern as the array sees it."""

    factor: Floats  # (frequency, row, column), in Jy
    cross: Cross


def digest(pattern: Pattern) -> str:
    """Return a name that two patterns share only if they are equal."""
    if not isinstance(pattern, Pattern):
        raise BayesCalError(f"pattern() returned {type(pattern).__name__}; return e.g. PixelErrors")
    sha = hashlib.sha256(type(pattern).__name__.encode())
    for name, value in vars(pattern).items():
        if name != "names":
            numbers = np.ascontiguousarray(value, dtype=float)
            if not np.isfinite(numbers).all():
                raise BayesCalError(f"the pattern's {name} holds NaN or infinity; make it finite")
            sha.update(numbers.data)
    return sha.hexdigest()


def node_count(freqs_hz: Floats, longest_m: float, aperture_m: float | None) -> int:
    """Return the number of frequencies at which the response is computed.

    It holds no delay beyond (b + D)/c, so a few Chebyshev nodes give it to about 1e-9 on any
    number of channels. Across a band Δν the fastest term is exp(izx), for x from −1 to 1 and
    z = πΔν(b + D)/c. Its Chebyshev coefficients go as J_n(z), which dies away beyond n = z over a
    width that grows as z^⅓; hence z + 6 z^⅓ + 4 nodes.
    """
    if aperture_m is None:
        return len(freqs_hz)
    z = np.pi * np.ptp(freqs_hz) * (longest_m + aperture_m) / speed_of_light
    return min(int(np.ceil(z + 6 * z ** (1 / 3) + 4)), len(freqs_hz))


def frequency_nodes(field: SkyField) -> Floats:
    freqs = field.freqs_hz
    count = node_count(freqs, field.baseline_m.max(), field.beam.aperture_m)
    if count == len(freqs):
        return freqs
    return freqs[0] + np.ptp(freqs) * (1 + np.polynomial.chebyshev.chebpts1(count)) / 2


def _square_root(chunks: Iterable[Floats], n_freq: int, n_rows: int, field_title: str) -> Floats:
    """Return a thin factor of the sum of each chunk times its transpose.

    This is the pivoted Cholesky decomposition, Pᵀ K P = L Lᵀ, stopped at the rank of K.
    """
    size = n_freq * n_rows
    total = np.zeros((size, size), order="F")
    progress, done = Progress(field_title), 0
    for chunk in chunks:
        flat = chunk.reshape(size, -1).T
        done += len(flat)
        progress(Stage.SKY, f"{size} rows, {done} directions summed")
        total = blas.dsyrk(1.0, flat, beta=1.0, c=total, trans=1, lower=True, overwrite_c=True)
    tolerance = _RANK_TOLERANCE * np.diagonal(total).max()
    lower, pivots, rank, _ = lapack.dpstrf(total, tol=tolerance, lower=True, overwrite_a=True)
    if rank == 0:
        raise BayesCalError("the prior is zero wherever the array looks; check its map or sources")
    factor = np.empty((size, rank))
    factor[pivots - 1] = np.tril(lower[:, :rank])
    return factor.reshape(n_freq, n_rows, rank)


def _view(field: SkyField) -> Iterator[Any]:
    """Yield all that the response depends on, the cheapest first."""
    yield from (field.nside, field.zenith_cut_deg, field.stokes_i_response, field.freqs_hz)
    yield from (field.vectors, field.rotations, field.span.boresight, frequency_nodes(field))
    enu = field.directions[:: max(len(field.directions) // _BEAM_PROBES, 1)] @ field.rotations[0].T
    yield field.beam.power(enu[enu[:, 2] > 0], field.freqs_hz)


class Projector:
    """Projects patterns for one field."""

    def __init__(self, field: SkyField) -> None:
        self._field = field
        self._jansky = field.jansky_per_kelvin(field.freqs_hz)[:, None, None]

    def inherit(self, other: "Projector") -> None:
        """Take over the white sky's factor of a field that sees the same, as both feeds may."""
        ours, theirs = self._field, other._field
        if "_white" in vars(other) and all(map(np.array_equal, _view(ours), _view(theirs))):
            self._white = other._white

    def project(self, pattern: Pattern) -> Projected:
        if isinstance(pattern, PixelErrors):
            return self._pixels(pattern)
        if isinstance(pattern, PixelCovariance):
            return self._correlated(pattern)
        if isinstance(pattern, SourceErrors):
            return self._sources(pattern)
        return self._angular(pattern)

    def _pixel_factor(self, sigma: Floats) -> Floats:
        # In sky mode a regular array repeats each vector many times, and the sum costs the square.
        vectors = self._field.vectors
        _, first, copies = np.unique(
            vectors.round(_SAME_VECTOR_DECIMALS), axis=0, return_index=True, return_inverse=True
        )
        field = replace(self._field, vectors=vectors[np.sort(first)])
        nodes = frequency_nodes(field)
        chunks = (rows * sigma[i] for i, rows in field.responses(field.directions, nodes))
        factor = _square_root(chunks, len(nodes), field.n_rows, field.span.key)
        if len(nodes) < len(field.freqs_hz):
            to_channels = BarycentricInterpolator(nodes / 1e6, np.eye(len(nodes)), rng=0)
            factor = np.tensordot(to_channels(field.freqs_hz / 1e6), factor, axes=1)
        factor *= self._jansky
        by_vector = factor.reshape(len(factor), -1, len(first), 2, factor.shape[-1])
        rows = by_vector.take(np.argsort(np.argsort(first))[copies.ravel()], axis=2)
        return rows.reshape(len(factor), -1, factor.shape[-1])

    @cached_property
    def _white(self) -> Floats:
        return self._pixel_factor(np.ones(len(self._field.directions)))

    def pixel_sigma(self, pattern: PixelErrors) -> float | Floats:
        n_pixels = len(self._field.directions)
        if np.shape(pattern.sigma) not in ((), (n_pixels,)):
            raise BayesCalError(f"PixelErrors needs one sigma or {n_pixels}; see field.directions")
        return pattern.sigma

    def _pixels(self, pattern: PixelErrors) -> Projected:
        sigma = np.broadcast_to(self.pixel_sigma(pattern), len(self._field.directions))

        def cross(pixels: Ints, rows: Floats) -> tuple[Floats, Floats]:
            return rows * (self._jansky * sigma[pixels] ** 2), sigma[pixels] ** 2

        uniform = np.ndim(pattern.sigma) == 0
        return Projected(sigma[0] * self._white if uniform else self._pixel_factor(sigma), cross)

    def _correlated(self, pattern: PixelCovariance) -> Projected:
        import healpy

        field, covariance = self._field, np.asarray(pattern.covariance, dtype=float)
        sizes = {12 * 4**order: 2**order for order in range(field.nside.bit_length())}
        if covariance.ndim != 2 or len(set(covariance.shape)) > 1 or len(covariance) not in sizes:
            raise BayesCalError(
                f"a covariance of shape {covariance.shape} fits no grid; give a square matrix over "
                f"a whole HEALPix sphere of nside at most {field.nside}"
            )
        parent = healpy.vec2pix(sizes[len(covariance)], *field.directions.T)
        used = np.unique(parent[field.risen(field.directions)])
        covariance, parent = covariance[np.ix_(used, used)], np.searchsorted(used, parent)
        power, vectors = np.linalg.eigh(covariance)
        if (
            max(-power[0], np.abs(covariance - covariance.T).max())
            > _COVARIANCE_TOLERANCE * power[-1]
        ):
            raise BayesCalError("the covariance is not symmetric and positive; check the matrix")
        summed = np.zeros((len(used), len(field.freqs_hz) * field.n_rows))
        for pixels, rows in field.responses(field.directions, field.freqs_hz):
            entries = np.ones(len(pixels)), (parent[pixels], np.arange(len(pixels)))
            gather = csr_array(entries, shape=(len(used), len(pixels)))
            summed += gather @ rows.reshape(-1, len(pixels)).T
        coarse = summed.T.reshape(len(field.freqs_hz), field.n_rows, -1) * self._jansky

        def cross(pixels: Ints, rows: Floats) -> tuple[Floats, Floats]:
            return coarse @ covariance[:, parent[pixels]], np.diagonal(covariance)[parent[pixels]]

        return Projected(self._thin([coarse @ (vectors * np.sqrt(np.maximum(power, 0)))]), cross)

    def _thin(self, chunks: Iterable[Floats]) -> Floats:
        return _square_root(
            chunks, len(self._field.freqs_hz), self._field.n_rows, self._field.span.key
        )

    def _sources(self, pattern: SourceErrors) -> Projected:
        """The unknown of each source is its error in units of its sigma."""
        field, sigma = self._field, np.asarray(pattern.sigma_jy)[:, None, :]

        def cross(sources: Ints, rows: Floats) -> tuple[Floats, Floats]:
            return rows * sigma[..., sources], np.ones(len(sources))

        directions = field.apparent(pattern.directions)
        chunks = (cross(*each)[0] for each in field.responses(directions, field.freqs_hz))
        few = 0 < len(field.risen(directions)) <= len(field.freqs_hz) * field.n_rows
        factor = np.concatenate(list(chunks), axis=-1) if few else self._thin(chunks)
        return Projected(factor, cross)

    def _angular(self, pattern: AngularPower) -> Projected:
        """The uv prior of Sims, Pober & Sievers (2022), of density exp(−V† Σ_uv⁻¹ V).

        That is improper, so it is normalised on the strong modes U of Σ_uv^−½ T. The factor of the
        real and imaginary parts is then Λ = Σ_uv^½ U/√2.
        """
        field = self._field
        n_freq, n_time, n_group = field.model.shape
        variance = np.broadcast_to(pattern.power, (n_freq, n_group))
        if variance.min() <= 0 or not _LEAST_MODE_CUT <= pattern.mode_cut < 1:
            raise BayesCalError("a uv prior needs positive power, and mode_cut from 1e-12 to 1")
        rms = np.sqrt(variance * field.variance_per_power[:, None])
        rms = np.tile(np.repeat(rms, 2, axis=1), n_time).reshape(-1, 1)
        scaled = self._white.reshape(len(rms), -1) / rms
        power, vectors = np.linalg.eigh(scaled.T @ scaled)
        kept = power > pattern.mode_cut * power[-1]
        unit_modes = scaled @ (vectors[:, kept] / np.sqrt(power[kept]))
        factor = (rms * unit_modes / np.sqrt(2)).reshape(n_freq, field.n_rows, -1)
        to_modes = unit_modes / (rms * power[kept] * np.sqrt(2))

        def cross(pixels: Ints, rows: Floats) -> tuple[Floats, Floats]:
            loadings = to_modes.T @ (rows * self._jansky).reshape(len(rms), -1)
            return factor @ loadings, (loadings**2).sum(axis=0)

        return Projected(factor, cross)
