"""Max flow on every back end, against NetworkX in exact arithmetic."""

import dataclasses
import functools
import io
import json
import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import optional
import pytest
from devices import SLOW_ON_JAX, host, moved, selected
from forms import MAX_FLOW_FORMS, title
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import simdflow as sf
from simdflow.cli import main
from simdflow.methods.serial.flow import highest_label

nx = optional.module("networkx")

TEXT = "p max 4 6\nn 1 s\nn 4 t\na 1 2 4\na 1 3 2\na 2 3 1\na 2 4 2\na 3 4 9\na 2 3 0\n"
SMALL = sf.read(io.StringIO(TEXT))


def network(seed, kind="whole", nodes=None, arcs=None):
    """With loops, parallel and opposite arcs, and at times several sources and sinks."""
    rng = np.random.default_rng(seed)
    terminals = (1, 1) if nodes or seed % 3 else rng.integers(1, 3, 2)
    nodes = nodes or int(rng.integers(4, 14))
    tail, head = rng.integers(nodes, size=(2, arcs or int(rng.integers(0, 50))))
    capacity = rng.integers(0, 12, tail.size)
    if kind == "huge":
        capacity = capacity * int(rng.choice([2**31, 10**15, 2**59])) + rng.integers(0, 3, tail.size)
    elif kind != "whole":
        scale = 10.0 ** rng.uniform(-9, 12, tail.size if kind == "mixed" else None)
        capacity = capacity * {"infinite": 1.0, "single": 0.1}.get(kind, scale)
        capacity[rng.random(tail.size) < 0.2] = 1e30 if kind == "mixed" and seed % 2 else np.inf
        capacity = capacity.astype(np.float32 if kind == "single" else np.float64)
    source, sink, _ = np.split(rng.permutation(nodes), np.cumsum(terminals))
    return sf.MaxFlow(tail, head, capacity, source, sink, num_nodes=nodes)


def truth(problem):
    """The value, and the nodes that the sources still reach; or None if it is unbounded."""
    graph = nx.DiGraph()
    graph.add_nodes_from(range(problem.num_nodes))
    for tail, head, capacity in zip(*(host(array).tolist() for array in problem.arrays()[:3]), strict=True):
        before = graph.get_edge_data(head, tail, {}).get("capacity", 0)
        graph.add_edge(head, tail, capacity=before + (capacity if capacity == np.inf else Fraction(capacity)))
    graph.add_edges_from((node, "source") for node in np.ravel(problem.source).tolist())
    graph.add_edges_from(("sink", node) for node in np.ravel(problem.sink).tolist())
    try:  # NetworkX gives the least side at the far end, so the arcs are turned round
        value, (_, inside) = nx.minimum_cut(graph, "sink", "source")
    except nx.NetworkXUnbounded:
        return None
    return value, inside - {"source"}


@functools.cache
def case(*arguments):
    return (problem := network(*arguments)), truth(problem)


def check(problem, expected, solution, tol):
    assert (report := sf.certify(solution.problem, solution)), report.reason
    if expected is None:
        assert (
            solution.status == "unbounded"
            and (problem.capacity[host(solution.certificate.direction) != 0] == np.inf).all()
        )
        return
    value, inside, flow = expected[0], host(solution.certificate.nodes), host(solution.flow)
    assert solution.status == "optimal" and ((flow >= 0) & (flow <= problem.capacity)).all()
    outflow = np.zeros(problem.num_nodes, object)
    np.add.at(outflow, np.r_[problem.tail, problem.head], [Fraction(x) for x in np.r_[flow, -flow].tolist()])
    across = sum(map(Fraction, problem.capacity[inside[problem.tail] & ~inside[problem.head]].tolist()))
    for figure in (Fraction(np.asarray(solution.objective).item()), np.sum(outflow[problem.source]), across):
        assert abs(figure - value) <= tol * (value or flow.max(initial=0))
    outflow[problem.source] = outflow[problem.sink] = 0
    assert abs(outflow).max() <= tol * (value or flow.max(initial=0))
    assert (host(solution.prices) == inside).all() and inside[problem.source].all() and not inside[problem.sink].any()
    assert tol or set(np.flatnonzero(inside)) == expected[1]


TOLERANCES = {"whole": 0, "infinite": 0, "huge": 0, "scaled": 1e-13, "mixed": 1e-13, "single": 1e-6}


@pytest.mark.parametrize("kind", TOLERANCES)
@pytest.mark.parametrize("form", MAX_FLOW_FORMS, ids=title)
def test_agrees_with_networkx(form, kind, everything):
    is_for_cuts = form.problems == ("max flow",)
    for seed in range((600 if everything else 60) // (1 if is_for_cuts else 5)):
        problem, expected = case(seed, kind)
        if kind == "huge" and not is_for_cuts and problem.capacity.sum(dtype=float) >= 2**61:
            continue
        solution = sf.solve(problem, method=form.settings, strict=False)
        check(problem, expected, solution, TOLERANCES[kind])
        assert solution.method == form.name or (kind != "whole" and not is_for_cuts)
        assert (type(solution.objective) is int) == (kind in ("whole", "huge"))


@pytest.mark.parametrize("kind", ["whole", "scaled"])
@pytest.mark.parametrize("name", ["numpy", *SLOW_ON_JAX])
@pytest.mark.parametrize(
    "method", [sf.methods.EpsilonRelaxation(order="jacobi"), sf.methods.InteriorPoint()], ids=lambda one: one.name
)
def test_the_bulk_methods_on_every_back_end(name, kind, method, everything):
    with selected(name) as ops:
        for seed in range(30 if everything else 3):
            problem, expected = case(seed, kind, 7, 20)
            solution = sf.solve(moved(ops, problem), method=method, backend=ops.name, strict=False)
            check(problem, expected, solution, 1e-8 * (kind == "scaled"))
            assert solution.method == method.name or name == "numpy"


@pytest.mark.slow
def test_jit_vmap_and_grad():
    cases = [case(seed, "single", 7, 20) for seed in range(40)]
    solve = jax.jit(jax.vmap(functools.partial(sf.max_flow, num_nodes=7)))
    arguments = [jnp.stack(arrays) for arrays in zip(*(problem.arrays() for problem, _ in cases), strict=True)]
    batch = solve(*arguments)
    for k, (problem, expected) in enumerate(cases):
        check(problem, expected, jax.tree.map(lambda array, k=k: array[k], batch), 1e-4)
    assert (solve(*arguments[:2], -arguments[2], *arguments[3:]).status == "invalid").all()
    assert (solve(*arguments[:4], arguments[3]).status == "invalid").all()
    slope = jax.grad(lambda capacity: sf.solve(SMALL.replace(capacity=capacity)).objective)(SMALL.capacity + 0.25)
    assert slope.tolist() == [0, 1, 1, 1, 0, 1]
    with pytest.raises(sf.InputError, match="num_nodes: under a trace"):
        jax.jit(sf.max_flow)(*SMALL.arrays())


@pytest.mark.parametrize("method", ["auto", "network_simplex"])
def test_any_start_gives_the_right_answer(method):
    for seed in range(60):
        problem, expected = case(seed, "scaled" if seed % 2 else "whole")
        shuffled = problem.replace(capacity=np.random.default_rng(seed).permutation(problem.capacity))
        starts = [shuffled, shuffled.replace(source=problem.sink, sink=problem.source), network(seed + 1, "huge")]
        start = [*(sf.solve(other, strict=False) for other in starts), [np.nan, 3]][seed // 2 % 4]
        check(problem, expected, sf.solve(problem, method=method, start=start, strict=False), 1e-13 * (seed % 2))


def test_a_large_network_with_limits_and_a_warm_start(general):
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    problem = sf.generate.genrmf(12, 20, max_capacity=100)
    graph = csr_array((problem.capacity.astype(np.int32), (problem.tail, problem.head)), (problem.num_nodes,) * 2)
    cold = sf.solve(problem)
    assert (
        cold.objective == cold.bound == cold.history["objective"][-1] == maximum_flow(graph, 0, problem.sink).flow_value
    )
    assert sf.solve(problem.replace(capacity=problem.capacity * 10**14)).objective == cold.objective * 10**14
    assert sf.solve(problem, start=cold).iterations < cold.iterations / 5
    assert pickle.loads(pickle.dumps(cold)).objective == cold.objective
    stopped = sf.solve(problem, max_iterations=25, strict=False)
    assert (stopped.status, stopped.iterations, stopped.certificate.nodes.any()) == ("limit", 25, False)
    with pytest.raises(sf.LimitError, match="the time limit"):
        sf.solve(problem, time_limit=0)


def test_false_claims_are_rejected():
    solution = sf.solve(SMALL)

    def reason(nodes=solution.certificate.nodes, **changes):
        claim = dataclasses.replace(solution, certificate=solution.certificate._replace(nodes=nodes), **changes)
        report = sf.certify(SMALL, claim)
        assert not report
        return report.reason

    assert reason(np.array([1, 0, 0, 0])) == "the flow carries 5, but the cut has room for 6"
    assert reason(flow=0 * solution.flow) == "the flow carries 0, but the cut has room for 5"
    assert reason(np.ones(4)) == reason(np.zeros(4)) == "the cut must hold every source and no sink"
    assert reason(objective=6) == "the flow carries 5, not 6"
    assert "outside its bounds" in reason(flow=2 * solution.flow)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": [1, -2, 1, 1, 1, 1]}, r"capacity: -2 is negative \(arc 1\)"),
        ({"capacity": [1, 1, np.nan, 1, 1, 1]}, r"capacity contains NaN \(arc 2\)"),
        ({"capacity": [1, 2]}, "capacity: its length is 2, but there are 6 arcs"),
        ({"sink": [3, 0]}, "sink: node 0 is also a source"),
        ({"source": 4}, "source: node id 4 is out of range"),
        ({"source": 0.5}, "source: node id 0.5 is not a whole number"),
        ({"source": []}, "source: expected a node"),
        ({"source": np.arange(4) == 0}, "source: expected node ids, not a mask"),
        ({"sink": "t"}, "sink: 't' is not a number"),
        ({"num_nodes": 3, "labels": None}, "head: node id 3 is out of range"),
        ({"num_nodes": 10**12}, "num_nodes"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(sf.InputError, match=message):
        SMALL.replace(**changes)


def test_messages():
    with pytest.raises(sf.UnboundedError, match="the arcs 0 -> 1, 1 -> 2 join a source to a sink, with no limit"):
        sf.max_flow([0, 1], [1, 2], np.inf, {0}, 2)
    with pytest.raises(sf.InputError, match="alternating_step cannot take max flow problems"):
        sf.solve(SMALL, method="alternating_step")
    with pytest.raises(sf.InputError, match=r"highest_label order\) cannot take min-cost flow"):
        sf.solve(sf.generate.netgen(8), method=sf.methods.EpsilonRelaxation(order="highest_label"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n 4 t", "n 4 x", "line 3: role 'x' is neither s"),
        ("n 4 t", "n 1 t", "line 3: node 1 is already a source or a sink, on line 2"),
        ("n 4 t", "n 4", "line 3: expected 2 fields"),
        ("n 4 t", "c", "there is no sink"),
        ("a 2 4 2", "a 2 4 -2", "line 7: capacity '-2' is negative"),
        ("a 2 4 2", "a 2 4 0 2 1", "line 7: expected 3 fields"),
        ("a 2 4 2", "c", "truncated"),
    ],
)
def test_bad_files(old, new, message):
    with pytest.raises(sf.InputError, match=message):
        sf.read(io.StringIO(TEXT.replace(old, new)))


def test_the_command(tmp_path, capsys):
    problem, answer = str(tmp_path / "cube.max"), tmp_path / "cube.sol"
    assert main(["generate", "genrmf", "--nodes", "64", "--seed", "3", "-o", problem]) == 0
    assert main(["solve", problem, "--json", "-o", str(answer)]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == sf.solve(sf.generate.genrmf(4, seed=3)).objective
    assert main(["check", problem, str(answer)]) == 0
    plain = [line for line in answer.read_text().splitlines() if line[0] != "c" and not line.endswith(" 0")]
    for lines, code in ((plain[::-1], 0), (plain[:-1], 1), (["s 0"], 1)):
        answer.write_text("\n".join(lines))
        assert main(["check", problem, str(answer)]) == code
    several = sf.read(io.StringIO(TEXT.replace("n 4 t", "n 4 T\r\nn 2 s").replace("3 4 9", "3 4 inf")))
    assert sf.solve(several).objective == 5 and several.source.tolist() == [0, 1]


def test_a_global_relabelling_that_starts_part_way_gives_true_distances(monkeypatch, general):
    relabel, floors = highest_label._relabel_all, []

    def checked(nodes, ends, levels):
        floors.append(levels.cursor[3])
        searched, count = relabel(nodes, ends, levels), nodes.size
        owner, is_residual = np.repeat(np.arange(count), nodes["stop"] - nodes["first"]), ends["residual_cap"] > 0
        backwards = csr_array(
            (np.ones(is_residual.sum()), (ends["other"][is_residual], owner[is_residual])), (count, count)
        )
        distance = dijkstra(backwards, indices=np.flatnonzero(nodes["surplus"] < 0), min_only=True)
        assert (levels.label[:count] == np.minimum(distance, count)).all()
        return searched

    monkeypatch.setattr(highest_label, "_relabel_all", checked)
    for seed, shape in enumerate([(4, 40), (8, 16), (12, 6), (6, 30)] * 4):
        assert sf.solve(sf.generate.genrmf(*shape, seed=seed), method="epsilon_relaxation").status == "optimal"
    assert np.count_nonzero(floors) > 10
