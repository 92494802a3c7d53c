"""What every step before nested sampling draws on."""

from dataclasses import dataclass

import numpy as np

from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress


@dataclass(frozen=True)
class Resources:
    """The steps share one random stream, in order."""

    team: Team
    rng: np.random.Generator
    progress: Progress
