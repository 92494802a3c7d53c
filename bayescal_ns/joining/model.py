"""One competitor on all the pieces of a polarisation.

If n intervals see the same sky, the sky's part of each one's errors is counted n times. That is
exact for a steady gain under an unchanging sky, and errs towards wide intervals for a drifting one.
Likewise each piece's own evidence, apart from its gains, counts with the weight 1/n.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import blas

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.types import Reflections
from bayescal_ns.config.competitor import Competitor, NoiseLevel
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.joining.alignment import Placed
from bayescal_ns.joining.measurements import overlaps, projections
from bayescal_ns.joining.quadratic import JoinedProblem, of_spectrum
from bayescal_ns.joining.sharing import View, sharers
from bayescal_ns.joining.whole import Whole
from bayescal_ns.plugins import Curves
from bayescal_ns.problem.gain_prior import CurvePrior, GainFrame, from_the_middle, on_antennas
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.mode_prior import ModePrior
from bayescal_ns.results.records import FitRecord, PieceRecord


@dataclass(frozen=True, eq=False)
class Piece:
    """One piece's measurements, and where they lie in the whole."""

    fit: FitRecord
    record: PieceRecord
    placed: Placed
    time: Floats  # (time term,): the mean over its integrations

    def residuals(self, theta: Floats) -> Floats:
        """Return how far each measurement lies from gains (curve, time term, frequency)."""
        record, placed = self.record, self.placed
        change = self.time @ theta[placed.curves][..., placed.channels]
        change -= record.theta + placed.shift
        moved = projections(record.mixing, record.shapes, record.source, change)
        return record.offsets - record.whitener @ moved


class JoinedModel:
    """``stored_as`` is its name among the pieces, which models that differ only in time share."""

    def __init__(
        self,
        whole: Whole,
        fit: FitRecord,
        name: str,
        competitor: Competitor,
        stored_as: str,
        reflections: Reflections,
    ) -> None:
        self._whole, self._stored_as, self.fit = whole, stored_as, fit
        shared = replace(competitor, sky_priors=(), errors=None, noise=NoiseLevel())
        self.hypers = Hypers(name, shared)
        self.rows: dict[str, dict[str, Any]] = {}
        views: dict[int, dict[str, View]] = defaultdict(dict)
        self._spectra = []
        for key in whole.signs:
            record = whole.store.load_piece(key, stored_as)
            self.rows[key], views[record.row["window"]][key] = record.row, View.of(record)
            self._spectra.append((record.spectrum_mean, record.spectrum_covariance))
        self.sharers = {
            key: float(count)
            for window in views.values()
            for key, count in zip(window, sharers(list(window.values())), strict=True)
        }
        self.weights = {key: sign / self.sharers[key] for key, sign in whole.signs.items()}
        self.curve_prior = CurvePrior(_frame(fit, record.radian, reflections), self.hypers)
        self.gains = self.curve_prior.gain_map()
        self.prior = ModePrior(self.curve_prior, self.hypers, self.gains)

    def pieces(self) -> Iterator[Piece]:
        store, nodes = self._whole.store, self.fit.times_jd
        for key in self._whole.signs:
            fit = store.load_fit(key)
            time = [np.interp(fit.times_jd, nodes, term).mean() for term in self.gains.time.T]
            record = store.load_piece(key, self._stored_as)
            yield Piece(fit, record, self._whole.gauge.place(fit), np.array(time))

    def problem(self) -> JoinedProblem:
        modes = self.prior.modes
        mixing, mean = modes.mixing.toarray(), modes.mean.reshape(self.gains.shape)
        shapes = modes.shapes.reshape(*self.gains.shape[1:], -1)
        value, gradient = 0.0, np.zeros(modes.size)
        curvature = np.zeros((modes.size, modes.size), order="F")
        for piece in self.pieces():
            record, placed = piece.record, piece.placed
            sign, count = self._whole.signs[piece.fit.key], self.sharers[piece.fit.key]
            seen = np.tensordot(piece.time, shapes[:, placed.channels], 1)
            own = record.mixing, record.shapes, record.source
            design = record.whitener @ overlaps(*own, mixing[placed.curves], seen, modes.source)
            trust, residuals = 1 / (1 + (count - 1) * record.sky_shares), piece.residuals(mean)
            gradient += sign * (trust * residuals) @ design
            design *= np.sqrt(trust)[:, None]
            curvature = blas.dsyrk(sign, design.T, 1.0, curvature, overwrite_c=True)
            # A piece's own gains follow some of its noise. Its level holds that 1/n times, and its
            # residuals lose it in full, so the expected difference is returned.
            overfit = record.leverages @ (trust - 1 / count)
            misfit = trust @ (residuals**2 - record.offsets**2)
            value += sign * (record.level / count + float(overfit - misfit) / 2)
        curvature += np.triu(curvature, 1).T
        of_gains = Quadratic(np.zeros(modes.size), value, gradient, curvature)
        means, covariances = zip(*self._spectra, strict=True)
        spectrum = of_spectrum(list(self.weights.values()), means, covariances)
        return JoinedProblem(self.hypers, self.prior, of_gains, spectrum)


def _frame(fit: FitRecord, radian: float, reflections: Reflections) -> GainFrame:
    amplitudes = Curves(fit.freqs_hz, fit.reference_amplitude, 1.0)
    if fit.mode == "sky":
        amplitudes = on_antennas(amplitudes, fit.antenna_numbers, reflections)
        amplitudes = replace(amplitudes, is_faint=True)  # some part of a whole band always is
    phases = replace(amplitudes, reference=fit.reference_phase, unit=radian)
    seconds = from_the_middle(fit.times_jd)
    return GainFrame(amplitudes, phases, seconds, fit.amplitude_basis, fit.phase_basis)
