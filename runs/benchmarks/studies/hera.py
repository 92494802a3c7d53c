"""Our gains beside hera_cal's, on the real HERA data that ship with hera_cal."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bayescal_ns
from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.files.given import match_gains
from bayescal_ns.calibration.heights import without_heights
from bayescal_ns.config.load import load_config
from bayescal_ns.offline import offline
from bayescal_ns.pipeline.inputs import Inputs
from studies.shared import BLUE, ORANGE, OUTPUT, PURPLE, Arrays, add_legend, collect, panels, table

SEEDS = 1
POLARIZATIONS = ("nn", "ee")
_RAW = "zen.2458098.45361.HH.uvh5_downselected"
_RELATIVE = "zen.2458098.45361.HH.omni.calfits_downselected"
_STYLES = {
    "hera_cal": ("hera_cal, each integration", ORANGE),
    "standard": ("our standard model", PURPLE),
    "best": ("our best model", BLUE),
}


def measure(seed: int) -> Arrays:
    from hera_cal.abscal import post_redcal_abscal_run
    from hera_cal.data import DATA_PATH

    folder = Path(DATA_PATH) / "test_input"
    models = sorted(map(str, folder.glob("zen.2458042.*.uvRXLS.uvh5_downselected")))
    data = {"visibilities": folder / _RAW, "model": models, "frequency_mhz": [151, 174]}
    config = {"data": data, "sampler": {"engine": "dynesty", "seed": seed}}
    run = bayescal_ns.run(config, OUTPUT / "hera" / f"run{seed}", report=False, overwrite=True)
    assert run is not None
    found = {"summary": np.array(repr(run))}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        theirs = Path(scratch) / "hera_cal.calfits"
        files = str(folder / _RAW), str(folder / _RELATIVE), models
        with offline():
            post_redcal_abscal_run(*files, output_file=str(theirs), verbose=False)
        sources = {"hera_cal": theirs, "standard": run.gains("standard"), "best": run.gains()}
        dataset = Inputs(load_config(config)).dataset
        for span in dataset.spans:
            observation = dataset.read(span)
            arrays = {
                "freqs_hz": span.freqs_hz,
                "positions": observation.array.positions,
                "pairs": observation.pairs,
                "group": observation.group,
                "data": observation.visibilities,
                "model": observation.model[..., observation.group],
                "good": observation.good & observation.model_good[..., observation.group],
            }
            for name, source in sources.items():
                matched = match_gains(source, name, observation)
                if name == "hera_cal":
                    # Its gains hold the fringe of the antennas' heights, and these data do not.
                    matched = without_heights(matched, observation, tolerance_m=1.0)
                arrays[name] = np.where(matched.good, matched.gains, np.nan)
            found |= {f"{span.polarization}/{key}": value for key, value in arrays.items()}
    return found


def _split(ratio: Complexes, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """Split ratios (..., antenna) into ln A, the tip-tilt in rad/m and the rms of the rest."""
    logs = np.log(ratio / np.exp(1j * np.angle(ratio.sum(axis=-1, keepdims=True))))
    plane = np.column_stack([np.ones(len(positions)), positions[:, :2]])
    terms = logs.imag @ np.linalg.pinv(plane).T
    level = logs.real.mean(axis=-1, keepdims=True)
    rest = logs - level - 1j * terms @ plane.T
    return 2 * level[..., 0], terms[..., 1:], np.sqrt(np.mean(np.abs(rest) ** 2, axis=-1))


def _calibrated(found: Arrays, gains: Complexes, used: Bools) -> Complexes:
    first, second = found["pairs"].T
    products = np.where(used, gains[..., first] * gains[..., second].conj(), 1)
    return np.where(used, found["data"], 0) / products


def _misfit(calibrated: Complexes, model: Complexes, used: Bools) -> Floats:
    """Return rms(calibrated − model) / rms(model) in each integration."""
    model = np.where(used, model, 0)
    return np.linalg.norm(calibrated - model, axis=(1, 2)) / np.linalg.norm(model, axis=(1, 2))


def _scatter(calibrated: Complexes, group: Ints, used: Bools) -> float:
    """Return the rms about the means of redundant groups, over that of the data."""
    same = group[:, None] == group
    means = calibrated @ same / np.maximum(used @ same.astype(int), 1)
    return float(np.linalg.norm((calibrated - means) * used) / np.linalg.norm(calibrated))


def report(seeds: int) -> tuple[str, Figure]:
    """There is one observation, whatever the number of seeds."""
    stored = {key: values[0] for key, values in collect("hera", measure, [1]).items()}
    figure, axes = panels(len(POLARIZATIONS), 3, sharex="col")
    rows = []
    for polarization, (scale, tilts, fits) in zip(POLARIZATIONS, axes, strict=True):
        found = {key[3:]: value for key, value in stored.items() if key[:2] == polarization}
        present = np.all([np.isfinite(found[name]) for name in _STYLES], axis=0)
        shared = present.mean(axis=(0, 1)) > 0.5
        used = found["good"] & present[..., found["pairs"]].all(axis=-1)
        mhz = found["freqs_hz"] / 1e6
        for name, (label, colour) in _STYLES.items():
            with np.errstate(invalid="ignore"):
                ratio = (found[name] / found["best"])[..., shared]
                level, tilt, rest = _split(ratio, found["positions"][shared])
            log_a = 2 * np.log(np.abs(found[name][..., shared])).mean(axis=-1)
            turn = 14.6 * np.linalg.norm(tilt, axis=-1)
            calibrated = _calibrated(found, found[name], used)
            misfit = _misfit(calibrated, found["model"], used)
            numbers = [np.median(misfit), misfit.max(), np.nanmedian(level)]
            numbers += [np.nanmedian(turn), np.nanmedian(rest)]
            numbers.append(_scatter(calibrated, found["group"], used))
            rows.append([polarization, label, *(f"{number:.3f}" for number in numbers)])
            scale.plot(mhz, log_a.T, color=colour, linewidth=0.7)[0].set_label(label)
            if name != "best":
                tilts.plot(mhz, turn.T, color=colour, linewidth=0.7)
            fits.plot(misfit, "o-", color=colour, markersize=3)
        scale.set_ylabel(f"{polarization}: ln A")
        tilts.set_ylabel("tilt from our best (rad)")
        fits.set_ylabel("misfit to the model")
    for axis, label in zip(axes[-1], ("frequency (MHz)",) * 2 + ("integration",), strict=True):
        axis.set_xlabel(label)
    add_legend(figure, 3)
    header = ["", "gains", "median misfit", "worst misfit", "Δ ln A", "Δ tilt", "Δ H", "scatter"]
    return f"{stored['summary']}\n\n{table(header, rows)}", figure
