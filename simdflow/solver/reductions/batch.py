"""Solves a batch of problems on networks: as one JAX program, or else member by member."""

import dataclasses
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.arrays import Array, is_tensor, namespace, to_host
from simdflow.errors import InputError
from simdflow.kernels.computed import Computed
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.problems import NetworkKind, Transport, batches
from simdflow.problems.inputs import as_given, tensors_in
from simdflow.solution import Certificate, Solution, last_row
from simdflow.solver import plan, result
from simdflow.solver.result import Failure, Result
from simdflow.solver.site import Site

Solver = Callable[[Any, Options], Result]
FIGURES = ("iterations", "objective", "bound", "residual")


def solve(problem: NetworkKind, options: Options, solver: Solver) -> Result:
    shape = problem._batch
    if not math.prod(shape):
        raise InputError(f"the batch has no members: its axes are {shape}")
    if options.mesh is not None:
        raise InputError("mesh: it shares out the arcs of one problem, and takes no batch")
    site = Site.of(problem, options)
    if site.ops.can_trace:
        return _as_program(site, problem, options, solver)
    varied = any(tensor.requires_grad for value in as_given(problem).values() for tensor in tensors_in(value))
    if not varied and isinstance(problem, Transport) and plan.is_small_transport(problem, options):
        from simdflow.solver.reductions import small_transport

        if quick := small_transport.solve_batch(problem, options, solver):
            return quick, None
    watch, found, failures = Watch(options.time_limit, None, None), [], dict[tuple[int, ...], Failure]()
    members = [batches.member(problem, index, varied) for index in np.ndindex(shape)]
    for index, member in zip(np.ndindex(shape), members, strict=True):
        left = None if options.time_limit is None else max(watch.seconds_left, 0)
        solution, failure = solver(
            member, dataclasses.replace(options, start=_start_of(options, shape, index), time_limit=left)
        )
        found.append(solution)
        failures |= {} if failure is None else {index: failure}
    solution = stacked(problem, found)
    if varied:
        vars(solution)["_plain"] = stacked(problem, [one._on_arrays for one in found])
    return solution, result.failure_of_batch(failures, len(found))


def _start_of(options: Options, shape: tuple[int, ...], index: tuple[int, ...]) -> Any:
    """A batch's prices go to its members, and one problem's start to all of them."""
    if np.ndim(options.guess) < 2:
        return options.start
    return options.guess[index] if np.shape(options.guess)[:-1] == shape else None


def stacked(problem: NetworkKind, members: list[Solution]) -> Solution:
    def stack(values: list[Any]) -> Any:
        values = [one.rows(0, one.shape[0]) if isinstance(one, Computed) else one for one in values]
        if values[0] is None:
            return None
        xp = sys.modules["torch"] if is_tensor(values[0]) else namespace(*values)
        whole = xp.stack(values if is_tensor(values[0]) else [xp.asarray(one) for one in values])
        return whole.reshape((*problem._batch, *whole.shape[1:]))

    names = (*FIGURES, "status", "flow", "prices", "supply", "arrival_prices")
    parts = {name: stack([getattr(one, name) for one in members]) for name in names}
    nodes, ray = (stack([one.certificate[k] for one in members]) for k in (0, 1))
    if (parts["status"] == "unbounded").any() or is_tensor(ray):
        direction = stack([one.certificate.direction + 0 * one.flow for one in members])
    else:
        direction = namespace(ray).broadcast_to(namespace(ray).zeros((), ray.dtype), parts["flow"].shape)
    figures = [
        np.array([to_host(getattr(one._on_arrays, name)) for one in members]).reshape(problem._batch)
        for name in FIGURES
    ]
    method = "+".join(dict.fromkeys(name for one in members for name in one.method.split("+")))
    return problem._SOLUTION(
        **parts, certificate=Certificate(nodes, ray, direction), history=last_row(*figures), problem=problem,
        method=method, backend=members[0].backend, tol=max(one.tol for one in members),
    )  # fmt: skip


def _as_program(site: Site, problem: NetworkKind, options: Options, solver: Solver) -> Result:
    import jax

    shape, arrays, leaves = problem._batch, problem._arrays(), {}
    if not site.is_traced:
        options.refuse_clock("on JAX a batch is one program")
        for index in np.ndindex(shape):
            batches.member(problem, index)

    def flattened(name: str, value: Any, axes: int) -> None:
        if np.ndim(value) > axes:
            own = np.shape(value)[np.ndim(value) - axes :]
            leaves[name] = jax.numpy.broadcast_to(value, (*shape, *own)).reshape(math.prod(shape), *own)

    def one(own: dict[str, Array], guess: Array) -> Solution:
        def picked(name: str, value: Any, axes: int) -> Any:
            return batches.scalar_if_single(name, own[name]) if name in own else value

        member = batches.unchecked(problem, {}).replace(**batches.mapped(picked, problem._AXES, vars(problem)))
        start = options.start if np.ndim(options.guess) < 2 else guess
        return dataclasses.replace(solver(member, dataclasses.replace(options, start=start))[0], problem=None)

    with site.scope(arrays), jax.enable_x64(site.ops.float_type(np.dtype(float), arrays).itemsize == 8):
        batches.mapped(flattened, problem._AXES, vars(problem))
        is_batched = np.shape(options.guess)[:-1] == shape
        found = jax.vmap(one)(leaves, jax.numpy.reshape(options.guess, (math.prod(shape), -1)) if is_batched else None)
        found = jax.tree.map(lambda array: array.reshape((*shape, *array.shape[1:])), found)
        solution = dataclasses.replace(found, problem=problem)
        return solution, result.failure_of_program(site, solution, options)
