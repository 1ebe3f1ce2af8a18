"""The first try at a sparse table with entropy: RAS on a stored kernel, by `scalings`. `row_action` follows it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array
from simdflow.costs.entropy import SHUT
from simdflow.costs.family import Arcs
from simdflow.kernels.operands import AtEnds
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work

AIM = 1 / 2  # of the tolerance, for the imbalances. They count in the gap too


class State(NamedTuple):
    phase: Any
    scalings: Any
    base: np.ndarray
    """The prices at which the kernel is the best flow."""
    taken: int = 0


@dataclass(frozen=True)
class SparseSinkhorn(BulkMethod):
    """Sinkhorn's method on a sparse table with fixed amounts, one entropy weight, and no bounds on its routes."""

    name: ClassVar[str] = "row_action"
    block: ClassVar[int] = 12
    takes_any_network: ClassVar[bool] = True

    def start(self, work: Work, hint: Hint) -> State:
        from scipy.sparse import coo_array

        from simdflow.methods.serial.scalings import Scalings  # It loads Numba.

        network = work.network
        rows = int(np.count_nonzero(work.is_tail))
        base = 0 * network.supply if hint.prices is None else np.nan_to_num(hint.prices, posinf=0, neginf=0)
        masses = network.supply[:rows], -network.supply[rows:]
        kernel = coo_array((_flow_at(work, base), (network.tail, network.head - rows)), (rows, masses[1].size)).tocsr()
        scalings = Scalings((kernel.__matmul__, kernel.T.__matmul__), masses, AIM * work.precision.tol)
        return State(np.int32(0), scalings, base)

    def phases(self) -> Sequence[Phase]:
        return (_sweeps,)

    def estimate(self, work: Work, state: State) -> Estimate:
        return Estimate(np.nan, -np.inf, min(state.scalings.error, 1), state.phase > 0, state.taken)

    def at_limit(self, work: Work, state: State) -> State:
        state.scalings.balance_rows()
        return state

    def answer(self, work: Work, state: State) -> Answer:
        logs = np.nan_to_num(np.log(np.concatenate(state.scalings.factors)), nan=0, posinf=0, neginf=-2 * SHUT)
        prices = state.base + np.where(work.is_tail, logs, -logs) * work.network.curve.common_stiffness()
        return Answer(_flow_at(work, prices), prices, np.zeros(prices.size, bool), work.scalar(0))


def _sweeps(work: Work, state: State, repeat: Repeat) -> State:
    scalings, before = state.scalings, state.scalings.sweeps
    repeat(lambda _: scalings.sweep(), None, lambda _: scalings.is_done or scalings.has_failed)
    return state._replace(phase=np.int32(scalings.is_done or scalings.has_failed), taken=scalings.sweeps - before)


def _flow_at(work: Work, prices: np.ndarray) -> np.ndarray:
    return work.ops.map(_best_flow, work.network.arcs, work.network.at_ends(prices))


def _best_flow(arcs: Arcs, prices: AtEnds) -> Array:
    cost, curve, *_ = arcs.settled(prices.tail.dtype)
    return curve.inverse_slope((prices.tail - prices.head) - cost)
