"""One span of data, reduced to what all competitors share."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.network import Network, divide
from bayescal_ns.calibration.relative.leverage import absorbed_freedom
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.config.load import Config
from bayescal_ns.config.sections import NoiseSettings
from bayescal_ns.likelihood.local.basis import Pools
from bayescal_ns.likelihood.local.kernel import LocalKernel, Neighbourhood
from bayescal_ns.likelihood.noise import AmplifiedNoise, NoiseLaw, RawNoise
from bayescal_ns.likelihood.samples import Samples, per_row
from bayescal_ns.likelihood.solvers.dense import DenseSolver
from bayescal_ns.likelihood.solvers.solver import Solver
from bayescal_ns.observation.types import Observation
from bayescal_ns.problem.array_model import ArrayModel
from bayescal_ns.problem.pooling import local_nside, neighbourhood_of, pool_groups
from bayescal_ns.problem.terms.error_field import ErrorField
from bayescal_ns.problem.terms.kernels import SkyKernels
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.geometry import default_nside
from bayescal_ns.sky.known import KnownSkyModel
from bayescal_ns.sky.local_kernel import boresight_fringe

_LOUDNESS_MARGIN = 4.0


@dataclass(eq=False)
class FitData:
    """The selected samples, the sky they see, and the gains that are settled beforehand.

    The field's groups are the samples' own, unless there are ``pools``, and then those.
    """

    samples: Samples
    known: Complexes  # (frequency, time, group): V_sim
    vectors: Floats  # (group, 3)
    noise: NoiseLaw
    solver: Solver
    field: SkyField
    row_field: SkyField  # with the samples' own groups
    pairs: Ints  # (baseline, 2)
    baselines: Ints  # (sample,): into ``pairs``
    calibration: Calibration
    amplitude_design: Floats  # (group, amplitude curve)
    phase_design: Floats  # (group, phase curve)
    needed_nside: int  # the coarsest grid that gives the covariance
    h_used_more: bool  # H was solved from baselines outside the fit as well
    whole_model: ArrayModel
    row_numbers: Ints  # (group, 2): the antennas of one of its baselines
    pools: Pools | None = None  # with the local covariance
    needed: frozenset[str] | None = None  # the terms that `systematics.py` finds; None for all

    def needing(self, needed: frozenset[str]) -> "FitData":
        """Return the same for other terms. The two share their kernels, which are costly."""
        other = replace(self, needed=needed)
        other.kernels, other.error_field = self.kernels, self.error_field
        other.common_modes = self.common_modes
        return other

    @property
    def neighbourhood(self) -> Neighbourhood | None:
        return self.pools.neighbourhood if self.pools else None

    @cached_property
    def steady_response(self) -> Complexes:
        """(frequency, row): what an average in time makes of an offset that does not fringe."""
        p, q = self.whole_model.array.numbers.searchsorted(self.row_numbers).T
        channels = range(len(self.known))
        return np.array([self.whole_model.steady_response(each)[p, q] for each in channels])

    @cached_property
    def root_weight(self) -> Floats:
        """One over the nominal rms noise of each row, as (frequency, row)."""
        return per_row(np.sqrt(2 * self.samples.nominal.weight))

    @cached_property
    def typical_ratio(self) -> float:
        """The weight of the calibrated averages at the reference gains, over the nominal one."""
        log_reference = self.amplitude_design @ self.calibration.reference_amplitude
        return self.noise.typical_ratio(log_reference)

    @property
    def _log_reference(self) -> Floats:
        return (self.amplitude_design @ self.calibration.reference_amplitude).T[:, None]

    @property
    def reference_ratio(self) -> Floats:
        """`Cells.ratio` at the reference gains."""
        return self.noise.cells(self.samples, self._log_reference).ratio

    @property
    def reference_weight(self) -> Floats:
        """One over the variance of each calibrated average, at the reference gains."""
        return self.samples.nominal.weight * self.reference_ratio

    def at_reference(self) -> tuple[Complexes, Floats]:
        """Return the averages as the reference gains calibrate them, and their weights."""
        angle = (self.phase_design @ self.calibration.reference_phase).T[:, None]
        gains = np.exp(self._log_reference + 1j * angle)
        return self.samples.nominal.mean / gains, self.reference_weight

    @cached_property
    def error_field(self) -> ErrorField:
        edges = self.pools.edges if self.pools else None
        return ErrorField(self.row_field, self.at_reference, edges)

    @cached_property
    def loudness(self) -> Floats:
        """(pool,): a bound on the signal-to-noise power of the missing sky.

        It is that of the pool's mean residual at the reference gains, with a margin.
        """
        assert self.pools is not None
        (calibrated, weight), total = self.at_reference(), self.pools.total
        residual = total(weight * (calibrated - self.known) * self.pools.offset_fringe.conj())
        power = divide(np.abs(residual) ** 2, total(weight)).sum(axis=(0, 1))
        return _LOUDNESS_MARGIN * np.maximum(power, weight[..., 0].size)

    @cached_property
    def common_modes(self) -> dict[tuple[LocalKernel, ...], list[Floats]]:
        """The reduced bases that have been found, which competitors with one pattern share."""
        return {}

    @cached_property
    def kernels(self) -> SkyKernels:
        weight = 2 * self.samples.nominal.weight
        if self.pools is None:
            return SkyKernels(self.field, weight)
        return SkyKernels(self.field, self.pools.total(weight), self.neighbourhood, self.loudness)


def _choose_noise(settings: NoiseSettings) -> NoiseLaw:
    return AmplifiedNoise() if settings.is_in_jy else RawNoise()


def make_fit_data(
    observation: Observation, calibration: Calibration, config: Config, known: KnownSkyModel
) -> FitData:
    """Select the samples that have data, a model and a baseline in range, for the dense form."""
    groups = np.unique(observation.group[usable(observation).any(axis=(0, 1))])
    absorbed = absorbed_freedom(observation, calibration) if calibration.solved else None
    return _reduce(observation, calibration, config, known, groups, absorbed)


def make_local_fit_data(
    observation: Observation,
    calibration: Calibration,
    config: Config,
    known: KnownSkyModel,
    needed: frozenset[str] | None = None,
    is_wide: bool = False,
) -> FitData:
    """The same for the local form: with the groups in pools, and the pools' neighbours."""
    absorbed = absorbed_freedom(observation, calibration) if calibration.solved else None
    twins = np.arange(len(observation.vectors))
    if config.calibration.mode == "redundant" and "baseline" in config.error_kinds:
        twins = observation.group
        observation, absorbed = _apart(observation, absorbed)
    groups = np.unique(observation.group[usable(observation).any(axis=(0, 1))])
    freqs_hz = observation.span.freqs_hz
    aperture_m = make_beam(config.beam, observation.array, observation.span).overlap_m(freqs_hz)
    pooling, backwards = pool_groups(observation, groups, twins[groups], config, aperture_m)
    data = _reduce(
        _turned(observation, backwards), calibration, config, known, pooling.groups, absorbed
    )

    count, nside = config.sky.neighbours, data.needed_nside
    neighbourhood = neighbourhood_of(
        pooling.vectors, observation.span, aperture_m, count, nside, is_wide=is_wide
    )
    if not neighbourhood.is_complete:
        array, span = observation.array, observation.span
        nside = local_nside(pooling.vectors, array, span, aperture_m, neighbourhood)
    total = partial(np.add.reduceat, indices=pooling.edges[:-1], axis=-1)
    modelled = total(data.field.model_good.astype(int))
    field = replace(
        data.field,
        vectors=pooling.vectors,
        model=total(data.known) / np.maximum(modelled, 1),
        model_good=modelled > 0,
        nside=config.sky.nside or nside,
    )
    pools = Pools(pooling.edges, neighbourhood, boresight_fringe(field), pooling.offset_fringe)
    return replace(data, field=field, needed_nside=nside, pools=pools, needed=needed)


def _apart(observation: Observation, absorbed: Floats | None) -> tuple[Observation, Floats | None]:
    """Make each baseline a group of its own, with an equal part of what H absorbed."""
    group, good = observation.group, observation.good
    if absorbed is not None:
        absorbed = good * divide(absorbed, Network.of(observation).by_group(good))[..., group]
    apart = replace(
        observation,
        group=np.arange(len(group)),
        vectors=observation.vectors[group],
        in_fit=observation.in_fit[group],
        model=observation.model[..., group],
        model_good=observation.model_good[..., group],
    )
    return apart, absorbed


def _turned(observation: Observation, groups: Ints) -> Observation:
    """Reverse these groups, each a single baseline: V(−b) is the conjugate of V(b)."""
    if not len(groups):
        return observation
    of_group = np.isin(np.arange(len(observation.vectors)), groups)
    of_baseline, data, model = (
        of_group[observation.group],
        observation.visibilities,
        observation.model,
    )
    return replace(
        observation,
        pairs=np.where(of_baseline[:, None], observation.pairs[:, ::-1], observation.pairs),
        vectors=np.where(of_group[:, None], -observation.vectors, observation.vectors),
        visibilities=np.where(of_baseline, data.conj(), data),
        model=np.where(of_group, model.conj(), model),
    )


def _reduce(
    observation: Observation,
    calibration: Calibration,
    config: Config,
    known: KnownSkyModel,
    groups: Ints,
    absorbed: Floats | None,
) -> FitData:
    used = usable(observation)
    time, channel, baseline = np.nonzero(used)
    place = np.empty(len(observation.vectors), int)
    place[groups] = np.arange(len(groups))
    group = place[observation.group[baseline]]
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
    shape = (used.shape[1], used.shape[0], len(groups))
    samples = Samples(
        shape=shape,
        cell=np.ravel_multi_index((channel, time, group), shape),
        values=observation.visibilities[used].astype(complex) / relative,
        relative_power=power,
        precision=noise.precision(observation.variance[used].astype(float), power),
    )
    is_partial = False
    if absorbed is not None:
        fitted = absorbed[..., groups].swapaxes(0, 1) * (samples.count > 0)
        samples = replace(samples, absorbed=fitted, log_reference=log_reference[:, None, :])
        is_partial = not np.isclose(fitted.sum(), absorbed.sum())
    longest = np.linalg.norm(observation.vectors[groups], axis=1).max()
    diameter = config.beam.diameter_m or observation.array.diameter_m
    needed_nside = default_nside(longest, diameter, observation.span.freqs_hz[-1])
    field = _make_field(observation, groups, config, known, config.sky.nside or needed_nside)
    return FitData(
        samples=samples,
        known=field.model,
        vectors=field.vectors,
        noise=noise,
        solver=DenseSolver(),
        field=field,
        row_field=field,
        pairs=observation.pairs,
        baselines=baseline.astype(np.int32),
        calibration=calibration,
        amplitude_design=amplitude_design,
        phase_design=basis.phase[first] - basis.phase[second],
        needed_nside=needed_nside,
        h_used_more=is_partial,
        whole_model=ArrayModel.of(observation),
        row_numbers=observation.array.numbers[observation.pairs[member]],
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
        model=np.ascontiguousarray(observation.model[..., groups].swapaxes(0, 1), complex),
        model_good=observation.model_good[..., groups].swapaxes(0, 1),
        beam=make_beam(config.beam, array, span),
        known=known,
        nside=nside,
        zenith_cut_deg=sky.zenith_cut_deg,
        reference_hz=1e6 * sky.reference_mhz if sky.reference_mhz else float(middle_hz),
        stokes_i_response=0.5 if observation.pol_convention == "sum" else 1.0,
    )
