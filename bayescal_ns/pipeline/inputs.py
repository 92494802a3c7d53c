"""The files of a configuration, read and prepared one span at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from bayescal_ns.calibration.flagging.flags import usable
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.calibration.types import Calibration
from bayescal_ns.config.load import Config
from bayescal_ns.config.sections import DataSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.baselines import Baselines
from bayescal_ns.observation.dataset import Dataset
from bayescal_ns.observation.types import Array, Observation, Span
from bayescal_ns.offline import offline
from bayescal_ns.pipeline import fingerprint, limits, memory
from bayescal_ns.pipeline.size import FitSize
from bayescal_ns.pipeline.summarise import fit_record
from bayescal_ns.problem.data import FitData, make_fit_data, make_local_fit_data
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.problem.systematics import asks_for_test, needed_terms
from bayescal_ns.problem.terms.wide_angles import BANDS
from bayescal_ns.progress import showing_progress
from bayescal_ns.results.records import FitRecord
from bayescal_ns.sky.known import KnownSkyModel
from bayescal_ns.sky.patterns import Projector

_LARGEST_DENSE_GB = 16.0


@contextmanager
def working(progress: bool) -> Iterator[None]:
    """One BLAS thread for each rank, and no network."""
    with threadpool_limits(1), offline(), showing_progress(progress):
        try:
            yield
        except MemoryError as error:
            raise BayesCalError(
                f"memory ran out, though the estimate allowed the job ({error}); lower "
                "data.interval_integrations, data.window_channels or data.baseline_m"
            ) from error


@dataclass(eq=False)
class Inputs:
    """The files of a configuration."""

    config: Config
    _last_projector: Projector | None = None

    @cached_property
    def known(self) -> KnownSkyModel:
        return KnownSkyModel(self.config.sky, self.config.beam)

    @cached_property
    def dataset(self) -> Dataset:
        return self.open(self.config.data)

    def open(self, data: DataSettings, table: AntennaTable | None = None) -> Dataset:
        config = self.config
        known, convention = self.known if config.sky.known else None, config.sky.pol_convention
        return Dataset(
            data, config.calibration, config.noise, known, convention, config.beam, table
        )

    @property
    def spans(self) -> list[Span]:
        return self.dataset.spans

    def dataset_of(self, span: Span) -> Dataset:
        return self.dataset

    def layout(self) -> tuple[Array, Baselines]:
        return self.dataset.array, self.dataset.baselines

    def as_fitted(self, size: FitSize) -> FitSize:
        """Return the size of what is fitted, given that of what is read."""
        return size

    def as_read(self, size: FitSize) -> FitSize:
        """Return the size of the part of a span that is read at once."""
        return size

    @cached_property
    def preparing_share(self) -> float:
        """Of the time that each span would take to read and flag by itself."""
        return 1.0

    def size_from_headers(self, span: Span) -> FitSize:
        """Refuse a span that is too large to read."""
        array, baselines = self.layout()
        fitted = np.flatnonzero(baselines.in_fit)
        size = FitSize.of(self.config, array, span, baselines.group, baselines.vectors, fitted)
        limits.require(memory.reading_bytes, self.as_read(size), f"reading {span.key}")
        return size

    def prepare(self, span: Span) -> tuple[FitData, FitRecord, FitSize]:
        config = self.config
        self.size_from_headers(span)
        observation, calibration = self.calibrate_relatively(span)
        fit, size = self.reduce(observation, calibration)
        if fit.pools is None:
            if self._last_projector:
                fit.kernels.projector.inherit(self._last_projector)
            self._last_projector = fit.kernels.projector
        jones, mode = self.dataset_of(span).polarization_number(span), config.calibration.mode
        return fit, fit_record(fit, observation, mode, jones, fingerprint.of_fit(fit, config)), size

    def calibrate_relatively(self, span: Span) -> tuple[Observation, Calibration]:
        return prepare(self.dataset.read(span), self.config.calibration)

    def reduce(self, observation: Observation, calibration: Calibration) -> tuple[FitData, FitSize]:
        """Flags may have left fewer groups than the headers gave, so the fit is sized again."""
        config, array, span = self.config, observation.array, observation.span
        fitted = np.unique(observation.group[usable(observation).any(axis=(0, 1))])
        size = FitSize.of(config, array, span, observation.group, observation.vectors, fitted)
        size = self.settle_form(size)
        inputs = observation, calibration, config, self.known
        if size.pools is None:
            return make_fit_data(*inputs), size
        needed = needed_terms(*inputs) if asks_for_test(config) else None
        is_wide = needed is not None and not needed.isdisjoint(BANDS)
        return make_local_fit_data(*inputs, needed, is_wide), size

    def settle_form(self, size: FitSize) -> FitSize:
        """Take the exact dense form where it is asked for, or else where it is small enough.

        That never depends on the machine or the ranks, since the two forms are different models.
        """
        config, key = self.config, size.span.key
        if config.sky.covariance != "local" and not config.needs_local:
            allowed = 1e9 * (config.sampler.max_memory_gb or _LARGEST_DENSE_GB)
            if config.sky.covariance == "dense" or memory.job_bytes(size) <= allowed:
                limits.require(memory.job_bytes, size, f"{key} with the dense covariance")
                return size
        if not config.sampler.repartition:
            raise BayesCalError(
                "sampler.repartition = false does not scale to the local covariance; remove it, "
                "or fit fewer baselines with the dense one"
            )
        size = size.as_local()
        limits.require(memory.job_bytes, size, f"fitting {key}")
        return size

    def problems(self, fit: FitData) -> list[CalibrationProblem]:
        """Set every competitor up, so that a fault in the last shows before any is sampled."""
        competitors = self.config.competitors
        problems = [CalibrationProblem(fit, name, each) for name, each in competitors.items()]
        for each in problems:
            each.gain_prior.sources(each.centre, each.gains)
            for sky in each.sky:
                sky.spectral(each.centre)
            for error in each.errors:
                error.covariances(each.centre)
        return problems


def describe(fit: FitRecord, n_group: int) -> str:
    """Say in one line what is fitted, and what was flagged."""
    n_freq, n_time, _ = fit.counts.shape
    flagged = ", ".join(f"{count} {cause}" for cause, count in fit.flagged.items() if count)
    return (
        f"{fit.key}: {fit.counts.sum()} visibilities in {n_group} groups, {n_freq} channels at "
        f"{fit.freqs_hz[0] / 1e6:.2f}–{fit.freqs_hz[-1] / 1e6:.2f} MHz, {n_time} integrations, "
        f"nside {fit.nside}; flagged: {flagged or 'none'}"
    )
