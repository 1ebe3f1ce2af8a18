"""Saved solutions."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import simdflow as sf
from simdflow.formats import saved

ARCS = [0, 0, 1], [1, 2, 2]
NAMED = sf.MinCostFlow(*ARCS, [1, 5, 2], [4, 0, -4], upper=[3, 9, 9], labels=np.fromiter(["=a", ("b", 1), 7], object))
POINTS = np.arange(6.0).reshape(3, 2) ** 2
PROBLEMS = [
    NAMED,
    NAMED.replace(upper=1),
    NAMED.replace(
        cost=sf.costs.PiecewiseLinear([1], [1, 2]), supply=sf.Between([0, 0, -4], [9, 0, -4]), node_capacity=5
    ),
    NAMED.replace(cost=sf.costs.Power(1, 2, 3), supply=sf.Soft([4, 0, -5], 9, "quadratic")),
    sf.MaxFlow(*ARCS, [3, 1, 2], 0, 2),
    sf.Assignment([[[4, 1], [2, 0]]] * 2),
    sf.Assignment(sp.csr_array([[4, 1], [2, 0]]), row_labels=["a", "b"]),
    sf.Transport([1, 2], [2, 1], sp.csc_array([[4, 1], [2, 0]])),
    sf.Transport([1, 2, 1], [2, 1, 1], sf.costs.PointCloud(POINTS, POINTS + 1), entropy=50.0),
    sf.Balance([[4, 1], [2, 3]], [7, 8], [9, 6]),
    sf.MulticommodityFlow(*ARCS, [1, 5, 2], [[1, 0, -1], [2, 0, -2]], upper=2),
    sf.Equilibrium(*ARCS, [1, 5, 2], 1, [[0, 0, 4]]),
]


def as_bytes(solution):
    solution.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("problem", PROBLEMS, ids=repr)
def test_it_comes_back_whole(problem):
    found = sf.solve(problem, strict=False, backend="numpy")
    loaded = sf.load(io.BytesIO(as_bytes(found)))
    assert type(loaded) is type(found) and sf.certify(loaded.problem, loaded) and as_bytes(loaded) == as_bytes(found)
    np.testing.assert_array_equal(loaded.prices, found.prices)
    np.testing.assert_allclose(
        sf.solve(problem, start=loaded, strict=False, backend="numpy").objective, found.objective, 1e-7
    )


@pytest.mark.parametrize("version", range(1, saved.VERSION + 1))
def test_a_file_of_each_released_version_opens(version):
    loaded = sf.load(Path(__file__).with_name(f"solution-{version}.npz"))
    assert (loaded.objective, loaded.flow.tolist()) == (14, [3, 1, 3]) and sf.certify(NAMED, loaded)
    assert loaded.problem.labels.tolist() == ["=a", ("b", 1), 7]


def test_damage_is_an_error_and_never_another_answer():
    data, rng = as_bytes(sf.solve(NAMED)), np.random.default_rng(0)
    for at in rng.integers(0, len(data), 300):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :]):
            try:
                loaded = sf.load(io.BytesIO(damaged))
            except sf.InputError:
                continue
            assert as_bytes(loaded) == data


def test_what_cannot_be_saved_or_loaded(tmp_path):
    later = json.dumps({"format": saved.FORMAT, "version": 99}).encode()
    for arrays, words in (
        ({"index": np.frombuffer(later, np.uint8)}, "version 99"),
        ({"index": np.array([{}])}, "damaged"),
    ):
        np.savez(tmp_path / "a.npz", **arrays)
        with pytest.raises(sf.InputError, match=words):
            sf.load(tmp_path / "a.npz")
    with pytest.raises(sf.InputError, match="Custom cost cannot be saved"):
        sf.solve(NAMED.replace(cost=sf.costs.Custom(np.square, lambda x: 2 * x)), backend="numpy").save(
            tmp_path / "b.npz"
        )
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]
