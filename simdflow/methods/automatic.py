"""The rule behind `method="auto"`."""

from typing import NamedTuple

import numpy as np

from simdflow.kernels import HOST_BACKENDS
from simdflow.methods.bulk.row_action_first import CoarseFirst, FirstTry
from simdflow.methods.table import Form, resolve
from simdflow.problems.network import Network

SIMPLEX_NODES = 2000
SIMPLEX_ARCS = 4096
SIMPLEX_DEGREE = 4
SIMPLEX_PATHS = 400
CURVATURE_SPREAD = 1000
SWEEP_NODES = 1000
PRIMAL_ARCS = 500
DEVICE_PATHS_LINES = 256


class Shape(NamedTuple):
    """All that the rule reads, besides the kind of problem and the back end."""

    nodes: int
    scales: bool
    """Whether the costs are entropic."""
    is_traced: bool
    suits_simplex: bool = False
    """For linear min-cost flow on the Numba back end."""
    is_well_curved: bool = False
    """For quadratic min-cost flow on the CPU."""
    suits_sweeps: bool = False
    """For convex min-cost flow on the Numba back end."""
    suits_primal: bool = False
    """For convex costs with gains on the CPU: the network is small."""


def suits_sweeps(network: Network) -> bool:
    """Unless the network is large and sparse, and so has long paths."""
    nodes = network.supply.size
    return nodes <= SWEEP_NODES or network.tail.size > SIMPLEX_DEGREE * nodes


def is_well_curved(network: Network) -> bool:
    curvature = network.curve.quadratic
    return not curvature.size or float(curvature.min()) * CURVATURE_SPREAD >= float(curvature.max())


def suits_simplex(network: Network, is_warm: bool) -> bool:
    """Whether there is a flow to start from, or few paths can carry the flow, or the network is sparse.

    The paths are the supplies over the lower quartile of the capacities, with one more for each source, and for each
    arc with a negative cost or a lower bound. If those arcs alone are many, sparse will not do.
    """
    nodes, arcs = network.supply.size, network.tail.size
    if is_warm or arcs <= SIMPLEX_ARCS:
        return True
    few = max(SIMPLEX_PATHS, 6 * nodes**0.5, 8 * arcs / nodes) - np.count_nonzero(
        (network.cost < 0) | (network.lower != 0)
    )
    if few >= 0 and arcs <= SIMPLEX_DEGREE * nodes:
        # With ranges, a hub and its leaves are many parallel routes, and each pivot would reprice half of them.
        return network.most is None or bool(np.bincount(np.r_[network.tail, network.head]).max() < nodes / 8)
    sample = np.sort(network.upper[:: arcs // 1024 + 1])
    sample = sample[sample > 0]
    amounts = abs(np.clip(0, network.supply, network.high)).sum(dtype=float)
    terminals = np.count_nonzero((network.supply != 0) | (network.high != 0))
    return bool(terminals + (amounts / sample[sample.size // 4] if sample.size else 0) <= 2 * few)


def choose(kind: str, backend: str, shape: Shape) -> tuple[Form, ...]:
    """The methods to try, each from the prices of the last, until one has a proof.

    Min-cost flow: convex costs go to `pmd`, or on Numba to `epsilon_relaxation` if they suit its sweeps. Quadratic
    ones go to `alternating_step` on a device, to `dual_newton` if they are all of a size, and otherwise to `pmd`.
    Linear costs go to `epsilon_relaxation`, or on Numba straight to `network_simplex` if they suit it. On the CPU that
    method also finishes every other linear problem, so that the answer is a vertex. Max flow goes to
    `epsilon_relaxation`.

    With gains, linear costs go to `network_simplex` on the host, after some alternating steps if the network is large;
    under a trace they go to `pmd`. Convex ones go to `primal_newton` on the CPU if the network is small, since it
    does not mind how gains scale the prices, and otherwise to `pmd` or `dual_newton` as above.

    Transport and balancing: entropic costs go to `row_action` for as long as it is quick, and then to
    `dual_newton`, which takes the quadratic ones too. Linear costs are solved on the host as a flow is, on a
    shortlist that `row_action` picks if the problem is large; under a trace they go to `pmd`.
    """
    if kind == "linear with gains":
        return (resolve("pmd", kind, backend) if shape.is_traced else resolve("network_simplex", kind, "numba"),)
    if kind == "quadratic" and backend not in HOST_BACKENDS:
        return (resolve("alternating_step", kind, backend),)
    if shape.suits_primal:
        return (resolve("primal_newton", kind, backend),)
    if shape.suits_sweeps:
        return (resolve("epsilon_relaxation", kind, backend),)
    if kind in ("quadratic", "convex", "convex transport", "convex with gains"):
        return (resolve("dual_newton" if shape.is_well_curved else "pmd", kind, backend),)
    if kind == "max flow":
        return (resolve("epsilon_relaxation", kind, backend),)
    if kind == "linear":
        return (resolve("network_simplex" if shape.suits_simplex else "epsilon_relaxation", kind, backend),)
    if kind == "linear transport":
        if shape.is_traced:
            return (resolve("pmd", kind, backend),)
        return (resolve("network_simplex" if shape.nodes <= SIMPLEX_NODES else "epsilon_relaxation", kind, "numba"),)
    newton = resolve("dual_newton", kind, backend)
    return (
        (
            resolve("row_action", kind, backend)._replace(settings=CoarseFirst() if backend == "numba" else FirstTry()),
            newton,
        )
        if shape.scales
        else (newton,)
    )


def choose_for_assignment(kind: str, backend: str, shape: tuple[int, ...]) -> Form | None:
    """On a device: `shortest_path` for dense matrices of up to 256 lines, and `auction` for the rest.

    On the CPU it is None, which stands for `shortest_path` while its paths are short, and then for `auction`, which
    `shortest_path` finishes.
    """
    if backend in HOST_BACKENDS:
        return None
    is_small = kind == "assignment" and min(shape[-2:]) <= DEVICE_PATHS_LINES
    return resolve("shortest_path" if is_small else "auction", kind, backend)
