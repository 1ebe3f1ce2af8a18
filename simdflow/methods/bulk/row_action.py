"""The row-action method for strictly convex transport and balancing. With entropy it is Sinkhorn's method, or RAS.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 3.1.2 and
3.3.2. Each sweep sets the rows' prices so that the rows balance, and then does the same for the columns. It is in
`common/relaxing.py`.

Invariant: the dual does not fall from one accepted point to the next.

Departures, unless `accelerated` is off: each sweep starts from Anderson's extrapolation, and is taken back if the dual
falls. A continuation lowers the regularisation ε in stages. Quadratic steps give less and less weight to the arcs at
their bounds. A symmetric problem keeps its potentials symmetric, as in `common/mirroring.py`.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, highest
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, where
from simdflow.methods.bulk.common import conclusion, duals, mirroring, relaxing, sizing
from simdflow.methods.bulk.common.anderson import Memory
from simdflow.methods.bulk.common.duals import Imbalance, Priced, Prices, Scale, Termination, chosen
from simdflow.methods.bulk.common.relaxing import Kernel
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work
from simdflow.problems.inputs import require, require_count

ENDED = 2  # past the last phase, whatever the tuning
COARSE = 1e-6  # the imbalance that a float32 kernel can reach
FINE = 1e-2  # the share of misplaced flow that ends an approach
FACTOR = 4  # by which ε falls in a stage
WAIT = 32  # idle sweeps between looks for a cut
MIRROR_WAIT = 4  # idle sweeps that show a problem to be not quite symmetric. Otherwise each divides the error by 8


class Point(NamedTuple):
    """An accepted point."""

    offset: Array
    step: Array
    onward: Array
    """The offsets after the sweep."""
    dual: Array
    """By node, and less a constant."""
    rounding: Array
    objective: Array
    bound: Array
    imbalance: Imbalance


class State(NamedTuple):
    phase: Array
    scale: Scale
    trial: Prices
    is_safe: Array
    """Whether the trial is accepted whatever its dual."""
    point: Point
    memory: Memory
    reach: Array
    """The most that an extrapolation may add to a price, as a multiple of ε."""
    share: Array
    """The share of their compliance that arcs at their bounds count with. At 1, entropic flows take the MART step."""
    termination: Termination
    idle_conjugate: Array
    taken: Array
    """Sweeps in the last block."""
    is_mirrored: Operand
    """Whether each sweep ends on symmetric potentials. It is None if the problem's form rules that out."""


class Tuning(NamedTuple):
    """How the automatic rule adapts the method, where another will follow it."""

    patience: int = 10_000
    """Sweeps without progress before it gives up."""
    first_weight: float = 1 / 50
    """Where the continuation starts, as a share of the costs' spread."""
    least_weight: float = 0
    """It gives up at once on a smaller share, for the plan will be near a vertex."""
    starts_in_float32: bool = False
    """Whether the kernel is stored in float32 until that rounding would show, which halves what a sweep reads."""
    last_weight: float = 0
    """If set, the continuation ends at this share, with prices to start an exact method from."""


@dataclass(frozen=True, kw_only=True)
class RowAction(BulkMethod):
    """The row-action method, which with entropy is Sinkhorn's method or RAS.

    It wins on entropy at moderate weights, and slows as the plan nears a vertex.

    Parameters
    ----------
    step : str
        "exact", or "mart" for the secant step that takes each node's least entropy weight for all its cells.
    accelerated : bool
        If false, this is the published iteration.
    memory : int
        How many sweeps the acceleration remembers.
    """

    name: ClassVar[str] = "row_action"
    block: ClassVar[int] = 24
    takes_any_network: ClassVar[bool] = True
    step: str = "exact"
    accelerated: bool = True
    memory: int = 16
    tuning: Tuning = field(default=Tuning(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.step in ("exact", "mart"), "step", self.step, '"exact" or "mart"')
        require(isinstance(self.accelerated, bool), "accelerated", self.accelerated, "True or False")
        require_count("memory", self.memory, 1, 256)

    def start(self, work: Work, hint: Hint) -> State:
        tuning = self.tuning
        state = self._opened(work, *sizing.start(work, hint, tuning.first_weight if self.accelerated else 0))
        phase, scale = state.phase, state.scale
        if tuning.last_weight:
            return state._replace(scale=scale._replace(own=tuning.last_weight * scale.spread))
        if tuning.starts_in_float32:
            sizes = abs(clip(0, work.network.supply, work.network.high))
            phase = where(((sizes > 0) & (sizes < 1e-12 * scale.amount)).any(), 1, phase)  # those would underflow
        if tuning.least_weight:
            phase = where(scale.own < tuning.least_weight * scale.spread, ENDED, phase)
        return state._replace(phase=phase)

    def resumed(self, work: Work, state: State, hint: Hint) -> State:
        scale = state.scale._replace(own=sizing.own_epsilon(work, state.scale.amount))
        return self._opened(work, scale, duals.absorbed(work, scale, accepted(state), scale.own))

    def _opened(self, work: Work, scale: Scale, prices: Prices) -> State:
        zeros, zero = prices.offset, work.scalar(0)
        point = Point(zeros, zeros, zeros, zeros, zero, zero, zero - np.inf, Imbalance(zero + 1, zero + 1))
        return State(
            work.scalar(0, np.int32), scale, prices, work.scalar(True, bool), point,
            Memory.blank(zeros, self.memory if self.accelerated else 1), zero + 8, zero + 1, Termination.opened(work),
            relaxing.idle_conjugate(work), work.scalar(0, np.int32),
            mirroring.seems_symmetric(work) if self.accelerated and mirroring.may_apply(work) else None,
        )  # fmt: skip

    def phases(self) -> Sequence[Phase]:
        if self.tuning.last_weight:
            return (functools.partial(self._sweeps, dtype=np.float32),)
        return (self._coarse_sweeps, self._sweeps) if self.tuning.starts_in_float32 else (self._sweeps,)

    def _coarse_sweeps(self, work: Work, state: State, repeat: Repeat) -> State:
        state = self._sweeps(work, state, repeat, np.float32, COARSE)
        is_fine = (state.termination.error < COARSE) | (state.termination.idle > 12) | state.termination.is_due
        # The float64 kernel rounds differently, by more than the dual now rises, so its first sweep is always accepted.
        return state._replace(
            phase=where(is_fine & (state.phase == 0), 1, state.phase),
            is_safe=state.is_safe | (state.termination.error < 100 * COARSE),
        )

    def _sweeps(
        self, work: Work, state: State, repeat: Repeat, dtype: DTypeLike | None = None, enough: float = 0
    ) -> State:
        """`dtype` is that of the stored kernel, if it is to be coarser than the prices. An error under `enough`
        ends the block."""
        kernel = Kernel.at(work, state.scale, state.trial, state.idle_conjugate, dtype)
        least, curve = work.scalar(0), work.network.curve
        if curve.scales and curve.common_stiffness() is None:
            operand = duals.priced(work, state.scale, state.trial)
            (least,) = work.ops.to_nodes(_least_stiffness, work.layout, operand, how="min")
            least = where(least < np.inf, least, 0)

        def step(carried: tuple[State, Array]) -> tuple[State, Array]:
            state, is_over = carried
            later, is_moved = self._staged(work, self._swept(work, state, kernel, least))
            is_last = (
                later.termination.is_due | (later.phase != state.phase) | is_moved | (later.termination.error < enough)
            )
            if kernel is not None:
                is_last = is_last | kernel.is_spent(later.trial)
            return chosen(is_over, state, later), is_over | is_last

        later = repeat(step, (state, work.scalar(False, bool)), lambda carried: carried[1])[0]
        return later._replace(taken=later.termination.count - state.termination.count)

    def _swept(self, work: Work, state: State, kernel: Kernel | None, least: Array) -> State:
        trial, old, curve = state.trial, state.point, work.network.curve
        is_cautious = (state.share >= 1) & self.accelerated | (self.step == "mart")
        epsilons = where(is_cautious, least, 0)
        found = relaxing.sweep(work, state.scale, trial, epsilons, state.share, kernel)
        is_exact = curve.scales and curve.common_stiffness() is not None
        point = _point(work, state.scale, trial, found, is_exact)
        if not self.accelerated:
            return state._replace(point=point, trial=trial._replace(offset=point.onward))

        if state.is_mirrored is not None:
            state = state._replace(is_mirrored=state.is_mirrored & (state.termination.idle < MIRROR_WAIT))
            even = mirroring.mirrored(work, state.scale, trial._replace(offset=point.onward))
            onward = where(state.is_mirrored, even, point.onward)
            point = point._replace(onward=onward, step=onward - trial.offset)
        is_kept = state.is_safe | (
            (point.dual - old.dual).sum() >= maximum(point.rounding - 3 * old.rounding, -old.rounding)
        )
        memory, ahead, is_cut = _extrapolated(work, state, point, found.compliance)
        # The first step after a wipe is a plain one. If even that fails, the step was too long.
        has_failed = ~is_kept & (state.memory.age <= 1)
        share = where(
            is_kept, state.share * 0.8, where(has_failed, minimum(maximum(16 * state.share, 1e-4), 1), state.share)
        )
        is_plain = is_exact | (state.share >= 1)
        return state._replace(
            trial=trial._replace(offset=where(is_kept, ahead, where(has_failed & ~is_plain, old.offset, old.onward))),
            is_safe=where(is_kept, is_plain & (state.memory.age == 0), is_plain | has_failed),
            point=chosen(is_kept, point, old),
            memory=memory.wiped(~is_kept),
            share=share,
            reach=where(is_kept, where(is_cut, 2 * state.reach, state.reach), maximum(state.reach / 4, 1)),
        )

    def _staged(self, work: Work, state: State) -> tuple[State, Array]:
        """Tests for termination, and absorbs the offsets if they are long or a stage ends. Says whether it did."""
        scale = state.scale
        prices = accepted(state) if self.accelerated else state.trial
        epsilon, error = duals.stage(work, scale, prices, state.point.imbalance, FACTOR, is_thorough=False)
        termination = state.termination.after(error, WAIT)
        is_moved = ((epsilon != prices.epsilon) | duals.has_long_offsets(work, scale, prices)) & ~termination.is_due

        def moved(state: State) -> State:
            fresh = duals.absorbed(work, scale, prices, epsilon)
            fresh = sizing.rescaled(work, scale, prices, fresh) if work.network.curve.scales else fresh
            point = state.point._replace(offset=fresh.offset, onward=fresh.offset)
            later = state._replace(trial=fresh, is_safe=is_moved, point=point, memory=state.memory.wiped(is_moved))
            return chosen(is_moved, later, state)

        phase = where(termination.is_stalled(self.tuning.patience, self.tuning.patience / 10_000), ENDED, state.phase)
        later = work.ops.loop(1, moved, state._replace(phase=phase, termination=termination), lambda _: ~is_moved)
        if self.tuning.last_weight:
            is_near = (state.trial.epsilon <= scale.own) & (state.point.imbalance.share <= FINE)
            later = chosen(is_near | (state.termination.count >= 200), state._replace(phase=state.phase + 1), later)
            later = later._replace(termination=later.termination.unheard())
        return later, is_moved

    def estimate(self, work: Work, state: State) -> Estimate:
        point = state.point
        return duals.estimate(
            state.scale, state.trial, point.bound, point.objective, point.imbalance.largest, state.termination.is_due
        )._replace(steps=state.taken)

    def at_limit(self, work: Work, state: State) -> State:
        if not self.accelerated or self.tuning.last_weight:
            return state
        prices = conclusion.at_own_weight(work, state.scale, accepted(state))
        return state._replace(trial=prices, point=state.point._replace(offset=prices.offset))

    def current(self, work: Work, state: State) -> Answer:
        """The answer is taken after the rows' step, where the dual is known. An iterate is a whole sweep."""
        prices = state.trial._replace(offset=state.point.onward)
        return duals.answer(work, state.scale, prices, state.point.step, state.termination.checks)

    def answer(self, work: Work, state: State) -> Answer:
        return duals.answer(work, state.scale, accepted(state), state.point.step, state.termination.checks)


def accepted(state: State) -> Prices:
    return state.trial._replace(offset=state.point.offset)


def final_prices(work: Work, state: State) -> Array:
    return duals.final_prices(work, state.scale, accepted(state))


def _point(work: Work, scale: Scale, trial: Prices, found: relaxing.Sweep, is_exact: bool) -> Point:
    """Where the tails' step is exact, its dual is known without a further sweep."""
    half = trial.raised(found.tail_rise)
    prices, conjugate = (half, found.conjugate + found.growth) if is_exact else (trial, found.conjugate)
    shipped = work.nodes.inverse_slope(prices.whole, found.shipped - found.surplus)
    terms, bound = work.nodes.conjugate(prices.base, prices.offset, shipped), (prices.whole * shipped - conjugate).sum()
    rounding = 16 * float(np.finfo(terms.dtype).eps) * (abs(terms) + abs(found.conjugate)).sum()
    if (penalty := work.network.penalty) is not None:
        bound = bound + penalty.value(shipped).sum()
    objective = bound - where(work.is_tail & is_exact, 0, prices.whole * found.surplus).sum()
    imbalance = Imbalance.of(work, scale, found.shipped, found.surplus)
    onward = half.raised(found.head_rise).offset
    return Point(prices.offset, onward - trial.offset, onward, terms - conjugate, rounding, objective, bound, imbalance)


def _extrapolated(work: Work, state: State, point: Point, compliance: Array) -> tuple[Memory, Array, Array]:
    """The memory with this step in it, the offsets to try next, and whether the reach held them back."""
    trial = state.trial
    memory, leap = state.memory.extrapolated(
        work.ops, point.step / trial.epsilon, point.onward / trial.epsilon, compliance
    )
    length = highest(abs(leap))
    ahead = point.onward + trial.epsilon * where(length > state.reach, leap * (state.reach / length), leap)
    if work.nodes.is_elastic:  # a price stops at 0, where its node's range takes over
        is_crossed = (trial.base + ahead) * (trial.base + point.onward) <= 0
        ahead = where(is_crossed & work.nodes.has_kink(), -trial.base, ahead)
    return memory, ahead, length > state.reach


def _least_stiffness(operand: Priced) -> tuple[AtEnds]:
    arc = operand.read()[0]
    least = where(arc.lower < arc.upper, arc.curve.stiffness(0 * operand.epsilon), operand.epsilon.dtype.type(np.inf))
    return (AtEnds(least, least),)
