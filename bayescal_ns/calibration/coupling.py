"""First-order mutual coupling (Josaitis et al. 2022, arXiv:2110.10879).

    V = V⁰ + X V⁰ + V⁰ X†,    X_jk = (Γ₀(ν) + Γ₂(ν) cos 2φ) exp(2πiνb/c) / b

Antennas j and k lie b apart at the azimuth φ. Γ is in metres, and holds the feeds' reflection and
the two beams at the horizon. The second pattern is that of a dipole along either axis.
"""

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.calibration.network import divide
from bayescal_ns.observation.fringe import path_fringe

N_PATTERNS = 2


def unit_coupling(vectors: Floats, freqs_hz: Floats) -> Complexes:
    """Return X for each Γ of one, as (pattern, frequency, …), for separations (…, 3)."""
    lengths = np.linalg.norm(vectors, axis=-1)
    spreading = divide(np.ones(lengths.shape), lengths)
    cosine = (vectors[..., 0] ** 2 - vectors[..., 1] ** 2) * spreading**2
    return np.array([spreading, spreading * cosine])[:, None] * path_fringe(lengths, freqs_hz)


def nearest_neighbour_m(positions: Floats) -> float:
    """Return the median distance from an antenna to its nearest neighbour."""
    lengths = np.linalg.norm(positions - positions[:, None], axis=-1)
    return float(np.median(np.where(lengths > 0, lengths, np.inf).min(axis=1)))
