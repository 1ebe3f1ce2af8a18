"""Tensors that move with a problem's data as its solution's results do, from the formulas in `derivative`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from simdflow import kernels
from simdflow.analysis.skims import find_skims
from simdflow.arrays import from_tensor, library, namespace
from simdflow.costs import PiecewiseLinear
from simdflow.costs.entropy import Entropy
from simdflow.costs.quadratic import Linear
from simdflow.interop import cloud_plans, commodities, derivative, rises
from simdflow.interop.torch.data import Builder, as_tensor
from simdflow.kernels.computed import Computed, Entropic, Scattered, between
from simdflow.kernels.operands import each_leaf
from simdflow.kernels.rules import same
from simdflow.models.network import Network
from simdflow.options import DEFAULTS
from simdflow.outcome import Outcome, Solved
from simdflow.problems import batches, clouds, layers
from simdflow.problems.sparse import is_sparse
from simdflow.problems.union import Union
from simdflow.reductions.expansion.arcs import Layout
from simdflow.reductions.expansion.reduction import Expansion
from simdflow.reductions.node_terms.arcs import extend
from simdflow.reductions.node_terms.reduction import NodeTerms, extended_solve, restate
from simdflow.reductions.pieces import PieceArcs
from simdflow.reductions.scenario_pieces import ScenarioPieces

JOINED_ARCS = 1 << 18  # A larger member repays the fixed cost of its own derivative, which also takes less memory.
FIGURES = ("objective", "bound")


def stand_ins(
    solved: Solved, builder: Builder, tensors: dict[str, Any], order: int, names: list[str]
) -> dict[str, Any]:
    """For each named result, make a tensor that has its derivatives as far as this order.

    `tensors` stand for some of the problem's arguments. A member or a problem with no answer gets constants.
    """
    problem, outcome = solved
    wants_only_figures = set(names) <= set(FIGURES)
    has_answer = builder.asarray(outcome.objective, np.float64).isfinite()
    if not has_answer.any():
        return {name: builder.zeros(np.shape(getattr(outcome, name)), np.float64) for name in names}
    if (extended := extended_solve(outcome)) is not None:
        of_reduction = _of_plan if problem.needs_expansion else _of_node_terms
        return of_reduction(problem, extended, builder, tensors, order, names)
    if problem.batch_shape and problem.MODEL != "assignment":
        return _of_batch(solved, builder, tensors, order, names, has_answer)

    if ScenarioPieces.applies(problem, DEFAULTS):
        lowered = ScenarioPieces.lower(_on_cpu(problem, tensors), DEFAULTS).lowered
        in_pieces = Solved(*next(ScenarioPieces.lower_claim(problem, outcome)))
        return stand_ins(in_pieces, builder, dict(lowered.tensors), order, names)

    varied = builder.problem(problem, tensors)
    if problem.MODEL == "assignment":
        if not wants_only_figures:
            raise NotImplementedError("an assignment's prices have no gradient: detach() them")
        paid = _of_matching(builder, varied, builder.asarray(outcome.columns))
        return dict.fromkeys(names, paid.where(has_answer, 0))
    if problem.MODEL == "commodities":
        if not wants_only_figures or order > 1:
            raise NotImplementedError(
                "with several commodities or scenarios only the objective has a derivative, and only the first"
            )
        return dict.fromkeys(names, _of_commodities(builder, varied, solved))
    if clouds.is_cloud(getattr(problem, "cost", None)) and wants_only_figures and order == 1:
        return dict.fromkeys(names, _of_cloud(builder, varied, solved))
    if NodeTerms.applies(problem, DEFAULTS) and isinstance(outcome.flow, Scattered | Entropic):
        raise NotImplementedError(
            "with a total or such Soft amounts, so large a cloud has only the objective's gradient"
        )
    if isinstance(outcome.flow, Entropic):
        return _of_entropic_cloud(builder, varied, solved, order, names)
    return _Optimum(builder, solved).moving(varied, order, names)


def gradient_in_cost(outcome: Outcome, cost: Any, weight: Any) -> Any:
    """Return the gradient of the weighted objective in a dense cost. It is None if the flow is no plain array.

    A member with no answer gets 0.
    """
    if outcome.columns is not None:
        flow = outcome.columns[..., None] == namespace(outcome.columns).arange(cost.shape[-1])
    elif type(flow := outcome.flow) is not np.ndarray and library(flow) != "cupy":
        return None
    if type(outcome.objective) is not float or outcome.objective != outcome.objective:
        weight = weight.where(as_tensor(outcome.objective, weight.device).isfinite(), 0)
    gradient = weight.reshape(*weight.shape, *[1] * (flow.ndim - weight.ndim)) * as_tensor(flow, weight.device)
    is_whole = gradient.numel() == cost.numel()  # A vector may have come as a row or a column.
    return (gradient.reshape(cost.shape) if is_whole else gradient.sum_to_size(cost.shape)).to(cost.device, cost.dtype)


def _of_batch(
    solved: Solved, builder: Builder, tensors: dict[str, Any], order: int, names: list[str], has_answer: Any
) -> dict[str, Any]:
    """Make the stand-ins of all the members at once, if the batch has a union; or else stack each one's."""
    problem, outcome = solved
    shape = problem.batch_shape
    is_plain = isinstance(outcome.flow, np.ndarray) or library(outcome.flow) == "cupy"
    is_plain &= problem.MODEL == "network" and not isinstance(getattr(problem, "cost", None), PiecewiseLinear)
    is_plain &= not problem.needs_expansion
    union = Union.of(problem) if is_plain and not NodeTerms.applies(problem, DEFAULTS) else None
    if union is not None and math.prod(union.arcs) <= JOINED_ARCS:
        optimum = _Optimum(builder, Solved(union.problem(problem), outcome), union)
        found = optimum.moving(union.problem(builder.problem(problem, tensors)), order, names)
        found = {name: found[name].reshape((*shape, *found[name].shape[1:])) for name in names}
        if has_answer.all():
            return found
        return {
            name: one.where(has_answer.reshape(*shape, *[1] * (one.ndim - len(shape))), 0)
            for name, one in found.items()
        }

    axes = {name: problem.AXES[name] for name in tensors if name in problem.AXES}
    members = []
    for k, index in enumerate(np.ndindex(shape)):
        is_kept = k < len(outcome.summary.parts)
        own = outcome.summary.parts[k].outcome if is_kept else outcome.member(index, shape).with_summary(parts=())
        picked = tensors | batches.pick(axes, tensors, index)
        members.append(stand_ins(Solved(problem.member(index), own), builder, picked, order, names))
    stacks = {name: torch.stack([member[name] for member in members]) for name in names}
    return {name: stack.reshape((*shape, *stack.shape[1:])) for name, stack in stacks.items()}


def _of_node_terms(
    problem: Any, extended: Solved, builder: Builder, tensors: dict[str, Any], order: int, names: list[str]
) -> dict[str, Any]:
    """Lower the problem again in tensors, and lift the stand-ins of the solve on its extended network."""
    extension = extend(problem, tensors)
    lowered = dict(extension.problem.tensors)
    if set(names) <= set(FIGURES):
        return stand_ins(extended, builder, lowered, order, names)
    found = stand_ins(extended, builder, lowered, order, [*FIGURES, "flow", "prices", "supply"])
    return restate(extension, Outcome(**found)).arrays()


def _of_plan(
    problem: Any, expanded: Solved, builder: Builder, tensors: dict[str, Any], order: int, names: list[str]
) -> dict[str, Any]:
    """Expand a plan again in tensors, and lift the stand-ins of the solve on its expanded network."""
    expansion = Expansion.lower(_on_cpu(problem, tensors), DEFAULTS, like=Layout(problem))
    wanted = names if set(names) <= set(FIGURES) else [*FIGURES, "flow", "prices"]
    found = stand_ins(expanded, builder, dict(expansion.lowered.tensors), order, wanted)
    fixed = builder.asarray(expansion.fixed_cost(), np.float64)
    lifted = {name: found[name] + fixed for name in FIGURES if name in found}
    if "flow" in found:
        lifted |= expansion.restate(found["flow"].cpu(), found["prices"].cpu())
    return {name: builder.asarray(lifted[name]) for name in names}


def _on_cpu(plan: Any, tensors: dict[str, Any]) -> Any:
    """Return a plan in tensors on the CPU, where a reduction can join them with its own NumPy arrays."""
    return Builder(torch.device("cpu")).problem(layers.on_host(plan), tensors)


def _tol_of(outcome: Outcome) -> float:
    """Return the solve's tolerance as a plain float, since CuPy takes no subclass of one."""
    return float(outcome.summary.tol or 1e-8)


class _Optimum:
    """A solution on its network, with each piece of a cost as an arc. It holds the back end's own arrays.

    With a `union`, its problems are the one problem of a batch, and its arrays have an axis for the members.
    """

    def __init__(self, builder: Builder, solved: Solved, union: Union | None = None) -> None:
        problem, outcome = solved
        self.builder = builder
        self.arranged = same if union is None else union.stacked
        self.tol = _tol_of(outcome)
        self.ops = kernels.backend(library(outcome.prices))
        with self.ops.scope([outcome.prices]):
            if clouds.is_cloud(getattr(problem, "cost", None)):
                problem = problem.unchecked(cost=clouds.stored(problem.cost))
            self.pieces, network = PieceArcs.of(problem.network(self.ops))
            self.network = self.arranged(network.astype(float))
            flow = outcome.flow
            flow = self.ops.asarray(flow.rows(0, flow.shape[0]) if isinstance(flow, Computed) else flow, float)
            self.flow = self.pieces.unfolded(flow) if union is None else union.arcs_by_member(flow)
            self.prices = outcome.prices.astype(float).reshape(self.network.supply.shape)
            self.has_answer = None if union is None else np.isfinite(1.0 * outcome.objective).reshape(-1)
            self.is_max_flow = problem.is_max_flow
            if self.is_max_flow:  # its solution marks the cut, sources and all
                self.prices = self.prices - (self.network.most > 0)

    def _held(self, has_bounds: bool) -> derivative.Held:
        """Find what holds the optimum. Nothing moves in a member that has none."""
        with self.ops.scope([self.prices]):
            if not has_bounds:
                ends = derivative.held_nodes(self.network, self.network.outflow(self.flow), self.prices, self.tol)
                return derivative.Held(None, None, None, None, *ends)  # type: ignore[arg-type]
            held = derivative.held_at(self.tol, self.network, self.flow, self.prices)
            if self.has_answer is None or self.has_answer.all():
                return held
            has_answer = self.ops.asarray(self.has_answer)
            return derivative.Held(*(mask & has_answer.reshape(-1, *[1] * (mask.ndim - 1)) for mask in held))

    def _tensors(self, arrays: Any) -> Any:
        return each_leaf(lambda one: self.builder.asarray(one) if hasattr(one, "dtype") else one, arrays)

    def moving(self, problem: Any, order: int, names: list[str]) -> dict[str, Any]:
        """Each of Newton's steps from the optimum, with the optimum's own matrix, is right to one more order."""
        network = self._network_of(problem)
        steps = order - (set(names) <= set(FIGURES))
        flow, prices = self._tensors((self.flow, self.prices))
        has_bounds = steps > 0 or any(
            getattr(bound, "requires_grad", False) for bound in (network.lower, network.upper)
        )
        plain_held = self._held(has_bounds)
        held = self._tensors(plain_held)
        correct = self._corrections(plain_held) if steps else None
        for _ in range(steps):
            assert correct is not None
            wrong: Any = derivative.residuals(network, held, flow, prices)
            moved, rise = correct(derivative.Residuals(*(part - part.detach() for part in wrong)))
            flow, prices = flow + moved, prices + rise
        found = {"prices": prices}
        if set(names) & set(FIGURES):
            value = derivative.lagrangian(network, held, flow, prices, has_bounds)
            found |= dict.fromkeys(FIGURES, -value if self.is_max_flow else value)
        if "flow" in names:
            is_whole = self.pieces.whole is None
            found["flow"] = flow if is_whole else self.pieces.summed(flow).reshape(self.pieces.shape)
        if "supply" in names:
            found["supply"] = derivative.supplied(network, held, flow, prices)
        return found

    def _network_of(self, problem: Any) -> Network:
        """As `self.network`, in tensors that follow the caller's."""
        if self.is_max_flow:
            network = self._tensors(self.network)
            upper = problem.capacity + torch.zeros_like(network.upper).reshape(-1)
            return network._replace(upper=upper.reshape(network.upper.shape))
        if clouds.is_cloud(getattr(problem, "cost", None)):
            cloud = clouds.plain(problem.cost)
            problem = problem.unchecked(cost=between(cloud.x[:, None], cloud.y[None], cloud.norm, torch))
        network = problem.network(self.builder, np.float64)
        whole = self.pieces.whole
        if whole is None:
            return self.arranged(network)
        # Pieces need a list of arcs, each with all its numbers.
        arcs = each_leaf(lambda one: one.expand(self.pieces.shape).reshape(-1), network.arcs)
        tail, head, upper = self._tensors((whole.tail, whole.head, whole.upper))
        upper = upper if arcs.upper is None else arcs.upper
        listed = network._replace(tail=tail, head=head, cost=arcs.cost, curve=arcs.curve, lower=arcs.lower, upper=upper)
        return PieceArcs.of(listed)[1]

    def _corrections(self, held: derivative.Held) -> Callable[[derivative.Residuals], tuple[Any, Any]]:
        ops = self.ops
        scope = [self.prices]
        with ops.scope(scope):
            response = derivative.response_of(ops, min(self.tol, 1e-6), self.network, held, self.flow, self.prices)
        if not response.is_sound:
            cause = "linear arcs that are free to move form a cycle, so the flow is not unique"
            raise NotImplementedError(f"{cause}, and only the objective has a gradient: detach() the rest")

        def rise_for(by: derivative.Response, lack: Any) -> Any:
            def solve(side: Any) -> Any:
                with ops.scope(scope):
                    lack = ops.asarray(from_tensor("gradient", side.contiguous()))
                    return self.builder.asarray(by.balancer.solve(lack))

            return _Symmetric.apply(solve, lack)

        response = response if held.is_tied.any() else response._replace(with_ties=None)
        own = self._tensors(response._replace(is_sound=None))
        fixed = self.network._replace(cost=None, lower=None, upper=None, curve=Linear())
        fixed = self._tensors(fixed)._replace(curve=self.network.curve)
        return lambda wrong: derivative.corrections(fixed, own, wrong, rise_for, _repeated)


class _Symmetric(torch.autograd.Function):
    """A symmetric linear map, which is so its own gradient."""

    @staticmethod
    def forward(context: Any, solve: Callable[[Any], Any], side: Any) -> Any:
        context.solve = solve
        return solve(side) if side.any() else torch.zeros_like(side)

    @staticmethod
    def backward(context: Any, weight: Any) -> tuple[None, Any]:
        return None, _Symmetric.apply(context.solve, weight)


def _repeated(step: Callable[[Any], Any], state: Any, count: int) -> Any:
    for _ in range(count):
        state = step(state)
    return state


def _of_cloud(builder: Builder, problem: Any, solved: Solved) -> Any:
    """A value with the objective's gradient. No matrix is formed for it."""
    cloud = clouds.plain(problem.cost)
    outcome = solved.outcome
    given = [cloud.x, cloud.y, builder.asarray(problem.entropy, np.float64)]
    if cloud.norm.power == 2 and not given[2].requires_grad:
        slopes = pulls(cloud.x, cloud.y, outcome.flow)
    else:
        slopes = _slopes_by_blocks(builder, given, cloud.norm, outcome.flow)
    value = sum(
        tensor.reshape(-1) @ slope.reshape(-1)
        for tensor, slope in zip(given, slopes, strict=False)
        if slope is not None
    )
    if NodeTerms.applies(solved.problem, DEFAULTS):  # Its amounts are constants, or it would have its extended network.
        return value
    nodes = problem.network_of(builder, np.float64, None, None, None, None, None)
    prices, shipped = (builder.asarray(part, np.float64) for part in (outcome.prices, outcome.supply))
    at_low, at_high = derivative.held_nodes(nodes, shipped, prices, _tol_of(outcome))
    return value + derivative.worth_of_nodes(nodes, prices, at_low, at_high)


def pulls(x: Any, y: Any, flow: Any) -> list[Any]:
    """Return the gradients of a fixed plan's squared distances, in those of the two clouds that need one.

    A point's gradient is twice its mass times its offset from where that goes.
    """
    centre = y[:: 1 + len(y) // 8].detach().mean(0)
    sides = x.detach() - centre, y.detach() - centre
    found: list[Any] = [None, None]
    for side in (side for side, points in enumerate((x, y)) if points.requires_grad):
        own, other = sides[side], sides[1 - side]
        if isinstance(flow, Computed):
            sums = cloud_plans.applied(flow, None, torch.cat([other, other.new_ones(len(other), 1)], 1), bool(side))
            found[side] = 2 * (sums[:, -1:] * own - sums[:, :-1])
        else:
            plan = as_tensor(flow.T if side else flow, own.device).to(own.dtype)
            found[side] = (plan.sum(1, keepdim=True) * own).addmm_(plan, other, beta=2, alpha=-2)
    return found


def _slopes_by_blocks(builder: Builder, given: list[Any], metric: Any, flow: Any) -> list[Any]:
    """Differentiate what a fixed plan pays in the two clouds and the weight, a block of rows at a time."""
    x, y, weight = copies = [tensor.detach().requires_grad_() for tensor in given]
    if isinstance(flow, Scattered):
        cells = flow.matrix.tocoo()
        rows, columns, amounts = map(builder.asarray, (cells.row, cells.col, cells.data))
        (amounts * between(x[rows], y[columns], metric, torch) + Entropy(weight).value(amounts)).sum().backward()
    else:
        for rows in cloud_plans.blocks_for(x, y, metric):
            block = builder.asarray(
                flow.rows(rows.start, rows.stop) if isinstance(flow, Computed) else flow[rows], np.float64
            )
            (block * between(x[rows, None], y[None], metric, torch) + Entropy(weight).value(block)).sum().backward()
    return [one.grad for one in copies]


def _of_entropic_cloud(builder: Builder, problem: Any, solved: Solved, order: int, names: list[str]) -> dict[str, Any]:
    """Do as `_Optimum.moving` for a plan that is never stored. Only the prices move, since they give the plan."""
    outcome = solved.outcome
    cloud, tol = clouds.plain(problem.cost), _tol_of(outcome)
    weight = builder.asarray(problem.entropy, np.float64)
    nodes = problem.network_of(builder, np.float64, None, None, None, None, None)
    prices, shipped = (builder.asarray(part, np.float64) for part in (outcome.prices, outcome.supply))
    ends = derivative.held_nodes(nodes, shipped, prices, tol)
    ground = 0 * prices if nodes.penalty is None else nodes.penalty.compliance(prices)
    is_free: Any = rises.is_pressed(nodes, ends[0] | ends[1])
    rise = cloud_plans.rise_solver(outcome.flow, ground.detach().cpu().numpy(), is_free.cpu().numpy(), min(tol, 1e-6))

    def outflow(prices: Any) -> Any:
        return cloud_plans.outflow(shipped, cloud_plans.Moving(cloud.x, cloud.y, weight, prices, cloud.norm))

    for _ in range(order - (set(names) <= set(FIGURES))):
        lack = derivative.shipped(nodes, *ends, prices) - outflow(prices)
        prices = prices + _Symmetric.apply(lambda side: builder.asarray(rise(side.cpu().numpy())), lack - lack.detach())
    sent = outflow(prices)
    dual = derivative.worth_of_nodes(nodes, prices, *ends) - weight * sent[: len(cloud.x)].sum()
    supply = torch.where(is_free, derivative.shipped(nodes, *ends, prices), sent)
    return dict.fromkeys(FIGURES, dual) | {"prices": prices, "supply": supply}


def _of_matching(builder: Builder, problem: Any, columns: Any) -> Any:
    """What it pays. The pairs stay as they are under any small change."""
    is_matched = columns >= 0
    cost = problem.cost
    places = columns.clamp(min=0).long()
    paid = torch.zeros(columns.shape, device=columns.device)
    if clouds.is_cloud(cost) and cost.shape[-1]:
        cloud = clouds.plain(cost)
        paid = torch.where(is_matched, between(cloud.x, cloud.y[places], cloud.norm, torch), 0)
    elif not is_sparse(cost) and cost.shape[-1]:
        paid = cost.gather(-1, places[..., None])[..., 0].where(is_matched, 0)
    if problem.unmatched_cost is not None:
        is_single = ~is_matched if problem.row_mask is None else ~is_matched & (problem.row_mask != 0)
        paid = paid + torch.where(is_single, problem.unmatched_cost, 0)
    return paid.sum(-1)


def _of_commodities(builder: Builder, problem: Any, solved: Solved) -> Any:
    data = commodities.data_of(builder, problem, np.float64)

    def fixed(name: str) -> Any:
        return builder.asarray(getattr(solved.outcome, name), np.float64)

    if problem.is_traffic:
        needs_skims = getattr(problem.trips, "requires_grad", False)
        skims = builder.asarray(find_skims(solved.problem, solved.outcome.times), np.float64) if needs_skims else None
        return commodities.of_traffic(data, (fixed("flow"), skims))
    if problem.is_stochastic:
        return commodities.of_scenarios(data, (each_leaf(_detached, data), fixed("flow"), fixed("prices")))
    tail, head = (builder.asarray(end, np.int64).expand(problem.num_arcs) for end in (problem.tail, problem.head))
    parts = map(fixed, commodities.Products._fields[:4])
    return commodities.of_products(data, commodities.answer_of_products(tail, head, each_leaf(_detached, data), *parts))


def _detached(value: Any) -> Any:
    return value.detach() if torch.is_tensor(value) else value
