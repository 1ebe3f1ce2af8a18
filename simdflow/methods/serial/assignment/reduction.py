"""Jonker and Volgenant's start for a square matrix: column reduction, then a few passes of row reduction.

Invariant: each matched person holds its cheapest pair, prices included. Row reduction is an auction with ε = 0.
"""

import numpy as np

from simdflow.kernels.numba.compiling import routine
from simdflow.kernels.numba.grid import Grid, padded, read_row
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.vectors import bits, blend, greater, least, lesser, load, lowest_bit, splat, store
from simdflow.methods.serial.assignment.sides import Side

PASSES = 4
MOST_TIES = 16  # a tie moves no price, and a search deals with it better


@routine
def reduce(grid: Grid, mine: Side, theirs: Side, buffer: np.ndarray, values: np.ndarray) -> int:
    """Gives the persons scanned."""
    size, price = mine.dual_bound.size, theirs.price
    for i in range(size):
        costs = read_row(grid, i, buffer)
        for j in range(0, size, LANES):
            store(price, j, lesser(load(costs, j), load(price, j)) if i else load(costs, j))
    most_raise = 0.0  # no larger than the objective's terms, so that it costs no digits
    for j in range(padded(size)):
        price[j] = np.inf if j >= size else -price[j] if price[j] < np.inf else 0
        most_raise += abs(price[j]) if j < size else 0

    scans = ties = 0
    for turn in range(PASSES * size):
        i = turn % size
        if mine.mate[i] >= 0:
            continue
        costs, best, second, scans = read_row(grid, i, buffer), splat(np.inf), splat(np.inf), scans + 1
        for j in range(0, size, LANES):
            value = lesser(load(costs, j) + load(price, j), splat(np.inf))
            store(values, j, value)
            best, second = lesser(value, best), lesser(greater(value, best), second)
        low, j = least(best), 0
        lanes = bits(best == low)
        lead = 0.0 if lanes & (lanes - 1) else least(blend(best == low, second, best)) - low
        while not bits(load(values, j) == low):
            j += LANES
        j += lowest_bit(bits(load(values, j) == low))
        if low < np.inf and (theirs.mate[j] < 0 or min(lead, most_raise) > 0):
            if theirs.mate[j] >= 0:
                mine.mate[theirs.mate[j]] = -1
            mine.mate[i], theirs.mate[j], mine.paid[i] = j, i, costs[j]
            price[j] += min(lead, most_raise)
        else:
            ties += 1
            if ties > MOST_TIES:
                break
    return scans
