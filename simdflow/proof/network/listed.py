"""The check of an optimal flow on a list of arcs, in compiled loops that a first stage can call for each member.

It allows no more than `tolerance` does, and often less. So it can only vouch for an answer: one that it refuses goes
to the general checker. It vouches for nothing on data that are not valid. With a tolerance of 0 the data must be
whole, and it sees that every sum is exact in float64.
"""

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.kernels.numba.elementary import add_in_lanes
from simdflow.models.listed import ListedArcs
from simdflow.proof.network.structured import NEARLY_EXACT, SWAMPING

EXACT = 2.0**51  # Whole numbers under this, and sums of three of them, are exact in float64.
ROUNDING = 2.0**-49  # The general checker forgives at least this share of a sum's terms.
UNPROVED = (np.nan, np.nan, np.nan)


@helper
def are_nodes(ids: np.ndarray, nodes: int) -> bool:
    """Tell whether every entry is the id of a node."""
    is_valid = True
    for node in ids:
        is_valid &= 0 <= node < nodes
    return is_valid


@helper
def are_ones(gain: np.ndarray) -> bool:
    is_pure = True
    for factor in gain:
        is_pure &= factor == 1
    return is_pure


@helper
def are_whole(values: np.ndarray) -> bool:
    is_whole = True
    for k in range(values.size):
        is_whole &= np.floor(values[k]) == values[k]
    return is_whole


@routine
def even_out(arcs: ListedArcs, supply: np.ndarray, mismatch: float, largest_whole: float, even: np.ndarray) -> bool:
    """Write the supplies with any small difference of their totals spread over them, and tell if the data are whole.

    The supplies are NaN if their totals clash, or if their type may have rounded whole numbers. An infinite `mismatch`
    is for a network with gains, whose totals need not agree.
    """
    total = lost = size = top = 0.0
    for amount in supply:
        # The sum is compensated, because one node would have to take up all of its rounding.
        before = total
        total += amount
        lost += (before - total) + amount if abs(before) >= abs(amount) else (amount - total) + before
        size += abs(amount)
        top = max(top, abs(amount))
    total += lost
    has_whole_supplies = are_whole(supply)
    is_whole = has_whole_supplies and are_whole(arcs.cost) and are_whole(arcs.lower) and are_whole(arcs.upper)
    share = total / size if abs(total) > 2.0**-50 * top and mismatch < np.inf else 0.0
    if mismatch < np.inf and not abs(total) <= (0.0 if has_whole_supplies else mismatch * size):
        share = np.nan
    for arc in range(arcs.cost.size if is_whole and largest_whole < EXACT else 0):
        top = max(top, arcs.lower[arc], -arcs.upper[arc])
    if is_whole and top > largest_whole:
        share = np.nan
    for node in range(supply.size):
        even[node] = supply[node] - share * abs(supply[node])
    return is_whole


@routine
def of_flow(
    arcs: ListedArcs, quadratic: np.ndarray | None, gain: np.ndarray | None, supply: np.ndarray, even: np.ndarray,
    tol: float, flow: np.ndarray, prices: np.ndarray, sums: np.ndarray,
) -> tuple[float, float, float]:  # fmt: skip
    """Judge a flow and its prices. Return the objective, or NaN if it is not proved; its bound; and the residual.

    `even` is from `even_out`, and `sums` has two rows by node to work in. Linear costs must be optimal to rounding.
    Prices far above the costs could hide a better flow in their own rounding, so they prove nothing here.
    """
    tail, head, cost, lower, upper = arcs
    outflow, throughput = sums[0], sums[1]
    sums[:] = 0
    forced = scale = top_price = 0.0
    least_amount = np.inf
    for node in range(supply.size):
        forced += abs(supply[node])
        scale = max(scale, abs(supply[node]))
        least_amount = min(least_amount, abs(supply[node]) if supply[node] else np.inf)
        top_price = max(top_price, abs(prices[node]))

    is_sound = True
    objective = moved = top_flow = price_reach = 0.0
    finest = np.inf
    for arc in range(flow.size):
        amount = flow[arc]
        curvature = 0.0 if quadratic is None else quadratic[arc]
        marginal = cost[arc] + 2 * curvature * amount
        is_sound &= (lower[arc] <= amount) & (amount <= upper[arc]) & (abs(marginal) < np.inf) & (curvature >= 0)
        objective = add_in_lanes(objective, (cost[arc] + curvature * amount) * amount)
        moved = add_in_lanes(moved, abs(amount))
        is_off_cheapest = amount > lower[arc] if marginal > 0 else amount < upper[arc]
        price_reach = add_in_lanes(price_reach, abs(marginal) if is_off_cheapest else 0.0)

    gap = 0.0
    is_rounded = False
    for arc in range(flow.size):
        amount = flow[arc]
        i, j = np.uint64(tail[arc]), np.uint64(head[arc])
        factor = 1.0 if gain is None else gain[arc]
        curvature = 0.0 if quadratic is None else quadratic[arc]
        if amount != 0:
            outflow[i] += amount
            outflow[j] -= factor * amount
            throughput[i] += abs(amount)
            throughput[j] += abs(factor * amount)
            top_flow = max(top_flow, abs(amount))
        reduced = cost[arc] + 2 * curvature * amount - (prices[i] - factor * prices[j])
        room = amount - lower[arc] if reduced > 0 else upper[arc] - amount
        is_sound &= factor >= 0
        if room != 0 and reduced != 0:
            # The arc's share of the gap is what it would save by moving to its best flow.
            own = abs(cost[arc]) + min(abs(prices[i]) + abs(factor * prices[j]), 2 * price_reach)
            step = min(room, abs(reduced) / (2 * curvature))
            is_rounded = True
            is_sound &= tol > 0 and (quadratic is not None or abs(reduced) <= NEARLY_EXACT / 16 * own)
            if not abs(reduced) <= (min(tol, NEARLY_EXACT) if step == np.inf else ROUNDING) * own:
                gap += (abs(reduced) - curvature * step) * step

    size = 0.0
    if tol > 0:
        # A flow counts for no more than the supplies and clear prices force, so a free cycle hides nothing.
        forced += _driven(arcs, gain, tol, flow, prices) if top_flow > forced or scale == 0 else 0.0
        for arc in range(flow.size):
            finest = min(finest, abs(cost[arc]) if cost[arc] else np.inf)
            for bound in (lower[arc], upper[arc]):
                least_amount = min(least_amount, abs(bound) if bound else np.inf)
    for arc in range(flow.size):
        curved = 0.0 if quadratic is None else quadratic[arc] * flow[arc] ** 2
        size = add_in_lanes(size, abs(cost[arc]) * min(abs(flow[arc]), forced if tol > 0 else np.inf) + curved)
    scale = scale or min(top_flow, forced)

    worth = residual = 0.0
    fineness = min(np.sqrt(tol), 16 * NEARLY_EXACT) if quadratic is None else np.sqrt(tol)
    for node in range(supply.size):
        excess = outflow[node] - even[node]
        passed = min(throughput[node], scale)
        own = abs(supply[node]) or max(passed, min(least_amount, scale))
        is_sound &= abs(excess) <= min(tol * scale, fineness * own) + (tol > 0) * ROUNDING * min(passed, 2.0**20 * own)
        worth += prices[node] * excess
        residual = max(residual, abs(outflow[node] - supply[node]))
    gap += abs(worth)

    if tol == 0:
        is_sound &= are_whole(flow) and are_whole(prices) and max(moved, size, top_price) < EXACT
    elif size > 0 or is_rounded:
        is_sound &= top_price * moved <= min(tol, 1e-8) / NEARLY_EXACT * size
        is_sound &= quadratic is not None or top_price <= SWAMPING * finest
    allowed = min(tol, 4 * NEARLY_EXACT) if quadratic is None else tol / 2
    if not (is_sound and gap <= allowed * size < np.inf):
        return UNPROVED
    return objective, objective - gap, residual / scale if residual else 0.0


@kernel
def of_linear_claim(
    arcs: ListedArcs, supply: np.ndarray, limits: tuple[float, float, float], flow: np.ndarray, prices: np.ndarray,
    space: np.ndarray,
) -> tuple[bool, tuple[float, float, float]]:  # fmt: skip
    """Tell whether the data are whole, and judge a flow for linear costs. `space` has three rows by node."""
    tol, mismatch, largest_whole = limits
    if not (are_nodes(arcs.tail, supply.size) and are_nodes(arcs.head, supply.size)):
        return False, UNPROVED
    is_whole = even_out(arcs, supply, mismatch, largest_whole, space[0])
    return is_whole, of_flow(arcs, None, None, supply, space[0], 0.0 if is_whole else tol, flow, prices, space[1:])


@helper
def _driven(arcs: ListedArcs, gain: np.ndarray | None, tol: float, flow: np.ndarray, prices: np.ndarray) -> float:
    """Add up the flows that a clear reduced cost holds at a bound."""
    total = 0.0
    for arc in range(flow.size):
        leaving = prices[arcs.tail[arc]]
        arriving = prices[arcs.head[arc]] * (1.0 if gain is None else gain[arc])
        reduced = arcs.cost[arc] - (leaving - arriving)
        noise = 2 * np.sqrt(tol) * (abs(arcs.cost[arc]) + abs(leaving) + abs(arriving))
        if abs(reduced) > noise and flow[arc] == (arcs.lower[arc] if reduced > 0 else arcs.upper[arc]):
            total += abs(flow[arc])
    return total


@routine
def of_cut(
    ends: np.ndarray, capacity: np.ndarray, role: np.ndarray, tol: float, flow: np.ndarray, inside: np.ndarray,
    outflow: np.ndarray, throughput: np.ndarray,
) -> tuple[float, float, float]:  # fmt: skip
    """Judge a maximum flow and its cut, as `of_flow` does. A node's `role` is 1 at a source, -1 at a sink, or else 0.

    It leaves in `outflow` what each node ships.
    """
    outflow[:] = 0
    throughput[:] = 0
    is_sound = True
    across = moved = 0.0
    for arc in range(flow.size):
        amount = flow[arc]
        i, j = np.uint64(ends[0, arc]), np.uint64(ends[1, arc])
        is_sound &= (amount >= 0) & (amount <= capacity[arc])
        if inside[i] != inside[j]:
            is_sound &= amount == (capacity[arc] if inside[i] else 0.0)
            across += amount
        if amount != 0:
            outflow[i] += amount
            outflow[j] -= amount
            throughput[i] += amount
            throughput[j] += amount
            moved += amount
    worst = scale = 0.0
    for node in range(role.size):
        if role[node]:
            is_sound &= inside[node] == (role[node] > 0) and role[node] * outflow[node] >= 0
            scale = max(scale, abs(outflow[node]))
        else:
            is_sound &= abs(outflow[node]) <= min(tol, NEARLY_EXACT / 16) * min(throughput[node], across)
            worst = max(worst, abs(outflow[node]))
            outflow[node] = 0
    is_sound &= moved < np.inf if tol > 0 else moved < EXACT and are_whole(flow)
    return (across, across, worst / scale if worst else 0.0) if is_sound and worst <= tol * scale else UNPROVED
