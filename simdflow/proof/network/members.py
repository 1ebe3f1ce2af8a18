"""The check of each member of a batch, in one pass over the union of their networks.

It is the check in `tolerance`, with each total taken over one member alone. So no member's allowance rests on another's
sizes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array
from simdflow.costs.family import Arcs
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import How, Layout, Rule
from simdflow.kernels.operands import At, each_leaf
from simdflow.kernels.rules import where
from simdflow.models.network import Network, evened, with_size
from simdflow.models.precision import Precision
from simdflow.proof.network import tolerance
from simdflow.proof.verdict import Verdict


class Members(NamedTuple):
    """The members as segments of the union's arcs, and of its nodes. Each has at least two arcs and two nodes."""

    arcs: Layout
    nodes: Layout
    order: Array
    """The nodes, sorted by member. The arcs are so already."""
    of_node: Array

    @classmethod
    def of(cls, ops: Backend, arcs: int, nodes: np.ndarray) -> "Members":
        """`nodes` has a row of ids for each member, and `arcs` is the number in each."""
        count = len(nodes)
        numbers = np.arange(count + 1, dtype=nodes.dtype)

        def segments(size: int) -> Layout:
            parts = ops.asarray(numbers * size), ops.asarray(numbers[:-1].repeat(size))
            return Layout._make([*parts, *[None] * (len(Layout._fields) - len(parts))])

        of_node = np.empty(nodes.size, nodes.dtype)
        of_node[nodes] = numbers[:-1, None]
        return cls(segments(arcs), segments(nodes.shape[1]), ops.asarray(nodes.reshape(-1)), ops.asarray(of_node))


class _ByMember:
    """Stands for a back end. A total has an entry for each member, and as an operand it gives each item its own."""

    def __init__(self, ops: Backend, members: Members, network: Network) -> None:
        self.members = members
        self.gain = network.gain
        self.map = ops.map
        self.reduce = ops.reduce

    def total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        is_by_arc = any(isinstance(operand, Arcs) or (operand is self.gain is not None) for operand in operands)
        segments = self.members.arcs if is_by_arc else self.members.nodes

        def in_order(operand: Any) -> Any:
            shape = getattr(operand, "shape", ())
            if shape == (segments.first.shape[0] - 1,):
                return At(operand, segments.node)
            return At(operand, self.members.order) if shape and not is_by_arc else operand

        return self.reduce(rule, segments, *each_leaf(in_order, operands), how=how)

    def loop(self, count: int, step: Callable[[Array], Array], state: Array, until: Callable[[Array], Array]) -> Array:
        for _ in range(count):
            state = where(until(state), state, step(state))
        return state


def balanced(ops: Backend, precision: Precision, network: Network, members: Members) -> Array:
    """Return the supplies, with a small difference between each member's totals spread over its own nodes."""
    if network.most is not None or network.gain is not None:
        return network.supply
    totals = _ByMember(ops, members, network).total(with_size, network.supply)
    return evened(precision, network.supply, *(ops.gather(total, members.of_node) for total in totals))[0]


def judge(
    ops: Backend, precision: Precision, network: Network, layout: Layout, members: Members, answer: Answer
) -> tuple[Array, Verdict]:
    """Check a flow and its prices. Return each member's status, and a verdict whose figures are by member."""
    even = network._replace(supply=balanced(ops, precision, network, members))
    by_member: Any = _ByMember(ops, members, network)
    verdict = tolerance.judge_flow(by_member, precision, network, layout, answer, even)
    return verdict.status, verdict._replace(cut_side=None, falls_forever=None)
