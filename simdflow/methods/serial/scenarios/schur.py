"""Solves the Newton system of a two-stage program, by a Schur complement on the nodes of the first stage.

Source: Birge and Qi, "Computing Block-Angular Karmarkar Projections with Applications to Stochastic Programming".

Each scenario's Laplacian K is factored alone. If the first stage sends u more from each node, the scenarios' prices
fall in all by M u, where M is the sum of their inverses. So the first stage sees its own Laplacian plus M⁻¹, which is
small and dense.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.scenarios import factors
from simdflow.methods.serial.scenarios.factors import SHUT, Factors, Pattern
from simdflow.models.network import Network
from simdflow.models.scenarios import ties_in
from simdflow.size import lack_of_memory

MOST_FIRST_NODES = 3000  # Their dense factor then takes about half a second.
RUNS = 8  # of scenarios, whose sums are kept apart so that any number of threads rounds alike
FLOORS = (1e-15, 1e-12, 1e-9, 1e-6)  # shares of the diagonal, which are added in turn until a dense factor exists


class Schur:
    """Arrays have a row for each scenario. Those by node are in the order of elimination inside this class."""

    def __init__(
        self, network: Network, turn: np.ndarray, pattern: Pattern, parts: np.ndarray, is_hub: np.ndarray
    ) -> None:
        ties = ties_in(network)
        count, arcs = ties.probability.size, ties.is_first.size
        self.turn, self.order, self.pattern = turn, np.argsort(turn), pattern
        self.parts = parts
        """By node, its part of the network if that has no gains and so must balance; or else -1."""
        self.is_hub = is_hub[self.order]
        self.shares = ties.shares
        gain = np.ones((1, arcs)) if network.gain is None else ties.by_scenario(network.gain)
        entries, inverses = np.empty((count, pattern.rows.size + 1)), np.empty((count, turn.size))
        self.factors = Factors(entries, inverses, np.empty((count, arcs)), gain)
        self.first = np.flatnonzero(ties.is_first)
        ends = turn[np.r_[network.tail[self.first], network.head[self.first]]]
        self.early = np.setdiff1d(ends, np.r_[pattern.linked, np.flatnonzero(self.is_hub)]).astype(np.int64)
        """The nodes that have only first-stage arcs."""
        self.touched = np.r_[pattern.linked, self.early].astype(np.int64)
        cells = np.r_[np.ones(self.first.size), -gain[0, self.first]], (ends, np.tile(np.arange(self.first.size), 2))
        self.incidence = sparse.csr_array(cells, (turn.size, self.first.size))[self.touched]
        self.bounds = np.linspace(0, count, min(RUNS, count) + 1).astype(int)

    @classmethod
    def planned(cls, network: Network) -> "Schur | None":
        """Return None if a factor would be too large, or the scenarios differ in a gain of the first stage."""
        ties = ties_in(network)
        count, arcs = ties.probability.size, ties.is_first.size
        nodes = network.supply.size // count
        tail, head, is_first = network.tail[:arcs], network.head[:arcs], ties.is_first
        gain = np.ones((1, arcs)) if network.gain is None else ties.by_scenario(network.gain)
        if np.ptp(gain[:, is_first], axis=0).any():
            return None
        # In a part with no gains one balance follows from the others. It is left out at the node with most arcs.
        parts = connected_components(sparse.coo_array((np.ones(arcs), (tail, head)), (nodes, nodes)), directed=False)[1]
        parts = np.where(np.isin(parts, parts[tail[(gain != 1).any(axis=0)]]), -1, parts)
        early, late = (np.bincount(np.r_[tail[mask], head[mask]], minlength=nodes) for mask in (is_first, ~is_first))
        ranked = np.lexsort((-late, parts))
        is_hub = np.zeros(nodes, bool)
        is_hub[ranked[np.unique(parts[ranked], return_index=True)[1]]] = True
        is_hub &= parts >= 0
        if np.count_nonzero(early) > MOST_FIRST_NODES:
            return None
        second = np.flatnonzero(~is_first)
        found = factors.pattern_of(tail[second], head[second], second, (early > 0) & (late > 0) & ~is_hub)
        if found is None or lack_of_memory(8 * count * found[1].rows.size):
            return None
        return cls(network, *found, parts, is_hub)

    def _for_each_run(self, work: Any) -> None:
        def run(start: int, stop: int) -> None:
            for k in range(start, stop):
                work(k, self.bounds[k], self.bounds[k + 1])

        spread(run, self.bounds.size - 1, 1 + (1 << 17) // self.factors.weight.size)

    def renew(self, weight: np.ndarray, ground: float) -> None:
        """Factor the system for these weights, with a faint `ground` at each node."""
        pattern = self.pattern
        self.factors = self.factors._replace(weight=weight)
        self.ground = ground
        size = pattern.linked.size
        totals = np.zeros((self.bounds.size - 1, size, size))
        grounds = np.where(self.is_hub, SHUT, ground)

        def factorise(run: int, start: int, stop: int) -> None:
            factors.factorise(
                pattern, self.factors, grounds, np.empty((pattern.needed.size, size)), totals[run], start, stop
            )

        self._for_each_run(factorise)
        self.compliance = _dense_factor(totals.sum(axis=0))
        self.first_weight = 1 / (1 / weight[:, self.first]).sum(axis=0)
        matrix = (self.incidence * self.first_weight @ self.incidence.T).toarray()
        matrix[:size, :size] += _dense_solution(self.compliance, np.eye(size))
        matrix[np.diag_indices_from(matrix)] += np.r_[np.zeros(size), np.full(self.early.size, ground / len(weight))]
        self.joined = _dense_factor(matrix)

    def solve(self, force: np.ndarray, surplus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes in the flows and in the prices.

        A flow changes by its weight times its force and the rise across it, and the changes ship the surpluses.
        """
        pattern, size = self.pattern, self.pattern.linked.size
        rise = surplus.take(self.order, axis=1)
        early = rise[:, self.early]
        common = early[0] + (early - early[0]).mean(axis=0)
        self._for_each_run(lambda _, start, stop: factors.solve_apart(pattern, self.factors, force, rise, start, stop))

        pushed = self.first_weight * force[:, self.first].sum(axis=0)
        apart = rise[:, pattern.linked].sum(axis=0)
        side = np.r_[_dense_solution(self.compliance, apart), common] - self.incidence @ pushed
        joint = _dense_solution(self.joined, side)
        moved = pushed + self.first_weight * (joint @ self.incidence)
        sent = np.zeros(self.turn.size)
        # This equals what `moved` sends. But M would magnify the rounding of that, and the prices would miss `joint`.
        sent[pattern.linked] = _dense_solution(self.compliance, apart - joint[:size])
        change = np.empty(force.shape)

        def take_in(_: int, start: int, stop: int) -> None:
            factors.take_in(pattern, self.factors, force, sent, np.empty(sent.size), rise, change, start, stop)

        self._for_each_run(take_in)
        change[:, self.first] = moved
        # Where the scenarios' surpluses differ at such a node there is no flow, and its prices part along a ray.
        rise[:, self.early] = self.shares * joint[size:] + (early - common) / self.ground
        return change, rise.take(self.turn, axis=1)


def _dense_factor(lower: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of a matrix that rounding may have made indefinite. Its upper triangle is not read."""
    diagonal = np.diag(lower.diagonal())
    for floor in FLOORS:
        factor, failure = linalg.lapack.dpotrf(lower + floor * diagonal, lower=True) if lower.size else (lower, 0)
        if not failure:
            break
    return factor


def _dense_solution(factor: np.ndarray, side: np.ndarray) -> np.ndarray:
    return linalg.cho_solve((factor, True), side, check_finite=False)
