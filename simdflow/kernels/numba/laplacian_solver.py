"""Conjugate gradients on Numba: on a list of the edges that carry weight, and in one compiled loop."""

import functools
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels import effort, laplacian
from simdflow.kernels.base import Backend
from simdflow.kernels.laplacian import Iterate, System
from simdflow.kernels.layouts import Layout, Rule
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.elementary import add_in_lanes
from simdflow.kernels.numba.elimination import Edges, Factor, factored, no_factor, solve_in_place
from simdflow.kernels.operands import At, Matrix, Side, each_leaf
from simdflow.kernels.rules import minimum

FAINT = 1e-10  # of both ends' diagonals: a lighter edge is left on the diagonals alone
LIGHT = 3e-3  # the same, in the factor only
FEW_EDGES, SPARSE_SHARE = 1 << 16, 16  # a matrix with more edges than both allow is swept as it is
DIAGONAL_STEPS = 50  # then the factor is worth its time
CHUNK = 1 << 26  # edges and nodes visited between looks at the clock
WORK_TO_FACTOR, WORK_A_STEP = 70.0, 7.0  # counted for a race, for each edge and node


class Factored(NamedTuple):
    """As `laplacian.Preconditioned`, for a network with gains that is nearly a tree. Its factor is nearly exact."""

    weight: Array
    ground: Array
    edges: Edges
    factor: Factor
    inverse: np.ndarray
    gain: Operand
    """By edge."""

    @classmethod
    def of(cls, layout: Layout, weight: np.ndarray, ground: np.ndarray, gain: Operand) -> "Factored":
        tail, head, nodes = layout.tail, layout.head, ground.size
        is_edge = (tail != head) & (gain > 0)
        # A loop, or an arc that loses all its flow, only grounds its tail.
        grounding = np.where(is_edge, 0, weight * (1 - gain) ** 2)
        grounded = ground + np.bincount(tail, grounding, nodes)
        arcs = np.flatnonzero(is_edge & (weight > 0))
        edges = Edges(tail[arcs].astype(np.uint32), head[arcs].astype(np.uint32), weight[arcs].astype(float), grounded)
        gain = gain[arcs].astype(float)
        at_heads = edges.weight * gain**2
        diagonal = grounded + np.bincount(edges.tail, edges.weight, nodes) + np.bincount(edges.head, at_heads, nodes)
        inverse = np.where(diagonal > np.finfo(float).tiny, 1 / diagonal, 0)
        effort.spend(WORK_TO_FACTOR * (arcs.size + nodes))
        return cls(weight, ground, edges, factored(edges, gain), inverse, gain)

    def iterated(self, ops: Backend, layout: Layout, gain: Operand, iterate: Iterate, steps: int) -> Iterate:
        vectors, figures = np.array([*iterate[:3], self.inverse, self.inverse], float), np.array(iterate[3:6], float)
        taken = _steps(self.edges, self.gain, self.factor, np.empty(0), *vectors, figures, steps)
        effort.spend(WORK_A_STEP * taken * (self.edges.tail.size + self.ground.size))
        return Iterate._make([*vectors[:3], *figures, iterate.steps + np.int32(taken), iterate.is_hard])

    def smoothed(self, iterate: Iterate) -> Array:
        return iterate.solution + self.inverse * iterate.residual


def iterated(ops: Backend, system: System, iterate: Iterate, may_factor: bool) -> Iterate:
    gain = None if system.gain is None else np.array(system.gain, float)
    edges = _edges(ops, system, gain)
    if edges is None:
        return laplacian.iterated(ops, system, iterate)
    full = system.diagonal + system.damping
    inverse = np.where(system.is_free & (full > 0), 1 / full, 0)
    vectors, figures = np.stack([*iterate[:3], inverse, inverse]), np.array(iterate[3:6])
    most, steps, is_hard = max(8, min(CHUNK // (edges.tail.size + full.size + 1), 200)), 0, bool(iterate.is_hard)
    if not is_hard:
        count = min(most, max(DIAGONAL_STEPS - int(iterate.steps), 0)) if may_factor else most
        steps = _steps(edges, gain, no_factor(), inverse, *vectors, figures, count)
        is_hard = may_factor and iterate.steps + steps >= DIAGONAL_STEPS and figures[2] > figures[1]
        figures[0] *= not is_hard
    if is_hard:
        factor = _factor(edges, gain, full, system.is_free)
        steps += _steps(edges, gain, factor, inverse, *vectors, figures, most)
    return Iterate._make([*vectors[:3], *figures, iterate.steps + np.int32(steps), np.bool_(is_hard)])


def _edges(ops: Backend, system: System, gain: Operand) -> Edges | None:
    """Any gains are reordered with them, in place."""
    tail, head, operand = system.layout.tail, system.layout.head, system.operand
    if isinstance(system.layout, Matrix):
        threshold = FAINT * system.diagonal
        is_strong = ops.map(_stronger(system.rule), operand, At(threshold, tail), At(threshold, head))
        if np.count_nonzero(is_strong) > max(FEW_EDGES, is_strong.size // SPARSE_SHARE):
            return None
        cells = np.flatnonzero(is_strong)
        rows = cells // max(system.layout.columns, 1)
        ends = tail, head = (
            rows.astype(np.int32),
            (cells - rows * system.layout.columns + system.layout.rows).astype(np.int32),
        )

        def listed(value: Any) -> Any:
            if type(value) is At and type(value.index) is Side:
                return At(value.values, ends[value.index.axis])
            return value.ravel()[cells] if np.ndim(value) == 2 else value

        operand = each_leaf(listed, operand)
    edges = Edges(
        np.empty(tail.size, np.uint32),
        np.empty(tail.size, np.uint32),
        np.require(ops.map(system.rule, operand), float, "W"),
        system.diagonal.copy(),
    )
    count = _compact(tail, head, system.diagonal, system.is_free, FAINT, edges, gain)
    ground = np.where(system.is_free, edges.ground.clip(0) + system.damping, 0)
    return Edges._make([*(array[:count] for array in edges[:3]), ground])


def _factor(edges: Edges, gain: Operand, diagonal: np.ndarray, is_free: np.ndarray) -> Factor:
    """Light edges add little to a factor but fill."""
    gain = None if gain is None else gain[: edges.tail.size].copy()
    kept = Edges(np.empty_like(edges.tail), np.empty_like(edges.head), edges.weight.copy(), diagonal * is_free)
    count = _compact(edges.tail.view(np.int32), edges.head.view(np.int32), diagonal, is_free, LIGHT, kept, gain)
    thinned = Edges._make([*(array[:count] for array in kept[:3]), np.maximum(kept.ground, edges.ground)])
    return factored(thinned, None if gain is None else gain[:count])


@functools.cache
def _stronger(rule: Rule) -> Rule:
    def is_stronger(operand: Any, at_tail: Array, at_head: Array) -> Array:
        return rule(operand) > minimum(at_tail, at_head)

    return is_stronger


@kernel
def _compact(
    tail: np.ndarray, head: np.ndarray, diagonal: np.ndarray, is_free: np.ndarray, share: float, edges: Edges,
    gain: Operand,
) -> int:  # fmt: skip
    """Keeps the edges that count, and takes their weights off the ground."""
    count = 0
    for arc in range(tail.size):
        i, j, weight = np.uint32(tail[arc]), np.uint32(head[arc]), edges.weight[arc]
        at_head, counts = weight, True
        if gain is not None:  # a loop or a gain of 0 only grounds its tail
            at_head, counts = weight * gain[arc] ** 2, (i != j) & (gain[arc] > 0)
            edges.ground[i] -= 2 * weight * gain[arc] * (i == j)
            gain[count] = gain[arc]
        is_kept = is_free[i] & is_free[j] & counts & ((weight > share * diagonal[i]) | (at_head > share * diagonal[j]))
        edges.ground[i] -= weight * is_kept
        edges.ground[j] -= at_head * is_kept
        edges.tail[count], edges.head[count], edges.weight[count] = i, j, weight
        count += is_kept & (i != j)
    return count


@kernel
def _steps(
    edges: Edges, gain: Operand, factor: Factor, inverse: np.ndarray, solution: np.ndarray, residual: np.ndarray,
    direction: np.ndarray, image: np.ndarray, change: np.ndarray, figures: np.ndarray, most: int,
) -> int:  # fmt: skip
    """As `laplacian.iterated`. `figures` holds the product, the goal and the size: with no `inverse`, in energy."""
    nodes, steps = np.uint64(solution.size), 0
    while steps < most and figures[2] > figures[1]:
        for i in range(nodes):
            image[i] = residual[i] * (1 if factor.order.size else inverse[i])
        solve_in_place(factor, image)
        product = curvature = size = 0.0
        for i in range(nodes):
            product = add_in_lanes(product, image[i] * residual[i])
        keep = product / figures[0] if figures[0] > 0 else 0.0
        for i in range(nodes):
            direction[i] = image[i] + keep * direction[i]
            change[i] = edges.ground[i] * direction[i]
        for e in range(np.uint64(edges.tail.size)):
            ratio = 1.0 if gain is None else gain[e]
            current = edges.weight[e] * (direction[edges.tail[e]] - ratio * direction[edges.head[e]])
            change[edges.tail[e]] += current
            change[edges.head[e]] -= ratio * current
        for i in range(nodes):
            curvature = add_in_lanes(curvature, change[i] * direction[i])
        length = product / curvature
        if 0 < length < np.inf:
            for i in range(nodes):
                solution[i] += length * direction[i]
                residual[i] -= length * change[i]
            for i in range(np.uint64(inverse.size)):
                size = add_in_lanes(size, inverse[i] * residual[i] * residual[i])
            steps, size = steps + 1, size if inverse.size else product
        figures[0], figures[2] = product, size
    return steps
