"""The visibilities of a sky through an Airy beam, from fftvis."""

from itertools import combinations_with_replacement

import numpy as np
from fftvis import simulate_vis
from pyuvdata import AiryBeam

from arrays.instrument import FREQS_HZ, SITE, TIMES_JD
from arrays.sky import Points
from bayescal_ns.arrays import Complexes, Floats

ACCURACY = 1e-7  # of the transform, relative to the autocorrelation
FEEDS = 2  # fftvis gives each feed half of the flux, and these files give it the whole


def observe(
    points: Points, antennas: dict[int, Floats], diameters_m: Floats, reach_m: float = np.inf
) -> Complexes:
    """Return Jy by (time, baseline, channel), with zero on baselines longer than ``reach_m``."""
    sizes, kinds = np.unique(diameters_m, return_inverse=True)
    pairs = list(combinations_with_replacement(antennas, 2))
    lengths = np.linalg.norm([antennas[q] - antennas[p] for p, q in pairs], axis=1)
    within = np.flatnonzero(lengths <= reach_m)
    visibilities = np.zeros((len(TIMES_JD), len(pairs), len(FREQS_HZ)), complex)
    visibilities[:, within] = simulate_vis(
        ants=antennas,
        fluxes=FEEDS * points.spectra_jy,
        ra=points.ra,
        dec=points.dec,
        freqs=FREQS_HZ,
        times=TIMES_JD,
        beam=[AiryBeam(diameter=size) for size in sizes],
        beam_idx=kinds if len(sizes) > 1 else None,
        telescope_loc=SITE,
        baselines=[pairs[row] for row in within],
        eps=ACCURACY,
        nthreads=1,
        force_use_type3=True,
    ).transpose(1, 2, 0)
    return visibilities
