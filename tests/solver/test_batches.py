"""A batch gives what its members give alone, and each member is an ordinary solution."""

import io

import numpy as np
import optional
import pytest
import virtual_gpu
from batch_cases import HEAD, KINDS, SUPPLY, TAIL, Case, cases
from devices import selected

import simdflow as sf
from simdflow.arrays import to_host

JOINED = [kind for kind in KINDS if kind != "assignment"]


def assert_same(member, alone, rel=1e-6):
    assert member.status == alone.status and type(member) is type(alone)
    assert float(member.objective) == pytest.approx(float(alone.objective), rel=rel)
    assert sf.certify(member.problem, member) and sf.certify(member.problem, member, tol=member.tol or 1e-12)
    for name in ("prices", "supply", "flow" if member.flow is not None else "columns"):
        assert getattr(member, name).shape == getattr(alone, name).shape


@pytest.mark.parametrize("kind", KINDS)
def test_each_member_is_as_it_would_be_alone(kind, vouched):
    case = cases((2, 3))[kind]
    batch = case.solve()
    assert kind not in JOINED or (len(vouched) <= 2 and not vouched[-1].status.any())
    batch.save(file := io.BytesIO())
    loaded = sf.load(file)
    assert len(batch) == 2 and len(batch[-1]) == 3 and len(list(batch)) == 2 and sf.certify(batch.problem, batch)
    for i, j in np.ndindex(2, 3):
        alone = case.member((i, j)).solve()
        for member in (batch[i, j], batch[i][j - 3], loaded[i, j]):
            assert_same(member, alone)
            assert type(member.objective) is type(alone.objective)
        if "cut" not in kind:
            assert np.array_equal(batch.reduced_costs[i, j], batch[i, j].reduced_costs)


def test_only_a_batch_has_members():
    one, batch = sf.assignment([[1]]), sf.assignment([[[1]], [[2]]])
    assert one and batch
    for ask in (len, list, lambda found: found[0]):
        with pytest.raises(TypeError, match="only a batch has members"):
            ask(one)
    with pytest.raises(IndexError, match=r"no member 2 in a batch whose axes are \(2,\)"):
        batch[2]
    with pytest.raises(TypeError, match="whole numbers"):
        batch[:1]


@pytest.mark.parametrize("kind", ["whole flow", "gains", "squares"])
def test_a_member_with_no_optimum_spoils_no_other(kind, vouched):
    case = cases((4,))[kind]
    case.varied[{"whole flow": "upper", "gains": "gain", "squares": "supply"}[kind]][2] = 0
    with pytest.raises(sf.InfeasibleError, match=r"^member 2: infeasible") as raised:
        case.solve()
    batch = raised.value.solution
    assert batch.status.tolist() == ["optimal", "optimal", "infeasible", "optimal"]
    assert np.flatnonzero(vouched[0].status).tolist() == [2]  # Only that one was solved alone.
    assert sf.certify(batch[2].problem, batch[2]) and np.isnan(batch.reduced_costs[2]).all()
    for k in (0, 1, 3):
        assert_same(batch[k], case.member(k).solve())
    optional.require("pandas")
    assert batch.to_frame("nodes").groupby("member").size().tolist() == [batch.prices.shape[1]] * 4


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.startswith("whole")])
def test_an_error_names_the_member_and_the_argument(kind):
    for name in cases((4,))[kind].varied:
        case = cases((4,))[kind]
        case.varied[name][2].flat[0] = np.nan
        shown = {"most": "supply.high", "amount": "supply"}.get(name, f"(cost.)?{name}")
        with pytest.raises(sf.InputError, match=rf"^member 2: {shown}|^{shown} .*matrix 2"):
            case.solve()


def test_a_batch_s_frame_has_a_column_for_the_member():
    optional.require("pandas")
    batch = sf.min_cost_flow([0, 0, 1], [1, 2, 2], [[1, 5, 2], [4, 5, 2]], [4, 0, -4], upper=[3, 9, 9])
    frame = batch.to_frame()
    assert frame.columns[0] == "member" and frame.groupby("member").total_cost.sum().tolist() == [14, 20]
    plans = cases((2, 2))["exact"].solve()
    assert plans.to_frame("nodes").member.unique().tolist() == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert np.array_equal(plans[1].to_frame("plan").loc[0], plans.plan[1, 0])


SIZES = [(3, 5), (4, 2), (1, 1), (4, 5)]


@pytest.mark.parametrize("terms", [{}, {"maximize": True}, {"unmatched_cost": 0.2}])
def test_a_list_of_matrices_of_different_sizes_is_a_batch_of_assignments(terms):
    matrices = [np.random.default_rng(0).random(size) for size in SIZES]
    batch = sf.assignment([matrices[0].tolist(), *matrices[1:]], **terms)
    batch.save(file := io.BytesIO())
    assert sf.certify(batch.problem, batch) and batch.columns.shape == (4, 4)
    for found in (batch, sf.load(file)):
        for matrix, member in zip(matrices, found, strict=True):
            assert_same(member, alone := sf.assignment(matrix, **terms))
            assert np.array_equal(member.columns, alone.columns) and np.array_equal(member.problem.cost, matrix)


@pytest.mark.parametrize("terms", [{}, {"entropy": 0.1}, {"quadratic": 1.0}, {"lower": 0.001, "upper": 1.0}, None])
def test_a_list_of_matrices_of_different_sizes_is_a_batch_of_tables(terms):
    rng = np.random.default_rng(0)
    matrices = [rng.random(size) for size in SIZES]
    rows, columns = ([rng.dirichlet(np.full(size[axis], 5)) for size in SIZES] for axis in (0, 1))

    def solve(matrix, supply, demand):
        return sf.balance(matrix, supply, demand) if terms is None else sf.transport(supply, demand, matrix, **terms)

    batch = solve(matrices, rows, columns)
    assert sf.certify(batch.problem, batch)
    for member, *data in zip(batch, matrices, rows, columns, strict=True):
        assert_same(member, alone := solve(*data))
        assert member.plan == pytest.approx(alone.plan, abs=1e-4)
    with pytest.raises(sf.InputError, match=r"member 1: \w+: expected a number or shape \(4,\), not \(3,\)"):
        solve(matrices, [rows[0]] * 4, columns)


def test_the_members_of_a_batch_in_jax():
    import jax

    case = cases((3,))["flow"]
    eager = case.solve(jax.numpy.asarray)
    jitted = jax.jit(lambda varied: case.call(**varied, **case.shared))(case.varied)
    for batch in (eager, jitted):
        assert len(batch) == 3 and isinstance(batch[1].flow, jax.Array)
        assert_same(batch[1], case.member(1).solve(), 1e-5)


@pytest.mark.parametrize(
    "kind",
    [kind if kind in ("whole cut", "entropy") else pytest.param(kind, marks=pytest.mark.slow) for kind in JOINED],
)
def test_a_device_solves_a_batch_as_one_network(kind, vouched):
    case = cases((5,))[kind]
    narrow = np.float32 if kind in ("entropy", "flow", "cut") else None
    with selected("cupy") as ops:
        batch = case.solve(lambda value: ops.asarray(value, narrow))
        assert len(vouched) <= 2 and not vouched[-1].status.any() and batch.backend == "cupy"
        assert narrow is None or batch.flow.dtype == narrow
        assert to_host(batch.objective) == pytest.approx(case.solve().objective, rel=1e-4 if narrow else 1e-6)
        assert sf.certify(batch[3].problem, batch[3])


@pytest.mark.parametrize("kind", ["entropy", pytest.param("flow", marks=pytest.mark.slow)])
def test_the_launches_of_a_batch_do_not_grow_with_it(kind):
    case = cases((4,))[kind]
    counts = []
    with selected("cupy") as ops:
        if not virtual_gpu.is_installed:
            pytest.skip("only the virtual device counts its launches")
        for copies in (1, 1, 50, 50):  # The first solve of each shape captures its graphs.
            varied = {name: ops.asarray(np.concatenate([value] * copies)) for name, value in case.varied.items()}
            work = virtual_gpu.Work()
            assert len(case.call(**varied, **case.shared)) == 4 * copies
            counts.append(work["calls"])
    assert counts[3] <= 1.25 * counts[1]


def test_members_whose_terms_at_the_nodes_differ():
    limit = np.full((3, 5), np.inf)
    limit[1, 2], limit[2, 3] = 0.5, 1  # The last leaves no flow.
    arcs = {"tail": TAIL, "head": HEAD, "cost": np.arange(8), "supply": SUPPLY}
    batch = sf.min_cost_flow(**arcs, node_capacity=limit, strict=False)
    assert batch.status.tolist() == ["optimal", "optimal", "infeasible"] and sf.certify(batch.problem, batch)
    for k in (0, 1):
        assert_same(batch[k], sf.min_cost_flow(**arcs, node_capacity=limit[k]))
    amounts = SUPPLY * [[1], [-1]]  # Their soft arcs point opposite ways.
    soft = sf.min_cost_flow(**arcs | {"supply": sf.Soft(amounts, 20, "linear")})
    for k in (0, 1):
        assert_same(soft[k], sf.min_cost_flow(**arcs | {"supply": sf.Soft(amounts[k], 20, "linear")}))


def with_commodities(rng):
    products = {"supply": np.stack([SUPPLY, SUPPLY / 2]) * rng.uniform(0.5, 1, (3, 1, 1)), "cost": rng.random((3, 8))}
    trips = np.triu(rng.uniform(1, 3, (3, 4, 4)), 1)
    trips[0, 1] = trips[:, 2] = 0  # The members use different origins.
    roads = {"trips": trips, "capacity": rng.uniform(1, 2, (3, 8))}
    return {
        "products": Case(sf.multicommodity_flow, products, {"tail": TAIL, "head": HEAD, "upper": 4}),
        "traffic": Case(sf.equilibrium, roads, {"tail": TAIL, "head": HEAD, "free_time": np.arange(1.0, 9)}),
    }


@pytest.mark.parametrize("kind", ["products", "traffic"])
def test_a_batch_with_several_commodities(kind):
    case = with_commodities(np.random.default_rng(0))[kind]
    batch = case.solve()
    batch.save(file := io.BytesIO())
    loaded = sf.load(file)
    assert sf.certify(batch.problem, batch) and sf.certify(loaded.problem, loaded)
    for start in (batch, batch[0]):
        assert case.solve(start=start).objective == pytest.approx(batch.objective, rel=1e-6)
    for k in range(3):
        alone = case.member(k).solve()
        for member in (batch[k], loaded[k]):
            assert member.objective == pytest.approx(alone.objective, rel=1e-6) and sf.certify(member.problem, member)
            assert kind == "products" or member.skims == pytest.approx(alone.skims, rel=1e-3)
    assert kind == "products" or batch.skims.shape == (3, 4, 4)
    optional.require("pandas")
    assert batch.to_frame().member.unique().tolist() == [0, 1, 2]


@pytest.mark.parametrize("kind", ["products", "traffic"])
def test_a_batch_with_several_commodities_has_gradients(kind):
    torch, jax = optional.module("torch"), optional.module("jax")
    case = with_commodities(np.random.default_rng(0))[kind]
    name, values = list(case.varied.items())[1]

    def loss(own, case=case):
        return case.call(**case.varied | {name: own}, **case.shared).objective.sum()

    right = []
    for k in range(3):
        leaf = torch.tensor(values[k], requires_grad=True)
        right.append(torch.autograd.grad(loss(leaf, case.member(k)), leaf)[0].numpy())
    leaf = torch.tensor(values, requires_grad=True)
    for found in (torch.autograd.grad(loss(leaf), leaf)[0], jax.jit(jax.grad(loss))(values)):
        assert np.asarray(found) == pytest.approx(np.array(right), rel=2e-2, abs=1e-3)


def test_a_cost_for_each_commodity_is_not_taken_for_a_batch():
    with pytest.raises(sf.InputError, match="commodity_cost"):
        sf.multicommodity_flow(TAIL, HEAD, np.ones((2, 8)), [SUPPLY, SUPPLY])
