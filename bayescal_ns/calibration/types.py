"""What relative calibration hands to the absolute fit."""

from dataclasses import dataclass, field

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats


@dataclass(frozen=True)
class GainBasis:
    """The gains that are fitted, as curves over frequency and time.

    With amplitude curves a and phase curves φ, antenna p has the gain
    h_p exp(amplitude[p] · a + i phase[p] · φ). In redundant mode a = ln A, so ``amplitude`` is one
    column of ½, and ``phase`` holds the ideal antenna positions in metres, a column for each
    direction in which the array extends. In sky mode there is one curve of each kind per antenna.
    """

    amplitude: Floats  # (antenna, amplitude curve)
    phase: Floats  # (antenna, phase curve)
    amplitude_names: tuple[str, ...]
    phase_names: tuple[str, ...]
    radian: float  # the change of a phase curve that turns the shortest baseline by one radian


@dataclass(frozen=True)
class GivenGains:
    """Gains in the divide convention, with shape (time, frequency, antenna); one where not good."""

    gains: Complexes
    good: Bools
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Reflections:
    """The cable reflections found in the data. With none, ``delays_ns`` has no slots.

    ``log_prior`` is the ln prior probability of these delays, Σ ln min(1, √(2π) σ_τ / range), where
    the range is that of the |τ| searched. A prior that uses them adds it to its evidence.
    """

    delays_ns: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # (antenna, slot): |τ|, NaN
    log_prior: float = 0.0


@dataclass(frozen=True, eq=False)
class AutoRipple:
    """The ripple that the autocorrelations proposed. Arrays are (frequency, antenna), of ln g."""

    log_gains: Complexes  # zero if nothing is accepted
    error: Complexes  # each band's template, times the rms error of the share that is used
    note: str
    log_prior: float = 0.0  # Σ ln(√(2π) σ) over the accepted shares, whose prior is U(0, 1)


@dataclass(frozen=True)
class Calibration:
    """Everything about the gains that is settled before any model is fitted."""

    basis: GainBasis
    relative: Complexes  # (time, frequency, antenna): H; one in sky mode and where not good
    relative_good: Bools  # (time, frequency, antenna)
    reference_amplitude: Floats  # (amplitude curve, frequency): where gain priors are centred
    reference_phase: Floats  # (phase curve, frequency), unwrapped
    solved: bool  # H was solved from these data, rather than given
    notes: tuple[str, ...] = ()
    flag_notes: tuple[str, ...] = ()  # those of them that say what was flagged
    redundant_chi2: float | None = None  # reduced χ² of the redundant fit, where H was solved
    reflections: Reflections = field(default_factory=Reflections)  # searched for in sky mode only
    ripple: AutoRipple | None = None  # a part of the reference
    as_read: Bools | None = None  # (time, frequency, baseline): good before anything was flagged
    noise_gain_power: Floats | None = None  # (frequency, antenna): |g|² taken for noise in Jy
