"""The evidence of one model, by the job's engine."""

import time
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal_ns.config.sections import SamplerSettings
from bayescal_ns.inference.evidence import Evidence, compute_evidence
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.problem import Problem
from bayescal_ns.inference.quick import quick_evidence
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.samplers.engine import Engine, source_of
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress, Stage, log
from bayescal_ns.results.store import Store
from bayescal_ns.results.text import printable


@dataclass(frozen=True)
class Fitter:
    settings: SamplerSettings
    engine: Engine | None  # None for Laplace's method
    store: Store

    def evidence(
        self, problem: Problem | LargeProblem, key: str, name: str, team: Team
    ) -> tuple[Evidence, dict[str, Any]]:
        """Return it with the entries of its row that say how it was run."""
        engine, store = self.engine, self.store
        progress = Progress(title(key, name), Stage.SAMPLER if engine else Stage.PILOT)
        # A model's result does not depend on which others are listed, or in what order.
        entropy = [self.settings.seed, zlib.crc32(f"{key} {name}".encode())]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        start, scratch = time.perf_counter(), store.scratch(key, name)
        with team.sharing(problem):
            if engine:
                found = compute_evidence(
                    problem, self.settings, engine, team, seed, scratch, progress
                )
            else:
                using = Resources(team, np.random.default_rng(seed), progress)
                found = quick_evidence(problem, using)
        chain = store.chain_root(key, name).relative_to(store.root).as_posix()
        return found, {
            "seconds": time.perf_counter() - start,
            "engine": engine.name if engine else "laplace",
            "engine_source": source_of(engine),
            "ranks": team.size,
            "chain": chain if engine else None,
        }


def title(key: str, name: str) -> str:
    return f"{key} {printable(name)}"


def announce(row: dict[str, Any], warnings: list[str]) -> None:
    progress = Progress(title(row["fit"], row["model"]))
    outcome = f"ln Z = {row['log_z']:.2f} ± {row['log_z_err']:.2f} in {row['seconds']:.0f} s"
    log.info("%s: %s%s", progress.title, outcome, "".join(f"; {warning}" for warning in warnings))
    progress.finish()
