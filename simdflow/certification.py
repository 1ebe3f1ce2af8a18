"""`certify`: checks anyone's claim about a problem."""

import dataclasses
import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from simdflow.answers import Answer, Certificate, Status
from simdflow.arrays import Operand, as_float, is_traced, library, namespace, to_host
from simdflow.costs import PointCloud
from simdflow.errors import InputError
from simdflow.kernels import backend_for
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed, Fetched, Scattered
from simdflow.kernels.contents import is_whole
from simdflow.models.precision import granted
from simdflow.problems import (
    AnyProblem,
    Assignment,
    Equilibrium,
    MaxFlow,
    MinCostFlow,
    MulticommodityFlow,
    NetworkKind,
    Transport,
    batches,
    clouds,
    require_problem,
)
from simdflow.problems.inputs import as_array
from simdflow.problems.precision import precision_of
from simdflow.problems.sparse import Pattern, is_sparse
from simdflow.proof.explain import explainer_for, number
from simdflow.proof.network.checker import Checker
from simdflow.proof.network.exact import whole_prices
from simdflow.proof.verdict import Report, Verdict
from simdflow.reductions.node_terms import arcs as extension
from simdflow.reductions.node_terms import claims as extended
from simdflow.reductions.pieces import Expansion


def certify(problem: AnyProblem, solution: Any, *, tol: float | None = None) -> Report:
    """Checks a solution against the problem's own data.

    `solution` needs `flow`, `plan` or `columns`, and `prices`; or a `status` and its `certificate`; a maximum
    flow needs `flow` and `certificate.nodes`. Whole-number
    answers to a whole-number linear problem are checked in integers, unless `tol` is given or the solution says that
    it is inexact. The tolerance is `tol`, or that of the solve if it ran in this process, or else the default.
    """
    solution = getattr(solution, "_on_arrays", solution)
    if isinstance(problem, MulticommodityFlow | Equilibrium):
        from simdflow.proof.commodities import claims as shared_report

        return shared_report.certify(problem, solution, tol)
    if isinstance(problem, NetworkKind) and problem._batch:
        return _of_batch(problem, solution, tol)
    if extension.is_needed(problem) and not (isinstance(problem, Transport) and extension.has_penalty(problem)):
        return _of_extension(problem, solution, tol)
    if isinstance(problem, Assignment) and problem._has_capacity:
        problem, solution = _in_slots(problem, solution)
    if isinstance(problem, Transport | Assignment) and clouds.is_cloud(problem.cost):
        problem = problem.replace(cost=_cloud_to_check(problem.cost, solution))
        if clouds.is_cloud(problem.cost) and isinstance(problem, Assignment):
            solution, problem = _as_plan(problem, solution), problem._as_transport()
    if isinstance(problem, Assignment):
        from simdflow.proof.assignment import claims  # on first use, to keep `import simdflow` short

        return claims.certify(problem, solution, tol)
    require_problem(problem)
    flow: Any = getattr(
        solution, "plan" if problem._origins is not None and not hasattr(solution, "flow") else "flow", None
    )
    if is_traced(flow, *problem._arrays()):
        raise InputError("solution: certify reads its arrays, so under a trace use solution.status")
    problem._check()
    ops = backend_for(None, [flow], None)
    flow = Fetched(flow, solution.prices) if isinstance(flow, Computed) else flow
    status = str(getattr(solution, "status", "optimal"))
    if status not in ("optimal", "infeasible", "unbounded"):
        return Report(False, math.nan, math.nan, f"the status is {status!r}, which claims nothing")
    if status == "unbounded" and getattr(solution, "_feasible_flow", None) is not None:
        flow = solution._feasible_flow
    precision = precision_of(problem, ops, granted(solution) if tol is None else tol)
    with ops.scope([flow]):
        expansion, network = Expansion.of(problem._network(ops))
        checker = Checker(ops, network, precision, problem._origins)
        try:
            answer = expansion.unfolded(_claim(ops, problem, expansion.shape, solution, flow, status))
        except InputError as error:
            return Report(False, math.nan, math.nan, str(error))
        exact = checker.whole and tol is None and not getattr(solution, "tol", None) and _can_be_exact(answer)
        verdict = (
            checker.exactly(answer._replace(prices=whole_prices(answer.prices)))
            if exact
            else checker.to_tolerance(answer)
        )
        flaw = _flaw(checker, problem, answer, verdict, status)
        if flaw is None and exact and not is_whole(answer.prices):  # the prices as given must prove it too
            flaw = _flaw(checker, problem, answer, checker.to_tolerance(answer), status)
        if flaw is None and status == "optimal":
            flaw = _wrong_objective(checker, problem, verdict, getattr(solution, "objective", None), exact)
        reason = flaw or _proof(checker, problem, answer, verdict, status, exact)
        return Report(flaw is None, float(verdict.residual), float(verdict.gap), reason)


def _of_batch(problem: NetworkKind, solution: Any, tol: float | None) -> Report:
    shape, reports = problem._batch, []

    def picked(owner: Any, names: tuple[str, ...], index: tuple[int, ...]) -> dict[str, Any]:
        given = {name: value for name in names if (value := getattr(owner, name, None)) is not None}
        given |= {name: value._names() for name, value in given.items() if isinstance(value, Status)}
        return {
            name: value[index] if np.shape(value)[: len(shape)] == shape else value for name, value in given.items()
        }

    names = (
        "status",
        "objective",
        "prices",
        "arrival_prices",
        "tol",
        "_feasible_flow",
        "flow" if hasattr(solution, "flow") else "plan",
    )
    for index in np.ndindex(shape):
        certificate = SimpleNamespace(**picked(getattr(solution, "certificate", None), Certificate._fields, index))
        claim = SimpleNamespace(**picked(solution, names, index), certificate=certificate)
        reports.append(report := certify(batches.member(problem, index), claim, tol=tol))
        if not report:
            return dataclasses.replace(report, reason=f"{batches.name_of(index)}: {report.reason}")
    residual, gap = (
        max((value for one in reports if (value := getattr(one, name)) < np.inf), default=0.0)
        for name in ("residual", "gap")
    )
    return Report(True, residual, gap, f"the status of each of the {len(reports):,} members is proved")


def _of_extension(problem: NetworkKind, solution: Any, tol: float | None) -> Report:
    """A solve that may be differentiated gives every node a way in, and its answer balances only so."""
    report = _on_extension(problem, solution, tol, False)
    has_ways_in = getattr(solution, "arrival_prices", None) is not None
    return report if report or not has_ways_in else max(report, _on_extension(problem, solution, tol, True), key=bool)


def _on_extension(problem: NetworkKind, solution: Any, tol: float | None, splits_all: bool) -> Report:
    status, ops = str(getattr(solution, "status", "optimal")), backend_for("numpy", [], None)
    if status not in ("optimal", "infeasible", "unbounded"):
        return Report(False, math.nan, math.nan, f"the status is {status!r}, which claims nothing")
    with np.errstate(all="ignore"):
        wider = extension.extended(problem, with_tensors=False, splits_all=splits_all)
        flow: Any = getattr(solution, "flow" if hasattr(solution, "flow") else "plan", None)
        if status == "unbounded" and getattr(solution, "_feasible_flow", None) is not None:
            flow = solution._feasible_flow
        try:
            answer = _claim(
                ops,
                problem,
                wider.shape,
                solution,
                flow.toarray() if is_sparse(flow) and len(wider.shape) == 2 else flow,
                status,
            )
        except InputError as error:
            return Report(False, math.nan, math.nan, str(error))
        reports = (certify(wider.problem, claim, tol=tol) for claim in extended.claims(wider, solution, answer, status))
        return (first := next(reports)) or next(filter(None, reports), first)


def _in_slots(problem: Assignment, matching: Any) -> tuple[Assignment, Any]:
    """A row past its column's capacity gets no slot of its own, which the checker then refuses."""
    owners, (rows, count) = problem._owners, problem.cost.shape[-2:]
    claim = {name: getattr(matching, name) for name in ("status", "objective", "tol") if hasattr(matching, name)}
    columns, first = to_host(getattr(matching, "columns", ())), np.searchsorted(owners, np.arange(count + 1))
    if columns.shape[-1:] == (rows,) and np.isin(columns, np.arange(-1, count)).all():
        columns, order = columns.astype(int), np.argsort(columns, axis=-1, kind="stable")
        ranked, rank = np.take_along_axis(columns, order, -1), np.empty_like(order)
        starts = np.maximum.accumulate(np.where(np.diff(ranked, prepend=-2) != 0, np.arange(rows), 0), axis=-1)
        np.put_along_axis(rank, order, np.arange(rows) - starts, -1)
        slot = first[columns] + rank
        claim["columns"] = np.where(columns < 0, -1, np.where(slot < first[columns + 1], slot, owners.size))

    def by_slot(values: Any) -> Any:
        return to_host(values)[..., np.r_[:rows, rows + owners]] if np.shape(values)[-1:] == (rows + count,) else None

    certificate = SimpleNamespace(nodes=by_slot(getattr(getattr(matching, "certificate", None), "nodes", None)))
    return problem._in_slots(), SimpleNamespace(
        **claim, prices=by_slot(getattr(matching, "prices", None)), certificate=certificate
    )


def _cloud_to_check(cloud: PointCloud, solution: Any) -> Any:
    """A large one is checked in blocks on the host, unless the claim is a matrix on a device."""
    flow = getattr(solution, "flow" if hasattr(solution, "flow") else "plan", None)
    is_computed = clouds.is_large(cloud) and library(flow) == "numpy"
    return clouds.on_host(cloud) if is_computed and not is_traced(cloud.x, cloud.y) else clouds.stored(cloud)


def _as_plan(problem: Assignment, matching: Any) -> Any:
    """A claim with no columns, or with one that does not exist, becomes one with no plan."""
    from scipy.sparse import csr_array

    (rows, count), columns = problem.cost.shape, to_host(getattr(matching, "columns", ()))
    claim = {
        name: getattr(matching, name) for name in ("status", "objective", "prices", "tol") if hasattr(matching, name)
    }
    if columns.shape == (rows,) and np.isin(columns, np.arange(-1, count)).all():
        matched = np.flatnonzero(columns >= 0)
        claim["plan"] = csr_array((np.ones(matched.size), (matched, columns[matched].astype(int))), (rows, count))
    return SimpleNamespace(**claim)


def _claim(ops: Backend, problem: NetworkKind, arcs: tuple[int, ...], solution: Any, flow: Any, status: str) -> Answer:
    """The parts of the solution that its status rests on, and zeros for the rest."""

    def part(value: Any, name: str, place: str, needed: bool) -> Operand:
        shape = arcs if place == "arc" else (problem.num_nodes,)
        if not needed:
            return ops.xp.zeros(() if name == "direction" and problem._origins is not None else shape, np.int64)
        if value is None:
            raise InputError(f"the solution has no {name}")
        if place == "arc" and problem._origins is not None:
            value = _by_route(name, problem._table, value)
        array = value if isinstance(value, Computed) else ops.asarray(as_array(name, value, place))
        if array.shape != shape:
            raise InputError(
                f"{name}: its length is {math.prod(array.shape)}, but there are {math.prod(shape)} {place}s"
                if len(shape) == 1
                else f"{name}: expected shape {shape}, not {array.shape}"
            )
        return array

    certificate, prices = getattr(solution, "certificate", None), getattr(solution, "prices", None)
    if isinstance(problem, MaxFlow) and status == "optimal":
        inside = part(getattr(certificate, "nodes", None), "certificate.nodes", "node", True) != 0
        is_source, is_sink = problem._marked(ops, "source"), problem._marked(ops, "sink")
        if (is_source & ~inside).any() or (is_sink & inside).any():
            raise InputError("the cut must hold every source and no sink")
        prices = inside.astype(np.int64) - is_source
    has_ray = isinstance(problem, MinCostFlow) and problem._has_gains()
    name = "ray" if has_ray else "nodes"
    nodes = part(getattr(certificate, name, None), name, "node", status == "infeasible")
    return Answer(
        part(flow, "flow" if problem._origins is None else "plan", "arc", status != "infeasible"),
        part(prices, "prices", "node", status == "optimal"),
        nodes if has_ray else nodes != 0,
        part(getattr(certificate, "direction", None), "direction", "arc", status == "unbounded"),
    )


def _by_route(name: str, table: Any, plan: Any) -> Any:
    """A plan, dense or sparse, in the form of the problem's own cells."""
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


def _flaw(checker: Checker, problem: NetworkKind, answer: Answer, verdict: Verdict, status: str) -> str | None:
    if status == "optimal" and not namespace(answer.prices).isfinite(answer.prices).all():
        return "a price is not a finite number"
    if status == "infeasible":
        arcs = "across the cut" if checker.network.gain is None else "of the ray"
        return None if verdict.cut_side else f"the arcs {arcs} can carry all that its nodes must ship or take"
    if not (verdict.within_bounds and verdict.balances):
        return explainer_for(problem, checker.network).flaw(verdict, answer)
    if status == "unbounded":
        return None if verdict.falls_forever else "the direction meets a bound, breaks a balance or saves nothing"
    if verdict.gap_closed:
        return None
    return explainer_for(problem, checker.network).gap(verdict)


def _wrong_objective(checker: Checker, problem: NetworkKind, verdict: Verdict, claimed: Any, exact: bool) -> str | None:
    if claimed is None:
        return None
    claimed = claimed.item() if hasattr(claimed, "item") else claimed
    objective, verb = (
        (0 - verdict.objective, "carries") if isinstance(problem, MaxFlow) else (verdict.objective, "costs")
    )
    if exact and isinstance(claimed, int):
        agrees = claimed == objective
    else:
        slack = checker.precision.eps if exact else checker.precision.tol
        agrees = claimed == as_float(objective) or abs(claimed - as_float(objective)) <= slack * float(verdict.size)
    return None if agrees else f"the flow {verb} {number(objective, 17)}, not {number(claimed, 17)}"


def _proof(checker: Checker, problem: NetworkKind, answer: Answer, verdict: Verdict, status: str, exact: bool) -> str:
    if status == "infeasible":
        return explainer_for(problem, checker.network).cut(answer.nodes, int(verdict.cut_side))
    if status == "unbounded":
        return explainer_for(problem, checker.network).direction(answer.direction)
    if exact and isinstance(problem, MaxFlow):
        return "every capacity holds, every node balances and the flow fills the cut, checked in integers"
    if exact:
        return "every bound holds, every node balances and the duality gap is 0, checked in integers"
    sizes = f"the imbalance is {float(verdict.residual):.1e} and the duality gap {float(verdict.gap):.1e}"
    return f"every bound holds, {sizes} (tolerance {checker.precision.tol:g})"
