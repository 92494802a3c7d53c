"""The variance of the complex noise on each sample."""

import numpy as np
from scipy.constants import Boltzmann

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.config.sections import NoiseSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.causes import Cause
from bayescal_ns.observation.differences import variance_from_differences
from bayescal_ns.observation.samples import RawSamples
from bayescal_ns.observation.types import Array, Span


def check_noise(settings: NoiseSettings, array: Array, has_autos: bool) -> None:
    """Refuse, from the metadata alone, a noise type that the file cannot supply."""
    if settings.type == "autos" and not has_autos:
        raise BayesCalError(
            '[noise] type = "autos" needs autocorrelations, and the data have none; '
            'choose another type, such as "differences" or "constant"'
        )
    if settings.type == "radiometer" and settings.area_m2 is None and array.diameter_m is None:
        raise BayesCalError(
            '[noise] type = "radiometer" needs an area, and the data give no single dish '
            "diameter; add area_m2"
        )


def noise_variance(
    settings: NoiseSettings,
    samples: RawSamples,
    array: Array,
    pairs: Ints,
    span: Span,
    pol_convention: str,
    notes: list[str],
) -> Floats:
    """Return the variance, one where a sample is bad, and flag the samples that have none.

    With ``type = "autos"`` it is the radiometer equation in raw units, V_pp V_qq / (Δν τ n).
    To save memory the result overwrites ``samples.exposure``.
    """
    variance, cause = samples.exposure, samples.cause
    if settings.scales_with_gain and not settings.is_in_jy:
        notes.append("measured noise holds the gain already, so scales_with_gain changes nothing")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        np.reciprocal(variance, out=variance)
        if settings.type == "constant":
            assert settings.sigma is not None
            variance[:] = settings.sigma**2
        elif settings.type == "radiometer":
            variance *= _sefd_jy(settings, array, pol_convention) ** 2
        elif settings.type == "differences":
            good = (cause == Cause.NONE) & np.isfinite(variance) & (variance > 0)
            variance *= variance_from_differences(
                samples.values, good, variance, array, pairs, span, notes
            )
        else:
            assert samples.autos is not None
            for time, autos in enumerate(samples.autos):
                power = autos[:, pairs[:, 0]] * autos[:, pairs[:, 1]]
                cause[time][np.isnan(power) & (cause[time] == Cause.NONE)] = Cause.BAD_AUTO
                variance[time] *= power
    cause[~(np.isfinite(variance) & (variance > 0)) & (cause == Cause.NONE)] = Cause.NO_NOISE
    variance[cause != Cause.NONE] = 1.0
    return variance


def _sefd_jy(settings: NoiseSettings, array: Array, pol_convention: str) -> float:
    """Return the system equivalent flux density of the radiometer equation, 2 k T_sys / (η A).

    Each real component has σ = SEFD / √(2 Δν τ), so the complex variance is SEFD² / (Δν τ).
    """
    assert settings.t_sys_k is not None
    area = settings.area_m2 or np.pi * (array.diameter_m or np.nan) ** 2 / 4
    sefd = 2e26 * Boltzmann * settings.t_sys_k / (area * (settings.efficiency or 1.0))
    return sefd / 2 if pol_convention == "sum" else sefd
