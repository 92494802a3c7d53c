"""One span of data, reduced to what all competitors share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.config.load import Config
from bayescal_ns.config.sections import NoiseSettings
from bayescal_ns.likelihood.noise import AmplifiedNoise, NoiseLaw, RawNoise
from bayescal_ns.likelihood.samples import Samples, per_row
from bayescal_ns.likelihood.solvers.dense import DenseSolver
from bayescal_ns.likelihood.solvers.solver import Solver
from bayescal_ns.observation.types import Observation
from bayescal_ns.problem.terms.kernels import SkyKernels
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.geometry import default_nside
from bayescal_ns.sky.known import KnownSkyModel


@dataclass(eq=False)
class FitData:
    """The selected samples, the sky they see, and the gains that are settled beforehand."""

    samples: Samples
    noise: NoiseLaw
    solver: Solver
    field: SkyField
    calibration: Calibration
    amplitude_design: Floats  # (group, amplitude curve)
    phase_design: Floats  # (group, phase curve)
    needed_nside: int  # the coarsest grid that resolves these baselines

    @cached_property
    def root_weight(self) -> Floats:
        """One over the nominal rms noise of each row, as (frequency, row)."""
        return per_row(np.sqrt(2 * self.samples.nominal.weight))

    @cached_property
    def typical_ratio(self) -> float:
        """The weight of the calibrated averages at the reference gains, over the nominal one."""
        log_reference = self.amplitude_design @ self.calibration.reference_amplitude
        return self.noise.typical_ratio(log_reference)

    @cached_property
    def kernels(self) -> SkyKernels:
        return SkyKernels(self.field, self.root_weight)


def _choose_noise(settings: NoiseSettings) -> NoiseLaw:
    if settings.scales_with_gain:
        return AmplifiedNoise(measured=settings.type in ("autos", "differences"))
    return RawNoise()


def make_fit_data(
    observation: Observation, calibration: Calibration, config: Config, known: KnownSkyModel
) -> FitData:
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
    gains = calibration.relative
    relative = gains[time, channel, p] * gains[time, channel, q].conj()
    noise, power = _choose_noise(config.noise), np.abs(relative) ** 2
    log_reference = (amplitude_design @ calibration.reference_amplitude).T
    reference_power = np.exp(2 * log_reference[channel, group])
    shape = (used.shape[1], used.shape[0], len(groups))
    samples = Samples(
        shape=shape,
        cell=np.ravel_multi_index((channel, time, group), shape),
        values=observation.visibilities[used].astype(complex) / relative,
        relative_power=power,
        precision=noise.precision(observation.variance[used].astype(float), power, reference_power),
    )
    if calibration.solved:
        absorbed = _absorbed(observation, calibration, samples.count)
        samples = replace(samples, absorbed=absorbed, log_reference=log_reference[:, None, :])
    longest = np.linalg.norm(observation.vectors[groups], axis=1).max()
    diameter = config.beam.diameter_m or observation.array.diameter_m
    needed_nside = default_nside(longest, diameter, observation.span.freqs_hz[-1])
    return FitData(
        samples=samples,
        noise=noise,
        solver=DenseSolver(),
        field=_make_field(observation, groups, config, known, config.sky.nside or needed_nside),
        calibration=calibration,
        amplitude_design=amplitude_design,
        phase_design=basis.phase[first] - basis.phase[second],
        needed_nside=needed_nside,
    )


def _make_field(
    observation: Observation, groups: Floats, config: Config, known: KnownSkyModel, nside: int
) -> SkyField:
    array, span, sky = observation.array, observation.span, config.sky
    middle_hz = (span.freqs_hz[0] + span.freqs_hz[-1]) / 2
    return SkyField(
        array=array,
        span=span,
        vectors=observation.vectors[groups],
        model=observation.model[..., groups].swapaxes(0, 1).astype(complex),
        model_good=observation.model_good[..., groups].swapaxes(0, 1),
        beam=make_beam(config.beam, array, span),
        known=known,
        nside=nside,
        zenith_cut_deg=sky.zenith_cut_deg,
        reference_hz=1e6 * sky.reference_mhz if sky.reference_mhz else float(middle_hz),
        stokes_i_response=0.5 if observation.pol_convention == "sum" else 1.0,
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
