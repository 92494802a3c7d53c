"""Measure joined jobs: python runs/benchmarks/joined.py CASE...

It needs the extra `benchmarks`. Observations and runs are kept in output/nights/; delete them to
measure afresh.
"""

import argparse

from nights import cadence, hours, sizes, spectra, windows
from threadpoolctl import threadpool_limits

CASES = {
    "windows": windows.main,
    "spectra": spectra.main,
    "hours": hours.main,
    "depth": hours.depth,
    "band": cadence.band,
    "wide": cadence.wide,
    "files": sizes.files,
    "cadence": cadence.main,
    "headers": cadence.headers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES, metavar="CASE", help=", ".join(CASES))
    with threadpool_limits(1):
        for case in parser.parse_args().cases:
            CASES[case]()
