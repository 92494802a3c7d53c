"""Choose the reader of a source."""

from pathlib import Path

from pyuvdata import UVData

from bayescal_ns.config.sections import Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.columns import DEFAULT_COLUMN
from bayescal_ns.observation.formats import expect_format
from bayescal_ns.observation.messages import label
from bayescal_ns.observation.readers.reader import Reader
from bayescal_ns.observation.readers.uvfits import UvfitsReader
from bayescal_ns.observation.readers.uvh5 import open_uvh5
from bayescal_ns.observation.readers.whole import ObjectReader, WholeFileReader

_FORMATS = ("uvh5", "uvfits", "miriad", "ms", "mir")
_WANTED = "visibilities (uvh5, uvfits, miriad, MS or a UVData)"


def open_reader(source: Source, key: str, column: str | None, notes: list[str]) -> Reader:
    """Read the header of a source. ``column`` is that of a Measurement Set."""
    name = label(source, key)
    kind = None if isinstance(source, UVData) else expect_format(source, key, _FORMATS, _WANTED)
    if column is not None and kind != "ms":
        raise BayesCalError(
            f"{name} is not a Measurement Set, so has no column {column}; "
            "remove [data] data_column or model_column, whichever names it"
        )
    if isinstance(source, UVData):
        return ObjectReader(source)
    path = Path(str(source))
    if kind == "ms":
        # Imported here, since python-casacore is optional.
        from bayescal_ns.observation.readers.ms import MeasurementSetReader

        return MeasurementSetReader(path, column or DEFAULT_COLUMN, name, notes)
    if kind == "uvfits":
        return UvfitsReader(path, name)
    if kind == "uvh5":
        return open_uvh5(path, name)
    return WholeFileReader(path, str(kind))
