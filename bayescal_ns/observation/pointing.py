"""Where the antennas pointed, from the files' mounts, phase centres and beamformer delays."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Floats
from bayescal_ns.config.sections import BeamSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import SAME_TIME_DAYS, locate
from bayescal_ns.observation.metafits import KEY, TERMINATED, during
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.observation.types import ZENITH, Array, Pointing, Span

DIPOLES_M = 1.1 * np.array([(k % 4 - 1.5, 1.5 - k // 4, 0) for k in range(16)])
"""An MWA tile's, east, north and up, in the order of its delays: by rows from the north-west."""

DELAY_STEP_M = 435e-12 * speed_of_light

_NEAR_ZENITH_DEG = 4.0
"""A drift scan is phased this near the zenith. The MWA's next pointing is 6.8° from it."""

_NEVER_TRACK = ("HERA", "PAPER")
"""Formats that know no fixed mount give these an alt-az one."""


class PointingTable:
    """The pointing of every integration of the data."""

    def __init__(
        self,
        sources: Sequence[StoredVisibilities],
        array: Array,
        settings: BeamSettings,
        metafits: Sequence[Path] = (),
    ) -> None:
        self._settings, self._mount = settings, _mount(sources[0], array)
        self._times_jd = np.concatenate([source.times_jd for source in sources])
        self._centres = np.concatenate([_phase_centres(s, array.latitude) for s in sources])
        self._delays: list[tuple[int, ...] | None] = [settings.delays] * len(self._times_jd)
        if not settings.delays:
            self._delays = [each for source in sources for each in _stated_delays(source, metafits)]

    def attach(self, span: Span, needs_beam: bool, notes: list[str]) -> Span:
        """Return the span with its pointing. With ``needs_beam`` V_sim rests on that."""
        if self._settings.pointing == "zenith":
            return span
        rows = locate(span.times_jd, self._times_jd, 2 * SAME_TIME_DAYS)
        centres, delays = self._centres[rows], {self._delays[row] for row in rows}
        tracks = self._mount in ("alt-az", "equatorial") or self._settings.pointing is not None
        if len(delays) > 1:
            raise BayesCalError(
                f"{span.key}: [data] visibilities joins files with different beamformer delays; "
                "run each pointing alone, or set interval_integrations to the length of one"
            )
        if (steps := delays.pop()) is not None and self._settings.pointing is None:
            towards = np.tile(steered_towards(steps), (len(rows), 1))
            pointing = Pointing(towards, "phased", steps)
        elif tracks and not np.all(centres == ZENITH):
            pointing = Pointing(centres, "equatorial" if self._mount == "equatorial" else "alt-az")
        else:
            self._question_zenith(centres, needs_beam, notes)
            return span
        if pointing.directions[:, 2].min() <= 0:
            raise BayesCalError(
                f"{span.key}: the phase centre is below the horizon, where no dish points; "
                'set [beam] pointing = "zenith", or correct the file'
            )
        if not pointing.is_zenith:
            how = "the tiles' delays point" if pointing.delays else "it tracks the phase centre"
            _note(notes, f"the beam is not at the zenith, but where {how}")
        return replace(span, pointing=pointing)

    def _question_zenith(self, centres: Floats, needs_beam: bool, notes: list[str]) -> None:
        away_deg = np.degrees(np.arccos(centres[:, 2].clip(-1, 1).min()))
        if self._mount == "fixed" or away_deg < _NEAR_ZENITH_DEG:
            if self._settings.type == "mwa":
                _note(notes, "the data give no beamformer delays, so the tiles point at the zenith")
            return
        cause = "the data are phased far from the zenith, but do not say whether the antennas track"
        cure = 'set [beam] pointing = "phase_centre" or "zenith"'
        if self._mount == "phased":
            cause = "the data are phased far from the zenith, but give no beamformer delays"
            cure = 'set [beam] type = "mwa" and its delays, or pointing'
        if needs_beam:
            raise BayesCalError(f"[data] visibilities: {cause}; {cure}")
        _note(notes, f"the beam is put at the zenith: {cause}; {cure}")


def steered_towards(delays: Sequence[int]) -> Floats:
    """Return the direction whose wavefront best matches a tile's delays."""
    working = np.array(delays) != TERMINATED
    design = np.column_stack([DIPOLES_M[:, :2], np.ones(len(DIPOLES_M))])[working]
    steps = np.array(delays)[working]
    across = np.linalg.lstsq(design, DELAY_STEP_M * (steps - steps.min()))[0][:2]
    return np.append(across, np.sqrt(max(1 - across @ across, 0)))


def _note(notes: list[str], text: str) -> None:
    if text not in notes:
        notes.append(text)


def _mount(source: StoredVisibilities, array: Array) -> str | None:
    """Return "fixed", "phased", "alt-az" or "equatorial", or None where the file does not say."""
    if array.name.strip().upper() in _NEVER_TRACK:
        return "fixed"
    if array.name.strip().upper() == "MWA":
        return "phased"
    telescope = source.metadata.telescope
    if telescope.mount_type is None:
        return None
    used = np.isin(telescope.antenna_numbers, array.numbers)
    # "alt-az+nasmyth-l" and its kin differ only in how the feeds turn.
    kinds = {str(each).partition("+")[0] for each in np.array(telescope.mount_type)[used]}
    if kinds in ({"fixed"}, {"phased"}, {"equatorial"}):
        return kinds.pop()
    return "alt-az" if kinds <= {"alt-az", "equatorial", "x-y"} else None


def _phase_centres(source: StoredVisibilities, latitude: float) -> Floats:
    """Return east, north and up for each integration; the zenith where it is not phased."""
    meta, rows = source.metadata, np.unique(source.row_time, return_index=True)[1]
    hour, dec = (meta.lst_array - meta.phase_center_app_ra)[rows], meta.phase_center_app_dec[rows]
    east = -np.cos(dec) * np.sin(hour)
    north = np.cos(latitude) * np.sin(dec) - np.sin(latitude) * np.cos(dec) * np.cos(hour)
    up = np.sin(latitude) * np.sin(dec) + np.cos(latitude) * np.cos(dec) * np.cos(hour)
    kinds = [meta.phase_center_catalog[i]["cat_type"] for i in meta.phase_center_id_array[rows]]
    is_phased = np.array(kinds) != "unprojected"
    return np.where(is_phased[:, None], np.column_stack([east, north, up]), ZENITH)


def _stated_delays(
    source: StoredVisibilities, metafits: Sequence[Path]
) -> Iterator[tuple[int, ...] | None]:
    """Yield those of each integration."""
    own = _header_delays(source)
    for found in during(metafits, source.times_jd):
        if found is None or min(found.pointing) >= TERMINATED:
            yield own
            continue
        if own and any(a != b for a, b in zip(own, found.pointing, strict=True) if a != TERMINATED):
            raise BayesCalError(
                f"{KEY}: {found.path} gives other beamformer delays than {source.label}; set "
                "[beam] delays to the right ones"
            )
        yield found.pointing


def _header_delays(source: StoredVisibilities) -> tuple[int, ...] | None:
    """The MWA's tools copy the keyword DELAYS from the metafits."""
    keywords = {key.upper(): value for key, value in source.metadata.extra_keywords.items()}
    words = [word.strip() for word in str(keywords.get("DELAYS", "")).split(",")]
    if len(words) != len(DIPOLES_M) or not all(word.isdecimal() for word in words):
        return None
    delays = tuple(map(int, words))
    # A bad observation has 32 throughout, which says nothing of where it pointed.
    return delays if min(delays) < TERMINATED and max(delays) <= TERMINATED else None
