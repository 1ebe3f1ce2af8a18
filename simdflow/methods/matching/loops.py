"""Drives the bulk assignment methods: eagerly, in blocks of steps between looks at the clock, or under a trace."""

from collections.abc import Callable
from typing import Any

from simdflow.arrays import Array
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Cells
from simdflow.methods.bulk.matching import Batch, Setting, Turn
from simdflow.methods.watch import Watch

CELLS_A_BLOCK = 1 << 22
MOST_BY_HAND = 256  # bids in a round: a thread for each


def _steps(setting: Setting, step: Any, is_due: Any, batch: Batch, fixed: Any, state: Any, most: int) -> tuple:
    return setting.ops._while(
        lambda now: (now[0] < most) & is_due(setting, batch, fixed, now[1]).any(),
        lambda now: (now[0] + 1, step(setting, batch, fixed, now[1])),
        (0, state),
    )


def _turn(state: Any) -> Turn:
    while not isinstance(state, Turn):
        state = state[0]
    return state


class Eager:
    def __init__(self, ops: Backend, watch: Watch) -> None:
        self.ops, self.watch = ops, watch

    def once(self, function: Callable[..., Any], setting: Setting, batch: Batch, *arguments: Any) -> Any:
        return self.ops._compiled(function, 1)(setting, batch, *arguments)

    def repeat(self, step: Any, is_due: Any, setting: Setting, batch: Batch, fixed: Any, state: Any, most: int) -> Any:
        by_hand = isinstance(batch.form, Cells) and setting.width <= MOST_BY_HAND and self.ops._by_hand(step.__name__)
        cells = setting.width * (sum(floor.size for floor in batch.floors)) + 2048
        block = max(1, CELLS_A_BLOCK * (64 if by_hand else 1) // cells)
        while most and self.once(is_due, setting, batch, fixed, state).any():
            if not (budget := self.watch.budget(min(block, most))):
                break
            if by_hand:
                before, state = _turn(state).steps, _launched(by_hand, setting, batch, fixed, state, budget)
                count = (_turn(state).steps - before).max()
            else:
                count, state = self.ops._compiled(_steps, 3)(setting, step, is_due, batch, fixed, state, budget)
            self.watch.iterations += int(count)
            most -= int(count)
        return state

    def until_done(self, is_due: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
        while is_due(state).any() and not self.watch.limit_reached:
            state = body(state)
        return state


def _launched(kernel: Any, setting: Setting, batch: Batch, fixed: Any, state: Any, steps: int) -> Any:
    if isinstance(state, Turn):
        return Turn(*kernel(batch.form.cost, setting.axis, (steps, setting.width), fixed, state))
    changed, size = kernel(batch.form.cost, setting.axis, (steps,), fixed, (*state[0], *state[1:])), len(Turn._fields)
    return type(state)(Turn(*changed[:size]), *changed[size:])


class Traced:
    """No member takes more than `limit` steps."""

    def __init__(self, ops: Backend, limit: int) -> None:
        self.ops, self.limit = ops, limit

    def once(self, function: Callable[..., Any], setting: Setting, batch: Batch, *arguments: Any) -> Any:
        return function(setting, batch, *arguments)

    def repeat(self, step: Any, is_due: Any, setting: Setting, batch: Batch, fixed: Any, state: Any, most: int) -> Any:
        left = self.ops.xp.minimum(most, self.limit - _turn(state).steps.max())
        return _steps(setting, step, is_due, batch, fixed, state, left)[1]

    def until_done(self, is_due: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
        return self.ops._while(lambda now: is_due(now).any() & (_turn(now).steps.max() < self.limit), body, state)
