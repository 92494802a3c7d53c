"""Ripple that the autocorrelations propose, and the cross-correlations accept or refuse.

A reflection adds z = ε exp(2πiτν) to ln g, and so Re z to ½ ln(auto). The autocorrelations measure
that far better than the baselines do, but also hold ripple that is no gain, such as a receiver's
standing waves. So each band of delay b gives a template z_ab for antenna a, and

    ln g_a = smooth + Σ_b share_b z_ab

is fitted to the cross-correlations, with shares that all antennas have in common.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_propagation, maximum_filter1d
from scipy.special import softmax

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints
from bayescal_ns.calibration.delays import Band, fill_gaps
from bayescal_ns.calibration.flagging.spikes import median
from bayescal_ns.calibration.network import Network, divide
from bayescal_ns.calibration.reflections import common_ripple
from bayescal_ns.calibration.residual_gains import residual_gains, smooth_modes, weighted_modes
from bayescal_ns.calibration.types import AutoRipple, Reflections
from bayescal_ns.observation.types import Observation

_FEWEST_CHANNELS, _FEWEST_ANTENNAS = 24, 6
_SHORTEST_S, _BAND_S, _DELAYS_IN_A_BAND = 150e-9, 120e-9, 3
"""Where the bands start, and their least width: in seconds, and in 1/bandwidth."""
_OVERSAMPLING, _ITERATIONS = 2, 15
_QUIET_SHARE = 0.25
"""At least this share of the delays is taken to hold only noise."""
_EMPTY_SHARE = 0.01
"""Of the strongest delay's power."""
_SMOOTH_POWER = 1e6
"""Of the smooth modes, over the ripple's, so that they are free."""
_LEAST_RMS = 1e-6
"""In ln g. Autocorrelations with less ripple, as noiseless ones, propose nothing."""
_LEAST_IN_AUTO = 0.3
"""Of a reflection's size in the gain, of which noise may be a third."""
_CLEAR, _CLEAR_BESIDE, _LIKE_ONE = 3.5, 2.0, 2.0
"""In errors of a share: above zero to be accepted, or beside such a band; from one to be one."""
_TEMPLATE_ERROR = 0.01
"""Of its own size. Noiseless autocorrelations leave about this, however well a share is known."""
_LARGEST_SHARE = 1.2
"""Clearly more, for most of the power, shows that ripple at every delay was taken for noise."""
_TOO_CROWDED = (
    "the autocorrelations' ripple is not used, as the gains hold more than could be measured "
    "there; only reflections that the baselines show are fitted"
)


def can_propose(n_antennas: int, n_channels: int) -> bool:
    return n_antennas >= _FEWEST_ANTENNAS and n_channels >= _FEWEST_CHANNELS


def auto_ripple(observation: Observation, gains: Complexes) -> AutoRipple:
    """``gains`` (frequency, antenna) are rough ones, with no ripple."""
    freqs_hz, none = observation.span.freqs_hz, np.zeros(gains.shape, complex)
    logs = mean_log_autos(observation)
    live = np.isfinite(logs).sum(axis=0) >= _FEWEST_CHANNELS
    known = 2 * np.isfinite(logs[:, live]).sum(axis=1) > live.sum()
    if not can_propose(int(live.sum()), int(known.sum())):
        return AutoRipple(
            none,
            none,
            f"the autocorrelations propose no ripple: that needs {_FEWEST_ANTENNAS} antennas "
            f"with {_FEWEST_CHANNELS} channels of them",
        )
    modes = smooth_modes(freqs_hz)
    edges_s, templates = _templates(freqs_hz, logs[:, live], known, modes)
    if not len(templates):
        return AutoRipple(none, none, "the autocorrelations hold no ripple that the band resolves")
    values, weights, _ = residual_gains(observation, gains, modes)
    measured = values[live], weights[live], modes, freqs_hz, edges_s
    # Which sign of delay is causal depends on how the correlator conjugates.
    fits = [(*_shares(each, *measured), each) for each in (templates, templates.conj())]
    shares, errors, templates = max(fits, key=lambda e: np.sum((e[0].clip(0) / e[1]) ** 2))
    powers = (np.abs(templates) ** 2).sum(axis=(1, 2))
    if powers[shares - _CLEAR * errors > _LARGEST_SHARE].sum() > powers.sum() / 2:
        return AutoRipple(none, none, _TOO_CROWDED)
    accepted = binary_propagation(shares > _CLEAR * errors, mask=shares > _CLEAR_BESIDE * errors)
    used = np.where(shares > 1 - _LIKE_ONE * errors, 1, shares) * accepted
    log_gains, error = none.copy(), none.copy()
    rms = np.hypot(_rms_errors(used, shares, errors), _TEMPLATE_ERROR * used)
    error[:, live] = np.tensordot(rms, templates, 1).T
    log_gains[:, live] = np.tensordot(used, templates, 1).T
    paid = np.log(np.minimum(np.sqrt(2 * np.pi) * errors[accepted], 1)).sum()
    return AutoRipple(log_gains, error, _describe(edges_s, shares, errors, accepted), float(paid))


def _rms_errors(used: Floats, shares: Floats, errors: Floats) -> Floats:
    """A true share is as likely to be zero, or one, as to lie anywhere between."""
    true = np.linspace(0, 1, 201)
    prior = np.where((true == 0) | (true == 1), 1, 1 / len(true))
    posterior = softmax(np.log(prior) - ((true - shares[:, None]) / errors[:, None]) ** 2 / 2, 1)
    return np.sqrt((posterior * (true - used[:, None]) ** 2).sum(axis=1))


def confirmed(found: Reflections, observation: Observation, gains: Complexes) -> Reflections:
    """Drop each reflection that its antenna's autocorrelation lacks, as when it is crosstalk.

    This is for autocorrelations that are known to hold the gains' ripple.
    """
    freqs_hz, delays_ns = observation.span.freqs_hz, found.delays_ns.copy()
    if not np.isfinite(delays_ns).any():
        return found
    modes, logs = smooth_modes(freqs_hz), mean_log_autos(observation)
    values, weights, _ = residual_gains(observation, gains, modes)
    for antenna, slot in np.argwhere(np.isfinite(delays_ns)):
        known = np.isfinite(logs[:, antenna]) & (weights[antenna] > 0)
        if known.sum() < _FEWEST_CHANNELS:
            continue
        wave = np.exp(2e-9j * np.pi * delays_ns[antenna, slot] * freqs_hz)
        design = np.column_stack([wave.real, wave.imag, modes])[known]
        both = np.column_stack([logs[known, antenna], values[antenna, known].real])
        in_auto, in_gain = np.linalg.norm(np.linalg.lstsq(design, both)[0][:2], axis=0)
        if in_auto < _LEAST_IN_AUTO * in_gain:
            delays_ns[antenna, slot] = np.nan
    delays_ns.sort(axis=1)
    return replace(found, delays_ns=delays_ns[:, np.isfinite(delays_ns).any(axis=0)])


def mean_log_autos(observation: Observation) -> Floats:
    """Return ½ ln(auto) as (frequency, antenna), with NaN where an antenna has no good data."""
    if observation.autos is None:
        return np.full((observation.good.shape[1], len(observation.array.numbers)), np.nan)
    network = Network.of(observation)
    is_good = np.stack([network.by_antenna(each) > 0 for each in observation.good])
    logs = np.log(np.where(is_good & (observation.autos > 0), observation.autos, np.nan)) / 2
    # Each integration's own level goes first, or flags would turn the sky's change into ripple.
    logs -= median(logs - median(logs, 0), 1)[:, None]
    count = np.isfinite(logs).sum(axis=0)
    return np.where(count > 0, divide(np.nansum(logs, axis=0), count), np.nan)


def _templates(
    freqs_hz: Floats, logs: Floats, known: Bools, modes: Floats
) -> tuple[Floats, Complexes]:
    """Return the bands' edges, and Wiener's estimate of z as (band, antenna, frequency).

    The power p at each delay is the array's, from MacKay's (1992) iteration. An empty delay gets
    none, so that a reflection stays in its own band, and keeps its phase at the ends of the band.
    """
    spacing = Band(freqs_hz).spacing_hz
    resolution = 1 / (np.ptp(freqs_hz) + spacing)
    delays = np.arange(max(_SHORTEST_S, resolution), 0.5 / spacing, resolution / _OVERSAMPLING)
    logs = logs[known] - median(logs[known], 0)
    shared = median(logs, 1)[:, None]
    ripple = shared + fill_gaps(logs - shared, np.isfinite(logs), freqs_hz[known])
    smooth = np.linalg.qr(modes[known])[0]
    ripple -= smooth @ (smooth.T @ ripple)
    # What all antennas share beyond chance is the sky's spectrum, or the common bandpass.
    ripple -= common_ripple(ripple.T).real[:, None]
    if not len(delays) or ripple.std() < _LEAST_RMS:
        return np.zeros(1), np.zeros((0, *logs.T.shape), complex)
    waves = np.exp(2j * np.pi * np.outer(freqs_hz - freqs_hz.mean(), delays))
    seen, count = waves[known], len(ripple)
    spectrum = (np.abs(seen.conj().T @ ripple) ** 2).mean(axis=1) / count
    steady = np.quantile(spectrum, _QUIET_SHARE) * np.eye(count)
    steady += _SMOOTH_POWER * spectrum.max() * smooth @ smooth.T
    parts, power = seen.view(float), spectrum / count
    for _ in range(_ITERATIONS):
        solved = np.linalg.solve(steady + (parts * power.repeat(2)) @ parts.T, parts)
        overlaps = (ripple.T @ solved).view(complex).conj()
        amplitudes = power * overlaps
        expected = (parts * solved).sum(axis=0).reshape(-1, 2).sum(axis=1)
        power = power * (np.abs(overlaps) ** 2).mean(axis=0) / expected
    bands = _bands(power, _OVERSAMPLING * max(_BAND_S / resolution, _DELAYS_IN_A_BAND))
    edges = np.r_[[delays[each[0]] for each in bands], 0.5 / spacing]
    return edges, np.array([amplitudes[:, each] @ waves[:, each].T for each in bands])


def _bands(power: Floats, width: float) -> list[Ints]:
    """Cut the delays where the ripple starts or ends, and each run into bands of about ``width``.

    A band that held only the fringe of a run would be too faint to confirm.
    """
    near = maximum_filter1d(power, 2 * _OVERSAMPLING + 1) > _EMPTY_SHARE * power.max()
    runs = np.split(np.arange(len(power)), np.flatnonzero(np.diff(near)) + 1)
    return [band for run in runs for band in np.array_split(run, max(int(len(run) / width), 1))]


def _shares(
    templates: Complexes,
    values: Complexes,
    weights: Floats,
    modes: Floats,
    freqs_hz: Floats,
    edges_s: Floats,
) -> tuple[Floats, Floats]:
    """Fit the templates to the gains (antenna, frequency) that the cross-correlations give.

    Each share's error comes from the power that the fit leaves in its band, which holds the missing
    sky as well as the noise.
    """
    root, smooth = np.sqrt(weights), weighted_modes(modes, weights)

    def rough(columns: Complexes) -> Complexes:
        columns = (root * columns)[..., None]
        return (columns - smooth @ (smooth.mT @ columns))[..., 0]

    # The fit's common bandpass may take up whatever ripple all the antennas share.
    mean = divide((weights * values.real).sum(axis=0), weights.sum(axis=0))
    design, data = np.array([rough(each).ravel() for each in templates]), rough(values - mean)
    normal = (design.conj() @ design.T).real
    scale = np.sqrt(normal.diagonal()) + np.finfo(float).tiny ** 0.25
    inverse = np.linalg.pinv(normal / np.outer(scale, scale)) / np.outer(scale, scale)
    shares = inverse @ (design.conj() @ data.ravel()).real
    left, levels = data - (shares @ design).reshape(data.shape), []
    for low, high in pairwise(edges_s):
        delays = np.linspace(low, high, 2 * _DELAYS_IN_A_BAND)
        waves = np.exp(2j * np.pi * np.outer(freqs_hz - freqs_hz.mean(), np.r_[delays, -delays]))
        levels.append((np.abs(left @ waves) ** 2).mean(axis=1).sum() / np.count_nonzero(weights))
    errors = np.sqrt(inverse.diagonal() * levels / 2)
    return shares, np.where(errors > 0, errors, np.inf)


def _describe(edges_s: Floats, shares: Floats, errors: Floats, accepted: Bools) -> str:
    """List the bands whose shares are measured to better than a half."""
    listed = [
        f"{shares[b]:.2f} ± {errors[b]:.2f} at {1e9 * edges_s[b]:.0f}–{1e9 * edges_s[b + 1]:.0f} ns"
        + ("" if accepted[b] else " (not used)")
        for b in np.flatnonzero(errors < np.where(accepted, 1, 0.5))
    ]
    if not listed:
        return "the autocorrelations' ripple is too faint for the cross-correlations to confirm"
    return f"the share of the autocorrelations' ripple that is in the gains is {', '.join(listed)}"
