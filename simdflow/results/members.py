"""The members of a batch's solution, each as an ordinary solution with its own problem."""

import operator
from typing import Any

import numpy as np

from simdflow.answers import Certificate, Status
from simdflow.arrays import is_tensor, library, namespace
from simdflow.outcome import ARRAYS, FIGURES, Outcome, Summary
from simdflow.problems import batches, ragged
from simdflow.problems.snapshots import unchanged
from simdflow.sites import scope_of

BY_NODE = ("prices", "supply", "nodes", "ray")


def index_of(key: Any, batch: tuple[int, ...]) -> tuple[int, ...]:
    """Turn what stands between the brackets into places on the first batch axes."""
    try:
        index = tuple(map(operator.index, key if type(key) is tuple else (key,)))
    except TypeError:
        raise TypeError(f"a batch's members are numbered, so the index must be whole numbers, not {key!r}") from None
    if not 0 < len(index) <= len(batch) or not all(-size <= k < size for k, size in zip(index, batch, strict=False)):
        raise IndexError(f"there is no member {key} in a batch whose axes are {batch}")
    return tuple(k % size for k, size in zip(index, batch, strict=False))


def member_of(solution: Any, index: tuple[int, ...], is_padded: bool = False) -> tuple[Any, Outcome]:
    """Return a member's problem and outcome, from a solution in arrays. They keep any padding if `is_padded`."""
    batch = np.shape(solution.objective)
    whole = unchanged(solution.as_solved, "a member of the batch")
    problem = whole.member(index + (slice(None),) * (len(batch) - len(index)))
    outcome = solution.outcome
    outcome = _outcome_in(solution) if outcome is None or outcome.prices is None else outcome
    with scope_of(outcome):
        outcome = outcome.member(index, batch).with_summary(parts=(), failure=None)
        if np.ndim(tol := outcome.summary.tol):  # `vmap` has mapped over it.
            outcome = outcome.with_summary(tol=tol[index])
        if len(index) == len(batch) and library(outcome.prices) != "jax":
            outcome = outcome._replace(**{name: _number(getattr(outcome, name)) for name in ("status", *FIGURES)})
        if is_padded or getattr(whole, "sizes", None) is None:
            return problem, outcome
        size = tuple(whole.sizes[index].tolist())
        return ragged.trimmed(problem, size), outcome._replace(**trimmed(outcome.arrays(), whole, index))


def tensors_of(solution: Any, index: tuple[int, ...]) -> dict[str, Any]:
    """Return a member's part of each result that is a tensor. These stay in the caller's graph."""
    found = {name: getattr(solution, name, None) for name in ARRAYS} | solution.certificate._asdict()
    own = {name: value[index] for name, value in found.items() if is_tensor(value)}
    if getattr(solution.as_solved, "sizes", None) is not None:
        own |= trimmed(own, solution.as_solved, index)
    axes = {name: count for name, count in solution.as_solved.AXES.items() if name in solution.given}
    if getattr(solution.as_solved, "sizes", None) is None:
        own["given"] = batches.pick(
            axes, solution.given, index + (slice(None),) * (solution.objective.ndim - len(index))
        )
    elif "cost" in axes:
        own["given"] = {"cost": solution.given["cost"][index][tuple(map(slice, solution.as_solved.sizes[index]))]}
    own["certificate"] = Certificate(*(own.pop(name, None) for name in Certificate._fields))
    return own | {"plan": own["flow"]} if "flow" in own and is_tensor(getattr(solution, "plan", None)) else own


def trimmed(results: dict[str, Any], whole: Any, index: tuple[int, ...]) -> dict[str, Any]:
    """Cut the padding off those of a member's results that have any."""
    rows, columns = whole.sizes[index].tolist()
    origins = int(whole.sizes[:, 0].max())
    found = {}
    for name, values in results.items():
        if name in BY_NODE:
            found[name] = namespace(values).concatenate([values[:rows], values[origins : origins + columns]])
        elif name in ("flow", "direction") and values.ndim == 2:
            found[name] = values[:rows, :columns]
        elif name in ("columns", "rows"):
            found[name] = values[: rows if name == "columns" else columns]
    return found


def _number(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


def _outcome_in(solution: Any) -> Outcome:
    """Read the outcome of a solution that was loaded, or that came out of a JAX program."""
    parts = {name: getattr(solution, name, None) for name in ARRAYS} | solution.certificate._asdict()
    status = solution.status if isinstance(solution.status, Status) else Status.of(solution.status)
    parts |= {"status": status.code, "feasible_flow": solution._feasible_flow}
    return Outcome(**parts, summary=Summary(solution.method, solution.backend, solution.tol))
