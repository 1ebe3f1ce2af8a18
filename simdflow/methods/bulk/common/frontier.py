"""Active sets: a step on a frontier of nodes reads only their ends, which are laid out afresh as segments.

A frontier has a fixed capacity, so shapes stay static. A block tries a few capacities from the widest down, and stays
with each while the frontier fits it and no narrower one. The full sweep comes before them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import At
from simdflow.kernels.rules import maximum, minimum, same, where
from simdflow.methods.protocol import Repeat, Work

CAPACITIES = (1 << 14, 1 << 10)  # ends; a frontier holds half as many nodes
DEARER = 8  # a frontier's step costs about this many times a sweep's, end for end
MOST_FOR_ONE = 64  # narrow steps that count as one step


class Part(NamedTuple):
    """The frontier's nodes are the segments of `layout`. A last one has the spare ends. Spares lie past the end."""

    layout: Layout
    nodes: Array
    ends: Array
    node: Array
    other: Array
    """By end, the ids of its own node and of the other. A spare end has those of some real one."""
    real: Array
    """By end: a position that may be read."""


class Frontier(NamedTuple):
    nodes: Array
    load: Array
    """The capacity that it needs."""
    claims: Array
    """By node: scratch, by which a node that is named many times is listed once."""


Step = Callable[[Part, Any], tuple[Any, Array]]
"""Gives the next state, and the nodes of the next frontier, in any order and among ids past the last."""


def capacities(work: Work) -> tuple[int, ...]:
    """List the sizes of active set that save work. A mesh has none, since a node's ends are on many devices."""
    ends = work.layout.node.shape[0] if work.ops.local is work.ops else 0
    return tuple(capacity for capacity in CAPACITIES if 4 * DEARER * capacity <= ends)


def degrees(work: Work) -> Array:
    return work.layout.first[1:] - work.layout.first[:-1]


def load_of(work: Work, is_active: Array) -> Array:
    return _load(*work.ops.total(_counted, is_active, degrees(work)))


def in_steps(
    work: Work, repeat: Repeat, sweep: Callable[[Any], Any], step: Step, active: Callable[[Any], Array], state: Any
) -> Any:
    """Take a block: a sweep, more sweeps while the `active` nodes are many, and then steps on those alone.

    A narrow step must change nothing if its part is empty.
    """
    ops = work.ops
    xp = work.ops.xp
    sizes = capacities(work)
    nodes = work.network.supply.shape[0]
    if not sizes:
        return repeat(sweep, state)

    def swept(now: tuple[Any, Array]) -> tuple[Any, Array]:
        return (later := sweep(now[0])), load_of(work, active(later)) <= sizes[0]

    state = repeat(swept, (state, work.scalar(False, bool)), lambda now: now[1])[0]
    degree = degrees(work)
    for capacity, lower in zip(sizes, (*sizes[1:], 0), strict=True):

        def stepped(now: tuple[Any, Frontier], capacity: int = capacity) -> tuple[Any, Frontier]:
            later, named = step(_part(work, degree, now[1], capacity), now[0])
            return later, _distinct(work, degree, now[1], named)

        def is_over(now: tuple[Any, Frontier], capacity: int = capacity, lower: int = lower) -> Array:
            return (now[1].load > capacity) | (now[1].load <= lower)

        is_active = active(state) & (degree > 0)
        listed = ops.first_k(is_active, capacity // 2).astype(degree.dtype)
        first = Frontier(listed, load_of(work, is_active), xp.zeros(nodes, degree.dtype))
        share = min(work.layout.node.shape[0] // (DEARER * capacity), MOST_FOR_ONE)
        state = ops.loop(repeat.count * share, stepped, (state, first), is_over)[0]
    return state


def _part(work: Work, degree: Array, frontier: Frontier, capacity: int) -> Part:
    ops = work.ops
    xp = work.ops.xp
    layout = work.layout
    none = degree.shape[0]
    nodes = xp.concatenate([where(frontier.load > capacity, none, frontier.nodes), xp.full(1, none, degree.dtype)])
    ids = minimum(nodes, none - 1)
    spare = nodes.shape[0] - 1
    counts = where(nodes < none, ops.gather(degree, ids), 0)
    stops = xp.cumsum(counts, dtype=degree.dtype)
    places = xp.arange(capacity, dtype=degree.dtype)
    marks = ops.put(xp.zeros(capacity, degree.dtype), where(counts > 0, stops, capacity), 0 * counts + 1)
    slot = where(places < stops[-1], xp.cumsum(marks, dtype=degree.dtype), spare)
    shift = ops.gather(layout.first, ids) - (stops - counts)
    real = where(slot < spare, places + ops.gather(shift, slot), 0)
    first = xp.concatenate([stops - counts, xp.full(1, capacity, degree.dtype)])
    node, other = ops.map(same, (At(layout.node, real), At(layout.other, real)))
    ends = where(slot < spare, real, layout.node.shape[0])
    return Part(Layout(first, slot, None, None, None, None), nodes, ends, node, other, real)


def _distinct(work: Work, degree: Array, old: Frontier, named: Array) -> Frontier:
    ops = work.ops
    xp = work.ops.xp
    none = degree.shape[0]
    places = xp.arange(named.shape[0], dtype=degree.dtype)
    ids = minimum(named, none - 1)
    claims = ops.put(ops.put(old.claims, named, 0 * places), named, places, "max")
    is_first = (named < none) & (ops.gather(claims, ids) == places)
    slot = where(is_first, xp.cumsum(is_first, dtype=degree.dtype) - 1, old.nodes.shape[0])
    nodes = ops.put(xp.full_like(old.nodes, none), slot, named)
    return Frontier(nodes, _load(*ops.total(_counted, is_first, At(degree, ids))), claims)


def _counted(is_active: Array, degree: Array) -> tuple[Array, Array]:
    return where(is_active, minimum(degree, 1), 0), where(is_active, degree, 0)


def _load(nodes: Array, ends: Array) -> Array:
    return maximum(2 * nodes, ends).astype(np.int32)
