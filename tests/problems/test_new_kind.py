"""A new kind of problem is one class and one call. It then has labels, batches, gradients, saving and `certify`."""

import dataclasses
import io

import numpy as np
import pytest

import simdflow as sf
from simdflow import api
from simdflow.costs.quadratic import Linear
from simdflow.models.network import Network, as_vector
from simdflow.problems.arc_list import ArcList
from simdflow.problems.base import problem_kind
from simdflow.problems.fields import declare


@problem_kind
class Haulage(ArcList):
    """Each load pays a rate for each mile, and a road takes any number of loads."""

    TITLE = "a haulage"

    tail: object = declare("ids", "arc")
    head: object = declare("ids", "arc")
    miles: object = declare("cost", "arc", if_negative="")
    loads: object = declare("supply", "node")
    rate: object = declare("cost", "arc", default=2)
    labels: object = declare("labels", "node", default=None)

    def network(self, ops, dtype=None):
        miles, rate, lower, upper = (
            as_vector(ops, value, self.num_arcs, dtype) for value in (self.miles, self.rate, 0, np.inf)
        )
        loads = as_vector(ops, self.loads, self.num_nodes, dtype)
        return Network(*self.ends(ops), rate * miles, Linear(), lower, upper, loads)


def haul(tail, head, miles, loads, **options):
    return api.call(Haulage, {"tail": tail, "head": head, "miles": miles, "loads": loads}, options)


TAIL, HEAD, MILES, LOADS = [0, 1, 0], [1, 2, 2], np.array([1.0, 2, 4]), [5, 0, -5]


def test_it_is_solved_and_certified():
    solution = haul(TAIL, HEAD, MILES, LOADS)
    assert solution.objective == 30 and sf.certify(solution.problem, solution)
    assert not sf.certify(solution.problem, dataclasses.replace(solution, flow=np.array([0, 0, 5])))


def test_its_declarations_refuse_bad_data():
    with pytest.raises(sf.InputError, match=r"miles: -2.0 is negative \(arc 1\)"):
        haul(TAIL, HEAD, MILES * [1, -1, 1], LOADS)
    with pytest.raises(sf.InputError, match="miles: its length is 2, but there are 3 arcs"):
        haul(TAIL, HEAD, MILES[:2], LOADS)


def test_it_has_labels():
    pandas = pytest.importorskip("pandas")
    miles = pandas.Series(MILES, ["x", "y", "z"])[::-1]
    tail, head = (pandas.Series(list(ends), ["x", "y", "z"]) for ends in ("aba", "bcc"))
    frame = haul(tail, head, miles, pandas.Series({"c": -5, "a": 5, "b": 0})).to_frame()
    assert frame[["tail", "head", "flow", "total_cost"]].values.tolist() == [
        ["a", "b", 5, 10],
        ["b", "c", 5, 20],
        ["a", "c", 0, 0],
    ]


def test_it_has_batches_and_is_saved():
    solution = haul(TAIL, HEAD, np.stack([MILES, MILES[::-1]]), LOADS)
    solution.save(file := io.BytesIO())
    loaded = sf.load(file)
    assert type(loaded.problem) is Haulage and sf.certify(loaded.problem, loaded)
    assert loaded.objective.tolist() == [30, 10] and loaded.flow.tolist() == [[5, 5, 0], [0, 0, 5]]


def test_it_has_gradients_in_pytorch():
    miles = pytest.importorskip("torch").tensor(np.stack([MILES, MILES[::-1]]), requires_grad=True)
    haul(TAIL, HEAD, miles, LOADS).objective.sum().backward()
    assert miles.grad.tolist() == [[10, 10, 0], [0, 0, 10]]


def test_it_has_gradients_in_jax():
    jax = pytest.importorskip("jax")
    gradient = jax.jit(jax.vmap(jax.grad(lambda miles: haul(TAIL, HEAD, miles, LOADS).objective)))
    assert gradient(np.stack([MILES, MILES[::-1]])).tolist() == [[10, 10, 0], [0, 0, 10]]
