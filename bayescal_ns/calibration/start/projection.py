"""Given gains seen in the basis of the absolute fit."""

import math

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats
from bayescal_ns.calibration.delays import OFF_GRID, Band, fill_gaps
from bayescal_ns.calibration.network import Network, divide, unit
from bayescal_ns.calibration.start.ramps import climb_outwards, search_tilts
from bayescal_ns.calibration.start.reference import Reference
from bayescal_ns.calibration.types import GainBasis, GivenGains
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Observation

_ROUGH_GAUGE = 0.05
"""The jitter, in ln A or radians on the shortest baseline, that a smooth prior cannot follow."""


def _require_overlap(good: Bools, observation: Observation) -> None:
    if not good.any():
        raise BayesCalError(
            f"[calibration] reference_gains: flagged wherever {observation.span.key} has good "
            "data; give another file, or remove the key"
        )


def _tilt_curves(
    observation: Observation, basis: GainBasis, phasors: Complexes
) -> tuple[Floats, Bools]:
    """Return unwrapped tip-tilts (frequency, curve) of phasors, and the channels that have any."""
    network, band = Network.of(observation), Band(observation.span.freqs_hz)
    cross = sum(network.by_group(network.products(row)) for row in phasors)
    used = np.any(cross, axis=0)
    _require_overlap(used, observation)
    cross, design = np.asarray(cross)[:, used], network.group_differences(basis.phase)[used]
    ramp = band.phases(*search_tilts(cross, design, band))
    rest, known = np.zeros_like(ramp), np.count_nonzero(cross, axis=1) > 0
    # Each channel starts from its neighbour, outwards from the middle, which unwraps the curve.
    channels = np.flatnonzero(known)
    for run in channels[len(channels) // 2 :], channels[: len(channels) // 2 + 1][::-1]:
        last = np.zeros(ramp.shape[1])
        for channel in run:
            start = np.stack([ramp[channel] + last, np.zeros_like(last)])
            tilt = climb_outwards(cross[[channel]], design, np.zeros(1), start)[0]
            last = rest[channel] = tilt - ramp[channel]
    have = np.broadcast_to(known[:, None], rest.shape)
    return ramp + fill_gaps(rest, have, observation.span.freqs_hz), known


def redundant_reference(
    observation: Observation, basis: GainBasis, given: GivenGains, relative: Complexes, good: Bools
) -> Reference:
    """Return the amplitude and tip-tilts of the given gains over H, averaged over time."""
    good = good & given.good
    ratio = np.where(good, given.gains / relative, 1)
    phase, known = _tilt_curves(observation, basis, unit(ratio) * good)
    amplitude = 2 * divide(np.log(np.abs(ratio)).sum(axis=(0, 2)), good.sum(axis=(0, 2)))
    amplitude = fill_gaps(amplitude[:, None], known[:, None], observation.span.freqs_hz)
    return Reference(amplitude.T, phase.T, given.notes + _gap_note(known))


def sky_reference(observation: Observation, given: GivenGains, fitted: Reference) -> Reference:
    """Return each antenna's given curves, or its ``fitted`` ones where the file has none."""
    _require_overlap(given.good, observation)
    freqs, band = observation.span.freqs_hz, Band(observation.span.freqs_hz)
    known = given.good.sum(axis=0) > 0
    amplitude = divide(np.log(np.abs(given.gains)).sum(axis=0), given.good.sum(axis=0))
    amplitude = fill_gaps(amplitude, known, freqs)

    # A phase common to all antennas may differ between times without meaning anything.
    phasors = unit(given.gains) * given.good
    fullest = phasors[given.good.sum(axis=2).argmax(axis=0), np.arange(len(freqs))]
    common = np.angle((phasors * fullest.conj()).sum(axis=2, keepdims=True))
    mean = (phasors * np.exp(-1j * common)).sum(axis=0)
    phase = band.phases(*band.fit(mean))
    rest = np.angle(mean * np.exp(-1j * phase))
    listed = known.any(axis=0)
    for antenna in np.flatnonzero(listed):
        rest[known[:, antenna], antenna] = np.unwrap(rest[known[:, antenna], antenna])
    phase += fill_gaps(rest, known, freqs)
    phase -= phase[:, listed].mean(axis=1, keepdims=True)

    notes = given.notes + _gap_note(known.any(axis=1))
    live = Network.of(observation).live(observation.good)
    if (missing := live & ~listed).any():
        _require_overlap(live & listed, observation)
        shift = np.exp(1j * (phase - fitted.phase.T))[:, live & listed].sum(axis=1, keepdims=True)
        phase[:, missing] = fitted.phase.T[:, missing] + np.unwrap(np.angle(shift), axis=0)
        amplitude[:, missing] = fitted.amplitude.T[:, missing]
        phase -= phase[:, live].mean(axis=1, keepdims=True)
        notes += (
            f"reference_gains has nothing for {missing.sum()} antennas; their scale, offset and "
            "slope come from the data",
        )
    return Reference(amplitude.T, phase.T, notes)


def _gap_note(known: Bools) -> tuple[str, ...]:
    if known.all():
        return ()
    return (f"reference_gains is interpolated over {np.sum(~known)} channels that it lacks",)


def gauge_notes(observation: Observation, basis: GainBasis, given: GivenGains) -> tuple[str, ...]:
    """Say so if the amplitude or tip-tilt of the given H jumps between channels or times.

    Channels are differenced twice, which removes delays, and times once. The k-th difference of
    white jitter has (2k choose k) times its variance.
    """
    live = given.good.any(axis=(0, 1))
    columns = basis.phase[live] - basis.phase[live].mean(axis=0)
    to_tilt = np.linalg.pinv(columns) / basis.radian
    steps = Band(observation.span.freqs_hz).steps
    rough = []
    for name, axis, order in ("channels", 1, 2), ("integrations", 0, 1):
        gains = np.moveaxis(np.where(given.good, given.gains, np.nan)[..., live], axis, 0)
        with np.errstate(invalid="ignore"):
            for _ in range(order):
                gains = gains[1:] / gains[:-1]
        if order == 2:
            gains = gains[np.abs(np.diff(steps, 2)) < OFF_GRID]
        known = np.isfinite(gains)
        cells = known.sum(axis=-1) > live.sum() / 2
        if not cells.any():
            continue
        gains, known = np.where(known, gains, 0)[cells], known[cells]
        amplitude = 2 * np.log(np.where(known, np.abs(gains), 1)).sum(axis=1) / known.sum(axis=1)
        phases = np.angle(gains * unit(gains).sum(axis=1, keepdims=True).conj()) * known
        jumps = np.maximum(np.abs(amplitude), np.linalg.norm(phases @ to_tilt.T, axis=1))
        size = np.sqrt(np.mean(jumps**2) / math.comb(2 * order, order))
        if size > _ROUGH_GAUGE:
            rough.append(f"{size:.2f} between {name}")
    if not rough:
        return ()
    return (
        f"the overall amplitude or tip-tilt of relative_gains jumps by {' and '.join(rough)}, "
        "which a smooth gain prior cannot follow; remove relative_gains to have H solved in a "
        'smooth gauge, or use the gain prior "independent"',
    )
