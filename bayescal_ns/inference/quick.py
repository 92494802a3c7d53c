"""An evidence by Laplace's method alone: Gaussians about the peak, with no sampling or check."""

from collections.abc import Callable

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.inference import doubts
from bayescal_ns.inference.evidence import Evidence
from bayescal_ns.inference.laplace import Gaussian
from bayescal_ns.inference.large import emulation
from bayescal_ns.inference.large.anchor import find_anchor
from bayescal_ns.inference.large.blocks import BlockPrior
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.peak import fit_peak
from bayescal_ns.inference.pilot import run_pilot
from bayescal_ns.inference.problem import Problem
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import Points

APPROXIMATE = "approximate: Laplace's method at the peak, with no sampling and no check"
_NOMINAL_ERROR = 1.0
"""In nats. Nothing here can measure the error; this keeps a small lead from deciding a verdict."""
_PAIRS = 100
"""Mirrored pairs of draws, which give the mean exactly, and each error to 7%."""


def quick_evidence(problem: Problem | LargeProblem, using: Resources) -> Evidence:
    if isinstance(problem, LargeProblem):
        return _of_large(problem, using)
    pilot = run_pilot(problem, using)
    peak = fit_peak(pilot.try_point, pilot.h)
    _, prior, gaussian = pilot.marginal.climb(peak.h)
    draws = _draws(peak.h, peak.root, gaussian, prior, np.copy, using.rng)
    found = [*doubts.about_pilot(pilot), *doubts.about_modes(pilot)]
    return _evidence(peak.log_z, draws, peak.h, gaussian.theta, pilot.calls, found)


def _of_large(problem: LargeProblem, using: Resources) -> Evidence:
    anchor = find_anchor(problem, using)
    h, root = anchor.h.copy(), np.zeros((problem.n_hyper,) * 2)
    log_z, calls = anchor.posterior.log_evidence, anchor.calls
    for own, _, peak in emulation.halves(anchor):
        h[own], root[np.ix_(own, own)] = peak.h, peak.root
        log_z, calls = log_z + peak.log_z, calls + len(peak.points)
    prior = BlockPrior(problem.covariances(anchor.h))
    # The anchor may rest a few nats from the peak, which on a small array changes the errors.
    at_peak = np.where(problem.prior_hypers, anchor.h, h)
    posterior = anchor.posterior_at(at_peak, prior) if anchor.converged else anchor.posterior
    draws = _draws(h, root, posterior, prior, problem.theta, using.rng)
    found = list(doubts.about_anchor(anchor))
    return _evidence(log_z, draws, h, problem.theta(posterior.theta), calls, found)


def _draws(
    h: Floats,
    root: Floats,
    gaussian: Gaussian,
    prior: Callable[[Floats], Floats],
    as_theta: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> Points:
    """Draw h and the parameters independently, and give each the quadratic's ln L."""
    normal = rng.normal(size=(_PAIRS, len(h) + len(gaussian.mode)))
    if 0 < len(h) < _PAIRS:
        # The draws of h then have exactly its covariance.
        normal[:, : len(h)] = np.linalg.qr(normal[:, : len(h)])[0] * np.sqrt(_PAIRS)
    of_h, of_x = np.split(np.vstack([normal, -normal]), [len(h)], axis=1)
    parameters = [prior(gaussian.at(whitened)) for whitened in of_x]
    values = np.array([gaussian.quadratic(each) for each in parameters])
    return Points(h + of_h @ root.T, np.array([as_theta(each) for each in parameters]), values)


def _evidence(
    log_z: float, draws: Points, h: Floats, theta: Floats, calls: int, found: list[str]
) -> Evidence:
    return Evidence(
        log_z=log_z,
        error=_NOMINAL_ERROR,
        calls=calls,
        doubts=[APPROXIMATE, *found],
        draws=draws,
        weights=np.full(len(draws.h), 1 / len(draws.h)),
        best_h=h,
        best_theta=theta,
        sampling=None,
    )
