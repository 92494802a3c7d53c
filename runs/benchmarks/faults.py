"""Put random faults into observations, and count the runs that give wrong gains without a word.

`faulty` takes the kinds in turn, and draws all else from the seed. Even seeds take a simulation
from fftvis and hera_sim, and odd ones a bright, complete sky. `clean` runs the former as they are.
"""

import argparse
import logging
import tempfile
from collections import Counter
from pathlib import Path

from faulty import clean
from faulty.trial import Outcome, calibrate, draw


def outcome_of(scene: clean.Scene) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        return calibrate(scene, Path(folder))


def show(seed: int, title: str, outcome: Outcome) -> None:
    figures = f"worst {outcome.worst:.1f}σ, {outcome.beyond:.1%} beyond, {outcome.kept:.0%} kept"
    figures += f", flux scale {outcome.scale:.3f}"
    said = [*outcome.flags[:3], *filter(None, [outcome.said])]
    print(
        f"{seed:3d} {title}; {figures}", *(each[:230] for each in said), sep="\n      ", flush=True
    )


def faulty(seed: int) -> str:
    scene, kind, injected = draw(seed)
    outcome = outcome_of(scene)
    verdict = outcome.verdict(injected.cause)
    show(seed, f"{verdict}: {kind}, {injected.what}", outcome)
    return verdict


def untouched(seed: int) -> str:
    outcome = outcome_of(clean.realistic(seed))
    verdict = "FLAGGED" if outcome.kept < 1 else "MISFIT" if outcome.said else "clean"
    show(seed, verdict, outcome)
    return verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("faulty", "clean"))
    parser.add_argument("--seeds", type=int, nargs="+")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    measure, count = (faulty, 100) if options.study == "faulty" else (untouched, clean.N_REALISTIC)
    print(dict(Counter(map(measure, options.seeds or range(count)))))


if __name__ == "__main__":
    main()
