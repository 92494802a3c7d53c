"""Reduce one model on one piece to independent measurements of its gains."""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve, eigh, lapack, solve_triangular

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.inference.evidence import Evidence
from bayescal_ns.inference.laplace import Quadratic
from bayescal_ns.inference.large.blocks import BlockPrior, evidence_by_prior
from bayescal_ns.inference.peak import fit_peak
from bayescal_ns.inference.problem import with_part
from bayescal_ns.joining.sharing import view_of
from bayescal_ns.likelihood.gain_modes import GainModes, by_cell
from bayescal_ns.likelihood.local.likelihood import LocalState
from bayescal_ns.problem.problem import CalibrationProblem
from bayescal_ns.problem.whole_array import WholeArray
from bayescal_ns.results.records import PieceRecord

_DEPENDENT = 1e-9
"""A combination of the modes that is this short, squared and in proportion, moves no gain."""
_UNMEASURED, _ROUNDING = 1e-2, 1e-12
"""A direction is dropped if its error in ln g is over ten, or if rounding hides its curvature."""


def measure(
    problem: CalibrationProblem, evidence: Evidence, row: dict[str, Any], chi2: Floats
) -> PieceRecord:
    """``evidence`` leaves out what the gain prior pays, which the join pays once for all."""
    whole, h, theta = problem.whole_array, evidence.best_h, evidence.best_theta
    assert whole is not None
    modes = whole.prior.modes
    mixing = modes.mixing.toarray()
    gram = overlaps(mixing, modes.shapes, modes.source, mixing, modes.shapes, modes.source)
    whitener, offsets, sky_shares = _whitened(gram, *_informations(whole, h, theta))
    whitener = whitener.astype(np.float32)

    change = (theta - modes.mean).reshape(len(mixing), -1)
    targets = offsets + whitener @ projections(mixing, modes.shapes, modes.source, change)
    design = whitener @ gram
    at_zero = -0.5 * float(targets @ targets - offsets @ offsets)
    quadratic = Quadratic(np.zeros(modes.size), at_zero, targets @ design, design.T @ design)
    of_gains, leverages = _own_fit(whole, h, quadratic, design)

    shared = evidence.draws.h[:, problem.hypers.of_parts("spectrum")]
    mean = evidence.weights @ shared
    return PieceRecord(
        row=row,
        level=evidence.log_z - of_gains,
        radian=problem.data.calibration.basis.radian,
        theta=theta.reshape(len(mixing), -1),
        mixing=mixing,
        shapes=modes.shapes,
        source=modes.source,
        whitener=whitener,
        offsets=offsets,
        sky_shares=sky_shares,
        leverages=leverages,
        spectrum_mean=mean,
        spectrum_covariance=(evidence.weights * (shared - mean).T) @ (shared - mean),
        chi2=chi2.sum(axis=2),
        **vars(view_of(problem.data.field)),
    )


def overlaps(mixing: Floats, shapes: Floats, source: Floats, *others: Floats) -> Floats:
    """Return the inner products of two sets of modes, each given as these three arrays."""
    other_mixing, other_shapes, other_source = others
    return (mixing.T @ other_mixing)[np.ix_(source, other_source)] * (shapes.T @ other_shapes)


def projections(mixing: Floats, shapes: Floats, source: Floats, change: Floats) -> Floats:
    """Return the inner products of the modes with a change of (curve, frequency)."""
    return np.einsum("mf,fm->m", (mixing.T @ change)[source], shapes)


def _informations(whole: WholeArray, h: Floats, theta: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the gradient, the Fisher information, and that with twice the noise's variance.

    Unlike the exact curvature, the information leaves out what the sky's covariance says of the
    flux scale. The piece's own sky power takes that up.
    """
    modes, likelihood = whole.prior.modes, whole.likelihood(h)
    state = likelihood.state(theta)
    gradient, predicted = state.gradient(modes), state.predicted
    of_noise = _taken_by_noise_scale(whole, modes, state.cells.scaling * likelihood.samples.freedom)
    information = state.information(modes, predicted)
    information -= np.outer(of_noise, of_noise)
    state = LocalState(likelihood.with_noise_times(np.sqrt(2)), state.frozen)
    noisier = state.information(modes, predicted, by_noise=0.5)
    noisier -= np.outer(of_noise, of_noise / 2)
    return gradient, information, noisier


def _taken_by_noise_scale(whole: WholeArray, modes: GainModes, scaled: Floats) -> Floats:
    """Noise that follows the gain says nothing of the flux scale, if its own scale is sampled."""
    if not (scaled.any() and whole.parts.hypers.of_parts("noise").any()):
        return np.zeros(modes.size)
    pulls = by_cell(4 * scaled)
    return modes.gradient(pulls, 0 * pulls) / np.sqrt(pulls.sum())


def _whitened(
    gram: Floats, gradient: Floats, information: Floats, noisier: Floats
) -> tuple[Floats, Floats, Floats]:
    """Find the directions in which both the sky's and the noise's errors are independent.

    Where the variance is N + S, doubling N leaves a share (N + S) / (2N + S) of the information.
    """
    design, pivots = _pivoted_root(information, _UNMEASURED, _ROUNDING)

    def whitened(values: Floats) -> Floats:
        return solve_triangular(design[:, pivots], values[pivots], trans="T", check_finite=False)

    left, turn = eigh(whitened(whitened(noisier).T), driver="evd")
    # The modes may depend on each other. Those that span the rest give all the projections.
    root, spanning = _pivoted_root(gram, 0.0, _DEPENDENT)
    whitener = np.zeros(design.shape)
    of_spanning = cho_solve((root[:, spanning], False), design[:, spanning].T @ turn)
    whitener[:, spanning] = of_spanning.T
    return whitener, whitened(gradient) @ turn, 2 - 1 / left.clip(0.5, 1)


def _pivoted_root(matrix: Floats, least: float, least_share: float) -> tuple[Floats, Ints]:
    """Return R, with RᵀR ≈ matrix, and the columns in which it is upper triangular."""
    floor = max(least, least_share * matrix.diagonal().max())
    upper, order, rank, _ = lapack.dpstrf(matrix, tol=floor)
    root = np.empty((rank, len(matrix)))
    root[:, order - 1] = np.triu(upper[:rank])
    return root, order[:rank] - 1


def _own_fit(
    whole: WholeArray, h: Floats, quadratic: Quadratic, design: Floats
) -> tuple[float, Floats]:
    """Return the evidence of the measurements under the piece's own prior, and their leverages."""
    prior = BlockPrior.of(whole.covariances(h))
    posterior, own = prior.condition(quadratic), whole.prior_hypers
    log_z, by_prior = posterior.log_evidence, evidence_by_prior(prior, posterior)
    if own.any():
        log_z += fit_peak(lambda x: by_prior(whole.covariances(with_part(h, own, x))), h[own]).log_z
    followed = solve_triangular(posterior.lower, prior.transposed(design.T), lower=True)
    return log_z, (followed**2).sum(axis=0)
