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
"""The phases. NEWTON takes a step and sets up the next, and SOLVE goes on with its system if that needs more blocks.
Near the optimum, CROSS_OVER rounds the point to an answer, HALVE makes its flows whole, and OFFER has it judged."""

OVERREACH = 4.0
"""A step may go this many times as far as the first bound that it meets."""
PREDICTOR_STEPS = 12
MOST_CG_STEPS = 1500
"""The steps of conjugate gradients for the predictor, and the most for the corrector."""
ROUGH = 1e-2
FINE = 1e-3
"""The errors allowed in those two solves, in the energy norm, as shares of `_basis_gap`."""
PATIENCE = 20
MOST_STEPS = 250
"""The method ends after so many Newton steps without progress, or in all."""
PROGRESS = 0.8
"""The error must fall to this share to count. Along a chain of stores, such as a year of hours, it halves slowly."""
NEARLY_COLD = 0.999
"""The share for a start whose prices must be kept. A cold start would drop them."""
MOST_TRIES = 14
"""The method ends after so many crossovers have failed."""


class Figures(NamedTuple):
    """How far the present point is from the optimum."""

    mu: Array
    """The barrier parameter μ: the average complementarity, weighted by the arcs' sizes."""
    gap: Array
    """The complementarity."""
    objective: Array
    terms: Array
    """The sum of the objective's absolute terms."""
    residual: Array
    """The largest surplus, as a share of a typical amount."""
    dual_error: Array
    """What the multipliers' failure to match the reduced costs adds to the gap."""
    price: Array
    """A typical price or marginal cost, where the flow is."""
    stiffness: Array
    """The primal regularisation: see `_regularisation`."""


class Newton(NamedTuple):
    """The system of one step, and its solution so far."""

    system: laplacian.Preconditioned
    predicted: Array
    """The predictor's change in the prices."""
    share: Array
    """The weight of Mehrotra's second-order term."""
    target: Array
    """The μ that this step aims for."""
    solve: Iterate


class Progress(NamedTuple):
    """What the method remembers of its earlier steps."""

    first_mu: Array
    least_mu: Array
    best: Array
    """The least error so far."""
    idle: Array
    """Newton steps since the error last fell to `PROGRESS` of its best, or μ fell eightfold."""
    tries: Array
    """The crossovers that have failed. Each makes the later steps more accurate."""
    steps: Array
    first_surplus: Array
    level: Array
    """The share of the first surplus that this step aims for."""
    length: Array
    """The length of the last step."""


class State(NamedTuple):
    """The state of the method between two blocks."""

    phase: Array
    arcs: Arcs
    """The linear costs and the bounds that are being solved for. They are the network's, except while tidying."""
    is_tidying: Array
    """Whether this is the second solve, which takes away the flow on cycles that cost nothing."""
    share: Array
    """How far the flows start from their bounds, as a share of their sizes. 1 is a cold start. With 0, the start's
    imbalance decides."""
    sizes: Sizes
    point: Point
    prices: Array
    figures: Figures
    newton: Newton
    progress: Progress
    offer: Offer
    """The best answer that a crossover has given."""
    is_due: Array
    """Whether the checker should judge the answer after this block."""

    def aimed(self, gap: Array, share: Array) -> "State":
        """Return the state for a warm start that is to open with this complementarity."""
        return self._replace(share=share, figures=self.figures._replace(gap=gap))

    def solution(self, ops: Backend) -> tuple[Array, Array]:
        """Return the flow and the prices: the best crossover's if it came near, and otherwise the interior ones."""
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
        network = work.network
        zero = work.scalar(0)
        count = work.scalar(0, np.int32)
        no = work.scalar(False, bool)
        zeros = work.ops.xp.zeros_like(network.supply)
        is_warm = hint.flow is not None
        flow = hint.flow if is_warm else work.ops.map(clip, zero, network.lower, network.upper)
        prices = hint.prices if is_warm or hint.is_binding else zeros
        # The OPEN phase fills in the rest. Until then the values only give the state its shapes.
        system = laplacian.Preconditioned(flow, zeros, Hierarchy.blank(work.ops, work.layout, zeros, network.gain))
        return State(
            phase=count + (OPEN if network.num_arcs else ENDED),
            arcs=network.arcs._replace(curve=None),
            is_tidying=no,
            share=zero + (NEARLY_COLD if hint.is_binding else not is_warm),
            sizes=Sizes(flow, zeros, zero, zero, no, no),
            point=Point(flow, flow, flow),
            prices=prices,
            figures=Figures(*[zero] * len(Figures._fields)),
            newton=Newton(system, zeros, zero, zero, Iterate.opened(zeros, zeros, zero, no)),
            progress=Progress(zero, zero, zero, count, count, count, zeros, zero, zero),
            offer=Offer(flow, prices, zero + np.inf, zero, no),
            is_due=no,
        )

    def phases(self) -> Sequence[Phase]:
        return [on_own_arcs(phase) for phase in (_open, _newton, _iterate, _cross_over, _halve, _offer)]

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
    """Wrap a phase so that it sees the state's costs and bounds in place of the network's."""

    def run(work: Work, state: State, repeat: Repeat) -> State:
        cost, _, lower, upper = state.arcs
        state = state._replace(is_due=state.is_due & False)
        own = work._replace(network=work.network._replace(cost=cost, lower=lower, upper=upper))
        return phase(own, state, repeat) if work.network.num_arcs else state

    return run


def _barrier_terms(work: Work, state: State) -> Barrier:
    """Gather what the barrier's rules read at each arc."""
    network = work.network
    sizes = state.sizes
    figures = state.figures
    dearest = sizes.price / float(np.finfo(state.prices.dtype).eps) ** 1.5
    scalars = figures.mu, sizes.amount, figures.price, figures.stiffness, dearest
    return Barrier(network.arcs, network.gain, sizes.by_arc, state.point, network.at_ends(state.prices), *scalars)


def _regularisation(work: Work, state: State, is_creeping: Array) -> Array:
    """Return the primal regularisation.

    It is larger with gains, where no spanning forest can repair round-off, and is reduced when it slows the steps.
    """
    eps = float(np.finfo(state.prices.dtype).eps)
    amount = state.sizes.amount
    if work.network.gain is None:
        return 16 * eps / amount
    last = where(state.progress.steps == 0, 4 * eps**0.5 / amount, state.figures.stiffness)
    return maximum(where(is_creeping, last / 2, last), max(2048 * eps, 2.0**-24) / amount)


def _open(work: Work, state: State, repeat: Repeat) -> State:
    """The OPEN phase: measure the problem's sizes, and choose the first point."""
    return open_at(work, state, *barrier.sizes_of(work))


def open_at(work: Work, state: State, sizes: Sizes, flow: Array, margin: Array) -> State:
    """Choose the first point for a problem of these sizes. A warm start is pushed off its bounds by its imbalance."""
    ops = work.ops
    surplus, throughput = crossover.surplus_of(work, state.point.flow)
    share = sqrt(abs(surplus).sum() / throughput.sum())
    share = where(state.share > 0, state.share, where(share < 0.3, maximum(share, 0.01), 1))
    is_aimed = (share < 1) & (state.figures.gap > 0)
    prices = where(share < 1, state.prices, 0)
    mu = where(is_aimed, state.figures.gap / ops.total(same, sizes.by_arc), sizes.price * share * share)
    flow = ops.map(where, share < 1, state.point.flow, flow)
    state = state._replace(
        sizes=sizes, prices=prices, point=Point(flow, flow, flow), figures=state.figures._replace(mu=mu)
    )
    zero, count = work.scalar(0), work.scalar(0, np.int32)
    return state._replace(
        phase=count + NEWTON,
        point=ops.map(barrier.centred, _barrier_terms(work, state), margin * share),
        progress=Progress(mu, mu, zero + np.inf, count, count, count, 0 * prices, zero + 1, zero),
    )


def _step_lengths(work: Work, state: State, change: Change) -> tuple[Array, Array]:
    """Return the lengths of the steps in the flows and in the prices. A curved cost ties the two together."""
    blocks = work.ops.total(barrier.blocking, _barrier_terms(work, state), change, how="max")
    primal, dual = (OVERREACH / maximum(one, OVERREACH) for one in blocks)
    return (primal, dual) if isinstance(work.network.curve, Linear) else (minimum(primal, dual), minimum(primal, dual))


def _take_step(work: Work, state: State) -> State:
    """Move the point along the direction that has been solved for. Before the first step there is none."""
    ends = work.network.at_ends
    newton = state.newton
    is_first = state.progress.steps == 0
    rise = newton.system.smoothed(newton.solve)
    change = Change(ends(rise), newton.target, ends(newton.predicted), newton.share)
    primal, dual = _step_lengths(work, state, change)
    point = work.ops.map(_move_unless, is_first, _barrier_terms(work, state), change, primal, dual)
    progress = state.progress._replace(length=minimum(primal, dual))
    return state._replace(progress=progress, point=point, prices=state.prices + where(is_first, 0, dual * rise))


def _move_unless(test: Array, operand: Barrier, change: Change, primal: Array, dual: Array) -> Point:
    """The rule that moves one arc's flow and multipliers, unless the test holds."""
    pairs = zip(operand.point, operand.moved(change, primal, dual), strict=True)
    return Point(*(where(test, old, new) for old, new in pairs))


def _measure(work: Work, state: State) -> tuple[State, Array, Array]:
    """Measure the new point. Return the state with its figures, each node's surplus, and each node's throughput."""
    ops = work.ops
    network = work.network
    sizes = state.sizes
    tiny = float(np.finfo(state.prices.dtype).tiny)
    surplus, throughput = crossover.surplus_of(work, state.point.flow)
    carried = throughput.sum() + tiny
    prices = state.prices
    if network.gain is None:  # Prices keep the most digits where they are near 0.
        prices = prices - (throughput * prices).sum() / carried
    gap, weight, objective, terms, miss = ops.total(barrier.measures, _barrier_terms(work, state))
    mu = where(gap > 0, gap / weight, where(state.progress.steps == 0, 1, work.scalar(0.01)) * state.figures.mu)
    price = maximum(
        maximum(minimum((throughput * abs(prices)).sum() / carried, sizes.price), (terms + gap) / carried), mu
    )
    objective = where(state.is_tidying, state.figures.objective, objective)
    stiffness = _regularisation(work, state, (state.progress.tries > 1) & (miss > 2 * gap))
    figures = Figures(mu, gap, objective, terms, highest(abs(surplus)) / sizes.amount, miss, price, stiffness)

    old = state.progress
    error = mu / state.progress.first_mu + abs(surplus).sum() / (carried + sizes.amount)
    is_better = error < PROGRESS * old.best
    is_closer = (mu < old.least_mu / 8) & (gap > work.precision.tol * terms)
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
    """The NEWTON phase: take the step that has been solved for, and set up the system of the next."""
    ops = work.ops
    network = work.network
    eps = float(np.finfo(state.prices.dtype).eps)
    last_mu = state.figures.mu
    state, surplus, throughput = _measure(work, _take_step(work, state))
    operand = _barrier_terms(work, state)
    figures = state.figures
    progress = state.progress
    energy = _basis_gap(work, state)
    # A node may miss its balance by its rounding. That keeps rounding from driving its price, but hides a tiny supply.
    unused = state.sizes.by_node * exp(-2 * progress.tries.astype(energy.dtype))
    ground = work.precision.eps * (throughput + unused) / figures.price
    weight = ops.map(barrier.weight_of, operand)
    system = ops.preconditioned(work.layout, weight, ground, network.gain, state.newton.system)

    # The predictor aims at μ = 0, and shows how far μ can fall.
    first_side = surplus - ops.to_nodes(barrier.flow_change, work.layout, operand, Change(None, 0))[0]
    solve = state.newton.solve.restarted(0 * surplus, first_side, ROUGH * energy)
    solve = system.iterated(ops, work.layout, network.gain, solve, PREDICTOR_STEPS)
    predictor = Change(network.at_ends(predicted := system.smoothed(solve)), 0)
    primal, dual = _step_lengths(work, state, predictor)
    target, level = _next_targets(work, state, ops.total(barrier.products_after, operand, predictor, primal, dual))

    # The corrector aims at the target, from the predictor's solution.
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
        is_due=(progress.idle > 2) & ~state.is_tidying,  # A step with no progress may be following a ray.
    )
    state = _iterate(work, state, repeat)
    is_stalled = (progress.idle > PATIENCE) | (progress.steps > MOST_STEPS) | ~(figures.gap + figures.residual < np.inf)
    phase = where(_is_near(work, state) | (progress.idle == PATIENCE), CROSS_OVER, state.phase)
    return state._replace(phase=where(is_stalled, ENDED, phase))


def _next_targets(work: Work, state: State, predicted_gap: Array) -> tuple[Array, Array]:
    """Choose the next μ by Mehrotra's rule, and the share of the first surplus that is to be left."""
    figures = state.figures
    progress = state.progress
    tol = work.precision.tol
    eps = np.finfo(predicted_gap.dtype).eps
    share = predicted_gap / figures.gap
    has_gains = work.network.gain is not None
    tries = progress.tries.astype(share.dtype)
    centring = where(
        figures.gap > 0, clip(maximum(share * share, 0.3 * figures.dual_error / figures.gap), 1e-3, 1), 0.01
    )
    level = centring * figures.mu / progress.first_mu * exp(-2 * tries)
    level = clip(level, barrier.KEPT * progress.level, progress.level)
    # A smaller gap makes the systems harder, and is needed only to see tiny amounts. With gains it blurs the prices.
    least_gap = figures.terms * maximum(8 * float(eps) * exp(-maximum(2 * tries - 6, 0)), tol / 200 * has_gains)
    return figures.mu * clip(least_gap / (figures.gap + _basis_gap(work, state)), centring, 1), level


def _basis_gap(work: Work, state: State) -> Array:
    """Return the complementarity of as many arcs as a basis has. The linear solves are measured against it."""
    figures = state.figures
    share = min(work.network.supply.shape[0] / work.network.num_arcs / 2, 1)
    return where(figures.gap > 0, figures.gap, figures.mu * state.sizes.amount) * share


def _is_near(work: Work, state: State) -> Array:
    """Tell whether the crossover is likely to succeed."""
    gap = state.figures.gap
    terms = state.figures.terms
    tol = work.precision.tol
    sizes = state.sizes
    is_whole = sizes.has_whole_costs & sizes.has_whole_amounts
    is_close = where(sizes.has_whole_costs, gap <= maximum(tol**0.5 / 50, 4 * tol) * terms, gap <= 4 * tol * terms)
    is_close = where(is_whole, (is_close & (gap < work.network.supply.shape[0] / 10)) | (gap < 0.3), is_close)
    return is_close | (state.figures.mu < minimum(tol, 1e-8) ** 1.25 * state.progress.first_mu * (terms < 1e3 * gap))


def _iterate(work: Work, state: State, repeat: Repeat) -> State:
    """The SOLVE phase: take one block of conjugate gradients on the corrector's system."""
    newton = state.newton
    network = work.network
    solve = newton.system.iterated(work.ops, work.layout, network.gain, newton.solve, work.ops.inner_steps)
    state = state._replace(newton=newton._replace(solve=solve))
    return state._replace(phase=_next_phase(work, state))


def _next_phase(work: Work, state: State) -> Array:
    """Go on to NEWTON once the system is solved or out of steps, and otherwise stay in SOLVE."""
    solve = state.newton.solve
    most = min(MOST_CG_STEPS, 20 + 4 * work.network.supply.shape[0])
    return where(solve.is_done | (solve.steps >= most), NEWTON, work.scalar(SOLVE, np.int32))


def _cross_over(work: Work, state: State, repeat: Repeat) -> State:
    """The CROSS_OVER phase: pin the arcs that seem to be at their bounds, and balance the nodes with the rest.

    Some tries pin no arc, because an amount may be too small to be told from the barrier's own flows.
    """
    sizes = state.sizes
    figures = state.figures
    tries = state.progress.tries
    tol = work.precision.tol
    eps = float(np.finfo(figures.mu.dtype).eps)
    is_linear = isinstance(work.network.curve, Linear) and work.network.gain is None
    is_whole = tries < MOST_TRIES - 4  # The last few tries settle for floats.
    is_loose = (tries > 0) & (tries // 2 * 2 == tries) & (figures.gap < tol / 4 * figures.terms)
    is_loose = is_loose & ~(sizes.has_whole_costs & sizes.has_whole_amounts & is_whole)
    rounds = sizes.has_whole_costs & is_whole & ~is_loose
    # Each try rounds the prices at another threshold. Steps of the golden ratio spread those most evenly.
    threshold = 0.618034 * tries.astype(figures.mu.dtype) + 0.4
    # An arc may be wrongly pinned if its amount is tiny. With gains, no forest makes up for that.
    pinning = 0.1 * exp(-maximum(tries.astype(figures.mu.dtype) - 2 * (work.network.gain is None), 0))
    guess = Guess(
        state.point.flow,
        where(rounds, floor(state.prices + (threshold - floor(threshold))), state.prices),
        sizes.by_arc,
        state.newton.system.weight,
        where(rounds, np.inf, where(is_loose, 0, pinning / figures.price)),
        figures.price,
        where(is_whole & (tries < 6) & is_linear, minimum(tol, 512 * eps), work.scalar(tol)),
        rounds,
        sizes.has_whole_amounts & is_whole,
    )
    found = crossover.crossed_over(work, guess)
    # With gains nothing follows an offer, so the checker may as well judge one that is only near.
    most_error = where((tries > 6) & (work.network.gain is not None), 100, work.scalar(0.25))
    is_good = found.error <= most_error
    old = state.offer
    found = found._replace(prices=where(state.is_tidying, old.prices, found.prices))
    phase = where(
        is_good, where(found.grid * (1 - found.grid) > 0, HALVE, work.scalar(OFFER, np.int32)), _next_phase(work, state)
    )
    is_counted = (figures.gap < 1e-3 * figures.terms) | (figures.mu < tol**2 * state.progress.first_mu)
    return state._replace(
        phase=where(tries >= MOST_TRIES, ENDED, phase),
        offer=chosen(is_good | ((found.error < old.error) & ~state.is_tidying), found, old),
        progress=state.progress._replace(tries=tries + (is_counted & (state.progress.length > 0.5))),
    )


def _halve(work: Work, state: State, repeat: Repeat) -> State:
    """The HALVE phase: double the grid on which the flows lie, until they are whole numbers."""
    offer = state.offer
    offer = offer._replace(flow=crossover.halved(work, offer.flow, offer.grid), grid=2 * offer.grid)
    return state._replace(phase=where(offer.grid < 1, state.phase, OFFER), offer=offer)


def _offer(work: Work, state: State, repeat: Repeat) -> State:
    """The OFFER phase: have the answer judged, unless flow may circle at no cost and must first be tidied away."""
    offer = state.offer
    faint = where(state.sizes.has_whole_costs, 0, work.precision.tol / 16 * state.figures.price)
    tidies, arcs = free_cycles.second_problem(work, offer.flow, offer.prices, faint, offer.has_ties & ~state.is_tidying)
    return state._replace(
        phase=where(tidies, OPEN, where(state.is_tidying, ENDED, _next_phase(work, state))),
        arcs=arcs,
        is_tidying=state.is_tidying | tidies,
        share=where(tidies, 1, state.share),
        is_due=~tidies,
    )
