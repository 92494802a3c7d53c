"""Write a run's gains in the formats of other programs."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from pyuvdata import UVCal, UVData

from bayescal_ns.arrays import Floats
from bayescal_ns.atomic import new_folder, replacing
from bayescal_ns.calibration.files.resample import Resampler
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, SAME_TIME_DAYS
from bayescal_ns.observation.files import combine, read_visibilities
from bayescal_ns.observation.messages import label, quiet
from bayescal_ns.results import destinations, gains
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.rejections import Rejections

_KEY = "--for"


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
    destinations.require_format(output, _WRITERS)
    given = [for_data] if isinstance(for_data, str | PathLike | UVData) else for_data
    sources = [Path(s).expanduser() if isinstance(s, str | PathLike) else s for s in given]
    if hold_s and not sources:
        raise BayesCalError("--hold moves gains to the times of other data; name those with --for")
    raw = [source for source in sources if isinstance(source, Path)]
    destinations.require_free(output, run, raw, overwrite)

    cal = gains.mean_gains(run.store, run.ledger, run.stored_gains(), model, average)
    notes: list[str] = []
    if sources:
        resampler = Resampler(cal, hold_s, gains.has_oriented_feeds(run.ledger))
        metadata = combine([_read_header(source, notes) for source in sources], _KEY)
        name = label(sources[0], _KEY) if len(sources) == 1 else _KEY
        history = cal.history
        with quiet():
            cal, remarks = resampler.at(metadata, name)
        Rejections(run).flag(cal)
        if cal.flag_array.all():
            raise destinations.nothing_covered(name, remarks)
        cal.history = destinations.with_notes(history, remarks)
        notes += [f"{name}: {remark}" for remark in remarks]
    _WRITERS[output.suffix.lower()](cal, output)
    destinations.say([*notes, *gains.doubts(run.ledger, model, average)])
    return output


def _read_header(source: Any, notes: list[str]) -> UVData:
    if isinstance(source, UVData):
        header = source.copy(metadata_only=True)
    else:
        header = read_visibilities(source, _KEY, notes, read_data=False)
    header.remove_flex_pol()
    return header


def _write_calh5(cal: UVCal, path: Path) -> None:
    with replacing(path) as scratch, destinations.writing(path, ".calh5"):
        cal.write_calh5(scratch)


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


def _evened(values: Floats, round_off: float, name: str, path: Path) -> tuple[Floats, float]:
    """Return an axis without its round-off, and its step, which is NaN for a single value."""
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    if np.abs(values - even).max() > round_off:
        raise BayesCalError(
            f"{path}: calfits needs evenly spaced {name}, and these are not; write one for each "
            "even part of the data with --for, or end the name in .calh5"
        )
    return even, float(step)


def _write_casa_table(cal: UVCal, path: Path) -> None:
    """pyuvdata conjugates the gains, since CASA's baselines point the other way."""
    cal.quality_array = cal.quality_array * np.abs(cal.gain_array)
    cal.history += "\nIn this table the errors (PARAMERR) are absolute, as CASA's are."
    with new_folder(path) as scratch, destinations.writing(path, ".calh5"):
        cal.write_ms_cal(str(scratch))


_WRITERS = {
    ".calh5": _write_calh5,
    ".calfits": _write_calfits,
    ".bcal": _write_casa_table,
    ".cal": _write_casa_table,
    ".ms": _write_casa_table,
}
