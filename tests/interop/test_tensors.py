"""PyTorch tensors in and out, and gradients against finite differences."""

import numpy as np
import optional
import pytest
import scipy.sparse as sp
from devices import selected

import simdflow as sf
from simdflow.costs import Custom, Entropy, PiecewiseLinear, Power

torch = optional.module("torch")

ENDS, INF = ([0, 0, 1, 1], [1, 2, 2, 2]), np.inf
COST, GRID = [1.0, 5.3, 2.1, 2.9], [[1.0, 2.2, 3.1], [2.7, 1.1, 0.6]]
EXACT = {"tol": 1e-12, "backend": "numpy"}


def flow(cost, supply=(4, 0, -4), **data):
    return sf.min_cost_flow(*ENDS, cost, supply, **data, **EXACT)


def ranged(most, demand):
    return sf.Between(0 * most, most), demand


CASES = {
    "linear": (lambda c, u, low: flow(c, upper=u, lower=low), COST, [3.2, INF, 9, 9], [0, -0.5, -1, -0.2]),
    "gains": (
        lambda c, g, s: flow(c, sf.Between(s, s + torch.tensor([9, 0, 0])), gain=g),
        COST,
        [0.9] * 4,
        [0, 0.1, -3],
    ),
    "quadratic": (lambda c, q, u: flow(c, quadratic=q, upper=u), COST, [0.5, 0.4, 1, 2], 1.9 + np.arange(4) * 0.4),
    "power": (lambda c, k, p: flow(Power(c, k, p)), COST, [0.5, 0.4, 1, 2], [2.5] * 4),
    "entropy": (lambda c, w: flow(Entropy(c, w)), COST, 0.7),
    "pieces": (lambda s: flow(PiecewiseLinear([1.3], s)), [[1, 2], [3.4, 7], [1.1, 9], [1.7, 2.2]]),
    "custom": (lambda k: flow(Custom(lambda x, k: k * x**4, lambda x, k: 4 * k * x**3, (k,))), COST),
    "max flow": (lambda u: sf.max_flow(*ENDS, u, 0, 2), [4.5, 1.2, 1.1, 2.2]),
    "assignment": (lambda c, s: sf.assignment(c, unmatched_cost=s), GRID, [0.8, 0.9]),
    "batch": (lambda c: sf.assignment(c, maximize=True), [GRID, GRID[::-1]]),
    "transport": (lambda c, a, b: sf.transport(*ranged(a, b), c, **EXACT), GRID, [3.3, 2.1], [1.2, 1.5, 1.7]),
    "sinkhorn": (lambda c, w: sf.transport([3, 2], [1, 2, 2], c, entropy=w, **EXACT), GRID, 0.6),
    "sparse": (lambda u: sf.transport([3, 2], [1, 2, 2], sp.csr_array(GRID), quadratic=u, **EXACT), GRID),
    "ras": (lambda m: sf.balance(m, [5, 6], [3, 4, 4], **EXACT), GRID),
    "squares": (lambda m: sf.balance(m, [5, 6], [3, 4, 4], divergence="quadratic", **EXACT), GRID),
}


@pytest.mark.parametrize("name", CASES)
def test_backward_agrees_with_finite_differences(name):
    solve, *data = CASES[name]
    leaves = [torch.tensor(values, dtype=torch.float64, requires_grad=True) for values in data]
    solve(*leaves).objective.sum().backward()
    rng = torch.Generator().manual_seed(0)
    for k, leaf in enumerate(leaves):
        way = torch.randn(leaf.shape, generator=rng, dtype=torch.float64) * 1e-4
        with torch.no_grad():
            up, down = (solve(*leaves[:k], leaf + side * way, *leaves[k + 1 :]).objective.sum() for side in (1, -1))
        assert float((leaf.grad * way).sum()) == pytest.approx(float(up - down) / 2, rel=1e-3, abs=1e-10)
        assert leaf.grad.any()


def test_nothing_is_copied_either_way():
    cost = torch.rand(30, 40, dtype=torch.float64, requires_grad=True)
    solution = sf.transport(torch.full((30,), 4), torch.full((40,), 3), cost)
    assert solution.problem.cost.ctypes.data == cost.data_ptr()
    assert solution.plan.data_ptr() == solution.on_arrays.plan.ctypes.data
    assert all(map(torch.is_tensor, (solution.prices, *solution.potentials, *solution.certificate)))
    assert sf.certify(solution.problem, solution) and len(solution.to_frame()) == solution.plan.count_nonzero()


def test_problems_starts_and_errors_keep_their_tensors():
    cost = torch.tensor(GRID, requires_grad=True)
    problem = sf.Assignment(cost).replace(maximize=True)
    first = sf.solve(problem)
    for start in (first, first.prices):
        sf.solve(problem, start=start).objective.backward()
    assert first.columns.tolist() == [2, 0] and cost.grad.tolist() == [[0, 0, 2], [2, 0, 0]]
    assert sf.assignment(cost.bfloat16().T).columns.tolist() == [0, -1, 1]
    with pytest.raises(sf.InfeasibleError) as caught:
        flow(torch.tensor(COST).double(), upper=1)
    assert torch.is_tensor(caught.value.solution.certificate.nodes)
    with pytest.raises(sf.InputError, match="cost: expected a dense tensor"):
        sf.assignment(cost.to_sparse())


def test_a_member_with_no_optimum_has_no_gradient():
    cost = torch.tensor([[[1, 2], [3, 9]], [[1, INF], [3, INF]]], requires_grad=True)
    sf.assignment(cost, strict=False).objective.nansum().backward()
    assert cost.grad.tolist() == [[[0, 1], [1, 0]], [[0, 0], [0, 0]]]


def test_a_result_from_cupy_lies_in_pytorchs_own_memory():
    from simdflow.interop.torch import tensors

    with selected("cupy") as ops:
        array = ops.asarray([1.0, 2.0])
        tensor = tensors.as_tensor(array, torch.device("cpu"))
    array[:] = 0  # as when the pool hands the memory out again
    assert tensor.tolist() == [1, 2]
