"""Solves a batch of problems on networks: as one JAX program, or else member by member."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.answers import Certificate
from simdflow.arrays import Array, cast, is_tensor, namespace, to_host
from simdflow.errors import InputError, LimitError
from simdflow.kernels.computed import Computed, MemberPlans, Scattered
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch
from simdflow.options import Options
from simdflow.problems import NetworkKind, Transport, batches
from simdflow.problems.inputs import as_given, is_varied
from simdflow.results.solutions import Solution, last_row
from simdflow.sites import Site
from simdflow.solver import failures as result
from simdflow.solver import plan
from simdflow.solver.driver import drive_serial
from simdflow.solver.failures import Failure, Result

Solver = Callable[[Any, Options], Result]
UNSOLVED = {"status": "limit", "objective": np.nan, "bound": -np.inf, "residual": 1.0}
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
    varied = any(is_varied(problem, name) for name in as_given(problem))
    if not varied and isinstance(problem, Transport) and plan.is_small_transport(problem, options):
        from simdflow.solver.first_stages import small_transport

        if quick := small_transport.solve_batch(problem, options, solver):
            return quick, _out_of_time(np.flatnonzero(quick.status == "limit"), shape, options)
    watch, failures = Watch(options.time_limit, None, None), dict[tuple[int, ...], Failure]()
    members, found = list[Any](), list[Solution]()

    def in_turn() -> Chunks[None]:
        """Checks all the members, and then solves them. The first is solved in any case, since it gives the shapes."""
        for index in np.ndindex(shape):
            if members and not (yield UNCOUNTED):
                break
            members.append(batches.member(problem, index, varied))
        for index, member in zip(np.ndindex(shape), members, strict=False):
            if found and not (yield UNCOUNTED):
                break
            solution, failure = solver(
                member, options.within(watch.seconds_left, start=_start_of(options, shape, index))
            )
            found.append(solution)
            failures.update({} if failure is None else {index: failure})

    drive_serial(in_turn(), watch)
    solution = stacked(problem, found)
    if varied:
        vars(solution)["_plain"] = stacked(problem, [one._on_arrays for one in found])
    failure = result.failure_of_batch(failures, math.prod(shape))
    return solution, failure or _out_of_time(np.arange(len(found), math.prod(shape)), shape, options)


def _out_of_time(unsolved: np.ndarray, shape: tuple[int, ...], options: Options) -> Failure | None:
    if not (unsolved.size and options.strict):
        return None
    first = batches.name_of(np.unravel_index(unsolved[0], shape))
    return Failure(LimitError, f"{first}: stopped at the time limit, with {unsolved.size:,} of the members unsolved")


def _start_of(options: Options, shape: tuple[int, ...], index: tuple[int, ...]) -> Any:
    """A batch's prices go to its members, and one problem's start to all of them."""
    if np.ndim(options.guess) < 2:
        return options.start
    return options.guess[index] if np.shape(options.guess)[:-1] == shape else None


def stacked(problem: NetworkKind, members: list[Solution]) -> Solution:
    """The members' solutions as one. Those that a time limit has left out come last, and get what is in `UNSOLVED`."""
    missing = math.prod(problem._batch) - len(members)

    def stack(values: list[Any], blank: Any = 0) -> Any:
        if values[0] is None:
            return None
        if any(isinstance(one, Computed) for one in values):
            return MemberPlans(values + [Scattered.empty(values[0].shape)] * missing, problem._batch)
        xp = namespace(*values)
        whole = xp.stack(values if is_tensor(values[0]) else [xp.asarray(one) for one in values])
        if missing:
            rest = xp.asarray(blank, **({"device": whole.device} if is_tensor(whole) else {}))
            rest = rest if blank else cast(rest, whole.dtype)
            whole = xp.concatenate([whole, xp.broadcast_to(rest, (missing, *whole.shape[1:]))])
        return whole.reshape((*problem._batch, *whole.shape[1:]))

    names = (*FIGURES, "status", "flow", "prices", "supply", "arrival_prices")
    parts = {name: stack([getattr(one, name) for one in members], UNSOLVED.get(name, 0)) for name in names}
    nodes, ray = (stack([one.certificate[k] for one in members]) for k in (0, 1))
    if (parts["status"] == "unbounded").any():
        direction = stack([one.certificate.direction + 0 * one.flow for one in members])
    else:
        direction = namespace(ray).broadcast_to(0 * ray.reshape(-1)[:1].sum(), tuple(parts["flow"].shape))
    figures = [
        stack([to_host(getattr(one._on_arrays, name)) for one in members], UNSOLVED.get(name, 0)) for name in FIGURES
    ]
    method = "+".join(dict.fromkeys(name for one in members for name in one.method.split("+")))
    return problem._SOLUTION(
        **parts,
        certificate=Certificate(nodes, ray, direction),
        history=last_row(*figures),
        problem=problem,
        method=method,
        backend=members[0].backend,
        tol=max(one.tol for one in members),
    )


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
