"""The interior point method for several commodities, on the host.

Source: Mehrotra, "On the Implementation of a Primal-Dual Interior Point Method". Each arc's shared limit is eliminated
first, which leaves a Laplacian with a small matrix for each arc's weight. That is factored exactly.
Invariant: every open flow, its slack and its arc's slack are positive, and so are their prices.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.costs.general import Bent
from simdflow.kernels import effort
from simdflow.methods.bulk.commodity_step import taken_by_ends
from simdflow.methods.bulk.common import duals
from simdflow.methods.bulk.common.tolls import answer_of, reach
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work
from simdflow.models.stacked import totals_in

MOST_STEPS, NEAREST, FLATTEST, SOFTEST = 150, 0.995, 1e-9, 1e-10
ROUGH = 1e-4  # While the relative gap is larger, a step is not refined.
NEAR, STUCK, CHECK_EVERY = 100, 0.05, 8
"""A point is checked if its gap is within so many tolerances, after a step this short, and after so many steps."""
LEAST_WORK = 6.4e7
WORK_A_FLOW = 250  # counted for a race: the array operations of one step


class Limits(NamedTuple):
    """The inequalities, in one vector: the open flows, then those with their own limits, then the limited totals."""

    is_open: np.ndarray
    own: np.ndarray
    shared: np.ndarray
    constant: np.ndarray
    idle: np.ndarray
    """1 for each inequality that counts, and 0 for a flow that is shut."""
    softness: np.ndarray
    """How far an upper limit yields to a change of its price. If all flows fill it, that price would have no bound."""

    def slacks(self, flow: np.ndarray, total: np.ndarray) -> np.ndarray:
        """Return each inequality's slack, less its constant."""
        return np.concatenate([flow.ravel(), -flow.ravel()[self.own], -total[self.shared]])

    def parts(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, [self.is_open.size, self.is_open.size + self.own.size])

    def on_flows(self, values: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Add up values on the inequalities, by flow and by arc, with this sign on the upper limits."""
        (low, own, shared) = self.parts(values)
        by_arc = np.zeros(len(self.is_open))
        by_flow = low.copy()
        by_arc[self.shared] = sign * shared
        by_flow[self.own] += sign * own
        return by_flow.reshape(self.is_open.shape), by_arc


class State(NamedTuple):
    phase: Any
    limits: Any = None
    factor: Any = None
    flow: Any = None
    prices: Any = None
    slack: Any = None
    dual: Any = None
    flattest: Any = None
    typical: float = 1.0
    """The cost of a unit of the present flow, which scales `flattest` and the softness. It forgets an idle big-M."""
    steps: int = 0
    drift: Any = None
    is_due: bool = True
    """Whether a check might find an optimum or a ray."""
    pending: Generator[None, None, "State"] | None = None
    """The rest of a step that has paused in its factorisation."""


@dataclass(frozen=True)
class CommodityBarrier(BulkMethod):
    """The method on a stacked network. It ends at once if a factor takes over `most_work` products for each flow."""

    name: ClassVar[str] = "interior_point"
    block: ClassVar[int] = 1
    takes_any_network: ClassVar[bool] = True
    most_work: float = np.inf
    seeks_ray: bool = False
    """Whether the costs have been dropped, so that the prices themselves tend to a ray if there is no flow."""

    def start(self, work: Work, hint: Hint) -> State:
        from simdflow.methods.serial.commodities.block_laplacian import BlockLaplacian  # It loads Numba.

        network = work.network
        totals = totals_in(work.network)
        size = reach(work)
        arcs = totals.arcs
        count = totals.amounts.size
        prices = totals.by_commodity(0 * network.supply)
        tail, head = (end[::count] // count for end in (network.tail, network.head))
        most_work = self.most_work * size.size + LEAST_WORK
        gain = None if network.gain is None else totals.by_commodity(network.gain)
        is_smooth = size.any() and not isinstance(arcs.curve, Bent)
        factor = (
            BlockLaplacian.planned(work.ops.layout(tail, head, len(prices)), count, most_work, gain)
            if is_smooth
            else None
        )
        if factor is None:
            return State(np.int32(1), flow=0 * size, prices=prices, drift=prices)
        is_open = size > 0
        upper = totals.by_commodity(network.upper)
        own = np.flatnonzero(is_open & (upper < arcs.upper[:, None]))
        shared = np.flatnonzero(is_open.any(axis=1) & (arcs.upper < np.inf))
        constant = np.concatenate([1.0 * ~is_open.ravel(), network.upper[own], arcs.upper[shared]])
        flow = size / (count + 1)
        idle = np.r_[is_open.ravel(), np.ones(own.size + shared.size)]
        softness = SOFTEST * np.r_[0 * size.ravel(), size.ravel()[own], size.max(axis=1)[shared]]
        limits = Limits(is_open, own, shared, constant, idle, softness)
        slack = constant + limits.slacks(flow, _total(flow))
        typical = _typical_cost(work, flow) or 1.0
        dual = idle * typical * np.minimum(np.sqrt(flow[is_open].mean() / slack), flow.max() / slack)
        flattest = FLATTEST / np.where(is_open, size, 1)
        return State(np.int32(0), limits, factor, flow, prices, slack, dual, flattest, typical, 0, prices)

    def phases(self) -> Sequence[Phase]:
        return (_resumed,)

    def estimate(self, work: Work, state: State) -> Estimate:
        is_whole = state.pending is None
        is_due = is_whole and (state.is_due or self.seeks_ray or state.steps % CHECK_EVERY == 0)
        return Estimate(np.nan, np.nan, np.nan, is_due, int(is_whole))

    def answer(self, work: Work, state: State) -> Answer:
        flow = state.flow
        marginal = _slopes(work, state.flow)[1]
        if state.limits is not None:
            marginal = marginal + state.limits.on_flows(state.dual, 1)[1]
            # The barrier leaves a trace of flow on each arc that is not worth using.
            reduced_cost = state.limits.parts(state.dual)[0].reshape(flow.shape)
            is_trace = flow * state.typical * state.flattest < 1e-3 * FLATTEST * reduced_cost
            flow = np.where(is_trace & (flow < work.precision.tol * reach(work)), 0, flow)
        flow = np.clip(flow.ravel(), 0, work.network.upper)
        return answer_of(
            work, flow, state.prices.ravel(), marginal, (state.prices if self.seeks_ray else state.drift).ravel()
        )


def _total(flow: np.ndarray) -> np.ndarray:
    return flow @ np.ones(flow.shape[1])


def _slopes(work: Work, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the marginal costs of the flows, and of the arcs' totals."""
    totals = totals_in(work.network)
    marginal = totals.arcs.cost + totals.arcs.curve.slope(_total(flow))
    return totals.by_commodity(work.network.cost) + marginal[:, None], marginal


def _typical_cost(work: Work, flow: np.ndarray) -> float:
    return float((abs(_slopes(work, flow)[0]) * flow).sum() / flow.sum())


def _resumed(work: Work, state: State, repeat: Repeat) -> State:
    pending = state.pending or _step(work, state)
    try:
        next(pending)
    except StopIteration as end:
        return end.value
    return state._replace(pending=pending)


def _step(work: Work, state: State) -> Generator[None, None, State]:
    from simdflow.methods.serial.commodities.block_laplacian import Weights

    network = work.network
    totals = totals_in(work.network)
    limits = state.limits
    flow, slack, dual = state.flow, state.slack, state.dual

    taken = taken_by_ends(work)

    def tension(prices: np.ndarray) -> np.ndarray:
        return totals.by_commodity(work.ops.map(duals.tension, network.at_ends(prices.ravel()), network.gain))

    def surplus(flow: np.ndarray) -> np.ndarray:
        return totals.by_commodity(network.supply - work.ops.segment_outflow(work.layout, flow.ravel(), taken))

    effort.spend(WORK_A_FLOW * (flow.size + 4000))
    typical = _typical_cost(work, flow) or state.typical
    softness = limits.softness / typical
    stiffness = dual / (slack + softness * dual)
    on_flows, on_totals = limits.on_flows(stiffness, 1)
    curvature = np.nan_to_num(1 / totals.arcs.curve.compliance(_total(flow)))
    weights = Weights.of(limits.is_open / (on_flows + typical * state.flattest), on_totals + curvature)
    yield from state.factor.renewing(weights)
    on_flows, on_totals = limits.on_flows(dual, -1)
    minus_reduced = tension(state.prices) - _slopes(work, flow)[0] + on_totals[:, None] + on_flows
    spare = limits.constant + limits.slacks(flow, _total(flow)) - slack

    unshipped = surplus(flow)

    def newton(wanted: np.ndarray, refinements: int, kept: float) -> tuple[Any, ...]:
        """Solve for the changes, if each slack would widen by so much at its present price.

        The step leaves a share `kept` of each surplus. Where the balances force a flow to 0, the prices stay finite
        only if the surpluses fall no faster than the gap.
        """
        by_flow, by_arc = limits.on_flows(stiffness * (wanted - spare), -1)
        force = minus_reduced + by_flow
        rise = 0
        change = weights.add_product(force, weights.sums * by_arc[:, None])
        for _ in range(1 + refinements):
            rise_across = tension(more := state.factor.solve(surplus(flow + change) - kept * unshipped))
            weights.add_product(rise_across, change)
            force = force + rise_across
            rise = rise + more
        wider = spare + limits.slacks(change, _total(weights.sums * (force + by_arc[:, None])))
        dearer = stiffness * (wanted - wider)
        return change, rise, wider + softness * dearer, dearer

    def lengths(wider: np.ndarray, dearer: np.ndarray) -> list[float]:
        return [1 / max(-np.fmin.reduce(change / now), 1e-9) for change, now in ((wider, slack), (dearer, dual))]

    wider, dearer = newton(-slack, 0, 0)[2:]
    primal, other = np.minimum(lengths(wider, dearer), 1)
    gap = (slack * dual).sum()
    centring = min(max(((slack + primal * wider) * (dual + other * dearer)).sum() / gap, 0) ** 3, 1)
    target = centring * gap / limits.idle.sum() - min(primal, other) ** 0.5 * wider * dearer
    size = typical * flow.sum()
    wanted = np.where(limits.idle, target / dual, 0) - slack
    change, rise, wider, dearer = newton(wanted, int(gap < ROUGH * size), centring)
    primal, other = np.minimum(NEAREST * np.array(lengths(wider, dearer)), 1)
    if curvature.any():
        primal = other = min(primal, other)
    if not np.isfinite(change.sum() + rise.sum() + dearer.sum()):
        return state._replace(phase=np.int32(1))
    slack, dual = slack + primal * wider, dual + other * dearer
    is_due = slack @ dual <= NEAR * work.precision.tol * size or min(primal, other) < STUCK
    return state._replace(
        phase=np.int32(state.steps >= MOST_STEPS), flow=flow + primal * change, prices=state.prices + other * rise,
        slack=slack, dual=dual, steps=state.steps + 1, drift=rise, typical=typical, is_due=is_due,
    )  # fmt: skip
