"""The JAX back end. Every sweep is plain XLA, with no callback or custom call, so one program lowers for any device."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from simdflow.arrays import Operand, is_traced, library, to_host
from simdflow.kernels import clock
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed, MemberPlans
from simdflow.kernels.jax import bands
from simdflow.kernels.jax.compiling import jitted
from simdflow.kernels.jax.members import least_among_members, own_to_each_member
from simdflow.kernels.layouts import Groups, How, Layout, Rule, each_how, each_result, identity
from simdflow.kernels.operands import AtEnds, Matrix, Side, each_leaf, gathered, shape_of
from simdflow.kernels.rules import same, times
from simdflow.kernels.runtime import State, Until

BAND = 1 << 17  # cells
RUN = 16  # ends
TOTALS: dict[str, Any] = {"sum": jnp.sum, "min": jnp.min, "max": jnp.max}
SCATTERS = {"sum": jax.ops.segment_sum, "min": jax.ops.segment_min, "max": jax.ops.segment_max}


def _forgive_compiling(event: str, seconds: float, **details: Any) -> None:
    if event.endswith(("/backend_compile_duration", "/jaxpr_to_mlir_module_duration")):
        clock.forgive(seconds)


jax.monitoring.register_event_duration_secs_listener(_forgive_compiling)
jax.tree_util.register_static(Matrix)
jax.tree_util.register_static(Side)


def _total(values: Array, how: str) -> Array:
    return TOTALS[how](values, initial=identity(how, values.dtype)).astype(values.dtype)


def take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _total_in_bands(rule: Rule, operands: tuple[Any, ...], how: How, shape: tuple[int, ...]) -> Any:
    """On a CPU, XLA stores each result whole before it reduces it. A band of rows at least stays in the cache."""
    height, arrays = max(BAND // shape[1], 1), gathered(take, operands)

    def band(top: Array) -> Any:
        start = jnp.minimum(top, shape[0] - height)
        is_new = (start + jnp.arange(height) >= top)[:, None]

        def cut(value: Any) -> Any:
            return jax.lax.dynamic_slice_in_dim(value, start, height) if np.shape(value)[:1] == shape[:1] else value

        def reduce(values: Array, how: str) -> Array:
            values = jnp.broadcast_to(values, (height, shape[1]))
            return _total(jnp.where(is_new, values, identity(how, values.dtype)), how)

        return each_result(rule(*each_leaf(cut, arrays)), how, reduce)

    return each_result(jax.lax.map(band, jnp.arange(0, shape[0], height)), how, _total)


def _running_sum(layout: Layout, values: Array) -> Array:
    start = layout.first[layout.node]
    if values.dtype.kind == "i":
        running = jnp.cumsum(values, dtype=values.dtype)
        return running - (running - values)[start]
    return _scanned(values, jnp.arange(values.shape[0], dtype=start.dtype) - start)


@jax.jit
def _scanned(values: Array, depth: Array) -> Array:
    """The running sums of segments, where `depth` entries of its own segment come before each entry.

    Short runs are scanned alone, and then their last sums likewise. That takes no loop, and no sum crosses a segment.
    """
    size, lanes = values.shape[0], jnp.arange(RUN, dtype=depth.dtype)
    running, depth = (jnp.pad(array, (0, -size % RUN)).reshape(-1, RUN) for array in (values, depth))
    for shift in (1 << k for k in range(RUN.bit_length() - 1)):
        running += jnp.where(depth >= shift, jnp.pad(running[:, :-shift], ((0, 0), (shift, 0))), 0)
    if size > RUN:
        before = jnp.pad(_scanned(running[:-1, -1], depth[:-1, -1] // RUN), (1, 0))
        running += jnp.where(depth > lanes, before[:, None], 0)
    return running.reshape(-1)[:size]


def _ordered_sum(layout: Layout, values: Array) -> Array:
    """A segmented sum in a fixed order. A scattered one is atomic on a GPU, and would not repeat."""
    return jnp.where(layout.first[:-1] < layout.first[1:], _running_sum(layout, values)[layout.first[1:] - 1], 0)


def _out_and_in(flow: Array) -> tuple[AtEnds]:
    return (AtEnds(flow, -flow),)


def typed_like(new: Any, old: Any) -> Any:
    """A loop's or a branch's result must have the very types of its argument."""
    return jax.tree.map(lambda value, model: jnp.asarray(value, jnp.result_type(model)), new, old)


def _traced_once(step: Callable[[State], State]) -> Callable[[State], State]:
    """Each platform's loop calls the step, and this has it traced only once."""
    return jax.jit(lambda state: typed_like(step(state), state))


def _is_wide(arrays: Sequence[Array]) -> bool:
    """Whether the caller works in 64 bits. Host arrays tell only if there are no others, and nothing is traced."""
    own = [array for array in arrays if library(array) == "jax"]
    is_under_trace = is_traced(jnp.zeros(())) if not own or is_traced(*own) else False
    if jax.config.jax_enable_x64 or is_under_trace:
        return bool(jax.config.jax_enable_x64)
    return any(array.dtype.itemsize == 8 for array in own) if own else True


class JaxBackend(Backend):
    name, xp, can_trace, _in_parts = "jax", jnp, True, bands

    def _map(self, rule: Rule, *operands: Any) -> Any:
        return self._filled(rule(*gathered(take, operands)), operands)

    def _total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        def at_once() -> Any:
            return each_result(self.map(rule, *operands), how, _total)

        shape = shape_of(operands)
        if len(shape) < 2 or shape[0] < 2 or math.prod(shape) < 2 * BAND:
            return at_once()
        return jax.lax.platform_dependent(cpu=lambda: _total_in_bands(rule, operands, how, shape), default=at_once)

    def reduce(self, rule: Rule, layout: Layout, *operands: Any, how: How = "sum") -> Any:
        def reduce(values: Array, how: str) -> Array:
            def scattered(layout: Layout, values: Array) -> Array:
                return SCATTERS[how](values, layout.node, layout.first.shape[0] - 1, mode="promise_in_bounds")

            if how == "sum" and values.dtype.kind == "f" and values.size:
                return jax.lax.platform_dependent(layout, values, cpu=scattered, default=_ordered_sum)
            return scattered(layout, values)

        return each_result(self.map(rule, *operands), how, reduce)

    def _to_nodes(self, rule: Rule, layout: Layout | Matrix, *operands: Any, how: How = "sum") -> Any:
        """A CPU does best to scatter straight from the arcs."""
        if isinstance(layout, Matrix) or self.local is not self or not layout.tail.size:
            return super()._to_nodes(rule, layout, *operands, how=how)

        def scattered(layout: Layout, pair: AtEnds, how: str) -> Array:
            dtype = (pair.head if pair.tail is None else pair.tail).dtype
            found = jnp.full(layout.first.shape[0] - 1, identity(how, dtype), dtype)
            for ends, values in zip(layout[-2:], pair, strict=True):
                if values is not None:
                    join = getattr(found.at[ends], "add" if how == "sum" else how)
                    found = join(values, mode="promise_in_bounds", wrap_negative_indices=False)
            return found

        def by_ends(layout: Layout, pairs: tuple[AtEnds, ...]) -> Any:
            return Backend._to_nodes(self, same, layout, pairs, how=how)

        def by_arcs(layout: Layout, pairs: tuple[AtEnds, ...]) -> Any:
            return tuple(map(functools.partial(scattered, layout), pairs, each_how(how, len(pairs))))

        return jax.lax.platform_dependent(layout, tuple(self.map(rule, *operands)), cpu=by_arcs, default=by_ends)

    def scan(self, rule: Rule, layout: Layout, *operands: Any) -> Array:
        values = self.map(rule, *operands)
        return self.compiled(_running_sum, 0)(layout, values) if values.size else values

    def scatter_min(self, target: Array, index: Array, values: Array) -> Array:
        return target.at[index].min(values)

    def put(self, target: Array, index: Array, values: Array, how: str = "set") -> Array:
        return getattr(target.at[index], how)(values.astype(target.dtype), mode="drop", wrap_negative_indices=False)

    def layout(self, tail: Array, head: Array, num_nodes: int) -> Layout:
        """The ids are most often constants. XLA would then sort them as it compiles, at 0.2 ms an arc."""
        tail, head = jax.lax.optimization_barrier((tail, head))
        return super().layout(tail, head, num_nodes)

    def _sort_by_node(self, owner: Array, num_nodes: int) -> tuple[Array, Array]:
        """The starts come from counts, so that XLA can drop the sort if nothing reads the order."""
        counts = jnp.zeros(num_nodes + 1, owner.dtype).at[owner + 1].add(1, mode="drop", wrap_negative_indices=False)
        return jnp.argsort(owner), jnp.cumsum(counts, dtype=owner.dtype)

    def segment_outflow(self, layout: Layout, flow: Array, share: Array | None = None) -> Array:
        if share is not None or self.local is not self:
            return super().segment_outflow(layout, flow, share)
        return self.to_nodes(_out_and_in, layout, flow)[0]

    def groups(self, index: Array) -> Groups:
        def unsorted(index: Array) -> Groups:
            return Groups(index, index, jnp.zeros(index.size + 1, index.dtype), index)

        return jax.lax.platform_dependent(index, cpu=unsorted, default=super().groups)

    def sum_groups(self, groups: Groups, values: Array, scale: Operand = None) -> Array:
        def scattered(groups: Groups, values: Array) -> Array:
            return jax.ops.segment_sum(values, groups.index, values.size, mode="promise_in_bounds")

        return jax.lax.platform_dependent(groups, times(values, scale), cpu=scattered, default=super().sum_groups)

    def with_row(self, rows: Array, place: Array, row: Array) -> Array:
        return rows.at[place].set(row.astype(rows.dtype))

    def loop(self, count: int, step: Callable[[State], State], state: State, until: Until | None = None) -> State:
        """Off the CPU it takes every step, for XLA waits for the host at each iteration of a loop of unknown length."""
        if isinstance(state, bands.Banded) and count == 1:  # a step wraps it in another, so no branch can skip that
            return step(state)
        if until is None:
            return super().loop(count, step, state)

        def all_are_done(now: State) -> Array:
            """Under `vmap` the members that are done take the steps too, which spares a choice for each array."""
            return self.among_members(jnp.asarray(until(now), np.int32)) > 0

        if type(count) is not int:
            return super().loop(count, step, state, all_are_done)
        step, state = _traced_once(step), typed_like(state, state)

        def ending_early(state: State) -> State:
            if count == 1:  # XLA would lift work out of a loop, and so do it even if the loop takes no step
                return self.switch(all_are_done(state).astype(np.int32), [step, same], state)
            return Backend.loop(self, count, step, state, all_are_done)

        def whole(state: State) -> State:
            return step(state) if count == 1 else jax.lax.fori_loop(0, count, lambda _, now: step(now), state)

        return jax.lax.platform_dependent(state, cpu=ending_early, default=whole)

    def block_loop(
        self, most: int, count: int, step: Callable[[State], State], state: State, until: Until | None = None
    ) -> State:
        """Off the CPU its length is constant, unless it may end early: idle sweeps could cost more than the waits."""
        if type(count) is int or until is not None:
            return self.loop(count, step, state, until)
        step, state = _traced_once(step), typed_like(state, state)

        def masked(taken: Array, now: State) -> State:
            return jax.tree.map(functools.partial(jnp.where, taken < count), step(now), now)

        return jax.lax.platform_dependent(
            state,
            cpu=functools.partial(self.loop, count, step),
            default=functools.partial(jax.lax.fori_loop, 0, most, masked),
        )

    def _over_bands(self, scanned: Callable[[Array], Any], tops: Array, rows: int, hows: tuple[str, ...]) -> Any:
        """`scanned` reduces the bands of a computed matrix that start at these rows."""
        return scanned(tops)

    def constant(self, tree: Any) -> Any:
        return jax.lax.stop_gradient(tree)

    def _along(self, cells: Array, axis: int, matrix: Matrix, how: str) -> Array:
        if cells is None or how == "sum":
            return super()._along(cells, axis, matrix, how)
        join = jax.lax.min if how == "min" else jax.lax.max  # in a tuple, XLA fuses it with the rule
        return jax.lax.reduce((cells,), (identity(how, cells.dtype),), lambda a, b: (join(a[0], b[0]),), (1 - axis,))[0]

    def while_loop(
        self, test: Callable[[State], Array], step: Callable[[State], State], state: State, most: int | None = None
    ) -> State:
        return jax.lax.while_loop(test, lambda carried: typed_like(step(carried), state), typed_like(state, state))

    def among_members(self, value: Array) -> Array:
        return least_among_members(value)

    def per_member(self, state: State) -> State:
        return own_to_each_member(typed_like(state, state))

    def rows_of(self, count: int, step: Callable[[State], tuple[State, Any]], state: State) -> tuple[State, Any]:
        def typed(now: State, _: None) -> tuple[State, Any]:
            later, row = step(now)
            return typed_like(later, now), row

        return jax.lax.scan(typed, typed_like(state, state), length=count)

    def after(self, index: Array, *read: Array) -> Array:
        """XLA would copy the whole target, unless the index seems to depend on them. It ignores a barrier."""
        is_never = index.min() < -1
        return jnp.where(functools.reduce(jnp.logical_and, [(one > 0).any() for one in read], is_never), 0, index)

    def placeholder(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, *arguments))

    def describe(self) -> str:
        return f"{jax.__version__}, devices: {', '.join(map(str, jax.devices()))}"

    def switch(self, index: int, branches: Sequence[Callable[[State], State]], state: State) -> State:
        if len(branches) == 1:
            return typed_like(branches[0](state), state)
        typed = [lambda state, branch=branch: typed_like(branch(state), state) for branch in branches]
        return jax.lax.switch(index, typed, state)

    @functools.cache  # noqa: B019  (there is one instance)
    def compiled(self, function: Callable[..., Any], static: int) -> Callable[..., Any]:
        traces: list[None] = []

        @functools.wraps(function)
        def counted(*arguments: Any) -> Any:
            traces.append(None)
            return jax.tree.map(lambda value: jnp.asarray(value, jnp.result_type(value)), function(*arguments))

        compiled = jitted(counted, static)

        def call(*arguments: Any) -> Any:
            before, began = len(traces), clock.now()
            result = compiled(*arguments)
            if len(traces) > before:
                clock.forgive(clock.now() - began)
            return result

        return call

    def is_on_cpu(self, sample: Array) -> bool:
        return bool(next(iter(sample.devices())).platform == "cpu")

    def steps_at_once(self, arcs: int, sample: Array) -> tuple[int, int]:
        return max(2, (1 << 23) // (arcs + 1)) if self.is_on_cpu(sample) else 1 << 30, 1 << 30

    @contextlib.contextmanager
    def scope(self, arrays: Sequence[Array]) -> Iterator[None]:
        """64 bits for this thread and this call only, on the device of the caller's arrays."""
        devices = [device for array in arrays if library(array) == "jax" for device in array.devices()]
        placed = jax.default_device(devices[0]) if devices else contextlib.nullcontext()
        with jax.enable_x64(True), placed, np.errstate(all="ignore"):
            yield

    def float_type(self, coarsest: np.dtype, arrays: Sequence[Array]) -> np.dtype:
        return coarsest if _is_wide(arrays) else np.dtype(np.float32)

    def _asarray(self, value: Array, dtype: DTypeLike | None) -> Array:
        return jnp.asarray(value if library(value) == "jax" else np.asarray(to_host(value), dtype), dtype)

    def fetched(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf) if library(leaf) == "jax" else leaf, tree)

    def delivered(self, results: State, arrays: Sequence[Array], is_exact: bool, wide: bool | None = None) -> State:
        """JAX arrays throughout: 32 bits wide for such a caller, unless that would spoil an exact value.

        `wide` says whether the caller worked in 64 bits. By default that is JAX's setting now.
        """
        wide = _is_wide(arrays) if wide is None else wide

        def delivered(value: Any) -> Array:
            if isinstance(value, Computed | MemberPlans) or (isinstance(value, int) and abs(value) >= 2**63):
                return value
            array = narrow = value if library(value) == "jax" else np.asarray(value)
            if not wide and array.dtype.itemsize == 8:
                narrow = array.astype(np.int32 if array.dtype.kind == "i" else np.float32)
                exact = array.dtype.kind == "i" or is_exact
                narrow = array if exact and ((narrow != array) & (array == array)).any() else narrow
            return narrow if library(narrow) == "jax" else jax.device_put(narrow)

        with self.scope(arrays):
            return jax.tree.map(delivered, results)


def load() -> Backend:
    return JaxBackend()
