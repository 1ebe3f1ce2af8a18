"""Quadratic problems in the manner of the papers' test sets, though not their very instances."""

from __future__ import annotations  # or the annotations would import numpy.random

import numbers

import numpy as np

from simdflow.generate._netgen import netgen
from simdflow.generate._shared import LARGEST, require_size, seeded, shares
from simdflow.problems import MinCostFlow, Transport
from simdflow.problems.inputs import require, require_count

TSENG_SIDES = (500, 750, 1000, 1250)


def convex_netgen(
    nodes: int,
    arcs: int | None = None,
    *,
    small: float | None = None,
    supply: int = 10_000,
    max_capacity: int = 500,
    seed: int = 0,
) -> MinCostFlow:
    """Generate a `netgen` problem with linear costs up to 100, and curvatures from 5 to 10.

    Parameters
    ----------
    nodes, arcs : int
        By default there are 8 arcs for each node.
    small : float, optional
        If it is given, half of the arcs have this curvature.
    supply, max_capacity : int
        The total supply, and the greatest random capacity.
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
    >>> sf.generate.convex_netgen(20)
    MinCostFlow(20 nodes, 160 arcs)
    """
    problem = netgen(nodes, arcs, supply=supply, max_cost=100, max_capacity=max_capacity, seed=seed)
    return problem.replace(quadratic=_curvatures(np.random.default_rng([seed, 1]), problem.num_arcs, small))


def chaingen(
    nodes: int, forward: int = 4, *, small: float | None = None, supply: int = 1000, seed: int = 0
) -> MinCostFlow:
    """Generate a quadratic flow on a long ring, like Polymenakos's CHAINGEN.

    The supply goes from the first node to the last. Half of the nodes have an arc back. The costs are as in
    `convex_netgen`.

    Parameters
    ----------
    nodes : int
    forward : int
        How many more arcs each node has, to those after its next.
    small : float, optional
        If it is given, half of the arcs have this curvature.
    supply : int
        The total supply.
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
    >>> sf.generate.chaingen(20)
    MinCostFlow(20 nodes, 96 arcs)
    """
    nodes, forward = require_count("nodes", nodes, 2), require_count("forward", forward, 0)
    supply = require_count("supply", supply, 1, LARGEST)
    require_size("nodes, forward", nodes, nodes * (forward + 2))
    rng, ring = seeded(seed), np.arange(nodes)
    start, skip = np.repeat(ring, forward), np.tile(np.arange(2, forward + 2), nodes)
    fits, back = start + skip < nodes, np.sort(rng.permutation(ring[1:])[: nodes // 2])
    tail, head = np.r_[ring, start[fits], back], np.r_[np.roll(ring, -1), (start + skip)[fits], back - 1]
    upper = np.r_[np.full(nodes, supply), rng.integers(100, 1001, tail.size - nodes)]
    supplies = np.r_[supply, np.zeros(nodes - 2, np.int64), -supply]
    cost, quadratic = rng.integers(1, 101, tail.size), _curvatures(rng, tail.size, small)
    return MinCostFlow(tail, head, cost, supplies, upper=upper, quadratic=quadratic)


def tseng(number: int, *, seed: int = 0) -> Transport:
    """Generate sparse quadratic transport of the size of TSENG1 to TSENG8.

    Those have 500 to 1,250 nodes a side, with 10 or 20 routes each. Linear costs go up to 1000. Half of the
    curvatures are from 5 to 10, and the rest are 1.

    Parameters
    ----------
    number : int
        From 1 to 8.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    Transport

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.tseng(1)
    Transport(500 x 500)
    """
    from scipy.sparse import csr_array

    number, rng = require_count("number", number, 1, 8), seeded(seed)
    side, degree = TSENG_SIDES[(number - 1) % 4], 10 if number <= 4 else 20
    columns = np.sort([rng.choice(side, degree, replace=False) for _ in range(side)]).ravel()
    rows, routed = np.repeat(np.arange(side), degree), shares(rng, 1000 * side, side * degree)
    cost, quadratic = (
        csr_array((values, (rows, columns)), (side, side))
        for values in (rng.integers(1, 1001, rows.size), _curvatures(rng, rows.size, 1.0))
    )
    sums = (np.bincount(lines, routed, side).astype(np.int64) for lines in (rows, columns))
    return Transport(*sums, cost, quadratic=quadratic)  # type: ignore[call-arg]


def _curvatures(rng: np.random.Generator, count: int, small: float | None) -> np.ndarray:
    require(
        small is None or (isinstance(small, numbers.Real) and 0 <= small < np.inf),
        "small",
        small,
        "a curvature, 0 or more",
    )
    curvatures, is_small = rng.uniform(5, 10, count), rng.random(count) < 0.5
    return curvatures if small is None else np.where(is_small, small, curvatures)
