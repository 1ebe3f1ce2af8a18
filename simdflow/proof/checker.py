"""Binds the two checks to one problem, and chooses between them."""

import functools
from typing import Any

import numpy as np

from simdflow.kernels import HOST_BACKENDS, backend
from simdflow.kernels.base import Backend, Layout
from simdflow.problems.network import Network, Precision, has_whole_numbers
from simdflow.proof import exact, tolerance
from simdflow.proof.verdict import Verdict
from simdflow.solution import Answer

SMALL = 20_000  # arcs; below this NumPy checks an answer sooner than compiled code loads


class Checker:
    judge = staticmethod(tolerance.judge)

    def __init__(self, ops: Backend, network: Network, precision: Precision) -> None:
        self.on_host = ops.name in HOST_BACKENDS
        self.ops = backend("numpy") if self.on_host and network.tail.shape[0] < SMALL else ops
        self.network, self.precision = network, precision
        self.linear = not network.quadratic.any()
        self.whole = self.linear and has_whole_numbers(network, precision)
        self.dtype: Any = np.float64 if self.on_host else precision.dtype
        """The float type that bulk methods and the check to a tolerance work in."""

    @functools.cached_property
    def layout(self) -> Layout:
        return self.ops.layout(self.network.tail, self.network.head, self.network.supply.shape[0])

    @functools.cached_property
    def floats(self) -> Network:
        return self.network.astype(self.dtype)

    def to_tolerance(self, answer: Answer) -> Verdict:
        plain = self.on_host and not (answer.nodes.any() or answer.direction.any())
        judge = tolerance.judge_flow if plain else self.ops._compiled(tolerance.judge, 2)
        return judge(self.ops, self.precision, self.floats, self.layout, answer.astype(self.dtype))

    def exactly(self, answer: Answer) -> Verdict:
        verdict = exact.judge(self.ops, self.network, self.layout, answer)
        if verdict.balances and verdict.gap_closed:
            return verdict
        measured = self.to_tolerance(answer)
        return verdict._replace(bound=measured.bound, residual=measured.residual, gap=measured.gap)
