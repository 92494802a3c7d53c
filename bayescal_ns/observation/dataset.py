"""The files of a job, cut into spans that are read one at a time."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from pyuvdata import UVData

from bayescal_ns.arrays import Bools, Complexes, Floats
from bayescal_ns.config.sections import (
    BeamSettings,
    CalibrationSettings,
    DataSettings,
    NoiseSettings,
)
from bayescal_ns.errors import BayesCalError
from bayescal_ns.notes import once_each
from bayescal_ns.observation import metafits, selection
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.baselines import select_baselines
from bayescal_ns.observation.causes import CAUSE_NAMES, Cause, count_causes, explain_loss
from bayescal_ns.observation.convention import settle_convention
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.exclusions import Excluded, Exclusions
from bayescal_ns.observation.feeds import CROSS_HANDS
from bayescal_ns.observation.files import combine
from bayescal_ns.observation.flag_files import require_overlap
from bayescal_ns.observation.groups import baseline_vectors
from bayescal_ns.observation.model import ModelFiles
from bayescal_ns.observation.noise import check_noise, noise_variance
from bayescal_ns.observation.pointing import PointingTable
from bayescal_ns.observation.positions import require_possible
from bayescal_ns.observation.rephasing import add_offsets
from bayescal_ns.observation.samples import RawSamples, read_samples
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.observation.types import Array, CrossHands, Observation, Span
from bayescal_ns.offline import offline

_KEY = "[data] visibilities"


class OpenData:
    """The sources of ``[data] visibilities``, each once, under one table of antennas.

    ``table`` is that of a whole night. ``copies`` names the files that repeat an earlier one.
    """

    def __init__(
        self, data: DataSettings, notes: list[str], table: AntennaTable | None = None
    ) -> None:
        opened: list[StoredVisibilities] = []
        self.copies: dict[str, str] = {}
        for index, source in enumerate(data.visibilities):
            stored = StoredVisibilities(
                source,
                _KEY,
                notes,
                data.data_column,
                count_samples=True,
                geometry=data.geometry,
                left_out=data.exclude_antennas,
            )
            stored.check_no_repeats()
            if original := next(filter(stored.is_copy_of, opened), None):
                first = original.label.removeprefix(f"{_KEY}: ")
                why = f"{stored.label} holds the same samples as {first}, so they count once"
                notes.append(why)
                if isinstance(source, Path) and source not in data.visibilities[:index]:
                    self.copies[str(source)] = why
            else:
                opened.append(stored)
        table = table or AntennaTable.merged(AntennaTable.of(e.metadata.telescope) for e in opened)
        for stored in opened:
            stored.adopt(table, notes)
        rules = Exclusions(
            data.flags, data.antenna_status, data.exclude_jd, data.exclude_antennas, data.metafits
        )
        self.sources = {stored: Excluded(rules, stored, notes) for stored in opened}
        self.metadata = combine([stored.metadata for stored in opened], _KEY)


class Dataset:
    """The data, model and noise of a job. Making one reads only metadata.

    Parameters
    ----------
    data, calibration, noise
        The sections of the configuration.
    known_sky
        Gives V_sim (time, frequency, vector) in the "avg" convention, if there is no model file.
    pol_convention
        ``[sky] pol_convention``.
    beam
        ``[beam]``, for what it says of the pointing.
    table
        The antennas of the night, if these files are only a stretch of it.

    Attributes
    ----------
    array : Array
        The antennas that have cross-correlations, less those excluded.
    spans : list of Span
        One for each polarisation, window and interval.
    baselines : Baselines
        The ``pairs``, ``group``, ``vectors`` and ``in_fit`` that every span shares.
    metadata : UVData
        Of the whole raw files, unselected.
    pol_convention : str
        Of the model.
    notes : tuple of str
        Those that hold for every span. Each observation repeats them.
    """

    @offline()
    def __init__(
        self,
        data: DataSettings,
        calibration: CalibrationSettings,
        noise: NoiseSettings,
        known_sky: Callable[[Array, Span, Floats], Complexes] | None = None,
        pol_convention: str | None = None,
        beam: BeamSettings | None = None,
        table: AntennaTable | None = None,
    ) -> None:
        notes: list[str] = []
        self._data, self._noise, self._known_sky = data, noise, known_sky
        opened = OpenData(data, notes, table)
        self._sources, self.copies, meta = opened.sources, opened.copies, opened.metadata
        self._first = next(iter(self._sources))
        if table is None:
            require_overlap(data.flags, meta.time_array, float(meta.integration_time.max()))
            metafits.require_any(data.metafits, meta.time_array)
        self._file_axes = metafits.file_axes(data.metafits, meta)
        self.metadata: UVData = meta.copy()
        solves_h = calibration.mode == "redundant" and calibration.relative_gains is None
        if solves_h and selection.is_averaged_by_baseline(meta):
            raise BayesCalError(
                f"{_KEY}: the baselines are averaged over different times, so no integration "
                'holds enough of them to solve the relative gains; set calibration.mode = "sky", '
                "as init does"
            )
        self.array = selection.select_array(meta, data.exclude_antennas, notes)
        beam = beam or BeamSettings()
        require_possible(self.array, beam.diameter_m, data.geometry, notes)
        self._polarizations = selection.select_polarizations(
            selection.polarization_names(meta), data.polarizations
        )
        if calibration.jones != "separate" and table is None:
            self.parallel_hands()
        spans = selection.select_spans(meta, data, list(self._polarizations))
        self._pointings = PointingTable(list(self._sources), self.array, beam, data.metafits)
        self.spans = [self._pointings.attach(span, not data.model, notes) for span in spans]
        self.baselines = select_baselines(meta, self.array, data.baseline_m, calibration, notes)
        autos = meta.ant_1_array[meta.ant_1_array == meta.ant_2_array]
        check_noise(noise, self.array, bool(np.isin(autos, self.array.numbers).any()))

        self._model_files = None
        if data.model:
            files = ModelFiles(
                data, calibration, meta, self.array, self.baselines, self.spans, notes
            )
            lacks = (files.lack(span, self.polarization_number(span)) for span in self.spans)
            first = next(lacks)
            if first and all(lacks):
                raise BayesCalError(f"[data] model {first}")
            self._model_files = files
        models = [each.metadata for each in self._model_files.sources] if self._model_files else []
        self.pol_convention = settle_convention(models, self.metadata, pol_convention, notes)
        self.notes = tuple(once_each(notes, (*data.visibilities, *data.model)))

    def pointed(self, span: Span) -> Span:
        """Return a span that was planned without these headers, with their pointing."""
        return self._pointings.attach(span, not self._data.model, [])

    def polarization_number(self, span: Span) -> int:
        """Return pyuvdata's number, in the raw file, for the polarisation of a span."""
        return self._polarizations[span.polarization]

    @offline()
    def read(self, span: Span) -> Observation:
        """Read one span. Raises `EmptySpanError` if no sample of it can be fitted."""
        notes, baselines = list(self.notes), self.baselines
        polarization = self.polarization_number(span)
        samples = read_samples(self._sources, self.array, baselines.pairs, span, polarization)
        for channel in selection.excluded_channels(span.freqs_hz, self._data.exclude_mhz):
            cause = samples.cause[:, channel]
            cause[cause == Cause.NONE] = Cause.EXCLUDED
            if samples.autos is not None:
                samples.autos[:, channel] = np.nan
        self._require_data(samples, span)
        variance = noise_variance(
            self._noise, samples, self.array, baselines.pairs, span, self.pol_convention, notes
        )
        self._require_data(samples, span)
        good = samples.cause == Cause.NONE
        samples.values[~good] = 0
        own = baseline_vectors(self.array.positions, baselines.pairs)
        to_group = baselines.vectors[baselines.group] - own
        add_offsets(samples.values, to_group, span.boresight, span.freqs_hz)

        if self._model_files is not None:
            model, model_good = self._model_files.read(span, polarization, notes)
        else:
            model, model_good = self._simulate(span)
        self._require_model(good, model_good, span, notes)
        return Observation(
            array=self.array,
            span=span,
            pairs=baselines.pairs.copy(),
            group=baselines.group.copy(),
            vectors=baselines.vectors.copy(),
            in_fit=baselines.in_fit.copy(),
            visibilities=samples.values,
            good=good,
            variance=variance,
            autos=samples.autos,
            model=model,
            model_good=model_good,
            pol_convention=self.pol_convention,
            flagged={CAUSE_NAMES[each]: n for each, n in count_causes(samples.cause).items()},
            notes=tuple(notes),
            noise_in_jy=self._noise.is_in_jy,
            noise_is_measured=self._noise.type in ("autos", "differences"),
            is_reversed_in_casa=self._first.is_reversed_in_casa,
            file_axes=self._file_axes,
        )

    def parallel_hands(self) -> list[str]:
        """Return the names of xx and yy, in that order. Refuse data that lack any of the four."""
        feeds = tuple(sorted(self._polarizations.values(), reverse=True))
        held = set(self.metadata.polarization_array)
        if feeds not in CROSS_HANDS or not held >= set(CROSS_HANDS[feeds]):
            raise BayesCalError(
                f"[calibration] jones needs both feeds fitted, and all four correlations. The data "
                f"hold {', '.join(self.metadata.get_pols())}, of which "
                f'{" and ".join(self._polarizations)} is fitted; set jones = "separate"'
            )
        return sorted(self._polarizations, key=self._polarizations.__getitem__, reverse=True)

    @offline()
    def cross_hands(self, span: Span) -> CrossHands:
        x, y = (self._polarizations[name] for name in self.parallel_hands())
        names = {n: name for name, n in selection.polarization_names(self.metadata).items()}
        hands = {names[each]: each for each in CROSS_HANDS[x, y]}
        inputs = self._sources, self.array, self.baselines.pairs, span
        samples = [read_samples(*inputs, each) for each in hands.values()]
        good = np.all([each.cause == Cause.NONE for each in samples], axis=0)
        values = np.where(good, [each.values for each in samples], 0)
        model = self._model_files.cross_hands(span, hands) if self._model_files else None
        return CrossHands(values, model[0] * model[1] if model else np.zeros_like(values), good)

    def _simulate(self, span: Span) -> tuple[Complexes, Bools]:
        if self._known_sky is None:
            raise BayesCalError(
                "[data] model is missing, so there is nothing to calibrate against; "
                "name a model file there, or catalogues and maps in [sky] known"
            )
        in_fit = self.baselines.in_fit
        model = np.zeros((len(span.times_jd), len(span.freqs_hz), len(in_fit)), dtype=complex)
        model[..., in_fit] = self._known_sky(self.array, span, self.baselines.vectors[in_fit])
        if not np.isfinite(model).all():
            raise BayesCalError(
                f"{span.key}: [sky] known gives NaN or infinite visibilities; "
                "remove such values from its files and the beam"
            )
        if self.pol_convention == "sum":
            model /= 2
        return model, np.broadcast_to(in_fit, model.shape).copy()

    def _require_data(self, samples: RawSamples, span: Span) -> None:
        fitted = self.baselines.in_fit[self.baselines.group]
        if not (samples.cause == Cause.NONE).any(axis=(0, 1))[fitted].any():
            loss = explain_loss(count_causes(samples.cause[..., fitted]))
            where = self._first.label if len(self._sources) == 1 else _KEY
            raise EmptySpanError(f"{span.key}: {where} has no usable sample {loss}")

    def _require_model(self, good: Bools, model_good: Bools, span: Span, notes: list[str]) -> None:
        group = self.baselines.group
        wanted = good & self.baselines.in_fit[group]
        total = np.count_nonzero(wanted)
        unmodelled = np.count_nonzero(wanted & ~model_good[..., group])
        if unmodelled == total:
            raise EmptySpanError(
                f"{span.key}: [data] model is flagged or absent wherever the data are good; "
                "choose other channels, times or baselines, or another model"
            )
        if unmodelled:
            fitted = model_good[..., self.baselines.in_fit]
            whole = {"integration": (1, 2), "channel": (0, 2), "group": (0, 1)}
            empty = {name: np.count_nonzero(~fitted.any(axis=over)) for name, over in whole.items()}
            listed = ", ".join(f"{count} {name}(s)" for name, count in empty.items() if count)
            notes.append(
                f"{unmodelled} of {total} good samples have no model, so are not in the fit"
                + (f" ({listed} have none at all)" if listed else "")
            )
