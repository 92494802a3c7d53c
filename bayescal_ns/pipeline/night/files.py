"""Which of a night's files can be used, and which are opened together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.config.load import Config
from bayescal_ns.config.sections import DataSettings, Source
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation import selection
from bayescal_ns.observation.antenna_tables import AntennaTable
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, distinct, locate
from bayescal_ns.observation.dataset import OpenData
from bayescal_ns.observation.listings import Listing, list_file, sharing_tables
from bayescal_ns.observation.messages import label
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.observation.stretches import ModelIndex, gathered, runs_of_files
from bayescal_ns.offline import offline
from bayescal_ns.parallel.team import Team

_DATA, _MODEL = "[data] visibilities", "[data] model"
_BATCH = 200
"""Listings that are held with a table of their own."""


@dataclass(frozen=True, eq=False)
class _File:
    source: Source
    listing: Listing


class _Form(NamedTuple):
    """What files of one `Listing.form` share."""

    freqs_hz: Floats
    polarizations: dict[str, int]
    pol_convention: str | None
    is_raw: bool


@dataclass(frozen=True, eq=False)
class Stretch:
    """Files that share times, or that are averaged into one interval."""

    data: DataSettings  # with only these, and the model files near them
    axes: selection.HeaderAxes
    polarizations: dict[str, int]


def name_of(source: Source) -> str:
    return str(source) if isinstance(source, Path) else "an object in memory"


class NightFiles:
    """Making one reads only listings. ``runs`` holds the files that share times, earliest first."""

    def __init__(self, data: DataSettings, team: Team) -> None:
        self._data, self._forms = data, dict[str, _Form]()
        self.unreadable: dict[str, str] = {}
        files = self._listed(data.visibilities, _DATA, data.data_column, team)
        self._models = self._listed(data.model, _MODEL, data.model_column, team)
        for listed, given in (files, data.visibilities), (self._models, data.model):
            if given and not listed:
                raise BayesCalError(self.unreadable[name_of(given[0])])
        runs = runs_of_files([each.listing for each in files], data.time_jd)
        self.runs = [[files[index] for index in sorted(run)] for run in runs]
        if not runs:
            raise BayesCalError(
                f"[data] time_jd = {list(data.time_jd or ())} selects nothing; the data run from "
                f"{min(each.listing.times_jd[0] for each in files):.12g} to "
                f"{max(each.listing.times_jd[-1] for each in files):.12g}"
            )

    def _listed(
        self, sources: Sequence[Source], key: str, column: str | None, team: Team
    ) -> list[_File]:
        files, tables = [], dict[object, AntennaTable]()
        for start in range(0, len(sources), _BATCH):
            some = sources[start : start + _BATCH]
            listings = team.map(partial(list_file, key=key, column=column), some)
            for source, listing in zip(some, listings, strict=True):
                if isinstance(listing, str):
                    self.unreadable[name_of(source)] = listing
                else:
                    files.append(_File(source, sharing_tables(listing, tables)))
        return files

    def _form(self, file: _File) -> _Form:
        if file.listing.form not in self._forms:
            with offline():
                meta = StoredVisibilities(file.source, _DATA, [], self._data.data_column).metadata
            names = selection.polarization_names(meta)
            self._forms[file.listing.form] = _Form(
                meta.freq_array, names, meta.pol_convention, meta.vis_units == "uncalib"
            )
        return self._forms[file.listing.form]

    def _channels(self, files: Sequence[_File]) -> Floats:
        """One file's channels stay as they are, so that a repeat among them is refused."""
        forms = {each.listing.form: self._form(each).freqs_hz for each in files}
        freqs = np.concatenate(list(forms.values()))
        return np.sort(freqs) if len(forms) == 1 else freqs[distinct(freqs, SAME_FREQUENCY_HZ)]

    def stretches(self, config: Config) -> tuple[list[Stretch], AntennaTable, dict[str, str]]:
        """Return those that can be joined, all their antennas, and the files that are skipped."""
        skipped = dict(self.unreadable)
        runs, table = self._alike(config, skipped)
        models = ModelIndex([each.listing for each in self._models], config.data.lst_tolerance_s)
        runs = [self._without_copies(run, config.data, skipped) for run in runs]
        distances = [models.near(self._axes(run).lst_array)[1] for run in runs]
        # If none has a model, opening one says by how much it misses.
        if not all(map(models.is_too_far, distances)):
            for run, seconds in zip(runs, distances, strict=True):
                cause = f"is {seconds:.0f} s of LST from the nearest model; give one for its times"
                skipped |= _skipping(run, cause) if models.is_too_far(seconds) else {}
            runs = [r for r, s in zip(runs, distances, strict=True) if not models.is_too_far(s)]
        if config.data.average_s:
            times = [self._axes(run).time_array for run in runs]
            groups = gathered(times, config.data.average_s)
            runs = [[file for index in group for file in runs[index]] for group in groups]
        every = {_identity(each) for each in config.data.visibilities}
        return [self._stretch(run, config.data, models, every) for run in runs], table, skipped

    def _alike(
        self, config: Config, skipped: dict[str, str]
    ) -> tuple[list[list[_File]], AntennaTable]:
        """Return the runs of the usual kind, and their antennas."""
        tables = Counter(file.listing.table for run in self.runs for file in run)
        usual = tables.most_common(1)[0][0]
        is_kin = {each: np.mean(usual.rows_of(each) >= 0) >= 0.5 for each in tables}
        table = AntennaTable.merged(each for each in tables if is_kin[each])
        numbers = table.numbers.tolist()
        left_out = selection.excluded_antennas(
            config.data.exclude_antennas, numbers, table.names, []
        )
        renumbered = {each: table.numbers[table.rows_of(each)] for each in tables if is_kin[each]}

        def kind(run: list[_File]) -> object:
            if not all(is_kin[each.listing.table] for each in run):
                return None
            antennas = set[int]()
            # In sky mode an antenna may be absent from some files; tilts need the same ones in all.
            for own in (each.listing for each in run if config.calibration.mode != "sky"):
                antennas.update(renumbered[own.table][locate(own.antennas, own.table.numbers)])
            conventions = frozenset(self._form(each).pol_convention for each in run)
            return (
                hash(self._channels(run).round().tobytes()),
                conventions,
                frozenset(antennas - set(left_out)),
            )

        kinds = []
        for run in self.runs:
            try:
                run[:] = self._raw_ones(run, skipped)
                kinds.append(kind(run))
            except BayesCalError as error:
                kinds.append(None)
                skipped |= {name_of(each.source): str(error) for each in run}
        commonest = Counter(filter(None, kinds)).most_common(1)
        cause = (
            "differs from most files in its channels, antennas or pol_convention; run it by itself"
        )
        alike = []
        for run, own in zip(self.runs, kinds, strict=True):
            if commonest and own == commonest[0][0]:
                alike.append(run)
            else:
                skipped |= _skipping([e for e in run if name_of(e.source) not in skipped], cause)
        return alike, table

    def _raw_ones(self, run: list[_File], skipped: dict[str, str]) -> list[_File]:
        """A pattern often matches the calibrated copy of a file as well."""
        raw = [each for each in run if self._form(each).is_raw] or run
        cause = "is calibrated, and a raw file has its times; leave it out of the pattern"
        skipped |= _skipping([each for each in run if each not in raw], cause)
        return raw

    def _without_copies(
        self, run: list[_File], data: DataSettings, skipped: dict[str, str]
    ) -> list[_File]:
        """Only files that hold a channel of one polarisation twice need a closer look."""
        forms = [self._form(each) for each in run]
        held = [(name, f.freqs_hz.min().round()) for f in forms for name in f.polarizations]
        if len(set(held)) == len(held):
            return run
        try:
            with offline():
                copies = OpenData(
                    replace(data, visibilities=tuple(e.source for e in run)), []
                ).copies
        except BayesCalError:
            return run  # its pieces report why
        skipped |= copies
        return [each for each in run if name_of(each.source) not in copies]

    def _axes(self, files: Sequence[_File]) -> selection.HeaderAxes:
        times = np.concatenate([each.listing.times_jd for each in files])
        lsts, order = np.concatenate([each.listing.lsts for each in files]), np.argsort(times)
        return selection.HeaderAxes(self._channels(files), times[order], lsts[order])

    def _stretch(
        self, files: list[_File], data: DataSettings, models: ModelIndex, every: set[object]
    ) -> Stretch:
        own, axes = tuple(each.source for each in files), self._axes(files)
        near = (self._models[index].source for index in models.near(axes.lst_array)[0])
        # A Measurement Set that holds its own model would pass for a model file beside other data.
        own_identities = set(map(_identity, own))
        model = tuple(
            e for e in near if _identity(e) in own_identities or _identity(e) not in every
        )
        names = {k: v for each in files for k, v in self._form(each).polarizations.items()}
        return Stretch(replace(data, visibilities=own, model=model), axes, names)


def _skipping(files: Sequence[_File], cause: str) -> dict[str, str]:
    return {name_of(each.source): f"{label(each.source, _DATA)} {cause}" for each in files}


def _identity(source: Source) -> object:
    return source.resolve() if isinstance(source, Path) else id(source)
