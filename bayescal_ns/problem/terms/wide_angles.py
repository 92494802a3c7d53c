"""Power that the beam does not explain: out to the horizon, and beyond it in delay.

Each band has its own size, as a fraction of the whole sky's rms at that baseline length. Without
them a fit inflates the main lobe's terms to reach those delays, which frees the flux scale.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.likelihood.local.kernel import LocalKernel
from bayescal_ns.likelihood.modes import Modes
from bayescal_ns.likelihood.structures import PerBaseline, PerPool
from bayescal_ns.plugins import BayesCalError, LogUniform, NonNegative, Positive, sampled
from bayescal_ns.problem.terms.term import CovarianceTerm, SkyTerm, require_numbers
from bayescal_ns.sky.delay_bands import delay_bands, jitter_modes

BANDS = "horizon", "near", "far", "jitter"
_ANY_FRACTION = sampled(LogUniform(1e-4, 3.0))


class _BandKernel:
    """A sky that is independent from pool to pool, with a variance of about one."""

    def __init__(self, modes: Sequence[Floats], strongest: float) -> None:
        self.local = LocalKernel([each / np.sqrt(2) for each in modes], None, is_even=True)
        self.strongest = strongest

    @property
    def modes(self) -> Modes:
        raise BayesCalError('wide_field needs the local covariance; set sky.covariance = "local"')


class WideField(SkyTerm):
    """Missing sky in the far sidelobes, which redundant baselines share.

    It is flat in delay to the horizon, with the size ``horizon``, and from there to ``beyond_ns``
    past it, where mutual coupling puts the sky, with the size ``beyond``. Unless ``always``, it is
    left out where the data show no power outside the beam.
    """

    horizon: NonNegative = _ANY_FRACTION
    beyond: NonNegative = _ANY_FRACTION
    beyond_ns: Positive = 150.0
    always: bool = False
    needs_local = True

    def __post_init__(self) -> None:
        require_numbers(beyond_ns=self.beyond_ns)

    def structures(self, data: Any) -> list[PerPool]:
        if not self.always and data.needed is not None and data.needed.isdisjoint(BANDS):
            return []
        rms = data.error_field.sky_rms[:, data.pools.edges[:-1]]
        strongest = float(data.pools.total(data.reference_weight).sum(axis=(0, 1)).max())
        bands, flat = delay_bands(data.field, [self.beyond_ns]), np.ones((len(rms), len(rms)))
        return [PerPool(_BandKernel(each, strongest), flat, rms, amplitude=1.0) for each in bands]

    def strengths(self, x: Floats) -> list[float]:
        return [self.horizon, self.beyond]


class BaselineErrors(CovarianceTerm):
    """Each baseline's own error outside the main lobe, as from coupling, crosstalk and jitter.

    It is flat in delay to the horizon (``horizon``), from there to ``near_ns`` past it (``near``),
    and from there to ``far_ns`` (``far``), with the sky's fringe rates. A fourth part within the
    horizon is new in each integration (``jitter``). Unless ``always``, a part is left out where
    the data show no need of it.
    """

    horizon: NonNegative = _ANY_FRACTION
    near: NonNegative = _ANY_FRACTION
    far: NonNegative = _ANY_FRACTION
    jitter: NonNegative = _ANY_FRACTION
    near_ns: Positive = 150.0
    far_ns: Positive = 500.0
    always: bool = False
    kind = "baseline"

    def __post_init__(self) -> None:
        require_numbers(near_ns=self.near_ns, far_ns=self.far_ns)
        if self.far_ns <= self.near_ns:
            raise BayesCalError("far_ns must exceed near_ns, where that band starts; raise it")

    def for_fit(self, data: Any) -> Self:
        is_whole = self.always or data.needed is None
        unused = set() if is_whole else set(BANDS) - data.needed
        unused |= {"jitter"} if len(data.field.span.lsts) == 1 else set()
        zeros: dict[str, Any] = dict.fromkeys(unused, 0.0)
        return replace(self, **zeros)

    def structures(self, data: Any) -> list[PerBaseline]:
        if not (used := self._used()):
            return []
        bands = [*delay_bands(data.field, [self.near_ns, self.far_ns]), jitter_modes(data.field)]
        return [PerBaseline(data.error_field.sky_rms, bands[BANDS.index(each)]) for each in used]

    def strengths(self, x: Floats) -> list[float]:
        return [getattr(self, band) for band in self._used()]

    def _used(self) -> list[str]:
        return [band for band in BANDS if getattr(self, band) != 0]
