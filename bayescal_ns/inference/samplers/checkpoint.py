"""Keep PolyChord's resume file in a form that shows damage.

PolyChord ends the process on a resume file that it cannot parse, and believes any that it can. So
it is only ever given the content of a zip file, whose checksum vouches for it.
"""

from pathlib import Path
from zipfile import ZipFile

from bayescal_ns.atomic import replacing
from bayescal_ns.inference.samplers.libchord import FILE_ROOT
from bayescal_ns.progress import log

_RESUME = f"{FILE_ROOT}.resume"
_CHECKPOINT = "checkpoint.zip"


def save_checkpoint(folder: Path) -> None:
    """Keep the resume file that PolyChord has just written."""
    with (
        replacing(folder / _CHECKPOINT) as scratch,
        ZipFile(scratch, "w", strict_timestamps=False) as archive,
    ):
        archive.write(folder / _RESUME, _RESUME)


def restore_checkpoint(folder: Path) -> None:
    """Leave the resume file that was last kept, or none."""
    checkpoint, resume = folder / _CHECKPOINT, folder / _RESUME
    if not (checkpoint.exists() or resume.exists()):
        return
    try:
        with ZipFile(checkpoint) as archive:
            content = archive.read(_RESUME)
    except Exception as error:  # a damaged file can make a reader raise anything
        log.warning("%s: unreadable (%r); the sampler starts again", checkpoint, error)
        resume.unlink(missing_ok=True)
        checkpoint.unlink(missing_ok=True)
        return
    with replacing(resume) as scratch:
        scratch.write_bytes(content)
