"""The interior point method for a two-stage program, on the host.

Source: Mehrotra, "On the Implementation of a Primal-Dual Interior Point Method". Each copy of an arc has a barrier in
proportion to its scenario's probability, and `schur` gives the copies of a first-stage arc one step.

Invariant: every flow is strictly within its bounds, every multiplier is positive, and the first stage is the same in
all scenarios.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.costs.quadratic import Linear
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, where
from simdflow.methods.bulk.common.barrier import geometric_mean
from simdflow.methods.bulk.common.duals import tension, to_both_ends
from simdflow.methods.bulk.common.scales import largest_size
from simdflow.methods.bulk.common.ties import answer_of, typical_amount
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work
from simdflow.models.scenarios import ties_in, untied

MOST_STEPS, PATIENCE = 200, 15  # in all, and without progress
OVERREACH = 2.0  # A step may go this many times as far as the first bound that it meets.
KEPT = 0.02  # the least share of its distance to 0 that a step leaves to any slack or multiplier
FLATTEST = 1e-9
"""The primal regularisation, as a share of a typical price over a typical amount."""
FIRST_GROUND, GROUND = 1e-6, 1e-11
"""The dual regularisation, which falls with the error, as a share of a typical amount over a typical price."""
REFINEMENTS = 3
DIVERGED = 1e4  # times the typical price. Larger prices may be following a ray


class Point(NamedTuple):
    """By arc."""

    flow: Array
    at_lower: Array
    at_upper: Array
    """The multipliers of the bounds."""


class Copy(NamedTuple):
    """The operand of a sweep."""

    arcs: Arcs
    size: Array
    """The barrier's weight."""
    point: Point

    def nearness(self) -> tuple[Array, Array]:
        """Return the inverses of the slacks. They are 0 where there is no bound, or the flow is fixed."""
        flow, is_open = self.point.flow, self.arcs.lower < self.arcs.upper
        least = 2.0**-52 * abs(flow) + 1e-280
        below, above = (
            where(is_open, 1 / maximum(one, least), 0) for one in (flow - self.arcs.lower, self.arcs.upper - flow)
        )
        return below, above

    def products(self, point: Point) -> Array:
        pairs = (point.flow - self.arcs.lower, point.at_lower), (self.arcs.upper - point.flow, point.at_upper)
        below, above = (where(dual > 0, slack * dual, 0) for slack, dual in pairs)
        return below + above


class Aim(NamedTuple):
    """What a step aims for: a μ, less the second-order term of the predictor's change in the flow."""

    mu: Operand
    predicted: Operand = None
    share: Operand = None

    def wanted(self, copy: Copy) -> tuple[Array, Array]:
        """Return what each multiplier would be at its present slack."""
        below, above = copy.nearness()
        low = high = self.mu * copy.size
        if self.predicted is not None:
            low = low + self.share * self.predicted * copy.point.at_lower * (1 + self.predicted * below)
            high = high - self.share * self.predicted * copy.point.at_upper * (1 - self.predicted * above)
        return low * below, high * above

    def way(self, copy: Copy, change: Array) -> Point:
        """Return the changes in the multipliers that go with this change in the flow."""
        (below, above), (low, high) = copy.nearness(), self.wanted(copy)
        return Point(
            change, low - copy.point.at_lower * (1 + change * below), high - copy.point.at_upper * (1 - change * above)
        )


class State(NamedTuple):
    phase: Any
    point: Point
    prices: np.ndarray
    drift: np.ndarray
    schur: Any = None
    size: Any = None
    amount: float = 1.0
    price: float = 1.0
    bounds: float = 1.0
    """The sum of the barrier's weights over all bounds."""
    row: Estimate = Estimate(np.nan, np.nan, np.nan, False)
    steps: int = 0
    best: float = np.inf
    idle: int = 0


@dataclass(frozen=True)
class ScenarioBarrier(BulkMethod):
    """The method on a network of scenarios. It ends at once if the factors would be too large."""

    name: ClassVar[str] = "interior_point"
    block: ClassVar[int] = 1
    takes_any_network: ClassVar[bool] = True
    seeks_ray: bool = False
    """Whether the costs have been dropped, so that the prices themselves tend to a ray if there is no flow."""

    def start(self, work: Work, hint: Hint) -> State:
        from simdflow.methods.serial.scenarios.schur import Schur  # It loads Numba.

        ops, network = work.ops, untied(work.network)
        ties = ties_in(work.network)
        amount = float(typical_amount(work))
        flow = ops.map(_first_flow, network.arcs, amount)
        zeros = 0 * network.supply
        schur = Schur.planned(work.network) if network.num_arcs else None
        if schur is None or (network.lower > network.upper).any():
            return State(np.int32(1), Point(flow, flow, flow), zeros, zeros)
        size = ties.on_arcs(ties.shares * ties.probability.size)
        price = float(geometric_mean(ops, ops.map(_marginal_size, network.arcs, flow, size)))
        price = price if price < np.inf else 1.0
        copy = Copy(network.arcs, size, Point(flow, flow, flow))
        point = ops.map(_first_point, copy, price * amount)
        state = State(
            np.int32(0), point, zeros, zeros, schur, size, amount, price, float(ops.total(_bounds, copy)) or 1.0
        )
        ray = _unbalanced_part(work, schur.parts)
        return state if ray is None else state._replace(phase=np.int32(1), prices=ray, drift=ray)

    def phases(self) -> Sequence[Phase]:
        return (self._step,)

    def _step(self, work: Work, state: State, repeat: Repeat) -> State:
        ops, network = work.ops, untied(work.network)
        ties = ties_in(work.network)
        copy = Copy(network.arcs, state.size, state.point)
        saving, weight = ops.map(
            _saving_and_weight, copy, network.at_ends(state.prices), network.gain, FLATTEST * state.price / state.amount
        )
        ground = max(GROUND, FIRST_GROUND * min(state.best, 1))
        state.schur.renew(ties.by_scenario(weight), ground * state.amount / state.price)
        surplus = _surplus(work, state.point.flow)
        gap = ops.total(_products, copy)

        predicted = _solve(work, state, saving, surplus, np.inf)[0]
        lengths = _lengths(work, copy, Aim(0.0), predicted, 1.0)
        centring = (ops.total(_products_after, copy, Aim(0.0), predicted, *lengths) / gap) ** 2 if gap else 0.0
        centring = min(max(centring, 1e-4), 1)
        aim = Aim(centring * gap / state.bounds, predicted, min(lengths) ** 0.5)
        # Where the balances force a flow to a bound, the prices stay finite only if the surplus falls no faster than μ.
        surplus = (1 - centring) * surplus
        allowed = max(0.01 * largest_size(ops, surplus), 0.01 * work.precision.tol * state.amount)
        change, rise = _solve(work, state, ops.map(_force, copy, aim, saving), surplus, allowed)
        primal, dual = _lengths(work, copy, aim, change, OVERREACH)
        if not np.isfinite(change.sum() + rise.sum() + primal + dual):
            return state._replace(phase=np.int32(1))
        point = ops.map(_moved, copy, aim, change, primal, dual)
        return self._measured(work, state._replace(point=point, prices=state.prices + dual * rise, drift=rise))

    def _measured(self, work: Work, state: State) -> State:
        """Note how far the new point is from the optimum, and whether to go on."""
        ops, network = work.ops, untied(work.network)
        gap, objective, terms = ops.total(_figures, Copy(network.arcs, state.size, state.point))
        residual = largest_size(ops, _surplus(work, state.point.flow)) / max(
            largest_size(ops, network.supply), state.amount
        )
        error = max(residual, gap / (terms + gap) if gap else 0.0)
        progress = residual + gap / (state.price * state.amount * state.bounds)
        idle = 0 if progress < 0.8 * state.best else state.idle + 1
        has_diverged = largest_size(ops, state.prices) > DIVERGED * state.price and residual > work.precision.tol
        is_due = error <= 2 * work.precision.tol or idle > 2 or has_diverged or self.seeks_ray or progress < 1e-14
        is_over = state.steps >= MOST_STEPS or idle > PATIENCE or progress < 1e-40
        row = Estimate(objective, -np.inf, residual, is_due)
        return state._replace(
            phase=np.int32(is_over), row=row, steps=state.steps + 1, best=state.best if idle else progress, idle=idle
        )

    def estimate(self, work: Work, state: State) -> Estimate:
        return state.row

    def answer(self, work: Work, state: State) -> Answer:
        network = untied(work.network)
        flow, prices = state.point.flow, state.prices
        is_plain = state.steps % 2 == 0
        if not is_plain:  # A relative gap fails on any noise where the flow costs nothing.
            flow = work.ops.map(_without_trace, network.arcs, flow, 1e-4 * work.precision.tol * state.amount)
        return answer_of(work, flow, prices, state.prices if self.seeks_ray else state.drift, is_rounded=not is_plain)


def _surplus(work: Work, flow: np.ndarray) -> np.ndarray:
    network = work.network
    return network.supply - work.ops.to_nodes(to_both_ends, work.layout, flow, network.gain)[0]


def _solve(
    work: Work, state: State, force: np.ndarray, surplus: np.ndarray, allowed: float
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the Newton system, and refine the solution until its imbalance is `allowed`."""
    rows = ties_in(work.network).by_scenario
    change, rise = (part.ravel() for part in state.schur.solve(rows(force), rows(surplus)))
    for _ in range(REFINEMENTS if allowed < np.inf else 0):
        left = _surplus(work, change) - (work.network.supply - surplus)
        if largest_size(work.ops, left) <= allowed:
            break
        more, higher = state.schur.solve(np.zeros(rows(force).shape), rows(left))
        change += more.ravel()
        rise += higher.ravel()
    return change, rise


def _lengths(work: Work, copy: Copy, aim: Aim, change: np.ndarray, reach: float) -> tuple[float, float]:
    """Return the lengths of the steps in the flows and in the prices. A curved cost ties the two together."""
    primal, dual = (reach / max(float(one), reach) for one in work.ops.total(_blocking, copy, aim, change, how="max"))
    return (primal, dual) if isinstance(copy.arcs.curve, Linear) else (min(primal, dual), min(primal, dual))


def _unbalanced_part(work: Work, parts: np.ndarray) -> np.ndarray | None:
    """Return a ray on a part of a scenario whose supplies and demands differ, if there is one."""
    from scipy.sparse import csr_array

    supply = ties_in(work.network).by_scenario(work.network.supply)
    nodes = np.flatnonzero(parts >= 0)
    members = csr_array((np.ones(nodes.size), (nodes, parts[nodes])), (parts.size, parts.size))
    excess = supply @ members
    is_off = abs(excess) > np.maximum(work.precision.supply_rounding, work.precision.mismatch) * (abs(supply) @ members)
    for scenario, part in np.argwhere(is_off)[:1]:
        ray = np.zeros(supply.shape)
        ray[scenario, parts == part] = np.sign(excess[scenario, part])
        return ray.ravel()
    return None


def _first_flow(arcs: Arcs, amount: Array) -> Array:
    margin = minimum(arcs.upper / 2 - arcs.lower / 2, amount)
    return clip(0 * amount, arcs.lower + margin, arcs.upper - margin)


def _marginal_size(arcs: Arcs, flow: Array, size: Array) -> Array:
    return where(arcs.lower < arcs.upper, (abs(arcs.cost) + abs(arcs.curve.slope(flow))) / size, 0)


def _first_point(copy: Copy, mu: Array) -> Point:
    return Point(copy.point.flow, *Aim(mu).wanted(copy))


def _bounds(copy: Copy) -> Array:
    below, above = (where(near > 0, copy.size, 0) for near in copy.nearness())
    return below + above


def _saving_and_weight(copy: Copy, prices: AtEnds, gain: Operand, flattest: Array) -> tuple[Array, Array]:
    """Return minus the reduced cost, and how fast the flow responds to it."""
    cost, curve, lower, upper = copy.arcs
    (flow, at_lower, at_upper), (below, above) = copy.point, copy.nearness()
    stiffness = at_lower * below + at_upper * above + flattest * copy.size + 1 / curve.compliance(flow)
    return (tension(prices, gain) - cost) - curve.slope(flow), where(lower < upper, 1 / stiffness, 0)


def _force(copy: Copy, aim: Aim, saving: Array) -> Array:
    low, high = aim.wanted(copy)
    return saving + (low - high)


def _blocking(copy: Copy, aim: Aim, change: Array) -> tuple[Array, Array]:
    """Return the inverses of the step lengths at which a slack, and a multiplier, reach 0."""
    way, (below, above) = aim.way(copy, change), copy.nearness()
    falls = (where(old > 0, -rise / old, 0) for old, rise in zip(copy.point[1:], way[1:], strict=True))
    return maximum(-change * below, change * above), maximum(*falls)


def _moved(copy: Copy, aim: Aim, change: Array, primal: Array, dual: Array) -> Point:
    """Return the point after a step. The few flows and multipliers that would pass a bound stop short."""
    way, (flow, *duals) = aim.way(copy, change), copy.point
    lower, upper = copy.arcs.lower, copy.arcs.upper
    flow = flow + clip(primal * change, (KEPT - 1) * (flow - lower), (1 - KEPT) * (upper - flow))
    return Point(flow, *(maximum(old + dual * rise, KEPT * old) for old, rise in zip(duals, way[1:], strict=True)))


def _products(copy: Copy) -> Array:
    return copy.products(copy.point)


def _products_after(copy: Copy, aim: Aim, change: Array, primal: Array, dual: Array) -> Array:
    return copy.products(_moved(copy, aim, change, primal, dual))


def _figures(copy: Copy) -> tuple[Array, Array, Array]:
    """Return the complementarity, the objective, and its absolute terms."""
    cost, curve, flow = copy.arcs.cost, copy.arcs.curve, copy.point.flow
    return copy.products(copy.point), cost * flow + curve.value(flow), abs(cost * flow) + curve.size(flow)


def _without_trace(arcs: Arcs, flow: Array, trace: Array) -> Array:
    return where(flow - arcs.lower <= trace, arcs.lower, where(arcs.upper - flow <= trace, arcs.upper, flow))
