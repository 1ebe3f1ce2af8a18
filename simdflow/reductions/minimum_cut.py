"""Max flow as a min-cost flow, with the least side of a minimum cut as its certificate."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from simdflow.answers import OPTIMAL
from simdflow.arrays import Array, Operand, is_integer, is_traced
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import At
from simdflow.kernels.rules import minimum, where
from simdflow.models.network import Network
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.proof.verdict import Flaw
from simdflow.reductions.base import FlowModel, Reduction

LEVELS = 32  # of the search, between two reads


class MinimumCut(Reduction):
    @staticmethod
    def applies(model: FlowModel, options: Options) -> bool:
        return model.problem.is_max_flow

    @classmethod
    def lower(cls, model: FlowModel, options: Options) -> Self:
        """The problem's network is already its min-cost form, in which each unit that leaves a source earns 1."""
        return cls(model, model, options)

    def lift(self, outcome: Outcome) -> Outcome:
        site, network = self.subject.site, self.subject.network
        ops = site.ops
        if self.options.rows:  # An iterate has prices, and no cut yet.
            return outcome._replace(objective=0 - outcome.objective, prices=outcome.prices + (network.most > 0))
        flow = None if outcome.summary.has_least_cut else outcome.flow
        found = flow, outcome.prices, outcome.status == OPTIMAL
        if site.is_program:
            nodes = ops.compiled(_least_side_in_program, 1)(ops, site.as_constant(network), *found)
        else:
            nodes = least_side(ops, network, *found)
        outcome = outcome._replace(prices=ops.asarray(nodes, outcome.prices.dtype), nodes=nodes)
        if site.is_program:  # On the host the watch has recorded the flow's value, and not its cost.
            outcome = outcome._replace(history=_with_signs_changed(outcome.history))
        return outcome._replace(objective=0 - outcome.objective, bound=0 - outcome.bound)

    @staticmethod
    def lower_claim(model: FlowModel, claim: Outcome) -> Iterator[tuple[FlowModel, Outcome]]:
        """The prices that prove a cut are 1 inside it, but 0 at the sources."""
        inside = claim.nodes != 0
        is_source, is_sink = model.network.most > 0, model.network.supply < 0
        is_checked = not model.site.is_program and claim.status == OPTIMAL
        if is_checked and ((is_source & ~inside).any() or (is_sink & inside).any()):
            raise Flaw("the cut must hold every source and no sink")
        figures = {name: 0 - value for name in ("objective", "bound") if (value := getattr(claim, name)) is not None}
        prices = (inside & ~is_source).astype(claim.prices.dtype)
        yield model, claim._replace(prices=prices, history=_with_signs_changed(claim.history), **figures)


def _with_signs_changed(history: dict[str, Array] | None) -> dict[str, Array] | None:
    return history and history | {name: 0 - history[name] for name in ("objective", "bound")}


def _least_side_in_program(ops: Backend, network: Network, flow: Operand, prices: Array, is_optimal: Array) -> Array:
    return least_side(ops, ops.opened(network), ops.opened(flow), prices, is_optimal)


class Search(NamedTuple):
    """A breadth-first search from the sources."""

    unreached: Array
    goes_on: Operand


def least_side(ops: Backend, network: Network, flow: Array | None, prices: Array, is_optimal: Array) -> Array:
    """Find the smallest source side of a minimum cut. If the flow is None, the prices already mark it."""
    if flow is None:
        return _source_side(network, prices, is_optimal)
    if ops.is_host:
        from simdflow.methods.serial.reach import reached

        starts, onward, back = _residual(network, flow, prices, is_optimal)
        return reached(starts, network.tail, network.head, onward, back)
    with ops.replaying() as replay:
        layout, comes_in, search = replay(_begin_search, 1)(ops, network, flow, prices, is_optimal)
        step = functools.partial(replay(_search_on, 1, 3), ops, layout, comes_in)
        if is_traced(search.goes_on):
            search = ops.while_loop(lambda search: search.goes_on, step, search)
        else:  # Outside a program, JAX would compile its own loop again for each solve.
            while search.goes_on:
                search = step(search)
        return replay.kept(replay(_is_reached, 0)(search))


def _source_side(network: Network, prices: Array, is_optimal: Array) -> Array:
    return (prices + (network.most > 0) > 0.5) & is_optimal


def _residual(network: Network, flow: Array, prices: Array, is_optimal: Array) -> tuple[Array, Array, Array]:
    """Return the sources, the arcs with more residual capacity than rounding explains, and those with flow to undo."""
    allowed = _source_side(network, prices, is_optimal)
    round_off = 0 if is_integer(flow) else 2 * float(np.finfo(flow.dtype).eps)
    onward = (network.upper - flow > round_off * flow) & allowed[network.head]
    return (network.most > 0) & allowed, onward, (flow > 0) & allowed[network.tail]


def _begin_search(
    ops: Backend, network: Network, flow: Array, prices: Array, is_optimal: Array
) -> tuple[Layout, Array, Search]:
    starts, onward, back = _residual(network, flow, prices, is_optimal)
    layout = ops.layout(network.tail, network.head, starts.shape[0])
    comes_in = where(layout.sign > 0, ops.gather(back, layout.arc), ops.gather(onward, layout.arc))
    return layout, comes_in, ops.as_state(Search((~starts).astype(np.int32), starts.any()))


def _search_on(ops: Backend, layout: Layout, comes_in: Array, search: Search) -> Search:
    def step(now: Search) -> Search:
        near = ops.reduce(_if_open, layout, comes_in, At(now.unreached, layout.other), how="min")
        unreached = minimum(now.unreached, near)
        return Search(unreached, (unreached != now.unreached).any())

    return ops.loop(LEVELS, step, search, lambda now: ~now.goes_on)


def _is_reached(search: Search) -> Array:
    return search.unreached == 0


def _if_open(is_open: Array, unreached: Array) -> Array:
    return where(is_open, unreached, 1)
