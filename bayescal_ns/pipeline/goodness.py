"""Test a fitted model against the data: a good evidence is not a good fit.

With C the covariance in units of the noise, the residual α = C⁻¹ r has the mean square C⁻¹. Its sum
over each antenna, baseline, channel, integration and delay is compared with that. Fitting the gains
only lowers it, so the tests look for an excess alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.calibration.delays import Band
from bayescal_ns.calibration.network import chunks, divide
from bayescal_ns.likelihood.local.likelihood import LocalState
from bayescal_ns.likelihood.marginal import State
from bayescal_ns.problem.data import FitData

CHANCE = 1e-3
"""That noise alone fails one kind of test, in any of its bins."""

EXCESS = 1.5
"""A smaller ratio of χ² is passed, however significant: it changes an error bar by a fifth."""

_FAR_FROM_ONE = 1.3
"""A factor on the noise's rms."""

_FEWEST_DELAY_CHANNELS = 4
_NAMED = 3
"""The worst bins of each kind that are named."""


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


def goodness(
    fit: FitData, state: State | LocalState, scale: float, is_sampled: bool, chi2: float
) -> Goodness:
    """``chi2`` is the reduced one, at the noise's ``scale``, which may be sampled."""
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
    misfits = list(_of_level(scale, is_sampled, chi2, fit.samples.total_freedom))
    for kind, each in profiles.items():
        if len(failed := each.failed()):
            named = ", ".join(map(labels[kind], failed[:_NAMED]))
            more = f" and {len(failed) - _NAMED} more" if len(failed) > _NAMED else ""
            ratio = each.ratio[failed[0]]
            misfits.append(f"χ² is up to {ratio:.1f} times the predicted at {kind} {named}{more}")
    return Goodness(profiles, misfits)


def _of_level(scale: float, is_sampled: bool, chi2: float, freedom: float) -> Iterator[str]:
    def is_far(factor: float) -> bool:
        return bool(abs(np.log(factor)) > max(np.log(_FAR_FROM_ONE), 2 / np.sqrt(freedom)))

    if is_sampled and is_far(scale):
        yield f"it takes the noise to be {scale:.3g} times the stated level"
    if is_far(np.sqrt(chi2)):
        yield f"χ²/dof is {chi2:.2f}, so the model or the noise level is wrong"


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
