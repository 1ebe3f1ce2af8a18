"""Conjugate gradients on a weighted Laplacian, preconditioned by its diagonal or by a hierarchy of clusters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, namespace
from simdflow.kernels.layouts import Layout, Rule
from simdflow.kernels.multilevel import Hierarchy, hierarchy_of
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import times, where
from simdflow.kernels.sweeps import Sweeps

STEPS = 24


class System(NamedTuple):
    """The Laplacian whose weights `rule` gives from `operand`, plus `damping` on its diagonal."""

    layout: Any
    rule: Rule
    operand: Any
    diagonal: Array
    """The sum of the weights at each node."""
    damping: Array
    is_free: Array
    """The other nodes are held at 0."""
    gain: Operand = None
    """By arc: it weighs the value at its tail against this times that at its head."""


class Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    product: Array
    """Of the last residual and its preconditioned image. 0 starts the directions afresh."""
    goal: Array
    """For `size`."""
    size: Array
    """The squared residual, over the diagonal; or with no diagonal at hand, the last `product`."""
    steps: Array
    is_hard: Array
    """Whether a back end has found the diagonal too weak a preconditioner."""

    @classmethod
    def opened(cls, right_side: Array, full_diagonal: Array, accuracy: Operand, is_hard: Operand) -> "Iterate":
        xp = namespace(right_side)
        size, zeros = (
            where(right_side == 0, 0, right_side / full_diagonal * right_side).sum(),
            xp.zeros_like(right_side),
        )
        return cls(
            zeros, right_side, zeros, 0 * size, accuracy * accuracy * size, size, xp.zeros((), np.int32), is_hard
        )

    def restarted(self, solution: Array, residual: Array, goal: Array) -> "Iterate":
        zeros, zero = namespace(residual).zeros_like(residual), namespace(residual).zeros_like(goal)
        return Iterate(solution, residual, zeros, zero, goal, zero + np.inf, 0 * self.steps, self.is_hard)

    @property
    def is_done(self) -> Array:
        return ~(self.size > self.goal)


class Preconditioned(NamedTuple):
    """A Laplacian on a list of arcs. Its iterates measure their error in energy, which the hierarchy estimates."""

    weight: Array
    ground: Array
    hierarchy: Hierarchy

    def iterated(self, ops: Sweeps, layout: Layout, gain: Operand, iterate: Iterate, steps: int) -> Iterate:
        applied = functools.partial(self.hierarchy.applied, ops)
        one_step = functools.partial(step, ops.laplacian_product(layout, self.weight, gain), self.ground, applied, None)
        return ops.loop(steps, one_step, iterate, lambda now: now.is_done)

    def smoothed(self, iterate: Iterate) -> Array:
        """The solution after a Jacobi step. That puts right the nodes that are too light to show in the energy."""
        return iterate.solution + self.hierarchy.own_inverse * iterate.residual


def iterated(ops: Sweeps, system: System, iterate: Iterate, is_multilevel: bool = False) -> Iterate:
    """A block of steps. Once it is done, they change nothing. Each block of one solve builds the same hierarchy."""
    weights, full = ops.map(system.rule, system.operand), system.diagonal + system.damping
    inverse, layout = where(system.is_free & (full > 0), 1 / full, 0), system.layout
    preconditioner = inverse.__mul__
    if is_multilevel:
        is_free = AtEnds(At(system.is_free, layout.tail), At(system.is_free, layout.head))
        (held,) = ops.to_nodes(_to_held, layout, weights, is_free, system.gain)
        hierarchy = hierarchy_of(ops, layout, ops.map(_if_free, weights, is_free), system.damping + held, system.gain)

        def preconditioner(residual: Array) -> Array:
            return where(system.is_free, hierarchy.applied(ops, residual), 0)

    multiply = ops.laplacian_product(layout, weights, system.gain)
    one_step = functools.partial(step, multiply, system.damping, preconditioner, inverse)
    return ops.loop(STEPS, one_step, iterate, lambda now: now.is_done)


def _if_free(weight: Array, is_free: AtEnds) -> Array:
    return where(is_free.tail & is_free.head, weight, 0)


def _to_held(weight: Array, is_free: AtEnds, gain: Operand) -> tuple[AtEnds]:
    """An arc to a node that is held grounds its other end."""
    weight = where(is_free.tail & is_free.head, 0, weight)
    return (AtEnds(weight, times(times(weight, gain), gain)),)


def step(
    multiply: Callable[[Array], Array],
    ground: Array,
    preconditioner: Callable[[Array], Array],
    inverse: Operand,
    now: Iterate,
) -> Iterate:
    """Take one step of conjugate gradients. With `inverse`, the error is the squared residual in those weights."""
    image = preconditioner(now.residual)
    product = (image * now.residual).sum()
    direction = image + where(now.product > 0, product / now.product, 0) * now.direction
    change = multiply(direction) + ground * direction
    length = product / (change * direction).sum()
    moves = ~now.is_done & (length > 0) & (length < np.inf)
    residual = where(moves, now.residual - length * change, now.residual)
    return now._replace(
        solution=where(moves, now.solution + length * direction, now.solution),
        residual=residual,
        direction=direction,
        product=product,
        size=where(moves, product if inverse is None else (inverse * residual * residual).sum(), 0),
        steps=now.steps + moves,
    )
