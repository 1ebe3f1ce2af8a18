"""PyTorch's batches: one derivative for all the members, `vmap` as a batch, and a solve as one operator."""

import numpy as np
import optional
import pytest
import virtual_gpu
from batch_cases import KINDS, cases

import simdflow as sf
from simdflow.solver import pipeline

torch = optional.module("torch")
# With a GPU, PyTorch 2.11's compiler warns of its own code as it is imported.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script_method` is deprecated")
FLOATS = [kind for kind in KINDS if not kind.startswith("whole")]


def loss_of(case):
    """A function of the varied arguments, which reads each result that has a derivative."""

    def loss(*values):
        found = case.call(**dict(zip(case.varied, values, strict=True)), **case.shared)
        if case.call in (sf.max_flow, sf.assignment):
            return found.objective**2
        flow = found.flow.flatten(found.objective.ndim)
        prices = found.prices - found.prices[..., :1]
        return found.objective**2 + sum(
            (one * torch.arange(one.shape[-1], device=one.device).cos()).sum(-1) for one in (flow, prices)
        )

    return loss


def gradients(loss, case):
    leaves = [torch.tensor(value, requires_grad=True) for value in case.varied.values()]
    return centred(case, torch.autograd.grad(loss(*leaves).nansum(), leaves, materialize_grads=True))


def centred(case, rates):
    """Fixed amounts can change only in ways that keep their total."""
    has_totals = case.call in (sf.transport, sf.balance) or (
        bool({"x", "demand"} & set(case.varied)) and "cost" not in case.varied
    )
    fixed = ("supply", "demand", "row_sums", "col_sums") if has_totals else ()
    return [
        one - one.mean(-1, keepdim=True) if name in fixed else one for name, one in zip(case.varied, rates, strict=True)
    ]


def assert_close(found, right):
    for one, other in zip(found, right, strict=True):
        assert one.numpy() == pytest.approx(other.numpy(), rel=1e-4, abs=1e-5 * float(other.abs().max()) + 1e-9)


@pytest.fixture
def solves(monkeypatch):
    found, solve = [], pipeline.solve
    monkeypatch.setattr(pipeline, "solve", lambda *given: found.append(0) or solve(*given))
    return found


@pytest.mark.parametrize("kind", FLOATS)
def test_a_batch_has_each_member_s_own_gradient(kind):
    case = cases((2, 2))[kind]
    found = gradients(loss_of(case), case)
    for index in np.ndindex(2, 2):
        assert_close([one[index] for one in found], gradients(loss_of(case), case.member(index)))


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("kind", ["flow", "entropy", "assignment", "squares", "cloud"])
def test_cupy_gives_the_same_gradients_and_takes_cuda_tensors_where_there_are_any(kind, batch):
    optional.require("cupy")
    case = cases(batch)[kind]
    device = "cuda" if torch.cuda.is_available() and not virtual_gpu.is_installed else "cpu"
    on_cupy = loss_of(case._replace(shared=case.shared | {"backend": "cupy"}))
    found = gradients(lambda *values: on_cupy(*(value.to(device) for value in values)), case)
    assert_close(found, gradients(loss_of(case), case))


@pytest.mark.parametrize("kind", ["flow", "entropy"])
def test_a_member_with_no_optimum_spoils_no_other_s_gradient(kind):
    case = cases((3,))[kind]
    case = case._replace(shared=case.shared | {"strict": False})
    case.varied["upper" if kind == "flow" else "supply"][1] /= 100
    found = gradients(lambda *values: loss_of(case)(*values)[::2], case)
    assert not any(one[1].any() for one in found)
    assert_close([one[2] for one in found], gradients(loss_of(case), case.member(2)))


def test_a_batch_has_second_derivatives():
    cost = torch.tensor(cases((2,))["unbalanced"].varied["cost"], requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda cost: sf.transport(0.75, 1.0, cost, entropy=0.5, tol=1e-13).plan, cost)


@pytest.mark.parametrize("kind", FLOATS)
def test_vmap_is_one_solve(kind, solves):
    case = cases((3,))[kind]
    if "entropy" in case.varied or ("quadratic" in case.varied and kind == "squares"):  # One number for each member.
        name = "entropy" if "entropy" in case.varied else "quadratic"
        mapped = case._replace(varied=case.varied | {name: case.varied[name].ravel()})
    else:
        mapped = case
    loss = loss_of(case)
    values = [torch.tensor(value) for value in mapped.varied.values()]
    found = torch.vmap(torch.func.grad(loss, tuple(range(len(values)))))(*values)
    assert len(solves) == 2  # The second is for the gradient.
    right = gradients(loss, case)
    assert_close(centred(case, [one.reshape(other.shape) for one, other in zip(found, right, strict=True)]), right)


def test_vmap_beside_batch_axes_and_arcs_that_differ(solves):
    case = cases((3,))["exact"]
    supply, demand, cost = map(torch.tensor, case.varied.values())
    found = torch.vmap(lambda one: sf.transport(supply, demand, one).objective)(cost)
    assert len(solves) == 1 and torch.allclose(found, sf.transport(supply, demand, cost[:, None]).objective)
    scale = torch.tensor([1.0, 2.0]).double()
    found = torch.vmap(lambda one: sf.transport(3 * one, 4 * one, cost[0]).objective)(scale)
    assert torch.allclose(found, scale * sf.transport(3, 4, cost[0]).objective)
    heads = torch.tensor([[1, 2], [2, 2]])
    assert torch.vmap(lambda head: sf.max_flow([0, 1], head, [3, 2], 0, 2, num_nodes=3).objective)(heads).tolist() == [
        2,
        3,
    ]
    twice = torch.vmap(torch.vmap(lambda one: sf.assignment(one).objective))(cost.expand(2, -1, -1, -1))
    assert torch.allclose(twice[1], sf.assignment(cost).objective)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("kind", [kind for kind in FLOATS if kind != "sparse"])  # PyTorch cannot trace a SciPy array.
def test_a_solve_compiles_as_one_graph(kind, batch):
    torch.compiler.reset()
    case = cases(batch)[kind]
    case = case._replace(shared={name: np.array(one).tolist() for name, one in case.shared.items()})
    loss = loss_of(case)
    assert_close(gradients(torch.compile(loss, backend="aot_eager", fullgraph=True), case), gradients(loss, case))


def test_a_compiled_solve_returns_a_solution_that_is_proved_and_raises_as_any_other():
    torch.compiler.reset()
    solve = torch.compile(lambda a, cost: sf.transport(a, 0.5, cost), backend="aot_eager", fullgraph=True, dynamic=True)
    for rows in (2, 3, 4):
        supply, cost = torch.full((rows,), 1 / rows), torch.rand(rows, 2, generator=torch.Generator().manual_seed(0))
        found = solve(supply, cost)
        assert found.status == "optimal" and found.plan.dtype == torch.float32 and found.potentials[1].shape == (2,)
        assert sf.certify(sf.Transport(supply, 0.5, cost), found)
    with pytest.raises(sf.InfeasibleError):
        solve(2 * supply, cost)


def test_a_list_of_tensors_of_different_sizes_has_gradients():
    costs = [torch.tensor([[4.0, 1, 3], [2, 0, 5]], requires_grad=True), torch.tensor([[7.0]], requires_grad=True)]
    batch = sf.assignment(costs)
    (batch[0].objective + 2 * batch[1].objective).backward()
    assert batch[0].columns.tolist() == [1, 0] and batch[1].columns.tolist() == [0]
    assert costs[0].grad.tolist() == [[0, 1, 0], [1, 0, 0]] and costs[1].grad.tolist() == [[2]]
    plans = sf.transport([3.0, 1.0], [2.0, 1.0], costs, entropy=1.0)
    assert plans[0].plan.shape == (2, 3) and plans[0].plan.requires_grad
