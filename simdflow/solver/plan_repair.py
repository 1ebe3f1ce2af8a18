"""The least extra capacity that mends a flow with gains, periods, products or scenarios.

With gains no price is sure to outweigh all widening. So one solve finds what no capacity can mend, and another the
least widening that leaves no more than that. Each is a problem of the plan's own kind.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.options import DEFAULTS
from simdflow.problems import layers
from simdflow.reductions.expansion.reduction import Expansion

MARGIN = 1e-6  # of the largest flow, which is added to each widening for the error of a solve
LEEWAY, DEAR = 1.01, 1000
"""In the last solve a loop may carry so many times what it must, at this cost. A tight limit leaves no interior."""


class Elastic:
    """An expanded plan, with a second arc beside each that has a limit, and two loops at each node.

    The loops have the gains 2 and 0, so one makes up what the node lacks, and the other takes what it has left.
    """

    def __init__(self, problem: Any) -> None:
        self.problem = problem = layers.on_host(problem)
        changes: dict[str, Any] = {"cost": 0} | dict.fromkeys({"quadratic"} & {*problem.DATA}, 0)
        self.expansion = expansion = Expansion.lower(problem.unchecked(**changes), DEFAULTS)
        self.lowered = lowered = expansion.lowered
        layout, places = expansion.layout, expansion.places
        may_widen = np.zeros(lowered.num_arcs, bool)
        may_widen[places["own"]] = ~np.broadcast_to(layout.arrival[1], (layout.count, layout.arcs)).ravel()
        may_widen[places["ways"]] = True
        is_limited = (self._by_arc("upper") < np.inf).reshape(-1, may_widen.size).any(axis=0)
        self.limited = np.flatnonzero(may_widen & is_limited)
        self.nodes = np.arange(layout.count * layout.nodes)
        self.ends = np.cumsum([lowered.num_arcs, self.limited.size, self.nodes.size])

    def _by_arc(self, name: str) -> np.ndarray:
        values = np.asarray(getattr(self.lowered, name))
        return np.broadcast_to(values, (*values.shape[:-1], self.lowered.num_arcs))

    def _joined(self, own: np.ndarray, *added: Any) -> np.ndarray:
        """Lay out values for the arcs, their twins, and the two kinds of loop."""
        rows = np.broadcast_shapes(*(np.shape(part)[:-1] for part in (own, *added)))
        sizes = own.shape[-1], self.limited.size, self.nodes.size, self.nodes.size
        parts = zip((own, *added), sizes, strict=True)
        return np.concatenate([np.broadcast_to(part, (*rows, size)) for part, size in parts], axis=-1)

    def solved(self, solve: Callable[[Any], Any], room: float, most: Any = None) -> list[np.ndarray]:
        """Return the flows on the arcs, on twins with this `room`, and on the loops.

        The loops' total is made least. Or if they may carry only the `most`, the twins' total is too.
        """
        lowered, limited = self.lowered, self.limited
        short, left = (np.inf, np.inf) if most is None else most

        def copied(name: str, *loops: Any) -> np.ndarray:
            return self._joined(self._by_arc(name), self._by_arc(name)[..., limited], *loops)

        data = {end: copied(end, self.nodes, self.nodes) for end in ("tail", "head")} | {"gain": copied("gain", 2, 0)}
        data["cost"] = self._joined(np.zeros(lowered.num_arcs), *((0, 1, 1) if most is None else (1, DEAR, DEAR)))
        if lowered.LAYER == ("commodity",):  # A twin would let a product pass its own limit.
            own = self._by_arc("commodity_upper")
            data["commodity_upper"] = self._joined(own, np.where(own[..., limited] < np.inf, 0, np.inf), short, left)
            data["upper"] = self._joined(self._by_arc("upper"), room, np.inf, np.inf)
        else:
            data["upper"] = self._joined(self._by_arc("upper"), room, short, left)
            data["lower"] = self._joined(self._by_arc("lower"), 0, 0, 0)
        if lowered.LAYER == ("scenario",):
            data |= {"first_stage": copied("first_stage", False, False), "probability": lowered.probability}
        return np.split(solve(type(lowered)(supply=lowered.supply, **data)).flow, self.ends, axis=-1)


def mend(problem: Any, solve: Callable[[Any], Any]) -> tuple[Any, ...]:
    """Return the parts of a `Repair`."""
    elastic = Elastic(problem)
    problem, expansion = elastic.problem, elastic.expansion
    weight = expansion.weight
    *_, short, left = elastic.solved(solve, 0)
    chances = problem.probabilities()[:, None] if problem.LAYER == ("scenario",) else 1
    shortfall = max((chances * part / weight).sum() for part in (short, left))
    flow, _, *loops = elastic.solved(solve, np.inf)
    noise = MARGIN * max(abs(part).max(initial=0) for part in (flow, short, left))
    short, left = (np.where(part > noise / 10, part, 0) for part in loops)
    _, more, *_ = elastic.solved(solve, np.inf, [LEEWAY * part for part in (short, left)])
    more = more.sum(axis=0) if problem.LAYER == ("commodity",) else more
    beyond = np.zeros((*more.shape[:-1], elastic.lowered.num_arcs))
    beyond[..., elastic.limited] = np.where(more > noise / 10, more + noise, 0)
    widen, widen_nodes = expansion.by_arc(beyond), expansion.of_group("ways", beyond)
    changes = {"upper": widen, "node_capacity": widen_nodes}
    wider = problem.replace(**{name: getattr(problem, name) + more for name, more in changes.items() if more.any()})
    unmet = expansion.by_node((short - left) / weight)
    return float(shortfall) if shortfall > noise / 10 else 0.0, widen, widen_nodes, unmet, wider
