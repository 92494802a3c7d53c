"""K(1, 2) = ∫ σ² B₁ B₂ exp(2πi (u₁ − u₂)·l) dΩ, for each group and the groups near it.

The integral is a sum over pixels that need only resolve u₁ − u₂. Its cost is linear in the groups.
"""

import math
from collections import defaultdict

import numpy as np
from scipy.linalg import blas, eigh

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.likelihood.local_modes import Batch, LocalModes, Neighbourhood, split_rows
from bayescal_ns.progress import Progress, Stage
from bayescal_ns.sky import geometry
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.neighbours import choose_neighbours, widest_separation
from bayescal_ns.sky.response import fringes, within_cut

_BATCH_GROUPS = 64
"""Few enough that their lengths, and so their ranks, are alike."""
_TAIL_MODES = 30
"""The faintest pixels lie at every delay, so they may hold the power of many weak modes."""
_ROUNDING = 1e-14
"""An eigenvalue below this share of the trace is rounding error."""


class _Quadrature:
    """The pixels that the beam sees, brightest first, so that a faint group can stop early."""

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
        self._enu, self._weights, self._freqs_hz = (
            enu[:, order],
            weights[..., order],
            field.freqs_hz,
        )
        self._tail = np.cumsum(power[order][::-1])[::-1] / power.sum()

    def response(self, vector: Floats, dropped: float) -> Complexes:
        """Return (cell, pixel), without the faintest pixels, which hold a share ``dropped``."""
        count = max(int(np.count_nonzero(self._tail > dropped)), 1)
        rows = np.empty((*self._weights.shape[:2], count), complex)
        for time, enu in enumerate(self._enu):
            for channel, fringe in enumerate(fringes(enu[:count], vector[None], self._freqs_hz)):
                np.multiply(
                    fringe[0], self._weights[channel, time, :count], out=rows[channel, time]
                )
        return rows.reshape(-1, count)


def local_modes(
    field: SkyField,
    sigma: float | Floats,
    neighbourhood: Neighbourhood,
    root_weight: Floats,
    loudness: Floats,
) -> LocalModes:
    """Carry independent pixels through the instrument, one group at a time.

    Parameters
    ----------
    field
        Its groups, beam and pixels.
    sigma
        The rms of each of the field's pixels, in kelvin.
    neighbourhood
        Whose correlations are needed.
    root_weight
        (cell, group): one over the nominal rms noise.
    loudness
        (group,): the signal-to-noise power of the data. The missing sky is no louder than that,
        which bounds the modes and pixels that can matter.
    """
    reach = widest_separation(
        field.vectors, field.freqs_hz, field.rotations, field.aperture_m, neighbourhood
    )
    quadrature = _Quadrature(field, sigma, reach, neighbourhood.is_complete)
    partners: dict[int, list[tuple[int, int]]] = defaultdict(list)
    last_use = {}
    for group, other, sense in neighbourhood.pairs:
        partners[group].append((other, sense))
        last_use[other] = group

    progress = Progress(field.span.key)
    own, links, loadings = [], {}, {}
    for group, vector in enumerate(field.vectors):
        progress(Stage.SKY, f"{group} of {len(field.vectors)} groups")
        dropped = max(neighbourhood.weakest / loudness[group], _ROUNDING)
        response = quadrature.response(vector, _TAIL_MODES * dropped)
        root, vectors = _strongest(response, dropped)
        own.append(root_weight[:, group, None] * vectors * root)
        if group in partners:
            loadings[group] = split_rows((vectors / root).conj().T @ response)
            for other, sense in partners[group]:
                links[group, other, sense] = _correlation(loadings[group], loadings[other], sense)
            loadings = {other: each for other, each in loadings.items() if last_use[other] > group}
    return LocalModes(_in_batches(own), links)


def own_modes(field: SkyField, dropped: float, exact: bool) -> list[Complexes]:
    """Return each group's (cell, mode) for a uniform sky, down to a share ``dropped`` in a mode."""
    alone = choose_neighbours(field.vectors, field.freqs_hz, field.aperture_m, 0)
    reach = widest_separation(
        field.vectors, field.freqs_hz, field.rotations, field.aperture_m, alone
    )
    quadrature = _Quadrature(field, 1.0, reach, exact)
    faint = _ROUNDING if exact else dropped / 10
    found = (_strongest(quadrature.response(each, faint), dropped) for each in field.vectors)
    return [vectors * root for root, vectors in found]


def _strongest(response: Complexes, dropped: float) -> tuple[Floats, Complexes]:
    """Return the rms and the shapes of the modes that hold more than a share ``dropped``."""
    # Real pixels put half of each mode's power into the real part of its amplitude.
    kernel = blas.zherk(0.5, response.T, trans=2, lower=True).conj()
    power, vectors = eigh(kernel, lower=True, check_finite=False)
    rank = max(np.count_nonzero(power > dropped * power.sum()), 1)
    return np.sqrt(power[::-1][:rank]), vectors[:, ::-1][:, :rank]


def _correlation(first: Floats, second: Floats, sense: int) -> Floats:
    shared = min(first.shape[1], second.shape[1])
    product = first[:, :shared] @ second[:, :shared].T
    if sense == 0:
        return product
    # Multiplying both amplitudes by i keeps their covariance, and negates their pseudo-covariance.
    blocks = product.reshape(len(first) // 2, 2, -1, 2)
    turned = (blocks[:, ::-1, :, ::-1] * np.array([[[1, -1]], [[-1, 1]]])).reshape(product.shape)
    return (product + sense * turned) / 2


def _in_batches(own: list[Complexes]) -> list[Batch]:
    batches = []
    for start in range(0, len(own), _BATCH_GROUPS):
        members = own[start : start + _BATCH_GROUPS]
        rank = max(each.shape[1] for each in members)
        vectors = np.array([np.pad(each, ((0, 0), (0, rank - each.shape[1]))) for each in members])
        power = (np.abs(vectors) ** 2).sum(axis=1)
        batches.append(Batch(slice(start, start + len(members)), vectors, power))
    return batches
