"""A gain prior in its own few modes, as whole arrays need it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.errors import BayesCalError
from bayescal_ns.likelihood.gain_modes import GainModes
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.problem.gain_prior import CurvePrior, GainSources, over_time
from bayescal_ns.problem.hypers import Hypers

_PROBES = 12
"""Draws of the hyperparameters whose bases, together, give the modes."""
_ROUNDING = 1e-9
"""A direction of those bases that is weaker than this, in proportion, is rounding error."""
_SPANNED = 1e-6
"""A basis that the modes miss by more than this, in rms, was not among the probes."""


@dataclass(frozen=True)
class _Stack:
    """Sources of one kind that have the same number of modes.

    Those are each of ``steady`` in the first time term, and each of ``drifting`` in each of
    ``later``. All three are orthonormal.
    """

    kind: int
    members: Ints
    steady: Floats  # (source or 1, frequency, mode)
    drifting: Floats  # likewise
    later: Floats  # (combination, time term)

    def for_each(self, matrices: Floats) -> Floats:
        """Repeat a matrix that all the sources share."""
        return np.broadcast_to(matrices, (len(self.members), *matrices.shape[1:]))

    @property
    def spectra(self) -> Floats:
        """(source, frequency, mode)."""
        parts = [self.steady, *[self.drifting] * len(self.later)]
        return np.concatenate([self.for_each(each) for each in parts], axis=-1)

    @property
    def terms(self) -> Floats:
        """(time term, mode), for one source."""
        first = np.eye(self.later.shape[1])[:1].repeat(self.steady.shape[-1], axis=0)
        return np.vstack([first, self.later.repeat(self.drifting.shape[-1], axis=0)]).T

    def within(self, sources: GainSources) -> tuple[Floats, float]:
        """Return the basis in these modes, and the whole one's sum of squares."""
        spectra, time = _of_members(sources.spectra, self.members), sources.time
        moving = spectra[..., : sources.n_drifting]
        within = self.steady.mT @ spectra
        whole = float(np.vdot(spectra, spectra))
        if not np.array_equal(time, [[1.0]]):
            drifting = self.drifting.mT @ moving
            drifting = np.broadcast_to(drifting, (len(within), *drifting.shape[1:]))
            within = over_time(time, within, drifting, self.later)
            whole += float((np.sum(time**2) - 1) * np.sum(moving**2))
        return within, whole * len(within) / len(spectra)


class ModePrior:
    """The modes that a gain prior can move at any h, and their covariance at each."""

    def __init__(self, prior: CurvePrior, hypers: Hypers, gains: GainMap) -> None:
        self._prior, self._hypers, self._gains = prior, hypers, gains
        points = 1.5 * np.random.default_rng(0).normal(size=(_PROBES, len(hypers.centre)))
        self._mean, central = prior.sources(hypers.centre, gains)
        if gains.linear or any(each.uniform for each in central):
            raise BayesCalError(
                f"models.{hypers.name}.gain_prior: a uniform or linear prior does not scale to the "
                'local covariance; use "antenna" or "smooth", or set sky.covariance = "dense"'
            )
        spans = [[_widened(part[..., :0], part) for part in _parts(each)] for each in central]
        for h in points:
            pairs = zip(spans, self._sources(h), strict=True)
            spans = [list(map(_widened, span, _parts(each))) for span, each in pairs]
        self._stacks = [
            stack
            for kind, (span, each) in enumerate(zip(spans, central, strict=True))
            for stack in _stacks(kind, span, len(each.curves))
        ]
        if not self._stacks:
            raise BayesCalError(f"models.{hypers.name}.gain_prior: it fixes every gain; widen it")
        ranks = [each.terms.shape[1] for each in self._stacks for _ in each.members]
        self.modes = GainModes(
            gains=gains,
            mean=self._mean,
            mixing=csr_array(
                np.vstack([central[s.kind].curves[s.members] for s in self._stacks]).T
            ),
            terms=np.hstack([np.tile(s.terms, len(s.members)) for s in self._stacks]),
            spectra=np.hstack([spectra for s in self._stacks for spectra in s.spectra]),
            source=np.repeat(np.arange(len(ranks)), ranks),
        )

    def _sources(self, h: Floats) -> list[GainSources]:
        mean, sources = self._prior.sources(h, self._gains)
        if not np.array_equal(mean, self._mean):
            raise BayesCalError(
                f"models.{self._hypers.name}.gain_prior: a sampled mean does not scale to the "
                'local covariance; sample only widths, or set sky.covariance = "dense"'
            )
        return sources

    def covariances(self, h: Floats) -> list[Floats]:
        sources, stacks = self._sources(h), []
        for stack in self._stacks:
            within, whole = stack.within(sources[stack.kind])
            if whole - np.vdot(within, within) > _SPANNED**2 * whole:
                with self._hypers.at(h):
                    raise BayesCalError(
                        "at these values the gain prior leaves the modes that were found from "
                        "draws of its hyperparameters; widen their priors"
                    )
            stacks.append(stack.for_each(within @ within.mT))
        return stacks

    def nearest(self, theta: Floats) -> Floats:
        """Return the u that moves each curve's own modes nearest to θ."""
        modes = self.modes
        by_curve = (theta - self._mean).reshape(modes.mixing.shape[0], -1)
        is_own = modes.mixing.sum(axis=0) == 1
        by_source = (modes.mixing.T @ by_curve) * is_own[:, None]
        return np.einsum("mk,km->m", by_source[modes.source], modes.shapes)


def _parts(sources: GainSources) -> tuple[Floats, Floats, Floats]:
    """Return what the three factors of a `_Stack` must span."""
    later = sources.time * (np.abs(sources.time) > _ROUNDING * np.abs(sources.time).max())
    later[0] = 0
    drifting = sources.drifting if len(later) > 1 else sources.spectra[..., :0]
    return sources.spectra, drifting, later[None]


def _widened(span: Floats, basis: Floats) -> Floats:
    """Return orthogonal columns, each as long as its strength, that span both."""
    norms = np.linalg.norm(basis, axis=1, keepdims=True)
    count = max(len(span), len(basis))
    both = (span, basis / np.where(norms > 0, norms, 1))
    joined = np.concatenate([np.broadcast_to(e, (count, *e.shape[1:])) for e in both], axis=-1)
    vectors, strength, _ = np.linalg.svd(joined, full_matrices=False)
    rank = np.count_nonzero((strength > _ROUNDING / _PROBES).any(axis=0))
    return vectors[..., :rank] * strength[:, None, :rank]


def _stacks(kind: int, spans: list[Floats], count: int) -> list[_Stack]:
    strengths = [np.linalg.norm(each, axis=1, keepdims=True) for each in spans]
    steady, drifting, later = map(np.divide, spans, (e.clip(_ROUNDING) for e in strengths))
    ranks = [np.broadcast_to((e[:, 0] > _ROUNDING).sum(axis=1), count) for e in strengths]
    table, stacks = np.transpose(ranks), []
    for own in np.unique(table[table[:, 0] > 0], axis=0):
        members = np.flatnonzero((table == own).all(axis=1))
        first, second = _of_members(steady, members), _of_members(drifting, members)
        factors = first[..., : own[0]], second[..., : own[1]], later[0, :, : own[2]].T
        stacks.append(_Stack(kind, members, *factors))
    return stacks


def _of_members(bases: Floats, members: Ints) -> Floats:
    return bases if len(bases) in (1, len(members)) else bases[members]
