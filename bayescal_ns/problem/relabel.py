"""Number interchangeable maps in a fixed order, so that each one's posterior means something."""

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.problem.problem import CalibrationProblem


def _columns_by_map(problem: CalibrationProblem) -> list[list[int]]:
    """Return the columns of each option that has one entry for each map, all with one prior."""
    hypers = problem.competitor.hyperparameters
    options: dict[tuple[str, str], list[int]] = {}
    for column, hyper in enumerate(hypers):
        if hyper.part.startswith(("spectrum", "sky")) and not problem.kernel_hypers[column]:
            options.setdefault((hyper.part, hyper.option), []).append(column)
    whole = [columns for columns in options.values() if len(columns) == problem.n_maps]
    return [each for each in whole if all(hypers[i].prior == hypers[each[0]].prior for i in each)]


def _interchangeable(problem: CalibrationProblem, options: list[list[int]]) -> bool:
    """Whether swapping any neighbouring maps leaves the sky's covariance as it was."""
    h = np.linspace(-1, 1, problem.n_hyper)
    for first in range(problem.n_maps - 1):
        pair, swapped = np.array(options)[:, first : first + 2], h.copy()
        swapped[pair] = h[pair[:, ::-1]]
        before, after = ([term.spectral(x) for term in problem.sky] for x in (h, swapped))
        if not np.allclose(after, before, rtol=1e-10, atol=0):
            return False
    return True


def in_map_order(problem: CalibrationProblem, h: Floats) -> Floats:
    """Sort the maps in each row by their first option, highest first, if no ln L changes."""
    options = _columns_by_map(problem)
    if problem.n_maps < 2 or not options or not _interchangeable(problem, options):
        return h
    order, ordered = np.argsort(-h[:, options[0]], axis=1), h.copy()
    for columns in options:
        ordered[:, columns] = np.take_along_axis(h[:, columns], order, axis=1)
    return ordered


def physical_values(problem: CalibrationProblem, h: Floats) -> Floats:
    """Return each row in the hyperparameters' own units, with the maps in order."""
    return problem.hypers.table(in_map_order(problem, h))
