"""Each antenna's bandpass, delay and reflection, and the radiometer's noise, from hera_sim."""

import numpy as np
from hera_sim.sigchain import (
    Bandpass,
    CrossCouplingCrosstalk,
    MutualCoupling,
    Reflections,
    WhiteNoiseCrosstalk,
)
from hera_sim.utils import gen_white_noise
from pyuvdata import AiryBeam, ShortDipoleBeam
from scipy.constants import speed_of_light
from scipy.spatial.distance import pdist, squareform

from arrays.cases import Setup
from arrays.instrument import CHANNEL_HZ, DIAMETER_M, FREQS_HZ, INTEGRATION_S, SNAPSHOT, Sampled
from bayescal_ns.arrays import Complexes, Floats

GAIN_SPREAD = 0.1
MAX_DELAY_NS = 200.0
# hera_sim's departures are as wide as the band it is given, so it is given all of 100-200 MHz.
LOWEST_HZ, HIGHEST_HZ = 99.9e6, 199.9e6
RECEIVER_JY = 4170.0
FEED_DELAY_S = 40e-9


def bandpasses(setup: Setup, rng: np.random.Generator, at: Sampled = SNAPSHOT) -> Complexes:
    """Return the smooth part of the gains by (antenna, channel), with delays and any phase."""
    margins_hz = at.freqs_hz[0] - LOWEST_HZ, HIGHEST_HZ - at.freqs_hz[-1]
    below, above = (max(int(each / at.channel_hz), 0) for each in margins_hz)
    channels = np.arange(-below, len(at.freqs_hz) + above)
    freqs_ghz = (at.freqs_hz[0] + at.channel_hz * channels) / 1e9
    draw = Bandpass(gain_spread=GAIN_SPREAD, dly_rng=(-MAX_DELAY_NS, MAX_DELAY_NS), rng=rng)
    gains = np.array(list(draw(freqs_ghz, range(setup.n_antennas)).values()))
    phases = rng.uniform(-np.pi, np.pi, (setup.n_antennas, 1))
    return gains[:, below : below + len(at.freqs_hz)] * np.exp(1j * phases)


def reflections(setup: Setup, rng: np.random.Generator, at: Sampled = SNAPSHOT) -> Complexes:
    """Return 1 + ε exp(2πi ν τ) by (antenna, channel), with each antenna's own τ and phase."""
    draw = Reflections(
        amp=np.full(setup.n_antennas, setup.reflection_size),
        dly=rng.uniform(*setup.reflection_delays_ns, setup.n_antennas),
        phs=rng.uniform(-np.pi, np.pi, setup.n_antennas),
        rng=rng,
    )
    return np.array(list(draw(at.freqs_hz / 1e9, range(setup.n_antennas)).values()))


def coupling(sky_jy: Complexes, antennas: dict[int, Floats], setup: Setup) -> Complexes:
    """Return what first-order mutual coupling adds, through the beam's gain at the horizon."""
    first, second = (np.tile(ends, len(sky_jy)) for ends in np.triu_indices(len(antennas)))
    layout, beam = dict(enumerate(antennas.values())), AiryBeam(diameter=DIAMETER_M)
    reflection = np.ones(len(FREQS_HZ), complex)
    if setup.has_dipoles:
        beam, reflection = ShortDipoleBeam(), np.exp(2j * np.pi * FREQS_HZ * FEED_DELAY_S)
    omega_p = (speed_of_light / FREQS_HZ) ** 2 / (np.pi * DIAMETER_M**2 / 4)
    matrix = MutualCoupling.build_coupling_matrix(FREQS_HZ / 1e9, layout, beam, reflection, omega_p)
    lengths = squareform(pdist(list(layout.values())))
    nearest = matrix[0, :, ::2, ::2][:, (lengths > 0) & (lengths < 1.1 * DIAMETER_M)]
    couple = MutualCoupling(
        coupling_matrix=matrix * setup.coupling / np.sqrt(np.mean(np.abs(nearest) ** 2)),
        ant_1_array=first,
        ant_2_array=second,
        pol_array=np.array([-5]),
        array_layout=layout,
        use_numba=False,
    )
    return couple(FREQS_HZ / 1e9, sky_jy.reshape(-1, len(FREQS_HZ), 1)).reshape(sky_jy.shape)


def crosstalk(sky_jy: Complexes, setup: Setup, rng: np.random.Generator) -> Complexes:
    """Return each baseline's own offset, of about twice the noise in one sample."""
    offsets, autos = np.zeros(sky_jy.shape, complex), sky_jy[:, 0].real + RECEIVER_JY
    for row in np.flatnonzero(np.not_equal(*np.triu_indices(setup.n_antennas))):
        if setup.crosstalk == "smooth":
            offsets[:, row] = WhiteNoiseCrosstalk(amplitude=1.0, rng=rng)(FREQS_HZ / 1e9)
        else:
            draw = CrossCouplingCrosstalk(1e-3, rng.uniform(300, 900), rng.uniform(-np.pi, np.pi))
            offsets[:, row] = draw(FREQS_HZ / 1e9, autos)
    return offsets


def correlate(
    sky_jy: Complexes, gains: Complexes, rng: np.random.Generator, channel_hz: float = CHANNEL_HZ
) -> Complexes:
    """Return raw visibilities by (time, baseline, channel). Autocorrelations have no noise."""
    first, second = np.triu_indices(len(gains))
    is_auto = (first == second)[:, None]
    system_jy: Floats = sky_jy[:, :1].real + RECEIVER_JY  # all antennas see the same total power
    noise = gen_white_noise(sky_jy.shape, rng=rng) * system_jy / np.sqrt(channel_hz * INTEGRATION_S)
    return np.where(is_auto, system_jy, sky_jy + noise) * gains[first] * gains[second].conj()
