"""Hold `check`'s estimates against the real job, for any configurations, on one core."""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from timings.commands import run_command, timed

_ONE_CORE = ["taskset", "--cpu-list"]
_LIMITED = ["prlimit", f"--as={4 * 2**30}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", type=Path, nargs="+", metavar="CONFIG")
    parser.add_argument("--core", default="0")
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    options = parser.parse_args()
    for number, config in enumerate(options.configs):
        check = [*_LIMITED, sys.executable, "-m", "bayescal_ns", "check", str(config)]
        said = subprocess.check_output(check, text=True).splitlines()[-1]
        minutes, gigabytes = map(float, re.findall(r"([\d.]+) (?:minutes|GB)", said))
        with tempfile.TemporaryDirectory() as scratch:
            output = (options.keep or Path(scratch)) / f"{number}-{config.stem}"
            true = timed([*_ONE_CORE, options.core, *run_command(config, output, report=True)])
        print(
            f"{config}: estimated {60 * minutes:.0f} s and {gigabytes} GB; "
            f"took {true['cpu_s']:.0f} s and {true['peak_gb']:.1f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
