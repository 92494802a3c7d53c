"""Reflections, coupling and crosstalk: python runs/benchmarks/systematics.py CASE...

It needs the extra `benchmarks`. Each run is `init`'s, with `--quick` and `free_beta`.
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from arrays.cases import CASES, DATA, MODEL, TRUE_GAINS
from arrays.gain_files import read_gains
from arrays.instrument import CHANNEL_HZ, FREQS_HZ
from arrays.scores import product_errors
from pyuvdata import UVData
from scipy.signal.windows import blackmanharris
from threadpoolctl import threadpool_limits
from whole_array import ensure_observation

import bayescal_ns
from bayescal_ns.pipeline.init import init
from bayescal_ns.results.apply import apply
from bayescal_ns.results.finished import Finished
from bayescal_ns.textfiles import read_toml

TERMS = "mutual_coupling", "crosstalk"
STANDING_WAVE = 0.003 * np.cos(2 * np.pi * (400e-9 * FREQS_HZ + np.linspace(0, 7, 61)[:, None]))
"""In ½ ln(auto), by (antenna, channel)."""


@contextmanager
def configured(data: Path, models: Sequence[Path]) -> Iterator[tuple[dict[str, Any], Path]]:
    with tempfile.TemporaryDirectory() as name:
        init([data], models, output=Path(name) / "run.toml")
        config = read_toml(Path(name) / "run.toml")
        config["data"] |= {"visibilities": data, "model": list(models)}
        config["models"] = {"free_beta": config["models"]["free_beta"]}
        yield config | {"sampler": {"processes": 1}}, Path(name)


def fitted(config: dict[str, Any], folder: Path) -> bayescal_ns.Run:
    return bayescal_ns.run(config, folder, quick=True, report=False, progress=False)


def without(model: dict[str, Any], *terms: str) -> dict[str, Any]:
    return model | {"errors": [each for each in model["errors"] if each not in terms]}


def evidence() -> None:
    """Each term is forced in by itself, and compared with a model that has neither."""
    for setup in CASES["coupled"][:6]:
        if setup.coupling > 0.003:
            continue
        ensure_observation(setup)
        with configured(setup.folder / DATA, [setup.folder / MODEL]) as (config, folder):
            neither = without(config["models"]["free_beta"], *TERMS)
            present = ["mutual_coupling"] * bool(setup.coupling) + ["crosstalk"] * bool(
                setup.crosstalk
            )
            config["models"] = {"neither": neither} | {
                term: neither | {"errors": [*neither["errors"], {"type": term, "always": True}]}
                for term in present or TERMS
            }
            log_z = fitted(config, folder / "out").table.set_index("model").log_z
        print(setup.name, (log_z - log_z["neither"]).round(1).to_dict(), flush=True)


def autos() -> None:
    """Give the power of the gains' error at the reflections' delays, and at a standing wave's."""
    delays_ns = 1e9 * np.abs(np.fft.fftfreq(len(FREQS_HZ), CHANNEL_HZ))
    taper, bands = blackmanharris(len(FREQS_HZ)), ((700, 950), (360, 440))
    for setup in CASES["skies"][:3]:
        ensure_observation(setup)
        for from_autos, has_wave in (False, False), (True, False), (True, True):
            with configured(setup.folder / DATA, [setup.folder / MODEL]) as (config, folder):
                data = config["data"]["visibilities"] = UVData.from_file(setup.folder / DATA)
                rows = data.ant_1_array == data.ant_2_array
                data.data_array[rows, :, 0] *= np.exp(2 * has_wave * np.tile(STANDING_WAVE, (2, 1)))
                config["calibration"]["ripple_from_autos"] = from_autos
                gains = read_gains(fitted(config, folder / "out").folder / "gains.calh5")[0]
            errors = product_errors(gains / read_gains(setup.folder / TRUE_GAINS)[0])[..., 0]
            power = np.mean(np.abs(np.fft.fft(taper * errors)) ** 2, axis=0) / (taper @ taper)
            rms = [np.sqrt(power[(delays_ns >= a) & (delays_ns <= b)].mean()) for a, b in bands]
            print(setup.name, f"{from_autos=} {has_wave=} {rms[0]:.2g} {rms[1]:.2g}", flush=True)


def real() -> None:
    """Give the power beyond 150 ns in hera_cal's test pair, over that at all delays."""
    inputs = Path(find_spec("hera_cal").origin).parent / "data" / "test_input"
    models = sorted(inputs.glob("zen.2458042.*.uvRXLS.uvh5_downselected"))
    with configured(inputs / "zen.2458098.45361.HH.uvh5_downselected", models) as (config, folder):
        plain = config | {"models": {"free_beta": without(config["models"]["free_beta"], *TERMS)}}
        plain["calibration"] = config["calibration"] | {"ripple_from_autos": False}
        found = {}
        for name, each in ("without", plain), ("with", config):
            apply(Finished(fitted(each, folder / name).folder), [], folder / f"{name}.uvh5")
            found[name] = data = UVData.from_file(folder / f"{name}.uvh5")
            data.select(
                ant_str="cross", freq_chans=np.flatnonzero(abs(data.freq_array - 162.5e6) < 11.5e6)
            )
    is_whole = ~np.any([each.flag_array for each in found.values()], axis=(0, 2))
    is_high = np.abs(np.fft.fftfreq(data.Nfreqs, np.diff(data.freq_array)[0])) > 150e-9
    for name, data in found.items():
        spectra = np.fft.fft(data.data_array.swapaxes(1, 2)[is_whole] * blackmanharris(data.Nfreqs))
        power = np.mean(np.abs(spectra) ** 2, axis=0)
        print(
            name,
            len(spectra),
            f"{power[is_high].mean():.4g} Jy²",
            power[is_high].sum() / power.sum(),
        )


if __name__ == "__main__":
    studies = {"evidence": evidence, "autos": autos, "real": real}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="+", choices=studies, metavar="CASE", help=", ".join(studies)
    )
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        for case in parser.parse_args().cases:
            studies[case]()
