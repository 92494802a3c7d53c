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
    error: Complexes  # likewise
    note: str

    def as_table(self) -> dict[str, Any]:
        axes = {"freqs_hz": self.freqs_hz.tolist(), "numbers": self.numbers.tolist()}
        arrays = {"log_amplitude_and_phase": self.log_gains, "error": self.error}
        parts = {k: np.round([v.real, v.imag], _DECIMALS).tolist() for k, v in arrays.items()}
        return axes | parts | {"note": self.note}

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "Ripple":
        logs, error = (np.array(table[key]) for key in ("log_amplitude_and_phase", "error"))
        axes = np.array(table["freqs_hz"]), np.array(table["numbers"])
        return cls(*axes, logs[0] + 1j * logs[1], error[0] + 1j * error[1], table["note"])

    def curves(self, freqs_hz: Floats, numbers: Ints) -> Floats:
        """Return (curve, frequency), with zero for a channel or an antenna that it lacks."""
        logs = self._on(self.log_gains, freqs_hz, numbers)
        return np.vstack([logs.real.T, logs.imag.T])

    def error_on(self, freqs_hz: Floats, numbers: Ints) -> Complexes:
        return self._on(self.error, freqs_hz, numbers)

    def _on(self, values: Complexes, freqs_hz: Floats, numbers: Ints) -> Complexes:
        channels = locate(freqs_hz, self.freqs_hz, SAME_FREQUENCY_HZ)
        antennas = locate(numbers, self.numbers, 0)
        return values[np.ix_(channels, antennas)] * np.outer(channels >= 0, antennas >= 0)
