"""Relative calibration: H from redundancy, for each integration and channel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.delays import Band
from bayescal_ns.calibration.flagging.spikes import median
from bayescal_ns.calibration.network import Network, chunks, divide, unit
from bayescal_ns.calibration.relative import first_guess, least_squares, solvability
from bayescal_ns.calibration.relative.gauge import degeneracies, smooth_gauge, strongest_plane_wave
from bayescal_ns.calibration.relative.least_squares import Minimum, chi_squared, minimise, power
from bayescal_ns.calibration.relative.propagation import PlacementOrder
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Observation

_SUSPECT = 3.0
"""A χ² or an error this many times the median cell's suggests a false or a flat minimum."""
_LARGEST_ERROR = 0.2, 1.0
"""Errors of ln h that are always accepted, and never, whatever the other cells have."""
_UNDERSTATED_NOISE = 10.0
"""The reduced χ² that a wrong noise level is allowed to explain."""
_MOST_UNEXPLAINED = 0.15
"""Of a typical cell's power: groups that disagree by more are not redundant, and are refused."""
_NOISY_GAINS = 0.2
"""The error of ln h that earns a note, since the evidence leaves it out."""
_ROUGH_PHASES = 0.8
"""Radians rms about the delay model, at which phases may wrap and the gauge jump."""
_FOLLOWS_MODEL = 0.7
"""The least mean phasor about the delay model; Gaussian phases of 0.84 rad rms give this."""
_OTHER_DELAYS_RAD = 1.0
"""A delay model that moves a phase by more may lead to other minima."""
_AGREES, _CLEARLY_BETTER, _CELLS_COMPARED = 0.95, 0.03, 17
"""A delay model with a lower mean phasor, over so many cells, is worth a rival."""
_OTHER_ORDERS, _PLACED_LAST = 2, 1e-12
"""Each rival leaves the last one's seeds until the end, by this factor on their strength."""
_POOR_START = 0.1
"""A start that leaves this share of a cell's power unexplained is worth a rival."""
_BETTER_START = 0.7
"""The rival must cut χ² to this share, since the delay model is the safer start in noise."""
_OTHER_MINIMUM = 0.999
"""A χ² below this share of the stored one is another minimum, and not the same one again."""


@dataclass(frozen=True)
class RelativeSolution:
    """H, with shape (time, frequency, antenna), and why it is missing where it is."""

    gains: Complexes
    redundant: Bools  # (time, frequency, antenna): tied to the others by redundant baselines
    rigid: Bools  # (time, frequency): the flags leave no extra degeneracy
    determined: Bools  # (time, frequency): converged, and not all but degenerate
    chi2: Floats  # (time, frequency)
    freedom: Floats  # (time, frequency): the expected χ²
    unexplained: float  # the share of a typical cell's power, beyond the noise
    notes: tuple[str, ...]

    @property
    def good(self) -> Bools:
        return self.redundant & self.determined[..., None]


def solve_relative(observation: Observation, tolerance_m: float) -> RelativeSolution:
    """Minimise the χ² of redundancy in every cell, and fix the gauge smoothly."""
    solver = _Solver(observation, tolerance_m)
    cells = np.flatnonzero(solver.rigid)
    if not len(cells):
        why = "the flags leave no integration and channel solvable"
        raise solvability.too_little_redundancy(observation, tolerance_m, why)
    solver.solve_all(cells)
    if not solver.follows_model(cells):
        for cell in cells:
            solver.solve_afresh(cell)
    if solver.refit_model():
        solver.solve_all(cells)
    return solver.solution(solver.unexplained(cells))


def require_redundancy(observation: Observation, share: float) -> None:
    """Refuse data of which a solution leaves so much ``unexplained``."""
    if share > _MOST_UNEXPLAINED:
        raise BayesCalError(
            f"[calibration] mode: baselines that the antenna positions make redundant disagree in "
            f"{observation.span.key} by {share:.0%} of their power, far beyond the noise; check "
            'the antenna positions, redundancy_tolerance_m and [noise], or use mode = "sky"'
        )


class _Solver:
    """Holds the solution so far, with time and frequency flattened into one axis of cells."""

    def __init__(self, observation: Observation, tolerance_m: float) -> None:
        self._shape = observation.good.shape[:2]
        self._network = network = Network.of(observation)
        self._band = Band(observation.span.freqs_hz)
        self._observation = observation
        self._lengths = np.linalg.norm(observation.vectors, axis=1)[network.group]
        log_amplitude, strength = first_guess.typical_values(observation)
        self._order = solvability.place_core(observation, network, strength, tolerance_m)
        present, rigid = solvability.solvable_antennas(network, observation.good, self._order)
        self._present, self.rigid = present.reshape(rigid.size, -1), rigid.ravel()
        used = network.both(self._order.placed) & (strength > 0)
        self._amplitudes = first_guess.first_amplitudes(network, log_amplitude, used)
        data, good = observation.visibilities, observation.good
        self._strength = strength * used
        self._model = self._delay_model(self._order, lambda at: data[..., at] * good[..., at])
        self._gains = np.ones(self._present.shape, complex)
        self.chi2, self.freedom, self._error, self._power = np.zeros((4, rigid.size))
        self.converged = np.zeros(rigid.size, bool)
        self._usual_error = 0.0

    def _delay_model(
        self, order: PlacementOrder, measure: Callable[[Ints], Complexes]
    ) -> Complexes:
        """Return the phasors (frequency, antenna) of one delay and offset for each antenna.

        The model, arg h_p = θ_p + 2π τ_p ν, is that of hera_cal's "firstcal". Here it is fitted
        to each antenna in turn, in the order of their placement.
        """

        def settle(votes: Complexes) -> Complexes:
            return np.exp(1j * self._band.phases(*self._band.fit(votes.sum(axis=0))))

        return np.where(order.placed, order.phasors(measure, settle)[0], 1)

    def _redundant_samples(self, cells: Ints) -> tuple[Complexes, Floats]:
        data, weights = first_guess.samples(self._observation, cells)
        weights *= self._network.redundant((weights > 0) & self._network.both(self._present[cells]))
        return data, weights

    def _own_start(self, order: PlacementOrder, cells: Ints, data: Complexes) -> Complexes:
        """Return first gains from each cell alone, turned to follow the delay model."""
        model = self._model[cells % self._shape[1]]
        phasors, core = order.phasors(lambda baselines: data[:, baselines]), self._order.placed
        for row, smooth in zip(phasors, model, strict=True):
            tilt = strongest_plane_wave(self._order.coordinates[core], (row * smooth.conj())[core])
            row[core] *= np.exp(-1j * tilt)
        return np.where(phasors != 0, phasors, model) * self._amplitudes

    def follows_model(self, cells: Ints) -> bool:
        """Say whether every antenna stays near its delay model."""
        present = self._present[cells]
        phasors = unit(self._gains[cells]) * self._model[cells % self._shape[1]].conj() * present
        near = np.abs(phasors.sum(axis=0)) >= _FOLLOWS_MODEL * present.sum(axis=0)
        return bool(near.all())

    def unexplained(self, cells: Ints) -> float:
        """Return the share of a typical cell's power that neither redundancy nor noise explains."""
        misfit = divide(self.chi2, self.freedom)[cells] - _UNDERSTATED_NOISE
        return float(np.median(divide(misfit, self._power[cells])))

    def refit_model(self) -> bool:
        """Fit the delays again to the solutions, and say whether that gave other ones.

        Heavy flags can mislead the first delays; the solutions have far fewer gaps than the data.
        """
        first, second = self._network.first, self._network.second
        gains = self._gains * (self._present & self.converged[:, None])
        gains = gains.reshape(*self._shape, -1)
        model = self._best_delay_model(
            lambda at: gains[..., first[at]] * gains[..., second[at]].conj()
        )
        core = self._order.placed
        for change in (model * self._model.conj())[:, core]:
            tilt = strongest_plane_wave(self._order.coordinates[core], change)
            if np.abs(np.angle(change * np.exp(-1j * tilt))).max() > _OTHER_DELAYS_RAD:
                self._model = model
                return True
        return False

    def _best_delay_model(self, measure: Callable[[Ints], Complexes]) -> Complexes:
        """All rests on the first antennas placed, so others are tried if the model is poor."""
        order, strength = self._order, self._strength
        best = self._delay_model(order, measure)
        for _ in range(_OTHER_ORDERS):
            if (agreement := self._agreement(best)) > _AGREES:
                break
            is_seed = np.isin(np.arange(self._network.n_antennas), order.seeds)
            strength = np.where(self._network.both(~is_seed), strength, _PLACED_LAST * strength)
            order = PlacementOrder(self._network, strength, self._lengths)
            rival = self._delay_model(order, measure)
            if order.rigid and self._agreement(rival) > agreement + _CLEARLY_BETTER:
                best = rival
        return best

    def _agreement(self, model: Complexes) -> float:
        """Return the mean phasor of the solutions about a delay model, whatever their tip-tilts."""
        cells, core = np.flatnonzero(self.rigid), self._order.placed
        total, count = 0.0, 0
        for cell in cells[:: max(len(cells) // _CELLS_COMPARED, 1)]:
            phasors = (unit(self._gains[cell]) * model[cell % self._shape[1]].conj())[core]
            phasors *= self._present[cell, core]
            wave = strongest_plane_wave(self._order.coordinates[core], phasors)
            total += abs(phasors @ np.exp(-1j * wave))
            count += int(np.count_nonzero(phasors))
        return total / max(count, 1)

    def solve_all(self, cells: Ints) -> None:
        for part in chunks(len(cells), self._network.cell_size):
            self._solve(cells[part])
        reduced = divide(self.chi2, self.freedom)[cells]
        for cell in cells[~self.converged[cells] | (reduced > _SUSPECT * np.median(reduced))]:
            self.solve_afresh(cell)

    def _solve(self, cells: Ints) -> None:
        """Start from the delay model, or from a cell's own phases where they are erratic.

        Counted in complex numbers, the expected χ² is baselines − groups − antennas, plus half
        for each real degeneracy: the scale, the offset and the tip-tilts.
        """
        network = self._network
        data, weights = self._redundant_samples(cells)
        start = self._model[cells % self._shape[1]] * self._amplitudes
        misfit = chi_squared(network, data, weights, start)
        total_power = (weights * power(data)).sum(axis=1)
        poor = np.flatnonzero(misfit > _POOR_START * total_power)
        if len(poor):
            own = self._own_start(self._order, cells[poor], data[poor] * (weights[poor] > 0))
            own_misfit = chi_squared(network, data[poor], weights[poor], own)
            better = own_misfit < _BETTER_START * misfit[poor]
            start[poor[better]] = own[better]
        self._store(cells, minimise(network, data, weights, start))
        used = weights > 0
        self._power[cells] = total_power / used.sum(axis=1)
        unknowns = (network.by_group(used) > 0).sum(axis=1) + self._present[cells].sum(axis=1)
        self.freedom[cells] = used.sum(axis=1) - unknowns + 1 + self._order.coordinates.shape[1] / 2

    def solve_afresh(self, cell: int) -> None:
        """Try a start planned for this cell's own flags, in case the first was a false minimum."""
        cells = np.array([cell])
        data, weights = self._redundant_samples(cells)
        order = PlacementOrder(self._network, weights[0] * power(data[0]), self._lengths)
        start = self._own_start(order, cells, data * (weights > 0))
        minimum = minimise(self._network, data, weights, start)
        if minimum.converged[0] and minimum.chi2[0] < _OTHER_MINIMUM * self.chi2[cell]:
            self._store(cells, minimum)

    def _store(self, cells: Ints, minimum: Minimum) -> None:
        self._gains[cells], self.chi2[cells], self.converged[cells], inverses = minimum
        present = self._present[cells]
        patterns = degeneracies(self._order.coordinates)
        variances = least_squares.gauge_variances(inverses, present, patterns)
        self._error[cells] = np.sqrt(median(np.where(present, variances.max(axis=0), np.nan), 1))

    def _determined(self) -> Bools:
        """Return the cells whose gains mean something.

        Where the sky has a null on a group that holds a small array together, χ² is flat along
        some pattern of the gains, and its minimum may lie at infinity.
        """
        solved = self.rigid & self.converged
        if not solved.any():
            return solved
        scale = np.median(divide(self.chi2, self.freedom)[solved])
        error = self._error * np.sqrt(scale if np.median(self.freedom[solved]) >= 1 else 1)
        self._usual_error = float(np.median(error[solved]))
        return solved & (error < np.clip(_SUSPECT * self._usual_error, *_LARGEST_ERROR))

    def solution(self, unexplained: float) -> RelativeSolution:
        def grid(values: Floats) -> Floats:
            return values.reshape(*self._shape, *values.shape[1:])

        determined = self._determined()
        good = grid(self._present & determined[:, None])
        live, gains = good.any(axis=(0, 1)), np.ones(good.shape, complex)
        notes = []
        if live.any():
            solved, usable = grid(self._gains)[..., live], good[..., live]
            phasors, coordinates = unit(self._model[:, live]), self._order.coordinates[live]
            gains[..., live], scatter, erratic = smooth_gauge(
                solved, usable, phasors, coordinates, self._band
            )
            if erratic.any():
                names = ", ".join(np.array(self._observation.array.names)[live][erratic])
                notes.append(
                    "antennas whose gains jump in time or frequency are solved, but not used to "
                    f"fix the degeneracies: {names}"
                )
            if scatter > _ROUGH_PHASES:
                notes.append(
                    f"the relative phases lie {scatter:.1f} rad from one delay per antenna, so "
                    "the tip-tilt may jump; use a smaller window_channels or interval_integrations"
                )
        if self._usual_error > _NOISY_GAINS:
            notes.append(
                f"the relative gains have errors of {self._usual_error:.0%}, which the evidence "
                'leaves out; average the data in time or frequency, or use mode = "sky"'
            )
        return RelativeSolution(
            gains=gains,
            redundant=grid(self._present),
            rigid=grid(self.rigid),
            determined=grid(determined),
            chi2=grid(self.chi2),
            freedom=grid(self.freedom),
            unexplained=unexplained,
            notes=tuple(notes),
        )
