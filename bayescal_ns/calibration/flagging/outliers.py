"""Interference that the files leave unflagged.

Until there are gains only amplitudes are compared, so that no absolute phases are needed.
"""

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.flagging import spikes
from bayescal_ns.calibration.flagging.spikes import FREQUENCY, TIME
from bayescal_ns.calibration.network import Network, chunks, divide, ever, group_averages
from bayescal_ns.calibration.relative.least_squares import power, predict
from bayescal_ns.compiled import compiled, plain
from bayescal_ns.observation.types import Observation

_AUTO_FLOORS = {TIME: 0.05, FREQUENCY: 0.15}
"""The smallest spikes that are flagged, as fractions of the amplitude; less may be a gain."""
_CROSS_FLOORS = {TIME: 0.15, FREQUENCY: 0.3}
"""The same for cross-correlations, which the sky's fringes make rougher."""
_KIND_GRID = 0.2
"""Baselines that agree to this share of the shortest see nearly the same sky."""
_CUSP_MARGIN = 1.5
"""Raises the threshold of data less model, which has cusps at the nulls of the fringes."""
_SPOILT_CELL = 10
"""A cell's mean χ² must exceed both the noise's and its neighbours' by this factor."""
_SPOILT_SHARE = 1e-3
"""It must also be this share of the signal, so that a cell with a high S/N is not lost cheaply."""
_OUTLIER = 100
"""A sample's χ² over the mean around it: ten times the usual residual."""
_ABOVE_NOISE = 25
"""A sample's least χ²: 5σ at the stated noise level."""
_ABOVE_OWN = 50
"""Times the baseline's own median χ², as one that is never quite redundant is not interference."""
_OUTBURST, _OUTBURST_CHANCE, _FEWEST_KINDS = 2.5, 60.0, 12
"""A cell's median residual power must exceed its neighbours' by the first, plus the second over
the number of distinct baselines. With fewer than the third, the sky's own scatter is too large."""
_TRUSTED = 6.0
"""Times a cell's median χ², which one sample of noise in 64 exceeds."""
_LARGEST_CHI2 = 1e36
"""Single precision holds little more."""


def auto_spikes(autos: Floats) -> Bools:
    """Return where an antenna's autocorrelation jumps above its neighbours."""
    values = spikes.in_single_precision(autos / spikes.series_median(autos))
    found, brightness = np.zeros(autos.shape, bool), spikes.Brightness.of(values)
    alike = np.zeros(autos.shape[2], int)
    for axis, floor in _AUTO_FLOORS.items():
        some, height = spikes.threshold(values, brightness, alike, axis, floor)
        found[..., some] |= spikes.excess(values[..., some], axis) > height
    return spikes.spread_to_cells(found, np.isfinite(autos))


def _kinds(vectors: Floats) -> Ints:
    """Number the distinct baseline vectors from short to long."""
    lengths = np.linalg.norm(vectors, axis=1)
    grid = np.round(vectors[:, :2] / max(_KIND_GRID * lengths.min(), 1e-3))
    grid *= np.where(grid[:, [0]] != 0, np.sign(grid[:, [0]]), np.sign(grid[:, [1]]))
    distinct, kinds = np.unique(grid + 0.0, axis=0, return_inverse=True)
    return np.argsort(np.argsort(np.linalg.norm(distinct, axis=1), kind="stable"))[kinds.ravel()]


def visibility_spikes(observation: Observation, gains: Complexes, sky: bool) -> tuple[Bools, Bools]:
    """Return the spikes (time, frequency, group) of the calibrated data, and of the model.

    A spike in their difference belongs to the side whose own rise makes up over half of it.
    """
    mean, weight = group_averages(observation, gains)
    data, model = (
        spikes.Brightness.of(spikes.in_single_precision(np.where(good, np.abs(values), np.nan)))
        for values, good in ((mean, weight > 0), (observation.model, observation.model_good))
    )
    del mean
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = data.usual / model.usual
    scale[~np.isfinite(scale)] = np.nan
    overall = np.nan_to_num(spikes.median(scale, 0), nan=1.0)
    scale = np.where(np.isnan(scale), overall, scale) if sky else overall
    data = spikes.Brightness(data.amplitudes / scale, data.usual / scale)
    louder = spikes.Brightness.of(np.fmax(data.amplitudes, model.amplitudes))
    # The model takes out the roughness of the sky.
    difference = data.amplitudes - model.amplitudes

    def noise(groups: Ints) -> Floats:
        """Where a cell is noisier than is usual for its group, so is its natural roughness."""
        own = weight[..., groups]
        rms = np.where(own > 0, own, np.nan) ** -0.5
        return np.fmax(rms / spikes.series_median(rms), 1)

    kinds = _kinds(observation.vectors)
    in_data, in_model = np.zeros((2, *weight.shape), bool)
    for axis, floor in _CROSS_FLOORS.items():
        if weight.shape[axis] < spikes.FEWEST_TO_VOTE:
            continue
        some, height = spikes.threshold(data.amplitudes, data, kinds, axis, floor)
        in_data[..., some] |= spikes.excess(data.amplitudes[..., some], axis) > noise(some) * height
        some, height = spikes.threshold(model.amplitudes, model, kinds, axis, floor)
        in_model[..., some] |= spikes.excess(model.amplitudes[..., some], axis) > height
        some, height = spikes.threshold(difference, louder, kinds, axis, floor)
        height = _CUSP_MARGIN * noise(some) * height
        of_both, of_data, of_model = (
            spikes.excess(each[..., some], axis)
            for each in (difference, data.amplitudes, model.amplitudes)
        )
        in_data[..., some] |= (of_both > height) & (of_data > 0.5 * of_both)
        in_model[..., some] |= (-of_both > height) & (of_model > -0.5 * of_both)
    data_cells = spikes.spread_to_cells(in_data, weight > 0)
    return data_cells, spikes.spread_to_cells(in_model, observation.model_good)


def redundancy_outliers(observation: Observation, gains: Complexes) -> Bools:
    """Return the samples that disagree with their group far more than is usual around them.

    The factor for a whole cell grows as 1 + 10 / freedom, since a χ² of few degrees scatters more.
    """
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
    spoilt = mean > _SPOILT_CELL * np.fmax((1 + 10 / freedom) * usual, 1)
    spoilt &= chi2 > _SPOILT_SHARE * usual_signal
    found = large & (misfit > _OUTLIER * np.fmax(usual, mean)[..., None]) & (misfit > _ABOVE_NOISE)
    suspects = np.flatnonzero(ever(found))
    if len(suspects):
        own = np.where(observation.good[..., suspects], misfit[..., suspects], np.nan)
        found[..., suspects] &= own > _ABOVE_OWN * spikes.series_median(own)
    return found | spoilt[..., None]


def outbursts(observation: Observation, gains: Complexes) -> Bools:
    """Return the cells (time, frequency) whose residuals stand far above their neighbours'.

    Interference is as redundant as the sky, and may be no brighter. But the missing sky's power
    changes slowly, and the median over many groups hardly scatters.
    """
    mean, weight = group_averages(observation, gains)
    weight *= observation.model_good & observation.in_fit
    n_kinds = len(np.unique(_kinds(observation.vectors)[ever(weight > 0)]))
    if n_kinds < _FEWEST_KINDS:
        return np.zeros(weight.shape[:2], bool)
    # The bandpass is not known yet, so each cell gets its own scale. The second fit is proof
    # against one antenna's fault, which would otherwise show on every baseline.
    values = plain(mean, complex), plain(observation.model, complex), weight
    chi2 = _chi2_about_scale(*values, weight > 0)
    chi2 = _chi2_about_scale(*values, chi2 <= _TRUSTED * spikes.median(chi2, 2)[..., None])
    is_tested = np.count_nonzero(weight, axis=2) >= ever(weight > 0).sum() / 2
    level = spikes.median(chi2 / np.fmax(spikes.series_median(chi2), 1), 2)
    level[~is_tested] = np.nan
    limit = _OUTBURST + _OUTBURST_CHANCE / n_kinds
    beside = spikes.running_median(level, FREQUENCY)
    beside[:, [0, -1]] *= limit  # a band's ends may rise steeply
    found = level > limit * np.fmin(spikes.running_low(level, TIME), beside)
    return np.asarray(found & (spikes.median(chi2, 2) > limit * np.log(2)))


@compiled
def _chi2_about_scale(data: Complexes, model: Complexes, weight: Floats, trusted: Bools) -> Floats:
    """Return w |data − a model|², for the real a that fits each cell's trusted groups best."""
    chi2 = np.full(data.shape, np.nan, np.float32)
    for time, channel in np.ndindex(data.shape[:2]):
        seen, known, own = data[time, channel], model[time, channel], weight[time, channel]
        overlap = norm = 0.0
        for group in range(len(own)):
            pull = own[group] * trusted[time, channel, group] * np.conj(known[group])
            overlap += (pull * seen[group]).real
            norm += (pull * known[group]).real
        scale = overlap / norm if norm else 0.0
        for group in range(len(own)):
            if own[group] > 0:
                left = seen[group] - scale * known[group]
                square = own[group] * (left.real**2 + left.imag**2)
                chi2[time, channel, group] = min(square, _LARGEST_CHI2)
    return chi2
