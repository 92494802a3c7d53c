"""Which column of a Measurement Set each key reads, and that no source is its own model."""

from pathlib import Path

from bayescal_ns.config.sections import DataSettings, Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.formats import file_format
from bayescal_ns.observation.messages import label

DEFAULT_COLUMN = "DATA"
_MODEL_COLUMN = "MODEL_DATA"


def model_column(source: Source, settings: DataSettings, key: str, notes: list[str]) -> str | None:
    """Return the column to read of one source of the model, or None for the default."""
    if not any(_is_same(source, each) for each in settings.visibilities):
        return settings.model_column
    if not isinstance(source, Path) or file_format(source, key) != "ms":
        raise BayesCalError(
            f"{label(source, key)} is also the data, which would be fitted to themselves; "
            "give model visibilities of the sky, or set [sky] known instead"
        )
    column = settings.model_column or _MODEL_COLUMN
    if column.upper() == (settings.data_column or DEFAULT_COLUMN).upper():
        raise BayesCalError(
            f"{label(source, key)} is also the data, and its column {column} would be fitted to "
            "itself; set [data] data_column and model_column to different columns"
        )
    if settings.model_column is None:
        notes.append(f"{label(source, key)}: it is also the data, so its {column} is the model")
    return column


def _is_same(first: Source, second: Source) -> bool:
    if isinstance(first, Path) and isinstance(second, Path):
        return first.exists() and second.exists() and first.samefile(second)
    return first is second
