"""A random sky of sources and red diffuse emission, and an imperfect model of it."""

from dataclasses import dataclass, replace

import healpy as hp
import numpy as np
from astropy.coordinates import angular_separation
from scipy.constants import Boltzmann, speed_of_light
from scipy.special import j1

from arrays.instrument import CENTRE_HZ, DIAMETER_M, ZENITH_RAD
from bayescal_ns.arrays import Floats

N_SOURCES = 40_000  # over the whole sphere
FLUX_RANGE_JY = (0.45, 100.0)
COUNT_SLOPE = 1.5  # N(>S) ∝ S^−slope
SOURCE_INDEX, SOURCE_INDEX_SCATTER = -0.8, 0.2
CATALOGUE_LIMIT_JY = 1.5
CATALOGUE_ERROR = 0.05
CATALOGUE_RMS_JY = (9.5, 12.0)

NSIDE = 128
MAX_MULTIPOLE = 3 * NSIDE - 1
# The map has no structure on longer baselines, which would see only its grid of pixels.
DIFFUSE_REACH_M = 140.0
MEAN_K = 255.0
PIVOT_MULTIPOLE = 50  # what the shortest baselines see
PIVOT_POWER_K2_SR = 0.4
POWER_SLOPE = -2.6
FLAT_BELOW_MULTIPOLE = 20  # keeps the map positive
DIFFUSE_INDEX, DIFFUSE_INDEX_SCATTER = -2.55, 0.02  # of the temperature
MAP_ERROR = 0.27  # as a share of the structure, on every scale
JANSKY = 1e-26


@dataclass(frozen=True)
class Points:
    """Sources or pixels, in the true sky or in the model."""

    ra: Floats
    dec: Floats
    flux_jy: Floats  # at the centre of the band
    index: Floats

    def spectra_jy(self, freqs_hz: Floats) -> Floats:
        return self.flux_jy[:, None] * (freqs_hz / CENTRE_HZ) ** self.index[:, None]


def sources(rng: np.random.Generator) -> tuple[Points, Points]:
    """Return all the sources, and a catalogue of the bright ones with errors in flux.

    One bright source near the zenith would make calibration easy, and having none would make it
    hard, so skies are drawn until the catalogue's visibilities have an ordinary size.
    """
    lowest, highest = CATALOGUE_RMS_JY
    while True:
        true, catalogue = random_sources(rng)
        if lowest <= visibility_rms_jy(catalogue) <= highest:
            return true, catalogue


def with_one_index(points: Points) -> Points:
    return replace(points, index=np.full(len(points.ra), DIFFUSE_INDEX + 2))


def visibility_rms_jy(points: Points) -> float:
    """Return √Σ (S B)², the rms on long baselines at the centre of the band."""
    angle = angular_separation(points.ra, points.dec, *ZENITH_RAD)
    x = np.pi * DIAMETER_M * CENTRE_HZ / speed_of_light * np.sin(angle)
    beam = np.where(angle < np.pi / 2, (2 * j1(x) / x) ** 2, 0)
    return float(np.linalg.norm(points.flux_jy * beam))


def random_sources(rng: np.random.Generator) -> tuple[Points, Points]:
    ra = rng.uniform(0, 2 * np.pi, N_SOURCES)
    dec = np.arcsin(rng.uniform(-1, 1, N_SOURCES))
    faintest, brightest = np.array(FLUX_RANGE_JY) ** -COUNT_SLOPE
    flux = rng.uniform(brightest, faintest, N_SOURCES) ** (-1 / COUNT_SLOPE)
    index = rng.normal(SOURCE_INDEX, SOURCE_INDEX_SCATTER, N_SOURCES)
    listed = flux > CATALOGUE_LIMIT_JY
    measured = flux * rng.normal(1, CATALOGUE_ERROR, N_SOURCES)
    catalogue = Points(ra[listed], dec[listed], measured[listed], index[listed])
    return Points(ra, dec, flux, index), catalogue


def diffuse(rng: np.random.Generator) -> tuple[Points, Points]:
    """Return the diffuse emission, and a map of it with errors and a single index."""
    colatitude, ra = hp.pix2ang(NSIDE, np.arange(hp.nside2npix(NSIDE)))
    dec = np.pi / 2 - colatitude
    jy_per_k = 2 * Boltzmann * (CENTRE_HZ / speed_of_light) ** 2 * hp.nside2pixarea(NSIDE) / JANSKY
    true_k = MEAN_K + red_field_k(rng)
    mapped_k = true_k + MAP_ERROR * red_field_k(rng)
    index = np.full(len(ra), DIFFUSE_INDEX + 2)  # Rayleigh-Jeans: S ∝ ν² T
    pattern = red_field_k(rng)
    true_index = index + DIFFUSE_INDEX_SCATTER * pattern / pattern.std()
    return (
        Points(ra, dec, jy_per_k * true_k, true_index),
        Points(ra, dec, jy_per_k * mapped_k, index),
    )


def red_field_k(rng: np.random.Generator) -> Floats:
    """Draw a Gaussian map with no mean, whose angular power is a falling power law."""
    multipole, order = hp.Alm.getlm(MAX_MULTIPOLE)
    shape = (np.maximum(multipole, FLAT_BELOW_MULTIPOLE) / PIVOT_MULTIPOLE) ** POWER_SLOPE
    power = np.where(multipole > 0, PIVOT_POWER_K2_SR * shape, 0)
    real, imaginary = rng.standard_normal((2, len(multipole)))
    white = np.where(order == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    return hp.alm2map(np.sqrt(power) * white, NSIDE)
