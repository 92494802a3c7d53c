"""astropy's own table of the Earth's orientation, read in a twentieth of the time.

pyuvdata needs it for every sidereal time, and astropy takes longer to parse it than we to fit a
small array.
"""

from functools import cache
from pathlib import Path

import numpy as np
from astropy import units
from astropy.utils import iers

_UNITS = {"MJD": "d", "PM_x": "arcsec", "PM_y": "arcsec", "UT1_UTC": "s"}
_UNITS |= {"dX_2000A": "arcsec", "dY_2000A": "arcsec"}
_RAPID_COLUMNS = (
    (7, 15, 1),
    (18, 27, 1),
    (37, 46, 1),
    (58, 68, 1),
    (97, 106, 1e-3),
    (116, 125, 1e-3),
)
"""Where each lies in a line of finals2000A, and the factor to its unit."""


@cache
def bundled_table() -> iers.IERS:
    """Return the final values (IERS B), followed by the rapid ones and predictions (IERS A)."""
    final = np.loadtxt(iers.IERS_B_FILE, usecols=range(4, 10))
    lines = Path(iers.IERS_A_FILE).read_text().splitlines()
    later = (line for line in lines if line[58:68].strip() and float(line[7:15]) > final[-1, 0])
    rapid = [[float(line[a:b].strip() or 0) * k for a, b, k in _RAPID_COLUMNS] for line in later]
    columns = np.vstack([final, *rapid]).T
    named = zip(_UNITS.items(), columns, strict=True)
    return iers.IERS({name: column * units.Unit(unit) for (name, unit), column in named})
