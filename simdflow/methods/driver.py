"""The one driver of bulk methods: blocks of steps, then a check, a restart and one small record.

The restart rule is that of Lu and Yang, "Restarted Halpern PDHG for Linear Programming": restart when the
fixed-point error has fallen enough, has fallen somewhat and begun to rise, or has had long enough.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, is_integer, to_host
from simdflow.kernels.base import Backend, Layout
from simdflow.kernels.rules import where
from simdflow.methods.protocol import BulkMethod, Hint, Phase, Repeat, Work
from simdflow.methods.watch import Watch
from simdflow.problems.network import Network, Precision, balanced, with_ranges, without_ranges
from simdflow.solution import INFEASIBLE, LIMIT, Answer

SUFFICIENT_FALL, NECESSARY_FALL, LONGEST_SHARE = 0.2, 0.6, 0.25
HISTORY_ROWS = 128
PATIENCE = 20_000  # steps, on top of those that the size and the work so far allow, for the error to halve


class Setup(NamedTuple):
    """What a compiled block is specialised on. `judge` is the checker's test to a tolerance."""

    ops: Backend
    precision: Precision
    method: BulkMethod
    judge: Callable[..., Any]


class Data(NamedTuple):
    """The method's network, and the caller's, by which the answer is judged."""

    network: Network
    layout: Layout
    given: Network
    given_layout: Layout


class Run(NamedTuple):
    state: Any
    steps: Array
    restarted_at: Array
    first_error: Array
    last_error: Array
    best_error: Array
    improved_at: Array
    record: Array
    """The next phase, or -1 to stop; then the objective, the bound and the residual."""


def begin(setup: Setup, network: Network, given: Network, given_layout: Layout, hint: Hint) -> tuple[Data, Run]:
    ops, xp = setup.ops, setup.ops.xp
    network = without_ranges(network if is_integer(network.cost) else balanced(ops, network, setup.precision))
    layout = given_layout if given.most is None else ops.layout(network.tail, network.head, network.supply.shape[0])
    data = Data(network, layout, given, given_layout)
    state = setup.method.start(_work(setup, data), hint)
    zero, unknown = xp.zeros((), np.int32), xp.full((), np.inf, given.cost.dtype)
    phase = where(_is_lopsided(setup, network), -1, state.phase)
    return data, Run(state, zero, zero, unknown, unknown, unknown, zero, _record(setup, given, phase, *[np.nan] * 3))


def advance(setup: Setup, repeat: Callable[..., Any] | None, data: Data, run: Run, phase: Any, count: Any) -> Run:
    """One block of `count` steps. It reads nothing from the device."""
    ops, method, work = setup.ops, setup.method, _work(setup, data)
    steps: Repeat = functools.partial(repeat or ops.loop, count)
    branches = [functools.partial(_run_phase, one, work, steps) for one in method.phases()]
    run = _restart(setup, work, run._replace(state=ops._switch(phase, branches, run.state), steps=run.steps + count))

    answer = with_ranges(data.given, method.answer(work, run.state)).astype(data.given.cost.dtype)
    verdict = setup.judge(ops, setup.precision, data.given, data.given_layout, answer)
    status = verdict.status
    improved = verdict.error < run.best_error / 2
    improved_at = where(improved, run.steps, run.improved_at)
    stalled = (run.steps - PATIENCE) // 5 - improved_at > min(4 * data.network.supply.shape[0], 1 << 28)
    proved = status != LIMIT if method.stops_when_proved else status == INFEASIBLE
    next_phase = where(proved | stalled | (run.state.phase >= len(branches)), -1, run.state.phase)
    return run._replace(
        best_error=where(improved, verdict.error, run.best_error),
        improved_at=improved_at,
        record=_record(setup, data.given, next_phase, verdict.objective, verdict.bound, verdict.residual),
    )


def conclude(setup: Setup, data: Data, run: Run) -> Answer:
    answer = setup.method.answer(_work(setup, data), run.state)
    return with_ranges(data.given, answer._replace(nodes=answer.nodes | _is_lopsided(setup, data.network)))


def drive(setup: Setup, network: Network, given: Network, layout: Layout, hint: Hint, watch: Watch) -> Answer:
    """Runs the method on `network`, which is `given` or its integer twin, reading one record for each block."""
    ops = setup.ops
    data, run = ops._compiled(begin, 1)(setup, network, given, layout, hint)
    longest, between_looks = ops._steps_at_once(math.prod(data.network.tail.shape), run.record)
    block = min(setup.method.block, longest)

    def repeat_until_limit(count: int, step: Callable[[Any], Any], state: Any) -> Any:
        while count > 0 and watch.budget(1):
            state, count = ops.loop(min(count, between_looks), step, state), count - between_looks
        return state

    repeat = repeat_until_limit if between_looks < block else None
    watch.begin(setup.method.name)
    phase = int(to_host(run.record)[0])
    while phase >= 0 and (count := watch.budget(block)):
        run = ops._compiled(advance, 2)(setup, repeat, data, run, phase, count)
        next_phase, *row = to_host(run.record).tolist()
        phase = int(next_phase)
        watch.iterations += count
        watch.record(*row)
    return ops._compiled(conclude, 1)(setup, data, run)


def drive_traced(
    setup: Setup, network: Network, layout: Layout, hint: Hint, limit: int, skip: Array
) -> tuple[Answer, Array, Array]:
    """The same blocks in a loop on the device. Returns the answer, the steps taken and the history.

    The history has a fixed length: NaN where the solve was shorter, and the last block in its last row.
    """
    ops, xp, block = setup.ops, setup.ops.xp, setup.method.block
    data, run = begin(setup, network, network, layout, hint)
    rows = xp.arange(HISTORY_ROWS)[:, None]

    def goes_on(carried: tuple[Run, Array]) -> Array:
        return (carried[0].record[0] >= 0) & (carried[0].steps < limit) & ~skip

    def one_block(carried: tuple[Run, Array]) -> tuple[Run, Array]:
        before, history = carried
        run = advance(setup, None, data, before, before.state.phase, xp.minimum(block, limit - before.steps))
        row = xp.concatenate([run.steps[None].astype(history.dtype), run.record[1:]])
        return run, where(rows == xp.minimum(before.steps // block, HISTORY_ROWS - 1), row[None], history)

    run, history = ops._while(goes_on, one_block, (run, xp.full((HISTORY_ROWS, 4), np.nan, run.record.dtype)))
    return conclude(setup, data, run), run.steps, history


def _run_phase(phase: Phase, work: Work, repeat: Repeat, state: Any) -> Any:
    return phase(work, state, repeat)


def _work(setup: Setup, data: Data) -> Work:
    return Work(setup.ops, setup.precision, data.network, data.layout)


def _record(setup: Setup, given: Network, *values: Array) -> Array:
    xp = setup.ops.xp
    return xp.stack([xp.asarray(value).astype(given.cost.dtype) for value in values])


def _is_lopsided(setup: Setup, network: Network) -> Array:
    """Whether supply and demand differ in total, so that the set of all nodes is a cut."""
    rounding = 0 if is_integer(network.supply) else setup.precision.supply_rounding
    return abs(network.supply.sum()) > rounding * abs(network.supply).sum()


def _restart(setup: Setup, work: Work, run: Run) -> Run:
    error = setup.method.fixed_point_error(run.state)
    if error is None:
        return run
    fallen = (error <= SUFFICIENT_FALL * run.first_error) | (
        (error <= NECESSARY_FALL * run.first_error) & (error > run.last_error)
    )
    due = (fallen | (run.steps - run.restarted_at >= LONGEST_SHARE * run.steps)) & (error < np.inf)
    state = setup.method.restart(work, run.state, due)
    error = setup.method.fixed_point_error(state)
    return run._replace(
        state=state,
        restarted_at=where(due, run.steps, run.restarted_at),
        first_error=where(due, error, run.first_error),
        last_error=error,
    )
