"""Binds the two checks to one problem, and chooses between them."""

import functools
from dataclasses import dataclass
from typing import cast

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import is_traced, to_host
from simdflow.costs.quadratic import Linear
from simdflow.kernels import backend
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed, Scattered
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import Matrix
from simdflow.models.network import Network, has_whole_numbers
from simdflow.models.precision import DOUBLE, Precision
from simdflow.proof.network import exact, tolerance
from simdflow.proof.verdict import Verdict

SMALL = 20_000  # arcs; below this NumPy checks an answer sooner than compiled code loads


@dataclass(frozen=True)
class Judge:
    """The test to a tolerance on one back end, as a value that can key compiled code."""

    ops: Backend

    def __call__(self, precision: Precision, network: Network, layout: Layout | Matrix, answer: Answer) -> Verdict:
        return tolerance.judge(self.ops, precision, network, layout, answer)


class Checker:
    """`origins` is the number of rows of a transport problem, whose network is compact."""

    def __init__(
        self,
        ops: Backend,
        network: Network,
        precision: Precision,
        origins: int | None = None,
        may_be_unbounded: bool = True,
        whole: bool | None = None,
    ) -> None:
        self.on_host = ops.is_host
        self.ops = backend("numpy") if self.on_host and network.num_arcs < SMALL else ops
        self.network = network
        self.precision = precision
        self.origins = origins
        self.may_be_unbounded = may_be_unbounded
        self.linear = isinstance(network.curve, Linear)
        if whole is None:
            whole = self.linear and not is_traced(network.supply) and has_whole_numbers(network, precision)
        self.whole = whole
        """Whether the data are linear and whole, so that an answer can be checked in integers."""
        self.dtype = np.dtype(np.float64) if self.on_host else precision.dtype
        """The float type that bulk methods and the check to a tolerance work in."""

    def of_part(self, part: Network, ops: Backend | None = None) -> "Checker":
        """Return the checker for a full network of some of the arcs."""
        return Checker(ops or self.ops, part, self.precision, None, self.may_be_unbounded, self.whole)

    def in_doubles(self) -> "Checker":
        """Return a checker that allows only float64's rounding, for a method that finds whole numbers in floats."""
        checker = Checker(self.ops, self.network, self.precision, self.origins, self.may_be_unbounded, self.whole)
        checker.layout = self.layout
        checker.precision, checker.dtype = DOUBLE, DOUBLE.dtype
        if self.dtype == DOUBLE.dtype:
            checker.floats = self.floats
        return checker

    @functools.cached_property
    def layout(self) -> Layout | Matrix:
        return self.network.layout(self.ops)

    @functools.cached_property
    def floats(self) -> Network:
        return self.network.astype(self.dtype)

    def to_tolerance(self, answer: Answer) -> Verdict:
        plain = self.on_host and not (answer.nodes.any() or answer.direction.any())
        if plain and self.linear and (found := self._on_few_arcs(answer)) is not None:
            return found
        judge = tolerance.judge_flow if plain else self.ops.compiled(tolerance.judge, 2)
        return judge(self.ops, self.precision, self.floats, self.layout, answer.astype(self.dtype))

    def _on_few_arcs(self, answer: Answer) -> Verdict | None:
        """Judge a sparse plan between points on a few of its arcs, or return None if too many are in doubt."""
        cost = self.network.cost
        if not (isinstance(answer.flow, Scattered) and isinstance(cost, Computed)):
            return None
        from simdflow.proof.network import boxes  # It loads Numba.

        found = boxes.routes_that_matter(cost, answer.flow.matrix, answer.prices.astype(np.float64), self.precision.tol)
        if found is None:
            return None
        arcs, flow = found
        return self.of_part(self.network.listed(arcs)).to_tolerance(answer._replace(flow=flow, direction=0 * flow))

    def exactly(self, answer: Answer) -> Verdict:
        if self.origins is None:
            verdict = exact.judge(self.ops, self.network, lambda: cast(Layout, self.layout), answer)
        else:
            arcs = self.ops.asarray(np.flatnonzero(to_host(exact.arcs_that_matter(self.ops, self.network, answer))))
            part = self.of_part(self.network.listed(arcs))
            verdict = exact.judge(part.ops, part.network, lambda: cast(Layout, part.layout), answer.on_arcs(arcs))
        if verdict.balances and verdict.gap_closed:
            return verdict
        measured = self.to_tolerance(answer)
        return verdict._replace(bound=measured.bound, residual=measured.residual, gap=measured.gap)
