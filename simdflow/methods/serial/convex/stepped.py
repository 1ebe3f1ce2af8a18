"""The serial methods for convex costs, in the driver's protocol: a block is one bounded chunk of compiled work."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Operand, highest
from simdflow.methods.bulk.common import duals, sizing
from simdflow.methods.bulk.common.convex_scaling import ConvexScaling, State
from simdflow.methods.bulk.common.rounding import polished_prices
from simdflow.methods.protocol import BulkMethod, Hint, Phase, Repeat, Work
from simdflow.methods.watch import Nested

MOST_NEWTON_STEPS = 20  # before arcs may leave their bounds again
PATIENCE = 50  # such releases that lower the cost by no more than rounding


@dataclass(frozen=True)
class Sweeps(ConvexScaling):
    name: ClassVar[str] = "epsilon_relaxation"
    block: ClassVar[int] = 1

    def moved(self, work: Work, state: State, repeat: Repeat) -> tuple[State, Operand]:
        from simdflow.methods.serial.convex import convex_auction

        return convex_auction.moved(work, state, by_paths=self.name == "auction_path")


@dataclass(frozen=True)
class Paths(Sweeps):
    name: ClassVar[str] = "auction_path"


@dataclass(frozen=True)
class GainSweeps(Sweeps):
    factor: int = 5
    patience: ClassVar[int] = 4
    most_patience: ClassVar[int] = 512
    takes_gains: ClassVar[bool] = True

    def moved(self, work: Work, state: State, repeat: Repeat) -> tuple[State, Operand]:
        from simdflow.methods.serial.convex import gain_auction

        return gain_auction.moved(work, state, by_paths=self.name == "auction_path")


@dataclass(frozen=True)
class GainPaths(GainSweeps):
    name: ClassVar[str] = "auction_path"


class Iterate(NamedTuple):
    phase: Operand
    flow: Operand
    prices: Operand
    amount: float
    steps: int = 0
    checks: int = 0
    idle: int = 0


@dataclass(frozen=True)
class ActiveSet(BulkMethod):
    """The primal active-set method. Its hint holds a feasible flow."""

    name: ClassVar[str] = "primal_newton"
    block: ClassVar[int] = 1
    takes_gains: ClassVar[bool] = True
    drive: Nested | None = None
    """It runs the simplex method of each release. The stage sets it, so that the pivots count as iterations."""

    def start(self, work: Work, hint: Hint) -> Iterate:
        amount = float(highest(abs(hint.flow)) or sizing.measured(work)[0].amount)
        return Iterate(np.int32(0), hint.flow, hint.prices, amount)

    def phases(self) -> Sequence[Phase]:
        return self._release, self._improve

    def _release(self, work: Work, state: Iterate, repeat: Repeat) -> Iterate:
        from simdflow.methods.serial.convex import primal_newton

        assert self.drive is not None
        flow, prices = primal_newton.released(work, state.flow, state.prices, state.amount, self.drive)
        top = highest(abs(flow))
        idle = state.idle + 1 if highest(abs(flow - state.flow)) <= 1e-13 * top else state.idle
        return Iterate(
            np.int32(1 + (idle > PATIENCE)), flow, prices, max(state.amount, float(top)), 0, state.checks + 1, idle
        )

    def _improve(self, work: Work, state: Iterate, repeat: Repeat) -> Iterate:
        from simdflow.methods.serial.convex import primal_newton

        flow, is_short = primal_newton.improved(work, state.flow, state.prices, state.amount)
        goes_on = is_short and state.steps < MOST_NEWTON_STEPS
        return state._replace(phase=np.int32(goes_on), flow=flow, steps=state.steps + 1)

    def answer(self, work: Work, state: Iterate) -> Answer:
        checks = np.int32(state.checks)
        flow = duals.without_noise(work, state.flow, np.float64(state.amount), checks)
        return Answer(
            flow,
            polished_prices(work, flow, duals.levelled(work, state.prices), checks),
            state.prices != state.prices,
            work.scalar(0),
        )
