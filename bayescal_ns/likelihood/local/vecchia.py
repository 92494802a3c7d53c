"""Vecchia's approximation to the Gaussian of all the pools, whose cost is linear in their number.

    p(y) ≈ Π_g p(y_g | y of g's neighbours)

Each factor is exact, so the product is a normalised Gaussian, and it is the exact one when every
earlier pool is a neighbour. Vecchia (1988), J. R. Statist. Soc. B 50, 297.
"""

from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.compiled import compiled
from bayescal_ns.likelihood.local.kernel import Conditionals
from bayescal_ns.likelihood.local.sky_blocks import SkyBlocks, for_both_parts
from bayescal_ns.likelihood.local.triangular import cholesky, diagonals, solve_lower


class Vecchia:
    """Σ⁻¹ ≈ BᵀB for Σ = S + noise, where B y are the standardised conditional residuals.

    ``noise`` is (pool, mode, mode), and one on the diagonal of any padding. ``y`` is
    (pool, mode, part, column), for the real and the imaginary part.

    Attributes
    ----------
    log_det, gram
        ln det Σ over both parts, and yᵀ Σ⁻¹ y as (column, column).
    """

    def __init__(
        self, sky: SkyBlocks, noise: Floats, y: Floats, stacks: list[Conditionals]
    ) -> None:
        self.stacks, self._sky, self._parts = stacks, sky, sky.parts
        noise = noise if sky.parts == 1 else for_both_parts(noise)
        self._lowers, self._whitened, self._shape = [], [], y.shape
        self.log_det, self.gram = 0.0, np.zeros((y.shape[-1],) * 2)
        for stack in self.stacks:
            count, side = len(stack.members), stack.members.shape[1] * sky.parts * stack.rank
            joint = np.empty((count, side, side))
            _assemble(sky.blocks, noise, stack.members, stack.pairs, joint)
            lower = cholesky(joint, "the missing sky")
            self._lowers.append(lower)
            own = diagonals(lower)[:, self._own(stack)]
            self.log_det += 4 / sky.parts * float(np.log(own).sum())
            taken = self._mirrored(stack, y[stack.members, : stack.rank])
            whitened = solve_lower(lower, taken.reshape(*lower.shape[:2], -1))
            self._whitened.append(whitened)
            residuals = whitened[:, self._own(stack)].reshape(-1, len(self.gram))
            self.gram += residuals.T @ residuals

    def _own(self, stack: Conditionals) -> slice:
        return slice((stack.members.shape[1] - stack.n_own) * self._parts * stack.rank, None)

    def _mirrored(self, stack: Conditionals, values: Floats) -> Floats:
        """Conjugate the mirror images, in place. With two parts the links allow for them."""
        if self._parts == 1:
            values[:, :, :, 1] *= stack.signs[:, :, None, None]
        return values

    def _scatter(self, stack: Conditionals, values: Floats, into: Floats) -> None:
        shaped = values.reshape(*stack.members.shape, stack.rank, *into.shape[2:])
        flat = into.reshape(*into.shape[:2], -1)
        found = self._mirrored(stack, shaped).reshape(stack.members.size, stack.rank, flat.shape[2])
        stack.to_pools.add(found, flat)

    @cached_property
    def whiteners(self) -> list[Floats]:
        """The rows of B for each stack, transposed: (conditional, members' entry, own entry)."""
        return [
            solve_lower(lower, np.eye(lower.shape[1])[:, self._own(stack)], transposed=True)
            for stack, lower in zip(self.stacks, self._lowers, strict=True)
        ]

    def backward(self, mixing: Floats) -> tuple[Floats, Floats]:
        """Return Σ⁻¹ y, and the gradient of −½ (ln det Σ + Σ_columns yᵀ Σ⁻¹ y) by the blocks of Σ.

        The columns are those of y times ``mixing``.

        A conditional is the Gaussian of all its members over that of the neighbours alone, and a
        Gaussian's gradient is ½ (α αᵀ − Σ⁻¹), with α = Σ⁻¹ y.
        """
        before, after = mixing.shape
        solved, by_blocks = np.zeros((*self._shape[:3], after)), np.zeros(self._sky.blocks.shape)
        for stack, lower, whitened, whitener in zip(
            self.stacks, self._lowers, self._whitened, self.whiteners, strict=True
        ):
            whitened = whitened.reshape(-1, before) @ mixing
            whitened = whitened.reshape(*lower.shape[:2], 2 * after // self._parts)
            own = self._own(stack)
            step = whitener @ whitened[:, own]
            left, right = [step, whitener], [step / 2, whitener / -self._parts]
            if own.start:
                whitened[:, own] = 0
                alone = solve_lower(lower, whitened, transposed=True)
                left, right = [step, alone, whitener], [(step + alone) / 2, step / 2, right[1]]
            by_joint = np.concatenate(left, axis=2) @ np.concatenate(right, axis=2).mT
            _disassemble(by_joint, stack.pairs, by_blocks)
            self._scatter(stack, step, solved)
        return solved, by_blocks


@compiled
def _assemble(blocks: Floats, noise: Floats, members: Ints, pairs: Ints, joint: Floats) -> None:
    """Fill the lower triangle of each conditional's covariance."""
    n_members = members.shape[1]
    size = joint.shape[1] // n_members
    for index in range(len(members)):
        for second in range(n_members):
            for first in range(second + 1):
                block = blocks[pairs[index, second, first]]
                for j in range(size):
                    row = joint[index, second * size + j, first * size :]
                    for i in range(size):
                        row[i] = block[j, i]
                    for i in range(size if first == second else 0):
                        row[i] += noise[members[index, first], j, i]


@compiled
def _disassemble(by_joint: Floats, pairs: Ints, by_blocks: Floats) -> None:
    """The adjoint of `_assemble`. A block off the diagonal stands for its transpose too."""
    n_members = pairs.shape[1]
    size = by_joint.shape[1] // n_members
    for index in range(len(pairs)):
        for second in range(n_members):
            for first in range(second + 1):
                block, count = by_blocks[pairs[index, second, first]], 1 + (first < second)
                for j in range(size):
                    row = by_joint[index, second * size + j, first * size :]
                    for i in range(size):
                        block[j, i] += count * row[i]
