"""Draw the sky: diffuse maps and point sources, each split into a known and a missing part."""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.simulate.scenario import Diffuse, Sky, Sources
from bayescal_ns.simulate.streams import stream

_DEFAULT_KNOWN = (Diffuse(rms_k=120.0),)
_DEFAULT_MISSING = (Diffuse(rms_k=12.0),)
_MOST_SOURCES = 2e7
"""Beyond this the drawn sources alone would take over a gigabyte."""


@dataclass(frozen=True)
class DrawnMap:
    """One diffuse component at the reference frequency, in ICRS RING order."""

    nside: int
    known_k: Floats
    missing_k: Floats
    beta: Floats  # (pixel,)


@dataclass(frozen=True)
class DrawnSources:
    """Point sources at the reference frequency, brightest first."""

    directions: Floats  # (source, 3): ICRS
    true_jy: Floats
    known_jy: Floats  # as catalogued: zero below the flux limit
    alpha: Floats  # S ∝ ν^−alpha


def draw_maps(sky: Sky, seed: int) -> tuple[DrawnMap, ...]:
    """Return every diffuse component."""
    if sky.completeness is not None:
        whole = _DEFAULT_KNOWN if sky.diffuse is None else sky.diffuse
        return tuple(
            _draw_map(component, 1 - sky.completeness, seed, f"diffuse {index}")
            for index, component in enumerate(whole)
        )
    known = _DEFAULT_KNOWN if sky.known is None else sky.known
    missing = _DEFAULT_MISSING if sky.missing is None else sky.missing
    return (
        *(_draw_map(each, 0.0, seed, f"known {index}") for index, each in enumerate(known)),
        *(_draw_map(each, 1.0, seed, f"missing {index}") for index, each in enumerate(missing)),
    )


def _draw_map(component: Diffuse, missing_fraction: float, seed: int, name: str) -> DrawnMap:
    whole = _draw_field(component, stream(seed, name, "map"))
    missing = missing_fraction**2 * (whole + component.mean_k)
    if 0 < missing_fraction < 1:
        # This mixture has the stated fraction of the rms, is uncorrelated with the known part, and
        # leaves the true sky the same at every completeness.
        other = _draw_field(component, stream(seed, name, "error"))
        missing += missing_fraction * np.sqrt(1 - missing_fraction**2) * other
    scatter = component.beta_scatter * stream(seed, name, "beta").standard_normal(len(whole))
    nside = component.draw_nside or component.nside
    known = whole + component.mean_k - missing
    return DrawnMap(nside, known_k=known, missing_k=missing, beta=component.beta + scatter)


def _draw_field(component: Diffuse, random: np.random.Generator) -> Floats:
    """Return a Gaussian field with C_ℓ ∝ ℓ^−slope, and an rms of ``rms_k`` at ``nside``."""
    nside = component.draw_nside or component.nside
    if component.slope == 0:
        return component.rms_k * nside / component.nside * random.standard_normal(12 * nside**2)
    import healpy

    multipole, order = healpy.Alm.getlm(3 * nside - 1)
    real, imaginary = random.standard_normal((2, len(multipole)))
    harmonics = np.where(order == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    harmonics *= (multipole > 0) * np.maximum(multipole, 1.0) ** (-component.slope / 2)
    field = healpy.alm2map(harmonics, nside)
    return field * component.rms_k / healpy.ud_grade(field, component.nside).std()


def draw_sources(sources: Sources, completeness: float | None, seed: int) -> DrawnSources:
    """Return sources over the whole sphere, off any grid.

    Their number is a Poisson draw, and their fluxes invert N(>S) ∝ S^(1 − count_slope).
    """
    power = 1 - sources.count_slope
    faintest, brightest = sources.min_jy**power, sources.max_jy**power
    expected = 4 * np.pi * sources.per_sr * (faintest - brightest)
    if expected > _MOST_SOURCES:
        raise BayesCalError(
            f"sky.sources.min_jy: these counts give {expected:.1e} sources; "
            "raise it, and add a white diffuse component for the fainter ones"
        )
    count = stream(seed, "sources", "count").poisson(expected)
    quantiles = np.sort(stream(seed, "sources", "flux").random(count))
    true_jy = (brightest + quantiles * (faintest - brightest)) ** (1 / power)
    directions = stream(seed, "sources", "position").standard_normal((count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    alpha = stream(seed, "sources", "index").normal(sources.alpha, sources.alpha_scatter, count)
    if sources.flux_limit_jy is not None:
        catalogued = true_jy >= sources.flux_limit_jy
    else:
        power_from_here_down = np.cumsum(true_jy[::-1] ** 2)[::-1]
        missing_fraction = 0.0 if completeness is None else 1 - completeness
        catalogued = power_from_here_down > missing_fraction**2 * power_from_here_down[:1]
    error = sources.flux_error * stream(seed, "sources", "error").standard_normal(count)
    known_jy = catalogued * true_jy * (1 + error)
    return DrawnSources(directions, true_jy=true_jy, known_jy=known_jy, alpha=alpha)
