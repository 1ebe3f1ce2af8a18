"""Networks with gains in the manner of NETGENG, though not its very instances."""

import numbers

import numpy as np

from simdflow.generate._shared import require_size, seeded
from simdflow.problems import MinCostFlow
from simdflow.problems.inputs import require, require_count


def netgeng(
    nodes: int,
    arcs: int | None = None,
    *,
    least_gain: float = 0.5,
    most_gain: float = 1.5,
    small: float | None = None,
    seed: int = 0,
) -> MinCostFlow:
    """Generate a feasible flow with gains, like NETGENG. The first half of the nodes ships to the second.

    Costs go up to 1000, and capacities from 500 to 1000. The supplies are those of a random flow, about 1000 for
    each source.

    Parameters
    ----------
    nodes, arcs : int
        By default there are 10 arcs for each node.
    least_gain, most_gain : float
        The range of the gains.
    small : float, optional
        If it is given, half of the arcs have this curvature, and the rest have one from 1 to 5.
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
    >>> sf.generate.netgeng(20)
    MinCostFlow(20 nodes, 200 arcs)
    """
    nodes = require_count("nodes", nodes, 2)
    arcs = require_count("arcs", 10 * nodes if arcs is None else arcs, nodes)
    require_size("nodes, arcs", nodes, arcs)
    for name, value in (("least_gain", least_gain), ("most_gain", most_gain), ("small", small or 0)):
        require(isinstance(value, numbers.Real) and 0 <= value < np.inf, name, value, "a number, 0 or more")
    require(least_gain <= most_gain, "most_gain", most_gain, f"at least {least_gain}")
    rng, sources = seeded(seed), nodes // 2

    tail = np.sort(np.arange(arcs) % sources)
    head = sources + rng.permutation(arcs) % (nodes - sources)
    gain, upper = rng.uniform(least_gain, most_gain, arcs), rng.integers(500, 1001, arcs)
    routed = np.minimum(rng.exponential(500 * nodes / arcs, arcs), upper)
    supply = np.bincount(tail, routed, nodes) - np.bincount(head, gain * routed, nodes)
    cost = rng.integers(1, 1001, arcs)
    quadratic = 0 if small is None else np.where(rng.random(arcs) < 0.5, small, rng.integers(1, 6, arcs))
    return MinCostFlow(tail, head, cost, supply, upper=upper, quadratic=quadratic, gain=gain)
