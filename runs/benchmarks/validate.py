"""Run the studies of docs/validation.md, print their tables and redraw their figures.

Each seed's result is kept in runs/benchmarks/output/, so a repeated call resumes. Delete a study's
folder there to measure it afresh.
"""

import argparse
from importlib import import_module

from studies.shared import FIGURES, OUTPUT, save
from threadpoolctl import threadpool_limits

STUDIES = ("ripple", "coverage", "calibration")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--seeds", type=int, help="figures then go to output/, not to docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no study is called {min(unknown)}; choose from {', '.join(STUDIES)}")
    if arguments.seeds is not None and arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    for name in arguments.studies or STUDIES:
        study = import_module(f"studies.{name}")
        with threadpool_limits(1):
            text, figure = study.report(arguments.seeds or study.SEEDS)
        print(f"\n## {name}\n\n{text}\n", flush=True)
        if figure:
            save(figure, path := (OUTPUT if arguments.seeds else FIGURES) / f"{name}.png")
            print(f"Figure: {path}", flush=True)


if __name__ == "__main__":
    main()
