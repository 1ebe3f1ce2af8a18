"""Training loops: the host under `jit`, PyTorch's transforms, and each gradient beside finite differences."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optional
import pytest

import simdflow as sf
from simdflow.compat import pot

torch = optional.module("torch")
RNG = np.random.default_rng(0)
A, B, COST = RNG.uniform(0.2, 1, 4), RNG.uniform(0.2, 1, 3), RNG.random((4, 3))
ENDS, FIVE, X = ([0, 0, 1, 1, 2], [1, 2, 2, 3, 3]), RNG.uniform(1, 2, 5), RNG.normal(size=(4, 3))
SUPPLY = np.array([2.0, 0.5, -0.7, -1.8])


def even(mass):
    return mass / mass.sum()


# Each is a solve, and the data that it is differentiated in.
CASES = {
    "entropic": (lambda a, b, c, e: sf.transport(even(a), even(b), c, entropy=e), (A, B, COST, 0.2)),
    "exact": (lambda a, b, c: sf.transport(even(a), even(b), c), (A, B, COST)),
    "unbalanced": (
        lambda a, w, b, c: sf.transport(sf.Soft(a, w), sf.Soft(b, 0.7), c, entropy=0.2),
        (A, A + 1, B, COST),
    ),
    "soft squares": (lambda a, w, c: sf.transport(sf.Soft(a, w, "quadratic"), B, c, quadratic=0.5), (A, 1.5, COST)),
    "partial": (lambda a, c, total: sf.transport(sf.Between(0, a), sf.Between(0, B), c, total=total), (A, COST, 0.9)),
    "batch": (lambda a, c: sf.transport(a / a.sum(1)[:, None], even(B), c, entropy=0.3), (np.stack([A, A**2]), COST)),
    "cosine": (
        lambda x: sf.transport(even(A), even(B), sf.costs.PointCloud(x, COST[:3], metric="cosine"), entropy=0.2),
        (X,),
    ),
    "balance": (lambda m, a: sf.balance(m, even(a), even(B)), (COST, A)),
    "gains": (
        lambda c, q, g, u: sf.min_cost_flow(
            *ENDS, c, sf.Between([0, 0.5, -0.7, -1.8], [9, 0.5, -0.7, -1.8]), quadratic=q, gain=g, upper=u
        ),
        (FIVE, FIVE / 2, 1.4 / FIVE, FIVE),
    ),
    "nodes": (
        lambda c, k, fee: sf.min_cost_flow(*ENDS, c, SUPPLY, node_capacity=k, node_cost=fee),
        (FIVE, np.array([9, 0.3, 2.1, 9]), A),
    ),
    "max flow": (lambda u: sf.max_flow(*ENDS, u, 0, 3), (FIVE,)),
    "experts": (lambda c: sf.assignment(c, capacity=2), (COST,)),
}
PARTS = {"max flow": ("objective",), "experts": ("objective",), "nodes": ("objective", "flow")}


def loss_of(name, part):
    def loss(*data):
        value = getattr(CASES[name][0](*data), part)
        value = value - value[..., :1] if part == "prices" else value  # the prices' level is free
        weights = np.cos(np.arange(int(np.prod(np.shape(value))))).reshape(np.shape(value))
        return (value * (torch.as_tensor(weights) if torch.is_tensor(value) else weights)).sum()

    return loss


@pytest.mark.parametrize("library", ["torch", pytest.param("jax", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_gradients_are_those_of_finite_differences(name, library):
    data = [np.asarray(one, float) for one in CASES[name][1]]
    for part in PARTS.get(name, ("objective", "flow", "prices")):
        loss = loss_of(name, part)
        if library == "jax":
            with jax.enable_x64(True):
                rates = jax.grad(loss, tuple(range(len(data))))(*map(jnp.asarray, data))
        else:
            leaves = [torch.tensor(one, requires_grad=True) for one in data]
            rates = torch.autograd.grad(loss(*leaves), leaves, materialize_grads=True)
        for k, rate in enumerate(rates):
            step = 1e-3 * np.random.default_rng(k).normal(size=data[k].shape)
            up, down = (loss(*data[:k], data[k] + way * step, *data[k + 1 :]) for way in (1, -1))
            assert (np.asarray(rate) * step).sum() == pytest.approx((up - down) / 2, rel=2e-3, abs=3e-7), (part, k)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # PyTorch's own compiler reads it
@pytest.mark.parametrize("name", ["entropic", "partial", "experts"])
def test_torch_transforms(name):
    data = [torch.tensor(one, dtype=torch.float32) for one in CASES[name][1]]
    loss = loss_of(name, PARTS.get(name, ["flow"])[0])
    assert CASES[name][0](*data).prices.dtype == torch.float32
    leaf = data[0].clone().requires_grad_()
    (right,) = torch.autograd.grad(torch.compile(loss, backend="eager")(leaf, *data[1:]), leaf)
    assert torch.allclose(torch.func.grad(loss)(*data), right) and right.abs().sum() > 0
    several = torch.stack([1.1 * data[0], data[0]])
    assert torch.allclose(torch.vmap(lambda one: torch.func.grad(loss)(one, *data[1:]))(several)[1], right)
    statuses = torch.vmap(lambda one: CASES[name][0](one, *data[1:]).status == "optimal")(several)
    assert statuses.tolist() == [True, True]


def test_the_drop_ins_plan_has_a_gradient():
    far = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    pot.sinkhorn2([], [], far * (1 - torch.eye(2)), 1.0).backward()
    share = 1 / (1 + np.e**2)  # the cost is far*share, and share is 1/(1 + e^far)
    assert far.grad.item() == pytest.approx(share - 2 * share * (1 - share))


def test_a_cpu_calls_the_host_and_a_gpu_does_not():
    def columns(cost):
        return sf.assignment(cost, capacity=2).columns

    cost = jnp.asarray(COST)
    assert jax.jit(columns)(cost).tolist() == columns(COST).tolist() and sf.assignment(cost).backend == "numba"
    texts = [jax.export.export(jax.jit(jax.vmap(columns)), platforms=["cuda"])(cost[None]).mlir_module()]
    texts.append(jax.jit(lambda cost: sf.assignment(cost, backend="jax").columns).lower(cost).as_text())
    assert "callback" in jax.jit(columns).lower(cost).as_text() and not any("callback" in text for text in texts)


@pytest.mark.parametrize("entropy", [0, 0.1])
def test_a_bad_member_under_vmap_spoils_no_other(entropy):
    costs = jnp.asarray(np.stack([COST, COST * np.nan, 2 * COST]))
    found = jax.jit(jax.vmap(lambda cost: sf.transport(even(A), even(B), cost, entropy=entropy)))(costs)
    assert (found.status == "invalid").tolist() == [False, True, False]
    assert found.objective[2] == pytest.approx(
        sf.transport(even(A), even(B), 2 * COST, entropy=entropy).objective, rel=1e-5
    )
    assert (jax.jit(sf.assignment)(costs).status == "invalid").tolist() == [False, True, False]


def test_a_program_keeps_the_arrays_that_it_was_traced_with():
    upper = np.array([3, 9, 9])
    flow = jax.jit(lambda cost: sf.min_cost_flow([0, 0, 1], [1, 2, 2], cost, [4, 0, -4], upper=upper).flow)
    first, upper[0] = flow(jnp.array([1, 5, 2])), 0
    assert flow(jnp.array([1, 5, 2])).tolist() == first.tolist() == [3, 1, 3]


def test_a_solution_from_numpy_is_an_argument():
    first = sf.solve(problem := sf.generate.netgen(300))

    def again(cost, start):
        return sf.solve(problem.replace(cost=cost), start=start)

    warm = jax.jit(again)(jnp.asarray(problem.cost), first)
    assert warm.iterations < first.iterations / 10 and np.asarray(warm.flow, int) @ problem.cost == first.objective


@pytest.mark.slow
def test_the_first_import_of_jax_may_be_the_back_ends():
    code = "import simdflow as sf; print(sf.min_cost_flow([0], [1], 2, [3, -3], backend='jax').status)"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "optimal\n"
    )
