"""What a model's spectrum and sky priors make of the missing sky."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.config.competitor import Model
from bayescal_ns.errors import BayesCalError
from bayescal_ns.plugins import Pattern, SkyPrior
from bayescal_ns.problem.resolving import Resolver, checked
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.patterns import digest


class SkyTerms(Resolver):
    @cached_property
    def n_maps(self) -> int:
        with self._guard(self.centre) as model:
            return len(self._spectral_covariances(model)) if model.spectrum else 1

    def with_defaults(self) -> Model:
        """Return the model with those options filled in whose defaults depend on the fit."""
        model, n_maps = self.model, self.n_maps
        with self._guard(self.centre):
            priors = (prior.with_defaults(self.fit.field, n_maps) for prior in model.sky_priors)
            return replace(model, sky_priors=tuple(priors))

    def _spectral_covariances(self, model: Model) -> Floats:
        """Each map's covariance over ν₀ followed by the channels."""
        assert model.spectrum is not None
        field = self.fit.field
        x = np.concatenate([[1.0], field.freqs_hz / field.reference_hz])
        source = f"the output of {type(model.spectrum).__name__}"
        return checked(model.spectrum.covariances(x), (-1, len(x), len(x)), source)

    def spectra(self, h: Floats) -> list[Floats]:
        """Return each sky prior's M, over ν₀ followed by the channels."""
        size = len(self.fit.field.freqs_hz) + 1
        matrices = []
        with self._guard(h) as model:
            maps = self._spectral_covariances(model) if model.spectrum else None
            for prior in model.sky_priors:
                own = maps if prior.follows_spectrum else np.ones((1, size, size))
                assert own is not None
                source = f"the amplitude of {type(prior).__name__}"
                rms = checked(np.atleast_1d(prior.amplitude()), (-1,), source)
                if len(rms) not in (1, len(own)):
                    raise BayesCalError(
                        f"{source} has {len(rms)} entries, but the spectrum has {len(own)} "
                        "map(s); give one number, or one for each map"
                    )
                matrices.append((rms[:, None, None] ** 2 * own).sum(axis=0))
        return matrices

    def patterns(self, h: Floats) -> list[tuple[str, Pattern]]:
        """Return each sky prior's pattern, with its digest."""
        return self._new_patterns(h) if self.pattern_hypers.any() else self._fixed_patterns

    def _new_patterns(self, h: Floats) -> list[tuple[str, Pattern]]:
        with self._guard(h) as model:
            patterns = [prior.pattern(self.fit.field) for prior in model.sky_priors]
            return [(digest(pattern), pattern) for pattern in patterns]

    @cached_property
    def _fixed_patterns(self) -> list[tuple[str, Pattern]]:
        return self._new_patterns(self.centre)

    @cached_property
    def pattern_hypers(self) -> Bools:
        """Which hyperparameters a pattern reads. If none, it is built once."""
        with self._guard(self.centre) as model:
            read = {
                part: _read_by_pattern(plugin, self.fit.field)
                for part, plugin in model.parts.items()
                if isinstance(plugin, SkyPrior)
            }
        hypers = self.model.hyperparameters
        return np.array(
            [bool({h.option, "__dict__"} & read.get(h.part, set())) for h in hypers], bool
        )


def _read_by_pattern(prior: SkyPrior, field: SkyField) -> set[str]:
    """Watch ``pattern`` run. Comparing its results at a few values would miss a threshold."""
    names: set[str] = set()

    def watch(self: SkyPrior, name: str) -> Any:
        names.add(name)
        return object.__getattribute__(self, name)

    watched = copy.copy(prior)
    watched.__class__ = type(type(prior).__name__, (type(prior),), {"__getattribute__": watch})
    watched.pattern(field)
    return names
