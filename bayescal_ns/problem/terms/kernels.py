"""The kernels of sky patterns, which competitors with the same pattern share."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.local.kernel import LocalKernel, Neighbourhood
from bayescal_ns.likelihood.modes import Modes
from bayescal_ns.likelihood.samples import per_row
from bayescal_ns.plugins import Pattern, PixelErrors
from bayescal_ns.sky.beam_slopes import beam_slopes
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.local_kernel import even_modes, local_kernel
from bayescal_ns.sky.patterns import Cross, Projector, digest

_KEPT = 6
"""Enough for every fixed pattern of a job; a sampled pattern would otherwise fill the memory."""

_FAINTEST_DEPARTURE = 1e-3
"""Of a baseline's departure, in one mode. With fainter ones, a fit would inflate the whole term to
reach errors of another kind."""


class SkyKernels:
    """Builds kernels for one field. The last two arguments serve only the local form.

    ``weight`` is one over the nominal variance of a real part, as (frequency, time, group), and
    ``loudness`` the most signal-to-noise power that each group's missing sky can have.
    """

    def __init__(
        self,
        field: SkyField,
        weight: Floats,
        neighbourhood: Neighbourhood | None = None,
        loudness: Floats | None = None,
    ) -> None:
        self.field, self.projector, self.weight = field, Projector(field), weight
        self.neighbourhood, self.loudness = neighbourhood, loudness
        self._built: dict[str, SkyKernel] = {}

    @cached_property
    def departures(self) -> list[Floats]:
        """For each group (cell, mode): how a white sky changes with the beam's width.

        They are phased to the boresight, and each cell has unit variance. Against the sky itself
        this stresses the beam's flanks and sidelobes, as errors of position and pointing do too.
        """
        field = replace(self.field, beam=beam_slopes(self.field.beam, self.field.span)[0])
        exact = self.neighbourhood is None or self.neighbourhood.is_complete
        modes = even_modes(field, _FAINTEST_DEPARTURE, exact)
        norms = (np.linalg.norm(each, axis=1, keepdims=True) for each in modes)
        return [each / np.where(norm > 0, norm, 1) for each, norm in zip(modes, norms, strict=True)]

    def of(self, pattern: Pattern, key: str | None = None) -> "SkyKernel":
        """``key`` is the pattern's digest, where that is known."""
        if (key := key or digest(pattern)) not in self._built:
            if len(self._built) >= _KEPT:
                del self._built[next(iter(self._built))]
            self._built[key] = SkyKernel(self, pattern)
        return self._built[key]


class SkyKernel:
    """A pattern as the array sees it, in the form that the fit's likelihood takes."""

    modes: Modes
    cross: Cross
    local: LocalKernel
    strongest: float  # about the signal-to-noise power of its strongest mode

    def __init__(self, kernels: SkyKernels, pattern: Pattern) -> None:
        field, weight = kernels.field, kernels.weight
        if kernels.neighbourhood is None:
            projected = kernels.projector.project(pattern)
            self.modes = Modes(projected.factor * per_row(np.sqrt(weight))[..., None])
            self.cross, self.strongest = projected.cross, self.modes.power[0]
        else:
            assert isinstance(pattern, PixelErrors) and kernels.loudness is not None
            sigma = kernels.projector.pixel_sigma(pattern)
            self.local = local_kernel(field, sigma, kernels.neighbourhood, kernels.loudness)
            by_pool = zip(weight.reshape(-1, weight.shape[-1]).T, self.local.modes, strict=True)
            self.strongest = max(float(own @ modes[:, 0] ** 2) for own, modes in by_pool)
