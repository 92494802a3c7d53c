"""The matched filter that finds sources outside the beam, in a snapshot of the short baselines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.constants import speed_of_light
from scipy.linalg import null_space
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.observation.fringe import path_fringe
from bayescal_ns.observation.groups import redundant_groups
from bayescal_ns.sky.field import SkyField
from bayescal_ns.units import SECONDS_PER_DAY

_MOST_GROUPS, _FEWEST_GROUPS, _LONGEST_WAVELENGTHS = 40, 4, 40.0
"""These bound the grid of directions. Fewer groups would fit almost any residual."""

_MOST_CHANNELS, _FEWEST_CHANNELS, _SNAPSHOT_S = 64, 5, 31.0
"""Only delays tell a source from the beam's sky. In this time its fringes turn by under 0.6 rad."""

_TWINS_M = 0.3
_GAIN_ERROR = 0.3
"""Of the reference gains: in each channel's amplitude and tip-tilts, and smoothly on each group."""

_OUTSIDE = 0.05
"""Where the beam is above this, the sky prior holds a source well enough."""

_SIGNIFICANT = 150.0
"""The fall of χ², in units of what is left for each degree of freedom. Noise reaches about 40."""

_DOMINANT = 0.25
"""Of the χ² beyond the noise's. Less is one of many things that the model lacks."""

_CANDIDATES, _MOST_SOURCES = 12, 3
"""A regular array has a lattice of aliases, which only the exact fit tells apart."""

_PHASE_ERROR = 0.2
"""On the longest baseline searched: the error allowed in a direction."""


@dataclass(frozen=True, eq=False)
class Found:
    enu: Floats
    icrs: Floats
    spectrum: Floats  # Legendre coefficients over the band, in Jy
    flux_jy: float  # its rms
    error: float  # of its direction cosines


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Averages over twins and a few integrations, as (group, channel)."""

    field: SkyField
    time: int
    rotation: Floats
    freqs_hz: Floats
    vectors: Floats
    residual: Complexes
    model: Complexes
    weight: Floats

    @classmethod
    def of(cls, field: SkyField, calibrated: Complexes, weight: Floats) -> "Snapshot | None":
        """Return None if the data are too few to search."""
        seconds = (field.span.times_jd - field.span.times_jd[0]) * SECONDS_PER_DAY
        within = np.abs(np.subtract.outer(seconds + _SNAPSHOT_S / 2, seconds)) <= _SNAPSHOT_S / 2
        within |= np.eye(len(seconds), dtype=bool)
        times = np.flatnonzero(within[(within @ (weight > 0).sum(axis=(0, 2))).argmax()])
        channels = np.flatnonzero(weight[:, times].any(axis=(1, 2)))
        channels = channels[:: -(-len(channels) // _MOST_CHANNELS)]
        lengths = field.baseline_wavelengths[-1]
        rows = np.flatnonzero((lengths < _LONGEST_WAVELENGTHS) & (field.baseline_m > _TWINS_M))
        rows = np.intersect1d(rows, np.flatnonzero(weight[:, times].any(axis=(0, 1))))
        if len(channels) < _FEWEST_CHANNELS or len(rows) < _FEWEST_GROUPS:
            return None
        ends = np.column_stack([np.zeros(len(rows), int), 1 + np.arange(len(rows))])
        places = np.vstack([np.zeros(3), field.vectors[rows]])
        _, is_turned, group, vectors = redundant_groups(places, ends, _TWINS_M)
        if len(vectors) < _FEWEST_GROUPS:
            return None
        members = group == np.arange(min(len(vectors), _MOST_GROUPS))[:, None]
        cells = np.ix_(channels, times, rows)
        total = members @ weight[cells].sum(axis=1).T

        def average(values: Complexes) -> Complexes:
            summed = (weight[cells] * values[cells]).sum(axis=1)
            return members @ np.where(is_turned, summed.conj(), summed).T / (total + (total == 0))

        model = average(field.model)
        return cls(
            field=field,
            time=int(times[len(times) // 2]),
            rotation=field.rotations[times].mean(axis=0),
            freqs_hz=field.freqs_hz[channels],
            vectors=vectors[:_MOST_GROUPS],
            residual=average(calibrated) - model,
            model=model,
            weight=total,
        )

    @cached_property
    def shapes(self) -> Floats:
        """(channel, term): spectra as rough as a far sidelobe's, whose delay is the aperture's."""
        band = self.field.freqs_hz[[0, -1]]
        count = int(np.ceil(2 * np.ptp(band) * self.field.aperture_m / speed_of_light)) + 1
        across = (2 * self.freqs_hz - band.sum()) / np.ptp(band)
        return legvander(across, min(count, len(across) // 2))

    def fringe(self, enu: Floats) -> Complexes:
        return path_fringe(self.vectors @ enu, self.freqs_hz).T

    def beam(self, enu: Floats, freqs_hz: Floats) -> Floats:
        return self.field.beam.at(self.time).power(enu, freqs_hz)


class _Filter:
    """Whitens (column, group, channel) against the noise, the beam's sky and the gains."""

    def __init__(self, snapshot: Snapshot) -> None:
        root, model = np.sqrt(2 * snapshot.weight), snapshot.model
        directions, areas = _rings(snapshot.field.span.boresight[snapshot.time])
        seen = snapshot.beam(directions, snapshot.freqs_hz) * np.sqrt(areas)
        seen /= np.linalg.norm(seen, axis=1, keepdims=True)
        whiteners = []
        for vector, residual, known, own in zip(
            snapshot.vectors, snapshot.residual, model, root, strict=True
        ):
            rms = np.sqrt(np.average(np.abs(residual) ** 2, weights=own**2 + 1e-300))
            sky = rms * seen * path_fringe(directions @ vector, snapshot.freqs_hz)
            gains = _GAIN_ERROR * known[:, None] * snapshot.shapes[:, :2]
            columns = own[:, None] * np.hstack([sky, gains]) / np.sqrt(2)
            power, vectors = np.linalg.eigh(columns @ columns.conj().T)
            whiteners.append(vectors.conj().T * own / np.sqrt(1 + power.clip(0))[:, None])
        self.whiteners = np.array(whiteners)
        shortest = np.linalg.norm(snapshot.vectors, axis=1).min()
        patterns = np.vstack([np.ones(len(model)), 1j * snapshot.vectors.T[:2] / shortest])
        by_channel = patterns[:, None, :, None] * np.eye(model.shape[1])[:, None, :] * model
        gains = self._by_group(_GAIN_ERROR * by_channel.reshape(-1, *model.shape))
        power, vectors = np.linalg.eigh(gains @ gains.T)
        # I − Gᵀ V f Vᵀ G is the inverse root of I + Gᵀ G.
        root_power = np.sqrt(1 + power.clip(0))
        self._gains = (vectors / np.sqrt(root_power * (1 + root_power))).T @ gains

    def _by_group(self, columns: Complexes) -> Floats:
        whitened = (self.whiteners @ columns.transpose(1, 2, 0)).transpose(2, 0, 1)
        return np.ascontiguousarray(whitened).reshape(len(columns), -1).view(float)

    def __call__(self, columns: Complexes) -> Floats:
        return self.against_gains(self._by_group(columns))

    def against_gains(self, rows: Floats) -> Floats:
        return rows - (rows @ self._gains.T) @ self._gains


def _rings(towards: Floats) -> tuple[Floats, Floats]:
    """Return directions above the horizon, dense near ``towards``, and their solid angles."""
    angle, azimuth = np.meshgrid(np.geomspace(2e-3, 3, 70), np.arange(17) * 2 * np.pi / 17)
    azimuth = azimuth + np.arange(70)  # each ring starts elsewhere
    across = np.stack([np.cos(azimuth), np.sin(azimuth)], -1) @ null_space(towards[None]).T
    directions = np.cos(angle)[..., None] * towards + np.sin(angle)[..., None] * across
    is_up = directions[..., 2] > 0
    return directions[is_up], (angle * np.sin(angle))[is_up]


def _lifted(across: Floats) -> Floats:
    """Return the unit vectors with these east and north parts, or the nearest on the horizon."""
    across = across / np.maximum(np.linalg.norm(across, axis=-1, keepdims=True), 1)
    up = np.sqrt((1 - (across**2).sum(axis=-1, keepdims=True)).clip(0))
    return np.concatenate([across, up], axis=-1)


def _candidates(snapshot: Snapshot, whiten: _Filter, left: Floats, step: float) -> Floats:
    """Return the highest peaks of a flat spectrum's filter, from a table of each group's delays."""
    axis = np.arange(-1, 1 + step, step)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    is_up = np.linalg.norm(grid, axis=-1) < 1 + step
    enu, middle_hz = _lifted(grid[is_up]), snapshot.freqs_hz.mean(keepdims=True)
    pulls = whiten.against_gains(left).view(complex).reshape(snapshot.model.shape)
    overlap, power = np.zeros((2, len(enu)))
    for vector, whitener, pull in zip(snapshot.vectors, whiten.whiteners, pulls, strict=True):
        reach = np.linalg.norm(vector)
        count = int(16 * reach * np.ptp(snapshot.freqs_hz) / speed_of_light) + 16
        nodes, paths = np.linspace(-reach, reach, count), enu @ vector
        table = whitener @ path_fringe(nodes, snapshot.freqs_hz - middle_hz)
        envelope = np.interp(paths, nodes, pull.conj() @ table)
        overlap += (envelope * path_fringe(paths, middle_hz)[0]).real
        power += np.interp(paths, nodes, (np.abs(table) ** 2).sum(axis=0))
    height = np.zeros(is_up.shape)
    height[is_up] = overlap.clip(0) ** 2 / power
    peaks = np.flatnonzero((height == maximum_filter(height, 3)) & (height > 0))
    across = grid.reshape(-1, 2)[peaks[np.argsort(-height.flat[peaks])]]
    return across[snapshot.beam(_lifted(across), middle_hz)[0] < _OUTSIDE][:_CANDIDATES]


def search(snapshot: Snapshot) -> list[Found]:
    """Take sources out one at a time, for as long as one stands out."""
    whiten = _Filter(snapshot)
    found: list[Found] = []
    left = whiten(snapshot.residual[None])[0]
    freedom = 2 * np.count_nonzero(snapshot.weight)
    longest = (
        np.linalg.norm(snapshot.vectors, axis=1).max() * snapshot.freqs_hz[-1] / speed_of_light
    )

    def fit(across: Floats) -> tuple[Floats, Floats]:
        columns = whiten(snapshot.shapes.T[:, None] * snapshot.fringe(_lifted(across)))
        spectrum = np.linalg.solve(columns @ columns.T, columns @ left)
        return left - spectrum @ columns, spectrum

    def misfit(across: Floats) -> float:
        return float((fit(across)[0] ** 2).sum())

    def stands_out(after: float, ease: float = 1.0) -> bool:
        fall = ease * (left @ left - after)
        return fall > max(
            _SIGNIFICANT * max(after / freedom, 1), _DOMINANT * (left @ left - freedom)
        )

    def refined(start: Floats) -> Floats:
        simplex = start + np.array([[0, 0], [1, 0], [0, 1]]) / (16 * longest)
        options = {"initial_simplex": simplex, "xatol": 1e-4 / longest, "fatol": np.inf}
        return minimize(misfit, start, method="Nelder-Mead", options=options).x

    while len(found) < _MOST_SOURCES and stands_out(0.0):
        starts = _candidates(snapshot, whiten, left, 1 / (4 * longest))
        # Between the grid's points a peak can lose half its height.
        if not len(starts) or not stands_out(min(map(misfit, starts)), ease=3):
            break
        best = min(map(refined, starts), key=misfit)
        after, spectrum = fit(best)
        flux = snapshot.shapes @ spectrum
        if not stands_out(float(after @ after)) or flux.mean() <= 0:
            break
        enu, error, left = _lifted(best), _PHASE_ERROR / (2 * np.pi * longest), after
        icrs = np.linalg.solve(snapshot.rotation, enu)
        rms = float(np.sqrt(np.mean(flux**2)))
        found.append(Found(enu, icrs / np.linalg.norm(icrs), spectrum, rms, error))
    return found
