"""One span of data, reduced to what every competing model shares."""

import dataclasses
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.config.load import Config
from bayescal_ns.likelihood.covariance import Modes, SkyCovariance
from bayescal_ns.likelihood.marginal import per_row
from bayescal_ns.likelihood.noise import Samples
from bayescal_ns.observation.types import Observation
from bayescal_ns.plugins import Pattern
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.geometry import default_nside
from bayescal_ns.sky.known import KnownSkyModel
from bayescal_ns.sky.patterns import Cross, Projector

_PATTERNS_KEPT = 6


@dataclass(eq=False)
class Fit:
    """The selected samples, the sky they see, and the gains that are settled beforehand."""

    samples: Samples
    field: SkyField
    calibration: Calibration
    amplitude_design: Floats  # (group, amplitude curve)
    phase_design: Floats  # (group, phase curve)
    needed_nside: int  # the coarsest grid that resolves these baselines
    _terms: dict[str, tuple[Modes, Cross]] = dataclasses.field(default_factory=dict)
    _covariances: dict[tuple[str, ...], SkyCovariance] = dataclasses.field(default_factory=dict)

    @cached_property
    def root_weight(self) -> Floats:
        """One over the nominal rms noise of each row, as (frequency, row)."""
        return per_row(np.sqrt(2 * self.samples.nominal[1]))

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.field)

    def term(self, name: str, pattern: Pattern) -> tuple[Modes, Cross]:
        """Return the modes of a pattern, which models with the same pattern share."""
        if name not in self._terms:
            if len(self._terms) >= _PATTERNS_KEPT:
                del self._terms[next(iter(self._terms))]
            projected = self._projector.project(pattern)
            modes = Modes(projected.factor * self.root_weight[..., None])
            self._terms[name] = modes, projected.cross
        return self._terms[name]

    def covariance(self, patterns: list[tuple[str, Pattern]]) -> SkyCovariance:
        names = tuple(name for name, _ in patterns)
        if names not in self._covariances:
            self._covariances = {names: SkyCovariance([self.term(*each)[0] for each in patterns])}
        return self._covariances[names]


def make_fit(
    observation: Observation, calibration: Calibration, config: Config, known: KnownSkyModel
) -> Fit:
    """Select the samples that have data, a model and a baseline in range."""
    used = usable(observation)
    time, channel, baseline = np.nonzero(used)
    groups, group = np.unique(observation.group[baseline], return_inverse=True)
    member = np.empty(len(groups), int)
    member[group] = baseline
    first, second = observation.pairs[member].T
    basis = calibration.basis
    amplitude_design = basis.amplitude[first] + basis.amplitude[second]

    p, q = observation.pairs[baseline].T
    relative = (
        calibration.relative[time, channel, p] * calibration.relative[time, channel, q].conj()
    )
    variance = observation.variance[used].astype(float)
    log_reference = (amplitude_design @ calibration.reference_amplitude).T
    if config.noise.scales_with_gain and config.noise.type in ("autos", "differences"):
        # These are measured in raw units, and the reference stands in for the unknown D.
        variance /= np.abs(relative) ** 2 * np.exp(2 * log_reference[channel, group])
    shape = (used.shape[1], used.shape[0], len(groups))
    samples = Samples(
        shape,
        np.ravel_multi_index((channel, time, group), shape),
        observation.visibilities[used].astype(complex) / relative,
        np.abs(relative) ** 2,
        variance,
        config.noise.scales_with_gain,
    )
    if calibration.solved:
        absorbed = _absorbed(observation, calibration, samples.count)
        samples = replace(samples, absorbed=absorbed, log_reference=log_reference[:, None, :])
    longest = np.linalg.norm(observation.vectors[groups], axis=1).max()
    diameter = config.beam.diameter_m or observation.array.diameter_m
    needed_nside = default_nside(longest, diameter, observation.span.freqs_hz[-1])
    return Fit(
        samples,
        _make_field(observation, groups, config, known, config.sky.nside or needed_nside),
        calibration,
        amplitude_design,
        basis.phase[first] - basis.phase[second],
        needed_nside,
    )


def _make_field(
    observation: Observation, groups: Floats, config: Config, known: KnownSkyModel, nside: int
) -> SkyField:
    array, span, sky = observation.array, observation.span, config.sky
    middle_hz = (span.freqs_hz[0] + span.freqs_hz[-1]) / 2
    return SkyField(
        array,
        span,
        observation.vectors[groups],
        observation.model[..., groups].swapaxes(0, 1).astype(complex),
        observation.model_good[..., groups].swapaxes(0, 1),
        make_beam(config.beam, array, span),
        known,
        nside,
        sky.zenith_cut_deg,
        1e6 * sky.reference_mhz if sky.reference_mhz else float(middle_hz),
        0.5 if observation.pol_convention == "sum" else 1.0,
    )


def _absorbed(observation: Observation, calibration: Calibration, counts: Floats) -> Floats:
    """Share out the numbers that solving H fitted, by each cell's part in the scatter."""
    degenerate = calibration.basis.phase.shape[1] + 2
    solved = np.maximum(calibration.relative_good.sum(axis=-1) - degenerate / 2, 0)
    order = np.argsort(observation.group)
    starts = np.unique(observation.group[order], return_index=True)[1]
    groups = np.logical_or.reduceat(observation.good[..., order], starts, axis=-1).sum(axis=-1)
    scatter = np.maximum(observation.good.sum(axis=-1) - groups, 1)
    return np.minimum(solved / scatter, 1).T[..., None] * np.maximum(counts - 1, 0)
