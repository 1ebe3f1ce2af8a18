"""PyTorch's derivatives of a plan between clouds that is never stored. Each takes memory linear in the points.

The values come from the solve's own sweeps. A backward pass forms the plan again, a block of rows at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from simdflow.arrays import from_tensor, working_on
from simdflow.errors import InputError
from simdflow.kernels.computed import FEW_AXES, Computed, Entropic, Metric, between, blocks_of

BLOCK = 1 << 22  # entries that a block's graph may hold for each of its steps
MOST_STEPS = 5000  # of conjugate gradients

Share = Callable[..., Any]
"""Takes a block's plan, its costs, its rows as a slice, the result's weights and any more tensors. Gives a scalar."""


class Moving(NamedTuple):
    """The tensors of the plan ``exp((prices[i] - prices[j] - cost) / weight)``."""

    x: Any
    y: Any
    weight: Any
    prices: Any
    metric: Metric

    def block(self, rows: slice) -> tuple[Any, Any]:
        """Return some rows of the plan, and their costs."""
        costs = between(self.x[rows, None], self.y[None], self.metric, torch)
        tension = self.prices[: len(self.x)][rows, None] - self.prices[len(self.x) :]
        return ((tension - costs) / self.weight).exp(), costs

    def following(self, value: Any, share: Share, *more: Any) -> Any:
        """Return the value, which moves as the sum of the blocks' shares says."""
        return _Blockwise.apply(value, share, self.metric, *self[:4], *more)


def blocks_for(x: Any, y: Any, metric: Metric) -> list[slice]:
    """Cut the rows into blocks whose graphs are small."""
    stored_axes = x.shape[1] if metric.order != 2 else min(x.shape[1], FEW_AXES)
    return [slice(*rows) for rows in blocks_of((len(x), len(y)), BLOCK // max(stored_axes, 4))]


class _Blockwise(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, value: Any, share: Share, metric: Metric, *tensors: Any) -> Any:
        context.share, context.metric = share, metric
        context.save_for_backward(*tensors)
        return value.clone()

    @staticmethod
    def backward(context: Any, weights: Any) -> tuple[Any, ...]:
        keeps_graph = torch.is_grad_enabled()
        varied = [k for k, is_needed in enumerate(context.needs_input_grad[3:]) if is_needed]
        totals = dict.fromkeys(varied, 0)
        with torch.enable_grad():
            # Views stop each gradient at this function's own inputs, which may depend on each other.
            x, y, weight, prices, *more = inputs = [one.view_as(one) for one in context.saved_tensors]
            moving = Moving(x, y, weight, prices, context.metric)
            for rows in blocks_for(x, y, context.metric):
                scalar = context.share(*moving.block(rows), rows, weights, *more)
                found = torch.autograd.grad(
                    scalar, [inputs[k] for k in varied], create_graph=keeps_graph, materialize_grads=True
                )
                totals = {k: totals[k] + one for k, one in zip(varied, found, strict=True)}
        return None, None, None, *map(totals.get, range(len(inputs)))


class _Linear(torch.autograd.Function):
    """The product with a constant plan."""

    @staticmethod
    def forward(context: Any, plan: Computed, transpose: bool, values: Any) -> Any:
        context.plan, context.transpose = plan, transpose
        with working_on(given := from_tensor("values", values)):
            return torch.from_dlpack(plan.applied(given, transpose)).to(values, copy=True)

    @staticmethod
    def backward(context: Any, weights: Any) -> tuple[None, None, Any]:
        return None, None, _Linear.apply(context.plan, not context.transpose, weights)


class _NoRule(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Any, *data: Any) -> Any:
        return values.clone()

    @staticmethod
    def backward(context: Any, weights: Any) -> None:
        raise NotImplementedError("the exact plan of a large point cloud has no gradient in the masses: detach() them")


def with_no_rule(values: Any, data: list[Any]) -> Any:
    """Return values that depend on the data, so that a gradient in those raises and is not taken for 0."""
    return _NoRule.apply(values, *data) if data else values


def applied(plan: Computed, moving: Moving | None, values: Any, transpose: bool) -> Any:
    """Return the product of the plan, or its transpose, with a matrix of values."""
    if moving is None:
        return _Linear.apply(plan, transpose, values)

    def share(block: Any, costs: Any, rows: slice, weights: Any, values: Any) -> Any:
        by_row, by_column = (values, weights) if transpose else (weights, values)
        return (by_row[rows].to(block) * (block @ by_column.to(block))).sum()

    return moving.following(_Linear.apply(plan, transpose, values.detach()), share, values)


def transport_cost(value: Any, moving: Moving) -> Any:
    """Return the value of the plan's cost, with its derivatives."""
    return moving.following(value, lambda block, costs, rows, weights: weights * (block * costs).sum())


def outflow(value: Any, moving: Moving) -> Any:
    """Return the value of each node's outflow, with its derivatives."""
    count = len(moving.x)

    def share(block: Any, costs: Any, rows: slice, weights: Any) -> Any:
        return weights[:count][rows] @ block.sum(1) - weights[count:] @ block.sum(0)

    return moving.following(value, share)


def rise_solver(
    plan: Entropic, ground: np.ndarray, is_free: np.ndarray, tol: float
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that finds the rise in the free nodes' prices which ships a lack, by conjugate gradients.

    `ground` is how much less a node wants to ship for each rise. With none, a change in the total is left out.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    rows, columns = plan.shape
    sums = np.r_[plan.applied(np.ones((columns, 1)), False), plan.applied(np.ones((rows, 1)), True)][:, 0]
    diagonal = sums + plan.weight * ground
    scale = np.where(is_free & (diagonal > 0), np.maximum(diagonal, 1e-300) ** -0.5, 0)
    level = np.sqrt(diagonal / diagonal.sum()) * (is_free[sums > 0].all() and not ground.any())

    def product(vector: np.ndarray) -> np.ndarray:
        rise = (scale * vector)[:, None]
        return vector - scale * np.r_[plan.applied(rise[rows:], False), plan.applied(rise[:rows], True)][:, 0]

    def solve(lack: np.ndarray) -> np.ndarray:
        side = scale * lack
        system = LinearOperator((side.size, side.size), product, dtype=float)
        rise, unfinished = cg(system, side - level * (level @ side), rtol=tol, maxiter=MOST_STEPS)
        if unfinished:
            advice = "differentiate the objective, or use a larger entropy weight"
            raise InputError(f"entropy: the plan is too sharp for this derivative to converge; {advice}")
        return plan.weight * scale * rise

    return solve
