"""Test a fitted model against the data: a good evidence is not a good fit.

With C the covariance in units of the noise, the residual α = C⁻¹ r has the mean square C⁻¹. Its sum
over each antenna, baseline, channel, integration and delay is compared with that. Fitting the gains
only lowers it, so the tests look for an excess alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.delays import Band
from bayescal_ns.calibration.network import chunks, divide
from bayescal_ns.likelihood.local.likelihood import LocalState
from bayescal_ns.likelihood.marginal import State
from bayescal_ns.pipeline.gain_effects import (
    GainDraws,
    antenna_errors,
    scale_in_residual,
    shift_without,
)
from bayescal_ns.problem.data import FitData

CHANCE = 1e-3
"""That noise alone fails one kind of test, in any of its bins."""

EXCESS = 1.5
"""A smaller ratio of χ² is passed, however significant: it changes an error bar by a fifth."""

_FAR_FROM_ONE = 1.3
"""A factor on the noise's rms."""

_FEWEST_DELAY_CHANNELS = 4
_FEW_BASELINES = 0.02
"""Of them all. Leaving out more would change the gains' covariance too."""
_NAMED = 3
"""The worst bins of each kind that are named."""


class Level(NamedTuple):
    """The noise's scale, which may be sampled, and the reduced χ² at that scale."""

    scale: float
    is_sampled: bool
    chi2: float


@dataclass(frozen=True)
class Profile:
    """χ² over its prediction in each bin of one kind, and the complex numbers behind that."""

    places: Floats
    ratio: Floats
    count: Floats

    def as_table(self) -> dict[str, list[float]]:
        """Return the bins that hold data."""
        return {name: each[self.count > 0].round(4).tolist() for name, each in vars(self).items()}

    def failed(self) -> Ints:
        """Return the bins that stand out from the whole, worst first."""
        used = np.flatnonzero(self.count > 0)
        ratio, count = self.ratio[used], self.count[used]
        ratio = ratio / max(np.median(ratio), 1)
        is_unlikely = gammaincc(count, count * ratio) < CHANCE / len(used)
        failed = used[is_unlikely & (ratio > EXCESS)]
        return failed[np.argsort(-self.ratio[failed], kind="stable")]


@dataclass(frozen=True)
class Goodness:
    profiles: dict[str, Profile]
    misfits: list[str]
    harmless: list[str]  # excesses that move no gain by as much as its stated error
    antenna_chi2: Floats  # (time, frequency, antenna): χ² over its prediction, or zero
    gain_error: float  # the rms fraction by which the misfits may move the worst antenna's gain


def goodness(
    fit: FitData,
    state: State | LocalState,
    draws: GainDraws,
    level: Level,
    hidden: float,
) -> Goodness:
    """``hidden`` is the part of the gains' errors that the draws do not hold."""
    residual, expected = _of_samples(fit, state)
    power, array, span = np.abs(residual) ** 2, fit.field.array, fit.field.span
    channel, time, _ = np.unravel_index(fit.samples.cell, fit.samples.shape)

    def summed(bins: Ints, size: int) -> Floats:
        return np.array([np.bincount(bins, each, size) for each in (power, expected)])

    def profile(places: Floats, sums: Floats) -> Profile:
        return Profile(places, divide(*sums), sums[1] / 2)

    by_baseline = summed(fit.baselines, len(fit.pairs))
    by_antenna = [
        np.bincount(fit.pairs.ravel(), e.repeat(2), len(array.names)) for e in by_baseline
    ]
    shape = len(span.lsts), len(span.freqs_hz), len(array.names)
    ends = (np.ravel_multi_index((time, channel, end[fit.baselines]), shape) for end in fit.pairs.T)
    of_ends = sum(summed(cells, int(np.prod(shape))) for cells in ends)
    by_cell = divide(*np.reshape(of_ends, (2, *shape))).astype(np.float32)
    lengths = np.linalg.norm(np.diff(array.positions[fit.pairs], axis=1)[:, 0], axis=1)
    mhz = span.freqs_hz / 1e6
    profiles = {
        "antenna": profile(array.numbers, np.array(by_antenna)),
        "baseline": profile(lengths, by_baseline),
        "channel": profile(mhz, summed(channel, len(mhz))),
        "integration": profile(np.arange(len(span.lsts)), summed(time, len(span.lsts))),
    }
    if len(np.unique(channel)) >= _FEWEST_DELAY_CHANNELS:
        profiles["delay"] = _by_delay(fit, residual, channel, time)
    labels: dict[str, Callable[[int], str]] = {
        "antenna": lambda i: array.names[i],
        "baseline": lambda i: "–".join(array.names[end] for end in np.sort(fit.pairs[i])),
        "channel": lambda i: f"{mhz[i]:.2f} MHz",
        "integration": str,
        "delay": lambda i: f"{profiles['delay'].places[i]:.0f} ns",
    }
    variances = draws.weights @ antenna_errors(fit, draws, draws.scatter()) ** 2
    stated = float(np.sqrt(np.median(variances) + hidden**2))
    misfits = {text: stated * share for text, share in _of_level(level, fit.samples.total_freedom)}
    harmless = []
    for kind, each in profiles.items():
        if len(failed := each.failed()):
            named = ", ".join(map(labels[kind], failed[:_NAMED]))
            more = f" and {len(failed) - _NAMED} more" if len(failed) > _NAMED else ""
            ratio = each.ratio[failed[0]]
            text = f"χ² is up to {ratio:.1f} times the predicted at {kind} {named}{more}"
            effect = stated * np.sqrt(ratio - 1)
            # Each of the other kinds may be what is left of a fault that the gains took up.
            if kind == "baseline" and fit.calibration.basis.amplitude.shape[1] > 1:
                effect = shift_without(fit, state, draws, _rows_of(fit, failed))
                if effect < stated and len(failed) <= _FEW_BASELINES * len(fit.vectors):
                    harmless.append(f"{text}, but that moves no gain by over {_percent(effect)}")
                    continue
            misfits[text] = effect
    if (slope := scale_in_residual(fit, state)) != 1:
        text = (
            f"what it fits as missing is {slope - 1:+.0%} of the known sky, which is an error in "
            "the flux scale"
        )
        misfits[text] = abs(np.sqrt(max(slope, 0)) - 1)
    worst = float(max(misfits.values(), default=0))
    grade = (
        f"the gains may be wrong by {_percent(worst)} from this, where their stated error is "
        f"{_percent(stated)}"
    )
    return Goodness(profiles, [*misfits, grade] if misfits else [], harmless, by_cell, worst)


def _percent(fraction: float) -> str:
    return f"{float(f'{100 * fraction:.2g}'):g}%"


def _rows_of(fit: FitData, baselines: Ints) -> Bools:
    cells = fit.samples.cell[np.isin(fit.baselines, baselines)]
    return np.bincount(cells % len(fit.vectors), minlength=len(fit.vectors)) > 0


def _of_level(level: Level, freedom: float) -> Iterator[tuple[str, float]]:
    """Yield each with the error that the excess gives the gains, over their stated one."""
    scale, is_sampled, chi2 = level

    def is_far(factor: float) -> bool:
        return bool(abs(np.log(factor)) > max(np.log(_FAR_FROM_ONE), 2 / np.sqrt(freedom)))

    if is_sampled and is_far(scale):
        text = f"it takes the noise to be {scale:.3g} times the stated level"
        yield text, np.sqrt(max(1 - scale**-2, 0))
    if is_far(np.sqrt(chi2)):
        text = f"χ²/dof is {chi2:.2f}, so the model or the noise level is wrong"
        yield text, np.sqrt(max(chi2 - 1, 0))


def _of_samples(fit: FitData, state: State | LocalState) -> tuple[Complexes, Floats]:
    """Return each sample's residual, and its mean square: 2 where nothing is fitted.

    It is its part of its cell's α, plus its scatter about the cell's average.
    """
    samples, cells = fit.samples, state.cells
    # Where receiver noise reweights a cell's samples, these nominal shares are only near.
    share = samples.precision / samples.spread(samples.nominal.weight)
    to_calibrated = divide(state.calibrated, cells.mean)
    scatter = (samples.values - samples.spread(cells.mean)) * samples.spread(to_calibrated)
    residual = np.sqrt(share) * (scatter + samples.spread(state.unexplained))
    left = divide(samples.freedom - 1, samples.count - 1).clip(0)
    of_cell = samples.spread(np.broadcast_to(2 - state.leverage, samples.shape))
    return residual, 2 * (1 - share) * samples.spread(left) + share * of_cell


def _by_delay(fit: FitData, residual: Complexes, channel: Ints, time: Ints) -> Profile:
    """The fit takes power from the low delays alone, so each is held to the whole noise."""
    band = Band(fit.field.freqs_hz)
    n_freq = len(band.steps)
    series = time * len(fit.pairs) + fit.baselines
    place = np.cumsum(np.bincount(series) > 0) - 1
    spectra = np.zeros((place[-1] + 1, n_freq), complex)
    spectra[place[series], channel] = residual
    taper = np.hanning(n_freq + 2)[1:-1]
    turns = np.arange(n_freq // 2 + 1) / (np.ptp(band.steps) + 1)
    waves = taper[:, None] * np.exp(2j * np.pi * np.outer(band.steps, turns))
    power = np.zeros(len(turns))
    for part in chunks(len(spectra), n_freq):
        for each in (waves, waves.conj()):
            power += (np.abs(spectra[part] @ each) ** 2).sum(axis=0) / 2
    of_noise = 2 * (spectra != 0).sum(axis=0) @ taper**2
    count = np.full(len(turns), float(len(spectra)))
    return Profile(1e9 * turns / band.spacing_hz, power / of_noise, count)
