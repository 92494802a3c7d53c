"""The instrument's own errors: what a competitor's error plug-ins add to the covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.config.competitor import Competitor
from bayescal_ns.config.registry import default_plugin
from bayescal_ns.errors import BayesCalError
from bayescal_ns.likelihood.local_modes import LocalModes
from bayescal_ns.likelihood.modes import Modes
from bayescal_ns.likelihood.pooled_factor import RowErrors
from bayescal_ns.likelihood.samples import to_rows
from bayescal_ns.plugins import ErrorTerm
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.hypers import Hypers, checked
from bayescal_ns.problem.terms.term import CovarianceTerm


def with_errors(hypers: Hypers, data: FitData) -> Competitor:
    """Return the competitor with the errors that this fit has any use for.

    A missing sky includes the sources outside the beam, unless ``errors`` says otherwise.
    """
    listed = hypers.competitor.errors
    if listed is None:
        listed = (default_plugin("errors", "outside_sources"),) * bool(hypers.competitor.sky_priors)
    with hypers.at(hypers.centre):
        kept = tuple(each for each in listed if _pattern(each, data).any())
    unsaid = hypers.competitor.errors is None and not kept
    return replace(hypers.competitor, errors=None if unsaid else kept)


def _pattern(plugin: ErrorTerm, data: FitData) -> Complexes:
    """The plug-in still holds its priors, so a pattern that reads a sampled number fails."""
    source, shape = f"the pattern of {type(plugin).__name__}", data.known.shape
    try:
        pattern = np.asarray(plugin.pattern(data.error_field))
    except TypeError as error:
        raise BayesCalError(
            f"{source} failed ({error}); only amplitude may read a prior"
        ) from error
    if plugin.kind == "shared":
        real, imaginary = (
            checked(part, (-1, *shape), source) for part in (pattern.real, pattern.imag)
        )
        return real + 1j * imaginary
    wanted = shape if plugin.kind == "sample" else shape[::2]
    return checked(
        np.broadcast_to(pattern, wanted) if not pattern.ndim else pattern, wanted, source
    )


class Error:
    """One plug-in: a fixed pattern, and its amplitude at each h."""

    def __init__(self, data: FitData, hypers: Hypers, part: str) -> None:
        self._hypers, self._part = hypers, part
        plugin = hypers.competitor.parts[part]
        self.kind, self.pattern = plugin.kind, _pattern(plugin, data)
        with hypers.at(hypers.centre) as competitor:
            field, resolved = data.error_field, competitor.parts[part]
            self.log_prior = float(resolved.log_prior(field))
            self.notes = [str(note) for note in resolved.notes(field)]

    def amplitude(self, h: Floats) -> float:
        return self._number(h, "amplitude")

    def gain_error(self, h: Floats) -> float:
        return self._number(h, "gain_error")

    def _number(self, h: Floats, method: str) -> float:
        with self._hypers.at(h) as competitor:
            plugin = competitor.parts[self._part]
            source = f"the {method} of {type(plugin).__name__}"
            return abs(float(checked(getattr(plugin, method)(), (), source)))


@dataclass(frozen=True, eq=False)
class _TemplateKernel:
    modes: Modes

    @property
    def local(self) -> LocalModes:
        raise NotImplementedError("the local form takes templates among its RowErrors")

    @property
    def strongest(self) -> float:
        return float(self.modes.power[0])


class Templates(CovarianceTerm):
    """A shared error in the dense form: K = T Tᵀ, and M its squared amplitude in every channel."""

    def __init__(self, data: FitData, error: Error, n_hyper: int) -> None:
        rows = np.stack([to_rows(each) for each in error.pattern], axis=-1)
        self._kernel = _TemplateKernel(Modes(rows * data.root_weight[..., None]))
        self._error, self._size = error, len(rows) + 1
        self.kernel_hypers = np.zeros(n_hyper, bool)

    def kernel(self, h: Floats) -> _TemplateKernel:
        return self._kernel

    def spectral(self, h: Floats) -> Floats:
        return np.full((self._size, self._size), self._error.amplitude(h) ** 2)


class LocalErrors:
    """All of a competitor's errors in the local form."""

    def __init__(self, data: FitData, errors: list[Error]) -> None:
        self._data = data
        self._shared, self._own, self._white = (
            [each for each in errors if each.kind == kind]
            for kind in ("shared", "baseline", "sample")
        )

    def at(self, h: Floats) -> RowErrors:
        white = [(each.amplitude(h) * each.pattern) ** 2 / 2 for each in self._white]
        templates = [each.amplitude(h) * each.pattern for each in self._shared]
        own = [self._own[0].amplitude(h) * each for each in self._shapes] if self._own else None
        return RowErrors(
            white=np.sum(white, axis=0) if white else None,
            own=own,
            templates=np.concatenate(templates) if templates else None,
        )

    @cached_property
    def _shapes(self) -> list[Complexes]:
        """For each pool (cell, mode), at the plug-in's rms."""
        pools, n_time = self._data.pools, self._data.known.shape[1]
        assert pools is not None
        variance = pools.total(self._own[0].pattern ** 2) / np.diff(pools.edges)
        rms = np.sqrt(variance.repeat(n_time, axis=0) / 2)
        return [each * rms[:, [pool]] for pool, each in enumerate(self._data.kernels.departures)]
