"""The nested samplers, behind one interface: a function on the unit cube in, dead points out."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bayescal_ns.arrays import Floats
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress, Stage


@dataclass(frozen=True)
class Task:
    """One run of a sampler. ``folder`` holds its checkpoints, from which it resumes."""

    log_likelihood: Callable[[Floats], float]
    ndim: int
    live_points: int
    most_dead: int | None  # after repartition little compression is needed, and how much is known
    seed: int
    folder: Path
    progress: Progress

    @property
    def nearly_flat(self) -> bool:
        return self.most_dead is not None

    def report(self, n_dead: int, log_z: float) -> None:
        done = n_dead / self.most_dead if self.most_dead else 0.0
        self.progress(Stage.SAMPLER, f"{n_dead} dead points, ln Z {log_z:.2f}", done)


@dataclass(frozen=True)
class DeadPoints:
    """A finished run, with the last live points included."""

    cube: Floats
    log_likelihood: Floats
    birth: Floats
    calls: int


class Engine(Protocol):
    """Nested sampling (Skilling 2006) of Z = ∫ L du over the unit cube."""

    @property
    def name(self) -> str: ...

    @property
    def source(self) -> str:
        """The package that provides it, with its version."""

    def sample(self, task: Task, team: Team) -> DeadPoints:
        """Return every dead point with its ln L and the contour at which it was born."""


def source_of(engine: Engine | None) -> str:
    return engine.source if engine else "Laplace's method, which is approximate"
