"""The band and the night as one fit: its times, and the record that all its models share."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.delays import fill_gaps
from bayescal_ns.calibration.network import divide
from bayescal_ns.joining.alignment import Gauge, Placed
from bayescal_ns.joining.jumps import Interval, find_jumps
from bayescal_ns.joining.ripple import Ripple
from bayescal_ns.observation.axes import SAME_TIME_DAYS, locate
from bayescal_ns.observation.fringe import SIDEREAL_RAD_PER_S
from bayescal_ns.results.records import FitRecord, Jump
from bayescal_ns.results.store import Store
from bayescal_ns.units import SECONDS_PER_DAY

_NODE_SPACING_S = 600.0
"""At most. A drift over an hour or more is a straight line between nodes this near."""
_LONGEST_GAP_S = 7200.0
"""A longer one, as between two nights, gets no gains."""


def choose_nodes(
    times_jd: Floats, integration_s: float, jumps: Sequence[Jump] = ()
) -> tuple[Floats, Floats]:
    """Return the times at which the gains are given, and the seconds for which each stands.

    The integrations on both sides of a jump are among them.
    """
    gaps = np.flatnonzero(np.diff(times_jd) * SECONDS_PER_DAY > _LONGEST_GAP_S) + 1
    sides = locate(np.reshape([(e.before_jd, e.after_jd) for e in jumps], (-1, 2)), times_jd)
    breaks = np.union1d(gaps, sides + np.array([1, 0]))
    nodes, widths = [], []
    for run in np.split(times_jd, breaks):
        seconds = np.ptp(run) * SECONDS_PER_DAY
        steps = ceil(seconds / _NODE_SPACING_S)
        nodes.append(np.linspace(run[0], run[-1], steps + 1))
        widths.append(np.full(steps + 1, max(seconds / max(steps, 1), integration_s)))
    return np.concatenate(nodes), np.concatenate(widths)


@dataclass(frozen=True, eq=False)
class Whole:
    """The pieces of one polarisation.

    A piece of two windows counts once, and a window that two such pieces share counts minus once.
    That conditions each window on the one below it, since p(y₂, y₃) / p(y₂) = p(y₃ | y₂).
    """

    store: Store  # of the pieces
    signs: dict[str, int]
    freqs_hz: Floats
    nodes_jd: Floats
    jumps: Sequence[Jump] = ()
    ripple: Ripple | None = None

    def load(self, key: str) -> FitRecord:
        """Return a piece, with the jumps so far taken out of its gains."""
        fit = self.store.load_fit(key)
        if not self.jumps:
            return fit
        factor = self._jumped(fit.read_jd[:1], fit.freqs_hz, fit.antenna_numbers)
        return replace(fit, relative=fit.relative / factor)

    def _jumped(self, times_jd: Floats, freqs_hz: Floats, numbers: Ints) -> Complexes:
        """Return the product of the jumps up to each time, as (time, frequency, antenna)."""
        product = np.ones((len(times_jd), len(freqs_hz), len(numbers)), complex)
        for jump in self.jumps:
            later = times_jd >= jump.after_jd - 2 * SAME_TIME_DAYS
            for row in np.flatnonzero(numbers == jump.antenna):
                product[later, :, row] *= jump.factor(freqs_hz)
        return product

    def summed_log_z(self, name: str) -> float:
        rows = {key: self.store.load_piece(key, name).row for key in self.signs}
        return sum(sign * rows[key]["log_z"] for key, sign in self.signs.items())

    def find_jumps(self, name: str) -> list[Jump]:
        """Look in the pieces of one model."""
        keys: dict[int, list[str]] = defaultdict(list)
        for fit in self.fits():
            keys[fit.interval].append(fit.key)
        axes = self.freqs_hz, np.array(list(self._names))
        intervals = (
            Interval.of(((self.load(k), self.store.load_piece(k, name)) for k in keys[each]), *axes)
            for each in sorted(keys)
        )
        return list(find_jumps(intervals, *axes))

    @property
    def positive(self) -> list[str]:
        """The pieces that count positively, which hold all the data."""
        return [key for key, sign in self.signs.items() if sign > 0]

    def fits(self) -> Iterator[FitRecord]:
        return map(self.load, self.positive)

    @cached_property
    def _names(self) -> dict[int, str]:
        pairs = (zip(f.antenna_numbers.tolist(), f.antenna_names, strict=True) for f in self.fits())
        return dict(sorted({pair for some in pairs for pair in some}))

    @cached_property
    def gauge(self) -> Gauge:
        return Gauge.of(self.freqs_hz, np.array(list(self._names)), self.fits)

    def place(self, fit: FitRecord) -> Placed:
        """The gains of the whole hold the ripple, which the piece's lack."""
        placed = self.gauge.place(fit)
        if self.ripple is None:
            return placed
        ripple = self.ripple.curves(fit.freqs_hz, fit.antenna_numbers)
        return replace(placed, shift=placed.shift + ripple)

    def nodes_of(self, fit: FitRecord) -> Ints:
        """Return the node that is nearest to each of a piece's integrations."""
        return locate(fit.times_jd, self.nodes_jd)

    def nodes_around(self, fit: FitRecord) -> range:
        """Return those from the last before a piece's data to the first after them."""
        slack = 2 * SAME_TIME_DAYS * np.array([1, -1])
        first, last = np.searchsorted(self.nodes_jd, fit.fitted_jd[[0, -1]] + slack)
        return range(max(first - 1, 0), min(last + 1, len(self.nodes_jd)))

    def record(self, key: str, has_own_reference: bool, fingerprint: dict[str, Any]) -> FitRecord:
        """Gains that the user gave as the reference keep their shape; the pieces' own do not."""
        first, gauge, sums = next(self.fits()), self.gauge, _Sums(self)
        for name, sign in self.signs.items():
            sums.add(self.load(name), sign)
        reference = sums.mean_reference() if has_own_reference else gauge.reference
        notes = [*map(self._describe, self.jumps), *_counted(sums.notes, sums.n_positive)]
        ripple_error = None
        if self.ripple:
            ripple_error = self.ripple.error_on(self.freqs_hz, gauge.numbers)
            reference = reference + self.ripple.curves(self.freqs_hz, gauge.numbers)
            notes.append(self.ripple.note)
        n_amplitudes, is_sky = gauge.amplitude_basis.shape[1], first.mode == "sky"
        measured, names = sums.seen > 0, list(self._names.values())
        good = _bridged(measured | sums.needed) if is_sky else measured
        relative = np.exp(gauge.steady + divide(sums.rest, sums.seen))
        relative *= self._jumped(self.nodes_jd, self.freqs_hz, gauge.numbers)
        for jump in self.jumps:
            unsure = jump.may_lie_at(self.nodes_jd)
            good = good & ~(unsure[:, None, None] & (gauge.numbers == jump.antenna))
        turned = SIDEREAL_RAD_PER_S * SECONDS_PER_DAY * (self.nodes_jd - first.times_jd[0])
        return replace(
            first,
            key=key,
            window=0,
            interval=0,
            antenna_names=names,
            amplitude_names=names if is_sky else first.amplitude_names,
            phase_names=names if is_sky else first.phase_names,
            flagged={cause: count for cause, count in sums.flagged.items() if count > 0},
            notes=notes,
            fingerprint=fingerprint,
            freqs_hz=self.freqs_hz,
            times_jd=self.nodes_jd,
            lsts=(first.lsts[0] + turned) % (2 * np.pi),
            antenna_numbers=gauge.numbers,
            counts=sums.counts.clip(0),
            model_visibilities=sums.model,
            relative=np.where(good, relative, 1),
            relative_good=good,
            relative_variance=divide(sums.variance.clip(0), sums.seen**2),
            amplitude_basis=gauge.amplitude_basis,
            phase_basis=gauge.phase_basis,
            reference_amplitude=reference[:n_amplitudes],
            reference_phase=reference[n_amplitudes:],
            pieces=sums.pieces,
            measured=measured,
            rejected=None,
            rejected_pairs=None,
            rejected_samples=None,
            signal_jy=sums.signal_jy,
            omega_pp=sums.bridged_omega_pp(),
            ripple_error=ripple_error,
            jumps=[each._asdict() for each in self.jumps],
            averaged_jd=None,
            is_averaged=None,
            channel_bins=None,
            channel_shares=None,
        )

    def _describe(self, jump: Jump) -> str:
        return (
            f"antenna {self._names[jump.antenna]} jumps between JD {jump.before_jd:.5f} and "
            f"{jump.after_jd:.5f}, by {np.expm1(jump.log_scale):+.1%} in amplitude, "
            f"{jump.delay_ns:+.2f} ns in delay and {np.degrees(jump.phase):+.0f}° at "
            f"{jump.at_hz / 1e6:.1f} MHz; it has new gains from there on"
        )


class _Sums:
    """What the pieces hold, summed with their signs on the nodes and channels of the whole."""

    def __init__(self, whole: Whole) -> None:
        self._whole, gauge = whole, whole.gauge
        n_time, n_freq = len(whole.nodes_jd), len(whole.freqs_hz)
        self.seen = np.zeros((n_time, n_freq, len(gauge.numbers)), np.int32)
        self.needed = np.zeros(self.seen.shape, bool)  # to interpolate to a piece's own times
        self.rest, self.variance = (
            np.zeros(self.seen.shape, complex),
            np.zeros((2, *self.seen.shape)),
        )
        self.counts = np.zeros((n_freq, n_time, 1), int)
        self.model, self.signal_jy = np.zeros(self.counts.shape, complex), np.zeros(n_freq)
        self._omega_pp = np.zeros((n_freq, 1))
        self._reference, self._references = np.zeros((2, *gauge.reference.shape))
        self.flagged: Counter[str] = Counter()
        self.notes: Counter[str] = Counter()
        self.pieces: list[dict[str, Any]] = []

    @property
    def n_positive(self) -> int:
        return sum(each["sign"] > 0 for each in self.pieces)

    def add(self, fit: FitRecord, sign: int) -> None:
        placed = self._whole.gauge.place(fit)
        times = fit.read_jd[[0, -1]].tolist()
        self.pieces.append({"key": fit.key, "sign": sign, "times_jd": times})
        self.flagged.update({cause: sign * count for cause, count in fit.flagged.items()})
        cells = np.ix_(placed.channels, placed.antennas)
        for time, node in enumerate(self._whole.nodes_of(fit)):
            good = sign * (fit.relative_good[time] & (fit.counts[:, time] > 0))
            self.seen[node][cells] += good
            self.rest[node][cells] += good * placed.rest
            for total, own in zip(self.variance, fit.relative_variance, strict=True):
                total[node][cells] += good * own[time]
            self.counts[placed.channels, node] += sign * fit.counts[:, time]
            self.model[placed.channels, node] = fit.model_visibilities[:, time]
        if sign > 0:
            self.notes.update(fit.notes)
            has_data = fit.relative_good & (fit.counts.sum(axis=2).T[..., None] > 0)
            for node in self._whole.nodes_around(fit):
                self.needed[node][cells] |= has_data.any(axis=0)
            self.signal_jy[placed.channels] = fit.signal_jy
            if fit.omega_pp is not None:
                self._omega_pp[placed.channels, 0] = fit.omega_pp
            live = fit.relative_good.any(axis=(0, 1))
            known = np.tile(live, 2)[:, None] if fit.mode == "sky" else np.ones((1, 1))
            self._reference[np.ix_(placed.curves, placed.channels)] += known * placed.reference
            self._references[np.ix_(placed.curves, placed.channels)] += known

    def bridged_omega_pp(self) -> Floats | None:
        known = self._omega_pp > 0
        return fill_gaps(self._omega_pp, known, self._whole.freqs_hz)[:, 0] if known.any() else None

    def mean_reference(self) -> Floats:
        mean, known = divide(self._reference, self._references).T, self._references.T > 0
        return fill_gaps(mean, known, self._whole.freqs_hz).T


def _bridged(measured: Bools) -> Bools:
    """Add the channels between an antenna's measured ones, and the times with no data at all."""
    from_below = np.logical_or.accumulate(measured, axis=1)
    good = from_below & np.logical_or.accumulate(measured[:, ::-1], axis=1)[:, ::-1]
    with_data = np.flatnonzero(measured.any(axis=(1, 2)))
    for before, after in pairwise(with_data):
        good[before + 1 : after] = good[before] & good[after]
    return good


def _counted(notes: Counter[str], n_pieces: int) -> list[str]:
    return [
        note if count == n_pieces else f"{note} (in {count} of {n_pieces} pieces)"
        for note, count in notes.most_common()
    ]


def signs_of(windows: Sequence[int]) -> dict[int, int]:
    """Return the sign of each piece that counts, given those of one interval that were fitted.

    Window k alone has the number 2k, and with its upper neighbour 2k + 1.
    """
    pairs = {number for number in windows if number % 2}
    # Each window must count once in all, however many of its two pairs were fitted.
    signs = {n: 1 if n in pairs else 1 - len({n - 1, n + 1} & pairs) for n in sorted(windows)}
    return {number: sign for number, sign in signs.items() if sign}
