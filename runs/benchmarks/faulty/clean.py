"""The observations that faults are put into."""

from dataclasses import dataclass, replace

import numpy as np
from arrays.cases import DATA, MODEL, TRUE_GAINS, Setup
from arrays.instrument import CENTRE_HZ, CHANNEL_HZ, INTEGRATION_S, TIMES_JD, Sampled
from pyuvdata import UVCal, UVData

from bayescal_ns.arrays import Bools, Complexes, Floats
from bayescal_ns.simulate import Gains, Layout, Noise, Observing, Scenario, Sky, Sources, simulate

N_REALISTIC = 20
_ANTENNAS = 19, 24, 30, 37
_BANDS = (32, 1.0, 4), (24, 0.5, 3), (64, 1.0, 2)
"""Channels, their width in HERA's averaged ones, and integrations."""


@dataclass
class Scene:
    """One polarisation. A fault changes ``data``, and ``truth`` if it changes the right answer."""

    data: UVData
    model: UVData
    truth: Complexes  # (row, channel): what the raw data must be divided by; zero if nothing serves
    has_true_scale: bool = True  # a model with errors of its own sets another flux scale

    @classmethod
    def of(cls, data: UVData, model: UVData, gains: UVCal) -> "Scene":
        scene = cls(data.copy(), model.copy(), np.zeros(0))
        scene.truth = scene.products(gains.gain_array[:, :, 0, 0])
        return scene

    @property
    def values(self) -> Complexes:
        return self.data.data_array[..., 0]

    @property
    def ends(self) -> Floats:
        """(2, row): each row's antennas, counted from zero."""
        ends = [self.data.ant_1_array, self.data.ant_2_array]
        return np.searchsorted(np.unique(ends), ends)

    @property
    def is_cross(self) -> Bools:
        return (self.data.ant_1_array != self.data.ant_2_array)[:, None]

    @property
    def integration(self) -> Floats:
        return np.unique(self.data.time_array, return_inverse=True)[1]

    def name(self, antenna: int) -> str:
        number, telescope = self.data.get_ants()[antenna], self.data.telescope
        return str(telescope.antenna_names[list(telescope.antenna_numbers).index(number)])

    def products(self, gains: Complexes) -> Complexes:
        first, second = self.ends
        return gains[first] * gains[second].conj()

    def noise(self, rng: np.random.Generator) -> Complexes:
        """Return fresh noise by the radiometer equation, on the cross-correlations."""
        rows = ~self.is_cross[:, 0] & (self.integration == 0)
        autos = self.values[rows][np.argsort(self.ends[0, rows])].real
        exposure = self.data.channel_width * self.data.integration_time[:, None]
        sigma = np.sqrt(self.products(autos) / exposure) * self.is_cross
        return sigma * (rng.normal(size=(*sigma.shape, 2)) @ [1, 1j]) / np.sqrt(2)


def realistic(number: int) -> Scene:
    """fftvis's sky, of which the model lacks much, through hera_sim's bandpasses and reflections.

    In every other one the dishes differ in size and place.
    """
    channels, width, integrations = _BANDS[number % len(_BANDS)]
    at = Sampled(
        CENTRE_HZ + width * CHANNEL_HZ * (np.arange(channels) - channels // 2),
        TIMES_JD[0] + np.arange(integrations) * INTEGRATION_S / 86400,
    )
    unlike = {"position_error_m": 0.05, "diameter_error": 0.03} if number % 2 else {}
    n_antennas = _ANTENNAS[number // 2 % len(_ANTENNAS)]
    setup = Setup(f"clean{number:02d}", 100 + number, n_antennas, **unlike)
    if not (setup.folder / TRUE_GAINS).exists():
        from arrays.observation import write_observation

        write_observation(setup, at)
    data, model = (UVData.from_file(setup.folder / name) for name in (DATA, MODEL))
    scene = Scene.of(data, model, UVCal.from_file(setup.folder / TRUE_GAINS))
    return replace(scene, has_true_scale=False)


def bright(seed: int) -> Scene:
    """A complete model far above the noise, where even small faults exceed the stated errors."""
    channels = (16, 24, 32)[seed % 3]
    sources = Sources(per_sr=3e3, min_jy=5, max_jy=100, flux_limit_jy=0, flux_error=0.0)
    simulation = simulate(
        Scenario(
            seed=seed,
            array=Layout(rings=2) if seed % 4 else Layout(type="random", antennas=20),
            observing=Observing(
                channel_mhz=0.25, channels=channels, integration_s=10.0, integrations=3
            ),
            sky=Sky(known=(), missing=(), sources=sources),
            gains=Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0), delay_scatter_ns=30.0),
            noise=Noise(sigma=1.2, scales_with_gain=True),
        )
    )
    return Scene.of(simulation.data, simulation.model, simulation.true_gains)
