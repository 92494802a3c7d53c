"""The sky that each baseline group saw in one integration of a fit, and the noise on it."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, locate
from bayescal_ns.results.records import FitRecord, ResultRecord, window_of
from bayescal_ns.results.store import Store


class _Window(NamedTuple):
    freqs_hz: Floats  # of its channels or bins
    limits_hz: Floats  # its lowest and highest channel
    vectors: KDTree  # each baseline, and then each turned round
    sky_jy: Complexes  # (frequency, vector), and zero where there is none
    noise_jy2: Floats | None

    @classmethod
    def of(
        cls, fit: FitRecord, freqs_hz: Floats, vectors: Floats, sky: Complexes, noise: Floats | None
    ) -> "_Window":
        tree = KDTree(np.vstack([vectors, -vectors]))
        return cls(freqs_hz, fit.freqs_hz[[0, -1]], tree, np.hstack([sky, sky.conj()]), noise)

    def weights(self, freqs_hz: Floats) -> Floats:
        """They fall to its ends, so that the pieces of a joined fit meet with no step."""
        low, high = self.limits_hz + SAME_FREQUENCY_HZ * np.array([-1, 1])
        return ((freqs_hz - low) * (high - freqs_hz)).clip(0) ** 2


def _fitted_sky(fit: FitRecord, record: ResultRecord, time: int) -> Complexes:
    """Return V_sim plus all that was fitted, which has no noise, as (frequency, group)."""
    known = fit.model_visibilities[:, time]
    sky = known + np.nan_to_num(record.mismatch[:, time] - record.residual[:, time])
    return sky * ((fit.counts[:, time] > 0) & (known != 0))


class Foregrounds:
    """On some channels of a fit, at the middle one of the times that have data in most of them."""

    def __init__(self, store: Store, fit: FitRecord, record: ResultRecord, channels: Ints) -> None:
        counts = np.count_nonzero(fit.counts[channels].sum(axis=2), axis=0)
        fullest = np.flatnonzero(counts == counts.max())
        self.time, self._freqs_hz = int(fullest[len(fullest) // 2]), fit.freqs_hz[channels]
        self._n_intervals = len({tuple(each["times_jd"]) for each in fit.pieces}) or 1
        self._windows = _of_pieces(store.pieces, fit, record.row.get("pieces_model"), self.time)
        self.has_every_group = bool(self._windows or not fit.pieces)
        if not self._windows:
            sky = _fitted_sky(fit, record, self.time)
            self._windows = [_Window.of(fit, fit.freqs_hz, fit.vectors, sky, record.noise_jy2)]

    def on(self, vector: Floats, tolerance_m: float) -> tuple[Complexes, Bools]:
        """Return a group's sky, and the channels that have data. The others are inpainted."""
        total, weight = np.zeros(len(self._freqs_hz), complex), np.zeros(len(self._freqs_hz))
        for window in self._windows:
            twins = window.sky_jy[:, window.vectors.query_ball_point(vector, tolerance_m)]
            count = np.count_nonzero(twins, axis=1)
            if np.count_nonzero(count) > 1:
                own = window.weights(self._freqs_hz)
                own *= count[locate(self._freqs_hz, window.freqs_hz)] > 0
                mean = twins.sum(axis=1)[count > 0] / count[count > 0]
                total += own * _interpolated(window.freqs_hz[count > 0], mean, self._freqs_hz)
                weight += own
        if (known := weight > 0).sum() < 2:
            return total, np.zeros_like(known)
        mean = total[known] / weight[known]
        return _interpolated(self._freqs_hz[known], mean, self._freqs_hz), known

    def noise_jy2(self, taper: Floats) -> float:
        """Return one baseline's noise in the delay power, or NaN if the fit's release kept none.

        Integrations add coherently within an interval, and the intervals' powers are averaged.
        """
        total, weight = np.zeros((2, len(taper)))
        for window in self._windows:
            if window.noise_jy2 is not None:
                noise = window.noise_jy2[locate(self._freqs_hz, window.freqs_hz)]
                own = window.weights(self._freqs_hz) * (noise > 0)
                total, weight = total + own * noise, weight + own
        if not (known := weight > 0).any():
            return np.nan
        mean = np.average(total[known] / weight[known], weights=taper[known] ** 2)
        return float(mean / np.sqrt(self._n_intervals))


def _of_pieces(store: Store, fit: FitRecord, model: str | None, time: int) -> list[_Window]:
    """Return none unless every piece kept its sky."""
    pieces = [each for each in fit.pieces if each["sign"] > 0]
    pieces.sort(key=lambda each: -abs(np.mean(each["times_jd"]) - fit.times_jd[time]))
    found = []
    for key in {window_of(each["key"]): each["key"] for each in pieces}.values():
        if model is None or not store.has_model(key, model):
            return []
        piece = store.load_piece(key, model)
        if piece.fitted_freqs_hz is None or piece.sky_vectors is None or piece.sky_jy is None:
            return []
        sky = piece.sky_vectors, piece.sky_jy, piece.noise_jy2
        found.append(_Window.of(store.load_fit(key), piece.fitted_freqs_hz, *sky))
    return found


def _interpolated(known_hz: Floats, values: Complexes, freqs_hz: Floats) -> Complexes:
    """A power spectrum fills its gaps too, or they would spread the foregrounds to every delay."""
    return CubicSpline(known_hz, values)(freqs_hz.clip(*known_hz[[0, -1]]))
