"""Compiles a function with `jax.jit`, so that new values of its settings need no new program."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from simdflow import tunables


def jitted(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """Compile a function whose first `static` arguments are settings. Their tunable numbers become arguments.

    A user's method may branch on one of its floats. That method is then compiled for each value.
    """
    branching: set[Any] = set()

    @functools.wraps(function)
    def with_numbers(structure: Any, numbers: list[Any] | None, *arguments: Any) -> Any:
        settings = structure if numbers is None else tunables.join(structure, numbers)
        return function(*settings, *arguments)

    del with_numbers.__wrapped__  # JAX would read the wrong signature.
    compiled = jax.jit(with_numbers, static_argnums=0)

    def call(*arguments: Any) -> Any:
        settings, data = arguments[:static], arguments[static:]
        structure, numbers = tunables.split(settings)
        is_traced = any(isinstance(number, jax.core.Tracer) for number in numbers)
        if is_traced or structure not in branching:
            try:
                return compiled(structure, numbers, *data)
            except jax.errors.JAXTypeError:
                if is_traced or not numbers:
                    raise
                branching.add(structure)
        return compiled(settings, None, *data)

    return call
