"""Checks anyone's claim about a flow on one network, and words the proof or the flaw."""

import math
from typing import Any

import numpy as np

from simdflow.answers import INFEASIBLE, OPTIMAL, UNBOUNDED, Answer
from simdflow.arrays import Operand, as_float, namespace, to_host
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed, Scattered
from simdflow.kernels.contents import is_whole
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.outcome import Outcome
from simdflow.problems import (
    NetworkProblem,
    clouds,
)
from simdflow.problems.inputs import as_array
from simdflow.problems.sparse import Pattern, is_sparse
from simdflow.proof.explain import explainer_for, number
from simdflow.proof.network.checker import Checker
from simdflow.proof.network.exact import whole_prices
from simdflow.proof.verdict import Flaw, Report, Verdict


def read(ops: Backend, problem: Any, arcs: tuple[int, ...], claim: Outcome) -> Outcome:
    """Convert the parts of a claim that its status rests on to arrays, and put zeros for the rest.

    `arcs` is the shape of the problem's flow. A part that is missing or has the wrong shape raises a `Flaw`.
    """
    is_table = problem.num_origins is not None

    def part(value: Any, name: str, place: str, is_needed: bool) -> Operand:
        shape = arcs if place == "arc" else (problem.num_nodes,)
        if not is_needed:
            return ops.xp.zeros(() if name == "direction" and is_table else shape, np.int64)
        if value is None:
            raise Flaw(f"the solution has no {name}")
        try:
            value = _by_route(name, problem.table, value) if place == "arc" and is_table else value
            array = value if isinstance(value, Computed) else ops.asarray(as_array(name, value, place))
        except InputError as error:
            raise Flaw(str(error)) from None
        if array.shape != shape and len(shape) == 1:
            raise Flaw(f"{name}: its length is {math.prod(array.shape)}, but there are {math.prod(shape)} {place}s")
        if array.shape != shape:
            raise Flaw(f"{name}: expected shape {shape}, not {array.shape}")
        return array

    status = claim.status
    is_cut = problem.is_max_flow and status == OPTIMAL
    if problem.has_gains():
        nodes = part(claim.ray, "ray", "node", status == INFEASIBLE)
    else:
        nodes = (
            part(claim.nodes, "certificate.nodes" if is_cut else "nodes", "node", is_cut or status == INFEASIBLE) != 0
        )
    return claim._replace(
        nodes=nodes,
        flow=part(claim.flow, "plan" if is_table else "flow", "arc", status != INFEASIBLE),
        prices=part(claim.prices, "prices", "node", status == OPTIMAL and not is_cut),
        direction=part(claim.direction, "direction", "arc", status == UNBOUNDED),
    )


def answer_in(claim: Outcome) -> Answer:
    """Return the answer in a claim that has been `read`. A cut counts only where it is to prove infeasibility."""
    nodes = claim.nodes if claim.status == INFEASIBLE else namespace(claim.nodes).zeros_like(claim.nodes)
    return Answer(claim.flow, claim.prices, nodes, claim.direction)


def report(
    ops: Backend, problem: NetworkProblem, network: Network, precision: Precision, claim: Outcome, may_be_exact: bool
) -> Report:
    """Check a claim that has been `read`. Whole numbers are checked in integers, unless a tolerance is stated."""
    checker = Checker(ops, network, precision, problem.num_origins)
    answer = answer_in(claim)
    status = claim.status
    exact = checker.whole and may_be_exact and not claim.summary.tol and _can_be_exact(answer)
    if exact:
        verdict = checker.exactly(answer._replace(prices=whole_prices(answer.prices)))
    else:
        verdict = checker.to_tolerance(answer)
    flaw = _flaw(checker, problem, answer, verdict, status)
    if flaw is None and exact and not is_whole(answer.prices):  # The prices as given must prove it too.
        flaw = _flaw(checker, problem, answer, checker.to_tolerance(answer), status)
    if flaw is None and status == OPTIMAL:
        flaw = _wrong_objective(checker, problem, verdict, claim.objective, exact)
    reason = flaw or _proof(checker, problem, answer, verdict, status, exact)
    return Report(flaw is None, float(verdict.residual), float(verdict.gap), reason)


def _by_route(name: str, table: Any, plan: Any) -> Any:
    """Convert a plan, dense or sparse, to the form of the problem's own cells."""
    if clouds.is_cloud(table) and is_sparse(plan):
        return Scattered(plan.tocsr())
    if not is_sparse(table):
        return plan.toarray() if is_sparse(plan) else plan
    if not is_sparse(plan) and np.ndim(plan) != 2:
        return plan
    import scipy.sparse

    plan = scipy.sparse.csr_array(plan if is_sparse(plan) else to_host(as_array(name, plan, "cell")))
    if plan.shape != table.shape:
        raise InputError(f"{name}: expected shape {table.shape}, not {plan.shape}")
    entries = Pattern.of(table).picked(plan)
    if np.count_nonzero(entries) != np.count_nonzero(Pattern.of(plan).values):
        raise InputError(f"the {name} uses a cell that the problem does not store")
    return entries


def _can_be_exact(answer: Answer) -> bool:
    finite = all(namespace(array).isfinite(array).all() for array in (answer.flow, answer.prices, answer.direction))
    return finite and is_whole(answer.flow) and is_whole(answer.direction)


def _flaw(checker: Checker, problem: NetworkProblem, answer: Answer, verdict: Verdict, status: int) -> str | None:
    """Say why the verdict does not prove the status, or return None if it does."""
    if status == OPTIMAL and not namespace(answer.prices).isfinite(answer.prices).all():
        return "a price is not a finite number"
    if status == INFEASIBLE:
        arcs = "across the cut" if checker.network.gain is None else "of the ray"
        return None if verdict.cut_side else f"the arcs {arcs} can carry all that its nodes must ship or take"
    if not (verdict.within_bounds and verdict.balances):
        return explainer_for(problem, checker.network).flaw(verdict, answer)
    if status == UNBOUNDED:
        return None if verdict.falls_forever else "the direction meets a bound, breaks a balance or saves nothing"
    if verdict.gap_closed:
        return None
    return explainer_for(problem, checker.network).gap(verdict)


def _wrong_objective(
    checker: Checker, problem: NetworkProblem, verdict: Verdict, claimed: Any, exact: bool
) -> str | None:
    """Say how the claimed objective differs from the flow's, or return None if it does not."""
    if claimed is None:
        return None
    claimed = claimed.item() if hasattr(claimed, "item") else claimed
    objective = verdict.objective
    if exact and isinstance(claimed, int):
        agrees = claimed == objective
    else:
        slack = checker.precision.eps if exact else checker.precision.tol
        agrees = claimed == as_float(objective) or abs(claimed - as_float(objective)) <= slack * float(verdict.size)
    if agrees:
        return None
    if problem.is_max_flow:
        return f"the flow carries {number(0 - objective, 17)}, not {number(0 - claimed, 17)}"
    return f"the flow costs {number(objective, 17)}, not {number(claimed, 17)}"


def _proof(
    checker: Checker, problem: NetworkProblem, answer: Answer, verdict: Verdict, status: int, exact: bool
) -> str:
    """Say how the status has been proved."""
    if status == INFEASIBLE:
        return explainer_for(problem, checker.network).cut(answer.nodes, int(verdict.cut_side))
    if status == UNBOUNDED:
        return explainer_for(problem, checker.network).direction(answer.direction)
    if exact and problem.is_max_flow:
        return "every capacity holds, every node balances and the flow fills the cut, checked in integers"
    return optimality(exact, float(verdict.residual), float(verdict.gap), checker.precision.tol)


def optimality(is_exact: bool, residual: float, gap: float, tol: float) -> str:
    """Say how a flow has been proved optimal."""
    if is_exact:
        return "every bound holds, every node balances and the duality gap is 0, checked in integers"
    return f"every bound holds, the imbalance is {residual:.1e} and the duality gap {gap:.1e} (tolerance {tol:g})"
