"""K(1, 2) = ∫ σ² B₁ B₂ exp(2πi (u₁ − u₂)·l) dΩ, for each pool and the pools near it.

The integral is a sum over pixels that need only resolve u₁ − u₂. Its cost is linear in the pools.
Phased to the boresight, K is real if σ² B₁ B₂ is even about it, and Re K is the mean over a sky and
its mirror image. The modes of Re K span those of K in any case.
"""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.linalg import blas, eigh, lapack, null_space

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.likelihood.local.kernel import LocalKernel, Neighbourhood
from bayescal_ns.observation.fringe import path_fringe
from bayescal_ns.progress import Progress, Stage
from bayescal_ns.sky import geometry
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.neighbours import choose_neighbours, widest_separation
from bayescal_ns.sky.response import fringes, within_cut

_ROUNDING, _SINGLE_ROUNDING = 1e-14, 3e-7
"""An eigenvalue below this share of the trace is rounding error, in each precision."""
_UNLINKED_MODES, _TAIL_PIXELS = 30, 400
"""The faintest pixels, which together hold the power of so many of the weakest modes, link no
pools. A sample of them then gives their spread in delay."""
_SAME_LENGTH = 0.04
"""In ln(length + aperture), which sets the range of a baseline's delays."""


def boresight_track(field: SkyField) -> Floats:
    """Return (time, 3): east, north and up of the sky that is on the boresight at the middle."""
    on_sky = np.einsum("ti,tij->j", field.span.boresight, field.rotations)
    return field.rotations @ (on_sky / np.linalg.norm(on_sky))


def boresight_fringe(field: SkyField) -> Complexes:
    """Return the visibility of 1 Jy on that track, as (frequency, time, group)."""
    return path_fringe(boresight_track(field) @ field.vectors.T, field.freqs_hz)


class _Quadrature:
    """The pixels that the beam sees, brightest first, so that a faint pool can stop early."""

    def __init__(self, field: SkyField, sigma: float | Floats, reach: float, exact: bool) -> None:
        # A map is summed on its own pixels. A uniform sky may use the coarsest that will do.
        nside = field.nside
        if np.ndim(sigma) == 0 and not exact:
            nside = min(nside, math.ceil(geometry.nside_resolving(reach)))
        directions = geometry.pixel_directions(nside)
        sigma = np.broadcast_to(sigma, len(directions)) * field.nside / nside
        risen = field.risen(directions)
        enu = directions[risen] @ field.rotations.mT
        weights = np.zeros((len(field.freqs_hz), *enu.shape[:2]))
        for time, local in enumerate(enu):
            seen = within_cut(local, field.zenith_cut_deg)
            weights[:, time, seen] = field.beam.at(time).power(local[seen], field.freqs_hz)
        jansky = field.stokes_i_response * field.jansky_per_kelvin(field.freqs_hz)
        weights *= jansky[:, None, None] * sigma[risen]
        power = np.einsum("ftp,ftp->p", weights, weights)
        if not power.any():
            raise BayesCalError("the prior is zero wherever the array looks; check its map")
        order = np.argsort(-power, kind="stable")
        self._offsets = (enu - boresight_track(field)[:, None])[:, order]
        self.rms, self._freqs_hz = float(np.sqrt(power.sum())), field.freqs_hz
        self._weights = np.ascontiguousarray(weights[..., order]) / self.rms
        self._single = self._weights.astype(np.float32)
        self._tail = np.cumsum(power[order][::-1]) / power.sum()
        self._amplitudes = np.sqrt(power[order])

    def brightest(self, dropped: float) -> int:
        """Return how many pixels leave out no more than a share ``dropped`` of the power."""
        return max(len(self._tail) - int(self._tail.searchsorted(dropped, "right")), 1)

    def response(self, vector: Floats, pixels: Ints, rounding: float = 0.0) -> Complexes:
        """Return (cell, pixel) over ``rms``, phased to the boresight.

        It is in single precision if eigenvalues below a share ``rounding`` do not matter.
        """
        weights = self._single if rounding > _SINGLE_ROUNDING else self._weights
        weights = weights.take(pixels, axis=2)
        rows = np.empty(weights.shape, np.result_type(weights, np.complex64))
        offsets = self._offsets[:, pixels].reshape(-1, 3)
        by_channel = fringes(offsets, vector[None], self._freqs_hz, rows.dtype.type)
        for row, fringe in zip(rows.reshape(len(rows), 1, -1), by_channel, strict=True):
            row[:] = fringe
        rows *= weights
        return rows.reshape(-1, rows.shape[-1])

    def with_tail(self, count: int) -> tuple[Ints, Floats]:
        """Return the brightest pixels and a sample of the rest, and a factor on each of those."""
        total = np.cumsum(self._amplitudes[count:])
        if len(total) <= _TAIL_PIXELS or not total[-1]:
            return np.arange(len(self._amplitudes)), np.ones(len(total))
        step = total[-1] / _TAIL_PIXELS
        chosen = count + total.searchsorted(step * (np.arange(_TAIL_PIXELS) + 0.5))
        return np.r_[:count, chosen], np.sqrt(step / self._amplitudes[chosen])


def leading_modes(covariance: Floats, floor: float) -> tuple[Floats, Floats]:
    """Return the rms and the shapes of the eigenmodes above ``floor``, strongest first.

    A pivoted Cholesky factor first finds their span, which is far smaller than the matrix.
    """
    size = len(covariance)
    lower, order, rank, _ = lapack.dpstrf(covariance, tol=0.1 * floor / size, lower=True)
    factor = np.empty((size, rank))
    factor[order - 1] = np.tril(lower[:, :rank])
    power, vectors = np.linalg.eigh(factor.T @ factor)
    kept = np.flatnonzero(power > floor)[::-1]
    return np.sqrt(power[kept]), factor @ (vectors[:, kept] / np.sqrt(power[kept]))


def _real_modes(response: Complexes, dropped: float) -> tuple[Floats, Floats]:
    """Those of Re K / 2, the covariance of a real part, that hold over a share ``dropped``."""
    parts = response.view(response.real.dtype)
    covariance = (parts @ parts.T).astype(float) / 2
    return leading_modes(covariance, dropped * np.trace(covariance))


def local_kernel(
    field: SkyField, sigma: float | Floats, neighbourhood: Neighbourhood, loudness: Floats
) -> LocalKernel:
    """Carry independent pixels through the instrument, one pool at a time.

    Parameters
    ----------
    field
        Its pools, beam and pixels.
    sigma
        The rms of each of the field's pixels, in kelvin.
    neighbourhood
        Whose correlations are needed. Unless it is complete, a uniform sky is taken as even.
    loudness
        (pool,): the most signal-to-noise power that the missing sky can have, which bounds the
        modes and pixels that matter.
    """
    reach = widest_separation(
        field.vectors, field.freqs_hz, field.rotations, field.aperture_m, neighbourhood
    )
    quadrature = _Quadrature(field, sigma, reach, neighbourhood.is_complete)
    is_even = np.ndim(sigma) == 0 and not neighbourhood.is_complete
    is_linked = bool(neighbourhood.count) or not is_even
    partners: dict[int, list[tuple[int, int]]] = defaultdict(list)
    last_use = {}
    for pool, other, sense in neighbourhood.pairs:
        partners[pool].append((other, sense))
        last_use[other] = pool

    progress = Progress(field.span.key)
    modes, links, loadings = [], [], {}
    for pool, vector in enumerate(field.vectors):
        progress(Stage.SKY, f"{pool} of {len(field.vectors)} groups")
        dropped = max(neighbourhood.weakest / loudness[pool], _ROUNDING)
        count = quadrature.brightest(_UNLINKED_MODES * dropped)
        pixels, factors = quadrature.with_tail(count)
        response = quadrature.response(vector, pixels, dropped)
        response[:, count:] *= factors
        root, vectors = _real_modes(response, dropped)
        modes.append(vectors * (quadrature.rms * root))
        if is_linked:
            parts = response.view(response.real.dtype)
            # In double precision from here, so that the links are positive to rounding.
            own = ((vectors / root).T.astype(parts.dtype) @ parts).astype(float)
            loadings[pool] = own[:, : 2 * count].copy()
            for other, sense in partners[pool]:
                pair = (own, own) if other == pool else (loadings[pool], loadings[other])
                links.append(_link(*pair, sense, is_even))
            loadings = {other: each for other, each in loadings.items() if last_use[other] > pool}
    return LocalKernel(modes, _stacked(links) if links else None, is_even)


def _link(first: Floats, second: Floats, sense: int, is_even: bool) -> Floats:
    """Each is (mode, pixel × part): the amplitudes that a pixel gives. Pixels are real."""
    shared = min(first.shape[1], second.shape[1])
    first, second = first[:, :shared], second[:, :shared]
    if is_even:
        return first @ (second if sense > 0 else second.view(complex).conj().view(float)).T / 2
    left, right = (
        e.reshape(len(e), -1, 2).swapaxes(1, 2).reshape(2 * len(e), -1) for e in (first, second)
    )
    product = left @ right.T
    if sense == 0:
        return product
    # Multiplying both amplitudes by i keeps their covariance, and negates their pseudo-covariance.
    blocks = product.reshape(len(first), 2, -1, 2)
    turned = (blocks[:, ::-1, :, ::-1] * np.array([[[1, -1]], [[-1, 1]]])).reshape(product.shape)
    return (product + sense * turned) / 2


def _stacked(links: list[Floats]) -> Floats:
    size = max(len(each) for each in links)
    stack = np.zeros((len(links), size, size))
    for place, each in zip(stack, links, strict=True):
        place[: each.shape[0], : each.shape[1]] = each
    return stack


def _alone(field: SkyField, exact: bool) -> _Quadrature:
    alone = choose_neighbours(field.vectors, field.freqs_hz, field.aperture_m, 0)
    reach = widest_separation(
        field.vectors, field.freqs_hz, field.rotations, field.aperture_m, alone
    )
    return _Quadrature(field, 1.0, reach, exact)


def white_modes(field: SkyField, dropped: float) -> list[Complexes]:
    """Return each group's (cell, mode) for a uniform sky, phased to the boresight.

    Each mode holds over a share ``dropped``, and has its rms in an arbitrary unit.
    """
    quadrature, found = _alone(field, exact=False), []
    for vector in field.vectors:
        response = quadrature.response(vector, np.arange(quadrature.brightest(dropped / 10)))
        kernel = blas.zherk(1.0, response.T, trans=2, lower=True).conj()
        power, vectors = eigh(kernel, lower=True, check_finite=False)
        rank = max(np.count_nonzero(power > dropped * power.sum()), 1)
        found.append(vectors[:, ::-1][:, :rank] * np.sqrt(power[::-1][:rank]))
    return found


def even_modes(field: SkyField, dropped: float, exact: bool) -> list[Floats]:
    """The same for Re K. Unless ``exact``, groups of about one length share theirs."""
    vectors, classes = (field.vectors, range(len(field.vectors))) if exact else _by_length(field)
    quadrature = _alone(replace(field, vectors=vectors), exact)
    faint, rounding = (_ROUNDING, 0.0) if exact else (dropped / 10, dropped)
    pixels = np.arange(quadrature.brightest(faint))
    found = (_real_modes(quadrature.response(each, pixels, rounding), dropped) for each in vectors)
    modes = [shapes * root for root, shapes in found]
    return [modes[each] for each in classes]


def _by_length(field: SkyField) -> tuple[Floats, Ints]:
    """Return baselines across the boresight, half way between its axes, and each group's."""
    towards = field.span.boresight[len(field.rotations) // 2]
    lengths = np.linalg.norm(np.cross(field.vectors, towards), axis=1)
    bins = np.floor(np.log1p(lengths / field.aperture_m) / _SAME_LENGTH)
    distinct, classes = np.unique(bins, return_inverse=True)
    longest = np.zeros(len(distinct))
    np.maximum.at(longest, classes, lengths)
    return np.outer(longest, null_space(towards[None]).sum(axis=1) / np.sqrt(2)), classes
