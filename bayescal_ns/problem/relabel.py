"""Number interchangeable maps in a fixed order, so that each one's posterior means something."""

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.problem.sky_terms import SkyTerms


def _columns_by_map(sky: SkyTerms) -> list[list[int]]:
    """Return the columns of each option that has one entry for each map, all with one prior."""
    hypers = sky.model.hyperparameters
    options: dict[tuple[str, str], list[int]] = {}
    for column, hyper in enumerate(hypers):
        if hyper.part.startswith(("spectrum", "sky")) and not sky.pattern_hypers[column]:
            options.setdefault((hyper.part, hyper.option), []).append(column)
    return [
        columns
        for columns in options.values()
        if len(columns) == sky.n_maps
        and all(hypers[column].prior == hypers[columns[0]].prior for column in columns)
    ]


def _interchangeable(sky: SkyTerms, options: list[list[int]]) -> bool:
    """Whether swapping any neighbouring maps leaves the sky's covariance as it was."""
    h = np.linspace(-1, 1, sky.n_hyper)
    for first in range(sky.n_maps - 1):
        pair, swapped = np.array(options)[:, first : first + 2], h.copy()
        swapped[pair] = h[pair[:, ::-1]]
        if not np.allclose(sky.spectra(swapped), sky.spectra(h), rtol=1e-10, atol=0):
            return False
    return True


def in_map_order(sky: SkyTerms, h: Floats) -> Floats:
    """Sort the maps in each row by their first option, highest first, if no ln L changes."""
    options = _columns_by_map(sky)
    if sky.n_maps < 2 or not options or not _interchangeable(sky, options):
        return h
    order, ordered = np.argsort(-h[:, options[0]], axis=1), h.copy()
    for columns in options:
        ordered[:, columns] = np.take_along_axis(h[:, columns], order, axis=1)
    return ordered
