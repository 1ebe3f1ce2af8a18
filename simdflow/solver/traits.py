"""What the plan reads from a problem's data. Each test is cheap beside the solve."""

import math
from typing import Any

import numpy as np

from simdflow import thresholds
from simdflow.arrays import to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import between
from simdflow.kernels.contents import is_whole
from simdflow.kernels.fused import is_opaque
from simdflow.kernels.operands import flatten
from simdflow.models.network import Network
from simdflow.options import DEFAULTS, Options
from simdflow.outcome import Solved
from simdflow.problems import Soft, clouds
from simdflow.problems.base import PLAIN
from simdflow.problems.families import is_absent, is_family
from simdflow.problems.sparse import is_sparse
from simdflow.reductions.node_terms.reduction import NodeTerms


def is_custom(network: Network) -> bool:
    return is_opaque(flatten(network.curve, []))


def has_short_paths(network: Network) -> bool:
    nodes = network.supply.size
    return nodes <= thresholds.SHORT_PATH_NODES or network.num_arcs > thresholds.SPARSE_DEGREE * nodes


def has_great_diameter(network: Network) -> bool:
    """Whether eight steps from one node reach under an eighth of the others, as on a map."""
    from simdflow.methods.serial.reach import is_spread_out  # It loads Numba.

    return is_spread_out(network.tail, network.head, network.supply.size, 8, 1 / 8)


def moves_units(network: Network) -> bool:
    """Whether each source, or else each arc, takes only a few whole units, as in matching, tracking and unwrapping."""
    if not is_whole(network.supply):
        return False
    amounts = np.r_[abs(np.clip(0, network.supply, network.high)), network.upper[network.cost < 0]]
    if not is_whole(amounts) or amounts.sum(dtype=float) > thresholds.PATH_UNITS * network.supply.size:
        return False
    capacity = np.median(network.upper[:: network.num_arcs // 1024 + 1])
    return bool(min(amounts.sum(dtype=float) / (np.count_nonzero(amounts) or 1), capacity) <= thresholds.PATH_UNITS)


def is_scalable_list(network: Network) -> bool:
    """Whether an entropic table is sparse, and its plan is one kernel with scaled rows and columns."""
    is_free = network.lower is None and network.upper is None and network.most is None
    return (
        is_free
        and not network.is_matrix
        and network.curve.common_stiffness() is not None
        and bool(network.supply.any())
    )


def has_plain_costs(problem: Any) -> bool:
    """Whether each commodity's costs are linear and not negative, so that shortest paths can price them."""
    if is_family(problem.cost):
        return False
    # Narrow integers would wrap round in their own type.
    return bool((np.add(to_host(problem.cost), to_host(problem.commodity_cost), dtype=float) >= 0).all())


def is_small_flow(problem: Any, options: Options) -> bool:
    """Whether one compiled call can solve each member of a min-cost flow problem soonest."""
    if not problem.is_textbook_flow:
        return False
    size = max(problem.tail.size, problem.supply.shape[-1])
    if not is_absent(problem.quadratic):
        return size <= thresholds.SMALL_QUADRATIC_ARCS
    limit = thresholds.SMALL_BATCHED_FLOW_ARCS if problem.batch_shape else thresholds.SMALL_FLOW_ARCS
    if isinstance(options.start, Solved) and not problem.batch_shape:
        limit = thresholds.RESUMED_FLOW_ARCS
    return size <= limit and not problem.has_gains()


def is_small_cut(problem: Any, options: Options) -> bool:
    """Whether one compiled call can solve each member of a max-flow problem soonest."""
    return problem.has_listed_ends and max(problem.tail.size, problem.num_nodes) <= thresholds.SMALL_CUT_ARCS


def is_small_transport(problem: Any, options: Options) -> bool:
    """Whether one compiled call can solve each member of a transport problem soonest."""
    is_clouds = clouds.is_cloud(problem.cost) and clouds.has_float_points(problem.cost)
    if not ((is_clouds or _is_dense(problem.cost)) and (problem.is_classical or _is_unbalanced(problem))):
        return False
    rows, columns = problem.table_shape if is_clouds else problem.cost.shape[-2:]
    if is_clouds and not 0 < rows * columns <= min(thresholds.SMALL_ENTROPIC_CELLS, Backend.most_stored_cells):
        return False
    if is_clouds and not problem.batch_shape and problem.cost.x.shape[1] == 1:  # Points on a line are sorted.
        return False
    if type(problem.entropy) is np.ndarray and math.prod(problem.entropy.shape[-2:]) != 1:
        return False
    if not is_absent(problem.entropy):
        return type(problem.entropy) in PLAIN and rows * columns <= thresholds.SMALL_ENTROPIC_CELLS
    if rows + columns > thresholds.SMALL_TRANSPORT_NODES:
        return False
    # Equal masses make it an assignment, which has quicker methods.
    return not (
        rows == columns > (thresholds.SMALL_PAIRED_ROWS if problem.batch_shape else 0) and problem.has_one_mass()
    )


def is_line(problem: Any) -> bool:
    """Whether it is classical transport between points on a line, with a convex cost of the distance."""
    cloud: Any = getattr(problem, "cost", None)
    if not (problem.is_classical and clouds.is_cloud(cloud) and is_absent(problem.entropy)):
        return False
    if problem.batch_shape and (problem.sizes is not None or not clouds.has_float_points(cloud)):
        return False
    has_one_axis = all(np.ndim(side) > 1 and side.shape[-1] == 1 and side.size for side in (cloud.x, cloud.y))
    return has_one_axis and cloud.power >= 1 and cloud.metric != "cosine"


def _is_unbalanced(problem: Any) -> bool:
    """Whether it would be classical and entropic, but that some amounts are soft, with the entropy's divergence."""
    if problem.total is not None or not problem.has_plain_routes or is_absent(problem.entropy):
        return False
    sides = problem.supply, problem.demand
    is_soft = [type(side) is Soft and side.divergence == "entropy" for side in sides]
    return all(soft or type(side) in PLAIN for soft, side in zip(is_soft, sides, strict=True))


def is_large_soft_table(problem: Any) -> bool:
    """Whether it is transport with soft amounts and linear routes, of which a short list holds the optimum."""
    if Soft not in (type(getattr(problem, side)) for side in getattr(problem, "SIDES", ())):
        return False
    if not (_is_dense(problem.cost) and problem.has_plain_routes and is_absent(problem.entropy)):
        return False
    is_long = problem.cost.size > max(thresholds.UNLISTED_ARCS, 3 * thresholds.CANDIDATES * sum(problem.cost.shape))
    return is_long and not problem.tensor_facts.varied  # A derivative needs the network of all the routes.


def is_small_balance(problem: Any, options: Options) -> bool:
    """Whether one compiled call can balance each member's table soonest."""
    if not _is_dense(problem.matrix) or math.prod(problem.matrix.shape[-2:]) > thresholds.SMALL_ENTROPIC_CELLS:
        return False
    has_fixed_sums = type(problem.row_sums) in PLAIN and type(problem.col_sums) in PLAIN
    return (
        has_fixed_sums and problem.lower is problem.upper is problem.weights is None and problem.divergence == "entropy"
    )


def arcs_of_member(problem: Any) -> int:
    """Count the arcs, or the cells, that a union would hold for one member of a batch on a network."""
    if problem.num_origins is None:
        return problem.num_arcs
    has_matrix = any(np.ndim(one) >= 2 and not is_sparse(one) for one in map(problem.__getattribute__, problem.CELLS))
    return math.prod(problem.table_shape if has_matrix else problem.flow_shape)


def _is_dense(table: Any) -> bool:
    return type(table) is np.ndarray and table.ndim >= 2 and table.size > 0


def needs_every_route(problem: Any) -> bool:
    """Whether a derivative may need the network in which a cloud's soft amounts or total are arcs.

    It does for their own data. A cloud too large to store still has the derivative of its objective in the points.
    """
    if not (problem.tensor_facts.varied and NodeTerms.applies(problem, DEFAULTS)):
        return False
    is_stored = math.prod(problem.cost.shape) <= thresholds.STORED_CLOUD_CELLS
    return is_stored or bool(problem.tensor_facts.varied - {"cost", "entropy"})


def suits_stored_matching(problem: Any) -> bool:
    """Whether equal masses make it an assignment, in so many dimensions that one on stored costs is quickest."""
    rows, columns = problem.cost.shape
    is_stored = rows * columns <= thresholds.STORED_CLOUD_CELLS and problem.cost.x.shape[1] > thresholds.BOXED_AXES
    return is_stored and rows == columns and problem.is_classical and problem.has_one_mass()


def suits_stored_kernel(problem: Any) -> bool:
    """Whether entropic costs are worth storing: in many dimensions, or for a weight that needs Newton's method."""
    cloud = clouds.plain(problem.cost)
    if math.prod(cloud.shape) > thresholds.STORED_CLOUD_CELLS or clouds.lattice(cloud) is not None:
        return False
    if cloud.x.shape[1] > thresholds.SWEPT_AXES:
        return True
    x, y = (to_host(points[:: 1 + len(points) // 64]).astype(float) for points in (cloud.x, cloud.y))
    return float(problem.entropy) < thresholds.SHARPEST_ENTROPY * np.ptp(between(x[:, None], y, cloud.norm, np))
