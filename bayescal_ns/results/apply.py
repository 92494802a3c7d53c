"""Write calibrated visibilities, and posterior draws of the gains."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pyuvdata import UVCal, UVData

from bayescal_ns.atomic import replacing
from bayescal_ns.calibration.files.resample import Resampler
from bayescal_ns.calibration.files.write import JONES_TERMS
from bayescal_ns.calibration.network import chunks
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.files import combine, read_visibilities
from bayescal_ns.observation.messages import quiet
from bayescal_ns.results import destinations, gains
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.rejections import Rejections
from bayescal_ns.results.visibility_file import FORMATS, assembling, write_visibilities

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
) -> list[Path]:
    """Calibrate ``visibilities``, or else the run's own data. Return the paths written."""
    output = output.expanduser()
    destinations.require_format(output, FORMATS)
    sources = list(visibilities) or _own_data(run)
    draw_paths = [_draw_path(output, index) for index in range(draws)]
    if draws > 0 and (extra := _draw_path(output, draws)).exists():
        raise BayesCalError(f"{extra}: earlier draws would mix with the new ones; remove them")
    for path in (output, *draw_paths):
        destinations.require_free(path, run, sources, overwrite)
    drawn = gains.gain_draws(run, draws, model, average, seed) if draws else iter(())

    calibrator = _Calibrator(run, model, average, hold_s)
    if len(sources) == 1:
        data = calibrator.read(sources[0])
        calibrator.sign(data, sources)
        write_visibilities(data, output, calibrator.notes)
    else:
        _write_in_turn(calibrator, sources, output)
    destinations.say([*calibrator.notes, *gains.doubts(run.ledger, model, average)])
    for path, draw in zip(draw_paths, drawn, strict=True):
        with replacing(path) as scratch, quiet():
            draw.write_calh5(scratch)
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

    def __init__(self, run: Finished, model: str | None, average: bool, hold_s: float) -> None:
        cal = gains.mean_gains(run.store, run.ledger, run.stored_gains(), model, average)
        self._resampler = Resampler(cal, hold_s, gains.has_oriented_feeds(run.ledger))
        self._stamp, self._whose = _stamp(run), gains.describe(run.ledger, model, average)
        self._rejections = Rejections(run)
        self._remarks: list[str] = []
        self._has_good_data = False
        self.notes: list[str] = []

    def read(self, source: Path) -> UVData:
        data = read_visibilities(source, _KEY, self.notes)
        if self._stamp in data.history:
            raise BayesCalError(
                f"{source} is calibrated with these gains already; give the raw data"
            )
        with quiet():
            cal, remarks = self._resampler.at(data, str(source))
        self._rejections.flag(cal)
        divide_by_gains(data, cal)
        self._has_good_data |= not data.flag_array.all()
        self._remarks += remarks
        self.notes += [f"{source}: {remark}" for remark in remarks]
        return data

    def sign(self, data: UVData, sources: Sequence[Path]) -> None:
        """Say in the history what was done to the files, unless that is nothing."""
        if not self._has_good_data:
            raise destinations.nothing_covered(sources[0], self._remarks)
        data.history += f"\nCalibration {self._stamp}. The gains are those of {self._whose}."
        data.history = destinations.with_notes(data.history, self._remarks)


def _write_in_turn(calibrator: _Calibrator, sources: Sequence[Path], output: Path) -> None:
    """Hold one file at a time. Each is read twice, as the header of the whole must come first."""
    headers, dtypes = [], []
    for source in sources:
        data = calibrator.read(source)
        headers.append(data.copy(metadata_only=True))
        dtypes.append(data.data_array.dtype)
        del data
    whole = combine(headers, _KEY)
    calibrator.sign(whole, sources)
    with assembling(whole, np.result_type(*dtypes), output, calibrator.notes) as mosaic:
        for source in sources:
            mosaic.add(calibrator.read(source), source)


def _draw_path(output: Path, index: int) -> Path:
    return output.with_name(f"{output.stem}.draw{index:03d}.calh5")


def _own_data(run: Finished) -> list[Path]:
    names = run.config["data"]["visibilities"]
    paths = [Path(name) for name in names if name not in run.ledger.skipped]
    for path in paths:
        if not path.exists():
            raise BayesCalError(
                f"{path}: the run's data are not on disk there; name the raw files after DIR"
            )
    return paths


def _stamp(run: Finished) -> str:
    """Return a mark for the history, which is the same for every run on these raw data."""
    fit = run.store.load_fit(next(iter(run.ledger.by_fit)))
    digest = hashlib.sha256(json.dumps(fit.fingerprint["visibilities"]).encode()).hexdigest()
    return f"bayescal-ns:{digest[:12]}"
