"""Tell a file's format from its content, since real files have all manner of extensions."""

from importlib.util import find_spec
from math import ceil
from os import PathLike
from pathlib import Path

import h5py
from astropy.io import fits

from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.messages import label, reading

MWAOCAL = b"MWAOCAL\0"
"""The start of mwa-reduce's solutions."""


def file_format(source: Source, key: str) -> str:
    """Return pyuvdata's name for the format of a file or folder, whatever its extension."""
    path = Path(str(source))
    if not path.exists():
        raise BayesCalError(f"{label(path, key)} does not exist; check the path")
    with reading(path, key):
        found = _folder_format(path) if path.is_dir() else _single_file_format(path)
    if found is None:
        raise BayesCalError(
            f"{label(path, key)} is empty or in no known format; "
            "give uvh5, uvfits, miriad or a Measurement Set, or calh5 or calfits for gains"
        )
    if found in ("ms", "ms_cal") and find_spec("casacore") is None:
        raise BayesCalError(
            f"{label(path, key)} is a CASA table, which needs python-casacore; "
            "run pip install python-casacore"
        )
    return found


def expect_format(source: Source, key: str, formats: tuple[str, ...], wanted: str) -> str:
    """Return the format of a file, which must be one of ``formats``, described as ``wanted``."""
    if not isinstance(source, str | PathLike):
        raise BayesCalError(f"{label(source, key)} is of the wrong kind; give {wanted}")
    kind = file_format(source, key)
    if kind not in formats:
        raise BayesCalError(f"{label(source, key)} is a {kind} file; give {wanted}")
    return kind


def _folder_format(path: Path) -> str | None:
    if (path / "vartable").exists():
        _check_miriad_complete(path)
        return "miriad"
    if (path / "sch_read").exists():
        return "mir"
    if (path / "table.info").exists():
        return "ms_cal" if b"Calibration" in (path / "table.info").read_bytes() else "ms"
    return None


def _check_miriad_complete(path: Path) -> None:
    """On meeting the end of a file the miriad library ends the process, so compare sizes first."""
    from pyuvdata.uvdata.aipy_extracts import _miriad

    if not all((path / name).exists() for name in ("header", "visdata")):
        raise EOFError("the folder is truncated")
    dataset = _miriad.UV(str(path), "old", "r")
    stated = {}
    try:
        for name in ("vislen", "ncorr"):
            item = dataset.haccess(name, "read")
            kind, offset = _miriad.hread_init(item)
            stated[name] = _miriad.hread(item, offset, kind)[0]
            _miriad.hdaccess(item)
    except OSError:  # an old file, which states no sizes
        return
    finally:
        dataset.close()
    # vislen is rounded up to 8 bytes, and 31 flags share 4 bytes.
    least = {"visdata": stated["vislen"] - 7, "flags": 4 + 4 * ceil(stated["ncorr"] / 31)}
    for name, size in least.items():
        if (path / name).exists() and (path / name).stat().st_size < size:
            raise EOFError(f"{name} is truncated")


def _single_file_format(path: Path) -> str | None:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            if "Data/visdata" in file:
                return "uvh5"
            return "calh5" if "Header/cal_type" in file else None
    with path.open("rb") as stream:
        start = stream.read(9)
    if start.startswith(MWAOCAL):
        return "mwaocal"
    if not start.startswith((b"SIMPLE  =", b"\x1f\x8b")):
        return None
    header = fits.getheader(path)
    if header.get("GROUPS"):
        return "uvfits"
    if "CALTYPE" in header:
        return "calfits"
    with fits.open(path) as file:
        return "hyperdrive" if "SOLUTIONS" in file else None
