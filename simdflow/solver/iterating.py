"""Takes a set number of a bulk method's steps, and keeps rows of its iterates.

The steps are the driver's own, one to a block. A restart is due only where a solve's block would end, so the iterates
do not depend on how often a row is kept.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from simdflow import tunables
from simdflow.answers import INVALID, LIMIT
from simdflow.arrays import Array, Operand, highest
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.rules import clip, where
from simdflow.methods.protocol import Hint
from simdflow.models.network import Network
from simdflow.options import Options, Rows
from simdflow.outcome import Outcome, Summary
from simdflow.problems.inputs import is_being_traced
from simdflow.sites import Site
from simdflow.solver import driver
from simdflow.solver.driver import Data, Run, Setup


class Iterate(NamedTuple):
    """A method's point, in the terms of its model."""

    prices: Array
    objective: Array
    residual: Array
    flow: Any


class Reader(NamedTuple):
    """What differs between the models. Compiled code is specialised on this."""

    open: Callable[..., tuple[Network, Any, Hint]]
    """Of the setup and the model's arrays: the network, its layout and the start."""
    read: Callable[[Setup, Data, Any], Iterate]
    """Of the method's state."""


def take_steps(site: Site, setup: Setup, reader: Reader, options: Options, arrays: Any, is_valid: Operand) -> Outcome:
    """Run the steps. The outcome has rows of `prices`, `objective` and `residual`, and the last `flow`.

    Its other results are only there for the reductions and the batches, which expect them. Under a trace,
    `is_valid` says whether the data are.
    """
    ops, rows = site.ops, options.rows
    assert rows is not None
    run = ops.compiled(_take_steps, 3) if ops.can_trace else _take_steps
    found = run(setup, reader, rows, arrays)
    if site.is_traced:
        is_valid = is_valid & options.are_in_range(setup.precision.tol)
        found = ops.compiled(_spoilt_unless, 1)(ops, is_valid, found, (arrays, tunables.split(setup)[1]))
    zeros = ops.xp.zeros_like(found.prices[-1])
    return Outcome(
        status=where(is_valid, LIMIT, INVALID),
        objective=found.objective,
        bound=found.objective,
        residual=found.residual,
        iterations=rows.steps,
        prices=found.prices,
        flow=found.flow,
        supply=zeros,
        nodes=zeros != 0,
        ray=zeros,
        direction=ops.xp.broadcast_to(zeros.sum(), () if isinstance(found.flow, Computed) else found.flow.shape),
        history={},
        summary=Summary(setup.method.name, ops.name, 0.0),
    )


def _take_steps(setup: Setup, reader: Reader, rows: Rows, arrays: Any) -> Iterate:
    ops = setup.ops
    structure, numbers = tunables.split(setup)
    traced = {place: number for place, number in enumerate(numbers) if is_being_traced(number)}

    def bound(function: Callable[..., Any], *settings: Any) -> Callable[..., Any]:
        """JAX differentiates each part by a rule of its own, to which the traced settings must be arguments."""

        def on_backend(ops: Backend, given: dict[int, Any], *arguments: Any) -> Any:
            own = tunables.join(structure, [given.get(place, number) for place, number in enumerate(numbers)])
            return function(own._replace(ops=ops), *settings, *arguments)

        if not ops.can_trace:
            return functools.partial(function, setup, *settings)
        from simdflow.kernels.jax.unrolling import differentiable

        return functools.partial(differentiable(on_backend, ops), traced)  # type: ignore[arg-type]

    data, run = bound(_begin, reader)(arrays)
    step, read = bound(_step), bound(reader.read)

    def take_row(run: Run) -> tuple[Run, Any]:
        run = _repeat(ops, rows.every, functools.partial(step, data), run)
        return run, read(data, run.state)[:3]

    run, columns = ops.rows_of(rows.steps // rows.every, take_row, run)
    run = _repeat(ops, rows.steps % rows.every, functools.partial(step, data), run)
    return Iterate(*columns, flow=read(data, run.state).flow)  # type: ignore[misc]


def _repeat(ops: Backend, count: int, step: Callable[[Run], Run], run: Run) -> Run:
    if count < 2:
        return step(run) if count else run
    return ops.rows_of(count, lambda now: (step(now), ()), run)[0]


def _begin(setup: Setup, reader: Reader, arrays: Any) -> tuple[Data, Run]:
    network, layout, hint = reader.open(setup, *arrays)
    return driver.begin(setup, network, network, layout, hint)


def _step(setup: Setup, data: Data, run: Run) -> Run:
    """Take one step, unless the method has ended."""
    method = setup.method
    goal = run.steps + 1
    ends_block = goal // method.block * method.block == goal

    def goes_on(now: Run) -> Array:
        return (now.steps < goal) & (now.state.phase < len(method.phases()))

    def block(now: Run, phase: Array) -> Run:
        return driver.advance(setup, None, data, now, phase, 1, ends_block)

    return driver.in_blocks(setup.ops, goes_on, block, run, 1 + method.idle_blocks)


def _spoilt_unless(ops: Backend, is_valid: Array, found: Iterate, data: Any) -> Iterate:
    """Make the results NaN if the data are invalid. A result that is NaN has NaN for its derivative too."""
    from simdflow.interop.jax.rules import failed_unless

    def spoil(values: Any) -> Any:
        if not isinstance(values, ops.xp.ndarray) or values.dtype.kind != "f":
            return values
        return failed_unless(is_valid & (values == values), values, data)

    return Iterate(*map(spoil, found))


def residual_of(outflow: Array, low: Array, high: Array) -> Array:
    """Return the largest imbalance, as a share of the largest amount that a node ships, if any does."""
    shipped = clip(outflow, low, high)
    scale = highest(abs(shipped))
    return highest(abs(outflow - shipped)) / where(scale > 0, scale, 1)
