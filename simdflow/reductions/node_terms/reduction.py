"""Limits, fees, shortages, soft amounts and a total, as arcs. `arcs` lowers the problem, and `claims` a claim."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from simdflow.answers import INFEASIBLE
from simdflow.arrays import Array, Operand, added_at, is_traced, library, working_on
from simdflow.kernels.rules import where
from simdflow.methods.bulk.row_action import RowAction
from simdflow.options import Options
from simdflow.outcome import Outcome, Solved
from simdflow.problems import MinCostFlow, Problem, Transport
from simdflow.reductions.base import Reduction
from simdflow.reductions.node_terms import arcs, claims
from simdflow.reductions.node_terms.arcs import Extension
from simdflow.sites import scope_of


@dataclasses.dataclass
class NodeTerms(Reduction):
    extension: Extension

    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        """Row action takes entropic soft amounts as they are, which keeps the problem's matrix form."""
        if not arcs.is_needed(problem):
            return False
        method = options.named_method
        is_row_action = method is None or method == RowAction.name or isinstance(method, RowAction)
        return not (is_row_action and isinstance(problem, Transport) and arcs.has_penalty(problem))

    @classmethod
    def lower(cls, problem: MinCostFlow | Transport, options: Options) -> Self:
        arrays = problem.arrays()
        # JAX gets no setting, since that would turn a caller's 32 bits into 64.
        is_on_cuda = library(*arrays) == "cupy" and not is_traced(*arrays)
        with np.errstate(all="ignore"), working_on(*arrays) if is_on_cuda else contextlib.nullcontext():
            extension = arcs.extend(problem)
        if isinstance(options.start, Solved) and (earlier := extended_solve(options.start.outcome)):
            options = dataclasses.replace(options, start=earlier)
        return cls(problem, extension.problem, options, extension)

    def lift(self, outcome: Outcome) -> Outcome:
        with scope_of(outcome):
            return restate(self.extension, outcome).with_summary(parts=(Solved(self.lowered, outcome),))

    @staticmethod
    def lower_claim(problem: MinCostFlow | Transport, claim: Outcome) -> Iterator[tuple[MinCostFlow, Outcome]]:
        """A solve that may be differentiated gives every node a way in, and its answer balances only in that form."""
        problem, claim = claims.on_few_routes(problem, claim)
        for splits_all in (False, True)[: 1 + (claim.arrival_prices is not None)]:
            with np.errstate(all="ignore"):
                extension = arcs.extend(problem, splits_all=splits_all)
                completed = list(claims.complete(problem, extension, claim))
            yield from ((extension.problem, one) for one in completed)


def extended_solve(outcome: Outcome) -> Solved | None:
    """Return the solve on the extended network, if this outcome was lifted from one."""
    parts = () if outcome.summary is None else outcome.summary.parts
    return parts[0] if parts and parts[0].problem is not None else None


def restate(extension: Extension, outcome: Outcome) -> Outcome:
    """Restate an outcome on the extended network for the caller's arcs and nodes. Its arrays may be tensors."""
    own_arcs = math.prod(extension.shape)
    nodes, split = extension.nodes, extension.split

    def by_arc(values: Operand) -> Any:
        return None if values is None else values[..., :own_arcs].reshape(*values.shape[:-1], *extension.shape)

    def by_node(values: Operand) -> Any:
        return None if values is None else values[..., :nodes]

    def on_arrival(values: Array) -> Array:
        return added_at(values[..., :nodes], split, values[..., nodes : nodes + split.size] - values[..., split])

    added = slice(own_arcs + split.size, None)
    supply = added_at(outcome.supply, extension.problem.head[added], outcome.flow[..., added])
    supply = added_at(supply, extension.problem.tail[added], -outcome.flow[..., added])
    arrival_prices: Operand = on_arrival(outcome.prices) if split.size else None
    if split.size and outcome.ray is not None:
        # Where there is no flow, the ray's weights take the prices' place, because the proof needs them.
        arrival_prices = where(outcome.status == INFEASIBLE, on_arrival(outcome.ray), arrival_prices)
    return outcome._replace(
        flow=by_arc(outcome.flow),
        feasible_flow=by_arc(outcome.feasible_flow),
        direction=by_arc(outcome.direction),
        prices=by_node(outcome.prices),
        supply=by_node(supply),
        nodes=by_node(outcome.nodes),
        ray=by_node(outcome.ray),
        arrival_prices=arrival_prices,
    )
