"""Derivatives through the steps of a method.

Two things stand in their way. JAX cannot reverse a loop of unknown length, so `Unrolled` gives each loop a fixed one.
And a rule computes both sides of a `where`, of which one may divide by 0. The chain rule then multiplies that side's
infinite slope by 0, and gives NaN. So `with_finite_slopes` counts a slope that is not finite as 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from simdflow.kernels.jax.backend import JaxBackend, typed_like
from simdflow.kernels.rules import same
from simdflow.kernels.runtime import State, Until

STEEP = frozenset(("mul", "div", "exp", "log", "sqrt", "rsqrt", "pow", "integer_pow", "square"))
"""The elementwise operations whose slopes may be infinite or NaN."""
EXTREMES = ("reduce_max", "reduce_min")


class Unrolled(JaxBackend):
    """The JAX back end, with only loops that `jax.grad` can reverse."""

    def loop(self, count: int, step: Callable[[State], State], state: State, until: Until | None = None) -> State:
        if type(count) is not int:
            return super().loop(count, step, state, until)
        return self.while_loop(lambda now: jnp.asarray(until is None or ~until(now)), step, state, count)

    def while_loop(
        self, test: Callable[[State], Array], step: Callable[[State], State], state: State, most: int | None = None
    ) -> State:
        if type(most) is not int:
            return super().while_loop(test, step, state)

        def step_if_due(now: State, _: None = None) -> tuple[State, None]:
            return self.switch(jnp.asarray(test(now), jnp.int32), [same, step], now), None

        state = typed_like(state, state)
        return step_if_due(state)[0] if most == 1 else jax.lax.scan(step_if_due, state, length=most)[0]

    def among_members(self, value: Array) -> Array:
        """A loop of fixed length has no turns to spare, so no member may wait for another."""
        return value

    def per_member(self, state: State) -> State:
        return state


UNROLLED = Unrolled()


def differentiable(function: Callable[..., Any], ops: JaxBackend) -> Callable[..., Any]:
    """Bind a function to its first argument, the back end. Only its derivative pays for the fixed loops.

    The derivative keeps the function's arguments, and computes the rest again on the way back.
    """
    plain = jax.custom_jvp(lambda *arguments: function(ops, *arguments))
    unrolled = jax.checkpoint(with_finite_slopes(functools.partial(function, UNROLLED)))
    plain.defjvp(lambda primals, tangents: jax.jvp(unrolled, primals, tangents))
    return plain


def with_finite_slopes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the same function, in whose derivative each operation's slope is 0 where it would not be finite."""

    def guarded(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.structure(shapes).unflatten(_evaluate(traced, *jax.tree.leaves(arguments)))

    return guarded


def _evaluate(traced: core.ClosedJaxpr, *arguments: Any) -> list[Any]:
    """Run a traced program, with guarded slopes in it and in each program that it calls."""
    program = traced.jaxpr
    values = dict(zip((*program.constvars, *program.invars), (*traced.consts, *arguments), strict=True))

    def read(name: Any) -> Any:
        return name.val if isinstance(name, core.Literal) else values[name]

    for equation in program.eqns:
        operation, settings = equation.primitive, equation.params
        operands = [read(name) for name in equation.invars]
        if operation.name == "jit":
            results = _evaluate(settings["jaxpr"], *operands)
        elif operation.name in STEEP and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            results = [_apply_guarded(functools.partial(operation.bind, **settings), *operands)]
        elif operation.name in EXTREMES and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            results = [_find_extreme(functools.partial(operation.bind, **settings), settings["axes"], *operands)]
        else:
            if operation.name in ("cond", "scan", "while"):
                settings = {name: _guard_programs(value) for name, value in settings.items()}
            results = operation.bind(*operands, **operation.get_bind_params(settings))
            results = results if operation.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in program.outvars]


def _guard_programs(setting: Any) -> Any:
    if isinstance(setting, core.ClosedJaxpr):
        return jax.make_jaxpr(functools.partial(_evaluate, setting))(*setting.in_avals)
    return tuple(map(_guard_programs, setting)) if type(setting) is tuple else setting


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apply_guarded(operation: Callable[..., Array], *operands: Array) -> Array:
    return operation(*operands)


@functools.partial(_apply_guarded.defjvp, symbolic_zeros=True)
def _(operation: Callable[..., Array], operands: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    result = _apply_guarded(operation, *operands)
    total = jnp.zeros_like(result)
    for place, (operand, change) in enumerate(zip(operands, changes, strict=True)):
        if not isinstance(change, jax.custom_derivatives.SymbolicZero):

            def with_operand(value: Array, place: int = place) -> Array:
                return operation(*operands[:place], value, *operands[place + 1 :])

            slope = jax.jvp(with_operand, (operand,), (jnp.ones_like(operand),))[1]
            total = total + jnp.where(jnp.isfinite(slope), slope, 0) * change
    return result, total


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _find_extreme(reduce: Callable[[Array], Array], axes: tuple[int, ...], values: Array) -> Array:
    return reduce(values)


@_find_extreme.defjvp
def _(reduce: Callable[[Array], Array], axes: tuple[int, ...], operands: Any, changes: Any) -> tuple[Array, Array]:
    """The entries that tie share the slope. If one is NaN none ties, and JAX's own rule would divide by 0."""
    values = jax.lax.optimization_barrier(operands[0])  # Computed twice, they might round differently.
    result = _find_extreme(reduce, axes, values)
    ties = (values == jnp.expand_dims(result, axes)).astype(values.dtype)
    return result, (ties * changes[0]).sum(axes) / jnp.maximum(ties.sum(axes), 1)
