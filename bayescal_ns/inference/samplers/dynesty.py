"""dynesty as an engine."""

import io
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import version
from typing import Any
from warnings import catch_warnings

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.samplers.engine import DeadPoints, Task
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import log

_CHECKPOINT_SECONDS = 20
# dynesty pickles its likelihood into each checkpoint; this indirection keeps the data out of it.
_running: list[Task] = []


def _evaluate(cube: Floats) -> float:
    return _running[-1].log_likelihood(cube)


class Dynesty:
    """The embedded sampler. It runs on one rank."""

    name = "dynesty"

    @property
    def source(self) -> str:
        return f"dynesty {version('dynesty')}"

    def sample(self, task: Task, team: Team) -> DeadPoints:
        _running.append(task)
        try:
            # dynesty prints its own traceback for any error, and warns of fine but flat runs.
            unseen = io.StringIO()
            with redirect_stdout(unseen), redirect_stderr(unseen), catch_warnings(action="ignore"):
                results = self._run(task)
        finally:
            _running.pop()
        born_after = results.samples_it
        birth = np.where(born_after > 0, results.logl[born_after - 1], -np.inf)
        return DeadPoints(results.samples_u, results.logl, birth, int(results.ncall.sum()))

    @staticmethod
    def _run(task: Task) -> Any:
        from dynesty import NestedSampler

        checkpoint = task.folder / "dynesty.save"
        resume = checkpoint.exists()
        if resume:
            try:
                sampler = NestedSampler.restore(str(checkpoint))
            except Exception as error:
                log.warning("%s: unreadable (%r); the sampler starts again", checkpoint, error)
                resume = False
        if not resume:
            sampler = NestedSampler(
                _evaluate,
                np.copy,
                task.ndim,
                nlive=task.live_points,
                sample="rslice",
                bound="single" if task.nearly_flat else "multi",
                # Drawing from the whole cube is exact, and the cheapest way for as long as this.
                first_update={"min_eff": 100 / (5 * task.ndim + 20)},
                rstate=np.random.default_rng(task.seed),
            )

        def show(state: Any, iteration: int, calls: int, **_: Any) -> None:
            task.report(iteration, state.logz)

        if not sampler.added_live:
            sampler.run_nested(
                dlogz=0.3 if task.nearly_flat else 0.05,
                maxiter=task.most_dead and max(task.most_dead - sampler.it, 0),
                print_func=show,
                save_bounds=False,
                checkpoint_file=str(checkpoint),
                checkpoint_every=_CHECKPOINT_SECONDS,
                resume=resume,
            )
        return sampler.results
