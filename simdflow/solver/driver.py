"""Drives the methods. No other code polls the limits.

A serial method runs a chunk at a time. A bulk method runs a block of steps, and then come a restart, a check, and
one small record. The host reads that record after each block; in a JAX program, a loop on the device does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from simdflow.answers import HISTORY_COLUMNS, INFEASIBLE, LIMIT, Answer
from simdflow.arrays import Array, Operand, is_integer, to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout
from simdflow.kernels.listed import Listed
from simdflow.kernels.operands import Matrix
from simdflow.kernels.rules import minimum, same, where
from simdflow.kernels.runtime import Replays, Until
from simdflow.methods.bulk.common.duals import chosen
from simdflow.methods.bulk.common.repair import repaired
from simdflow.methods.bulk.common.restarts import Restarts, restarted
from simdflow.methods.bulk.negative_cycle import NegativeCycleSearch
from simdflow.methods.protocol import BulkMethod, Hint, Phase, Repeat, Work
from simdflow.methods.watch import Chunks, Result, Watch
from simdflow.models.network import Network, balanced, with_ranges, without_ranges
from simdflow.models.precision import Precision
from simdflow.proof.verdict import Verdict

HISTORY_ROWS = 128
MAX_ITERATIONS = 240_000  # in a program, by default
NO_PHASE = 1 << 20
BETTER = 0.8  # of the best error so far. A device copies each iterate that is better, so they must be few
PATIENCE = 20_000  # steps, on top of those that the size and the work so far allow, for the error to halve


class JudgedAnswer(NamedTuple):
    """A method's answer on a network, with the checker's verdict on it."""

    answer: Answer
    verdict: Verdict

    @property
    def status(self) -> int:
        return int(self.verdict.status)


def better(earlier: JudgedAnswer | None, later: JudgedAnswer) -> JudgedAnswer:
    """Choose the later answer, unless neither has a proof and the earlier is nearer to one."""
    if earlier is None or later.status != LIMIT or earlier.status != LIMIT:
        return later
    return earlier if float(earlier.verdict.error) < float(later.verdict.error) else later


def nearer(earlier: JudgedAnswer, later: JudgedAnswer, is_open: Operand = True) -> JudgedAnswer:
    """Do as `better` in a JAX program, for an earlier answer with no proof. That counts only where `is_open` holds."""
    is_worse = is_open & (later.verdict.status == LIMIT) & (earlier.verdict.error < later.verdict.error)
    return JudgedAnswer(*(chosen(is_worse, old, new) for old, new in zip(earlier, later, strict=True)))


class Best:
    """The best iterate that the checker has seen, since a method's error need not fall in each block.

    A matrix's is not kept: its flow is as large as the costs, and the methods for it never lose ground in the dual.
    A device must copy each one, so it keeps them only if the caller has set a limit.
    """

    def __init__(self, replay: Replays, is_kept: bool) -> None:
        self.replay = replay
        self.error = np.inf if is_kept else -np.inf
        self.flow: Operand = None
        self.prices: Operand = None

    def offer(self, answer: Answer, error: float) -> None:
        if error < BETTER * self.error:
            self.error = error
            (self.flow, self.prices) = self.replay.kept((answer.flow, answer.prices))


class StepCounter:
    """Stands for a `Watch` in a JAX program, which has no clock. Its counts are arrays on the device."""

    limit_reached = None

    def __init__(self, limit: Operand, skip: Operand = np.False_, has_limit: bool = False) -> None:
        """Where `skip` holds, a method takes no step. `has_limit` says whether the limit is the caller's."""
        self.limit, self.skip, self.has_limit = limit, skip, has_limit
        self.iterations: Operand = 0
        self.history: Array | None = None
        """Of a fixed length: NaN where the solve was shorter, and the last block in its last row."""

    @classmethod
    def for_caller(cls, max_iterations: int | None, skip: Operand) -> "StepCounter":
        """Make the counter for a whole solve, with the caller's limit or the default."""
        is_given = max_iterations is not None
        return cls(MAX_ITERATIONS if max_iterations is None else min(max_iterations, 2**30), skip, is_given)

    @property
    def columns(self) -> dict[str, Array]:
        """The history, by the names of its columns."""
        assert self.history is not None
        return dict(zip(HISTORY_COLUMNS, self.history.T, strict=True))


Limits: TypeAlias = Watch | StepCounter


class Setup(NamedTuple):
    """What a compiled block is specialised on. `judge` is the checker's test to a tolerance."""

    ops: Backend
    precision: Precision
    method: BulkMethod
    judge: Callable[[Precision, Network, Layout | Matrix, Answer], Verdict]
    origins: int | None = None
    """In a transport problem, the number of rows."""


class Data(NamedTuple):
    """The method's network, and the caller's, by which the answer is judged."""

    network: Network
    layout: Layout | Matrix
    is_tail: Operand
    given: Network
    given_layout: Layout | Matrix
    direction: Array


class Run(NamedTuple):
    state: Any
    steps: Array
    restarts: Restarts
    best_error: Array
    improved_at: Array
    record: Array
    """The next phase, or -1 to stop; whether the answer is due to be judged; the block's steps; the objective,
    bound and residual; and the checker's error."""


def begin(
    setup: Setup, network: Network, given: Network, given_layout: Layout | Matrix, hint: Hint
) -> tuple[Data, Run]:
    ops = setup.ops
    xp = setup.ops.xp
    layout = given_layout
    network = network if is_integer(network.supply) else balanced(ops, network, setup.precision)[0]
    if hint.direction is not None:  # then any feasible flow completes the proof
        is_found = (hint.direction != 0).any()
        cost = where(is_found & (network.cost < np.inf), 0, network.cost)
        network = network._replace(cost=cost, curve=network.curve.dropped(is_found))
    if given.most is not None and not setup.method.takes_any_network:
        network = without_ranges(network, ops)
        layout = network.layout(ops)
    is_tail = None if setup.origins is None else xp.arange(network.supply.shape[0]) < setup.origins
    data = Data(network, layout, is_tail, given, given_layout, hint.direction)
    state = setup.method.start(work_of(setup, data), hint)
    zero = xp.zeros((), np.int32)
    unknown = xp.full((), np.inf, given.supply.dtype)
    is_over = _is_unbalanced(setup, network) | (state.phase >= len(setup.method.phases()))
    record = _record(setup, given, where(is_over, -1, state.phase), False, 0, *[np.nan] * 4)
    return data, ops.as_state(Run(state, zero, Restarts(zero, unknown, unknown), unknown, zero, record))


def advance(
    setup: Setup, repeat: Callable[..., Any] | None, data: Data, run: Run, phase: Any, count: Operand,
    may_restart: Operand = None,
) -> Run:  # fmt: skip
    """Take one block of `count` steps, and then restart if that is due. It reads nothing from the device."""
    ops = setup.ops
    method = setup.method
    work = work_of(setup, data)
    steps = Repeat(count, repeat or functools.partial(ops.block_loop, method.block))
    branches = [functools.partial(_run_phase, one, work, steps) for one in method.phases()]
    state = ops.switch(phase, branches, run.state)
    state, restarts = restarted(method, work, state, run.restarts, run.steps + count, may_restart)
    *row, is_due, taken = method.estimate(work, state) or (np.nan, np.nan, np.nan, True, None)
    count = count if taken is None else taken
    record = _record(
        setup, data.given, where(state.phase >= len(branches), -1, state.phase), is_due, count, *row, np.nan
    )
    return run._replace(state=state, steps=run.steps + count, restarts=restarts, record=record)


def examine(setup: Setup, data: Data, run: Run) -> tuple[Run, Answer, Verdict]:
    """Has the answer judged, and stops the run if it is proved or has stalled."""
    method = setup.method
    given = data.given
    answer = method.answer(work_of(setup, data), run.state)
    answer = (
        answer if data.is_tail is None or isinstance(answer.flow, Listed) else repaired(work_of(setup, data), answer)
    )
    if given.gain is None and answer.nodes.dtype == bool:
        answer = answer._replace(nodes=answer.nodes | _is_unbalanced(setup, data.network))
    answer = answer if method.takes_any_network else with_ranges(given, answer)
    answer = answer if data.direction is None else answer._replace(direction=data.direction)
    verdict = setup.judge(setup.precision, given, data.given_layout, answer.astype(given.supply.dtype))
    improved = verdict.error < run.best_error / 2
    improved_at = where(improved, run.steps, run.improved_at)
    stalled = (run.steps - PATIENCE) // 5 - improved_at > min(4 * data.network.supply.shape[0], 1 << 28)
    proved = verdict.status != LIMIT if method.stops_when_proved else verdict.status == INFEASIBLE
    row = (verdict.objective, verdict.bound, verdict.residual, verdict.error)
    record = _record(setup, given, where(proved | stalled, -1, run.record[0]), False, run.record[2], *row)
    best_error = where(improved, verdict.error, run.best_error)
    return run._replace(best_error=best_error, improved_at=improved_at, record=record), answer, verdict


def conclude(setup: Setup, data: Data, run: Run) -> Run:
    return run._replace(state=setup.method.at_limit(work_of(setup, data), run.state))


def advance_and_examine(
    setup: Setup, repeat: Callable[..., Any] | None, data: Data, run: Run, phase: Any, count: Operand
) -> tuple[Run, Answer, Verdict]:
    return examine(setup, data, advance(setup, repeat, data, run, phase, count))


def drive_serial(chunks: Chunks[Result], watch: Watch) -> Result:
    try:
        wanted = next(chunks)
        while True:
            wanted = chunks.send(watch.budget(wanted))
    except StopIteration as end:
        return end.value


def drive_nested(watch: Watch, begin: Callable[[Watch], Chunks[Result]], most: int) -> Result:
    """Drives a serial method inside one step of another. That step counts as an iteration too."""
    inner = Watch(watch.seconds_left, max(watch.budget(most) - 1, 0), None)
    result = drive_serial(begin(inner), inner)
    watch.iterations += inner.iterations
    return result


def count_inner(watch: Watch, iterations: int) -> None:
    """Counts the iterations of a whole inner solve, and has the watch note whether that has reached a limit."""
    watch.iterations += iterations
    watch.budget(1)


def drive(
    setup: Setup, network: Network, given: Network, layout: Layout | Matrix, hint: Hint, limits: Limits,
    most_steps: float = np.inf,
) -> JudgedAnswer:  # fmt: skip
    """Runs a bulk method on `network`, and has its answer judged by `given`. The two differ only in their numbers."""
    if isinstance(limits, StepCounter):
        return _judged_on_device(setup, *begin(setup, network, given, layout, hint), limits, most_steps)
    with setup.ops.replaying() as replay:
        data, run = replay(begin, 1)(setup, network, given, layout, hint)
        best = Best(replay, is_kept=not given.is_matrix and (setup.ops.is_host or limits.has_limit))
        run, found = _blocks_from_host(setup, replay, data, run, limits, most_steps, best)
        if limits.limit_reached and _concludes(setup.method):
            run = replay(conclude, 1, 2)(setup, data, run)
            found = None
        last = replay.kept(JudgedAnswer(*(found or replay(examine, 1, 2)(setup, data, run)[1:])))
    if best.flow is None or last.status != LIMIT or not best.error < float(last.verdict.error):
        return last
    answer = last.answer._replace(flow=best.flow, prices=best.prices)
    return JudgedAnswer(answer, setup.judge(setup.precision, given, layout, answer.astype(given.supply.dtype)))


def _concludes(method: BulkMethod) -> bool:
    return type(method).at_limit is not BulkMethod.at_limit


def approach(
    setup: Setup, replay: Replays, network: Network, layout: Any, hint: Hint, limits: Limits
) -> tuple[Work, Any]:
    """Runs a bulk method whose answer is not judged, and gives its last state. A program does not count its steps."""
    if isinstance(limits, Watch):
        data, run = replay(begin, 1)(setup, network, network, layout, hint)
        return work_of(setup, data), _blocks_from_host(setup, replay, data, run, limits)[0].state
    (data, run) = begin(setup, network, network, layout, hint)
    limit = limits.limit
    run = in_blocks(
        setup.ops,
        lambda run: (run.record[0] >= 0) & (run.steps < limit),
        lambda run, phase: _block(setup, data, run, phase, limit),
        setup.ops.per_member(run),
    )
    return work_of(setup, data), run.state


def direction_of(setup: Setup, network: Network, limits: Limits) -> Array:
    """By arc of a full network, a way to save without end, or zeros."""
    setup = setup._replace(method=NegativeCycleSearch(setup.method.name), origins=None)
    with setup.ops.replaying() as replay:
        state = approach(setup, replay, network, network.layout(setup.ops), Hint(), limits)[1]
        return replay.kept(state.direction)[: network.num_arcs]


def _blocks_from_host(
    setup: Setup,
    replay: Replays,
    data: Data,
    run: Run,
    watch: Watch,
    most_steps: float = np.inf,
    best: Best | None = None,
) -> tuple[Run, Any]:
    """Reads one record for each block, and another if the method's estimate then has the answer judged.

    Also gives the answer and its verdict, if the last block had them.
    """
    ops = setup.ops
    found = None
    longest, between_looks = setup.method.steps_at_once(work_of(setup, data))
    block = min(setup.method.block, longest)
    estimates = type(setup.method).estimate is not BulkMethod.estimate

    def repeat_until_limit(count: int, step: Callable[[Any], Any], state: Any, until: Until | None = None) -> Any:
        while count > 0 and watch.budget(1):
            state = ops.loop(min(count, between_looks), step, state, until)
            count = count - between_looks
        return state

    repeat = repeat_until_limit if between_looks < block else None
    watch.begin(setup.method.name)
    phase = to_host(run.record)[0]
    while phase >= 0 and watch.iterations < most_steps and (count := watch.budget(block)):
        found = None  # its flow may be as large as the costs
        if estimates:
            run = replay(advance, 2, 3)(setup, repeat, data, run, int(phase), count)
        else:
            run, *found = replay(advance_and_examine, 2, 3)(setup, repeat, data, run, int(phase), count)
        phase, is_due, count, *row, error = to_host(run.record).tolist()
        if is_due:
            run, *found = replay(examine, 1, 2)(setup, data, run)
            phase, _, count, *row, error = to_host(run.record).tolist()
        if best is not None and found and phase >= 0:
            best.offer(found[0], error)
        watch.iterations += int(count)
        if not np.isnan(row).all():  # a batch has no figures until it is judged
            watch.record(*row)
    return run, found


def _judged_on_device(setup: Setup, data: Data, run: Run, counter: StepCounter, most_steps: float) -> JudgedAnswer:
    """An inner loop takes blocks until the answer is due to be judged, and an outer one has it judged."""
    ops = setup.ops
    xp = setup.ops.xp
    earlier = counter.iterations
    limit = counter.limit - counter.iterations
    limit = limit if most_steps == np.inf else minimum(limit, most_steps)
    history = xp.full((HISTORY_ROWS, 4), np.nan, run.record.dtype) if counter.history is None else counter.history

    def goes_on(run: Run) -> Array:
        return (run.record[0] >= 0) & (run.steps < limit) & ~counter.skip

    def noted(run: Run, history: Array) -> Array:
        row = xp.concatenate([(earlier + run.steps)[None].astype(history.dtype), run.record[3:6]])
        place = xp.minimum((history[:, 0] < earlier + run.steps).sum(), HISTORY_ROWS - 1)
        return where((xp.arange(HISTORY_ROWS)[:, None] == place) & (run.steps > 0), row[None], history)

    def one_block(carried: tuple[Run, Array], phase: Array) -> tuple[Run, Array]:
        run = _block(setup, data, carried[0], phase, limit)
        return run, noted(run, carried[1])

    judge = functools.partial(ops.compiled(examine, 1), setup)  # The placeholder and the loop then share one trace.

    def until_judged(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        """After the run and the history come the best answer and its verdict, whether to go on, and if it began."""
        run, history = in_blocks(ops, lambda run: goes_on(run) & (run.record[1] == 0), one_block, carried[:2])
        if counter.has_limit and _concludes(setup.method):
            is_stopped = (run.steps >= counter.limit - earlier) & (run.record[1] == 0) & ~counter.skip & carried[-2]
            run = ops.switch(is_stopped.astype(np.int32), [same, functools.partial(conclude, setup, data)], run)
        run, answer, verdict = judge(data, run)
        if not data.given.is_matrix:
            answer, verdict = nearer(JudgedAnswer(*carried[2:4]), JudgedAnswer(answer, verdict), carried[-1])
        return run, noted(run, history), answer, verdict, goes_on(run), True

    nothing = ops.placeholder(lambda data, run: judge(data, run)[1:], data, run)
    first: tuple[Any, ...] = (run, history, *nothing, True, False)

    def any_goes_on(carried: tuple[Any, ...]) -> Array:
        """Under `vmap` a member that has ended is only judged again, which changes nothing."""
        return ops.among_members((~carried[-2]).astype(np.int32)) == 0

    run, counter.history, answer, verdict, *_ = ops.while_loop(any_goes_on, until_judged, ops.per_member(first))
    counter.iterations = earlier + run.steps
    return JudgedAnswer(answer, verdict)


def in_blocks(
    ops: Backend,
    goes_on: Callable[[Run], Array],
    block: Callable[[Any, Array], Any],
    first: Any,
    most: int | None = None,
) -> Any:
    """Take blocks while the run `goes_on`. `first` is a run, or a tuple that starts with one.

    Under `vmap` each turn runs only one phase, the earliest that any member is in, and the other members wait.
    """

    def own_phase(carried: Any) -> Array:
        run = carried if isinstance(carried, Run) else carried[0]
        return where(goes_on(run), run.state.phase, NO_PHASE)

    def has_turn(carried: Any) -> Array:
        phase = own_phase(carried)
        return (phase < NO_PHASE) & (phase == ops.among_members(phase))

    def take_turn(carried: Any) -> Any:
        return block(carried, ops.among_members(own_phase(carried)))

    return ops.while_loop(has_turn, take_turn, first, most)


def _block(setup: Setup, data: Data, run: Run, phase: Array, limit: Operand) -> Run:
    """Under `vmap` the members share one count of steps, which spares a choice for each array at each step."""
    left = where((run.steps < limit) & (run.record[0] >= 0), limit - run.steps, setup.method.block)
    return advance(setup, None, data, run, phase, setup.ops.among_members(minimum(setup.method.block, left)))


def _run_phase(phase: Phase, work: Work, repeat: Repeat, state: Any) -> Any:
    return phase(work, state, repeat)


def work_of(setup: Setup, data: Data) -> Work:
    return Work(setup.ops, setup.precision, data.network, data.layout, data.is_tail, data.given.num_arcs)


def _record(setup: Setup, given: Network, *values: Operand) -> Array:
    xp = setup.ops.xp
    dtype = given.supply.dtype
    return xp.stack(
        [value.astype(dtype) if hasattr(value, "astype") else xp.full((), value, dtype) for value in values]
    )


def _is_unbalanced(setup: Setup, network: Network) -> Operand:
    """Whether supply and demand differ in total, so that the set of all nodes is a cut."""
    if network.gain is not None or network.shortage is not None:
        return False
    rounding = 0 if is_integer(network.supply) else balanced(setup.ops, network, setup.precision)[1]
    excess = network.supply
    lack = -network.high
    return (excess.sum() > rounding * abs(excess).sum()) | (lack.sum() > rounding * abs(lack).sum())
