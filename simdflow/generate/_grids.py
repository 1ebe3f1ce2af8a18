"""Networks on grids, in the manner of the DIMACS challenge's generators, though not their very instances."""

from __future__ import annotations  # or the annotations would import numpy.random

import math

import numpy as np

from simdflow.api import max_flow
from simdflow.generate._shared import LARGEST, require_size, seeded, shares
from simdflow.problems import MaxFlow, MinCostFlow
from simdflow.problems.inputs import require_count


def gridgen(
    width: int,
    height: int | None = None,
    *,
    degree: int = 8,
    sources: int | None = None,
    sinks: int | None = None,
    supply: int | None = None,
    max_cost: int = 10_000,
    max_capacity: int = 1000,
    seed: int = 0,
) -> MinCostFlow:
    """Generate a two-way grid with scattered sources and sinks, like Bertsekas's GRIDGEN.

    The grid's arcs are costly, and can carry all the supply.

    Parameters
    ----------
    width, height : int
        The grid's size. It is square by default.
    degree : int
        Random arcs bring the total to this many for each node.
    sources, sinks : int, optional
        How many there are. Each is by default the square root of the nodes.
    supply : int, optional
        The total supply, by default 1000 for each source.
    max_cost, max_capacity : int
        The greatest random cost, and capacity.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    MinCostFlow

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.gridgen(6)
    MinCostFlow(36 nodes, 288 arcs)
    """
    degree = require_count("degree", degree, 4)
    node, rng = _grid(width, height, degree, max_cost, max_capacity, seed)
    sources = require_count("sources", math.isqrt(node.size) if sources is None else sources, 1, node.size - 1)
    sinks = require_count(
        "sinks", min(sources, node.size - sources) if sinks is None else sinks, 1, node.size - sources
    )
    supply = require_count("supply", 1000 * sources if supply is None else supply, max(sources, sinks), LARGEST)
    supplies = np.zeros(node.size, np.int64)
    supplies[: sources + sinks] = np.r_[shares(rng, supply, sources), -shares(rng, supply, sinks)]

    near, far = _neighbours(node)
    start = rng.integers(node.size, size=degree * node.size - 2 * near.size)
    end = (start + rng.integers(1, node.size, start.size)) % node.size
    cost = np.r_[np.full(2 * near.size, max_cost), rng.integers(1, max_cost + 1, start.size)]
    upper = np.r_[np.full(2 * near.size, supply), rng.integers(1, max_capacity + 1, start.size)]
    return _by_tail(np.r_[near, far, start], np.r_[far, near, end], cost, rng.permutation(supplies), upper)


def gridgraph(
    width: int, height: int | None = None, *, max_cost: int = 10_000, max_capacity: int = 1000, seed: int = 0
) -> MinCostFlow:
    """Generate a one-way grid that must carry its maximum flow, like Resende and Veiga's GRIDGRAPH.

    Arcs go right and down. A source feeds the first column, and the last column feeds a sink. Those are the last two
    nodes.

    Parameters
    ----------
    width, height : int
        The grid's size. It is square by default.
    max_cost, max_capacity : int
        The greatest random cost, and capacity.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    MinCostFlow

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.gridgraph(6)
    MinCostFlow(38 nodes, 72 arcs)
    """
    node, rng = _grid(width, height, 3, max_cost, max_capacity, seed)
    (near, far), source, rows = _neighbours(node), node.size, node.shape[0]
    tail, head = np.r_[near, np.full(rows, source), node[:, -1]], np.r_[far, node[:, 0], np.full(rows, source + 1)]
    cost = np.r_[rng.integers(1, max_cost + 1, near.size), np.zeros(2 * rows, np.int64)]
    upper = np.r_[rng.integers(1, max_capacity + 1, near.size), np.full(2 * rows, 2 * max_capacity)]
    most = max_flow(tail, head, upper, source, source + 1).objective
    return _by_tail(tail, head, cost, np.r_[np.zeros(node.size, np.int64), most, -most], upper)


def goto(
    width: int,
    height: int | None = None,
    *,
    degree: int = 8,
    max_cost: int = 10_000,
    max_capacity: int = 1000,
    seed: int = 0,
) -> MinCostFlow:
    """Generate a grid on a torus, cut open between a source and a sink, like Goldberg's GOTO.

    Most arcs skip along a row, and the farther they go, the less they carry. The rest go round a column, cheaply.
    The supply is all that the last columns can deliver. A costly path through every node can carry it.

    Parameters
    ----------
    width, height : int
        The grid's size. It is square by default.
    degree : int
        The arcs for each node.
    max_cost, max_capacity : int
        The greatest random cost, and capacity.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    MinCostFlow

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.goto(12)
    MinCostFlow(146 nodes, 1333 arcs)
    """
    degree = require_count("degree", degree, 3)
    node, rng = _grid(width, height, degree + 1, max_cost, max_capacity, seed)
    (rows, columns), source, sink = node.shape, node.size, node.size + 1
    climbs = max(1, degree // 4)
    skips = degree - 1 - climbs
    start, skip = np.repeat(node.ravel(), skips), np.tile(np.arange(1, skips + 1), node.size)
    most = np.ceil(max_capacity ** (1 - (skip - 1) / skips)).astype(np.int64).clip(1, max_capacity)
    capacity, wraps = rng.integers(1, most + 1), start % columns + skip >= columns
    again = (start - start % columns + (start + skip) % columns)[wraps]
    low, climb = np.repeat(node.ravel(), climbs), np.tile(np.arange(1, climbs + 1), node.size)
    supply, path = min(sum(capacity[wraps].tolist()), LARGEST), np.r_[source, node.T.ravel(), sink]

    tail = np.r_[start, np.full(again.size, source), low, path[:-1]]
    head = np.r_[np.where(wraps, sink, start + skip), again, (low + climb * columns) % node.size, path[1:]]
    cost = np.r_[
        rng.integers(max_cost + 1, size=start.size + again.size),
        rng.integers(9, size=low.size),
        np.full(path.size - 1, max(max_cost // rows, 1)),
    ]
    upper = np.r_[
        capacity, capacity[wraps], rng.integers(1, max_capacity + 1, low.size), np.full(path.size - 1, supply)
    ]
    return _by_tail(tail, head, cost, np.r_[np.zeros(node.size, np.int64), supply, -supply], upper)


def mesh(
    width: int,
    height: int | None = None,
    *,
    degree: int = 4,
    max_cost: int = 10_000,
    max_capacity: int = 1000,
    seed: int = 0,
) -> MinCostFlow:
    """Generate a circulation on a torus, like Goldberg's MESH. Costs have either sign, and no node has a supply.

    Parameters
    ----------
    width, height : int
        The grid's size. It is square by default.
    degree : int
        The arcs from each node to the next nodes of its row and its column. Longer arcs carry less.
    max_cost, max_capacity : int
        The greatest random cost, and capacity.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    MinCostFlow

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.mesh(6)
    MinCostFlow(36 nodes, 144 arcs)
    """
    degree = require_count("degree", degree, 2)
    node, rng = _grid(width, height, degree, max_cost, max_capacity, seed)
    head = np.stack([np.roll(node, -1 - k // 2, k % 2).ravel() for k in range(degree)], axis=1).ravel()
    most = np.tile([max(max_capacity >> k // 2, 1) for k in range(degree)], node.size)
    cost, upper = rng.integers(-max_cost, max_cost + 1, head.size), rng.integers(1, most + 1)
    return MinCostFlow(np.repeat(node.ravel(), degree), head, cost, np.zeros(node.size, np.int64), upper=upper)


def genrmf(side: int, frames: int | None = None, *, max_capacity: int = 10_000, seed: int = 0) -> MaxFlow:
    """Generate a max flow through a stack of two-way grids, like Goldfarb and Grigoriadis's GENRMF.

    The arcs within a frame are wide. Narrow ones take each node to a random node of the next frame, one to one. The
    source and the sink are opposite corners.

    Parameters
    ----------
    side, frames : int
        The side of each square grid, and how many there are. By default they make a cube.
    max_capacity : int
        The greatest capacity of a narrow arc.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    MaxFlow

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.genrmf(3)
    MaxFlow(27 nodes, 90 arcs)
    """
    side = require_count("side", side, 1)
    frames = require_count("frames", side if frames is None else frames, 2)
    require_size("side, frames", frames * side**2, 5 * frames * side**2)
    max_capacity = require_count("max_capacity", max_capacity, 1, LARGEST // side**2)
    node, rng = np.arange(frames * side**2).reshape(frames, side, side), seeded(seed)
    (near, far), onward = _neighbours(node), rng.permuted(node[1:].reshape(frames - 1, -1), axis=1).ravel()
    capacity = np.r_[np.full(2 * near.size, max_capacity * side**2), rng.integers(1, max_capacity + 1, onward.size)]
    return MaxFlow(np.r_[near, far, node[:-1].ravel()], np.r_[far, near, onward], capacity, 0, node.size - 1)


def _grid(
    width: int, height: int | None, degree: int, max_cost: int, max_capacity: int, seed: int
) -> tuple[np.ndarray, np.random.Generator]:
    """The ids of the nodes, in rows, once the arguments are checked."""
    width = require_count("width", width, 2)
    height = require_count("height", width if height is None else height, 1)
    require_count("max_cost", max_cost, 1, LARGEST)
    require_count("max_capacity", max_capacity, 1, LARGEST // height)
    require_size("width, height", width * height, degree * width * height)
    return np.arange(width * height).reshape(height, width), seeded(seed)


def _neighbours(node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node with the one to its right, and with the one below."""
    return (
        np.r_[node[..., :-1].ravel(), node[..., :-1, :].ravel()],
        np.r_[node[..., 1:].ravel(), node[..., 1:, :].ravel()],
    )


def _by_tail(
    tail: np.ndarray, head: np.ndarray, cost: np.ndarray, supply: np.ndarray, upper: np.ndarray
) -> MinCostFlow:
    order = np.argsort(tail, kind="stable")
    return MinCostFlow(tail[order], head[order], cost[order], supply, upper=upper[order])
