"""An evidence by Laplace's method alone: Gaussians about the peak, with no sampling or check."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.linalg import cho_solve

from bayescal_ns.arrays import Floats
from bayescal_ns.inference import diagnostics
from bayescal_ns.inference.evidence import Evidence
from bayescal_ns.inference.large.attempts import halves
from bayescal_ns.inference.large.blocks import Cavities
from bayescal_ns.inference.large.peak import JointPeak
from bayescal_ns.inference.large.problem import LargeProblem
from bayescal_ns.inference.large.search import FOR_LAPLACE, find_peak
from bayescal_ns.inference.marginal import Conditional
from bayescal_ns.inference.peak import Peak, fit_peak
from bayescal_ns.inference.pilot import run_pilot
from bayescal_ns.inference.problem import Problem, with_part
from bayescal_ns.inference.resources import Resources
from bayescal_ns.inference.targets import Points

APPROXIMATE = (
    "approximate: Laplace's method at the peak, with no sampling and no check; "
    "run without --quick before you quote a Bayes factor"
)
_NOMINAL_ERROR = 1.0
"""In nats. Nothing here can measure the error; this keeps a small lead from deciding a verdict."""
_PAIRS = 100
"""Mirrored pairs of draws, each at its own h. They give each error to 7%."""
_SPARE_NATS, _SHRINKAGE = 3.0, 0.6
"""A draw of h that lies so much lower than its Gaussian says is drawn in, by this factor a time."""

T = TypeVar("T")


def quick_evidence(problem: Problem | LargeProblem, using: Resources) -> Evidence:
    if isinstance(problem, LargeProblem):
        return _of_large(find_peak(problem, using, FOR_LAPLACE), using.rng)
    pilot = run_pilot(problem, using)
    peak = fit_peak(pilot.try_point, pilot.h)
    best = pilot.marginal.climb(peak.h)

    def conditional(h: Floats) -> tuple[float, Conditional]:
        at = pilot.marginal.climb(h) if len(h) else best
        return at.gaussian.log_evidence, at

    rows, height = [], best.gaussian.log_evidence
    for normal in _mirrored_normal(len(peak.h), using.rng):
        h, (_, prior, gaussian) = _drawn_in(conditional, peak, height, normal)
        whitened = using.rng.normal(size=prior.size)
        for theta in (prior(gaussian.at(whitened)), prior(gaussian.at(-whitened))):
            rows.append((h, theta, gaussian.quadratic(theta)))
    draws = Points(*map(np.array, zip(*rows, strict=True)))
    found = [*diagnostics.about_pilot(pilot), *diagnostics.about_modes(pilot)]
    return _evidence(peak.log_z, draws, peak.h, best.gaussian.theta, pilot.calls, found)


def _of_large(joint: JointPeak, rng: np.random.Generator) -> Evidence:
    """The mode of u follows the likelihood's h linearly, and the prior's as ``Cavities`` say."""
    problem, posterior, of_prior = joint.problem, joint.posterior, joint.problem.prior_hypers
    best, log_z, calls = joint.h.copy(), posterior.log_evidence, joint.calls
    normal, h = _mirrored_normal(len(best), rng), np.tile(best, (_PAIRS, 1))
    scatter = posterior.at(rng.normal(size=(_PAIRS, len(posterior.mode)))) - posterior.mode
    changes = np.zeros((2, *scatter.shape))
    for own, function, peak in halves(joint):
        best[own], log_z, calls = peak.h, log_z + peak.log_z, calls + len(peak.points)
        h[:, own] = peak.h + normal[:, own] @ peak.root.T
        if not of_prior[own].all():
            continue

        def under(x: Floats) -> tuple[float, list[Floats]]:
            covariances = problem.covariances(with_part(joint.h, of_prior, x))
            return joint.by_covariances(covariances), covariances

        height, cavities = function(peak.h), joint.by_covariances
        if not isinstance(cavities, Cavities):
            cavities = Cavities.of(joint.prior, posterior)
        for index, row in enumerate(normal[:, own]):
            h[index, own], covariances = _drawn_in(under, peak, height, row)
            changes[:, index] = cavities.gradient_changes(covariances, scatter[index])
    shift, widening = (
        cho_solve((posterior.lower, True), e.T, check_finite=False).T for e in changes
    )
    # Their mean stays that at the typical h, since so few draws give it only roughly.
    means = (
        posterior.mode + shift - shift.mean(axis=0) + (h - joint.h)[:, ~of_prior] @ joint.response.T
    )
    latent = np.stack([means + scatter + widening, means - scatter - widening], axis=1)
    u = joint.prior(latent.reshape(2 * _PAIRS, -1).T).T

    # ln L is taken at the peak's h, and so without the part of u that follows the likelihood's.
    followed = joint.prior(joint.response @ (h - joint.h)[:, ~of_prior].T).T.repeat(2, axis=0)
    form, steps = posterior.quadratic, u - followed - posterior.quadratic.centre
    values = (
        form.value + steps @ form.gradient - 0.5 * ((steps @ form.curvature) * steps).sum(axis=1)
    )
    draws = Points(h.repeat(2, axis=0), np.array([problem.theta(each) for each in u]), values)
    found = list(diagnostics.about_joint_peak(joint))
    return _evidence(log_z, draws, best, problem.theta(posterior.theta), calls, found)


def _mirrored_normal(ndim: int, rng: np.random.Generator) -> Floats:
    """Return draws that have exactly the mean and the covariance of N(0, I)."""
    normal = rng.normal(size=(_PAIRS // 2, ndim))
    if 0 < ndim < len(normal):
        normal = np.linalg.qr(normal)[0] * np.sqrt(len(normal))
    return np.vstack([normal, -normal])


def _drawn_in(
    function: Callable[[Floats], tuple[float, T]], peak: Peak, height: float, normal: Floats
) -> tuple[Floats, T]:
    """Return a draw of h that is not over the edge of a plateau, with what ``function`` gave.

    That gives ln L first, which is ``height`` at the peak.
    """
    lowest = height - 0.5 * float(peak.h @ peak.h + normal @ normal) - _SPARE_NATS
    step = peak.root @ normal
    while True:
        h = peak.h + step
        value, found = function(h)
        if value - 0.5 * float(h @ h) >= lowest or np.abs(step).max(initial=0) < 1e-3:
            return h, found
        step = _SHRINKAGE * step


def _evidence(
    log_z: float, draws: Points, h: Floats, theta: Floats, calls: int, found: list[str]
) -> Evidence:
    return Evidence(
        log_z=log_z,
        error=_NOMINAL_ERROR,
        calls=calls,
        warnings=[APPROXIMATE, *found],
        draws=draws,
        weights=np.full(len(draws.h), 1 / len(draws.h)),
        best_h=h,
        best_theta=theta,
        sampling=None,
    )
