"""A first guess at ln L about its peak, from which a surrogate has little left to learn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.inference.peak import Peak

_LOOSE_NATS = 5.0
"""An axis is loose if ln L falls by less than this, one prior σ to either side of the peak."""

_OFFSETS = 0.06, 0.15, 0.3, 0.5, 1.0, 1.7, 2.7, 4.5
_CLIFF_NATS = 100.0
"""A slice is followed to these offsets, until it has fallen so far."""

_TABLE = np.linspace(-8, 8, 801)


@dataclass(frozen=True)
class SlicedGaussian:
    """The peak's quadratic in the tight axes, plus the exact slice along each loose one.

    A size that the data may not need has a plateau and a cliff, which no quadratic follows. A call
    gives a point's row: that sum, then the variables in which the rest is learnt.
    """

    centre: Floats
    is_loose: Bools
    whitener: Floats  # of the tight axes
    slices: Floats  # (loose axis, offset in _TABLE)

    @classmethod
    def fit(cls, log_likelihood: Callable[[Floats], float], peak: Peak) -> "SlicedGaussian":
        """Follow each loose axis out from the peak, and interpolate along it."""
        level, slices, is_loose = log_likelihood(peak.h), [], []
        for axis in np.eye(len(peak.h)):
            found = {0.0: 0.0} | {x: log_likelihood(peak.h + x * axis) - level for x in (-1.0, 1.0)}
            is_loose.append(max(found[-1.0], found[1.0]) > -_LOOSE_NATS)
            for side in (-1, 1) if is_loose[-1] else ():
                for x in side * np.array(_OFFSETS):
                    if x not in found:
                        found[x] = log_likelihood(peak.h + x * axis) - level
                    if found[x] < -_CLIFF_NATS:
                        break
            if is_loose[-1]:
                offsets, values = np.array(sorted(found.items())).T
                slices.append(PchipInterpolator(offsets, values)(_TABLE.clip(*offsets[[0, -1]])))
        tight = ~np.array(is_loose)
        whitener = np.linalg.cholesky(peak.precision[np.ix_(tight, tight)])
        return cls(peak.h, ~tight, whitener, np.array(slices))

    def __call__(self, point: Floats) -> Floats:
        step, tight = point - self.centre, point[~self.is_loose]
        loose, whitened = step[self.is_loose], step[~self.is_loose] @ self.whitener
        sliced = sum(np.interp(x, _TABLE, each) for x, each in zip(loose, self.slices, strict=True))
        return np.concatenate(
            [[sliced + 0.5 * (tight @ tight - whitened @ whitened)], whitened, loose]
        )
