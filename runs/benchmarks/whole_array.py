"""Compare our gains with hera_cal's: python runs/benchmarks/whole_array.py CASE...

It needs the extra `benchmarks`. Observations and results are kept in output/arrays/, and the table
shows all that are kept. Delete an observation's folder to make it anew.
"""

import argparse

from arrays.cases import CASES, TRUE_GAINS, Setup
from arrays.contenders import PEERS, run_ours, run_peer, store, stored
from arrays.table import table
from threadpoolctl import threadpool_limits


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES, metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--only", choices=("peers", *PEERS, "ours"), help="run no others")
    parser.add_argument("--again", action="store_true", help="run even if a result is kept")
    parser.add_argument("--quick", action="store_true", help="passed on to `run`")
    parser.add_argument("--models", nargs="+", default=[], metavar="NAME", help="likewise")
    parser.add_argument("--no-errors", action="store_true", help="drop init's error terms")
    return parser.parse_args()


def ensure_observation(setup: Setup) -> None:
    if (setup.folder / TRUE_GAINS).exists():
        return
    from arrays.observation import write_observation  # the simulators are slow to import

    with threadpool_limits(1):
        write_observation(setup)


def main() -> None:
    args = arguments()
    options = ["--quick"] if args.quick else []
    ours = "-".join(["ours", *(["quick"] if args.quick else []), *args.models])
    if args.no_errors:
        ours += "-no-errors"
    if args.models:
        options += ["--models", *args.models]
    names = {None: [*PEERS, ours], "peers": PEERS, "ours": [ours]}.get(args.only, [args.only])

    setups = [setup for case in args.cases for setup in CASES[case]]
    for setup in setups:
        ensure_observation(setup)
        folder = setup.folder
        for name in names:
            if args.again or name not in stored(folder):
                if name in PEERS:
                    result = run_peer(name, folder)
                else:
                    result = run_ours(name, folder, options, args.no_errors)
                store(name, folder, result)
    print(table({setup.name: stored(setup.folder) for setup in setups}))


if __name__ == "__main__":
    main()
