"""The observations of each case, and the names of their files."""

from dataclasses import dataclass, replace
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
    coupling: float = 0.0  # rms |X| between nearest neighbours
    has_dipoles: bool = False  # X then follows a dipole's pattern, and is delayed
    crosstalk: str = ""  # "smooth" or "delayed"

    @property
    def folder(self) -> Path:
        return OUTPUT / self.name


def _unlike(name: str, seed: int) -> Setup:
    errors = {"position_error_m": 0.05, "diameter_error": 0.03}
    return Setup(name, seed, **errors, one_index=True)


def _with_systematics(sky: Setup) -> list[Setup]:
    changes: dict[str, dict] = {
        "coupling0.3": {"coupling": 0.003},
        "coupling1": {"coupling": 0.01},
        "dipoles1": {"coupling": 0.01, "has_dipoles": True},
        "smooth": {"crosstalk": "smooth"},
        "delayed": {"crosstalk": "delayed"},
    }
    return [sky, *(replace(sky, name=f"{sky.name}-{key}", **each) for key, each in changes.items())]


CASES = {
    "skies": [Setup(f"sky{seed}", seed) for seed in range(1, 6)],
    "reflections": [
        Setup("reflections", seed=6, reflection_size=0.02, reflection_delays_ns=(200.0, 950.0))
    ],
    "unlike": [_unlike(f"unlike{number}", seed=10 + number) for number in (1, 2, 3)],
    "coupled": [each for seed in (1, 2) for each in _with_systematics(Setup(f"sky{seed}", seed))],
    "core": [Setup("core", seed=7, n_antennas=320)],
}
