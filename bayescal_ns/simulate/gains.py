"""Draw antenna gains, and split them into a relative part H and a degenerate part D."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.simulate.instrument import Instrument
from bayescal_ns.simulate.scenario import Gains, Reflection
from bayescal_ns.simulate.streams import stream

_FLAT_ARRAY = 1e-9
"""An extent under this fraction of the array's largest is round-off, and is given no tilt."""


@dataclass(frozen=True)
class TrueGains:
    """g_p = h_p √A exp(i x_p·tilt), with mean ln|h| = 0 and x_p from the array's centroid.

    The phase of H is each antenna's delay and offset, plus ripples that hold no gradient across the
    array. So H tells a fit no ripple that redundancy could not have measured.

    Parameters
    ----------
    full, relative
        g and h, as (polarisation, time, frequency, antenna).
    amplitude
        A, as (polarisation, time, frequency).
    tilt
        In rad/m east, north and up, as (polarisation, time, frequency, 3).
    """

    full: Complexes
    relative: Complexes
    amplitude: Floats
    tilt: Floats


def draw_gains(settings: Gains, instrument: Instrument, seed: int) -> TrueGains:
    """Return gains that are independent between the polarisations."""
    drawn = [_draw(settings, instrument, seed, span.polarization) for span in instrument.spans]
    log_gain, delay_phase = (np.array(part) for part in zip(*drawn, strict=True))
    return _split(log_gain, delay_phase[:, None], instrument)


def adopt_gains(gains: Complexes, instrument: Instrument) -> TrueGains:
    """Return the caller's own gains, with H tied to a delay and offset fitted to each antenna."""
    shape = instrument.shape(len(instrument.array.numbers))
    gains = broadcast("gains", gains, shape, "antenna")
    if not np.all(gains):
        raise BayesCalError("gains: some are zero, which no calibration can undo; replace them")
    phase = np.unwrap(np.angle(gains[:, 0]), axis=1)
    line = np.vander(np.linspace(-1, 1, shape[2]), min(shape[2], 2), increasing=True)
    delay_phase = (line @ np.linalg.pinv(line) @ phase)[:, None]
    log_gain = np.log(gains * np.exp(-1j * delay_phase))
    log_gain.imag = np.unwrap(log_gain.imag, axis=1)
    return _split(log_gain, delay_phase, instrument)


def broadcast(name: str, values: Complexes, shape: tuple[int, ...], last: str) -> Complexes:
    """Return the caller's array in the full shape."""
    try:
        full = np.broadcast_to(np.asarray(values, complex), shape)
    except (TypeError, ValueError):
        raise BayesCalError(
            f"{name}: not an array of the right shape; give one that broadcasts to "
            f"(polarisation, time, frequency, {last}) = {shape}"
        ) from None
    if not np.isfinite(full).all():
        raise BayesCalError(f"{name}: some values are not finite; replace them")
    return full


def _centred(instrument: Instrument) -> Floats:
    return instrument.array.positions - instrument.array.positions.mean(axis=0)


def _split(log_gain: Complexes, delay_phase: Floats, instrument: Instrument) -> TrueGains:
    positions = _centred(instrument)
    log_amplitude = log_gain.real.mean(axis=-1, keepdims=True)
    tilt = log_gain.imag @ np.linalg.pinv(positions, rcond=_FLAT_ARRAY).T
    full = np.exp(log_gain + 1j * delay_phase)
    relative = full * np.exp(-log_amplitude - 1j * tilt @ positions.T)
    return TrueGains(full, relative, amplitude=np.exp(2 * log_amplitude[..., 0]), tilt=tilt)


def _draw(
    settings: Gains, instrument: Instrument, seed: int, polarization: str
) -> tuple[Complexes, Floats]:
    """Return ln g (time, frequency, antenna) without the delays and offsets, and their phase."""
    freqs_hz, positions = instrument.freqs_hz, _centred(instrument)
    n_freq, n_antenna = len(freqs_hz), len(positions)

    def random(*names: str | int) -> np.random.Generator:
        return stream(seed, "gains", polarization, *names)

    terms = random("amplitude").standard_normal(n_freq)
    amplitude = 1 + _fourier_series(settings.amplitude_sigma, terms)
    if amplitude.min() <= 0:
        raise BayesCalError("gains.amplitude_sigma: the drawn amplitude is negative; lower it")
    tilt = _fourier_series(settings.phase_limit, random("tilt").uniform(-1, 1, (3, n_freq)))
    bandpass = np.polynomial.polynomial.polyval(np.linspace(-1, 1, n_freq), (0, *settings.bandpass))
    common = np.log(settings.scale) + bandpass + np.log(amplitude) / 2
    scatter = settings.amplitude_scatter * random("scatter").standard_normal(n_antenna)
    log_gain = common[:, None] + scatter - scatter.mean() + 1j * (positions @ tilt).T
    for index, reflection in enumerate(settings.reflections):
        log_gain += _log_reflection(reflection, freqs_hz, n_antenna, random("reflection", index))

    steps = np.arange(len(instrument.times_jd))
    hours = (steps - steps.mean()) * instrument.observing.integration_s / 3600
    rate = settings.amplitude_drift_per_h / 2 + 1j * positions[:, :2] @ settings.tilt_drift_per_h
    delays_s = 1e-9 * settings.delay_scatter_ns * random("delay").standard_normal(n_antenna)
    offsets = settings.phase_scatter_rad * random("offset").standard_normal(n_antenna)
    delay_phase = 2 * np.pi * np.outer(freqs_hz - freqs_hz.mean(), delays_s) + offsets
    return log_gain + hours[:, None, None] * rate, delay_phase


def _fourier_series(sizes: Sequence[float], terms: Floats) -> Floats:
    """Sum the terms (..., n) of 1, cos x, sin x, cos 2x, …, those of order k times ``sizes[k]``."""
    index = np.arange(terms.shape[-1])
    order = (index + 1) // 2
    angle = 2 * np.pi * np.outer(order, index) / len(index)
    is_sine = (index % 2 == 0) & (index > 0)
    waves = np.where(is_sine[:, None], np.sin(angle), np.cos(angle))
    return (terms * np.take(sizes, order, mode="clip")) @ waves


def _log_reflection(
    reflection: Reflection, freqs_hz: Floats, n_antenna: int, random: np.random.Generator
) -> Complexes:
    """Return ln(1 + r exp(2πiντ + iφ)), as (frequency, antenna) or one column for all."""
    count = 1 if reflection.common else n_antenna
    delays_ns = random.normal(reflection.delay_ns, reflection.delay_scatter_ns, count)
    offset = reflection.phase_rad
    phase = 2e-9 * np.pi * np.outer(freqs_hz, delays_ns)
    phase += random.uniform(0, 2 * np.pi, count) if offset is None else offset
    return np.log1p(reflection.amplitude * np.exp(1j * phase))
