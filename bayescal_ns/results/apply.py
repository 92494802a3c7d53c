"""Write calibrated visibilities, and posterior draws of the gains."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pyuvdata import UVCal, UVData
from pyuvdata.utils import uvcalibrate

from bayescal_ns.atomic import new_folder, replacing
from bayescal_ns.errors import BayesCalError, one_line
from bayescal_ns.observation.files import read_visibilities
from bayescal_ns.observation.messages import quiet
from bayescal_ns.progress import log
from bayescal_ns.results import gains
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.text import printable

_FORMATS = (".uvh5", ".uvfits", ".ms")


def apply(
    run: Finished,
    visibilities: Sequence[Path],
    output: Path,
    *,
    model: str | None = None,
    average: bool = False,
    draws: int = 0,
    seed: int = 1,
    overwrite: bool = False,
) -> list[Path]:
    """Calibrate ``visibilities``, or else the run's own data. Return the paths written."""
    output = output.expanduser()
    if output.suffix.lower() not in _FORMATS:
        raise BayesCalError(f"{output}: unknown format; end the name in {', '.join(_FORMATS)}")
    sources = list(visibilities) or _own_data(run)
    draw_paths = [_draw_path(output, index) for index in range(draws)]
    if draws > 0 and (extra := _draw_path(output, draws)).exists():
        raise BayesCalError(f"{extra}: earlier draws would mix with the new ones; remove them")
    for path in (output, *draw_paths):
        _check_free(path, sources, overwrite)
    drawn = gains.gain_draws(run, draws, model, average, seed) if draws else iter(())
    cal = gains.mean_gains(run.store, run.ledger, run.stored_gains(), model, average)

    notes: list[str] = []
    data = read_visibilities(sources, "visibilities", notes)
    _calibrate(data, cal, _stamp(run), sources[0])
    data.history += f" The gains are those of {gains.describe(run.ledger, model, average)}."
    if data.flag_array.all():
        raise BayesCalError(f"{sources[0]}: nothing in it was fitted; give the data of this run")
    chosen = gains.choose(run.ledger, model, average)
    notes += [
        f"{kind.removesuffix('s')} on {row['model']} in {row['fit']}: {row[kind]}"
        for row in run.ledger.rows
        for kind in ("misfit", "warnings")
        if row.get(kind) and row["model"] in chosen[row["fit"]]
    ]
    for note in notes:
        log.warning("%s", printable(note))
    _write(data, output)
    for path, draw in zip(draw_paths, drawn, strict=True):
        with replacing(path) as scratch, quiet():
            draw.write_calh5(scratch)
    return [output, *draw_paths]


def _draw_path(output: Path, index: int) -> Path:
    return output.with_name(f"{output.stem}.draw{index:03d}.calh5")


def _own_data(run: Finished) -> list[Path]:
    paths = [Path(name) for name in run.config["data"]["visibilities"]]
    for path in paths:
        if not path.exists():
            raise BayesCalError(
                f"{path}: the run's data are not on disk there; name the raw files after DIR"
            )
    return paths


def _check_free(path: Path, sources: Sequence[Path], overwrite: bool) -> None:
    if not path.exists():
        return
    if any(source.exists() and path.samefile(source) for source in sources):
        raise BayesCalError(f"{path} is the raw data; choose another --output")
    if path.is_dir():
        raise BayesCalError(f"{path} is a folder, which is never replaced; choose another --output")
    if not overwrite:
        raise BayesCalError(f"{path} exists; choose another --output, or add --overwrite")


def _stamp(run: Finished) -> str:
    """Return a mark for the history, which is the same for every run on these raw data."""
    fit = run.store.load_fit(next(iter(run.ledger.by_fit)))
    digest = hashlib.sha256(json.dumps(fit.fingerprint["visibilities"]).encode()).hexdigest()
    return f"bayescal-ns:{digest[:12]}"


def _calibrate(data: UVData, cal: UVCal, stamp: str, source: Path) -> None:
    if stamp in data.history:
        raise BayesCalError(f"{source} is calibrated with these gains already; give the raw data")
    try:
        with quiet():
            # uvcalibrate takes each baseline's rows to be in time order, without checking.
            order = np.argsort(data.time_array, kind="stable")
            data.reorder_blts(order)
            uvcalibrate(data, cal, uvd_pol_convention=data.pol_convention or cal.pol_convention)
            data.reorder_blts(np.argsort(order))
            # Rounding leaves autocorrelations with imaginary parts, which no writer accepts.
            data.check(check_autos=True, fix_autos=True)
    except (ValueError, NotImplementedError) as error:
        cause = one_line(error).split(". ")[0].rstrip(".")
        raise BayesCalError(
            f"{source}: the gains do not apply to it ({cause}); give the data of this run"
        ) from error
    data.history += f"\nCalibration {stamp}."


def _write(data: UVData, path: Path) -> None:
    kind = path.suffix.lower()
    drifting = any(each["cat_type"] == "unprojected" for each in data.phase_center_catalog.values())
    staging = new_folder if kind == ".ms" else replacing
    try:
        with quiet(), staging(path) as scratch:
            if kind == ".uvh5":
                data.write_uvh5(str(scratch))
            elif kind == ".uvfits":
                data.write_uvfits(str(scratch), force_phase=True)
            else:
                data.write_ms(str(scratch), force_phase=True)
    except (BayesCalError, MemoryError):
        raise
    except Exception as error:  # each writer refuses in its own way
        raise BayesCalError(
            f"{path}: pyuvdata cannot write these data as {kind[1:]} ({one_line(error)}); "
            "end the name in .uvh5"
        ) from error
    if drifting and kind != ".uvh5":
        log.warning("%s: this format needs a phase centre; it is the zenith at the start", path)
