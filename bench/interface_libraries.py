"""The sections of interfaces.py on other libraries' data: the drop-ins, PyTorch and JAX."""

from functools import partial

import families
import numpy as np
import scipy.sparse
from interface_problems import cut, lemon, lemon_flow, network, table
from scipy import optimize
from scipy.sparse import csgraph

import simdflow as sf


def beside(ours, original, name, size, *arguments, **keywords):
    own, theirs = (partial(getattr(module, name), *arguments, **keywords) for module in (ours, original))
    return f"{name}, {size}", own, {original.__name__: theirs}


def _builders(arcs):
    from ortools.graph.python import max_flow, min_cost_flow

    from simdflow.compat import ortools

    net, graph = network(arcs), cut(arcs)

    def cheapest(module):
        solver = module.SimpleMinCostFlow()
        solver.add_arcs_with_capacity_and_unit_cost(net["tail"], net["head"], net["upper"], net["cost"])
        solver.set_nodes_supplies(np.arange(net["supply"].size), net["supply"])
        return solver.solve(), solver.optimal_cost()

    def most(module):
        solver = module.SimpleMaxFlow()
        solver.add_arcs_with_capacity(graph["tail"], graph["head"], graph["capacity"])
        return solver.solve(0, graph["sink"]), solver.optimal_flow()

    for name, run, original in (("SimpleMinCostFlow", cheapest, min_cost_flow), ("SimpleMaxFlow", most, max_flow)):
        yield f"{name}, {arcs:,} arcs", partial(run, ortools), {"OR-Tools": partial(run, original)}


def drop_ins():
    import networkx as nx
    import ot

    from simdflow.compat import networkx as our_nx
    from simdflow.compat import pot as our_ot
    from simdflow.compat import scipy as our_scipy

    rng = np.random.default_rng(0)
    for arcs in (10, 3000):
        net, graph = {name: part.tolist() for name, part in network(arcs).items()}, nx.DiGraph()
        for node, amount in enumerate(net["supply"]):
            graph.add_node(node, demand=-amount)
        for tail, head, cost, upper in zip(*(net[name] for name in ("tail", "head", "cost", "upper")), strict=True):
            graph.add_edge(tail, head, weight=cost, capacity=upper)
        for name in ("min_cost_flow_cost", "min_cost_flow", "network_simplex", "capacity_scaling"):
            yield beside(our_nx, nx, name, f"{arcs:,} arcs", graph)
        nx.set_node_attributes(graph, 0, "demand")
        for name in ("maximum_flow_value", "maximum_flow", "minimum_cut", "minimum_cut_value", "max_flow_min_cost"):
            yield beside(our_nx, nx, name, f"{arcs:,} arcs", graph, 0, len(graph) - 1)
    for size in (5, 200):
        graph = nx.complete_bipartite_graph(size, size)
        nx.set_edge_attributes(graph, dict(zip(graph.edges, rng.random(size**2).tolist(), strict=True)), "weight")
        yield beside(our_nx, nx.bipartite, "minimum_weight_full_matching", f"{size} x {size}", graph, range(size))
    for arcs in (100, 300_000):
        yield from _builders(arcs)
    for arcs in (100, 10_000):
        net = network(arcs)
        ends = np.r_[net["tail"], net["head"]], np.tile(np.arange(net["tail"].size), 2)
        matrix = scipy.sparse.csr_array((np.repeat([1.0, -1], net["tail"].size), ends))
        data = net["cost"], None, None, matrix, net["supply"], np.c_[0 * net["upper"], net["upper"]]
        yield beside(our_scipy, optimize, "linprog", f"{arcs:,} arcs", *data)
    for size in (10, 2000):
        yield beside(our_ot, ot, "dist", f"{size:,} points", *rng.random((2, size, 3)))
    for size in (10, 1_000_000):
        points, masses = rng.random((2, size)), rng.dirichlet(np.full(size, 5), 2)
        yield beside(our_ot, ot, "unif", f"{size:,} points", size)
        for name in ("wasserstein_1d", "emd2_1d", "emd_1d"):
            arguments = {"dense": False} if name == "emd_1d" else {}
            yield beside(our_ot, ot, name, f"{size:,} points", *points, **arguments)
            yield beside(our_ot, ot, name, f"{size:,} points with masses", *points, *masses, **arguments)
    for shape in ((10, 5), (2000, 200)):
        yield beside(our_ot, ot, "wasserstein_1d", "{1} columns of {0:,}".format(*shape), *rng.random((2, *shape)))
    for size in (5, 300):
        yield beside(our_scipy, optimize, "linear_sum_assignment", f"{size} x {size}", rng.random((size, size)))
    for rows in (20, 5000):
        cost = families.assign_sparse(0, rows / 50_000)["cost"]
        yield beside(our_scipy, csgraph, "min_weight_full_bipartite_matching", f"{rows:,} rows", cost)
    for arcs in (100, 300_000):
        net = cut(arcs)
        graph = scipy.sparse.csr_array((net["capacity"].astype(np.int32), (net["tail"], net["head"])))
        yield beside(our_scipy, csgraph, "maximum_flow", f"{arcs:,} arcs", graph, 0, net["sink"])
    for size in (10, 500):
        data, name = table(size), f"{size} x {size}"
        for function in ("emd", "emd2"):
            yield beside(our_ot, ot, function, name, *data)
        for function in ("sinkhorn", "sinkhorn2"):
            yield beside(our_ot, ot, function, name, *data, 0.05)
        for function in ("unbalanced", "unbalanced2", "knopp_unbalanced", "stabilized_unbalanced"):
            yield beside(our_ot.unbalanced, ot.unbalanced, f"sinkhorn_{function}", name, *data, 0.05, 1.0)
        yield beside(our_ot.unbalanced, ot.unbalanced, "mm_unbalanced", name, *data, 1.0)
        for function in ("partial_wasserstein", "partial_wasserstein2"):
            yield beside(our_ot.partial, ot.partial, function, name, *data, 0.7)
        yield beside(our_ot.partial, ot.partial, "entropic_partial_wasserstein", name, *data, 0.05, 0.7)
    (a, _, cost), targets = table(100), rng.dirichlet(np.full(100, 5), 200).T
    yield beside(our_ot, ot, "sinkhorn2", "100 x 100, 200 targets", a, targets, cost, 0.05)


def pytorch():
    """Each call is a forward and a backward pass."""
    import ot
    import torch

    def both(name, values, ours, peer, theirs):
        def step(loss):
            total = loss(torch.tensor(values, requires_grad=True)).sum()
            total.backward()
            return total.item()

        return name, partial(step, ours), {peer: partial(step, theirs)}

    def matched(cost):
        return cost[optimize.linear_sum_assignment(cost.detach().numpy())].sum()

    def unrolled(sweeps, mass, weight, cost):
        kernel, v = torch.exp(-cost / weight), torch.ones(cost.shape[:2], dtype=cost.dtype)
        for _ in range(sweeps):
            u = mass / (kernel @ v[..., None])[..., 0]
            v = mass / (u[:, None] @ kernel)[:, 0]
        return cost.detach() * u[..., None] * kernel * v[:, None]

    def exact(a, b, cost):
        return sf.transport(a, b, cost).objective

    def entropic(a, b, weight, cost):
        return cost.detach() * sf.transport(a, b, cost, entropy=weight).plan

    rng = np.random.default_rng(0)
    for size in (16, 256):
        *sides, cost = table(size)
        (a, b), name = map(torch.tensor, sides), f"{size} x {size}"
        yield both(
            f"an assignment's objective, {name}",
            cost,
            lambda c: sf.assignment(c).objective,
            "SciPy and indexing",
            matched,
        )
        yield both(f"exact transport's objective, {name}", cost, partial(exact, a, b), "POT", partial(ot.emd2, a, b))
        theirs = partial(lambda a, b, c: c.detach() * ot.sinkhorn(a, b, c, 0.05), a, b)
        yield both(f"a loss on the entropic plan, {name}", cost, partial(entropic, a, b, 0.05), "POT", theirs)
    costs, mass = rng.random((64, 32, 32)), torch.tensor(table(32)[0])
    theirs = lambda costs: sum(ot.emd2(mass, mass, cost) for cost in costs)  # noqa: E731
    yield both("exact transport's objective, 64 of 32 x 32", costs, partial(exact, mass, mass), "POT in a loop", theirs)
    ours, theirs = partial(entropic, mass, mass, 0.05), partial(unrolled, 100, mass, 0.05)
    yield both("a loss on the entropic plan, 64 of 32 x 32", costs, ours, "100 unrolled sweeps", theirs)
    ours, theirs = partial(entropic, 1.0, 1.0, 0.5), partial(unrolled, 20, 1.0, 0.5)
    yield both(
        "a loss on the entropic plan, 1,024 of 4 x 4", rng.random((1024, 4, 4)), ours, "20 unrolled sweeps", theirs
    )
    net = network(500, False)

    def routed(costs):
        return costs * torch.tensor(np.array([lemon_flow(**net | {"cost": cost}) for cost in costs.detach().numpy()]))

    costs = net["cost"] + rng.random((32, net["cost"].size)).round(3)
    ours = lambda costs: sf.min_cost_flow(**net | {"cost": costs}).objective  # noqa: E731
    yield both("min_cost_flow's objective, 32 of 500 arcs", costs, ours, "LEMON in a loop", routed)


def jax_calls():
    import jax
    import optax
    import ot
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    jax.config.update("jax_enable_x64", True)

    def waited(function, *arguments):
        return lambda: jax.block_until_ready(function(*arguments))

    def by_callback(function):
        def on_host(*arrays):
            return np.float64(function(*map(np.array, arrays)))

        return jax.jit(lambda *arrays: jax.pure_callback(on_host, jax.ShapeDtypeStruct((), float), *arrays))

    def by_scipy(cost):
        cost = np.asarray(cost)
        return cost[optimize.linear_sum_assignment(cost)].sum()

    def by_ott(cost, a, b):
        return linear.solve(Geometry(cost, epsilon=0.05), a, b, threshold=1e-8, lse_mode=False).reg_ot_cost

    def exact(a, b, cost):
        return sf.transport(a, b, cost).objective

    def matched(cost):
        return sf.assignment(cost).objective

    def entropic(cost, a, b):
        return sf.transport(a, b, cost, entropy=0.05).objective

    for size in (16, 256):
        (a, b, cost), name = map(jax.numpy.asarray, table(size)), f"{size} x {size}"
        yield f"eager transport, {name}", waited(exact, a, b, cost), {"POT": waited(ot.emd2, a, b, cost)}
        yield (
            f"jitted transport, {name}",
            waited(jax.jit(exact), a, b, cost),
            {"POT by callback": waited(by_callback(ot.emd2), a, b, cost)},
        )
        yield f"eager assignment, {name}", waited(matched, cost), {"SciPy": partial(by_scipy, cost)}
        solvers = {"optax": jax.jit(optax.assignment.hungarian_algorithm), "SciPy by callback": by_callback(by_scipy)}
        yield (
            f"jitted assignment, {name}",
            waited(jax.jit(matched), cost),
            {peer: waited(one, cost) for peer, one in solvers.items()},
        )
        ours, theirs = (waited(jax.jit(jax.grad(loss)), cost, a, b) for loss in (entropic, by_ott))
        yield f"jitted gradient of entropic transport, {name}", ours, {"OTT": theirs}
    net = network(100, False)
    cost = jax.numpy.asarray(net["cost"])

    def flow(cost):
        return sf.min_cost_flow(**net | {"cost": cost}).objective

    def by_lemon(cost):
        return lemon(**net | {"cost": np.array(cost)})

    yield "eager min_cost_flow, 100 arcs", waited(flow, cost), {"LEMON": partial(by_lemon, cost)}
    yield (
        "jitted min_cost_flow, 100 arcs",
        waited(jax.jit(flow), cost),
        {"LEMON by callback": waited(by_callback(by_lemon), cost)},
    )
    yield (
        "eager gradient of min_cost_flow, 100 arcs",
        waited(jax.grad(flow), cost),
        {"[the same, jitted]": waited(jax.jit(jax.grad(flow)), cost)},
    )


SECTIONS = {section.__name__: section for section in (drop_ins, pytorch, jax_calls)}
