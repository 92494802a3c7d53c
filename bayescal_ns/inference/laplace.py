"""The Gaussian that approximates the posterior of θ at fixed hyperparameters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import erfinv

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.problem import LatentPrior, Likelihood

_AGREEMENT = 0.1
"""A quadratic model is trusted where it gives ln L to within this many nats."""
_SHORT_STEP = 25.0
"""However many the parameters, a step that gains more nats than this is checked."""
_MAX_STEPS = 60
_MAX_BOUNDED_STEPS = 300


@dataclass(frozen=True)
class Quadratic:
    """ln L to second order about ``centre``."""

    centre: Floats
    value: float
    gradient: Floats
    curvature: Floats

    def concave(self) -> "Quadratic":
        """Return the nearest form that has a maximum under every prior."""
        power, vectors = np.linalg.eigh(self.curvature)
        return replace(self, curvature=(vectors * np.abs(power)) @ vectors.T)

    def gradient_at(self, theta: Floats) -> Floats:
        return self.gradient - self.curvature @ (theta - self.centre)

    def __call__(self, theta: Floats) -> float:
        step = theta - self.centre
        return self.value + float(step @ (self.gradient - 0.5 * (self.curvature @ step)))


@dataclass(frozen=True)
class Gaussian:
    """A posterior over the latent x, and the evidence that goes with it."""

    mode: Floats
    lower: Floats  # Cholesky factor of the precision
    theta: Floats  # at the mode
    log_evidence: float
    quadratic: Quadratic
    converged: bool = True

    def at(self, whitened: Floats) -> Floats:
        """Return x, or one for each row."""
        step = solve_triangular(self.lower, whitened.T, lower=True, trans="T", check_finite=False)
        return self.mode + step.T

    def guess_under(self, prior: LatentPrior) -> Floats | None:
        """Return the mode as a start under another prior, whose size may differ."""
        return self.mode if len(self.mode) == prior.size else None

    @property
    def log_root(self) -> float:
        """½ ln det of the precision."""
        return float(np.log(np.diagonal(self.lower)).sum())

    def log_prior_ratio(self, x: Floats, whitened: Floats) -> float:
        """Return the log of the prior's density over this Gaussian's."""
        return float(0.5 * (whitened @ whitened - x @ x) - self.log_root)


def _cholesky(matrix: Floats) -> Floats:
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the posterior has no maximum here")
    return lower


def _solve(lower: Floats, vector: Floats) -> Floats:
    return lapack.dpotrs(lower, vector, lower=True)[0]


def condition(quadratic: Quadratic, prior: LatentPrior, guess: Floats | None = None) -> Gaussian:
    """Combine a quadratic ln L with the prior by Laplace's method, exact for a normal prior.

    ln Z = ln L(x̂) − |x̂|²/2 − ½ ln det(I + Bᵀ C B), for the curvature C and the prior's basis B.
    """
    spread = quadratic.curvature @ prior.basis
    precision = prior.basis.T @ spread
    linear = quadratic.gradient @ prior.basis + (quadratic.centre - prior.mean) @ spread
    identity = np.eye(prior.size)
    lower = _cholesky(precision + identity)
    x = _solve(lower, linear)
    converged = True
    if not prior.is_normal:
        if guess is None:
            guess = np.where(prior.uniform, np.sqrt(2) * erfinv(x.clip(-0.9, 0.9)), x)
        x, lower, converged = _bounded_mode(precision, linear, prior, guess)
    theta = prior(x)
    log_evidence = quadratic(theta) - 0.5 * x @ x - np.log(np.diagonal(lower)).sum()
    return Gaussian(x, lower, theta, float(log_evidence), quadratic, converged)


def _bounded_mode(
    precision: Floats, linear: Floats, prior: LatentPrior, x: Floats
) -> tuple[Floats, Floats, bool]:
    """Maximise linear·z − z·precision·z/2 − x²/2 by damped Newton steps."""
    for _ in range(_MAX_BOUNDED_STEPS):
        z, slope = prior.link(x), prior.slope(x)
        force = linear - precision @ z
        bend = np.maximum(prior.uniform * force * slope * x, 0)
        lower = _cholesky(precision * np.outer(slope, slope) + np.diag(1 + bend))
        gradient = force * slope - x
        step = _solve(lower, gradient)
        if gradient @ step < 1e-6:
            return x, lower, True
        step /= max(np.abs(step[prior.uniform]).max(), 1.0)
        for _ in range(40):
            moved = prior.link(x + step) - z
            if moved @ (force - 0.5 * precision @ moved) > step @ (x + 0.5 * step):
                break
            step /= 2
        x = x + step
    return x, lower, False


def _newton_target(
    likelihood: Likelihood, prior: LatentPrior, theta: Floats, guess: Floats | None, near: bool
) -> Gaussian:
    """Use the whole curvature near the mode, and its positive part elsewhere."""
    value, gradient, positive, rest = likelihood.expand(theta)
    for curvature in (positive + rest, positive) if near else (positive,):
        try:
            return condition(Quadratic(theta, value, gradient, curvature), prior, guess)
        except np.linalg.LinAlgError:
            continue
    # Rounding has spoilt even the positive part, as it can at an absurd θ.
    floor = 1e-9 * np.abs(positive).max() * np.eye(len(theta))
    return condition(Quadratic(theta, value, gradient, positive + floor), prior, guess)


def find_mode(
    likelihood: Likelihood,
    prior: LatentPrior,
    theta: Floats,
    warm: Gaussian | None = None,
    hopeless: float = -np.inf,
) -> Gaussian:
    """Climb from ``theta``. ``warm`` is the mode at nearby hyperparameters, where one is known.

    The climb ends early if the evidence is clearly going to stay below ``hopeless``.
    """
    guess = None if warm is None else warm.guess_under(prior)
    near = warm is not None
    target = _newton_target(likelihood, prior, theta, guess, near)
    x, height, short = None, -np.inf, min(len(theta) / 2, _SHORT_STEP)
    for _ in range(_MAX_STEPS):
        step = target.theta - target.quadratic.centre
        distance = 0.5 * step @ target.quadratic.curvature @ step
        # A step no longer than a typical draw from the posterior needs no checking.
        rise = target.quadratic.gradient @ step
        if warm is not None and max(abs(distance), abs(rise) / 2) < short:
            return target
        reached = likelihood(target.theta)
        miss = abs(reached - target.quadratic(target.theta))
        settled = miss < _AGREEMENT and (warm is not None or (near and distance < 1))
        if settled or target.log_evidence + 10 * miss < hopeless:
            return target
        if x is None:
            # The start need not be a point that the prior allows; take the nearest that is.
            still = replace(target.quadratic, gradient=np.zeros_like(theta))
            x = condition(still, prior, guess).mode
            height = likelihood(prior(x)) - 0.5 * float(x @ x)
        trial = target.mode
        for _ in range(12):
            if reached - 0.5 * trial @ trial >= height:
                x, height = trial, reached - 0.5 * float(trial @ trial)
                break
            trial = x + (trial - x) / 3
            reached = likelihood(prior(trial))
        else:
            if np.array_equal(prior(x), target.quadratic.centre):
                break
        near = distance < 10 * prior.size
        target = _newton_target(likelihood, prior, prior(x), x, near)
    assert x is not None
    log_evidence = height - target.log_root
    stalled_at_mode = target.log_evidence - log_evidence < 1
    return Gaussian(x, target.lower, prior(x), log_evidence, target.quadratic, stalled_at_mode)
