"""Leakage and a polarised sky, from fftvis and hera_sim: python runs/benchmarks/polarised.py

It needs the extra `benchmarks`. If goquartical is on the PATH, QuartiCal is the peer too. The feeds
are ideal but for their leakages, so that xx, yy and xy are the transforms of I + Q, I − Q and U.
"""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from arrays import signal_chain, sky
from arrays.cases import OUTPUT, Setup
from arrays.instrument import DIAMETER_M, FREQS_HZ, central_antennas, empty_observation
from arrays.visibilities import observe
from pyuvdata import UVCal, UVData
from scipy.constants import speed_of_light
from threadpoolctl import threadpool_limits
from timings.commands import run_command, timed

import bayescal_ns
from bayescal_ns.arrays import Complexes, Floats

SETUP, FOLDER = Setup("polarised", seed=31), OUTPUT / "polarised"
LEAKAGE, SOURCE_FRACTION, DIFFUSE_FRACTION, DEPTH = 0.02, 0.1, 0.1, 3.0
"""The diffuse fraction is of the structure in I, and the Faraday depth is an rms in rad/m²."""
ENDS = np.triu_indices(SETUP.n_antennas)
IS_CROSS = ENDS[0] != ENDS[1]
COMMAND = [sys.executable, "-m", "bayescal_ns"]


@dataclass(frozen=True)
class Stokes(sky.Points):
    """The real part of flux_jy × exp(2i depth λ²)."""

    depth: Floats

    def spectra_jy(self, freqs_hz: Floats) -> Floats:
        turns = np.exp(2j * np.outer(self.depth, (speed_of_light / freqs_hz) ** 2))
        return (super().spectra_jy(freqs_hz) * turns).real


def skies() -> Complexes:
    """Return the true I, the known I, the known Q and U, and the missing Q and U. They are kept."""
    if not (kept := FOLDER / "skies.npy").exists():
        rng, antennas = np.random.default_rng(SETUP.seed), central_antennas(SETUP.n_antennas)
        dishes = antennas, np.full(len(antennas), DIAMETER_M)
        sources, diffuse = sky.sources(rng), sky.diffuse(rng)
        found = [
            observe(points, *dishes) + observe(pixels, *dishes, sky.DIFFUSE_REACH_M)
            for points, pixels in zip(sources, diffuse, strict=True)
        ]
        listed, pixels = sources[1], diffuse[0]
        angles = np.exp(2j * np.pi * rng.random(len(listed.ra)))
        pattern = (sky.red_field_k(rng) + 1j * sky.red_field_k(rng)) / sky.MEAN_K
        depths = sky.red_field_k(rng)
        for points, flux, depth, reach_m in (
            (listed, SOURCE_FRACTION * listed.flux_jy * angles, 0 * listed.ra, np.inf),
            (
                pixels,
                DIFFUSE_FRACTION * pixels.flux_jy.mean() * pattern,
                DEPTH * depths / depths.std(),
                sky.DIFFUSE_REACH_M,
            ),
        ):
            for turn in 1, -1j:
                stokes = Stokes(points.ra, points.dec, turn * flux, points.index, depth)
                found.append(observe(stokes, *dishes, reach_m))
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.save(kept, found)
    return np.load(kept)


def coherency(i: Complexes, q: Complexes, u: Complexes) -> Complexes:
    """Return (time, baseline, channel, 2, 2)."""
    return np.moveaxis(np.array([[i + q, u], [u, i - q]]), (0, 1), (-2, -1))


def true_jones(leakage: float) -> Complexes:
    """Return (antenna, channel, 2, 2). Each leakage has an offset, and a ripple of half that."""
    rng, shape = np.random.default_rng(SETUP.seed), (2, SETUP.n_antennas, 1)
    x, y = (
        signal_chain.bandpasses(SETUP, rng) * signal_chain.reflections(SETUP, rng) for _ in "xy"
    )
    offset, ripple = rng.normal(size=(2, *shape, 2)) @ [1, 1j] * leakage / np.sqrt(2.5)
    d = offset + ripple / 2 * np.exp(2j * np.pi * FREQS_HZ * rng.uniform(0, 40e-9, shape))
    return np.moveaxis(np.array([[x, x * d[0]], [y * d[1], y]]), (0, 1), (-2, -1))


def write(path: Path, matrices: Complexes, units: str = "uncalib") -> None:
    data = empty_observation(central_antennas(SETUP.n_antennas), hands=("xx", "yy", "xy", "yx"))
    values = matrices.reshape(data.Nblts, data.Nfreqs, 4)[..., [0, 3, 1, 2]]
    values.imag[data.ant_1_array == data.ant_2_array, :, :2] = 0
    data.data_array, data.vis_units = values, units
    data.write_uvh5(path, clobber=True)


def read(path: Path) -> Complexes:
    data = UVData.from_file(path)
    return data.data_array[..., [0, 2, 3, 1]].reshape(data.Ntimes, -1, data.Nfreqs, 2, 2)


def write_case(folder: Path, jones: Complexes, is_polarised: bool) -> Complexes:
    """Return the true sky."""
    true_i, known_i, *polarised = skies()
    true = coherency(true_i, *(np.array(polarised[:2]) + is_polarised * np.array(polarised[2:])))
    system_jy = true_i[:, :1].real + signal_chain.RECEIVER_JY
    seen = np.where(IS_CROSS[:, None, None, None], true, system_jy[..., None, None] * np.eye(2))
    sigma = (
        IS_CROSS[:, None]
        * system_jy
        / np.sqrt(2 * np.diff(FREQS_HZ)[0] * signal_chain.INTEGRATION_S)
    )
    noise = (
        np.random.default_rng(1).normal(size=(*true.shape, 2)) @ [1, 1j] * sigma[..., None, None]
    )
    folder.mkdir(exist_ok=True)
    for name, values in ("obs", seen + noise), ("noiseless", seen):
        write(folder / f"{name}.uvh5", jones[ENDS[0]] @ values @ jones[ENDS[1]].conj().mT)
    write(folder / "model.uvh5", coherency(known_i, *polarised[:2]), "Jy")
    return true


def jones_error(found: Complexes, true: Complexes) -> float:
    """Return the rms of Ĵ⁻¹ J − 1, less one flux scale and each channel's common unitary matrix."""
    left = np.linalg.solve(found, true)
    u, sizes, v = np.linalg.svd(left.mean(axis=0))
    return float(
        np.sqrt(2 * np.mean(np.abs((u @ v).conj().mT @ left / sizes.mean() - np.eye(2)) ** 2))
    )


def least_squares(data: Complexes, model: Complexes, start: Complexes) -> Complexes:
    """Solve each channel by itself, by StEFCal's steps (Salvini & Wijnholds 2014)."""

    def square(rows: Complexes) -> Complexes:
        count = SETUP.n_antennas
        found = np.zeros((len(rows), count, count, *rows.shape[2:]), complex)
        found[:, *ENDS] = rows * IS_CROSS[:, None, None, None]
        return found + found.swapaxes(1, 2).conj().mT

    data, model, jones = square(data), square(model), start
    for _ in range(30):
        right = model @ jones.conj().mT
        normal = np.einsum("tpqfij,tpqfkj->pfik", right, right.conj(), optimize=True)
        pull = np.einsum("tpqfij,tpqfkj->pfik", data, right.conj(), optimize=True)
        jones = (jones + pull @ np.linalg.inv(normal)) / 2
    return jones


def quartical(folder: Path, start: Complexes) -> Complexes:
    """Return QuartiCal's solution for each channel.

    It is given data that ``start`` has calibrated, so that it cannot fail for want of a start.
    """
    from casacore.tables import makecoldesc, table

    inverse, scratch = np.linalg.inv(start), folder / "quartical"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    write(
        scratch / "obs.uvh5",
        inverse[ENDS[0]] @ read(folder / "obs.uvh5") @ inverse[ENDS[1]].conj().mT,
    )
    for name, path in ("obs", scratch / "obs.uvh5"), ("model", folder / "model.uvh5"):
        data = UVData.from_file(path, ant_str="cross")
        data.reorder_pols("CASA")
        data.write_ms(str(scratch / f"{name}.ms"), force_phase=True, flip_conj=False)
    with (
        table(str(scratch / "obs.ms"), readonly=False) as data,
        table(str(scratch / "model.ms")) as model,
    ):
        data.addcols(
            makecoldesc("MODEL_DATA", data.getcoldesc("DATA")),
            {"TYPE": "StandardStMan", "NAME": "model", "SPEC": {}},
        )
        data.putcol("MODEL_DATA", model.getcol("DATA"))
    options = "input_ms.path=obs.ms input_model.recipe=MODEL_DATA solver.terms=[G] G.type=complex"
    options += " G.time_interval=0 G.freq_interval=1 solver.iter_recipe=[100] dask.threads=1"
    subprocess.run(["goquartical", *options.split()], cwd=scratch, check=True, capture_output=True)
    script = "import zarr, numpy; numpy.save('g.npy', zarr.open('gains.qc/G/G_0')['gains'][:])"
    python = Path(str(shutil.which("goquartical"))).with_name("python")
    subprocess.run([python, "-c", script], cwd=scratch, check=True)
    found = np.load(scratch / "g.npy")[0, :, :, 0].swapaxes(0, 1)
    return start @ found[list(central_antennas(SETUP.n_antennas))].reshape(start.shape)


def calibrate(folder: Path, form: str, true: Complexes) -> tuple[Complexes, dict]:
    config, output = folder / f"{form}.toml", folder / form
    files = [str(folder / "obs.uvh5"), "--model", str(folder / "model.uvh5")]
    timed([*COMMAND, "init", *files, "--overwrite", "--output", str(config)])
    text = config.read_text().replace('jones = "full"', f'jones = "{form}"')
    config.write_text(f"{text}\n[sampler]\nprocesses = 1\n")
    shutil.rmtree(output, ignore_errors=True)
    cost = timed([*run_command(config, output), "--quick", "--models", "free_beta"])
    calibrated = folder / "calibrated.uvh5"
    noiseless = [str(output), str(folder / "noiseless.uvh5"), "--overwrite"]
    timed([*COMMAND, "apply", *noiseless, "--output", str(calibrated)])
    power = np.mean(np.abs(read(calibrated) - true)[:, IS_CROSS] ** 2, axis=(0, 1, 2))
    errors = np.sqrt(power / np.mean(np.abs(true[:, IS_CROSS][..., 0, 0]) ** 2))
    print(f"RESULT {folder.name}, {form}: {cost['cpu_s']:.0f} s; errors {errors.round(4).tolist()}")
    cal = UVCal.from_file(output / "gains.calh5")
    gains = np.pad(cal.gain_array[:, :, 0], [(0, 0), (0, 0), (0, 4 - cal.Njones)])
    rows = bayescal_ns.load(output)._ledger.cross_hands
    return gains[..., [0, 2, 3, 1]].reshape(*gains.shape[:2], 2, 2), dict(*rows)


def main() -> None:
    for leakage, is_polarised in (LEAKAGE, True), (LEAKAGE, False), (0.0, True), (0.0, False):
        folder, jones = FOLDER / f"leakage{leakage:g}-{is_polarised}", true_jones(leakage)
        true = write_case(folder, jones, is_polarised)
        found, row = calibrate(folder, "full", true)
        print("RESULT", row, f"Jones error {jones_error(found, jones):.4f}", flush=True)
        if leakage and is_polarised:
            separate = calibrate(folder, "separate", true)[0]
            data, model = read(folder / "obs.uvh5"), read(folder / "model.uvh5")
            peers = {"separate": separate, "least squares": least_squares(data, model, found)}
            if shutil.which("goquartical"):
                peers["QuartiCal"] = quartical(folder, found * np.eye(2))
            print("RESULT", {name: jones_error(each, jones) for name, each in peers.items()})


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
