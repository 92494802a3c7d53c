"""Make the files of one observation: the data, the model and the truth."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from pyuvdata import UVData

from arrays import signal_chain, sky
from arrays.cases import DATA, MODEL, REFLECTIONS, TRUE_GAINS, Setup
from arrays.gain_files import write_gains
from arrays.instrument import (
    DIAMETER_M,
    SNAPSHOT,
    Sampled,
    as_built,
    central_antennas,
    empty_observation,
)
from arrays.visibilities import observe
from bayescal_ns.arrays import Complexes, Floats


@lru_cache(maxsize=1)
def _observed(setup: Setup, at: Sampled) -> tuple[Complexes, Complexes, dict[int, Floats]]:
    """Return the true sky, the model, and where the antennas truly are."""
    sky_rng, _, _, dish_rng = np.random.default_rng(setup.seed).spawn(4)
    antennas = central_antennas(setup.n_antennas)
    dishes = as_built(antennas, setup, dish_rng), (antennas, np.full(len(antennas), DIAMETER_M))
    skies = [sky.sources(sky_rng), sky.diffuse(sky_rng)]
    if setup.one_index:
        skies = [tuple(map(sky.with_one_index, pair)) for pair in skies]
    true_jy, model_jy = (
        observe(sources, *dish, at=at) + observe(diffuse, *dish, sky.DIFFUSE_REACH_M, at)
        for sources, diffuse, dish in zip(*skies, dishes, strict=True)
    )
    return true_jy, model_jy, dishes[0][0]


def write_observation(setup: Setup, at: Sampled = SNAPSHOT) -> None:
    """Write the true gains last, so that their file marks a finished observation."""
    _, gain_rng, noise_rng, _, crosstalk_rng = np.random.default_rng(setup.seed).spawn(5)
    plain = replace(setup, name="", coupling=0.0, has_dipoles=False, crosstalk="")
    antennas, (true_jy, model_jy, places) = central_antennas(setup.n_antennas), _observed(plain, at)
    if setup.coupling:
        true_jy = true_jy + signal_chain.coupling(true_jy, places, setup)
    if setup.crosstalk:
        true_jy = true_jy + signal_chain.crosstalk(true_jy, setup, crosstalk_rng)
    reflections = signal_chain.reflections(setup, gain_rng, at)
    gains = signal_chain.bandpasses(setup, gain_rng, at) * reflections

    folder = setup.folder
    folder.mkdir(parents=True, exist_ok=True)
    observation = empty_observation(antennas, at)
    fill(observation, signal_chain.correlate(true_jy, gains, noise_rng, at.channel_hz), "uncalib")
    observation.write_uvh5(folder / DATA, clobber=True)
    fill(observation, model_jy, "Jy")
    observation.write_uvh5(folder / MODEL, clobber=True)
    write_gains(folder / REFLECTIONS, reflections[..., None], folder / DATA)
    write_gains(folder / TRUE_GAINS, gains[..., None], folder / DATA)


def fill(observation: UVData, visibilities: Complexes, units: str) -> None:
    """Put in visibilities by (time, baseline, channel), with exactly real autocorrelations."""
    rows = visibilities.reshape(observation.Nblts, observation.Nfreqs, 1).astype(np.complex64)
    rows.imag[observation.ant_1_array == observation.ant_2_array] = 0
    observation.data_array, observation.vis_units = rows, units
