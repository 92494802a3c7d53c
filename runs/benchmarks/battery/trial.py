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
_MEAN_SLACK, _SPREAD_SLACK = 0.2, 0.2
"""In the true standard deviation: six times the Monte Carlo error of a mean from 1,000 draws."""


class Outcome(NamedTuple):
    offset: float  # of ln Z from the truth
    error: float
    mean_offset: float  # in the true standard deviation
    spread_ratio: float
    draws: float  # effective
    seconds: float
    doubts: list[str]

    @property
    def evidence_is_right(self) -> bool:
        return abs(self.offset) <= 3 * self.error + _SLACK_NATS

    @property
    def posterior_is_right(self) -> bool:
        return abs(self.mean_offset) <= _MEAN_SLACK and abs(self.spread_ratio - 1) <= _SPREAD_SLACK


def run(problem: Known | Linear, seed: int, engine: str = "dynesty") -> Outcome:
    truth, start = problem.truth, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        how = SamplerSettings(), choose_engine(engine, parallel=False), Team()
        found = compute_evidence(problem, *how, seed, Path(folder), Progress("battery"))
    variable, weights = problem.variable(found.draws.h, found.draws.theta), found.weights
    mean = weights @ variable
    return Outcome(
        offset=found.log_z - truth.log_z,
        error=found.error,
        mean_offset=(mean - truth.mean) / truth.spread,
        spread_ratio=np.sqrt(weights @ (variable - mean) ** 2) / truth.spread,
        draws=1 / (weights @ weights),
        seconds=time.process_time() - start,
        doubts=found.doubts,
    )
