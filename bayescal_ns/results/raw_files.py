"""The visibility files that a finished run was fitted to, and others that are read as they were."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from pyuvdata import UVCal, UVData

from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.columns import DEFAULT_COLUMN
from bayescal_ns.observation.exclusions import Excluded, Exclusions
from bayescal_ns.observation.formats import file_format
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.results.finished import Finished

_CALIBRATION = re.compile(r"bayescal-ns:[0-9a-f]{12}|Calibrated with pyuvdata[\w.]*uvcalibrate")
_COUNT, _UNITS = "RAW_NCAL", "RAW_UNIT"
"""Keywords of a run's gains: how often its data had been calibrated before, and their units."""


def mark_state(template: UVCal, header: UVData) -> None:
    """Record in a run's gains the state of the data that they calibrate."""
    template.extra_keywords |= {_COUNT: _times_calibrated(header), _UNITS: header.vis_units}


def _times_calibrated(header: UVData) -> int:
    return len(set(_CALIBRATION.findall(header.history)))


class RawFiles:
    """``key`` names the files in messages, and ``notes`` gains what the user should know."""

    def __init__(self, run: Finished, gains: UVCal, key: str, notes: list[str]) -> None:
        self._run, self._state, self._key, self._notes = run, gains.extra_keywords, key, notes
        data = run.config["data"]
        self._left_out = data.get("exclude_antennas", ())
        self._listed: list[str] = data["visibilities"]
        self._geometry = data.get("geometry", "positions")
        self.column: str = data.get("data_column", DEFAULT_COLUMN)
        self.own = [Path(n) for n in dict.fromkeys(self._listed) if n not in run.ledger.skipped]
        keys = "flags", "antenna_status", "metafits"
        flags, status, self.metafits = (run.files_on_disk(key, notes) for key in keys)
        self._exclusions = Exclusions(flags, status, data.get("exclude_jd", ()), (), self.metafits)
        self.absent = next((path for path in self.own if not path.exists()), None)

    def excluded(self, stored: StoredVisibilities) -> Excluded:
        """Return what the run's flag files, status tables and ``exclude_jd`` take out of a file."""
        return Excluded(self._exclusions, stored, self._notes)

    @property
    def stamp(self) -> str:
        """A mark for the history, which is the same for every run on these raw data."""
        fit = self._run.store.load_fit(next(iter(self._run.ledger.by_fit)))
        digest = hashlib.sha256(json.dumps(fit.fingerprint["visibilities"]).encode()).hexdigest()
        return f"bayescal-ns:{digest[:12]}"

    def left_out(self) -> list[str]:
        """Name each of the run's files that is not among `own`, with the reason."""
        skipped = self._run.ledger.skipped
        return [
            f"{n} is left out, as the run skipped it: {skipped[n]}"
            for n in self._listed
            if n in skipped
        ]

    def open(self, source: Any) -> StoredVisibilities:
        """A Measurement Set gives the column that was fitted."""
        is_set = (
            isinstance(source, Path) and source.exists() and file_format(source, self._key) == "ms"
        )
        column = self.column if is_set else None
        stored = StoredVisibilities(
            source,
            self._key,
            self._notes,
            column,
            geometry=self._geometry,
            header_only=True,
            left_out=self._left_out,
        )
        if self.column.upper() != DEFAULT_COLUMN and not is_set:
            self._notes.append(
                f"{stored.label} has no columns, and the run fitted {self.column}; the gains are "
                "right for it only if it holds the same"
            )
        return stored

    def require_uncalibrated(self, header: UVData, source: Path) -> None:
        """Refuse data that have been calibrated more often than those that were fitted."""
        found, fitted = _times_calibrated(header), self._state.get(_COUNT)
        if fitted is None and found:  # the run is from a release that did not record it
            fitted = found - (self.stamp in header.history)
            if not self.absent:
                fitted = _times_calibrated(self.open(self.own[0]).metadata)
            else:
                self._notes.append(f"{source}: its history says that it has been calibrated")
        if fitted is None:
            return
        if found > fitted:
            raise BayesCalError(f"{source} is calibrated already; give the raw data")
        if found < fitted:
            self._notes.append(
                f"{source}: the run fitted data that had been calibrated before, and its history "
                "does not say that it has been; the gains are right for it only if it has"
            )
        elif (units := self._state.get(_UNITS, header.vis_units)) != header.vis_units:
            self._notes.append(
                f'{source}: its units are "{header.vis_units}", and the run fitted data in '
                f'"{units}"; the gains are wrong for it if only one of them is calibrated'
            )
