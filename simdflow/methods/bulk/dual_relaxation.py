"""Dual coordinate ascent, for strictly convex costs: a node's price moves until the node is in balance.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 3.1.2
and 3.2.2. Invariant: each flow is the best one at the prices. No two nodes of one colour are neighbours, so a step
by colours raises the dual. Where neighbours move together, or on old prices, each goes only part of the way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, highest
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import Carried, clip, floor, maximum, minimum, where
from simdflow.methods.bulk.common import duals, sizing
from simdflow.methods.bulk.common.duals import Imbalance, Priced, Prices, Scale, Termination
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work
from simdflow.problems.inputs import Range, require, require_count

ORDERS = ("jacobi", "colours", "asynchronous")
TRIALS = {"newton": 1, "exact": 12}
COLOUR, RELAX, ENDED = range(3)
FIRST_EPSILON = 1e-3  # An arc is given at least this share of the costs' spread as curvature, or no step would ever end
PATIENCE, WAIT = 50, 4  # blocks
GOLDEN = (5**0.5 - 1) / 2


class State(NamedTuple):
    phase: Array
    scale: Scale
    prices: Prices
    heard: Array
    """By node: the offset as its neighbours last saw it, which is out of date in the asynchronous order."""
    colour: Array
    colours: Array
    steps: Array
    row: Estimate
    termination: Termination


@dataclass(frozen=True, kw_only=True)
class DualRelaxation(BulkMethod):
    """Dual coordinate ascent, for strictly convex costs. It is simple, and slows as the curvatures spread.

    Parameters
    ----------
    order : str
        "colours", "jacobi", or on the CPU "asynchronous".
    line_search : str
        "newton" or "exact".
    damping : float
        In the Jacobi and asynchronous orders, the share of the way that a price goes.
    seed : int
        It sets the delays of the asynchronous order.
    """

    name: ClassVar[str] = "dual_relaxation"
    takes_any_network: ClassVar[bool] = True
    takes_gains: ClassVar[bool] = True
    order: str = "colours"
    line_search: str = "newton"
    damping: float = 0.7
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.order in ORDERS, "order", self.order, f"one of {', '.join(ORDERS)}")
        require(self.line_search in tuple(TRIALS), "line_search", self.line_search, '"newton" or "exact"')
        require_count("seed", self.seed, 0, 2**31 - 1)

    def ranges(self) -> dict[str, Range]:
        return {"damping": Range(lambda share: (share > 0) & (share < 1), "a number between 0 and 1")}

    def start(self, work: Work, hint: Hint) -> State:
        scale, level = sizing.measured(work)
        is_flat = scale.own < 1e-6 * FIRST_EPSILON * scale.spread
        epsilon = where(is_flat | (scale.own == 0), FIRST_EPSILON * where(scale.spread > 0, scale.spread, 1), scale.own)
        prices = Prices(work.nodes.permitted(sizing.guessed(hint, scale, level)), level.offset, epsilon)
        zero, count = work.scalar(0), work.scalar(0, np.int32)
        colour, colours, phase = 0 * level.offset, zero + 1, count + RELAX
        if self.order == "colours" and work.is_bipartite:
            colour, colours = where(work.is_tail, 0, colour + 1), zero + 2
        elif self.order == "colours":
            colour, colours, phase = colour - 1, zero, count + COLOUR
        row = Estimate(zero, zero - np.inf, zero + 1, work.scalar(False, bool))
        return State(phase, scale, prices, level.offset, colour, colours, zero, row, Termination.opened(work))

    def resumed(self, work: Work, state: State, hint: Hint) -> State:
        scale = state.scale._replace(own=sizing.own_epsilon(work, state.scale.amount))
        phase = where((state.colour < 0).any(), COLOUR, 0 * state.phase + RELAX)
        return state._replace(
            phase=phase,
            scale=scale,
            prices=state.prices._replace(epsilon=scale.own),
            termination=Termination.opened(work),
        )

    def phases(self) -> Sequence[Phase]:
        return _colour, self._relax

    def _relax(self, work: Work, state: State, repeat: Repeat) -> State:
        def step(now: State) -> State:
            offset, colour = now.prices.offset, now.steps - floor(now.steps / now.colours) * now.colours
            moves, share, heard = now.colour == colour, 1.0 if self.order == "colours" else self.damping, offset
            if self.order == "asynchronous":
                moves, heard = _drawn(work, now.steps + self.seed, 1) < 0.7, now.heard
                heard = where(_drawn(work, now.steps + self.seed, 2) < 0.5, offset, heard)
            rise = _balancing_rise(work, now, heard, self.line_search)
            is_stopped = rise == -now.prices.whole
            prices = now.prices.raised(where(moves, where(is_stopped, rise, share * rise), 0))
            return now._replace(prices=prices, heard=heard, steps=now.steps + 1)

        state = repeat(step, state)
        prices, scale = state.prices, state.scale
        outflow, conjugate = work.ops.to_nodes(_flow_and_conjugate, work.layout, duals.priced(work, scale, prices))
        shipped = work.nodes.inverse_slope(prices.whole, outflow)
        residual = Imbalance.of(work, scale, shipped, shipped - outflow).largest
        termination = state.termination.after(where(residual == residual, residual, np.inf), WAIT)
        values = ((prices.whole * amounts - conjugate).sum() for amounts in (shipped, outflow))
        is_long = duals.has_long_offsets(work, scale, prices)
        later = duals.chosen(is_long, duals.absorbed(work, scale, prices, prices.epsilon), prices)
        return state._replace(
            phase=where(
                termination.is_stalled(PATIENCE + 2 * shipped.shape[0], growth=0.25)
                | (termination.bar < 1e-3 * work.precision.tol),
                ENDED,
                state.phase,
            ),
            prices=later,
            heard=state.heard + (later.offset - prices.offset),
            row=duals.estimate(scale, prices, *values, residual, termination.is_due),  # type: ignore[call-arg]
            termination=termination,
        )

    def estimate(self, work: Work, state: State) -> Estimate:
        return state.row

    def answer(self, work: Work, state: State) -> Answer:
        return duals.answer(work, state.scale, state.prices, state.prices.whole, state.termination.checks)


def _drawn(work: Work, step: Array, stream: int) -> Array:
    """A pseudo-random number from 0 to 1 for each node, which changes from step to step."""
    node = work.ops.xp.arange(work.network.supply.shape[0]).astype(step.dtype)
    value = (node + 1) * GOLDEN
    value = (value - floor(value) + stream) * (97 + step * 2**0.5)  # with GOLDEN here, node 0 would never change
    return value - floor(value)


def _colour(work: Work, state: State, repeat: Repeat) -> State:
    """A node takes the next colour once it outranks all its neighbours that have none."""
    ops, network = work.ops, work.network
    rank = ops.xp.argsort(_drawn(work, work.scalar(0), 0)).astype(np.int32)

    def step(carried: Carried) -> Carried:
        colour, count = carried
        (rival,) = ops.to_nodes(_rivals, work.layout, network.at_ends(where(colour < 0, rank, -1)), how="max")
        return where((colour < 0) & (rank > rival), count, colour), count + (colour < 0).any()

    colour, count = repeat(step, (state.colour, state.colours))
    return state._replace(phase=where((colour < 0).any(), state.phase, RELAX), colour=colour, colours=maximum(count, 1))


def _balancing_rise(work: Work, state: State, heard: Array, line_search: str) -> Array:
    """The rise that would balance each node alone, with its neighbours at the offsets `heard`."""
    network, scale, prices, price = work.network, state.scale, state.prices, state.prices.whole
    operand, lead = duals.priced(work, scale, prices._replace(offset=heard)), prices.offset - heard
    least = scale.amount * minimum(state.row.residual, 1)
    ids = network.at_ends(work.ops.xp.arange(price.shape[0], dtype=np.int32))

    def at(rise: Array) -> tuple[Array, ...]:
        return work.ops.to_nodes(_if_alone, work.layout, operand, network.at_ends(lead + rise), ids, least)

    def lack_of(rise: Array, outflow: Array) -> Array:
        """The node's surplus. It falls as the price rises, and is also 0 wherever a node with a range may rest."""
        return work.nodes.proximal_step(outflow, price + rise, fallback) - outflow

    outflow, free, every = at(0 * price)
    fallback = where((every > 0) & (every < np.inf), every, scale.amount / prices.epsilon)
    lack, zeros = lack_of(0 * price, outflow), 0 * price
    reach = maximum(scale.spread, highest(abs(price))) + 4 * prices.epsilon
    first = clip(lack / where((free > 0) & (free < np.inf), free, fallback), -reach, reach)

    def narrowed(carried: Carried) -> Carried:
        """Takes Newton's step from the last trial, if that falls inside the bracket round the root."""
        trial, short, short_lack, long, long_lack = carried
        outflow, free, _ = at(trial)
        found = lack_of(trial, outflow)
        is_short = found * lack >= 0
        short, short_lack = where(is_short, trial, short), where(is_short, found, short_lack)
        long, long_lack = where(is_short, long, trial), where(is_short, long_lack, found)
        secant = short + (long - short) * (short_lack / (short_lack - long_lack))
        secant = where(abs(secant) < np.inf, secant, (short + long) / 2)
        otherwise, newton = where(long == 0, clip(4 * short, -reach, reach), secant), trial + found / free
        is_inside = ((newton - short) * lack >= 0) & (abs(newton) < where(long == 0, reach, abs(long)))
        return where(found == 0, trial, where(is_inside, newton, otherwise)), short, short_lack, long, long_lack

    _, short, short_lack, long, long_lack = work.ops.loop(
        TRIALS[line_search], narrowed, (first, zeros, lack, zeros, zeros)
    )
    share = short_lack / (short_lack - long_lack)
    rise = where((long == 0) | ~(share >= 0), short, short + (long - short) * minimum(share, 1))
    if work.nodes.is_elastic:
        outflow = at(-price)[0]
        may_rest = work.nodes.rests_at(outflow)
        rise = where(may_rest, -price, work.nodes.permitted(price + rise) - price)
    return where(scale.closed == 0, rise, 0)


def _rivals(rank: AtEnds) -> tuple[AtEnds]:
    is_loop = rank.tail == rank.head
    return (AtEnds(where(is_loop, -1, rank.head), where(is_loop, -1, rank.tail)),)


def _if_alone(operand: Priced, rise: AtEnds, ids: AtEnds, least: Array) -> tuple[AtEnds, ...]:
    """At each end, were only its own price to rise: the outflow, and the compliance, while free and regardless."""
    (arc, minus_reduced), sides = operand.read(), []
    joins, gain = ids.tail != ids.head, operand.gain
    takes = (1, -1) if gain is None else (where(joins, 1, 1 - gain), where(joins, -gain, 0))
    for taken, change in zip(takes, rise, strict=True):
        flow, counts = arc.best_flow(minus_reduced + taken * change), joins if gain is None else taken != 0
        # At a flow of 0, the compliance of a power is 0 or infinite.
        compliance = taken * taken * arc.curve.compliance(where(abs(flow) < least, least, flow))
        compliances = where((flow > arc.lower) & (flow < arc.upper), compliance, 0), compliance
        moves = counts & (arc.lower < arc.upper)
        sides.append((where(counts, taken * flow, 0), *(where(moves, one, 0) for one in compliances)))
    return tuple(AtEnds(*pair) for pair in zip(*sides, strict=True))


def _flow_and_conjugate(operand: Priced) -> tuple[AtEnds, ...]:
    arc, minus_reduced = operand.read()
    flow = arc.best_flow(minus_reduced)
    return *duals.to_both_ends(flow, operand.gain), AtEnds(arc.conjugate(minus_reduced, flow), None)
