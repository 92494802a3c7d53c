"""A model's ln Z, D_KL, ⟨ln L⟩ and dimensionality, in the form of anesthetic's ``stats``."""

from typing import Any

import numpy as np

from bayescal_ns.errors import BayesCalError
from bayescal_ns.results.odds import sampler_error
from bayescal_ns.results.records import ResultRecord

_LABELS = {
    "logZ": r"$\ln\mathcal{Z}$",
    "D_KL": r"$\mathcal{D}_\mathrm{KL}$",
    "logL_P": r"$\langle\ln\mathcal{L}\rangle_\mathcal{P}$",
    "d_G": r"$d_\mathrm{G}$",
}


def statistics(result: ResultRecord, nsamples: int | None) -> Any:
    """Return one value of each, or ``nsamples`` draws of their errors.

    ln Z scatters by its sampler's error, and the moments of ln L by a Bayesian bootstrap of the
    exact draws (Rubin 1981). Then D_KL = ⟨ln L⟩ − ln Z.
    """
    from anesthetic import Samples

    if nsamples is not None and not (isinstance(nsamples, int | np.integer) and nsamples > 0):
        raise BayesCalError(f"nsamples = {nsamples!r} is no count; give a positive whole number")
    row, count = result.row, nsamples or 1
    log_z, mean, dimensionality = (
        np.full(count, row[key]) for key in ("log_z", "log_l_mean", "dimensionality")
    )
    if nsamples:
        rng = np.random.default_rng(0)
        offsets = result.log_likelihood - result.weights @ result.log_likelihood
        weights = result.weights * rng.exponential(size=(count, len(offsets)))
        weights /= weights.sum(axis=1, keepdims=True)
        shifts, variance = weights @ offsets, result.weights @ offsets**2
        log_z += sampler_error(row) * rng.normal(size=count)
        mean += shifts
        dimensionality *= (weights @ offsets**2 - shifts**2) / variance if variance else 1
    table = np.column_stack([log_z, mean - log_z, mean, dimensionality])
    found = Samples(table, columns=list(_LABELS), labels=_LABELS, label=row["model"])
    return found if nsamples else found.iloc[0].rename(None)
