"""The chains of one model, in the form that anesthetic reads, each saying what it holds."""

from collections.abc import Callable

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.evidence import Evidence, Sampling
from bayescal_ns.inference.targets import MOST_SAMPLED, Points
from bayescal_ns.results.labels import hyper_label
from bayescal_ns.results.records import FitRecord, ResultRecord, parameter_labels
from bayescal_ns.results.store import EXACT_CHAIN, Chain

_EXACT = """\
The exact posterior, as weighted importance draws. logL_model is the exact ln L, at the gains
that were drawn. This is no nested run: all points are born at once, and logL is the log of each
one's weight, scaled so that anesthetic's logZ() is the model's log_z. Ignore D_KL() and d_G()."""
_RUN = """\
The nested run. logL is ln(L prior / q), for the density q that was sampled in place of the prior,
so logZ() is the model's log_z, but D_KL() and d_G() are against q."""
_PLAIN_RUN = "The nested run, on the model's own prior and exact likelihood."
_STOOD_IN = """
NOT THE EXACT POSTERIOR: the sampler saw {stand_in}.
So logL_model is approximate, and logL includes a correction of {correction:+.3f} nats.
Its means were within {shift:.2f} standard deviations of the exact ones.
For the exact posterior, read the chain whose root is this one's followed by "{suffix}"."""


def chains_of(
    evidence: Evidence, fit: FitRecord, record: ResultRecord, physical: Callable[[Floats], Floats]
) -> list[Chain]:
    """Return the sampler's run, and the exact draws unless those are the same points.

    ``physical`` gives rows of h in the hyperparameters' own units.
    """
    if (sampling := evidence.sampling) is None:
        return []

    def chain(suffix: str, header: str, points: Points, contours: Floats, label: str) -> Chain:
        labels = {name: hyper_label(name) for name in record.hyper_names}
        columns = [physical(points.h)]
        if points.theta is not None:
            labels |= parameter_labels(fit, record.theta.shape[1:], record.linear)
            columns.append(points.theta)
        labels["logL_model"] = rf"\ln\mathcal{{L}}_\mathrm{{{label}}}"
        table = np.column_stack([*columns, points.log_likelihood, contours])
        return Chain(suffix, header, labels, table)

    if evidence.draws is sampling.chain:
        return [chain("", _PLAIN_RUN, sampling.chain, sampling.contours, "model")]
    label = "approximate" if sampling.stand_in else "model"
    run = chain("", _describe(sampling), sampling.chain, sampling.contours, label)
    draws, used = evidence.draws, evidence.weights > 0
    theta = draws.theta
    theta = theta[used] if theta is not None and theta.shape[1] <= MOST_SAMPLED else None
    # With n live points and no births, anesthetic gives each point the volume 1 / (n + 1).
    death = evidence.log_z + np.log(evidence.weights[used] * (used.sum() + 1))
    contours = np.column_stack([death, np.full(len(death), -np.inf)])
    points = Points(draws.h[used], theta, draws.log_likelihood[used])
    return [run, chain(EXACT_CHAIN, _EXACT, points, contours, "model")]


def _describe(sampling: Sampling) -> str:
    if not sampling.stand_in:
        return _RUN
    figures = {"correction": sampling.correction, "shift": sampling.check.shift}
    return _RUN + _STOOD_IN.format(stand_in=sampling.stand_in, suffix=EXACT_CHAIN, **figures)
