"""Write calibrated visibilities, and posterior draws of the gains."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pyuvdata import UVCal, UVData

from bayescal_ns.calibration.files.write import write_calh5
from bayescal_ns.calibration.network import chunks
from bayescal_ns.errors import BayesCalError
from bayescal_ns.notes import once_each
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.feeds import JONES_TERMS
from bayescal_ns.observation.files import combine
from bayescal_ns.results import destinations, gains
from bayescal_ns.results.coverage import Coverage
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.jones import remove_leakages
from bayescal_ns.results.raw_files import RawFiles
from bayescal_ns.results.subtraction import Subtraction
from bayescal_ns.results.visibility_file import FORMATS, write_parts, write_visibilities

_KEY = "visibilities"


def apply(
    run: Finished,
    visibilities: Sequence[Path],
    output: Path,
    *,
    model: str | None = None,
    average: bool = False,
    hold_s: float = 0.0,
    draws: int = 0,
    seed: int = 1,
    overwrite: bool = False,
    subtract: Sequence[str] = (),
) -> list[Path]:
    """Calibrate ``visibilities``, or else the run's own data. Return the paths written."""
    output = output.expanduser()
    destinations.require_format(output, FORMATS)
    calibrator = _Calibrator(run, model, average, hold_s, subtract)
    sources = list(visibilities) or calibrator.own_data()
    draw_paths = [_draw_path(output, index) for index in range(draws)]
    if draws > 0 and (extra := _draw_path(output, draws)).exists():
        raise BayesCalError(f"{extra}: earlier draws would mix with the new ones; remove them")
    destinations.require_free([output, *draw_paths], run, sources, overwrite)
    drawn = gains.gain_draws(run, draws, model, average, seed) if draws else iter(())

    if len(sources) == 1:
        data = calibrator.read(sources[0])
        calibrator.sign(data, sources)
        losses = write_visibilities(data, output)
    else:
        losses = _write_in_turn(calibrator, sources, output)
    doubts = gains.doubts(run.ledger, model, average)
    destinations.say([*calibrator.notes, *losses], sources, doubts, run)
    for path, draw in zip(draw_paths, drawn, strict=True):
        write_calh5(draw, path)
    return [output, *draw_paths]


def divide_by_gains(data: UVData, cal: UVCal) -> None:
    """Calibrate in place, V_pq / (g_p conj g_q), with gains on the data's own times and channels.

    A sample that is zero or not finite becomes a flagged zero. One with a flagged gain is flagged,
    and keeps its raw value.
    """
    times = locate(data.time_array, cal.time_array)
    first, second = (locate(ends, cal.ant_array) for ends in (data.ant_1_array, data.ant_2_array))
    feeds = cal.jones_array.tolist()
    for column, polarization in enumerate(data.polarization_array):
        left, right = (feeds.index(jones) for jones in JONES_TERMS[polarization])
        for rows in chunks(data.Nblts, data.Nfreqs):
            p = first[rows], slice(None), times[rows], left
            q = second[rows], slice(None), times[rows], right
            no_gain = cal.flag_array[p] | cal.flag_array[q]
            values = data.data_array[rows, :, column]
            with np.errstate(all="ignore"):
                values /= np.where(no_gain, 1, cal.gain_array[p] * cal.gain_array[q].conj())
            values[~np.isfinite(values)] = 0
            if left == right:
                # Rounding leaves autocorrelations with imaginary parts, which no writer accepts.
                values.imag[first[rows] == second[rows]] = 0
            data.flag_array[rows, :, column] |= no_gain | (values == 0)
    data.vis_units, data.pol_convention = cal.gain_scale, cal.pol_convention


class _Calibrator:
    """Reads files calibrated, and remembers what the user should be told of them."""

    def __init__(
        self, run: Finished, model: str | None, average: bool, hold_s: float, terms: Sequence[str]
    ) -> None:
        self._subtraction = Subtraction(run, model, terms) if terms else None
        cal = gains.mean_gains(run.store, run.ledger, run.stored_gains(), model, average)
        self.notes: list[str] = []
        self._coverage, self._files = (
            Coverage(run, cal, hold_s),
            RawFiles(run, cal, _KEY, self.notes),
        )
        self._whose = gains.describe(run.ledger, model, average)
        self._remarks: list[str] = []  # for the history
        self._unflagged = np.zeros(2, int)  # samples, before and after

    def own_data(self) -> list[Path]:
        if path := self._files.absent:
            raise BayesCalError(
                f"{path}: the run's data are not on disk there; name the raw files after DIR"
            )
        self._remarks += self._files.left_out()
        self.notes += self._files.left_out()
        return self._files.own

    def read(self, source: Path) -> UVData:
        stored = self._files.open(source)
        self._files.require_uncalibrated(stored.metadata, source)
        data = stored.whole()
        cal, remarks = self._coverage.gains_for(data, str(source))
        before = np.count_nonzero(~data.flag_array)
        self._coverage.flag_baselines(data, cal)
        self._files.excluded(stored).flag_data(data)
        divide_by_gains(data, cal)
        if leakages := self._coverage.leakages(cal, data):
            remarks += remove_leakages(data, cal, leakages)
        if self._subtraction:
            remarks += self._subtraction(data, *self._coverage.counterparts(data, cal))
        self._unflagged += before, np.count_nonzero(~data.flag_array)
        self._remarks += remarks
        self.notes += [f"{source}: {remark}" for remark in remarks]
        return data

    def sign(self, data: UVData, sources: Sequence[Path]) -> None:
        """Say in the history what was done to the files, unless that is nothing."""
        before, after = self._unflagged
        if not after:
            raise destinations.nothing_covered(sources[0], self._remarks)
        if after < before:
            self.notes.append(
                f"{100 * (1 - after / before):.2g}% of the unflagged samples are now flagged, as "
                "they have no gain, were rejected or are zero; the run's report gives the causes"
            )
        data.history += f"\nCalibration {self._files.stamp}. The gains are those of {self._whose}."
        data.history = destinations.with_notes(data.history, once_each(self._remarks))


def _write_in_turn(calibrator: _Calibrator, sources: Sequence[Path], output: Path) -> list[str]:
    """Hold one file at a time. Each is read twice, as the header of the whole must come first."""
    headers, dtypes = [], []
    for source in sources:
        data = calibrator.read(source)
        headers.append(data.copy(metadata_only=True))
        dtypes.append(data.data_array.dtype)
        del data
    table = AntennaTable.merged(AntennaTable.of(each.telescope) for each in headers)

    def under_one_table(data: UVData) -> UVData:
        if table.impose(data):
            calibrator.notes.append(
                "the files number their antennas differently; the first file's numbers are used"
            )
        return data

    whole = combine(list(map(under_one_table, headers)), _KEY)
    calibrator.sign(whole, sources)
    parts = ((under_one_table(calibrator.read(source)), source) for source in sources)
    return write_parts(whole, np.result_type(*dtypes), parts, output)


def _draw_path(output: Path, index: int) -> Path:
    return output.with_name(f"{output.stem}.draw{index:03d}.calh5")
