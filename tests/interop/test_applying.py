"""`apply`, `transport_cost` and the Sinkhorn divergence, for each form of a plan and each array library."""

import numpy as np
import optional
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

import simdflow as sf
from simdflow.costs import Grid, PointCloud

torch, jax = optional.module("torch"), optional.module("jax")
RNG = np.random.default_rng(0)
X, Y = RNG.random((2, 50, 3)), RNG.random((2, 45, 3)) + 0.2
A, B = RNG.dirichlet(np.full(50, 5)), RNG.dirichlet(np.full(45, 5))
COST = np.array([cdist(x, y) ** 2 for x, y in zip(X, Y, strict=True)])
LIBRARIES = {
    "numpy": np.asarray,
    "torch": lambda values: torch.tensor(values),
    "jax": lambda values: jax.numpy.asarray(values),
}
CALLS = {
    "matrix": lambda to, k, e: sf.transport(to(A), B, to(COST[k]), entropy=e),
    "sparse": lambda to, k, e: sf.transport(to(np.array([A, A])[k]), B, csr_array(COST[0]), entropy=e),
    "cloud": lambda to, k, e: sf.transport(A, B, PointCloud(to(X[k]), to(Y[k])), entropy=e),
    "named": lambda to, k, e: sf.transport(A, B, PointCloud(to(X[k]), to(Y[k])), entropy=e, backend="numpy"),
    "matching": lambda to, k, e: sf.assignment(to(COST[k]), unmatched_cost=e or None),
}


def dense_plan(form, k, entropy):
    if form == "matching":
        return sf.assignment(COST[k], unmatched_cost=entropy or None).columns[..., None] == np.arange(45)
    return sf.transport(A, B, COST[[0, 0]][k] if form == "sparse" else COST[k], entropy=entropy).plan


@pytest.mark.parametrize("entropy", [0, 0.1])
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("form", CALLS)
def test_each_form_of_a_plan_applies_as_its_matrix(form, library, entropy, few_stored):
    if form == "named" and library == "jax":
        library = "numpy"
    to = LIBRARIES[library]
    for k in (0, slice(None)) if library != "jax" or form in ("matrix", "matching") else (0,):
        found, plan = CALLS[form](to, k, entropy), 1.0 * dense_plan(form, k, entropy)
        near = {"abs": 1e-3 * plan.max() if library == "jax" else 1e-7}
        for values in (to(Y[k]), Y[k]):
            assert type(product := found.apply(values)) is type(to(Y))
            assert np.asarray(product) == pytest.approx(plan @ Y[k], **near)
        back = plan.swapaxes(-1, -2)
        assert np.asarray(found.apply(list(range(50)), transpose=True)) == pytest.approx(back @ np.arange(50), rel=1e-3)
        masses = plan.sum(-1, keepdims=True)
        means = plan @ Y[k] / np.where(masses > 0, masses, 1)
        assert np.asarray(found.apply(to(Y[k]), mean=True)) == pytest.approx(means, abs=1e-3)
        cost = COST[0] if form == "sparse" else COST[k]
        assert np.asarray(found.transport_cost) == pytest.approx((plan * cost).sum((-1, -2)), rel=1e-3)


@pytest.mark.parametrize("entropy", [0, 0.1])
@pytest.mark.parametrize("library", LIBRARIES)
def test_the_type_of_a_plan_does_not_depend_on_its_size(library, entropy, few_stored):
    to = LIBRARIES[library]
    small, large = (
        sf.transport(None, None, PointCloud(to(X[0, :count]), to(Y[0])), entropy=entropy).plan for count in (9, 50)
    )
    assert type(small) is type(large) and getattr(small, "layout", None) == getattr(large, "layout", None)
    assert np.asarray(large.sum(1)) == pytest.approx(1 / 50, rel=1e-3)


def losses(found, y):
    mapped = found.apply(y, mean=True).square().sum() + found.apply(torch.arange(50.0).cos(), transpose=True).sum()
    return [mapped, found.transport_cost, found.objective, (found.plan**2).sum()]


@pytest.mark.parametrize("power", [2, 1.5])
@pytest.mark.parametrize("side", [lambda a: a, lambda a: sf.Soft(a, 0.7), lambda a: sf.Between(0.9 * a, 1.2 * a)])
def test_a_plan_that_is_not_stored_has_the_matrix_s_derivatives_in_pytorch(side, power, few_stored):
    def derivatives(cost_of):
        x, y, logits, weight = leaves = [
            torch.tensor(one, requires_grad=True) for one in (X[0], Y[0], np.log(A), np.array(0.2))
        ]
        found = sf.transport(side(logits.softmax(0)), B, cost_of(x, y), entropy=weight)
        chosen = losses(found, y)
        slopes = [torch.autograd.grad(one, leaves, create_graph=True, materialize_grads=True) for one in chosen]
        return slopes, [torch.autograd.grad(slopes[k][0].square().sum(), x, retain_graph=True) for k in (0, 2)]

    right = derivatives(lambda x, y: ((x[:, None] - y) ** 2).sum(-1) ** (power / 2))
    torch.testing.assert_close(derivatives(lambda x, y: PointCloud(x, y, power)), right, rtol=1e-4, atol=1e-5)


def test_a_large_exact_plan_has_gradients_in_the_values_and_refuses_those_in_the_masses(few_stored):
    x, y, a = (torch.tensor(one, requires_grad=True) for one in (X[0], Y[0], A))
    found = sf.transport(a, B, PointCloud(x, y))
    assert torch.autograd.grad(found.apply(y).sum(), y)[0].numpy() == pytest.approx(B[:, None] * np.ones(3))
    with pytest.raises(NotImplementedError, match="no gradient in the masses"):
        torch.autograd.grad(found.apply(y).sum(), a)


@pytest.mark.parametrize("entropy", [0, 0.1])
def test_a_partial_plan_between_large_clouds_has_the_objective_s_gradient(entropy, few_stored):
    def slope(cost_of):
        x = torch.tensor(X[0], requires_grad=True)
        found = sf.transport(
            sf.Between(0, A), sf.Between(0, B), cost_of(x, torch.tensor(Y[0])), total=0.5, entropy=entropy
        )
        return torch.autograd.grad(found.objective, x)[0]

    torch.testing.assert_close(slope(PointCloud), slope(lambda x, y: torch.cdist(x, y) ** 2), rtol=1e-4, atol=1e-6)


def test_pytorch_s_transforms_and_compiler_see_through_both():
    y = torch.tensor(Y[0, :7])

    def loss(x):
        found = sf.transport(None, None, PointCloud(x, y), entropy=0.2)
        return found.apply(y, mean=True).square().sum() + found.transport_cost

    x = torch.tensor(X[:, :6], requires_grad=True)
    right = torch.autograd.grad(loss(x[0]) + loss(x[1]), x)[0]
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(x), right)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    leaf = x[0].detach().requires_grad_()
    torch.testing.assert_close(torch.autograd.grad(compiled(leaf), leaf)[0], right[0])


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "axes"), [(None, 3), ("jax", 12)])
def test_jax_differentiates_a_plan_in_bands(backend, axes, few_stored, monkeypatch):
    monkeypatch.setattr("simdflow.kernels.jax.bands.CELLS_ON_A_CPU", 45 * 16)
    x, y = RNG.random((50, axes)), RNG.random((45, axes))

    def loss(x, y, **options):
        found = sf.transport(A, B, PointCloud(x, y), entropy=0.3, **options)
        return (found.apply(y, mean=True) ** 2).sum() + found.apply(x**2, transpose=True).sum() + found.transport_cost

    leaf = torch.tensor(x, requires_grad=True)
    (right,) = torch.autograd.grad(loss(leaf, torch.tensor(y)), leaf)
    found = jax.jit(jax.grad(lambda x: loss(x, jax.numpy.asarray(y), backend=backend)))(x)
    assert np.asarray(found) == pytest.approx(right.numpy(), abs=3e-3 * float(right.abs().max()))


def test_a_plan_from_the_host_applies_to_traced_values(few_stored):
    found = sf.transport(A, B, PointCloud(X[0], Y[0]), entropy=0.3)
    slope = jax.grad(lambda values: found.apply(values).sum())(jax.numpy.ones(45))
    assert np.asarray(slope) == pytest.approx(B, rel=1e-4)


def test_values_align_by_label_and_bad_ones_are_named():
    pandas = optional.module("pandas")
    found = sf.transport([3, 1, 0], [2, 2], pandas.DataFrame([[1, 2], [4, 3], [1, 1]], columns=["p", "q"]))
    assert found.apply(pandas.Series({"q": 6, "p": 0}), mean=True).tolist() == [2, 6, 0]
    assert found.apply(np.array([200, 200], np.uint8)).tolist() == [600, 200, 0]
    for values, words in (
        ([1, 2, 3], r"each of the 2 columns, not the shape \(3,\)"),
        ([[1], [np.nan]], "those of column 1 are not finite"),
        (pandas.Series({"q": 6, "r": 0}), "labels are not those of the columns"),
        (["a", "b"], "values"),
    ):
        with pytest.raises(sf.InputError, match=words):
            found.apply(values)
    with pytest.raises(sf.InputError, match="needs a transport problem"):
        sf.balance([[1]], 1, 1).transport_cost  # noqa: B018


def test_a_side_that_is_none_has_equal_masses():
    for cost in (
        COST[0],
        COST,
        COST[0].tolist(),
        csr_array(COST[0]),
        PointCloud(X, Y),
        PointCloud(X[0, :, 0], Y[0, :, 0]),
    ):
        assert sf.transport(None, None, cost).objective == pytest.approx(sf.transport(1 / 50, 1 / 45, cost).objective)
    assert sf.transport(None, [1, 0, 0, 0], Grid((2, 2))).objective == 1
    assert sf.transport(None, None, [[[1, 3]], [[5]]]).objective.tolist() == [2, 5]


def test_the_divergence_is_its_definition_and_is_least_between_equal_clouds():
    def objective(a, b, x, y):
        return sf.transport(a, b, cdist(x, y) ** 2, entropy=0.1).objective

    right = [
        objective(A, B, x, y) - objective(A, A, x, x) / 2 - objective(B, B, y, y) / 2 for x, y in zip(X, Y, strict=True)
    ]
    assert sf.sinkhorn_divergence(A, B, PointCloud(X, Y), entropy=0.1) == pytest.approx(right, rel=1e-6)
    x, logits = torch.tensor(X[0], requires_grad=True), torch.tensor(np.log(A), requires_grad=True)
    loss = sf.sinkhorn_divergence(logits.softmax(0), A, PointCloud(x, X[0]), entropy=0.1)
    assert abs(loss.item()) < 1e-9 and max(one.abs().max() for one in torch.autograd.grad(loss, (x, logits))) < 1e-7
    half = sf.sinkhorn_divergence(
        A, B, PointCloud(torch.tensor(X[0]).bfloat16(), torch.tensor(Y[0]).bfloat16()), entropy=0.1
    )
    assert half.dtype == torch.float32 and half.item() == pytest.approx(right[0], rel=0.02)
    with pytest.raises(sf.InputError, match="cloud: expected a PointCloud"):
        sf.sinkhorn_divergence(A, B, COST[0], entropy=0.1)
