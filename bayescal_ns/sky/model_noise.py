"""The noise in model visibilities that were measured, such as another night's.

A fit takes V_sim as exact, so noise in it lowers the gains, as noise in a regressor lowers a slope.
The cure is to regress on the expected sky, V_sim − ⟨noise | V_sim⟩. In a basis of polynomials over
frequency and time the sky fills few coefficients c, and noise of variance N fills all alike, so
those with |c|² near N are mostly noise.
"""

from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.observation.fringe import path_fringe
from bayescal_ns.sky.delay_bands import flat_band, horizons, seconds_of
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.local_kernel import boresight_track

_THRESHOLDS = 1.0, 3.0, 10.0
"""In units of N. Each gives a template, and the fit finds the mixture of them that is noise."""
_NO_SKY = 1e-7
"""A coefficient holds no sky if a flat one out to the horizon puts less than this share in it."""
_FEWEST_COEFFICIENTS = 4
_TESTED_ROWS = 50
_LEAST_SHARE, _ROUNDING = 0.01, 1e-7
"""Of the data's variance, and of V_sim's power: less noise than either does not matter."""
_INPAINTING_STEPS = 30


class NoiseInModel:
    """That of the rows of a ``field``."""

    def __init__(self, field: SkyField) -> None:
        self._field, self._seconds = field, seconds_of(field)
        self._in_frequency, self._in_time = map(_polynomials, (field.freqs_hz, self._seconds))
        self._delays_s, self._rates_hz, self._classes = horizons(field)

    def is_present(self, data_variance: Floats) -> bool:
        """Judge by the shortest rows, given the variance of each row's calibrated data."""
        rows = np.argsort(self._field.baseline_m, kind="stable")[:_TESTED_ROWS]
        variance = self._variance(self._coefficients(rows), rows)
        power = (np.abs(self._field.model[..., rows]) ** 2).mean(axis=(0, 1))
        is_noisy = variance > np.maximum(_LEAST_SHARE * data_variance[rows], _ROUNDING * power)
        return bool(2 * is_noisy.sum() > np.isfinite(variance).sum())

    @cached_property
    def templates(self) -> Complexes:
        """(3, frequency, time, row): Σ c / (1 + (|c|² / λN)²) over the polynomials, for each λ."""
        rows = np.arange(len(self._classes))
        coefficients = self._coefficients(rows)
        variance = self._variance(coefficients, rows)
        # A row whose sky fills every coefficient is taken to be as noisy as the others.
        variance[~(variance > 0)] = np.median(variance[variance > 0])
        power = np.abs(coefficients) ** 2 / variance
        faint = [self._on_cells(coefficients / (1 + (power / each) ** 2)) for each in _THRESHOLDS]
        return np.array(faint) * (self._fringe(rows) * self._field.model_good)

    def _fringe(self, rows: Ints) -> Complexes:
        field = self._field
        return path_fringe(boresight_track(field) @ field.vectors[rows].T, field.freqs_hz)

    def _transformed(self, values: Complexes) -> Complexes:
        return np.tensordot(self._in_frequency.T, self._in_time.T @ values, axes=1)

    def _on_cells(self, coefficients: Complexes) -> Complexes:
        return np.tensordot(self._in_frequency, self._in_time @ coefficients, axes=1)

    def _coefficients(self, rows: Ints) -> Complexes:
        phased = self._field.model[..., rows] / self._fringe(rows)
        good = self._field.model_good[..., rows]
        gappy = ~good.all(axis=(0, 1))
        if gappy.any():
            phased[..., gappy] = self._inpainted(phased[..., gappy], good[..., gappy])
        return self._transformed(phased)

    def _inpainted(self, values: Complexes, good: Bools) -> Complexes:
        """Fill the gaps from the strongest coefficients, and then from ever fainter ones."""
        mean = (values * good).sum(axis=(0, 1)) / good.sum(axis=(0, 1)).clip(1)
        values = np.where(good, values, mean)
        for share in np.geomspace(0.1, _ROUNDING, _INPAINTING_STEPS):
            coefficients = self._transformed(values)
            power = np.abs(coefficients) ** 2
            least = np.maximum(share * power.max(axis=(0, 1)), 6 * np.median(power, axis=(0, 1)))
            values = np.where(good, values, self._on_cells(coefficients * (power > least)))
        return values

    def _variance(self, coefficients: Complexes, rows: Ints) -> Floats:
        """Return N from the coefficients that no sky reaches, or NaN for a row that has too few."""
        field, variance = self._field, np.full(len(rows), np.nan)
        for each in np.unique(self._classes[rows]).tolist():
            shares = np.outer(
                _shares(self._in_frequency, field.freqs_hz, self._delays_s[each]),
                _shares(self._in_time, self._seconds, self._rates_hz[each]),
            )
            if np.count_nonzero(is_empty := shares < _NO_SKY) >= _FEWEST_COEFFICIENTS:
                own = self._classes[rows] == each
                power = np.abs(coefficients[is_empty][:, own]) ** 2
                variance[own] = np.median(power, axis=0) / np.log(2)
        return variance


def _polynomials(x: Floats) -> Floats:
    """Return a complete orthonormal set on the points x, in ascending order."""
    x = (2 * x - x[0] - x[-1]) / (np.ptp(x) or 1)
    return np.linalg.qr(np.polynomial.legendre.legvander(x, len(x) - 1))[0]


def _shares(basis: Floats, x: Floats, half_width: float) -> Floats:
    return np.einsum("ik,ik->k", basis, flat_band(x, half_width) @ basis) / len(x)
