"""Write files so that a reader sees the old one or the new one, never a part."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayescal_ns.errors import BayesCalError


def cannot_write(path: Path, error: OSError) -> BayesCalError:
    cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
    return BayesCalError(
        f"{path}: cannot write it ({cause}); make room or grant access, "
        "and run the same command again"
    )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path to write, which then takes the place of ``path``."""
    scratch = path.with_name(f".partial-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.unlink(missing_ok=True)
        yield scratch
        with scratch.open("rb") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        if scratch.is_file():
            scratch.unlink()


def require_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise BayesCalError(f"{folder} exists and is not empty; choose another --output")


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Give a scratch path at which to build a folder, which appears only once it is whole."""
    require_unused(folder)
    scratch = folder.with_name(f".partial-{folder.name}")
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(folder)
    except OSError as error:
        raise cannot_write(folder, error) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False, ensure_ascii=False) + "\n")
