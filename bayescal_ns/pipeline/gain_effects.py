"""What a fit's draws and residuals say of its gains: the flux scale, and the harm of a misfit."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.calibration.network import divide
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.likelihood.local.likelihood import LocalState
from bayescal_ns.likelihood.marginal import State
from bayescal_ns.problem.data import FitData
from bayescal_ns.results.records import FLUX_BIAS_RMS

_LARGE_SCALE, _SCALE_SIGMAS = 0.2, 4.0
"""Errors of 30% in the known sky are themselves correlated with it, but by only 0.08."""
_FEWEST_GROUPS = 5


@dataclass(frozen=True, eq=False)
class GainDraws:
    """Weighted draws of θ, as (draw, curve, time term, frequency), with the amplitudes first."""

    gains: GainMap
    theta: Floats
    weights: Floats
    used: Bools  # (curve, frequency): where data measure it

    def flux_scale_variance(self) -> float:
        return flux_scale_variance(self.gains, self.theta, self.weights, self.used)

    def scatter(self) -> Floats:
        return self.theta - np.tensordot(self.weights, self.theta, axes=1)


def flux_scale_variance(
    gains: GainMap, draws: Iterable[Floats], weights: Floats, used: Bools
) -> float:
    """Return the posterior's variance of ln |g_p g_q|, averaged over the array and the band."""
    count = gains.amplitude.shape[1]
    curves = (theta[:count, 0][used[:count]] for theta in draws)
    logs = [np.mean(np.log(np.abs(e)) if gains.linear else e, dtype=float) for e in curves]
    scales = np.array(logs) * gains.amplitude.sum(axis=1).mean()
    return float(weights @ (scales - weights @ scales) ** 2)


def flux_scale_columns(variance: float, most_bias: float) -> dict[str, float]:
    """Return the entries of a row.

    Errors of V_sim itself lower the gains, as noise in a regressor lowers a slope. The bias is
    ``most_bias`` if they are all of the missing sky.
    """
    error = np.sqrt(variance + (FLUX_BIAS_RMS * most_bias) ** 2)
    return {"flux_scale_error": float(error), "flux_scale_bias": most_bias}


def gain_draws(fit: FitData, gains: GainMap, theta: Floats, weights: Floats) -> GainDraws:
    designs = np.hstack([gains.amplitude, gains.phase]) != 0
    used = (fit.samples.count.sum(axis=1) @ designs).T > 0
    return GainDraws(gains, theta.reshape(-1, *gains.shape), weights, used)


def antenna_errors(fit: FitData, draws: GainDraws, changes: Floats) -> Floats:
    """Return each antenna's rms change of ln g, for each of some changes of θ."""
    basis, count = fit.calibration.basis, draws.gains.amplitude.shape[1]
    live, channels = fit.calibration.relative_good.any(axis=(0, 1)), draws.used.any(axis=0)
    steady = changes[:, :, 0][..., channels]
    phase = basis.phase[:, : steady.shape[1] - count]
    amplitudes = steady[:, :count]
    if draws.gains.linear:
        amplitudes = amplitudes / draws.theta[0, :count, 0][..., channels]
    power = (basis.amplitude[live] @ amplitudes) ** 2
    power += ((phase[live] - phase[live].mean(axis=0)) @ steady[:, count:]) ** 2
    return np.sqrt(power.mean(axis=-1))


def shift_without(fit: FitData, state: State | LocalState, draws: GainDraws, rows: Bools) -> float:
    """Return how far the worst antenna's ln g would move if these rows were left out.

    To first order it is Σ g, for the posterior covariance Σ of the gains and the gradient g of
    those rows' ln L. The draws stand in for Σ, and their noise only makes the shift larger.
    """
    gains = draws.gains
    overlap = (state.unexplained.conj() * state.calibrated)[..., rows]
    by_curve = np.concatenate(
        [overlap.real @ gains.amplitude[rows], -overlap.imag @ gains.phase[rows]], axis=-1
    )
    gradient = np.einsum(
        "ftc,tk->ckf", by_curve, np.broadcast_to(gains.time, (overlap.shape[1], gains.shape[1]))
    )
    if gains.linear:
        gradient[: gains.amplitude.shape[1]] /= draws.theta[0, : gains.amplitude.shape[1], :1]
    scatter = draws.scatter()
    shift = np.tensordot(draws.weights * np.tensordot(scatter, gradient, axes=3), scatter, axes=1)
    return float(antenna_errors(fit, draws, shift[None]).max())


def most_flux_scale_bias(fit: FitData, state: State | LocalState, draws: GainDraws) -> float:
    """Return how far errors of V_sim can have lowered ln |G|, if they are all that is missing.

    Where the missing sky fills modes that V_sim does not, the bound on a plain least-squares slope
    is the tighter one.
    """
    if not (of_this_fit := state.sky_freedom * draws.flux_scale_variance()):
        return 0.0
    weight = (state.root_weight > 0) / fit.error_field.sky_rms.mean(axis=0) ** 2
    missing = divide(state.residual - state.unexplained, state.root_weight)
    of_slope = abs(np.vdot(weight * fit.known, missing).real) + np.sum(weight * abs(missing) ** 2)
    return min(of_this_fit, float(of_slope / np.sum(weight * abs(fit.known) ** 2)))


def scale_in_residual(fit: FitData, state: State | LocalState) -> float:
    """Return k if the calibrated data are clearly k times V_sim, and otherwise one.

    Missing sky is independent of the known sky, so a fitted one that follows it is an error in
    the flux scale. k is a least-squares slope in which each group counts by its ratio of the known
    sky to the whole, and its error is from the scatter between groups.
    """
    used = state.root_weight > 0
    calibrated = divide(state.calibrated, state.root_weight)
    sums = [
        (used * each).sum(axis=(0, 1)) / fit.error_field.sky_rms.mean(axis=0) ** 2
        for each in ((calibrated * fit.known.conj()).real, np.abs(fit.known) ** 2)
    ]
    if fit.pools:
        sums = [fit.pools.total(each) / np.diff(fit.pools.edges) for each in sums]
    cross, power = sums
    if np.count_nonzero(power) < _FEWEST_GROUPS:
        return 1.0
    slope = cross.sum() / power.sum()
    error = np.linalg.norm((cross - slope * power) / (power.sum() - power))
    is_far = not 1 / (1 + _LARGE_SCALE) < slope < 1 + _LARGE_SCALE
    return float(slope) if is_far and abs(slope - 1) > _SCALE_SIGMAS * error else 1.0
