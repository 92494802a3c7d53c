"""Run the battery of docs/validation.md. It fails if an answer is wrong and carries no warning."""

import argparse
import sys
from collections import Counter

from battery import trial
from battery.cases import CASES
from studies.shared import table
from threadpoolctl import threadpool_limits

_COLUMNS = ("runs", "right", "right, warned", "wrong, warned", "wrong, passed")


def verdict(outcome: trial.Outcome) -> str:
    if outcome.evidence_is_right and outcome.posterior_is_right:
        return "right, warned" if outcome.warnings else "right"
    return "wrong, warned" if outcome.warnings else "wrong, passed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose names hold one of these")
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--engine", choices=("dynesty", "polychord"), default="dynesty")
    arguments, counts = parser.parse_args(), {kind: Counter[str]() for kind in CASES}
    for kind, cases in CASES.items():
        for name, make in cases.items():
            if arguments.words and not any(word in f"{kind}: {name}" for word in arguments.words):
                continue
            problem = make()
            for seed in arguments.seeds:
                with threadpool_limits(1):
                    found = trial.run(problem, seed, arguments.engine)
                counts[kind].update(["runs", verdict(found)])
                print(
                    f"{kind}: {name}, seed {seed}: {verdict(found)}; ln Z {found.offset:+.2f} ± "
                    f"{found.error:.2f}, posterior off by {found.misplaced:.2f}, "
                    f"{found.draws:.0f} draws, {found.seconds:.0f} s",
                    *(f"\n    {warning}" for warning in found.warnings),
                    flush=True,
                )
    counts["all"] = sum(counts.values(), Counter())
    rows = [[kind, *(count[column] for column in _COLUMNS)] for kind, count in counts.items()]
    print(table(["", *_COLUMNS], rows))
    sys.exit(counts["all"]["wrong, passed"] > 0)


if __name__ == "__main__":
    main()
