"""Read and fit the pieces of a night, holding one at a time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from math import ceil
from typing import Any

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.calibration.network import divide
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.calibration.types import Calibration, Reflections
from bayescal_ns.config.load import Config
from bayescal_ns.config.registry import default_plugin
from bayescal_ns.errors import BayesCalError, UnfittableError
from bayescal_ns.inference.evidence import Evidence
from bayescal_ns.joining.channels import on_channels, unbinned_fit, unbinned_piece
from bayescal_ns.joining.measurements import measure
from bayescal_ns.joining.ripple import Ripple
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.averaging import at_middle
from bayescal_ns.observation.baselines import Baselines
from bayescal_ns.observation.channel_averaging import ChannelBins, middles
from bayescal_ns.observation.dataset import Dataset
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.types import Array, Observation, Span
from bayescal_ns.parallel.team import Team
from bayescal_ns.pipeline import fingerprint
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.pipeline.job import Job
from bayescal_ns.pipeline.night.plan import Cut, NightPlan
from bayescal_ns.pipeline.night.windows import Window, side_by_side, with_rejections
from bayescal_ns.pipeline.size import FitSize
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.progress import log
from bayescal_ns.results.records import FitRecord, PieceRecord, ResultRecord
from bayescal_ns.sky import geometry

_SIGNAL_K, _SIGNAL_NSIDE = 0.01, 64
"""The fiducial 21 cm signal is independent in each channel, and in each pixel of this grid."""
_KEPT_WINDOWS = 4
"""Three pieces in a row hold each window, and the two polarisations take turns."""
_WITHOUT_SEARCH = 0.45
"""The share of a lone fit's time to prepare that is not its search for reflections."""
_BATCHES_PER_WORKER = 3
"""At least, so that all finish at about the same time."""

Delays = dict[str, Any]
"""One polarisation's reflections, as they are stored: by antenna number, and their log_prior."""


def reflections_of(delays: Delays | None, numbers: Ints) -> Reflections:
    listed = [(delays["delays_ns"] if delays else {}).get(str(each), []) for each in numbers]
    table = np.full((len(numbers), max(map(len, listed))), np.nan)
    for row, own in zip(table, listed, strict=True):
        row[: len(own)] = own
    return Reflections(table, delays["log_prior"] if delays else 0.0)


def ripple_of(delays: Delays | None) -> Ripple | None:
    return Ripple.from_table(delays["ripple"]) if delays and "ripple" in delays else None


def for_pieces(config: Config) -> tuple[Config, dict[str, str]]:
    """Return the configuration of the pieces, and each model's name there.

    A piece's gains are constant, so models that differ only in their time model are fitted once.
    """
    constant = default_plugin("time_model", "constant")
    steady = {name: replace(each, time_model=constant) for name, each in config.competitors.items()}
    described = {name: fingerprint.of_competitor(each, config) for name, each in steady.items()}
    stored_as = {
        name: next(other for other in described if described[other] == described[name])
        for name in described
    }
    return replace(config, competitors={n: steady[n] for n in stored_as.values()}), stored_as


@dataclass(eq=False)
class PieceInputs(Inputs):
    """Opens only the files of the piece in hand."""

    cuts: dict[str, Cut] = field(default_factory=dict)
    table: AntennaTable | None = None
    typical: tuple[Array, Baselines] | None = None
    pol_convention: str | None = None  # of the typical stretch's model
    delays: dict[str, Delays] = field(default_factory=dict)  # by polarisation
    _opened: tuple[Cut, Dataset | str] | None = None
    _flagged: dict[tuple[str, float], Window | str] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Config, plan: NightPlan) -> "PieceInputs":
        typical = plan.typical.array, plan.typical.baselines
        return cls(
            config,
            cuts=plan.cuts,
            table=plan.table,
            typical=typical,
            pol_convention=plan.typical.pol_convention,
        )

    @property
    def spans(self) -> list[Span]:
        return [cut.span for cut in self.cuts.values()]

    def layout(self) -> tuple[Array, Baselines]:
        assert self.typical is not None
        return self.typical

    def as_fitted(self, size: FitSize) -> FitSize:
        data = self.config.data
        span = at_middle(size.span) if data.average_s else size.span
        span = replace(span, freqs_hz=middles(span.freqs_hz, data.average_channels))
        return replace(size, span=span)

    def as_read(self, size: FitSize) -> FitSize:
        if self.config.data.average_channels == 1:
            return size
        most = max(len(each.freqs_hz) for each in self.cuts[size.span.key].windows)
        return replace(size, span=replace(size.span, freqs_hz=size.span.freqs_hz[:most]))

    @cached_property
    def preparing_share(self) -> float:
        """A window is flagged once for all its pieces, with no search for reflections."""
        windows = [(e.key, e.freqs_hz[0]) for cut in self.cuts.values() for e in cut.windows]
        return _WITHOUT_SEARCH * len(set(windows)) / len(windows)

    def dataset_of(self, span: Span) -> Dataset:
        return self.opened(self.cuts[span.key])

    def opened(self, cut: Cut) -> Dataset:
        if self._opened is None or self._opened[0].data is not cut.data:
            self._opened = None
            try:
                self._opened = cut, self._open_alike(cut)
            except BayesCalError as error:
                self._opened = cut, str(error)
        if isinstance(self._opened[1], str):
            raise EmptySpanError(self._opened[1])
        return self._opened[1]

    def _open_alike(self, cut: Cut) -> Dataset:
        """Another convention would change the gains by √2, which would pass for a jump."""
        dataset = self.open(cut.data, self.table)
        if dataset.pol_convention != self.pol_convention:
            raise BayesCalError(
                f'[data] model: its pol_convention is "{dataset.pol_convention}" at these times, '
                f'and "{self.pol_convention}" at others; give all its files the same one'
            )
        return dataset

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None, "_flagged": {}}

    def prepare(self, span: Span) -> tuple[FitData, FitRecord, FitSize]:
        fit, record, size = super().prepare(span)
        shortest = [np.linalg.norm(record.vectors, axis=1).argmin()]
        jansky = geometry.jansky_per_kelvin(fit.field.reference_hz, _SIGNAL_NSIDE)
        power = (_SIGNAL_K * jansky) ** 2 / geometry.pixel_area(_SIGNAL_NSIDE)
        windows = self._windows(span)[0]
        slim = replace(
            with_rejections(record, windows),
            vectors=record.vectors[shortest],
            counts=record.counts.sum(axis=2, keepdims=True),
            model_visibilities=record.model_visibilities[..., shortest],
            signal_jy=np.sqrt(power * fit.field.variance_per_power),
        )
        if channels := [each.channels for each in windows if each.channels]:
            slim = unbinned_fit(slim, ChannelBins.side_by_side(channels))
        return fit, slim, size

    def window(self, cut: Cut, window: Span) -> Window:
        dataset = self.opened(cut)
        raw = dataset.read(dataset.pointed(window))
        if ripple := ripple_of(self.delays.get(window.polarization)):
            raw = ripple.removed_from(raw)
        flagged = prepare(raw, self.config.calibration, self._reflections(raw))
        return Window.of(*flagged, self.config.data)

    def _windows(self, span: Span) -> tuple[list[Window], list[str]]:
        """Each is flagged by itself, so that all the pieces that hold it agree on it.

        Return those that have data, and why the others have none.
        """
        cut, found = self.cuts[span.key], []
        self.opened(cut)
        for window in cut.windows:
            key = window.key, float(window.freqs_hz[0])
            kept = self._flagged.pop(key, None)
            try:
                self._flagged[key] = kept or self.window(cut, window)
            except BayesCalError as error:
                self._flagged[key] = str(error)
            found.append(self._flagged[key])
            if len(self._flagged) > _KEPT_WINDOWS * len(cut.windows):
                del self._flagged[next(iter(self._flagged))]
        faults = [each for each in found if isinstance(each, str)]
        return [each for each in found if isinstance(each, Window)], faults

    def _reflections(self, observation: Observation) -> Reflections:
        delays = self.delays.get(observation.span.polarization)
        return reflections_of(delays, observation.array.numbers)

    def calibrate_relatively(self, span: Span) -> tuple[Observation, Calibration]:
        found, faults = self._windows(span)
        if not found:
            raise EmptySpanError(faults[0])
        both = side_by_side([each.observation for each in found], span)
        both = replace(both, notes=(*both.notes, *(f"a window is left out: {f}" for f in faults)))
        if len(found) == 1 and found[0].calibration:
            return both, found[0].calibration
        notes = tuple(note for each in found for note in each.flag_notes)
        settings = replace(self.config.calibration, flag_outliers=False)
        try:
            both, calibration = prepare(both, settings, self._reflections(both))
        except BayesCalError as error:
            raise EmptySpanError(str(error)) from None
        return both, replace(calibration, notes=(*notes, *calibration.notes))


def _gain_errors(fit: FitRecord, record: ResultRecord) -> Floats:
    """Return each antenna's rms fractional error, where it has gains."""
    if fit.channel_bins is not None:
        fit = on_channels(fit, np.unique(fit.channel_bins, return_index=True)[1])
    good, variance = record.gains_good(fit), record.gain_moments(fit)[1].sum(axis=0)
    return np.sqrt(divide(variance.sum(axis=(0, 1), where=good), good.sum(axis=(0, 1))))


def _hyper_medians(record: ResultRecord) -> dict[str, float]:
    medians = np.quantile(record.hypers, 0.5, 0, weights=record.weights, method="inverted_cdf")
    return dict(zip(record.hyper_names, medians.tolist(), strict=True))


def _with_sky(
    piece: PieceRecord, data: FitData, record: ResultRecord, fit: FitRecord
) -> PieceRecord:
    """Add what the bias of the power spectrum needs: each pool's fitted sky, and the noise."""
    assert data.pools is not None and record.noise_jy2 is not None
    time = int(np.count_nonzero(data.samples.count, axis=(0, 2)).argmax())
    has_data = data.samples.count[:, time] > 0
    sky = (data.known + record.mismatch - record.residual) * data.pools.offset_fringe.conj()
    total = data.pools.total
    freqs_hz = data.field.freqs_hz
    return replace(
        piece,
        fitted_freqs_hz=freqs_hz,
        noise_jy2=record.noise_jy2 * len(fit.freqs_hz) / len(freqs_hz),
        sky_vectors=data.field.vectors,
        sky_jy=divide(total(sky[:, time] * has_data), total(1.0 * has_data)).astype(np.complex64),
    )


class PieceJob(Job):
    """Keeps of each model only what the join needs."""

    def order(self, span: Span) -> tuple[int, int]:
        """An interval's pieces come together, so that its files are opened once."""
        return span.interval, span.window

    def batches(self, spans: list[Span], workers: int) -> list[list[Span]]:
        """Neighbours share windows, which one worker reads and flags only once."""
        intervals = [list(each) for _, each in groupby(spans, lambda span: span.interval)]
        count = ceil(_BATCHES_PER_WORKER * workers / len(intervals))
        sized = ((each, ceil(len(each) / count)) for each in intervals)
        return [each[i : i + size] for each, size in sized for i in range(0, len(each), size)]

    def run_span(self, span: Span, team: Team) -> str | None:
        try:
            return super().run_span(span, team)
        except UnfittableError as error:
            log.warning("skipping %s: %s", span.key, error)
            return f"{span.key}: {error}"

    def load(self, key: str, name: str) -> object:
        return self.store.load_piece(key, name)

    def save(
        self, fit: FitRecord, problem: CalibrationProblem, evidence: Evidence, record: ResultRecord
    ) -> None:
        unpaid = evidence.with_log_prior(-problem.gain_prior.log_prior())
        row = record.row | {"chain": None, "doubts": record.warnings, "remarks": record.notes}
        row["by_antenna"] = record.profiles["antenna"]
        row["missing"] = record.missing
        row["gain_errors"] = _gain_errors(fit, record).tolist()
        row["hyper_medians"] = _hyper_medians(record)
        piece = measure(problem, unpaid, row, record.chi2)
        piece = replace(
            piece, antenna_chi2=record.antenna_chi2, **record.subtractable(), **record.shifts()
        )
        piece = _with_sky(piece, problem.data, record, fit)
        if fit.channel_bins is not None:
            reference = problem.gain_prior.reference(problem.gains).reshape(piece.theta.shape)
            piece = unbinned_piece(piece, reference, fit)
        self.store.save_piece(fit.key, piece)

    def conclude(self, key: str, problems: list[CalibrationProblem]) -> None:
        """The local covariance has no map of the missing sky."""
