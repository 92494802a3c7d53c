"""The ripple that the whole band's autocorrelations gave, on which a joined prior is centred."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.observation.axes import SAME_FREQUENCY_HZ, locate

_DECIMALS = 7
"""Of ln g as it is stored: far below the noise of any autocorrelation."""


@dataclass(frozen=True, eq=False)
class Ripple:
    freqs_hz: Floats
    numbers: Ints
    log_gains: Complexes  # (frequency, antenna)
    note: str

    def as_table(self) -> dict[str, Any]:
        parts = np.round([self.log_gains.real, self.log_gains.imag], _DECIMALS)
        axes = {"freqs_hz": self.freqs_hz.tolist(), "numbers": self.numbers.tolist()}
        return axes | {"log_amplitude_and_phase": parts.tolist(), "note": self.note}

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "Ripple":
        amplitude, phase = np.array(table["log_amplitude_and_phase"])
        axes = np.array(table["freqs_hz"]), np.array(table["numbers"])
        return cls(*axes, amplitude + 1j * phase, table["note"])

    def curves(self, freqs_hz: Floats, numbers: Ints) -> Floats:
        """Return (curve, frequency), with zero for a channel or an antenna that it lacks."""
        channels = locate(freqs_hz, self.freqs_hz, SAME_FREQUENCY_HZ)
        antennas = locate(numbers, self.numbers, 0)
        logs = self.log_gains[np.ix_(channels, antennas)] * np.outer(channels >= 0, antennas >= 0)
        return np.vstack([logs.real.T, logs.imag.T])
