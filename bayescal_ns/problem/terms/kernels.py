"""The kernels of sky patterns, which competitors with the same pattern share."""

from dataclasses import dataclass

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.modes import Modes
from bayescal_ns.plugins import Pattern
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.patterns import Cross, Projector

_KEPT = 6
"""Enough for every fixed pattern of a job; a sampled pattern would otherwise fill the memory."""


@dataclass(frozen=True, eq=False)
class SkyKernel:
    """A pattern as the array sees it."""

    modes: Modes
    cross: Cross


class SkyKernels:
    def __init__(self, field: SkyField, root_weight: Floats) -> None:
        self._projector, self._root_weight = Projector(field), root_weight
        self._built: dict[str, SkyKernel] = {}

    def of(self, digest: str, pattern: Pattern) -> SkyKernel:
        if digest not in self._built:
            if len(self._built) >= _KEPT:
                del self._built[next(iter(self._built))]
            projected = self._projector.project(pattern)
            modes = Modes(projected.factor * self._root_weight[..., None])
            self._built[digest] = SkyKernel(modes, projected.cross)
        return self._built[digest]
