"""How the curvature in u answers a change of the likelihood's hyperparameters.

On a small array a few modes of each baseline fix the gains, and an error term's size changes their
weight by tens of per cent across its posterior. One curvature then suits few of the draws.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bayescal_ns.arrays import Floats
from bayescal_ns.inference.large.blocks import BlockPrior

_MOST_NATS = 10.0
"""The series holds only near the peak. Left to grow, it would raise a false one far away."""


@dataclass(frozen=True, eq=False)
class Stiffening:
    """Takes the curvature as linear in a mix of probes. W is its change, whitened by the posterior.

    The evidence changes by −½ ln det (I + W) ≈ −½ tr W + ¼ tr W². The mean of ln L over a few draws
    z holds −½ ⟨zᵀ W z⟩ in place of the first term, and nothing of the second.
    """

    changes: Floats  # (probe, u, u)
    slopes: Floats  # (probe,): ½ ⟨zᵀ W z⟩ − ½ tr W
    products: Floats  # (probe, probe): tr W W′

    @classmethod
    def of(cls, changes: Floats, prior: BlockPrior, lower: Floats, normal: Floats) -> "Stiffening":
        """``lower`` factors the posterior's precision, and ``normal`` holds the z as rows."""

        def whiten(columns: Floats) -> Floats:
            return solve_triangular(lower, prior.pull(columns), lower=True, check_finite=False)

        whitened = np.array([whiten(whiten(change).T) for change in changes], np.float32)
        drawn = ((normal @ whitened) * normal).sum(axis=(1, 2)) / len(normal)
        flat = whitened.reshape(len(changes), -1)
        return cls(changes, (drawn - np.trace(whitened, axis1=1, axis2=2)) / 2, flat @ flat.T)

    def curvature(self, mix: Floats) -> Floats:
        return np.tensordot(mix, self.changes, 1)

    def log_evidence(self, mix: Floats) -> float:
        return float(mix @ self.slopes + min(mix @ self.products @ mix / 4, _MOST_NATS))
