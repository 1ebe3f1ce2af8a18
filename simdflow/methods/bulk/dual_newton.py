"""Semismooth Newton's method on the prices, for strictly convex costs.

Source: the dual of Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", (53). Its
gradient is the surplus g, and its curvature is the Laplacian L of the inverse curvatures of the arcs strictly between
their bounds. A step solves (L + diag(|g|/radius)) d = g roughly, by conjugate gradients. By the maximum principle no
price then moves by more than the radius, and the damping vanishes as fast as the surplus does.

Invariant: the dual rises with every step at one ε. Between stages, prices follow the tangent of the path of optima. A
node with a range stops at price 0, and is left out of the system while its range would take its flow. With gains, L is
A W A' for the arcs' columns A, and the radius is only a guide. Where flows scale, a row-action sweep follows each step,
since the dual is blind to tiny nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Numbers, Operand, highest
from simdflow.costs.family import SettledArcs
from simdflow.kernels.laplacian import Iterate, System
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, sqrt, times, where
from simdflow.methods.bulk.common import conclusion, duals, relaxing, sizing
from simdflow.methods.bulk.common.duals import Imbalance, Priced, Prices, Scale, Termination, chosen
from simdflow.methods.bulk.common.line_search import MOST_TRIALS, Search
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work
from simdflow.problems.inputs import require

TRY, SOLVE, PREDICT, RELAX, ENDED = range(5)
# The first ε, as a share of the costs' spread, and the factor by which each stage lowers it.
FIRST_EPSILON, FACTOR = 1 / 20, 5
ACCURACY = 0.05  # the loosest relative accuracy of a linear solve
WIDEST_MARGIN = 0.01  # of a typical flow
# Outside transport, the margin is this share of the mean surplus, and a weight fades over this many margins.
MARGIN, FADING = 1, 100
LEAST_PUSH = 0.1  # a node with under this share of the mean surplus moves less than the radius
MOST_CG_STEPS = 2000
PATIENCE, WAIT = 300, 8  # steps without progress until it gives up, and between searches for a cut

Margined = tuple[Priced, Array, Operand]
"""With the margin, and the distance at which a fading weight ends."""


class Point(NamedTuple):
    prices: Prices
    outflow: Array
    diagonal: Array
    conjugate: Array
    """By tail."""
    margin: Array
    """An arc this near to leaving its bound counts as free. Otherwise steps would zigzag across its bend.

    Outside transport its weight fades with the distance, and flow need not spread across a grid one arc a step.
    """


class State(NamedTuple):
    phase: Array
    scale: Scale
    point: Point
    imbalance: Imbalance
    radius: Array
    damping: Array
    is_free: Array
    held_step: Array
    """Of the nodes that are not free."""
    solve: Iterate
    search: Search
    epsilon: Array
    """If positive, the trial has this ε and no offsets, and is accepted whatever its dual."""
    termination: Termination


@dataclass(frozen=True, kw_only=True)
class DualNewton(BulkMethod):
    """Newton's method on the prices. It wins on quadratic costs, small entropy weights and tight tolerances.

    Parameters
    ----------
    preconditioner : str, optional
        "diagonal", or None for the back end's own, which is multilevel or an approximate Cholesky factor.
    """

    name: ClassVar[str] = "dual_newton"
    block: ClassVar[int] = 1
    takes_any_network: ClassVar[bool] = True
    takes_gains: ClassVar[bool] = True
    preconditioner: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.preconditioner in (None, "diagonal"), "preconditioner", self.preconditioner, '"diagonal" or None')

    def start(self, work: Work, hint: Hint) -> State:
        scale, prices = sizing.start(work, hint, FIRST_EPSILON)
        return _opened(work, scale, prices, 3 * prices.epsilon, work.scalar(False, bool))

    def resumed(self, work: Work, state: State, hint: Hint) -> State:
        scale, prices = state.scale._replace(own=sizing.own_epsilon(work, state.scale.amount)), state.point.prices
        # A spread far above the prices comes from unused costs, and would keep ε from falling.
        scale = scale._replace(spread=minimum(scale.spread, 1e6 * maximum(highest(abs(prices.whole)), scale.own)))
        radius = maximum(state.radius, 3 * scale.own)
        return _opened(work, scale, prices._replace(epsilon=scale.own), radius, state.solve.is_hard)

    def phases(self) -> Sequence[Phase]:
        return _try, self._solve, _predict, _relax

    def _solve(self, work: Work, state: State, repeat: Repeat) -> State:
        network, point = work.network, state.point
        operand = _operand(work, state.scale, point.prices, point.margin)
        system = System(work.layout, _weight, operand, point.diagonal, state.damping, state.is_free, network.gain)
        solve = work.ops.solve_laplacian(system, state.solve, self.preconditioner is None)
        is_over = solve.is_done | (solve.steps >= min(MOST_CG_STEPS, 50 + 4 * network.supply.shape[0]))
        state = state._replace(
            phase=where(is_over, TRY, state.phase), solve=solve, termination=state.termination.unheard()
        )
        if not work.nodes.is_elastic:
            return state
        # A node at price 0 that the step would take the wrong way is held too, and the rest are solved again.
        surplus = work.nodes.inverse_slope(point.prices.whole, point.outflow) - point.outflow
        is_wrong = work.nodes.has_kink() & (point.prices.whole == 0) & (solve.solution * surplus < 0)
        again = _with_system(state._replace(is_free=state.is_free & ~is_wrong), surplus, state.radius, ACCURACY)
        return chosen(
            is_over & is_wrong.any() & (state.epsilon == 0), again._replace(phase=0 * state.phase + SOLVE), state
        )

    def estimate(self, work: Work, state: State) -> Estimate:
        point = state.point
        price = point.prices.whole
        dual = (price * work.nodes.inverse_slope(price, point.outflow) - point.conjugate).sum()
        objective = (price * point.outflow - point.conjugate).sum()
        return duals.estimate(
            state.scale, point.prices, dual, objective, state.imbalance.largest, state.termination.is_due
        )

    def at_limit(self, work: Work, state: State) -> State:
        if not work.is_bipartite:
            return state
        prices = conclusion.at_own_weight(work, state.scale, state.point.prices)
        return state._replace(point=state.point._replace(prices=prices))

    def answer(self, work: Work, state: State) -> Answer:
        prices = state.point.prices
        return duals.answer(work, state.scale, prices, prices.whole, state.termination.checks)


def _opened(work: Work, scale: Scale, prices: Prices, radius: Array, is_hard: Array) -> State:
    zeros, zero = work.ops.xp.zeros_like(prices.base), work.scalar(0)
    phase, solve = work.scalar(TRY, np.int32), Iterate.opened(zeros, zeros, zero, is_hard)
    return State(
        phase, scale, Point(prices, zeros, zeros, zeros, zero), Imbalance(zero + 1, zero + 1), radius, zeros,
        zeros == 0, zeros, solve, Search.opened(zero, phase), prices.epsilon, Termination.opened(work),
    )  # fmt: skip


def _evaluated(work: Work, state: State, prices: Prices) -> Point:
    old = state.point
    surplus = work.nodes.inverse_slope(old.prices.whole, old.outflow) - old.outflow
    margin = minimum(highest(abs(surplus)), WIDEST_MARGIN * state.scale.amount)
    if not work.is_bipartite:
        margin = MARGIN * sqrt((surplus * surplus).sum() / max(surplus.shape[0], 1))
    operand = _operand(work, state.scale, prices, margin)
    outflow, diagonal, conjugate = work.ops.to_nodes(_terms, work.layout, operand)
    return Point(prices, outflow, diagonal, conjugate, margin)


def _step(work: Work, state: State) -> tuple[Prices, Array, Array]:
    """The prices to try, and the way in which they move at the start of the step, and at this length."""
    prices, outflow, *_ = state.point
    way = state.solve.solution + state.held_step
    if not work.nodes.is_elastic:
        return prices.raised(state.search.length * way), way, way
    price, is_ranged = prices.whole, work.nodes.has_kink()
    side = where(price == 0, work.nodes.inverse_slope(price, outflow) - outflow, price)
    way = where(is_ranged & (price == 0) & ~(way * side > 0), 0, way)
    is_stopped = is_ranged & ((price + state.search.length * way) * side <= 0)
    return (
        prices.raised(where(is_stopped, -price, state.search.length * way)),
        way,
        where(is_stopped & state.is_free, 0, way),
    )


def _gain(work: Work, old: Point, new: Point) -> tuple[Array, Array]:
    """The rise in the dual, and its rounding."""
    before, after = (
        work.nodes.conjugate(
            point.prices.base, point.prices.offset, work.nodes.inverse_slope(point.prices.whole, point.outflow)
        )
        for point in (old, new)
    )
    rounding = float(np.finfo(before.dtype).eps) * (abs(old.conjugate) + abs(before)).sum()
    return ((after - before) - (new.conjugate - old.conjugate)).sum(), rounding


def _is_finite(point: Point) -> Array:
    return abs(point.outflow).sum() + point.diagonal.sum() < np.inf


def _try(work: Work, state: State, repeat: Repeat) -> State:
    """Takes the step, or else chooses another length for it."""
    old, length, is_jump = state.point, state.search.length, state.epsilon > 0
    trial, first_way, way = _step(work, state)

    def jumped(trial: Prices) -> Prices:
        return chosen(is_jump, duals.absorbed(work, state.scale, trial, state.epsilon), trial)

    new = _evaluated(work, state, work.ops.loop(1, jumped, trial, lambda _: ~is_jump))

    shipped = work.nodes.inverse_slope(old.prices.whole, old.outflow)
    first_slope, slope = (first_way * (shipped - old.outflow)).sum(), (way * (shipped - new.outflow)).sum()
    gain, rounding = _gain(work, old, new)
    is_faint = length * first_slope < 100 * rounding
    search, will_do = state.search.after(gain, slope, first_slope, is_faint, work.network.curve.scales)
    is_kept = _is_finite(new) & (is_jump | will_do | ~(first_slope > 0))

    longest, epsilon = length * highest(abs(where(state.is_free, first_way, 0))), new.prices.epsilon
    radius = where(
        length < 1,
        maximum(2 * longest, state.radius / 16),
        state.radius * where(slope > -0.3 * first_slope, 4, work.scalar(1)),
    )
    radius = minimum(radius, 1e6 * maximum(longest, epsilon))
    radius = where(
        is_jump, maximum(state.radius * epsilon / old.prices.epsilon, epsilon), maximum(radius, 1e-3 * epsilon)
    )
    onward = state._replace(point=new, radius=radius, termination=state.termination.unheard())
    onward = onward._replace(phase=work.scalar(RELAX, np.int32)) if _relaxes(work) else _next(work, onward)
    retried = state._replace(
        search=chosen(is_jump, search._replace(length=length / 4), search),
        epsilon=where(is_jump, sqrt(state.epsilon * old.prices.epsilon), state.epsilon),
        termination=chosen(
            search.trials > MOST_TRIALS,
            state.termination.after(state.termination.error, WAIT),
            state.termination.unheard(),
        ),
    )
    retried = retried._replace(phase=where(retried.termination.is_stalled(PATIENCE), ENDED, state.phase))
    return chosen(is_kept, onward, retried)


def _relaxes(work: Work) -> bool:
    return work.network.curve.scales and work.is_bipartite


def _relax(work: Work, state: State, repeat: Repeat) -> State:
    if not _relaxes(work):
        return state
    old = state.point
    found = relaxing.sweep(work, state.scale, old.prices, 0.0, 1.0)
    new = _evaluated(work, state, old.prices.raised(found.tail_rise + found.head_rise))
    gain, rounding = _gain(work, old, new)
    return _next(work, state._replace(point=chosen(_is_finite(new) & (gain >= -100 * rounding), new, old)))


def _next(work: Work, state: State) -> State:
    """Sets up what follows a newly accepted point."""
    network, scale, (prices, outflow, diagonal, *_) = work.network, state.scale, state.point
    shipped = work.nodes.inverse_slope(prices.whole, outflow)
    imbalance = Imbalance.of(work, scale, shipped, shipped - outflow)
    epsilon, error = duals.stage(work, scale, prices, imbalance, FACTOR, is_thorough=True)
    # Steps far larger than ε show that the continuation began with too small an ε for these costs.
    fitting = state.radius / (100 * max(network.num_arcs / max(network.supply.shape[0], 1), 1))
    epsilon = where(
        (fitting > 1e4 * prices.epsilon)
        & (highest(abs(state.solve.solution)) * 16 > state.radius)
        & (imbalance.share > work.precision.tol),
        fitting,
        epsilon,
    )
    termination, is_long = state.termination.after(error, WAIT), duals.has_long_offsets(work, scale, prices)
    is_free, held_step = scale.closed == 0, 0 * outflow
    if work.nodes.is_elastic:
        is_held = work.nodes.rests_at(outflow - (diagonal + abs(shipped - outflow) / state.radius) * prices.whole)
        is_free, held_step = (
            is_free & ~is_held,
            where(is_held & ~is_long & (epsilon == prices.epsilon), -prices.whole, 0),
        )
    accuracy = minimum(ACCURACY, sqrt(maximum(imbalance.largest, 1e-4)))
    state = _with_system(state._replace(is_free=is_free), _pressing(work, shipped, state.point), state.radius, accuracy)
    phase = where(epsilon != prices.epsilon, PREDICT, where(is_long, TRY, work.scalar(SOLVE, np.int32)))
    return state._replace(
        phase=where(termination.is_stalled(PATIENCE), ENDED, phase),
        imbalance=imbalance,
        held_step=held_step,
        search=Search.opened(work.scalar(0), phase),
        epsilon=where((epsilon != prices.epsilon) | is_long, epsilon, 0),
        termination=termination,
    )


def _pressing(work: Work, shipped: Array, point: Point) -> Array:
    """The surplus, except where it is only round-off and no arc can take it. That node's price would drift for ever."""
    surplus = shipped - point.outflow
    if work.is_bipartite:
        return surplus
    rounding = 4 * float(np.finfo(surplus.dtype).eps) * highest(abs(shipped))
    limit = where(shipped == 0, rounding, minimum(rounding, work.precision.tol**0.5 / 4 * abs(shipped)))
    return where((point.diagonal == 0) & (abs(surplus) <= limit), 0, surplus)


def _with_system(state: State, right_side: Array, radius: Array, accuracy: Numbers) -> State:
    diagonal, right_side = state.point.diagonal, where(state.is_free, right_side, 0)
    push = abs(right_side)
    push = maximum(push, LEAST_PUSH * push.sum() / max(push.shape[0], 1))
    damping = push / radius + 16 * float(np.finfo(diagonal.dtype).eps) * diagonal
    solve = Iterate.opened(right_side, diagonal + damping, accuracy, state.solve.is_hard)
    return state._replace(damping=damping, solve=solve)


def _predict(work: Work, state: State, repeat: Repeat) -> State:
    """Sets up the change of prices that keeps the flows as they are at the next ε, to first order."""
    point = state.point
    operand = _operand(work, state.scale, point.prices, point.margin * work.is_bipartite)
    (change,) = work.ops.to_nodes(_loosened, work.layout, operand, state.epsilon)
    state = _with_system(state, -change, 1e3 * maximum(state.radius, point.prices.epsilon), work.scalar(ACCURACY / 10))
    return state._replace(phase=work.scalar(SOLVE, np.int32), termination=state.termination.unheard())


def _operand(work: Work, scale: Scale, prices: Prices, margin: Array) -> Margined:
    return duals.priced(work, scale, prices), margin, None if work.is_bipartite else FADING * margin


def _read(operand: Margined) -> tuple[SettledArcs, Array, Array, Array]:
    """The arc, minus its reduced cost, its flow, and its weight in the Laplacian."""
    (arc, minus_reduced), margin = operand[0].read(), operand[1]
    free = arc.curve.inverse_slope(minus_reduced)
    flow = clip(free, arc.lower, arc.upper)
    gap = abs(free - flow)
    if operand[2] is None:
        weight = arc.curve.compliance(flow)
    else:
        share = where(gap == 0, 1, margin / (margin + gap))
        # Near a flow of 0, a power's curvature says nothing of a step as long as the margin.
        weight, margin = share * share * arc.curve.compliance(where(abs(flow) < margin, margin, flow)), operand[2]
    return arc, minus_reduced, flow, where((gap <= margin) & (arc.lower < arc.upper), weight, 0)


def _terms(operand: Margined) -> tuple[AtEnds, ...]:
    (arc, minus_reduced, flow, weight), gain = _read(operand), operand[0].gain
    weights = AtEnds(weight, times(times(weight, gain), gain))
    return *duals.to_both_ends(flow, gain), weights, AtEnds(arc.conjugate(minus_reduced, flow), None)


def _weight(operand: Margined) -> Array:
    return _read(operand)[3]


def _loosened(operand: Margined, epsilon: Array) -> tuple[AtEnds]:
    (arc, _, flow, weight), later = _read(operand), operand[0]._replace(epsilon=epsilon).read()[0]
    change = weight * (arc.curve.slope(flow) - later.curve.slope(flow))
    return duals.to_both_ends(change, operand[0].gain)
