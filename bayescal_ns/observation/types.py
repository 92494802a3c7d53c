"""The plain arrays that the rest of the package works on."""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats, Ints

ZENITH = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Array:
    """The antennas that have data, in order of antenna number."""

    name: str
    numbers: Ints
    names: tuple[str, ...]
    positions: Floats  # (antenna, 3): east, north and up, in metres
    latitude: float  # radians
    longitude: float  # radians
    height_m: float
    diameter_m: float | None


@dataclass(frozen=True)
class Pointing:
    """Where the antennas look, if they can look elsewhere than at the zenith."""

    directions: Floats  # (time, 3): east, north and up
    mount: str  # "alt-az", "equatorial" or "phased"
    delays: tuple[int, ...] | None = None  # of an MWA tile's beamformer

    @property
    def is_zenith(self) -> bool:
        return bool(np.allclose(self.directions, ZENITH))


@dataclass(frozen=True)
class Span:
    """The part of the data that one fit covers."""

    polarization: str  # "ee" or "nn" where the feed orientation is known, else e.g. "xx"
    window: int
    interval: int
    freqs_hz: Floats  # ascending
    times_jd: Floats  # ascending
    lsts: Floats  # radians
    pointing: Pointing | None = None

    @property
    def boresight(self) -> Floats:
        """The middle of the beam in each integration, east, north and up."""
        return self.pointing.directions if self.pointing else np.tile(ZENITH, (len(self.lsts), 1))

    @property
    def key(self) -> str:
        """A name for the fit that is safe in a path."""
        return f"{self.polarization}-w{self.window:03d}-t{self.interval:03d}"


@dataclass(frozen=True)
class CrossHands:
    """xy and yx, on the axes of an `Observation` in sky mode."""

    visibilities: Complexes  # (hand, time, frequency, baseline); zero where not good
    model: Complexes  # likewise; zero where V_sim has none
    good: Bools  # (time, frequency, baseline): in both hands of the data


@dataclass(frozen=True)
class FileAxes:
    """Those of the whole raw files, which solutions that name no tiles or channels must share."""

    tile_names: tuple[str, ...]  # in the metafits' order, or else in that of the files' table
    freqs_hz: Floats  # ascending


@dataclass(frozen=True)
class Observation:
    """The unphased cross-correlations of one fit.

    A baseline (p, q) measures g_p conj(g_q) V, where a source in direction l gives
    V = exp(+2πi b·l/λ) with b = x_q − x_p. The baselines of a group all point the same way,
    and each is rephased to the group's vector at the boresight. In sky mode each baseline is its
    own group.
    """

    array: Array
    span: Span
    pairs: Ints  # (baseline, 2): indices into ``array``
    group: Ints  # (baseline,)
    vectors: Floats  # (group, 3): the mean b in metres, with the height of the lattice
    in_fit: Bools  # (group,): within ``baseline_m``
    visibilities: Complexes  # (time, frequency, baseline); zero where not good
    good: Bools  # (time, frequency, baseline)
    variance: Floats  # (time, frequency, baseline): of the complex noise; one where not good
    autos: Floats | None  # (time, frequency, antenna); NaN where bad
    model: Complexes  # (time, frequency, group): V_sim; zero where not good
    model_good: Bools  # (time, frequency, group)
    pol_convention: str  # of the model: "avg" (nn = I) or "sum" (nn = I/2)
    flagged: dict[str, int]  # cause -> samples; each sample counts once, under its first cause
    notes: tuple[str, ...] = ()  # what the user should know about how the files were read
    noise_in_jy: bool = False  # the gains multiply the noise, so ``variance`` is not in raw units
    noise_is_measured: bool = False  # from the data, so it follows each antenna's own level
    is_reversed_in_casa: bool = False  # so a CASA table of its gains is conjugated
    file_axes: FileAxes | None = None
    # Of an average in time: each integration's seconds from it, and its share of the weight.
    averaged: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
