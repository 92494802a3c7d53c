"""Read the posterior of the missing sky, and of the known sources' fluxes."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.results.store import FLUX_CORRECTIONS, MISSING_SKY, Store, damaged
from bayescal_ns.results.text import spreadsheet_safe

if TYPE_CHECKING:
    from pandas import DataFrame


class SkyMap(NamedTuple):
    """HEALPix maps in kelvin, in ICRS and RING order; NaN where the array did not look."""

    mean: Floats
    error: Floats
    frequency_hz: float
    model: str


def has(store: Store, key: str, file: str) -> bool:
    return store.sky_model(key) is not None and (store.fit_folder(key) / file).exists()


def _locate(store: Store, key: str, file: str, cure: str) -> tuple[Path, str]:
    if not has(store, key, file):
        raise BayesCalError(f"{store.fit_folder(key)} holds no {file}; {cure}")
    return store.fit_folder(key) / file, str(store.sky_model(key))


def sky_map(store: Store, key: str) -> SkyMap:
    import healpy

    cure = 'fit a model that has a spectrum, with the dense covariance and a prior other than "red"'
    path, model = _locate(store, key, MISSING_SKY, cure)
    try:
        maps, header = healpy.read_map(path, field=(0, 1), h=True, dtype=float)
    except (OSError, ValueError, TypeError, IndexError):
        raise damaged(path) from None
    mean, error = np.where(healpy.mask_bad(maps), np.nan, maps)
    return SkyMap(mean, error, float(dict(header)["FREQ"]), model)


def flux_corrections(store: Store, key: str) -> "DataFrame":
    from pandas import read_csv

    cure = 'they are kept where the best model with a sky has the sky_prior "flux_errors"'
    path, model = _locate(store, key, FLUX_CORRECTIONS, cure)
    try:
        table = read_csv(path, converters={"name": _as_named}, index_col=False).set_index("name")
    except (ValueError, KeyError):
        raise damaged(path) from None
    table.attrs["model"] = model
    return table


def _as_named(cell: str) -> str:
    """Undo the guard against spreadsheet formulas."""
    return cell[1:] if spreadsheet_safe(cell[1:]) == cell else cell
