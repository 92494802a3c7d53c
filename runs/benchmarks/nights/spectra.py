"""Bayes factors between spectra from four joined windows, beside those of one wide fit."""

from arrays.cases import DATA, MODEL
from contests import SPECTRA, observed

from nights.files import OUTPUT
from nights.jobs import as_written, run

SKIES = {"steep": 3, "two": 4}
WINDOW_CHANNELS = 8


def main() -> None:
    for name, count in SKIES.items():
        for seed in range(1, count + 1):
            files, folder = observed(name, seed), OUTPUT / "spectra" / f"{name}{seed}"
            config = as_written([str(files / DATA), "--model", str(files / MODEL)], folder, SPECTRA)
            config["data"].pop("window_channels", None)
            for way, cut in ("one", {}), ("joined", {"window_channels": WINDOW_CHANNELS}):
                config["data"] |= cut
                config["calibration"]["join"] = bool(cut)
                log_z = run(config, folder, way)[0].totals.log_z
                leads = (log_z - log_z["fixed_beta"])[list(SPECTRA[1:])].round(1).to_dict()
                print(f"{name} {seed}, {way}: ln B over fixed_beta {leads}", flush=True)
