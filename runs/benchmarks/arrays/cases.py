"""The observations of each case, and the names of their files."""

from dataclasses import dataclass
from pathlib import Path

OUTPUT = Path(__file__).resolve().parents[1] / "output" / "arrays"
DATA = "obs.uvh5"
MODEL = "model.uvh5"
TRUE_GAINS = "true_gains.calh5"
REFLECTIONS = "true_reflections.calh5"  # the factor of the true gains that the reflections make


@dataclass(frozen=True)
class Setup:
    """All that differs from one observation to another."""

    name: str
    seed: int
    n_antennas: int = 61
    reflection_size: float = 0.003
    reflection_delays_ns: tuple[float, float] = (700.0, 950.0)
    position_error_m: float = 0.0  # rms to the east and to the north, which the files do not give
    diameter_error: float = 0.0  # rms fraction
    one_index: bool = False  # all the sky has one power law
    mismatch: float = 0.0  # the feeds' reflection coefficient, which couples the dishes

    @property
    def folder(self) -> Path:
        return OUTPUT / self.name


def _unlike(name: str, seed: int, mismatch: float = 0.0) -> Setup:
    errors = {"position_error_m": 0.05, "diameter_error": 0.03}
    return Setup(name, seed, **errors, one_index=True, mismatch=mismatch)


CASES = {
    "skies": [Setup(f"sky{seed}", seed) for seed in range(1, 6)],
    "reflections": [
        Setup("reflections", seed=6, reflection_size=0.02, reflection_delays_ns=(200.0, 950.0))
    ],
    "unlike": [_unlike(f"unlike{number}", seed=10 + number) for number in (1, 2, 3)],
    "coupled": [_unlike("coupled", seed=11, mismatch=0.3)],
    "core": [Setup("core", seed=7, n_antennas=320)],
}
