"""Take the coupling or the crosstalk that a run fitted out of calibrated data."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pyuvdata import UVData
from scipy.interpolate import make_interp_spline

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.calibration.coupling import unit_coupling
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, locate
from bayescal_ns.observation.feeds import JONES_TERMS
from bayescal_ns.observation.fringe import path_fringe
from bayescal_ns.observation.positions import enu_positions
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.records import FitRecord, Subtractable, window_of
from bayescal_ns.results.store import Store

_ITERATIONS = 3
"""Each takes V⁰ to be the data less the last estimate of their coupling."""
_SIGNAL_LOSS = {
    "mutual_coupling": "",
    "crosstalk": ". That also takes out some of any signal that does not fringe within one fit",
}


class _Part(NamedTuple):
    """One model on a fit that read data: a piece of a joined run, or any fit of another."""

    store: Store
    key: str
    model: str
    is_piece: bool
    jones: int
    times_jd: Floats  # its first and last

    def load(self) -> tuple[FitRecord, Subtractable]:
        load = self.store.load_piece if self.is_piece else self.store.load_model
        return self.store.load_fit(self.key), load(self.key, self.model)


class Subtraction:
    """Each sample takes the estimate of the fit that is nearest in time, and then in frequency."""

    def __init__(self, run: Finished, model: str | None, terms: Sequence[str]) -> None:
        self._terms, self._parts = list(dict.fromkeys(terms)), list[_Part]()
        for key in run.ledger.by_fit:
            fit, record = run.records(model, key)
            _require_terms(run, record.row["model"], self._terms)
            self._parts += _parts_of(run, fit, record.row)

    def __call__(self, data: UVData, numbers: Ints, feeds: dict[int, int]) -> list[str]:
        """Subtract in place, and return notes.

        ``numbers`` (2, row) and ``feeds`` are the run's own for the data's antennas and feeds.
        """
        done = dict.fromkeys(self._terms, 0)
        for column, polarization in enumerate(data.polarization_array):
            left, right = JONES_TERMS[polarization]
            parts = [each for each in self._parts if left == right and each.jones == feeds[left]]
            for rows, channels, found in _nearest(parts, data):
                block = _Block(data, rows, channels, column)
                if "crosstalk" in done and found.crosstalk_jy is not None:
                    done["crosstalk"] += block.subtract(block.crosstalk(found, numbers[:, rows]))
                if "mutual_coupling" in done and found.coupling_m is not None:
                    done["mutual_coupling"] += block.subtract(block.coupling(found))
        crosses = data.ant_1_array != data.ant_2_array
        total = int(np.count_nonzero(~data.flag_array[crosses]))
        return [
            f"the fitted {term} is subtracted from {count / total:.0%} of the unflagged "
            f"cross-correlations, in the parallel hands{_SIGNAL_LOSS[term]}"
            if count
            else f"the run found no {term} at these times and frequencies, so none is subtracted"
            for term, count in done.items()
        ]


def _require_terms(run: Finished, model: str, terms: Sequence[str]) -> None:
    listed = {each["type"] for each in run.config["models"][model].get("errors", [])}
    for term in terms:
        if term not in listed:
            raise BayesCalError(
                f'--subtract {term}: the model {model!r} has no such term; add "{term}" to its '
                "errors and run again, or choose another with --model"
            )


def _parts_of(run: Finished, fit: FitRecord, row: dict) -> list[_Part]:
    if not fit.pieces:
        ends = fit.times_jd[[0, -1]]
        return [_Part(run.store, fit.key, row["model"], False, fit.jones, ends)]
    store, model = run.store.pieces, row["pieces_model"]
    if not store.has_model(fit.pieces[0]["key"], model):
        raise BayesCalError(
            f"--subtract: {run.root} is from `compare`, and lacks the pieces' results; give the "
            "folder of the run itself"
        )
    return [
        _Part(store, e["key"], model, True, fit.jones, np.array(e["times_jd"]))
        for e in fit.pieces
        if e["sign"] > 0
    ]


def _nearest(parts: list[_Part], data: UVData) -> Iterator[tuple[Ints, Ints, Subtractable]]:
    """Yield the rows of one integration, some channels, and the estimate for them."""
    loaded: dict[str, tuple[FitRecord, Subtractable]] = {}
    for time_jd in np.unique(data.time_array) if parts else ():
        by_distance = sorted(parts, key=lambda e: -abs(np.clip(time_jd, *e.times_jd) - time_jd))
        chosen = {window_of(each.key): each for each in by_distance}.values()
        loaded = {each.key: loaded.get(each.key) or each.load() for each in chosen}
        offsets = np.array([_from_middle(data.freq_array, fit) for fit, _ in loaded.values()])
        rows = np.flatnonzero(data.time_array == time_jd)
        for index, (_, found) in enumerate(loaded.values()):
            is_own = (offsets.argmin(axis=0) == index) & np.isfinite(offsets[index])
            if is_own.any():
                yield rows, np.flatnonzero(is_own), found


def _from_middle(freqs_hz: Floats, fit: FitRecord) -> Floats:
    low, high = fit.freqs_hz[[0, -1]]
    offsets = np.abs(freqs_hz - (low + high) / 2)
    return np.where(offsets < (high - low) / 2 + SAME_FREQUENCY_HZ, offsets, np.inf)


class _Block:
    """One integration and polarisation of some channels. Arrays are (frequency, row), unphased."""

    def __init__(self, data: UVData, rows: Ints, channels: Ints, column: int) -> None:
        self._data, self._freqs_hz = data, data.freq_array[channels]
        self._at = rows, channels[:, None], column
        ends = np.array([data.ant_1_array[rows], data.ant_2_array[rows]])
        antennas = np.unique(ends)
        self._first, self._second = antennas.searchsorted(ends)
        telescope = data.telescope
        self._positions = enu_positions(telescope)[locate(antennas, telescope.antenna_numbers)]
        self._good = ~data.flag_array[self._at] & (self._first != self._second)
        centres = data.phase_center_catalog
        phased = [number for number in centres if centres[number]["cat_type"] != "unprojected"]
        is_phased = np.isin(data.phase_center_id_array[rows], phased)
        self._unphasing = path_fringe(is_phased * data.uvw_array[rows, 2], self._freqs_hz)

    def subtract(self, values: Complexes) -> int:
        """Return how many samples that changed."""
        values = np.where(self._good, values / self._unphasing, 0)
        self._data.data_array[self._at] -= values
        return int(np.count_nonzero(values))

    def crosstalk(self, found: Subtractable, numbers: Ints) -> Complexes:
        assert found.crosstalk_pairs is not None
        offsets, (first, second) = self._here(found, found.crosstalk_jy), found.crosstalk_pairs.T
        offsets = np.hstack([offsets, offsets.conj(), np.zeros((len(offsets), 1))])
        pairs = zip([*first, *second], [*second, *first], strict=True)
        columns = {pair: column for column, pair in enumerate(pairs)}
        return offsets[:, [columns.get((p, q), -1) for p, q in numbers.T]]

    def coupling(self, found: Subtractable) -> Complexes:
        """V⁰ comes from the data themselves, which hold the sky that the model lacks."""
        assert found.coupling_m is not None and found.coupled_autos_jy_m is not None
        on_sky, on_autos = (
            self._here(found, each.T) for each in (found.coupling_m, found.coupled_autos_jy_m)
        )
        values = np.where(self._good, self._data.data_array[self._at] * self._unphasing, 0)
        separations, p, q = self._positions - self._positions[:, None], self._first, self._second
        added = np.empty(values.shape, complex)
        for channel, good in enumerate(self._good):
            unit = unit_coupling(separations, self._freqs_hz[[channel]])[:, 0]
            of_autos = 2 * (on_autos[channel] @ unit[:, p, q]).real
            matrix, sky = np.tensordot(on_sky[channel], unit, 1), np.zeros(unit.shape[1:], complex)
            added[channel] = of_autos
            for _ in range(_ITERATIONS):
                sky[p, q] = good * (values[channel] - added[channel])
                product = matrix @ (sky + sky.conj().T)
                added[channel] = of_autos + product[p, q] + product[q, p].conj()
        return added

    def _here(self, found: Subtractable, values: Complexes | None) -> Complexes:
        """Carry (frequency, …) from the fit's channels or bins to the block's."""
        assert found.fitted_freqs_hz is not None and values is not None
        degree = min(3, len(values) - 1)
        return make_interp_spline(found.fitted_freqs_hz, values, degree)(self._freqs_hz)
