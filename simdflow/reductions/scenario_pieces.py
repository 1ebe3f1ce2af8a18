"""Piecewise linear costs in a stochastic flow, as a parallel arc for each piece. A first-stage arc ties each piece."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from simdflow.answers import INFEASIBLE, UNBOUNDED
from simdflow.arrays import Array, is_tensor, namespace, to_host
from simdflow.costs import PiecewiseLinear
from simdflow.kernels.rules import maximum, minimum
from simdflow.options import DEFAULTS, Options
from simdflow.outcome import Outcome
from simdflow.problems import Problem, layers
from simdflow.proof.verdict import Flaw
from simdflow.records import assign
from simdflow.reductions.base import Reduction
from simdflow.reductions.pieces import parts_within


class ScenarioPieces(Reduction):
    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        return getattr(problem, "is_stochastic", False) and isinstance(problem.cost, PiecewiseLinear)  # type: ignore[attr-defined]

    @classmethod
    def lower(cls, problem: Any, options: Options) -> Self:
        xp = namespace(*problem.arrays())
        shape = problem.num_layers, problem.num_arcs
        pieces = problem.cost.slopes.shape[-1]

        def filled(values: Any, shape: tuple[int, ...] = shape) -> Array:
            return xp.broadcast_to(_as_array(xp, values), shape)

        def repeated(values: Any, shape: tuple[int, ...] = shape) -> Any:
            is_number = type(values) in (int, float) and len(shape) > 1
            return values if is_number else xp.tile(filled(values, shape), (pieces,))

        changes = {name: repeated(getattr(problem, name), shape[1:]) for name in ("tail", "head")}
        changes["first_stage"] = repeated(problem.first_stage, shape[1:]) != 0
        changes |= {name: repeated(getattr(problem, name)) for name in ("gain", "quadratic")}
        changes |= {name: _divide(problem, filled(getattr(problem, name))) for name in ("lower", "upper")}
        slopes = filled(problem.cost.slopes, (*shape, pieces))
        lowered = problem.derive(cost=xp.concatenate([slopes[..., k] for k in range(pieces)], axis=-1), **changes)
        assign(lowered, derived_from=problem.derived_from or problem, tol_share=problem.tol_share)
        return cls(problem, lowered, dataclasses.replace(options, start=None))

    def lift(self, outcome: Outcome) -> Outcome:
        problem = self.subject

        def summed(values: Array) -> Array:
            return values.reshape(problem.num_layers, problem.cost.slopes.shape[-1], problem.num_arcs).sum(axis=1)

        flow = minimum(maximum(summed(outcome.flow), problem.lower), problem.upper).astype(outcome.flow.dtype)
        return outcome._replace(flow=flow, direction=summed(outcome.direction))

    @staticmethod
    def lower_claim(problem: Any, claim: Outcome) -> Iterator[tuple[Any, Outcome]]:
        problem = layers.on_host(problem)
        shape = problem.num_layers, problem.num_arcs
        found = {}
        for name in ("flow", "direction")[: (claim.status != INFEASIBLE) + (claim.status == UNBOUNDED)]:
            if np.shape(getattr(claim, name)) != shape:
                raise Flaw(f"the solution needs its {name}, of shape {shape}")
            found[name] = to_host(getattr(claim, name)).astype(float)
        if "direction" in found:  # Far enough along it, all the change is in the first piece or in the last.
            way = found["direction"]
            is_endless = np.isinf(_divide(problem, np.where(way == 0, 0, np.copysign(np.inf, way))))
            found["direction"] = np.where(is_endless, np.tile(way, problem.cost.slopes.shape[-1]), 0)
        if "flow" in found:
            found["flow"] = _divide(problem, found["flow"])
        yield ScenarioPieces.lower(problem, DEFAULTS).lowered, claim._replace(**found)


def _divide(problem: Any, flow: Array) -> Array:
    """Divide amounts by scenario and arc among the pieces."""
    xp = namespace(flow)
    breakpoints = _as_array(xp, problem.cost.breakpoints)
    zeros = xp.zeros(flow.shape, dtype=xp.int8)
    return parts_within([breakpoints[..., k] for k in range(breakpoints.shape[-1])], flow, zeros)


def _as_array(xp: Any, values: Any) -> Array:
    """Convert the values to this library. A tensor stays in its graph."""
    return values if is_tensor(values) else xp.asarray(values)
