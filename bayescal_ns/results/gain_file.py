"""Write a run's gains in the formats of other programs."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from pyuvdata import UVCal, UVData

from bayescal_ns.arrays import Floats
from bayescal_ns.atomic import new_folder, replacing
from bayescal_ns.calibration.files import mwa_solutions
from bayescal_ns.calibration.files.write import bytes_of
from bayescal_ns.calibration.network import divide
from bayescal_ns.errors import BayesCalError
from bayescal_ns.guarded import guarded
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS
from bayescal_ns.observation.columns import DEFAULT_COLUMN
from bayescal_ns.observation.files import combine
from bayescal_ns.observation.messages import quiet
from bayescal_ns.observation.metafits import tile_order
from bayescal_ns.observation.repairs import BACKWARD
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.results import destinations, gains
from bayescal_ns.results.coverage import Coverage
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.jones import PHASE_IS_KNOWN, only_leakages, with_leakages
from bayescal_ns.results.raw_files import RawFiles

STEM = "{stem}"
_CASA_LEAKAGES = ".dcal"
_CASA = (".bcal", ".cal", ".ms", _CASA_LEAKAGES)
_NAMED = 5


def write_gains(
    run: Finished,
    output: Path,
    for_data: Any,
    *,
    model: str | None,
    average: bool,
    hold_s: float,
    overwrite: bool,
    quality: str,
) -> Path:
    """``for_data`` is one visibility file or object, or any number of them."""
    output = output.expanduser()
    destinations.require_format(output, (".calh5", ".calfits", *_CASA, *mwa_solutions.SUFFIXES))
    given = [for_data] if isinstance(for_data, str | PathLike | UVData) else for_data
    sources = [Path(s).expanduser() if isinstance(s, str | PathLike) else s for s in given]
    if hold_s and not sources:
        raise BayesCalError("--hold moves gains to the times of other data; name those with --for")
    if quality != "error" and output.suffix.lower() in (*_CASA, *mwa_solutions.SUFFIXES):
        raise BayesCalError(f"{output}: this format has no place for χ²; leave out --quality")
    raw = [source for source in sources if isinstance(source, Path)]
    destinations.require_free([output], run, raw, overwrite)

    cal = gains.mean_gains(run.store, run.ledger, run.stored_gains(), model, average, quality)
    writer = _Writer(run, cal, hold_s, quality, "--for" if sources else "[data] visibilities")
    if STEM in str(output):
        writer.for_each(sources, output, overwrite)
    else:
        writer.for_all(sources, output)
    doubts = gains.doubts(run.ledger, model, average)
    destinations.say(writer.notes, [*sources, *writer.files.own], doubts, run)
    return output


class _Writer:
    """``cal`` holds the run's gains on its own axes; ``key`` names the raw files in messages."""

    def __init__(self, run: Finished, cal: UVCal, hold_s: float, quality: str, key: str) -> None:
        self._run, self._cal, self._quality, self.notes = run, cal, quality, list[str]()
        self._key, self.files = key, RawFiles(run, cal, key, self.notes)
        self._coverage = Coverage(run, cal, hold_s)
        if (column := self.files.column).upper() != DEFAULT_COLUMN:
            self.notes.append(
                f"these gains calibrate the column {column}, and not {DEFAULT_COLUMN}"
            )

    def for_all(self, sources: Sequence[Any], output: Path) -> None:
        cal, files, kind = self._cal, self.files, output.suffix.lower()
        stored = [files.open(source) for source in sources]
        if not sources and (self._coverage.is_joined or kind in _CASA) and not files.absent:
            stored = [files.open(path) for path in files.own]
        if self._coverage.is_joined and not sources:
            self.notes += files.left_out()
        if sources or (self._coverage.is_joined and self._can_hold_own_times(stored, kind)):
            cal, remarks = self._on_axes_of(stored)
            if cal.flag_array.all():
                raise destinations.nothing_covered(_name(stored), remarks)
        self._write(cal, stored, output)

    def for_each(self, sources: Sequence[Any], pattern: Path, overwrite: bool) -> None:
        """A file that no gain covers gets flagged ones, as HERA's pipeline expects."""
        if not sources:
            if path := self.files.absent:
                raise BayesCalError(
                    f"{path}: the run's data are not on disk there; name them with --for"
                )
            sources = self.files.own
            self.notes += self.files.left_out()
        outputs = _one_for_each(sources, pattern)
        destinations.require_free(list(outputs), self._run, sources, overwrite)
        for output, source in outputs.items():
            stored = [self.files.open(source)]
            cal, _ = self._on_axes_of(stored)
            if cal.flag_array.all():
                self.notes.append(f"{source}: no gain covers it, so all its gains are flagged")
            self._write(cal, stored, output)

    def _on_axes_of(self, stored: Sequence[StoredVisibilities]) -> tuple[UVCal, list[str]]:
        table = AntennaTable.merged(AntennaTable.of(each.metadata.telescope) for each in stored)
        for each in stored:
            each.adopt(table, self.notes)
        header = combine([each.metadata for each in stored], self._key)
        cal, remarks = self._coverage.gains_for(header, _name(stored))
        for each in stored:
            self.files.excluded(each).flag_gains(cal)
        if PHASE_IS_KNOWN in self._cal.extra_keywords:
            cal.extra_keywords[PHASE_IS_KNOWN] = self._cal.extra_keywords[PHASE_IS_KNOWN]
        cal.history = destinations.with_notes(self._cal.history, remarks)
        self.notes += [f"{_name(stored)}: {remark}" for remark in remarks]
        return cal, remarks

    def _can_hold_own_times(self, stored: Sequence[StoredVisibilities], kind: str) -> bool:
        """Whether a joined run's gains can move from its nodes to its raw files' times."""
        obstacle = "its raw files are not on disk"
        if stored:
            times = np.unique(np.concatenate([each.times_jd for each in stored]))
            if kind != ".calfits" or _is_even(times, SAME_TIME_DAYS):
                return True
            obstacle = "calfits cannot hold its raw files' uneven times"
        self.notes.append(
            f"the gains are at {self._cal.Ntimes} times of the run's own, with no flags for what "
            f"it rejected, as {obstacle}; put {STEM} in the name, to get a file for each raw one"
        )
        return False

    def _write(self, cal: UVCal, stored: Sequence[StoredVisibilities], output: Path) -> None:
        if names := self._coverage.rejected_baselines(cal.time_array):
            self.notes.append(
                f"the run rejected samples of {len(names)} baseline(s), such as "
                f"{', '.join(names[:_NAMED])}; no gain file can flag those, but apply does"
            )
        if self._quality == "chi2":
            known = (cal.quality_array > 0) & ~cal.flag_array
            total = cal.quality_array.sum(axis=0, where=known)
            cal.total_quality_array = divide(total, known.sum(axis=0))
        kind, header = output.suffix.lower(), None if cal is self._cal else stored[0].metadata
        leakages = self._coverage.leakages(cal, header)
        if kind == _CASA_LEAKAGES:
            if not leakages:
                raise BayesCalError(
                    f'{output}: the run has no leakages for these data; fit with jones = "full"'
                )
            cal = only_leakages(cal, leakages)
        elif leakages and kind in _CASA:
            self.notes.append(
                "a bandpass table has no place for the leakages; write those to NAME.dcal, and "
                "give applycal both tables"
            )
        else:
            cal = with_leakages(cal, leakages)
        if kind == ".calfits":
            self.notes += destinations.cut_names(cal.telescope.antenna_names, "calfits")
            _write_calfits(cal, output)
        elif kind in _CASA:
            _write_casa_table(cal, output, _is_reversed(stored, self._run))
        elif kind in mwa_solutions.SUFFIXES:
            if self._run.config["data"].get("metafits") and not self.files.metafits:
                raise BayesCalError(
                    f"{output}: the run's metafits, which orders the tiles, is gone; put it back"
                )
            metafits = tile_order(self.files.metafits, cal.time_array)
            self.notes += mwa_solutions.write_solutions(cal, metafits, output)
        else:
            with replacing(output) as scratch:
                _write(lambda: cal.write_calh5(scratch), cal, scratch, output)


def _name(stored: Sequence[StoredVisibilities]) -> str:
    return stored[0].label if len(stored) == 1 else "the data"


def _one_for_each(sources: Sequence[Any], pattern: Path) -> dict[Path, Path]:
    """Return each output with its source."""
    outputs: dict[Path, Path] = {}
    for source in sources:
        if not isinstance(source, Path):
            raise BayesCalError(f"{pattern}: an object in memory has no {STEM}; give its file")
        output = Path(str(pattern).replace(STEM, source.stem))
        if outputs.setdefault(output, source) != source:
            raise BayesCalError(
                f"{outputs[output]} and {source} would both be written to {output}; write them "
                "to different folders, each --for its own files"
            )
    return outputs


def _is_reversed(stored: Sequence[StoredVisibilities], run: Finished) -> bool:
    """Whether the data's baselines point against CASA's own. Without them, the run's notes tell."""
    if not stored:
        notes = run.store.load_fit(next(iter(run.ledger.by_fit))).notes
        return any(note.startswith("[data] visibilities") and BACKWARD in note for note in notes)
    if len({each.is_reversed_in_casa for each in stored}) > 1:
        raise BayesCalError(
            "the baselines of the files point different ways, so no one CASA table suits them; "
            "write one --for each"
        )
    return stored[0].is_reversed_in_casa


def _write(write: Callable[[], None], cal: UVCal, scratch: Path, path: Path) -> None:
    def explained() -> None:
        with destinations.writing(path, ".calh5"):
            write()

    guarded(explained, scratch, bytes_of(cal))


def _write_calfits(cal: UVCal, path: Path) -> None:
    """The format has one spectral window, and gives each axis as a start and a step."""
    cal.flex_spw_id_array[:], cal.spw_array, cal.Nspws = 0, np.array([0]), 1
    # hera_cal pairs channels by their place, so the data's own order stays if the format allows.
    if len(np.unique(np.sign(np.diff(cal.freq_array)))) > 1:
        with quiet():
            cal.reorder_freqs(channel_order="freq")
    cal.time_array, time_step = _evened(cal.time_array, SAME_TIME_DAYS, "times", path)
    cal.freq_array, freq_step = _evened(cal.freq_array, SAME_FREQUENCY_HZ, "channels", path)
    steps = {"PRIMARY": {"CDELT3": time_step, "CDELT4": freq_step}}
    if cal.total_quality_array is not None:
        steps["TOTQLTY"] = {"CDELT2": time_step, "CDELT3": freq_step}
    with replacing(path) as scratch, destinations.writing(path, ".calh5"):
        cal.write_calfits(str(scratch))
        # pyuvdata rounds the steps, and the error adds up along the axis.
        with fits.open(scratch, mode="update") as file:
            for name, own in steps.items():
                file[name].header.update({key: v for key, v in own.items() if np.isfinite(v)})


def _is_even(values: Floats, round_off: float) -> bool:
    return bool(np.abs(values - np.linspace(values[0], values[-1], len(values))).max() <= round_off)


def _evened(values: Floats, round_off: float, name: str, path: Path) -> tuple[Floats, float]:
    """Return an axis without its round-off, and its step, which is NaN for a single value."""
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    if not _is_even(values, round_off):
        raise BayesCalError(
            f"{path}: calfits needs evenly spaced {name}, and these are not; write one for each "
            "even part of the data with --for, or end the name in .calh5"
        )
    return even, float(step)


def _write_casa_table(cal: UVCal, path: Path, is_reversed: bool) -> None:
    """pyuvdata conjugates the gains, since CASA's baselines usually point the other way."""
    if is_reversed:
        cal.gain_array = cal.gain_array.conj()
        cal.history += "\nThis table is conjugated, for data whose baselines point against CASA's."
    # pyuvdata would multiply the errors by the total quality, for which CASA has no column.
    cal.total_quality_array, is_leakage = None, path.suffix.lower() == _CASA_LEAKAGES
    if not is_leakage:
        cal.quality_array = cal.quality_array * np.abs(cal.gain_array)
    cal.history += "\nIn this table the errors (PARAMERR) are absolute, as CASA's are."

    def write() -> None:
        cal.write_ms_cal(str(scratch))
        if is_leakage:
            _mark_as_leakages(scratch)

    with new_folder(path) as scratch:
        _write(write, cal, scratch, path)


def _mark_as_leakages(path: Path) -> None:
    """CASA's Df table is laid out as a bandpass, which pyuvdata writes; it has no Df of its own."""
    from casacore.tables import table

    with table(str(path), readonly=False, ack=False) as opened:
        opened.putkeyword("VisCal", "Df Jones")
        opened.putinfo(opened.info() | {"subType": "Df Jones"})
