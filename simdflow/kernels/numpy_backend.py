"""The NumPy back end. It defines each sweep, ties and empty segments included."""

from typing import Any

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Groups, How, Layout, Rule, each_how, identity
from simdflow.kernels.operands import gathered
from simdflow.kernels.rules import times

UFUNCS: dict[str, np.ufunc] = {"sum": np.add, "min": np.minimum, "max": np.maximum}


def _total(values: np.ndarray, how: str) -> Any:
    return UFUNCS[how].reduce(values, axis=None, dtype=values.dtype, initial=identity(how, values.dtype))


def _reduce(values: np.ndarray, how: str, first: np.ndarray) -> np.ndarray:
    filled = first[:-1] < first[1:]
    result = np.full(filled.size, identity(how, values.dtype), values.dtype)
    result[filled] = UFUNCS[how].reduceat(values, first[:-1][filled], dtype=values.dtype)
    return result


class HostBackend(Backend):
    xp, is_host = np, True

    def put(self, target: np.ndarray, index: np.ndarray, values: np.ndarray, how: str = "set") -> np.ndarray:
        is_sent = index < target.size
        if how == "set":
            target[index[is_sent]] = values[is_sent]
        else:
            UFUNCS[how].at(target, index[is_sent], values[is_sent])
        return target

    def outflow(self, tail: np.ndarray, head: np.ndarray, flow: np.ndarray, nodes: int) -> np.ndarray:
        """By node, with no layout."""
        outflow, used = np.zeros(nodes, flow.dtype), np.flatnonzero(flow != 0)
        np.add.at(outflow, tail[used], flow[used])
        np.subtract.at(outflow, head[used], flow[used])
        return outflow

    def groups(self, index: np.ndarray) -> Groups:
        return Groups(index)

    def sum_groups(self, groups: Groups, values: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(groups.index, times(values, scale), values.size).astype(values.dtype, copy=False)

    def products(self, rows: np.ndarray, vector: np.ndarray, axis: int) -> np.ndarray:
        return np.einsum("ij,i->j" if axis else "ij,j->i", rows, vector)  # BLAS would round by its thread count

    def solve_small(self, matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.solve(matrix, side)
        except np.linalg.LinAlgError:
            return np.full_like(side, np.nan)

    def with_row(self, rows: np.ndarray, place: Array, row: np.ndarray) -> np.ndarray:
        rows[place] = row
        return rows


class NumpyBackend(HostBackend):
    name = "numpy"

    @np.errstate(all="ignore")
    def _map(self, rule: Rule, *operands: Any) -> Any:
        return self._filled(rule(*gathered(np.ndarray.take, operands)), operands)

    @np.errstate(all="ignore")
    def _total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        results = self._map(rule, *operands)
        if isinstance(results, tuple):
            return tuple(map(_total, results, each_how(how, len(results))))
        return _total(results, str(how))

    @np.errstate(all="ignore")
    def reduce(self, rule: Rule, layout: Layout, *operands: Any, how: How = "sum") -> Any:
        results = self._map(rule, *operands)
        if isinstance(results, tuple):
            hows = each_how(how, len(results))
            return tuple(_reduce(values, one, layout.first) for values, one in zip(results, hows, strict=True))
        return _reduce(results, str(how), layout.first)

    @np.errstate(all="ignore")
    def scan(self, rule: Rule, layout: Layout, *operands: Any) -> np.ndarray:
        values, start = self.map(rule, *operands), layout.first.take(layout.node)
        if values.dtype.kind == "i":
            running = values.cumsum(dtype=values.dtype)
            return running - (running - values).take(start)
        # Differences of one running sum would leak a huge or infinite float into later segments.
        depth, running, reach = np.arange(values.size) - start, values.copy(), 1
        while reach <= depth.max(initial=0):
            running[reach:] += np.where(depth[reach:] >= reach, running[:-reach], 0)
            reach *= 2
        return running

    def scatter_min(self, target: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = target.copy()
        np.minimum.at(result, index, values)
        return result

    def describe(self) -> str:
        return f"{np.__version__}, devices: cpu"

    def _sort_by_node(self, owner: np.ndarray, num_nodes: int) -> tuple[np.ndarray, np.ndarray]:
        # NumPy's stable sort is a counting sort on 16-bit keys only, so go 16 bits at a time.
        order = np.argsort(owner.astype(np.uint16), kind="stable")
        for shift in range(16, num_nodes.bit_length(), 16):
            order = order[np.argsort((owner[order] >> shift).astype(np.uint16), kind="stable")]
        return order, np.concatenate([[0], np.bincount(owner, minlength=num_nodes).cumsum()])


def load() -> Backend:
    return NumpyBackend()
