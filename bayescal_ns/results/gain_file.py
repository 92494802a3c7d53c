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
from bayescal_ns.calibration.files.write import bytes_of
from bayescal_ns.errors import BayesCalError
from bayescal_ns.guarded import guarded
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS
from bayescal_ns.observation.columns import DEFAULT_COLUMN
from bayescal_ns.observation.files import combine
from bayescal_ns.observation.messages import quiet
from bayescal_ns.observation.repairs import BACKWARD
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.results import destinations, gains
from bayescal_ns.results.coverage import Coverage
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.raw_files import RawFiles

_KEY = "--for"
_CASA = (".bcal", ".cal", ".ms")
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
) -> Path:
    """``for_data`` is one visibility file or object, or any number of them."""
    output = output.expanduser()
    destinations.require_format(output, (".calh5", ".calfits", *_CASA))
    kind = output.suffix.lower()
    given = [for_data] if isinstance(for_data, str | PathLike | UVData) else for_data
    sources = [Path(s).expanduser() if isinstance(s, str | PathLike) else s for s in given]
    if hold_s and not sources:
        raise BayesCalError("--hold moves gains to the times of other data; name those with --for")
    raw = [source for source in sources if isinstance(source, Path)]
    destinations.require_free(output, run, raw, overwrite)

    cal = gains.mean_gains(run.store, run.ledger, run.stored_gains(), model, average)
    notes: list[str] = []
    files, coverage = RawFiles(run, cal, _KEY, notes), Coverage(run, cal, hold_s)
    stored = [files.open(source) for source in sources]
    if stored:
        cal = _on_axes_of(stored, cal, coverage, notes)
    elif (coverage.is_joined or kind in _CASA) and not files.absent:
        stored = [files.open(path) for path in files.own]
    if coverage.is_joined and not sources:
        cal = _on_own_times(stored, cal, coverage, kind, notes)
        notes += files.left_out()
    if files.column.upper() != DEFAULT_COLUMN:
        notes.append(f"these gains calibrate the column {files.column}, and not {DEFAULT_COLUMN}")
    if names := coverage.rejected_baselines(cal.time_array):
        notes.append(
            f"the run rejected samples of {len(names)} baseline(s), such as "
            f"{', '.join(names[:_NAMED])}; no gain file can flag those, but apply does"
        )
    if kind == ".calfits":
        notes += destinations.cut_names(cal.telescope.antenna_names, "calfits")
        _write_calfits(cal, output)
    elif kind in _CASA:
        _write_casa_table(cal, output, _is_reversed(stored, run))
    else:
        with replacing(output) as scratch:
            _write(lambda: cal.write_calh5(scratch), cal, scratch, output)
    doubts = gains.doubts(run.ledger, model, average)
    destinations.say(notes, [*sources, *files.own], doubts, run)
    return output


def _on_axes_of(
    stored: Sequence[StoredVisibilities], own: UVCal, coverage: Coverage, notes: list[str]
) -> UVCal:
    name = stored[0].label if len(stored) == 1 else "the data"
    cal, remarks = coverage.gains_for(combine([each.metadata for each in stored], _KEY), name)
    if cal.flag_array.all():
        raise destinations.nothing_covered(name, remarks)
    cal.history = destinations.with_notes(own.history, remarks)
    notes += [f"{name}: {remark}" for remark in remarks]
    return cal


def _on_own_times(
    stored: Sequence[StoredVisibilities],
    own: UVCal,
    coverage: Coverage,
    kind: str,
    notes: list[str],
) -> UVCal:
    """Move a joined run's gains from its few stored times to those of its raw files."""
    obstacle = "its raw files are not on disk"
    if stored:
        times = np.unique(np.concatenate([each.times_jd for each in stored]))
        if kind != ".calfits" or _is_even(times, SAME_TIME_DAYS):
            return _on_axes_of(stored, own, coverage, notes)
        obstacle = "calfits cannot hold its raw files' uneven times"
    notes.append(
        f"the gains are at {own.Ntimes} times of the run's own, with no flags for what it "
        f"rejected, as {obstacle}; write a file --for each raw file that you will calibrate"
    )
    return own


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
    steps = {"CDELT3": time_step, "CDELT4": freq_step}
    with replacing(path) as scratch, destinations.writing(path, ".calh5"):
        cal.write_calfits(str(scratch))
        # pyuvdata rounds the steps, and the error adds up along the axis.
        with fits.open(scratch, mode="update") as file:
            file[0].header.update({key: step for key, step in steps.items() if np.isfinite(step)})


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
    cal.quality_array, cal.total_quality_array = cal.quality_array * np.abs(cal.gain_array), None
    cal.history += "\nIn this table the errors (PARAMERR) are absolute, as CASA's are."
    with new_folder(path) as scratch:
        _write(lambda: cal.write_ms_cal(str(scratch)), cal, scratch, path)
