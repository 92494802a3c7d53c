"""How many intervals see the same missing sky.

For a Gaussian beam of width σ, a baseline's skies at two times have the correlation ρ, where

    ρ² = exp(−Δθ² / 2σ² − 2π²σ² |Δu|²)

Δθ is how far the beam has moved on the sky, and Δu how far the baseline has, in wavelengths. A
gain's error is the product of the missing sky and the known one, so it is correlated as ρ².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.constants import speed_of_light

from bayescal_ns.arrays import Floats
from bayescal_ns.results.records import PieceRecord
from bayescal_ns.sky.field import SkyField

_BASELINES_KEPT = 64


@dataclass(frozen=True, eq=False)
class View:
    """The entries of a piece's record that say which sky it sees."""

    beam_sigma: float
    rotation: Floats
    boresight: Floats
    wavelengths: Floats

    @classmethod
    def of(cls, record: PieceRecord) -> "View":
        return cls(record.beam_sigma, record.rotation, record.boresight, record.wavelengths)


def view_of(field: SkyField) -> View:
    channel, time = len(field.freqs_hz) // 2, len(field.rotations) // 2
    frequency, rotation = field.freqs_hz[channel], field.rotations[time]
    response = field.stokes_i_response * (frequency / field.reference_hz) ** 2
    some = field.vectors[:: ceil(len(field.vectors) / _BASELINES_KEPT)]
    return View(
        beam_sigma=float(np.sqrt(field.variance_per_power[channel] / np.pi) / response),
        rotation=rotation,
        boresight=field.span.boresight[time] @ rotation,
        wavelengths=some * frequency / speed_of_light,
    )


def sharers(views: Sequence[View]) -> Floats:
    """Return Σ ρ² for each interval of one window, averaged over the baselines. One means none."""
    rotations = np.array([each.rotation for each in views])
    boresights = np.array([each.boresight for each in views])
    counts = np.empty(len(views))
    for index, view in enumerate(views):
        moved = view.wavelengths @ (rotations - view.rotation)
        across = (moved**2).sum(axis=-1) - (moved @ view.boresight) ** 2
        turned = ((boresights - view.boresight) ** 2).sum(axis=-1, keepdims=True)
        variance = view.beam_sigma**2
        correlations = np.exp(-turned / (2 * variance) - 2 * np.pi**2 * variance * across)
        counts[index] = correlations.mean(axis=1).sum()
    return counts
