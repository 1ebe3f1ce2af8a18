"""Data are taken as they are, and bad data are refused by name and place."""

import pickle
import re

import numpy as np
import optional
import pytest
from forms import FLOW_NAMES

import simdflow as sf

pd = optional.module("pandas")

GOOD = {"tail": [0, 0, 1], "head": [1, 2, 2], "cost": [1, 5, 2], "supply": [4, 0, -4], "upper": [3, 9, 9]}
NAN, INF = np.nan, np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": [1, NAN, 2]}, "cost contains NaN (arc 1)"),
        ({"cost": [1, 2, INF]}, "cost cannot be inf (arc 2)"),
        ({"cost": [1, 2]}, "cost: its length is 2, but there are 3 arcs"),
        ({"tail": [[0, 1, 0]] * 2}, "tail: expected one number for each arc"),
        ({"cost": [1, [2], 3]}, "cost: expected one number for each arc"),
        ({"cost": [1, None, 3]}, "cost: None is not a number (arc 1)"),
        ({"cost": ["1", "2", "3"]}, "cost: '1' is not a number (arc 0)"),
        ({"cost": [1j, 2, 3]}, "cost: expected real numbers"),
        ({"cost": [1, 2**63, 3]}, "cost: the integer at arc 1 does not fit 64 bits"),
        ({"cost": [2**53 + 1, 0.5, 3]}, "cost: the integer at arc 0 would be rounded"),
        ({"cost": np.ma.array([1, 2, 3], mask=[0, 0, 1])}, "cost: arc 2 is masked"),
        ({"head": [1, 2]}, "head: its length is 2, but there are 3 arcs"),
        ({"head": [1, 3, 2]}, "head: node id 3 is out of range: ids start at 0, and there are 3 nodes (arc 1)"),
        ({"tail": [0, -1, 1]}, "tail: node id -1 is out of range"),
        ({"tail": [0, 0.5, 1]}, "tail: node id 0.5 is not a whole number (arc 1)"),
        ({"tail": [0, NAN, 1]}, "tail contains NaN (arc 1)"),
        ({"tail": [0, 0, 10**12], "supply": 0}, "tail, head: the largest id sets the number of nodes"),
        ({"supply": [4, NAN, -4]}, "supply contains NaN (node 1)"),
        ({"supply": [INF, 0, -4]}, "supply cannot be inf (node 0)"),
        ({"supply": sf.Between([0, 1, 0], [4, 0, 0])}, "supply: low 1 is over its high 0 (node 1)"),
        ({"supply": sf.Between([0, 0, 0], [4, 0])}, "supply.high: its length is 2, but there are 3 nodes"),
        ({"lower": [0, 10, 0]}, "lower bound 10 is over its upper bound 9 (arc 1)"),
        ({"upper": NAN}, "upper contains NaN"),
        ({"lower": INF, "upper": INF}, "lower cannot be inf"),
        ({"quadratic": [0, 0, -1]}, "quadratic: -1 is negative, so the cost is not convex (arc 2)"),
        ({"gain": [1, -0.9, 1]}, "gain: -0.9 is negative (arc 1)"),
        ({"gain": [1, 1, NAN]}, "gain contains NaN (arc 2)"),
        ({"gain": [INF, 1, 1]}, "gain cannot be inf (arc 0)"),
        ({"gain": 0.9, "method": "relax"}, "relax cannot take linear costs with gains; these can: alternating_step"),
        ({"method": "simplex"}, "method: 'simplex' is not one of auto, alternating_step"),
        ({"method": "network_simplex", "quadratic": 1}, "cannot take quadratic costs; these can: alternating_step"),
        ({"backend": "torch"}, "backend: 'torch' is not one of numba, numpy"),
        ({"tol": 0}, "tol: expected a number between 0 and 1"),
        ({"tol": 1e-17}, "tol: float64 data cannot reach 1e-17"),
        ({"tol": 1e-8, "cost": np.float32([1, 5, 2])}, "tol: float32 data cannot reach 1e-08"),
        ({"time_limit": NAN}, "time_limit: expected seconds"),
        ({"max_iterations": 1.5}, "max_iterations: expected a whole number"),
        ({"progress": "yes"}, "progress: expected True, False or a function"),
        ({"start": "warm"}, "start: 'warm' is not a number"),
        ({"capacity": 3}, "capacity: no such option"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(sf.InputError, match=re.escape(message)):
        sf.min_cost_flow(**GOOD | changes)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sf.methods.AlternatingStep(relaxation=2.5),
        lambda: sf.methods.AlternatingStep(restarts=False),
        lambda: sf.methods.AlternatingStep(penalty=0),
        lambda: sf.methods.EpsilonRelaxation(order="random"),
        lambda: sf.methods.EpsilonRelaxation(factor=1),
        lambda: sf.methods.NetworkSimplex(block_size=0),
        lambda: sf.generate.netgen(10, 3),
        lambda: sf.generate.netgen(10, sources=10),
        lambda: sf.generate.netgen(10**12),
        lambda: sf.solve(GOOD),
        lambda: sf.MinCostFlow(**GOOD).replace(capacity=1),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(sf.InputError):
        make()


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        tuple,
        read_only,
        pd.Series,
        lambda v: np.repeat(v, 2)[::2],
        lambda v: np.array(v, object),
        lambda v: np.array(v, ">i4"),
        np.int8,
        np.float16,
        np.float32,
        np.longdouble,
    ],
)
@pytest.mark.parametrize("method", ["auto", "epsilon_relaxation", "alternating_step"])
def test_any_kind_of_array_is_taken_and_left_unchanged(convert, method):
    data = {name: convert(values) for name, values in GOOD.items()}
    solution = sf.min_cost_flow(**data, method=method)
    np.testing.assert_allclose(solution.flow, [3, 1, 3], atol=1e-3)
    assert all(list(data[name]) == GOOD[name] for name in GOOD)


def test_unsigned_and_very_long_integers():
    changes = {"tail": np.uint8([0, 0, 1]), "cost": np.uint64([1, 5, 2]), "upper": [3, 10**30, 2**64]}
    assert sf.min_cost_flow(**GOOD | changes).objective == 14


def test_result_types_follow_the_data():
    integer, floats = sf.min_cost_flow(**GOOD), sf.min_cost_flow(**GOOD | {"cost": [1.0, 5.0, 2.0]})
    assert type(integer.objective) is int and integer.flow.dtype == integer.prices.dtype == np.int64
    assert type(floats.objective) is float and floats.flow.dtype == floats.prices.dtype == np.float64
    assert integer.objective == integer.bound == floats.objective == 14
    assert integer.prices[0] - integer.prices[2] == 5


@pytest.mark.parametrize("method", ["auto", *FLOW_NAMES])
@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_networks_with_no_arcs(method, backend):
    for supply, status in ([], "optimal"), ([0, 0], "optimal"), ([1, -1], "infeasible"), ([0.5, -0.5], "infeasible"):
        solution = sf.min_cost_flow([], [], [], supply, method=method, backend=backend, strict=False)
        assert solution.status == status and sf.certify(solution.problem, solution)


def test_scalars_stand_for_every_arc_and_node():
    assert sf.min_cost_flow([0, 1], [1, 0], -1, 0, upper=3).objective == -6
    assert sf.min_cost_flow(0, [1, 2], 2, [3, -1, -2]).flow.tolist() == [1, 2]


def test_ranges_report_what_each_node_shipped():
    solution = sf.min_cost_flow([0, 1], [2, 2], [1, 2], sf.Between([0, 0, -7], [5, INF, -7]))
    assert solution.supply.tolist() == [5, 2, -7]
    assert solution.prices.tolist() == [-1, 0, -2]


def test_labelled_arguments_align_by_label():
    arcs = pd.DataFrame({"tail": ["a", "a", "b"], "head": ["b", "c", "c"], "cost": [1, 5, 2]}, index=list("xyz"))
    supply, upper = pd.Series({"c": -4, "a": 4, "b": 0}), pd.Series({"z": 9, "x": 3, "y": 9})
    assert sf.min_cost_flow(arcs["tail"], arcs["head"], arcs["cost"], supply, upper=upper).flow.tolist() == [3, 1, 3]
    with pytest.raises(sf.InputError, match="upper: label 'z' is in only one of upper and tail"):
        sf.min_cost_flow(arcs["tail"], arcs["head"], arcs["cost"], supply, upper=upper[1:])
    with pytest.raises(sf.InputError, match=re.escape("tail: node 'b' is not among the labels of supply (arc 2)")):
        sf.min_cost_flow(arcs["tail"], arcs["head"], arcs["cost"], supply[:2])
    with pytest.raises(sf.InfeasibleError, match="node a supplies 4"):
        sf.min_cost_flow(arcs["tail"], arcs["head"], arcs["cost"], supply, upper=1)


def test_a_problem_keeps_the_callers_arrays_and_cannot_change():
    cost = np.array(GOOD["cost"])
    problem = sf.MinCostFlow(**GOOD | {"cost": cost})
    assert sf.solve(problem).problem is problem and problem.cost is cost
    assert sf.solve(problem.replace(upper=9)).objective == 12
    with pytest.raises(AttributeError):
        problem.cost = 1
    problem.head[0] = 99
    with pytest.raises(sf.InputError, match="out of range"):
        sf.solve(problem)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"supply": [25, 15, -40], "upper": [99, 10, 15]},
            sf.InfeasibleError,
            "node 2 demands 40, and the arcs that enter it carry at most 25",
        ),
        (
            {"supply": [25, 15, -20, -20], "upper": [99, 10, 15], "head": [1, 3, 2], "lower": [0, 0, 0]},
            sf.InfeasibleError,
            "nodes 0, 1 supply 40, and the arcs that leave them carry at most 25",
        ),
        (
            {"supply": [0, 0, 0], "lower": [2, 0, 0], "upper": [3, 9, 1]},
            sf.InfeasibleError,
            "lower bounds force 2 more",
        ),
        ({"supply": [4, 0, -5]}, sf.InfeasibleError, "the nodes supply 4 in all, but demand 5"),
        ({"lower": -INF, "upper": INF}, sf.UnboundedError, "0 -> 1, 0 -> 2, 1 -> 2 saves 2"),
        ({"max_iterations": 1}, sf.LimitError, "stopped at the iteration limit after 1 iterations"),
    ],
)
def test_errors_explain_themselves_and_cross_processes(changes, error, message):
    with pytest.raises(error, match=re.escape(message)) as caught:
        sf.min_cost_flow(**GOOD | changes)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value) and copy.solution.status == caught.value.solution.status
    assert bool(sf.certify(copy.solution.problem, copy.solution)) == (error is not sf.LimitError)
