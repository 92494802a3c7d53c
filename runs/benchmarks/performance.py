"""Measure speed and memory: python runs/benchmarks/performance.py [NAME ...]

With no name every benchmark runs. docs/ has the main results.
"""

import argparse
import json
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

NAMES = ("reference", "calls", "relative", "kills", "neighbours")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is named {unknown.pop()}")
    output = Path(__file__).parent / "output"
    output.mkdir(exist_ok=True)
    for name in names:
        benchmark = import_module(f"timings.{name}")
        with threadpool_limits(1):
            text = json.dumps(benchmark.measure(), indent=1, default=float)
        (output / f"{name}.json").write_text(text)
        print(name, text, flush=True)


if __name__ == "__main__":
    main()
