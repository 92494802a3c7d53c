"""What the commands that write gains and calibrated data have in common."""

import traceback
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

from bayescal_ns.errors import BayesCalError, one_line
from bayescal_ns.notes import once_each
from bayescal_ns.observation.messages import quiet
from bayescal_ns.progress import log
from bayescal_ns.results.finished import Finished
from bayescal_ns.results.store import GAINS
from bayescal_ns.results.text import printable

_FITS_NAME_LENGTH = 8


def require_format(path: Path, suffixes: Collection[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise BayesCalError(f"{path}: unknown format; end the name in {', '.join(suffixes)}")


def require_free(
    paths: Sequence[Path], run: Finished, raw: Sequence[Path], overwrite: bool
) -> None:
    """Refuse a path that would cost the user a file. No input is replaced, even on request."""
    if not (taken := [path for path in paths if path.exists()]):
        return
    kept = dict.fromkeys(_files_named(run.config), "an input of the run")
    kept |= dict.fromkeys(raw, "the raw data") | {run.root / GAINS: "part of the run"}
    by_inode = {_inode(source): what for source, what in kept.items() if source.exists()}
    for path in taken:
        if what := by_inode.get(_inode(path)):
            raise BayesCalError(f"{path} is {what}; choose another --output")
        if path.is_dir():
            raise BayesCalError(
                f"{path} is a folder, which is never replaced; choose another --output"
            )
        if not overwrite:
            raise BayesCalError(f"{path} exists; choose another --output, or add --overwrite")


def _inode(path: Path) -> tuple[int, int]:
    return path.stat().st_dev, path.stat().st_ino


def _files_named(setting: Any) -> Iterator[Path]:
    """Yield the paths in a resolved configuration, where all are absolute."""
    if isinstance(setting, dict | list):
        for each in setting.values() if isinstance(setting, dict) else setting:
            yield from _files_named(each)
    elif isinstance(setting, str) and Path(setting).is_absolute():
        yield Path(setting)


@contextmanager
def writing(path: Path, safe_suffix: str) -> Iterator[None]:
    """Turn a writer's refusal into one line, which names the format that holds anything."""
    try:
        with quiet(), redirect_stdout(StringIO()):  # pyuvdata prints that it phases
            yield
    except (BayesCalError, MemoryError, OSError):
        raise
    except Exception as error:  # each writer refuses in its own way
        # An open CASA table ends the process if its folder is removed first.
        traceback.clear_frames(error.__traceback__)
        raise BayesCalError(
            f"{path}: pyuvdata cannot write this as {path.suffix[1:]} ({one_line(error)}); "
            f"end the name in {safe_suffix}"
        ) from error


def cut_names(names: Sequence[str], kind: str) -> Iterator[str]:
    """Say what a FITS table of antennas loses."""
    if any(len(name) > _FITS_NAME_LENGTH for name in names):
        left = len({name[:_FITS_NAME_LENGTH] for name in names})
        alike = f", which leaves {left} distinct of {len(names)}" if left < len(names) else ""
        yield (
            f"{kind} cuts antenna names to {_FITS_NAME_LENGTH} characters{alike}; "
            "match its antennas by number"
        )


def with_notes(history: str, notes: Iterable[str]) -> str:
    """Add each note once. The result is the plain ASCII that pyuvdata's writers need."""
    history += "".join(f"\nNote: {printable(note)}." for note in dict.fromkeys(notes))
    return history.expandtabs().encode("ascii", "backslashreplace").decode()


def say(
    notes: Iterable[str], files: Iterable[object], doubts: Iterable[str], run: Finished
) -> None:
    """``doubts`` are the run's misfits and warnings, whose figures matter."""
    for note in *once_each(notes, files), *once_each(doubts, run.ledger.by_fit, exact=True):
        log.warning("%s", printable(note))


def nothing_covered(label: object, notes: Iterable[str]) -> BayesCalError:
    causes = "; ".join(dict.fromkeys(notes)) or "nothing in it was fitted"
    return BayesCalError(
        f"{label}: the gains do not apply to it ({causes}); give data that the run covers, or for "
        "nearby times add --hold"
    )
