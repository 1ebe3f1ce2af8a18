"""A primal-dual interior point method, for linear and convex costs, with an exact finish.

Source: Mehrotra, "On the Implementation of a Primal-Dual Interior Point Method". Each step solves one weighted
Laplacian twice, by conjugate gradients: roughly to predict how far μ can fall, and then to correct.

Invariant: every flow is within its bounds, and every multiplier is positive. The surpluses fall in step with μ, so the
prices stay bounded even where no flow is strictly within all bounds. With no feasible flow they drift along a ray.

Departures: a step goes some way past the first bound that it meets, and the few arcs in its way stop short. That halves
the steps on large networks. The centre of the optimal flows sends flow round each cycle that costs nothing, so where
there may be one, a second solve takes that flow away.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, highest
from simdflow.costs.family import Arcs
from simdflow.costs.quadratic import Linear
from simdflow.kernels import laplacian
from simdflow.kernels.base import Backend
from simdflow.kernels.laplacian import Iterate
from simdflow.kernels.multilevel import Hierarchy
from simdflow.kernels.rules import clip, exp, floor, maximum, minimum, same, sqrt, where
from simdflow.methods.bulk.common import barrier, crossover, free_cycles, rays
from simdflow.methods.bulk.common.barrier import Barrier, Change, Point, Sizes
from simdflow.methods.bulk.common.crossover import Guess, Offer
from simdflow.methods.bulk.common.duals import chosen
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work

OPEN, NEWTON, SOLVE, CROSS_OVER, HALVE, OFFER, ENDED = range(7)
OVERREACH = 4.0  # times the step to the first bound
PREDICTOR_STEPS, MOST_CG_STEPS = 12, 1500
ROUGH, FINE = 1e-2, 1e-3  # the errors of the two solves, in energy, as shares of the complementarity for each node
PATIENCE, MOST_STEPS = 20, 250  # Newton steps without progress, and in all
PROGRESS = 0.8  # of the error. Along a chain of stores, such as a year of hours, it takes dozens of steps to halve
MOST_TRIES = 14  # of the crossover


class Figures(NamedTuple):
    """How far the present point is from the optimum."""

    mu: Array
    gap: Array
    """The complementarity."""
    objective: Array
    terms: Array
    """The sum of the objective's absolute terms."""
    residual: Array
    dual_error: Array
    """What the multipliers' failure to match the reduced costs adds to the gap."""
    price: Array
    """A typical price or marginal cost, where the flow is."""
    stiffness: Array


class Newton(NamedTuple):
    """The system of one step, and its solution so far."""

    system: laplacian.Preconditioned
    predicted: Array
    share: Array
    target: Array
    solve: Iterate


class Progress(NamedTuple):
    first_mu: Array
    least_mu: Array
    best: Array
    idle: Array
    """Newton steps since the error last fell to `PROGRESS` of its best, or μ fell eightfold."""
    tries: Array
    steps: Array
    first_surplus: Array
    level: Array
    """The share of the first surplus that this step aims for."""
    length: Array
    """Of the last step."""


class State(NamedTuple):
    phase: Array
    arcs: Arcs
    """Those being solved for, with no curve. They differ from the network's while it `is_tidying`."""
    is_tidying: Array
    share: Array
    """Of their sizes, by which the flows start off their bounds: 1 is a cold start, and 0 goes by their imbalance."""
    sizes: Sizes
    point: Point
    prices: Array
    figures: Figures
    newton: Newton
    progress: Progress
    offer: Offer
    is_due: Array

    def aimed(self, gap: Array, share: Array) -> "State":
        """A warm start that is to open with this complementarity."""
        return self._replace(share=share, figures=self.figures._replace(gap=gap))

    def solution(self, ops: Backend) -> tuple[Array, Array]:
        """The flow and the prices."""
        is_near = self.offer.error < 1e3
        return ops.map(where, is_near, self.offer.flow, self.point.flow), where(is_near, self.offer.prices, self.prices)


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(BulkMethod):
    """The interior point method. Its steps are few on any network, so it suits a GPU.

    It takes linear and convex costs, and gains. Whole-number data get the exact optimum.
    """

    name: ClassVar[str] = "interior_point"
    block: ClassVar[int] = 1
    takes_gains: ClassVar[bool] = True

    def start(self, work: Work, hint: Hint) -> State:
        network, zero, count, no = work.network, work.scalar(0), work.scalar(0, np.int32), work.scalar(False, bool)
        zeros, is_warm = work.ops.xp.zeros_like(network.supply), hint.flow is not None
        flow = hint.flow if is_warm else work.ops.map(clip, zero, network.lower, network.upper)
        prices = hint.prices if is_warm else zeros
        system = laplacian.Preconditioned(flow, zeros, Hierarchy.blank(work.ops, work.layout, zeros, network.gain))
        return State(
            count + (OPEN if network.num_arcs else ENDED), network.arcs._replace(curve=None), no, zero + (not is_warm),
            Sizes(flow, zeros, zero, zero, no, no), Point(flow, flow, flow), prices, Figures(*[zero] * 8),
            Newton(system, zeros, zero, zero, Iterate.opened(zeros, zeros, zero, no)),
            Progress(zero, zero, zero, count, count, count, zeros, zero, zero),
            Offer(flow, prices, zero + np.inf, zero, no), no,
        )  # fmt: skip

    def phases(self) -> Sequence[Phase]:
        return [on_own_arcs(phase) for phase in (_open, _newton, _solve, _cross_over, _halve, _offer)]

    def estimate(self, work: Work, state: State) -> Estimate:
        figures = state.figures
        return Estimate(figures.objective, -np.inf, where(state.is_tidying, 0, figures.residual), state.is_due)

    def answer(self, work: Work, state: State) -> Answer:
        if work.network.gain is None:
            nodes = rays.best_level_set(work, state.prices)
        else:
            nodes = rays.ray_from(work, state.newton.solve.solution, state.progress.steps)
        flow, prices = state.solution(work.ops)
        return Answer(work.ops.map(clip, flow, work.network.lower, work.network.upper), prices, nodes, work.scalar(0))


def on_own_arcs(phase: Phase) -> Phase:
    def run(work: Work, state: State, repeat: Repeat) -> State:
        (cost, _, lower, upper), state = state.arcs, state._replace(is_due=state.is_due & False)
        own = work._replace(network=work.network._replace(cost=cost, lower=lower, upper=upper))
        return phase(own, state, repeat) if work.network.num_arcs else state

    return run


def _barrier(work: Work, state: State) -> Barrier:
    network, sizes, figures = work.network, state.sizes, state.figures
    dearest = sizes.price / float(np.finfo(state.prices.dtype).eps) ** 1.5
    scalars = figures.mu, sizes.amount, figures.price, figures.stiffness, dearest
    return Barrier(network.arcs, network.gain, sizes.by_arc, state.point, network.at_ends(state.prices), *scalars)


def _stiffness(work: Work, state: State, is_creeping: Array) -> Array:
    """With gains it is larger, as no forest makes up for a step's rounding. It gives way if it holds flow back."""
    eps, amount = float(np.finfo(state.prices.dtype).eps), state.sizes.amount
    if work.network.gain is None:
        return 16 * eps / amount
    last = where(state.progress.steps == 0, 4 * eps**0.5 / amount, state.figures.stiffness)
    return maximum(where(is_creeping, last / 2, last), max(2048 * eps, 2.0**-24) / amount)


def _open(work: Work, state: State, repeat: Repeat) -> State:
    return open_at(work, state, *barrier.sizes_of(work))


def open_at(work: Work, state: State, sizes: Sizes, flow: Array, margin: Array) -> State:
    """The first point, for a problem of these sizes. A warm start is pushed off its bounds by about its imbalance."""
    ops = work.ops
    surplus, throughput = crossover.surplus_of(work, state.point.flow)
    share = sqrt(abs(surplus).sum() / throughput.sum())
    share = where(state.share > 0, state.share, where(share < 0.3, maximum(share, 0.01), 1))
    is_aimed, prices = (share < 1) & (state.figures.gap > 0), where(share < 1, state.prices, 0)
    mu = where(is_aimed, state.figures.gap / ops.total(same, sizes.by_arc), sizes.price * share * share)
    flow = ops.map(where, share < 1, state.point.flow, flow)
    state = state._replace(
        sizes=sizes, prices=prices, point=Point(flow, flow, flow), figures=state.figures._replace(mu=mu)
    )
    zero, count = work.scalar(0), work.scalar(0, np.int32)
    return state._replace(
        phase=count + NEWTON,
        point=ops.map(barrier.centred, _barrier(work, state), margin * share),
        progress=Progress(mu, mu, zero + np.inf, count, count, count, 0 * prices, zero + 1, zero),
    )


def _lengths(work: Work, state: State, change: Change) -> tuple[Array, Array]:
    """The lengths of the steps in the flows and in the prices. A curved cost ties the two together."""
    blocks = work.ops.total(barrier.blocking, _barrier(work, state), change, how="max")
    primal, dual = (OVERREACH / maximum(one, OVERREACH) for one in blocks)
    return (primal, dual) if isinstance(work.network.curve, Linear) else (minimum(primal, dual), minimum(primal, dual))


def _stepped(work: Work, state: State) -> State:
    ends, newton, is_first = work.network.at_ends, state.newton, state.progress.steps == 0
    rise = newton.system.smoothed(newton.solve)
    change = Change(ends(rise), newton.target, ends(newton.predicted), newton.share)
    primal, dual = _lengths(work, state, change)
    point = work.ops.map(_moved_unless, is_first, _barrier(work, state), change, primal, dual)
    progress = state.progress._replace(length=minimum(primal, dual))
    return state._replace(progress=progress, point=point, prices=state.prices + where(is_first, 0, dual * rise))


def _moved_unless(test: Array, operand: Barrier, change: Change, primal: Array, dual: Array) -> Point:
    pairs = zip(operand.point, operand.moved(change, primal, dual), strict=True)
    return Point(*(where(test, old, new) for old, new in pairs))


def _measured(work: Work, state: State) -> tuple[State, Array, Array]:
    """Gives the state with new figures; and by node, the surplus and the sum of its absolute terms."""
    ops, network, sizes, tiny = work.ops, work.network, state.sizes, float(np.finfo(state.prices.dtype).tiny)
    surplus, throughput = crossover.surplus_of(work, state.point.flow)
    carried, prices = throughput.sum() + tiny, state.prices
    if network.gain is None:  # prices keep the most digits where they are near 0
        prices = prices - (throughput * prices).sum() / carried
    gap, weight, objective, terms, miss = ops.total(barrier.measures, _barrier(work, state))
    mu = where(gap > 0, gap / weight, where(state.progress.steps == 0, 1, work.scalar(0.01)) * state.figures.mu)
    price = maximum(
        maximum(minimum((throughput * abs(prices)).sum() / carried, sizes.price), (terms + gap) / carried), mu
    )
    objective = where(state.is_tidying, state.figures.objective, objective)
    stiffness = _stiffness(work, state, (state.progress.tries > 1) & (miss > 2 * gap))
    figures = Figures(mu, gap, objective, terms, highest(abs(surplus)) / sizes.amount, miss, price, stiffness)

    old, error = state.progress, mu / state.progress.first_mu + abs(surplus).sum() / (carried + sizes.amount)
    is_better, is_closer = error < PROGRESS * old.best, (mu < old.least_mu / 8) & (gap > work.precision.tol * terms)
    progress = old._replace(
        best=where(is_better, error, old.best),
        first_mu=maximum(old.first_mu, mu),
        least_mu=where(is_closer, mu, old.least_mu),
        idle=where(is_better | is_closer, 0, old.idle + 1),
        steps=old.steps + 1,
        first_surplus=where(old.steps == 0, surplus, old.first_surplus),
    )
    return state._replace(prices=prices, figures=figures, progress=progress), surplus, throughput


def _newton(work: Work, state: State, repeat: Repeat) -> State:
    """Takes the step that has been solved for, and sets up the next."""
    ops, network, eps = work.ops, work.network, float(np.finfo(state.prices.dtype).eps)
    last_mu, (state, surplus, throughput) = state.figures.mu, _measured(work, _stepped(work, state))
    operand, figures, progress, energy = _barrier(work, state), state.figures, state.progress, _energy(work, state)
    # A node may miss its balance by its rounding. That keeps rounding from driving its price, but hides a tiny supply.
    unused = state.sizes.by_node * exp(-2 * progress.tries.astype(energy.dtype))
    ground = work.precision.eps * (throughput + unused) / figures.price
    system = ops.preconditioned(work.layout, ops.map(barrier.weight_of, operand), ground, network.gain)

    first_side = surplus - ops.to_nodes(barrier.flow_change, work.layout, operand, Change(None, 0))[0]
    solve = state.newton.solve.restarted(0 * surplus, first_side, ROUGH * energy)
    solve = system.iterated(ops, work.layout, network.gain, solve, PREDICTOR_STEPS)
    predictor = Change(network.at_ends(predicted := system.smoothed(solve)), 0)
    primal, dual = _lengths(work, state, predictor)
    target, level = _aims(work, state, ops.total(barrier.products_after, operand, predictor, primal, dual))

    # A second-order term that has raised μ would go on doing so.
    share = where(figures.mu > 1.2 * last_mu, 0, primal * dual * (1 - target / figures.mu))
    change = Change(None, target, network.at_ends(predicted), share)
    side = surplus - level * progress.first_surplus - ops.to_nodes(barrier.flow_change, work.layout, operand, change)[0]
    accuracy = (
        FINE * clip(10 * sqrt(figures.mu / progress.first_mu), 0.02, 1) * exp(-3 * progress.tries.astype(level.dtype))
    )
    goal = maximum(accuracy, (16 * eps) ** 2) * energy
    later = solve.restarted(solve.solution, solve.residual + (side - first_side), goal)
    state = state._replace(
        newton=Newton(system, predicted, change.share, target, later),
        progress=progress._replace(level=level),
        is_due=(progress.idle > 2) & ~state.is_tidying,  # a step that makes no progress may be following a ray
    )
    state = _solve(work, state, repeat)
    is_stalled = (progress.idle > PATIENCE) | (progress.steps > MOST_STEPS) | ~(figures.gap + figures.residual < np.inf)
    phase = where(_is_near(work, state) | (progress.idle == PATIENCE), CROSS_OVER, state.phase)
    return state._replace(phase=where(is_stalled, ENDED, phase))


def _aims(work: Work, state: State, predicted_gap: Array) -> tuple[Array, Array]:
    """The next μ, and the share of the first surplus that is to be left."""
    figures, progress, tol, eps = state.figures, state.progress, work.precision.tol, np.finfo(predicted_gap.dtype).eps
    share, has_gains = predicted_gap / figures.gap, work.network.gain is not None
    tries = progress.tries.astype(share.dtype)
    centring = where(
        figures.gap > 0, clip(maximum(share * share, 0.3 * figures.dual_error / figures.gap), 1e-3, 1), 0.01
    )
    level = centring * figures.mu / progress.first_mu * exp(-2 * tries)
    level = clip(level, barrier.KEPT * progress.level, progress.level)
    # A smaller gap makes the systems harder, and is needed only to see tiny amounts. With gains it blurs the prices.
    least_gap = figures.terms * maximum(8 * float(eps) * exp(-maximum(2 * tries - 6, 0)), tol / 200 * has_gains)
    return figures.mu * clip(least_gap / (figures.gap + _energy(work, state)), centring, 1), level


def _energy(work: Work, state: State) -> Array:
    """The complementarity of as many arcs as a basis has."""
    figures, share = state.figures, min(work.network.supply.shape[0] / work.network.num_arcs / 2, 1)
    return where(figures.gap > 0, figures.gap, figures.mu * state.sizes.amount) * share


def _is_near(work: Work, state: State) -> Array:
    """Whether the crossover is likely to succeed."""
    gap, terms, tol, sizes = state.figures.gap, state.figures.terms, work.precision.tol, state.sizes
    is_whole = sizes.has_whole_costs & sizes.has_whole_amounts
    is_close = where(sizes.has_whole_costs, gap <= max(tol**0.5 / 50, 4 * tol) * terms, gap <= 4 * tol * terms)
    is_close = where(is_whole, (is_close & (gap < work.network.supply.shape[0] / 10)) | (gap < 0.3), is_close)
    return is_close | (state.figures.mu < min(tol, 1e-8) ** 1.25 * state.progress.first_mu * (terms < 1e3 * gap))


def _solve(work: Work, state: State, repeat: Repeat) -> State:
    newton, network = state.newton, work.network
    solve = newton.system.iterated(work.ops, work.layout, network.gain, newton.solve, work.ops.inner_steps)
    state = state._replace(newton=newton._replace(solve=solve))
    return state._replace(phase=_onward(work, state))


def _onward(work: Work, state: State) -> Array:
    solve, most = state.newton.solve, min(MOST_CG_STEPS, 20 + 4 * work.network.supply.shape[0])
    return where(solve.is_done | (solve.steps >= most), NEWTON, work.scalar(SOLVE, np.int32))


def _cross_over(work: Work, state: State, repeat: Repeat) -> State:
    """Some tries pin no arc, for an amount may be too small to be told from the barrier's own flows."""
    sizes, figures, tries = state.sizes, state.figures, state.progress.tries
    tol, eps = work.precision.tol, float(np.finfo(figures.mu.dtype).eps)
    is_linear = isinstance(work.network.curve, Linear) and work.network.gain is None
    is_whole = tries < MOST_TRIES - 4
    is_loose = (tries > 0) & (tries // 2 * 2 == tries) & (figures.gap < tol / 4 * figures.terms)
    is_loose = is_loose & ~(sizes.has_whole_costs & sizes.has_whole_amounts & is_whole)
    rounds, threshold = sizes.has_whole_costs & is_whole & ~is_loose, 0.618034 * tries.astype(figures.mu.dtype) + 0.4
    # An arc may be wrongly pinned if its amount is tiny. With gains, no forest makes up for that.
    pinning = 0.1 * exp(-maximum(tries.astype(figures.mu.dtype) - 2 * (work.network.gain is None), 0))
    guess = Guess(
        state.point.flow,
        where(rounds, floor(state.prices + (threshold - floor(threshold))), state.prices),
        sizes.by_arc,
        state.newton.system.weight,
        where(rounds, np.inf, where(is_loose, 0, pinning / figures.price)),
        figures.price,
        where(is_whole & (tries < 6) & is_linear, min(tol, 512 * eps), work.scalar(tol)),
        rounds,
        sizes.has_whole_amounts & is_whole,
    )
    found = crossover.crossed_over(work, guess)
    # With gains nothing follows an offer, so the checker may as well judge one that is only near.
    most_error = where((tries > 6) & (work.network.gain is not None), 100, work.scalar(0.25))
    is_good, old = found.error <= most_error, state.offer
    found = found._replace(prices=where(state.is_tidying, old.prices, found.prices))
    phase = where(
        is_good, where(found.grid * (1 - found.grid) > 0, HALVE, work.scalar(OFFER, np.int32)), _onward(work, state)
    )
    is_counted = (figures.gap < 1e-3 * figures.terms) | (figures.mu < tol**2 * state.progress.first_mu)
    return state._replace(
        phase=where(tries >= MOST_TRIES, ENDED, phase),
        offer=chosen(is_good | ((found.error < old.error) & ~state.is_tidying), found, old),
        progress=state.progress._replace(tries=tries + (is_counted & (state.progress.length > 0.5))),
    )


def _halve(work: Work, state: State, repeat: Repeat) -> State:
    offer = state.offer
    offer = offer._replace(flow=crossover.halved(work, offer.flow, offer.grid), grid=2 * offer.grid)
    return state._replace(phase=where(offer.grid < 1, state.phase, OFFER), offer=offer)


def _offer(work: Work, state: State, repeat: Repeat) -> State:
    """Has the answer judged, unless flow may circle at no cost."""
    offer, faint = state.offer, where(state.sizes.has_whole_costs, 0, work.precision.tol / 16 * state.figures.price)
    tidies, arcs = free_cycles.second_problem(work, offer.flow, offer.prices, faint, offer.has_ties & ~state.is_tidying)
    return state._replace(
        phase=where(tidies, OPEN, where(state.is_tidying, ENDED, _onward(work, state))),
        arcs=arcs,
        is_tidying=state.is_tidying | tidies,
        share=where(tidies, 1, state.share),
        is_due=~tidies,
    )
