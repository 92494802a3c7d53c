"""Interference that the files leave unflagged.

Only amplitudes are compared, so that the tests need no absolute phases.
"""

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.flagging.spikes import FREQUENCY, TIME
from bayescal_ns.calibration.network import Network, chunks, divide, group_averages
from bayescal_ns.calibration.relative.least_squares import power, predict
from bayescal_ns.observation.types import Observation

# The smallest spikes that are flagged, as fractions of the amplitude.
_AUTO_FLOORS = {TIME: 0.05, FREQUENCY: 0.15}
_CROSS_FLOORS = {TIME: 0.15, FREQUENCY: 0.3}


def auto_spikes(autos: Floats) -> Bools:
    """Return where an antenna's autocorrelation jumps above its neighbours."""
    values = autos / spikes.series_median(autos)
    found = np.zeros(autos.shape, bool)
    for axis, floor in _AUTO_FLOORS.items():
        alike = np.zeros(autos.shape[2], int)
        found |= spikes.excess(values, axis) > spikes.threshold(values, values, alike, axis, floor)
    return spikes.spread_to_cells(found, np.isfinite(autos))


def _kinds(vectors: Floats) -> Ints:
    """Number the distinct baseline vectors from short to long."""
    lengths = np.linalg.norm(vectors, axis=1)
    grid = np.round(vectors[:, :2] / max(0.2 * lengths.min(), 1e-3))
    grid *= np.where(grid[:, [0]] != 0, np.sign(grid[:, [0]]), np.sign(grid[:, [1]]))
    distinct, kinds = np.unique(grid + 0.0, axis=0, return_inverse=True)
    return np.argsort(np.argsort(np.linalg.norm(distinct, axis=1), kind="stable"))[kinds.ravel()]


def visibility_spikes(observation: Observation, gains: Complexes, sky: bool) -> tuple[Bools, Bools]:
    """Return the spikes (time, frequency, group) of the calibrated data, and of the model."""
    mean, weight = group_averages(observation, gains)
    data = np.where(weight > 0, np.abs(mean), np.nan)
    model = np.where(observation.model_good, np.abs(observation.model), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        # Where a cell is noisier than is usual for its group, so is its natural roughness.
        noise = np.where(weight > 0, 1 / np.sqrt(weight), np.nan)
        noise = np.fmax(noise / spikes.series_median(noise), 1)
        scale = spikes.series_median(data) / spikes.series_median(model)
    scale[~np.isfinite(scale)] = np.nan
    overall = np.nan_to_num(spikes.median(scale, 0), nan=1.0)
    data /= np.where(np.isnan(scale), overall, scale) if sky else overall

    kinds = _kinds(observation.vectors)
    in_data, in_model = np.zeros((2, *data.shape), bool)
    for axis, floor in _CROSS_FLOORS.items():
        data_excess, model_excess = spikes.excess(data, axis), spikes.excess(model, axis)
        in_data |= data_excess > noise * spikes.threshold(data, data, kinds, axis, floor)
        in_model |= model_excess > spikes.threshold(model, model, kinds, axis, floor)
        # The model takes out the roughness of the sky. A spike belongs to the side that rose.
        difference = spikes.excess(data - model, axis)
        height = noise * spikes.threshold(data - model, np.fmax(data, model), kinds, axis, floor)
        height *= 1.5  # a difference of amplitudes has cusps at the nulls of the fringes
        in_data |= (difference > height) & (data_excess > 0.5 * difference)
        in_model |= (-difference > height) & (model_excess > -0.5 * difference)
    return (
        spikes.spread_to_cells(in_data, weight > 0),
        spikes.spread_to_cells(in_model, observation.model_good),
    )


def redundancy_outliers(observation: Observation, gains: Complexes) -> Bools:
    """Return the samples that disagree with their group far more than is usual around them."""
    network = Network.of(observation)
    n_times, n_channels, n_baselines = observation.good.shape
    misfit = np.zeros(observation.good.shape, np.float32)
    large = np.zeros(observation.good.shape, bool)
    signal, count = np.zeros((2, n_times, n_channels))
    for time in range(n_times):
        for channels in chunks(n_channels, n_baselines):
            at = time, channels
            used = network.redundant(observation.good[at])
            data, weights = observation.visibilities[at], used / observation.variance[at]
            model = predict(network, data, weights, gains[at])
            misfit[at] = weights * power(data - model)
            information = weights * power(model)
            large[at] = misfit[at] > _CROSS_FLOORS[FREQUENCY] ** 2 * information
            signal[at], count[at] = information.sum(axis=1), used.sum(axis=1)

    if not count.any():
        return large
    chi2 = misfit.sum(axis=2, dtype=float)
    mean = np.where(count > 0, divide(chi2, count), np.nan)
    over_time, over_frequency = (spikes.running_median(mean, axis) for axis in (TIME, FREQUENCY))
    usual = np.fmax(np.fmin(over_time, over_frequency), spikes.median(mean.ravel(), 0))
    # Least squares spreads a strong outlier over its whole cell, and hides which sample it was.
    shared_groups = np.sum(np.bincount(network.group) > 1)
    freedom = np.maximum(count - network.n_antennas - shared_groups, 1)
    usual_signal = np.fmin(signal, np.median(signal[count > 0]))
    spoilt = (mean > (10 + 100 / freedom) * usual) & (mean > 10) & (chi2 > 1e-3 * usual_signal)
    found = large & (misfit > 100 * np.fmax(usual, mean)[..., None]) & (misfit > 25)
    # A baseline that is never quite redundant is not interference.
    suspects = np.flatnonzero(found.any(axis=(0, 1)))
    if len(suspects):
        own = np.where(observation.good[..., suspects], misfit[..., suspects], np.nan)
        found[..., suspects] &= own > 50 * spikes.series_median(own)
    found |= spoilt[..., None]
    return found
