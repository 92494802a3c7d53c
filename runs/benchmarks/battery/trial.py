"""Run one problem, and judge the answer."""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from battery.large import Linear
from battery.problems import Known
from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.inference.evidence import compute_evidence
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress

_SLACK_NATS = 0.1
_KOLMOGOROV, _GRID_SLACK = 1.95, 0.02
"""Chance puts the distribution of n exact draws off by 1.95 / √n once in a thousand."""


class Outcome(NamedTuple):
    offset: float  # of ln Z from the truth
    error: float
    misplaced: float  # the Kolmogorov distance from the true posterior of one variable
    draws: float  # effective
    seconds: float
    warnings: list[str]

    @property
    def evidence_is_right(self) -> bool:
        return abs(self.offset) <= 3 * self.error + _SLACK_NATS

    @property
    def posterior_is_right(self) -> bool:
        return self.misplaced <= _KOLMOGOROV / np.sqrt(self.draws) + _GRID_SLACK


def run(problem: Known | Linear, seed: int, engine: str = "dynesty") -> Outcome:
    truth, start = problem.truth, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        how = SamplerSettings(), choose_engine(engine, parallel=False), Team()
        found = compute_evidence(problem, *how, seed, Path(folder), Progress("battery"))
    variable, weights = problem.variable(found.draws.h, found.draws.theta), found.weights
    order = np.argsort(variable)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return Outcome(
        offset=found.log_z - truth.log_z,
        error=found.error,
        misplaced=np.abs(below - np.interp(variable[order], truth.grid, truth.below)).max(),
        draws=found.sampling.check.ess,
        seconds=time.process_time() - start,
        warnings=found.warnings,
    )
