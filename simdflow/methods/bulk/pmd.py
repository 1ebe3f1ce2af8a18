"""Proximal minimisation with D-functions (Bregman distances), round any method for strictly convex costs.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", (60) and section 3.3.3.
Each outer iteration adds `weight * D(x, centre)` to the costs, solves that subproblem, and makes its answer the next
centre.

Invariant: no outer iteration moves away from any optimum, as D measures it, whatever the weight.

Departures: a subproblem is solved only to a share of the last movement, and the weight falls after an easy one.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, highest
from simdflow.costs.entropy import EntropicProximal
from simdflow.costs.family import Arcs, cost_of
from simdflow.costs.quadratic import Proximal
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, exp, finite_log, maximum, minimum, where
from simdflow.methods.bulk.common import duals, sizing
from simdflow.methods.bulk.common.duals import Imbalance, Scale, Termination
from simdflow.methods.bulk.common.restarts import Restarts, restarted
from simdflow.methods.bulk.common.rounding import polished_prices
from simdflow.methods.bulk.dual_newton import DualNewton
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work
from simdflow.problems.inputs import POSITIVE, Range, require

FIRST_EPSILON = 1 / 20
SHARE = 0.03  # a subproblem is solved to this share of the last movement
EASY = 60  # blocks
PATIENCE = 100  # outer iterations


class State(NamedTuple):
    phase: Array
    inner: Any
    restarts: Restarts
    centre: Array
    """For the entropic D-function, its logarithm."""
    weight: Array
    least_weight: Array
    accuracy: Array
    age: Array
    """The blocks spent on this subproblem."""
    scale: Scale
    row: Estimate
    termination: Termination


@dataclass(frozen=True, kw_only=True)
class Pmd(BulkMethod):
    """Proximal minimisation with D-functions, for linear costs and for a mix of linear and curved ones.

    Parameters
    ----------
    divergence : str
        The D-function: "quadratic", or for linear transport "entropy".
    inner : method
        The method for strictly convex costs that solves each subproblem.
    weight : float, optional
        The first weight of the D-function. By default it is chosen from the data.
    factor : float
        An easy subproblem divides the weight by this.
    """

    name: ClassVar[str] = "pmd"
    divergence: str = "quadratic"
    inner: BulkMethod = dataclasses.field(default_factory=DualNewton)
    weight: float | None = None
    factor: float = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.divergence in ("quadratic", "entropy"), "divergence", self.divergence, '"quadratic" or "entropy"')
        is_convex = isinstance(self.inner, BulkMethod) and not isinstance(self.inner, Pmd)
        require(is_convex, "inner", self.inner, "the settings of a bulk method for strictly convex costs")

    def ranges(self) -> dict[str, Range]:
        factor = Range(lambda factor: (factor >= 1) & (factor <= 1024), "1 to 1024")
        return {"factor": factor} | ({} if self.weight is None else {"weight": POSITIVE})

    @property
    def block(self) -> int:  # type: ignore[override]
        return self.inner.block

    @property
    def takes_any_network(self) -> bool:  # type: ignore[override]
        return self.inner.takes_any_network

    @property
    def takes_gains(self) -> bool:  # type: ignore[override]
        return self.inner.takes_gains

    def start(self, work: Work, hint: Hint) -> State:
        network, zero, count = work.network, work.scalar(0), work.scalar(0, np.int32)
        scale = sizing.measured(work)[0]
        epsilon = maximum(
            FIRST_EPSILON * where(scale.spread > 0, scale.spread, where(scale.own > 0, 0, zero + 1)), scale.own / 100
        )
        weight = epsilon if self.divergence == "entropy" else epsilon / scale.amount
        weight = weight if self.weight is None else work.scalar(self.weight)
        operands = network.arcs, network.at_ends(network.supply)
        if self.divergence == "entropy":
            centre = work.ops.map(_first_log_centre, *operands, scale.amount)
        else:
            centre = work.ops.map(sizing.idle_flow, *operands) if hint.flow is None else hint.flow
        # The spread may be that of prohibitive costs, so the weight may also fall far below the costs' own curvature.
        stiffest = sizing.stiffnesses(work, scale.amount)[1]
        least = where(stiffest > 0, minimum(weight, stiffest / scale.amount), weight)
        least = least * maximum(float(np.finfo(zero.dtype).eps) ** 0.6, 1e-3 * work.precision.tol)
        row = Estimate(zero, zero - np.inf, zero + 1, work.scalar(False, bool))
        state = State(
            count,
            None,
            Restarts.none(work),
            centre,
            weight,
            least,
            zero + 0.01,
            count,
            scale,
            row,
            Termination.opened(work),
        )
        inner = self.inner.start(self._subproblem(work, state), hint)
        return state._replace(phase=inner.phase, inner=inner)

    def _subproblem(self, work: Work, state: State) -> Work:
        network = work.network
        if self.divergence == "entropy":
            return work._replace(network=network._replace(curve=EntropicProximal(state.centre, state.weight)))
        return work._replace(network=network._replace(curve=Proximal(network.curve, state.centre, state.weight)))

    def phases(self) -> Sequence[Phase]:
        return *(functools.partial(self._inside, phase) for phase in self.inner.phases()), self._recentred

    def _inside(self, phase: Phase, work: Work, state: State, repeat: Repeat) -> State:
        subproblem, last, age = self._subproblem(work, state), len(self.inner.phases()), state.age + 1
        inner, restarts = restarted(self.inner, subproblem, phase(subproblem, state.inner, repeat), state.restarts, age)
        row = self.inner.estimate(subproblem, inner) or _measured(
            subproblem, state, self.inner.answer(subproblem, inner)
        )
        is_over = (row.residual <= state.accuracy) | (inner.phase >= last)
        return state._replace(
            phase=where(is_over, last, inner.phase),
            inner=inner,
            restarts=restarts,
            age=age,
            row=state.row._replace(residual=row.residual, is_due=is_over | row.is_due),
        )

    def _recentred(self, work: Work, state: State, repeat: Repeat) -> State:
        ops, network = work.ops, work.network
        flow, prices, _, _ = self.inner.answer(self._subproblem(work, state), state.inner)
        operands = flow, state.centre, network.arcs, network.at_ends(prices), state.weight
        if self.divergence == "entropy":
            objective, movement = ops.total(_value_and_growth, *operands, how=("sum", "max"))
            centre = ops.map(_next_log_centre, *operands)
        else:
            (objective, movement), centre = ops.total(_value_and_change, *operands, how=("sum", "max")), flow
        movement = maximum(movement, 0) / maximum(
            highest(abs(clip(0, network.supply, network.high))), state.scale.amount
        )
        finest = maximum(16 * float(np.finfo(flow.dtype).eps), 1e-6 * work.precision.tol)
        termination = state.termination.after(maximum(movement, finest) * state.weight, PATIENCE)
        later = state._replace(
            restarts=Restarts.none(work),
            centre=centre,
            weight=where(state.age <= EASY, maximum(state.weight / self.factor, state.least_weight), state.weight),
            accuracy=clip(SHARE * movement, maximum(finest, state.accuracy / 1000), state.accuracy),
            age=0 * state.age,
            row=state.row._replace(objective=objective, is_due=work.scalar(False, bool)),
            termination=termination,
        )
        inner = self.inner.resumed(self._subproblem(work, later), state.inner, Hint(prices, flow))
        is_stalled = termination.is_stalled(PATIENCE) | (
            (state.inner.phase >= len(self.inner.phases()))
            & (state.row.residual > work.precision.tol)
            & (termination.idle > 1)
        )
        return later._replace(phase=where(is_stalled, len(self.phases()), inner.phase), inner=inner)

    def estimate(self, work: Work, state: State) -> Estimate:
        return state.row

    def current(self, work: Work, state: State) -> Answer:
        return self.inner.current(self._subproblem(work, state), state.inner)

    def answer(self, work: Work, state: State) -> Answer:
        answer = self.inner.answer(self._subproblem(work, state), state.inner)
        return answer._replace(prices=polished_prices(work, answer.flow, answer.prices, state.termination.count))


def _measured(work: Work, state: State, answer: Answer) -> Estimate:
    """An estimate for an inner method that gives none. Its answer may hold a cut, so it is due now and then."""
    (outflow,) = work.ops.to_nodes(duals.to_both_ends, work.layout, answer.flow, work.network.gain)
    shipped = work.nodes.inverse_slope(answer.prices, outflow)
    imbalance = Imbalance.of(work, state.scale, shipped, shipped - outflow)
    return Estimate(0.0, -np.inf, imbalance.largest, state.age // 5 * 5 == state.age)


def _first_log_centre(arcs: Arcs, ends: AtEnds, amount: Array) -> Array:
    return finite_log(maximum(amount, arcs.settled(amount.dtype).lower))


def _value_and_change(flow: Array, centre: Array, arcs: Arcs, prices: AtEnds, weight: Array) -> tuple[Array, Array]:
    return cost_of(flow, arcs), abs(flow - centre)


def _value_and_growth(flow: Array, log_centre: Array, arcs: Arcs, prices: AtEnds, weight: Array) -> tuple[Array, Array]:
    return _value_and_change(flow, exp(log_centre), arcs, prices, weight)


def _next_log_centre(flow: Array, log_centre: Array, arcs: Arcs, prices: AtEnds, weight: Array) -> Array:
    """A flow that has underflowed keeps its logarithm, so that it can come back."""
    limits, minus_reduced = np.finfo(flow.dtype), (prices.tail - prices.head) - arcs.settled(flow.dtype).cost
    small = clip(log_centre + minus_reduced / weight, -float(limits.max) / 16, float(np.log(limits.tiny)) + 9)
    return where(flow > 1e3 * float(limits.tiny), finite_log(flow), small)
