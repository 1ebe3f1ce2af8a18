"""Solves a network's Laplacian by its exact Cholesky factor, where that is sparse.

Plans over time, streets and other networks with small separators have such factors. The weights change from one Newton
step to the next, but the pattern is found once.
"""

import functools
from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels import effort, laplacian
from simdflow.kernels.base import Backend
from simdflow.kernels.laplacian import Iterate
from simdflow.kernels.layouts import Layout
from simdflow.kernels.numba.cholesky import Factor
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.fill import pattern_of

WORK_AN_ARC = 500
"""A factor of so many products for each arc takes as long as the conjugate gradients that it saves. Streets with
a million junctions take 130, and a grid of 256 x 256 takes 630."""
FLOOR = 1e-15
"""With gains, this share of a node's terms is added to its pivot, for they may cancel."""
DOUBTFUL = 1e-7
"""The share of a pivot that its floor may be, in a factor that counts as exact."""
WORK_TO_PLAN = 150  # counted for a race


class Wiring(NamedTuple):
    """By arc: its ends' turns in the elimination, and its entry in the factor. A loop's is on the diagonal."""

    tail: np.ndarray
    head: np.ndarray
    slots: np.ndarray


class Direct(NamedTuple):
    """As `laplacian.Preconditioned`, with an exact factor."""

    weight: Array
    ground: Array
    wiring: Wiring
    factor: Factor

    @classmethod
    def planned(cls, layout: Layout) -> "Direct | None":
        """Return a system that has no weights yet, or None if its factor would be too dense to pay."""
        effort.spend(WORK_TO_PLAN * (layout.tail.size + 4 * layout.first.size))
        pattern = pattern_of(layout.first, layout.other, WORK_AN_ARC * layout.tail.size)
        if pattern is None:
            return None
        tail, head = (pattern.place.view(np.uint32)[ends] for ends in (layout.tail, layout.head))
        slots = pattern.slots(np.maximum(tail, head), np.minimum(tail, head))
        return cls(np.empty(0), np.empty(0), Wiring(tail, head, slots), Factor(pattern))

    def renewed(self, weight: np.ndarray, ground: np.ndarray, gain: Operand) -> "Direct":
        """Factor the Laplacian of these weights. The new system takes over this one's memory."""
        factor = self.factor
        factor.clear()
        factor.sums[factor.pattern.place] = ground
        gain = None if gain is None else np.ascontiguousarray(gain, float)
        _assemble(self.wiring, np.ascontiguousarray(weight, float), gain, factor.entries, factor.sums, factor.floors)
        for _ in factor.factorising():
            pass
        return self._replace(weight=weight, ground=ground)

    def iterated(self, ops: Backend, layout: Layout, gain: Operand, iterate: Iterate, steps: int) -> Iterate:
        """One substitution solves the system. If some pivot has lost most of its digits, conjugate gradients do."""
        factor = self.factor
        if not (factor.floors * factor.inverse_roots**2 > DOUBTFUL).any():
            if iterate.is_done:
                return iterate
            solution = iterate.solution + self._apply_inverse(iterate.residual)
            return iterate._replace(solution=solution, residual=np.zeros_like(solution), size=0 * iterate.goal)
        inverse = factor.inverse_roots.take(factor.pattern.place).astype(self.ground.dtype, copy=False) ** 2
        multiply = ops.laplacian_product(layout, self.weight, gain)
        step = functools.partial(laplacian.step, multiply, self.ground, self._apply_inverse, inverse)
        return ops.loop(steps, step, iterate, lambda now: now.is_done)

    def smoothed(self, iterate: Iterate) -> Array:
        return iterate.solution

    def _apply_inverse(self, residual: np.ndarray) -> np.ndarray:
        place = self.factor.pattern.place
        values = np.empty(place.size)
        values[place] = residual
        self.factor.solve(values)
        return values.take(place).astype(residual.dtype, copy=False)


@kernel
def _assemble(
    wiring: Wiring, weight: np.ndarray, gain: Operand, entries: np.ndarray, sums: np.ndarray, floors: np.ndarray
) -> None:
    """An arc stands for `weight * (at_tail - gain * at_head)**2`."""
    for arc in range(np.uint64(weight.size)):
        ratio = 1.0 if gain is None else gain[arc]
        entries[np.uint64(wiring.slots[arc])] -= weight[arc] * ratio
        if gain is not None:
            lost = weight[arc] * (1 - ratio)
            sums[wiring.tail[arc]] += lost
            sums[wiring.head[arc]] -= lost * ratio
            floors[wiring.tail[arc]] += FLOOR * abs(lost)
            floors[wiring.head[arc]] += FLOOR * abs(lost * ratio)
