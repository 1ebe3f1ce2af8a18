"""Restates the solution of a problem's extension for the problem itself."""

import dataclasses

import numpy as np

from simdflow.answers import Certificate
from simdflow.arrays import Array, added_at
from simdflow.kernels.rules import where
from simdflow.problems import MinCostFlow, Transport
from simdflow.reductions.node_terms.arcs import Extension
from simdflow.results.solutions import Solution


def lifted(problem: MinCostFlow | Transport, extension: Extension, found: Solution) -> Solution:
    arcs, nodes, split = int(np.prod(extension.shape)), extension.nodes, extension.split

    def by_arc(values: Array) -> Array:
        return None if values is None else values[:arcs].reshape(extension.shape)

    parts = {field.name: getattr(found, field.name) for field in dataclasses.fields(Solution)}
    ends = extension.problem.tail[arcs + split.size :], extension.problem.head[arcs + split.size :]
    added, (cut, ray, direction) = found.flow[arcs + split.size :], found.certificate
    parts |= {
        "flow": by_arc(found.flow),
        "_feasible_flow": by_arc(found._feasible_flow),
        "prices": found.prices[:nodes],
        "supply": added_at(added_at(found.supply, ends[1], added), ends[0], -added)[:nodes],
        "certificate": Certificate(cut[:nodes], ray[:nodes], by_arc(direction)),
        "problem": problem,
    }
    if split.size:
        rise = found.prices[nodes : nodes + split.size] - found.prices[split]
        parts["arrival_prices"] = added_at(parts["prices"], split, rise)
        # Where there is no flow, the ray's weights take the prices' place, for the proof needs them.
        weights = added_at(ray[:nodes], split, ray[nodes : nodes + split.size] - ray[split])
        parts["arrival_prices"] = where(found.status == "infeasible", weights, parts["arrival_prices"])
    solution = problem._SOLUTION(**parts)
    vars(solution)["_extended"] = found._on_arrays
    if "_plain" in vars(found):
        vars(solution)["_plain"] = plain = lifted(problem, extension, found._on_arrays)
        if problem._origins is not None:
            vars(solution)["plan"] = solution.flow if len(extension.shape) == 2 else plain.plan
    return solution
