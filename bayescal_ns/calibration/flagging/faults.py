"""Antennas and baselines whose χ² stands far above the rest's, in any part of the band or time.

A fault spreads to its neighbours, so only the worst are taken; the fit is then made again.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.flagging.boards import find_board
from bayescal_ns.calibration.flagging.flags import flag
from bayescal_ns.calibration.flagging.outliers import outbursts
from bayescal_ns.calibration.flagging.screening import PEERS, Factors, Residuals
from bayescal_ns.calibration.flagging.sensitivity import sensitivity
from bayescal_ns.calibration.flagging.steps import find_steps
from bayescal_ns.calibration.network import Network, divide
from bayescal_ns.observation.types import Observation

FEWEST_ANTENNAS = 6
"""Among fewer, one antenna has a part in too many of the baselines to be outvoted."""

_WIDTHS = 1, 4, 16, None
"""Of the windows, in integrations and in channels; None is all of them."""

_ANTENNA_CHI2, _BASELINE_CHI2 = 6.0, 25.0
"""The least mean χ² of a fault, over the usual one."""

_CHANCE = 40.0
"""Adds this over the number of samples: one sample of noise reaches it once in e⁴⁰."""

_SPREADS = 15.0
"""An antenna must also lie so many median deviations above the median antenna."""

_LEAST_JUMP = 0.1
"""In the gain. Cable reflections and the missing sky can make smaller departures."""

_CLOSURE_SCATTER = 1.5
"""An antenna's median χ² in one cell often reaches this by chance."""

_WEAK, _RECOVERED = 0.4, 0.7
"""Of the median antenna's signal-to-noise ratio. Leakage between feeds is below the first, and an
antenna that is weak in part is trusted elsewhere only above the second."""

_FACTOR_CHI2, _WIDER_TAILS, _LEAST_FACTOR = 20.0, 3.0, 0.02
"""A factor on one baseline: its least χ² over its peers', the most that missing sky raises that
by, and its least size."""

_LEAST_SHARE, _LEAST_SHARE_ALONE = 0.01, 1.0
"""Of its peers' signal power, in a baseline's residual. Without twins that holds missing sky."""

_DRAGGING = 10.0
"""Times its peers' power."""

_WORST = 0.25
"""Faults with less than this share of the worst one's score wait for the next fit."""

_MOSTLY = 0.5
"""What is faulty in more than this share of its samples is not trusted in the rest."""


@dataclass(frozen=True)
class Fault:
    antenna: int | None  # None for a baseline's, or for interference
    name: str
    reason: str
    baselines: Ints
    cells: Bools  # (time, frequency)
    cause: str  # under which its samples are counted


@dataclass(frozen=True)
class _Test:
    """χ² (time, frequency, unit), NaN where there is none, and the least that counts."""

    chi2: Floats
    ratio: float
    floor: Floats | float
    among_peers: bool

    def _score(self, window: tuple[int | None, int | None], skipped: Bools) -> Floats:
        """Return each window's mean χ² over its limit."""
        known = np.isfinite(self.chi2) & ~skipped
        count = _summed(known.astype(float), window).round()
        mean = np.where(
            count > 0, divide(_summed(np.where(known, self.chi2, 0), window), count), np.nan
        )
        limit = self.ratio + divide(np.array(_CHANCE), count)
        if self.among_peers:
            usual = spikes.median(mean, 2)[..., None]
            spread = spikes.median(np.abs(mean - usual), 2)[..., None]
            limit = np.fmax(limit * np.fmax(usual, 1), usual + _SPREADS * spread)
        floor = divide(_summed(np.where(known, self.floor, 0), window), count)
        return np.nan_to_num(mean / np.fmax(limit, floor))

    def search(self) -> tuple[Floats, Bools]:
        """Return each unit's highest score, and its faulty cells. Narrow windows come first."""
        found, highest = np.zeros(self.chi2.shape, bool), np.zeros(self.chi2.shape[2])
        fitting = [[w for w in _WIDTHS if not w or w < n] for n in self.chi2.shape[:2]]
        for window in ((times, channels) for times in fitting[0] for channels in fitting[1]):
            score = self._score(window, found)
            highest = np.maximum(highest, score.max(axis=(0, 1)))
            size = [*(width or 1 for width in window), 1]
            found |= maximum_filter(score > 1, size) & np.isfinite(self.chi2)
        is_mostly = found.sum(axis=(0, 1)) > _MOSTLY * np.isfinite(self.chi2).sum(axis=(0, 1))
        return highest, found | is_mostly


def _summed(values: Floats, window: tuple[int | None, int | None]) -> Floats:
    for axis, width in enumerate(window):
        if width is None:
            values = values.sum(axis=axis, keepdims=True)
        elif width > 1:
            values = width * uniform_filter(values, width, mode="constant", axes=[axis])
    return values


def find_faults(observation: Observation, residuals: Residuals, gains: Complexes) -> list[Fault]:
    """Return the worst faults of the first kind that has any. ``gains`` are the whole ones."""
    network = Network.of(observation)
    if network.live(observation.good).sum() < FEWEST_ANTENNAS:
        return []
    closure = _closure_by_antenna(observation, residuals)
    # Dead antennas can pass for interference, and interference for any other fault.
    weak = list(_of_signal(observation, network, residuals, closure))
    if not weak and (cells := outbursts(observation, gains)).any():
        return [_interference(observation, cells)]
    antennas = (
        weak
        or list(_of_steps(observation, residuals, closure))
        or list(_of_antennas(observation, residuals, closure))
    )
    # A loud baseline can drag both its antennas' gains with it.
    is_faulty = np.zeros(network.n_antennas, bool)
    for each in antennas:
        is_faulty[each.antenna] = True
    between = np.flatnonzero(network.both(is_faulty) & (residuals.loudness > _DRAGGING))
    if len(antennas) == 2 and len(between):
        reason = "it is loud, and no gains make it agree with its antennas' other baselines"
        return [
            baseline_fault(observation, between[0], reason, antennas[0].cells | antennas[1].cells)
        ]
    return (
        antennas
        or list(_of_baselines(observation, residuals))
        or list(_of_factors(observation, residuals))
    )


def _worst(scores: Floats) -> Ints:
    return np.flatnonzero(scores > max(1, _WORST * scores.max(initial=0)))


def _closure_by_antenna(observation: Observation, of: Residuals) -> Floats:
    """The median passes over a single bad baseline. That of a χ² of one sample is ln 2."""
    closure = np.empty(of.departure.shape)
    for antenna in range(of.departure.shape[2]):
        own = of.closure[..., (observation.pairs == antenna).any(axis=1)]
        is_enough = np.isfinite(own).sum(axis=2) >= spikes.FEWEST_TO_VOTE
        closure[..., antenna] = np.where(is_enough, spikes.median(own, 2) / np.log(2), np.nan)
    return closure


def _antenna_fault(observation: Observation, antenna: int, reason: str, cells: Bools) -> Fault:
    own = np.flatnonzero((observation.pairs == antenna).any(axis=1))
    return Fault(
        int(antenna),
        f"antenna {observation.array.names[antenna]}",
        reason,
        own,
        cells,
        "faulty antenna",
    )


def _of_signal(
    observation: Observation, network: Network, of: Residuals, closure: Floats
) -> Iterator[Fault]:
    fitted = np.where(of.information > 0, sensitivity(observation, network, of.gains), np.nan)
    found, expected = fitted * np.abs(1 + of.departure), divide(of.information, fitted**2)
    lost = np.maximum(1 - found, 0) ** 2 * expected
    scores, weak = _Test(lost, _ANTENNA_CHI2, (1 - _WEAK) ** 2 * expected, False).search()
    for antenna in np.flatnonzero(scores > 1):
        cells = weak[..., antenna]
        if spikes.median(found[~cells, antenna], 0) < _RECOVERED:
            cells = np.ones_like(cells)
        share, rest = (spikes.median(each[cells, antenna], 0) for each in (found, closure))
        cause = "it were dead or its feeds were swapped"
        if rest > _ANTENNA_CHI2 / 2:
            cause = "it had excess noise or another antenna's place, which no gain explains"
        reason = f"it has {share:.0%} of the usual signal for its noise, as if {cause}"
        yield _antenna_fault(observation, antenna, reason, cells)


def _of_steps(observation: Observation, of: Residuals, closure: Floats) -> Iterator[Fault]:
    # An antenna with more noise than is stated has gains that scatter more, too.
    information = of.information / np.fmax(closure / _CLOSURE_SCATTER, 1)
    steps = find_steps(of.departure, information, observation.span) if of.is_steady else []
    for index in _worst(np.array([step.score for step in steps])):
        step = steps[index]
        reason = f"its gain jumps by {abs(step.size):.1%} in {step.axis}"
        yield _antenna_fault(observation, step.antenna, reason, step.cells)


def _of_antennas(observation: Observation, of: Residuals, closure: Floats) -> Iterator[Fault]:
    counts = np.bincount(observation.pairs.ravel(), minlength=closure.shape[2])
    jump = np.where(np.isfinite(closure), np.abs(of.departure) ** 2 * of.information, np.nan)
    by_gain, jumps = _Test(jump, _ANTENNA_CHI2, _LEAST_JUMP**2 * of.information, True).search()
    by_closure, scattered = _Test(closure, _ANTENNA_CHI2, 0.0, True).search()
    for antenna in _worst(np.maximum(by_gain, by_closure)):
        cells = (jumps | scattered)[..., antenna]
        coherent, rest = (np.nanmean(each[cells, antenna]) for each in (jump, closure))
        reason = f"its baselines have {rest:.0f} times the usual χ², which no gain explains"
        if coherent > rest * counts[antenna]:
            reason = "its gain jumps, in time or frequency"
        yield _antenna_fault(observation, antenna, reason, cells)


def _shortest_alone(observation: Observation, of: Residuals) -> Ints:
    """These have no shorter peers, and may see far more missing sky than any other."""
    lengths = np.linalg.norm(observation.vectors, axis=1)[observation.group]
    alone = np.flatnonzero(of.is_alone)
    return alone[np.argsort(lengths[alone])[: PEERS // 2]]


def _of_baselines(observation: Observation, of: Residuals) -> Iterator[Fault]:
    floor = np.where(of.is_alone, _LEAST_SHARE_ALONE, _LEAST_SHARE) * of.signal
    floor[_shortest_alone(observation, of)] = np.inf
    chi2 = of.closure / np.fmax(spikes.median(of.closure, 2) / np.log(2), 1)[..., None]
    suspects = np.flatnonzero((chi2 > np.fmax(floor, _BASELINE_CHI2)).any(axis=(0, 1)))
    chi2 = chi2[..., suspects].astype(float)
    scores, found = _Test(chi2, _BASELINE_CHI2, floor[suspects], among_peers=False).search()
    for index in _worst(scores):
        cells = found[..., index]
        reason = f"it has {np.nanmean(chi2[cells, index]):.0f} times the χ² of similar baselines"
        yield baseline_fault(observation, suspects[index], reason, cells)


def _of_factors(observation: Observation, of: Residuals) -> Iterator[Fault]:
    """A correlator's loss spares the baselines within one board, so gains overcorrect those."""
    parts = list(of.factors())
    if found := list(_of_board(observation, parts)):
        yield from found
        return
    scores = np.array([_score_factors(each, of) for each in parts])
    scores[:, _shortest_alone(observation, of)] = 0
    best, cells = scores.max(axis=0), np.ones(observation.good.shape[:2], bool)
    for index in np.flatnonzero(best > max(1, best.max() / 2)):
        size = abs(parts[scores[:, index].argmax()].size[index])
        reason = f"its gain differs by {size:.1%} from that of its two antennas"
        yield baseline_fault(observation, index, reason, cells)


def _of_board(observation: Observation, parts: list[Factors]) -> Iterator[Fault]:
    boards = [(board, each) for each in parts if (board := find_board(each, observation.pairs))]
    if not boards:
        return
    board, part = max(boards, key=lambda each: each[0].strength)
    names = ", ".join(observation.array.names[each] for each in board.antennas)
    reason = f"{names} lose {board.loss:.0%} to all others, as a correlator board may"
    if part.cells.all():  # the gains then hold for all but the board's own baselines
        for index in np.flatnonzero(np.isin(observation.pairs, board.antennas).all(axis=1)):
            yield baseline_fault(observation, index, reason, part.cells)
    else:
        yield from (_antenna_fault(observation, a, reason, part.cells) for a in board.antennas)


def _score_factors(found: Factors, of: Residuals) -> Floats:
    size, usual = np.abs(found.size), np.fmax(found.usual, 1)
    # Missing sky that no twin takes out has wider tails than noise.
    tails = np.where(of.is_alone, np.clip(usual - 1, 1, _WIDER_TAILS), 1)
    scores = np.nan_to_num(found.chi2 / (_FACTOR_CHI2 * tails * usual))
    # That sky also pulls on the gains, which can set true twins apart by about as much.
    of_sky = (size * np.sqrt(1 - 1 / usual))[of.is_alone & (size > 0)]
    least = np.fmax(_LEAST_FACTOR, 2 * spikes.median(of_sky, 0))
    scores[size * np.sqrt(np.fmin(of.loudness, 1)) < least] = 0
    # More likely a sky that the model lacks:
    scores[of.is_alone & ((size > 1) | ~found.cells.all())] = 0
    return scores


def baseline_fault(observation: Observation, baseline: int, reason: str, cells: Bools) -> Fault:
    first, second = (observation.array.names[each] for each in np.sort(observation.pairs[baseline]))
    return Fault(
        None, f"baseline {first}–{second}", reason, np.array([baseline]), cells, "faulty baseline"
    )


def _interference(observation: Observation, cells: Bools) -> Fault:
    reason = "their residuals are far above those of the neighbouring samples, as from interference"
    return Fault(
        None, "all baselines", reason, np.arange(len(observation.pairs)), cells, "interference"
    )


def flag_faults(observation: Observation, faults: list[Fault]) -> Observation:
    """Return the observation without their samples. They are all of one kind."""
    bad = np.zeros_like(observation.good)
    for fault in faults:
        bad[..., fault.baselines] |= fault.cells[..., None]
    return flag(observation, bad, faults[0].cause) if faults else observation


def describe(faults: list[Fault], observation: Observation) -> Iterator[str]:
    """Yield one note for each antenna or baseline, with its first reason."""
    for name in dict.fromkeys(fault.name for fault in faults):
        own = [fault for fault in faults if fault.name == name]
        cells = np.logical_or.reduce([fault.cells for fault in own])
        mhz = observation.span.freqs_hz[cells.any(axis=0)] / 1e6
        where = (
            f"in {cells.sum()} of {cells.size} samples, at {mhz[0]:.2f}–{mhz[-1]:.2f} MHz and in "
            f"{cells.any(axis=1).sum()} of {len(cells)} integrations"
        )
        yield f"flagged {name} {'throughout' if cells.all() else where}: {own[0].reason}"
