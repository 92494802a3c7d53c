"""Why a raw sample is not used."""

from enum import IntEnum

import numpy as np

from bayescal_ns.arrays import Ints
from bayescal_ns.observation.readers.reader import Block


class Cause(IntEnum):
    """Why a sample is not used. The first that applies is the one counted."""

    NONE = 0
    ABSENT = 1
    FLAGGED = 2
    NOT_FINITE = 3
    ZERO = 4
    NSAMPLES = 5
    EXCLUDED = 6
    FLAG_FILE = 7
    STATUS = 8
    FEED = 9
    TIME = 10
    METAFITS = 11
    BAD_AUTO = 12
    NO_NOISE = 13


CAUSE_NAMES = {
    Cause.ABSENT: "absent from the file",
    Cause.FLAGGED: "flagged in the file",
    Cause.NOT_FINITE: "NaN or infinite",
    Cause.ZERO: "exactly zero",
    Cause.NSAMPLES: "nsamples not positive",
    Cause.EXCLUDED: "in exclude_mhz",
    Cause.FLAG_FILE: "in [data] flags",
    Cause.STATUS: "bad in antenna_status",
    Cause.FEED: "in exclude_antennas",
    Cause.TIME: "in exclude_jd",
    Cause.METAFITS: "flagged in the metafits",
    Cause.BAD_AUTO: "bad autocorrelation",
    Cause.NO_NOISE: "no noise estimate",
}
_CURES = {
    Cause.NSAMPLES: "if the data are sound, set nsample_array to 1",
    Cause.EXCLUDED: "narrow [data] exclude_mhz",
    Cause.TIME: "narrow [data] exclude_jd",
    Cause.BAD_AUTO: 'choose another [noise] type, such as "differences"',
    Cause.NO_NOISE: 'choose another [noise] type, such as "constant"',
}


def causes(block: Block) -> Ints:
    """Return the `Cause` of each sample of a block."""
    cause = np.zeros(block.values.shape, dtype=np.uint8)
    cause[~((block.nsamples > 0) & np.isfinite(block.nsamples))] = Cause.NSAMPLES
    cause[block.values == 0] = Cause.ZERO
    cause[~np.isfinite(block.values)] = Cause.NOT_FINITE
    cause[block.flags] = Cause.FLAGGED
    return cause


def count_causes(cause: Ints) -> dict[Cause, int]:
    """Count the samples lost to each cause that occurs."""
    lost = cause[cause != Cause.NONE]
    counts = {each: int(np.count_nonzero(lost == each)) for each in CAUSE_NAMES}
    return {each: count for each, count in counts.items() if count}


def explain_loss(counts: dict[Cause, int]) -> str:
    """Return "causes; cure" for a selection of which nothing is left."""
    listed = ", ".join(f"{CAUSE_NAMES[each]}: {count}" for each, count in counts.items())
    # The last cause took the samples that had survived the others, so its cure brings some back.
    cure = _CURES.get(max(counts, default=Cause.NONE), "choose other channels, times or files")
    return f"({listed}); {cure}"
