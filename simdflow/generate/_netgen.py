"""Random networks in the manner of NETGEN (Klingman, Napier and Stutz), though not its very instances."""

from __future__ import annotations  # or the annotations would import numpy.random

import math

import numpy as np

from simdflow.generate._shared import LARGEST, require_size, seeded, shares
from simdflow.problems import MinCostFlow
from simdflow.problems.inputs import require_count


def netgen(
    nodes: int,
    arcs: int | None = None,
    *,
    sources: int | None = None,
    sinks: int | None = None,
    supply: int | None = None,
    max_cost: int = 10_000,
    max_capacity: int = 1000,
    seed: int = 0,
) -> MinCostFlow:
    """Generate a feasible min-cost flow problem with integer data, like NETGEN.

    A skeleton of costly arcs can carry all the supply: each source has a chain of other nodes, whose end feeds some
    sinks. The remaining arcs are random.

    Parameters
    ----------
    nodes, arcs : int
        By default there are 8 arcs for each node.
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
    >>> sf.generate.netgen(20)
    MinCostFlow(20 nodes, 160 arcs)
    """
    nodes = require_count("nodes", nodes, 2)
    sources = require_count("sources", math.isqrt(nodes) if sources is None else sources, 1, nodes - 1)
    sinks = require_count("sinks", min(sources, nodes - sources) if sinks is None else sinks, 1, nodes - sources)
    arcs = require_count("arcs", 8 * nodes if arcs is None else arcs, nodes - 1)
    supply = require_count("supply", 1000 * sources if supply is None else supply, max(sources, sinks), LARGEST)
    max_cost = require_count("max_cost", max_cost, 1, LARGEST)
    max_capacity = require_count("max_capacity", max_capacity, 1, LARGEST)
    require_size("nodes, arcs", nodes, arcs)
    rng = seeded(seed)

    offers, demands = (shares(rng, supply, count) for count in (sources, sinks))
    tail, head, load = _skeleton(rng, nodes, offers, demands)
    extra = arcs - tail.size
    start = rng.integers(nodes - sinks, size=extra)
    end = rng.integers(sources, nodes, size=extra)
    end = np.where(end == start, nodes - 1, end)
    tail, head = np.concatenate([tail, start]), np.concatenate([head, end])
    cost = np.concatenate([np.full(load.size, max_cost), rng.integers(1, max_cost + 1, extra)])
    upper = np.concatenate([load, rng.integers(1, max_capacity + 1, extra)])
    supplies = np.concatenate([offers, np.zeros(nodes - sources - sinks, np.int64), -demands])
    order = np.argsort(tail, kind="stable")
    return MinCostFlow(tail[order], head[order], cost[order], supplies, upper=upper[order])


def _skeleton(rng: np.random.Generator, nodes: int, offers: np.ndarray, demands: np.ndarray) -> tuple[np.ndarray, ...]:
    """At most nodes - 1 arcs, and the loads on them that meet every demand."""
    sources, first_sink = offers.size, nodes - demands.size
    members = np.concatenate([np.arange(sources), rng.permutation(np.arange(sources, first_sink))])
    chain = np.concatenate([np.arange(sources), rng.integers(sources, size=first_sink - sources)])
    order = np.argsort(chain, kind="stable")
    members, chain = members[order], chain[order]
    linked = chain[1:] == chain[:-1]
    chain_ends = members[np.append(~linked, True)]

    # Laid end to end, offers and demands overlap in pieces, each of which is one arc.
    marks = np.union1d(offers.cumsum(), demands.cumsum())
    source, sink = (np.searchsorted(amounts.cumsum(), marks) for amounts in (offers, demands))
    return (
        np.concatenate([members[:-1][linked], chain_ends[source]]),
        np.concatenate([members[1:][linked], first_sink + sink]),
        np.concatenate([offers[chain[1:][linked]], np.diff(marks, prepend=0)]),
    )
