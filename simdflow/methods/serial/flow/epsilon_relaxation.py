"""ε-relaxation in the Gauss-Seidel order, for linear costs.

Source: Bertsekas, "Distributed Relaxation Methods for Linear Network Flow Problems"; partial augmentation as in
Goldberg's cost scaling codes.

Invariant: every end with residual capacity has a reduced cost of at least -ε, and the negative ones form no cycle. A
down iteration is an up iteration on the mirrored network. Each phase keeps to one kind, since a mixture may never end.
"""

import numpy as np

from simdflow.answers import LIMIT
from simdflow.kernels.numba.compiling import kernel
from simdflow.methods.serial.flow.discharge import CHUNK, HIGHEST_PRICE, STUCK, Nodes, Server, enqueue
from simdflow.methods.serial.flow.residual import GAVE_UP, INFINITE, Attempt, IntegerAnswer, Residual, send
from simdflow.methods.serial.flow.scaling import Scaling, cost_limit
from simdflow.methods.settings import EpsilonRelaxation
from simdflow.methods.watch import Chunks

__all__ = ["cost_limit", "solve"]

FACTOR = 8
PATH = 4  # arcs that a surplus looks ahead before it moves
ARE_DOWN = {"up": (False,), "down": (True,), "alternate": (False, True)}


def solve(settings: EpsilonRelaxation, attempt: Attempt) -> Chunks[IntegerAnswer]:
    return Scaling(attempt, _server).run(settings.factor or FACTOR, ARE_DOWN[settings.direction])


def _server(residual: Residual, nodes: Nodes, epsilon: int) -> Server:
    path = np.empty((2, PATH + 1), np.uint32)
    return lambda budget: _push(residual.first, residual.ends, nodes, path[0], path[1], epsilon, budget)


@kernel
def _push(
    first: np.ndarray, ends: np.ndarray, nodes: Nodes, path: np.ndarray, visited: np.ndarray, epsilon: int, budget: int
) -> int:
    """Serves the queue, first in first out, until it is empty or `budget` prices have risen."""
    prices, surplus, current, queue, queued, cursor = nodes
    count, front, waiting, rises, effort, status, one = prices.size, cursor[0], cursor[1], 0, 0, LIMIT, np.uint64(1)
    while waiting > 0 and rises < budget and effort < CHUNK and status == LIMIT:
        start = node = visited[0] = queue[front]
        length = 0
        while length < PATH and surplus[start] > 0 and surplus[node] >= 0 and rises < budget:
            price, cheapest, stop = prices[node], 2 * INFINITE, np.uint64(first[node + one])
            position = np.uint64(current[node])
            while position < stop:
                end = ends[position]
                offer = end.cost + prices[end.other] if end.residual_cap > 0 else 2 * INFINITE
                if offer < price:
                    break
                cheapest = min(cheapest, offer)
                position += one
            if position < stop:
                current[node] = path[length] = position
                length += 1
                node = visited[length] = ends[position].other
                continue

            for earlier in range(first[node], current[node]):
                end = ends[earlier]
                cheapest = min(cheapest, end.cost + prices[end.other] if end.residual_cap > 0 else 2 * INFINITE)
            if length > 0:  # the way back counts, or a dead end would have no price
                cheapest = min(cheapest, prices[visited[length - 1]] - ends[path[length - 1]].cost)
            if cheapest > HIGHEST_PRICE:
                status = STUCK if cheapest == 2 * INFINITE else GAVE_UP
                break
            prices[node], current[node] = cheapest + epsilon, first[node]
            rises += 1
            effort += np.int64(stop) - first[node]
            if length > 0:
                length -= 1
                node = visited[length]

        for step in range(length):
            giver, taker = visited[step], visited[step + 1]
            amount = min(ends[path[step]].residual_cap, surplus[giver])
            send(ends, path[step], amount)
            surplus[giver] -= amount
            surplus[taker] += amount
        for step in range(1, length + 1):
            waiting += enqueue(nodes, front + waiting, visited[step])
        effort += 4
        if surplus[start] <= 0:
            queued[start] = False
            front, waiting = front + 1 if front + 1 < count else 0, waiting - 1
    cursor[0], cursor[1], cursor[2], cursor[3] = front, waiting, rises, effort
    return status
