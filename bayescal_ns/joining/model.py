"""One competitor on all the pieces of a polarisation.

If n intervals see the same sky, the sky's part of each one's errors is counted n times. That is
exact for a steady gain under an unchanging sky, and errs towards wide intervals for a drifting one.
Likewise each piece's own evidence, apart from its gains, counts with the weight 1/n.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import blas

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.types import Reflections
from bayescal_ns.config.competitor import Competitor, NoiseLevel
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.joining.conditional import Piece, conditional
from bayescal_ns.joining.measurements import overlaps
from bayescal_ns.joining.quadratic import JoinedProblem, of_spectrum
from bayescal_ns.joining.sharing import View, sharers
from bayescal_ns.joining.whole import Whole
from bayescal_ns.likelihood.local.products import mirror_lower
from bayescal_ns.parallel.team import Team
from bayescal_ns.plugins import Curves
from bayescal_ns.problem.gain_prior import CurvePrior, GainFrame, from_the_middle, on_antennas
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.mode_prior import ModePrior
from bayescal_ns.results.records import FitRecord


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
        self.whole, self.stored_as, self.fit = whole, stored_as, fit
        shared = replace(competitor, sky_priors=(), errors=None, noise=NoiseLevel())
        self.hypers = Hypers(name, shared)
        self.rows: dict[str, dict[str, Any]] = {}
        self.shifts: dict[str, dict[str, Any]] = {}
        views: dict[int, dict[str, View]] = defaultdict(dict)
        self._spectra = []
        for key in whole.signs:
            record = whole.store.load_piece(key, stored_as)
            self.rows[key], views[record.row["window"]][key] = record.row, View.of(record)
            self.shifts[key] = record.shifts()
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
        """Yield those that count positively, which hold all the data."""
        return map(self._piece, self.whole.positive)

    def _piece(self, key: str) -> Piece:
        store, nodes = self.whole.store, self.fit.times_jd
        fit, record = self.whole.load(key), store.load_piece(key, self.stored_as)
        time = [np.interp(fit.times_jd, nodes, term).mean() for term in self.gains.time.T]
        return Piece(fit, record, self.whole.place(fit), np.array(time), self.sharers[key])

    def problem(self, team: Team) -> JoinedProblem:
        size = self.prior.modes.size
        value, gradient, curvature = _parts(team.total(self._summed, self.whole.positive), size)
        mirror_lower(curvature)
        of_gains = Quadratic(np.zeros(size), float(value[0]), gradient, curvature)
        means, covariances = zip(*self._spectra, strict=True)
        spectrum = of_spectrum(list(self.weights.values()), means, covariances)
        return JoinedProblem(self.hypers, self.prior, of_gains, spectrum)

    def _summed(self, keys: Sequence[str]) -> Floats:
        """Return what these pieces add to ln L, as one array of `_parts`."""
        modes = self.prior.modes
        mixing, mean = modes.mixing.toarray(), modes.mean.reshape(self.gains.shape)
        total = np.zeros(1 + modes.size + modes.size**2)
        value, gradient, curvature = _parts(total, modes.size)
        for piece in map(self._piece, keys):
            below = replace(piece.fit.span, window=piece.fit.window - 1).key
            added = conditional(piece, self._piece(below) if below in self.rows else None)
            seen = (piece.time @ modes.terms) * modes.spectra[piece.placed.channels]
            across = overlaps(*piece.modes, mixing[piece.placed.curves], seen, modes.source)
            design = (piece.trust[:, None] * piece.record.whitener) @ across
            at_mean = piece.trust * piece.moved(piece.within(mean))
            rooted, rooted_mean = added.root(design), added.root(at_mean)
            value += added.value + added.gradient @ at_mean - rooted_mean @ rooted_mean / 2
            gradient += added.gradient @ design - rooted_mean @ rooted
            blas.dsyrk(1.0, rooted.T, 1.0, curvature, lower=True, overwrite_c=True)
        return total


def _parts(total: Floats, size: int) -> tuple[Floats, Floats, Floats]:
    """Return views of the value, the gradient, and the curvature in Fortran order."""
    return total[:1], total[1 : 1 + size], total[1 + size :].reshape(size, size).T


def _frame(fit: FitRecord, radian: float, reflections: Reflections) -> GainFrame:
    amplitudes = Curves(fit.freqs_hz, fit.reference_amplitude, 1.0)
    if fit.mode == "sky":
        amplitudes = on_antennas(amplitudes, fit.antenna_numbers, fit.antenna_names, reflections)
        amplitudes = replace(amplitudes, is_faint=True)  # some part of a whole band always is
    phases = replace(amplitudes, reference=fit.reference_phase, unit=radian)
    seconds = from_the_middle(fit.times_jd)
    return GainFrame(amplitudes, phases, seconds, fit.amplitude_basis, fit.phase_basis)
