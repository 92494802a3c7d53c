"""The kernels of sky patterns, which competitors with the same pattern share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.likelihood.local_modes import LocalModes, Neighbourhood
from bayescal_ns.likelihood.modes import Modes
from bayescal_ns.likelihood.samples import per_row
from bayescal_ns.plugins import Pattern, PixelErrors
from bayescal_ns.sky.beam_slopes import beam_slopes
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.local_kernel import local_modes, own_modes
from bayescal_ns.sky.patterns import Cross, Projector

_KEPT = 6
"""Enough for every fixed pattern of a job; a sampled pattern would otherwise fill the memory."""

_FAINTEST_DEPARTURE = 1e-3
"""Of a baseline's departure, in one mode. With fainter ones, a fit would inflate the whole term to
reach errors of another kind."""


class SkyKernels:
    """Builds kernels for one field. The last two arguments serve only the local form.

    ``root_weight`` is one over the nominal rms noise, as (frequency, time, group), and
    ``loudness`` each group's signal-to-noise power.
    """

    def __init__(
        self,
        field: SkyField,
        root_weight: Floats,
        neighbourhood: Neighbourhood | None = None,
        loudness: Floats | None = None,
    ) -> None:
        self.field, self.projector, self.root_weight = field, Projector(field), root_weight
        self.neighbourhood, self.loudness = neighbourhood, loudness
        self._built: dict[str, SkyKernel] = {}

    @cached_property
    def departures(self) -> list[Complexes]:
        """For each group (cell, mode): how a white sky changes with the beam's width.

        Each cell has unit variance. Against the sky itself this stresses the beam's flanks and
        sidelobes, as errors of position and pointing do too.
        """
        assert self.neighbourhood is not None
        field = replace(self.field, beam=beam_slopes(self.field.beam, self.field.span)[0])
        modes = own_modes(field, _FAINTEST_DEPARTURE, self.neighbourhood.is_complete)
        norms = (np.linalg.norm(each, axis=1, keepdims=True) for each in modes)
        return [each / np.where(norm > 0, norm, 1) for each, norm in zip(modes, norms, strict=True)]

    def of(self, digest: str, pattern: Pattern) -> "SkyKernel":
        if digest not in self._built:
            if len(self._built) >= _KEPT:
                del self._built[next(iter(self._built))]
            self._built[digest] = SkyKernel(self, pattern)
        return self._built[digest]


class SkyKernel:
    """A pattern as the array sees it, in the form that the fit's solver takes."""

    modes: Modes
    cross: Cross
    local: LocalModes
    strongest: float

    def __init__(self, kernels: SkyKernels, pattern: Pattern) -> None:
        field, weight = kernels.field, kernels.root_weight
        if kernels.neighbourhood is None:
            projected = kernels.projector.project(pattern)
            self.modes = Modes(projected.factor * per_row(weight)[..., None])
            self.cross, self.strongest = projected.cross, self.modes.power[0]
        else:
            assert isinstance(pattern, PixelErrors) and kernels.loudness is not None
            by_cell = weight.reshape(-1, weight.shape[-1])
            sigma = kernels.projector.pixel_sigma(pattern)
            self.local = local_modes(field, sigma, kernels.neighbourhood, by_cell, kernels.loudness)
            self.strongest = max(batch.power.max() for batch in self.local.batches)


@dataclass(frozen=True, eq=False)
class RescaledKernel:
    """D K D, for a factor D on each channel and group."""

    kernel: SkyKernel
    scale: Floats  # (frequency, group)

    @cached_property
    def modes(self) -> Modes:
        vectors = self.kernel.modes.vectors
        rows = np.tile(per_row(self.scale), vectors.shape[1] // (2 * self.scale.shape[1]))
        return Modes(vectors * rows[..., None])

    @property
    def local(self) -> LocalModes:
        return replace(self.kernel.local, scale=self.scale)

    @property
    def strongest(self) -> float:
        return self.kernel.strongest * float(self.scale.max()) ** 2
