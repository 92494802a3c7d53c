"""Run `check` on every visibility file of hera-calibration and hera-qm, and count the outcomes.

Each file is checked in both modes on its best channels. Its model is its real one where the
package has that, and otherwise a rescaled copy. An outcome that is not listed here is a failure.
"""

import argparse
import sys
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from pyuvdata import UVData

import bayescal_ns
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.files import read_visibilities
from bayescal_ns.observation.formats import file_format

_PACKAGES = ("hera_cal", "hera_qm")
_FORMATS = ("uvh5", "uvfits", "miriad", "ms")
_MODES = {"sky": {"gain_prior": "antenna"}, "redundant": {}}
_REAL_MODELS = {
    f"zen.2458098.45361.HH.uvh5_downselected{end}": f"zen.2458042.*.uvRXLS.uvh5_downselected{end}"
    for end in ("", "_redavg")
}
_CHANNELS = 8
"""Enough to estimate the noise, and few enough to check every file in minutes."""
_NOISES = ({"type": "autos"}, {"type": "differences"}, {"type": "constant", "sigma": 1.0})
"""Tried in turn, for as long as a refusal advises another."""
_CAUSES = {
    "but data of shape": "header and data differ in size",
    "has no cross-correlations": "autocorrelations only",
    "holds only": "cross-hand polarisation only",
    "no usable sample (flagged in the file": "wholly flagged",
    "gives no dish diameter": "no dish diameter",
    "averaged over different times": "averaged by baseline",
    "uvw and its antenna positions disagree": "uvw and positions disagree",
    "its antenna positions put": "impossible positions",
    "lie on one lattice": "antennas off the lattice",
    "too little redundancy": "too little redundancy",
}
_UNEXPLAINED = "UNEXPLAINED"


def visibility_files() -> list[Path]:
    """Return the packages' files whose content is visibilities, whatever their names."""
    found = []
    for package in _PACKAGES:
        for path in sorted((Path(find_spec(package).origin).parent / "data").rglob("*")):
            try:
                if file_format(path, "file") in _FORMATS:
                    found.append(path)
            except BayesCalError as error:
                if "no known format" not in str(error):
                    found.append(path)
    return found


def best_band_mhz(data: UVData) -> list[float]:
    """Return the run of channels with the most good samples; of equals, the most central."""
    good = ~data.flag_array & (data.data_array != 0) & (data.nsample_array > 0)
    order, width = np.argsort(data.freq_array), min(_CHANNELS, data.Nfreqs)
    per_channel = good[data.ant_1_array != data.ant_2_array].sum(axis=(0, 2))[order]
    counts = np.convolve(per_channel, np.ones(width), "valid")
    best = np.flatnonzero(counts == counts.max())
    start = best[np.argmin(np.abs(best - len(counts) / 2))]
    return (data.freq_array[order][[start, start + width - 1]] / 1e6).tolist()


def data_table(path: Path) -> dict:
    """Return ``[data]`` for one file."""
    try:
        copy = read_visibilities(path, "file")
    except BayesCalError:
        # `check` meets the same fault before it looks for the model.
        return {"visibilities": path, "model": "never read"}
    copy.data_array *= 2
    model = sorted(path.parent.glob(_REAL_MODELS[path.name])) if path.name in _REAL_MODELS else copy
    return {"visibilities": path, "model": model, "frequency_mhz": best_band_mhz(copy)}


def outcome(data: dict, mode: str) -> tuple[str, str]:
    """Return "accepted" or the cause of the refusal, and the noise type or the message."""
    config = {"data": data, "calibration": {"mode": mode}, "models": {"standard": _MODES[mode]}}
    for noise in _NOISES:
        try:
            bayescal_ns.check(config | {"noise": noise})
            return "accepted", noise["type"]
        except BayesCalError as error:
            message = str(error)
        if "choose another" not in message:
            break
    return next(
        (cause for text, cause in _CAUSES.items() if text in message), _UNEXPLAINED
    ), message


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="*", help="only files whose names match")
    pattern = parser.parse_args().pattern
    counts = {mode: Counter() for mode in _MODES}
    for path in (each for each in visibility_files() if each.match(pattern)):
        data = data_table(path)
        for mode, counted in counts.items():
            cause, detail = outcome(data, mode)
            counted[cause] += 1
            print(f"{path.name}, {mode}: {cause}: {detail}", flush=True)
    total = sum(counts.values(), Counter())
    print(f"\n| outcome | {' | '.join(counts)} |\n|---|---|---|")
    for cause, _ in total.most_common():
        print(f"| {cause} | {' | '.join(str(each[cause]) for each in counts.values())} |")
    return int(_UNEXPLAINED in total)


if __name__ == "__main__":
    sys.exit(main())
