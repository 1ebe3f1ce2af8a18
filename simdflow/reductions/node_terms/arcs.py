"""Turns what a problem asks of its nodes into arcs, so that every method and the one checker see a plain network.

- A node's capacity and cost go on an arc from a new node, at which its arcs now arrive.
- A soft amount has two arcs to a last node, which ships freely: one for more than the amount, and one for less.
- A demand that may go short has an arc from that last node.
- A transport problem becomes a list of arcs. A new node ships its `total`, through an arc with each row's range.

The caller's arcs and nodes come first. The arithmetic is in the caller's own library, so gradients pass through it.
A batch becomes a batch, whose members all have the same new arcs.
"""

import functools
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from simdflow import costs
from simdflow.arrays import Array, Operand, cast, is_tensor, is_traced, library, namespace, to_host, widened
from simdflow.errors import InputError
from simdflow.kernels.rules import log, where
from simdflow.models.network import exactly_alike
from simdflow.problems import amounts, batches, clouds, families
from simdflow.problems.amounts import Soft
from simdflow.problems.families import is_absent
from simdflow.problems.inputs import Between, tensors_in
from simdflow.problems.min_cost_flow import MinCostFlow
from simdflow.problems.transport import Transport
from simdflow.problems.union import stored_costs
from simdflow.records import assign, fields_of
from simdflow.size import too_large


class Group(NamedTuple):
    """A group of arcs. A scalar stands for all of them."""

    count: int  # type: ignore[assignment]
    tail: Operand
    head: Operand
    cost: Operand = 0
    lower: Operand = 0
    upper: Operand = np.inf
    quadratic: Operand = 0
    entropy: Operand = 0
    gain: Operand = 1


class Extension(NamedTuple):
    """A problem whose terms at the nodes have become arcs, and what is needed to undo that."""

    problem: MinCostFlow
    shape: tuple[int, ...]
    """Of the caller's flow."""
    nodes: int
    split: np.ndarray
    """The nodes that have a capacity or a cost. Their new arcs and nodes follow the caller's."""
    has_total: bool


def is_needed(problem: object) -> TypeGuard[MinCostFlow | Transport]:
    """Tell whether the problem has any term at its nodes that a plain network cannot hold."""
    if isinstance(problem, Transport):
        return problem.total is not None or Soft in (type(problem.supply), type(problem.demand))
    return isinstance(problem, MinCostFlow) and (
        isinstance(problem.supply, Soft) or problem.has_node_terms or problem.may_go_short
    )


def has_penalty(problem: Transport) -> bool:
    """Tell whether the network can hold the soft amounts itself, because they and the routes are all entropic."""
    is_entropic = all(
        side.divergence == "entropy" for side in (problem.supply, problem.demand) if isinstance(side, Soft)
    )
    is_plain = not families.is_family(problem.cost) and is_absent(problem.quadratic) and problem.total is None
    return is_entropic and is_plain and np.size(problem.entropy) == 1 and not is_absent(problem.entropy)


def can_extend_together(batch: MinCostFlow | Transport) -> bool:
    """Tell whether a batch's members would have the same arcs. Those of a soft amount point the way of its sign."""
    if not isinstance(batch.supply, Soft) or np.ndim(batch.supply.amount) < 2:
        return True
    return not (_in_any_member(batch.supply.amount > 0) & _in_any_member(batch.supply.amount < 0)).any()


def extend(problem: Any, tensors: Mapping[str, Any] | None = None, splits_all: bool = False) -> Extension:
    """Build the min-cost flow problem that has arcs for all of the problem's terms at the nodes.

    The numbers are joined in the widest types. The caller's own types still set the tolerance and the rounding.
    `tensors` stand for some arguments, so that PyTorch can differentiate the result. With `splits_all`, even a node
    with no capacity or cost gets a way in.
    """
    given = fields_of(problem) | dict(tensors or {})
    by_node = problem.SIDES if isinstance(problem, Transport) else ("supply", "shortage_cost")
    for like in [tensor for name in by_node for tensor in tensors_in(given[name])][:1]:
        # These meet in arithmetic, which NumPy and PyTorch cannot share.
        as_tensor = functools.partial(_as, sys.modules["torch"], like=like)
        given |= {name: amounts.mapped(as_tensor, given[name]) for name in by_node}
    if library(*problem.arrays()) == "cupy" and not tensors:  # Nor can NumPy and CuPy.
        xp = namespace(*problem.arrays())
        given |= {
            name: amounts.mapped(lambda one: xp.asarray(one) if np.ndim(one) else one, given[name]) for name in by_node
        }
    if problem.batch_shape:
        given |= batches.mapped(_for_batch, problem.AXES, given)
    else:
        given |= batches.mapped(_for_one, problem.AXES, given)
    extension = (
        _of_transport(problem, given) if isinstance(problem, Transport) else _of_flow(problem, given, splits_all)
    )
    assign(extension.problem, derived_from=problem.derived_from or problem)
    return extension


def _of_flow(problem: MinCostFlow, given: dict[str, Any], splits_all: bool) -> Extension:
    """Extend a min-cost flow: split the nodes that have a limit or a fee, and add the arcs of soft amounts."""
    nodes, arcs = problem.num_nodes, problem.num_arcs
    limit, fee = given["node_capacity"], given["node_cost"]
    # A limit or a fee that is being differentiated counts at every node, whatever its present value.
    splits_all = splits_all or bool(problem.tensor_facts.varied & {"node_capacity", "node_cost"})
    split = np.arange(nodes if problem.has_node_terms or splits_all else 0)
    if split.size and not splits_all and library(problem.node_capacity, problem.node_cost) == "numpy":
        has_term = _in_any_member(np.asarray((problem.node_capacity < np.inf) | (problem.node_cost != 0)))
        split = np.flatnonzero(np.broadcast_to(has_term, nodes))
    arrival = np.arange(nodes)
    arrival[split] = nodes + np.arange(split.size)
    tail, head = (namespace(ids).asarray(ids).astype(np.int32) for ids in (problem.tail, problem.head))
    head = namespace(head).asarray(arrival)[head]
    own = (given[name] for name in ("lower", "upper", "quadratic"))
    groups = [Group(arcs, tail, head, 0, *own, gain=given["gain"])]  # type: ignore[misc]
    if split.size:
        lower = -np.inf if may_be_negative(problem) else 0
        groups.append(Group(split.size, arrival[split], split, _at(fee, split), lower, _at(limit, split)))
    side, soft = _with_soft_arcs(given["supply"], 0, nodes, 1, nodes + split.size)
    if problem.may_go_short:
        price = given["shortage_cost"]
        high = amounts.range_of(side).high
        most = where((price < np.inf) & (high < 0), 0 - high, 0)
        soft = [Group(nodes, nodes + split.size, np.arange(nodes), where(price < np.inf, price, 0), upper=most)]
    sides = [(side, nodes), (0, split.size), *[(Between(-np.inf, np.inf), 1)] * bool(soft)]
    names = np.arange(nodes) if problem.labels is None else problem.labels
    labels = [
        *names.tolist(),
        *(f"the way into {name}" for name in names[split].tolist()),
        *["the soft amounts"] * bool(soft),
    ]
    return Extension(_network(given["cost"], groups + soft, sides, labels, problem.lower), (arcs,), nodes, split, False)


def _of_transport(problem: Transport, given: dict[str, Any]) -> Extension:
    """Extend a transport problem: list its routes, and add the arcs of its total or its soft amounts."""
    (rows, columns) = problem.table_shape
    cost = given["cost"]
    if isinstance(cost, costs.PiecewiseLinear | costs.Custom):
        raise InputError(f"cost: a {type(cost).__name__} cost cannot go with Soft amounts or a total")
    if isinstance(cost, costs.Grid):
        cost = problem.cost
    if clouds.is_cloud(cost) and (is_tensor(cost.x) or is_tensor(cost.y)):
        sides = (cast(_as(sys.modules["torch"], one), np.float64) for one in (cost.x, cost.y))
        cost = stored_costs(clouds.with_points(cost, *sides))
    elif clouds.is_cloud(cost):
        cost = stored_costs(problem.cost) if problem.batch_shape else clouds.stored(problem.cost)
    first = problem.first_member()
    pattern, stored = (first.derive(cost=np.zeros((rows, columns))) if clouds.is_cloud(first.cost) else first).by_arc()
    if pattern is None and (cause := too_large(rows + columns, rows * columns)):
        raise InputError(f"cost: with a total or such Soft amounts each cell is an arc, and {cause}")
    tail, head = np.divmod(np.arange(rows * columns), columns) if pattern is None else pattern[:2]

    def by_arc(name: str, value: Any) -> Array:
        if not np.ndim(value):
            return widened(value)
        if is_tensor(value) or np.ndim(value) > 2:
            return widened(namespace(value).broadcast_to(value, (*value.shape[:-2], rows, columns))[..., tail, head])
        return widened(value if name == "cost" and clouds.is_cloud(problem.cost) else stored[name]).reshape(-1)

    cells = {name: by_arc(name, given[name]) for name in ("lower", "upper", "quadratic", "entropy")}
    parts = families.given(cost) if families.is_family(cost) else {"cost": cost}
    parts = {name: by_arc("cost" if name == "cost.linear" else name, value) for name, value in parts.items()}
    is_open = next(iter(parts.values())) < np.inf
    parts[next(iter(parts))] = where(is_open, next(iter(parts.values())), 0)
    if is_traced(is_open) or not namespace(is_open).all(is_open):
        cells |= {name: where(is_open, cells[name], 0) for name in ("lower", "upper")}
    groups = [Group(tail.size, tail, rows + head, **cells)]
    nodes = rows + columns

    supply, demand = (given[name] for name in problem.SIDES)
    labels = [
        f"{place} {problem.name_of(axis, k)}"
        for axis, place in enumerate(("row", "column"))
        for k in range(problem.table_shape[axis])
    ]
    last: Any
    demand, soft = _with_soft_arcs(demand, rows, columns, -1, nodes)
    if problem.total is None:
        supply, more = _with_soft_arcs(supply, 0, rows, 1, nodes)
        groups = groups + more + soft
        last = Between(-np.inf, np.inf)
    else:
        low, high = amounts.range_of(supply)
        groups = [*groups, Group(rows, nodes, np.arange(rows), 0, low, high)]
        supply = 0
        last = given["total"]
    labels.append("the soft amounts" if problem.total is None else "the total")
    cost = families.replaced(cost, parts) if families.is_family(cost) else parts["cost"]
    network = _network(cost, groups, [(supply, rows), (demand, columns), (last, 1)], labels, problem.lower)
    shape = (rows, columns) if pattern is None else (tail.size,)
    return Extension(network, shape, nodes, np.zeros(0, int), problem.total is not None)


def _with_soft_arcs(side: Any, first: int, count: int, sign: int, last: int) -> tuple[Any, list[Group]]:
    """Return what the nodes from `first` on supply, and any arcs to the `last` node. `sign` is -1 for demands."""
    if not isinstance(side, Soft):
        return (side if sign > 0 else Between(-side.high, -side.low) if isinstance(side, Between) else -side), []
    amount, own = sign * side.amount, first + np.arange(count)
    size = abs(amount)
    is_soft = (side.weight < np.inf) & (amount != 0)
    weight, most = where(is_soft, side.weight, 0), where(is_soft, size, 0)
    tail, head = (_chosen(_in_any_member(amount > 0), *ends) for ends in ((last, own), (own, last)))
    more = Group(count, tail, head, upper=where(is_soft, 0.0 * weight + np.inf, 0))
    less = Group(count, head, tail, upper=most)
    if side.divergence == "entropy":  # all of the amount goes back, which pays the constant term
        more = more._replace(cost=-weight * log(where(is_soft, 1.0 * size, 1)), entropy=weight)
        return amount, [more, less._replace(cost=weight, lower=most)]
    term: dict[str, Any] = {"cost" if side.divergence == "linear" else "quadratic": weight}
    return amount, [more._replace(**term), less._replace(**term)]


def _network(
    cost: Any, groups: list[Group], sides: list[tuple[Any, int]], labels: list[Any], lower: Array
) -> MinCostFlow:
    return MinCostFlow(**join(cost, groups, sides, lower), labels=np.array(labels, object))


def join(cost: Any, groups: list[Group], sides: list[tuple[Any, int]], lower: Operand) -> dict[str, Any]:
    """Join the groups of arcs and the sides into the arguments of one min-cost flow.

    `cost` is the first group's, and `lower` the caller's.
    """
    counts = [group.count for group in groups]

    def column(name: str, first: Any = None) -> Array:
        values = [getattr(group, name) for group in groups]
        return _joined(values if first is None else [first, *values[1:]], counts)

    def padded(values: Array, rest: Any) -> Array:
        return _joined([values, rest], [counts[0], sum(counts[1:])])

    has_entropy = any(type(group.entropy) not in (int, float) or group.entropy for group in groups)
    if isinstance(cost, costs.Custom) or (has_entropy and isinstance(cost, costs.Power | costs.PiecewiseLinear)):
        raise InputError(f"cost: a {type(cost).__name__} cost cannot go with these terms at the nodes")
    if has_entropy and not isinstance(cost, costs.Entropy) and is_absent(groups[0].entropy) and _is_negative(lower):
        raise InputError('lower: a Soft amount with divergence="entropy" takes no negative bound')
    if isinstance(cost, costs.PiecewiseLinear):
        pieces = np.shape(cost.slopes)[-1]
        added = column("cost")
        added = added[..., counts[0] :] if np.ndim(added) else added
        breaks = [padded(_piece(cost.breakpoints, k), np.inf) for k in range(pieces - 1)]
        slopes = [padded(_piece(cost.slopes, k), added) for k in range(pieces)]
        cost = costs.PiecewiseLinear(_stacked(breaks) if breaks else np.zeros(0), _stacked(slopes))
    elif isinstance(cost, costs.Power):
        cost = costs.Power(column("cost", cost.linear), padded(cost.coefficient, 0), padded(cost.exponent, 2))
    elif isinstance(cost, costs.Entropy):
        cost = costs.Entropy(column("cost", cost.linear), column("entropy", cost.weight))
    else:
        cost = costs.Entropy(column("cost", cost), column("entropy")) if has_entropy else column("cost", cost)
    ranges, sizes = [amounts.range_of(side) for side, _ in sides], [count for _, count in sides]
    # Both ends are joined at once, so that an amount that is fixed is rounded alike in each.
    both = _joined([ends[k] for k in (0, 1) for ends in ranges], 2 * sizes, True)
    low, high = both[..., : sum(sizes)], both[..., sum(sizes) :]
    supply = Between(low, high) if any(isinstance(side, Between) for side, _ in sides) else low
    others = {name: column(name) for name in ("lower", "upper", "quadratic", "gain")}
    return {"tail": column("tail"), "head": column("head"), "cost": cost, "supply": supply} | others


def _as(xp: Any, value: Any, like: Any = None) -> Array:
    """Convert a value to the arrays of the library `xp`. A tensor goes to the device of `like`."""
    if xp.__name__ != "torch":
        return xp.asarray(value)
    if is_tensor(value):
        return value
    tensor = xp.as_tensor(np.array(to_host(value)), device=getattr(like, "device", None))
    return widened(tensor)


def _joined(values: list[Any], counts: list[int], is_vector: bool = False) -> Array:
    """Join values end to end, each repeated to its count.

    Python numbers take on the precision of the arrays. If they are all there is, and they agree, one stands for all.
    """
    arrays = [value for value in values if type(value) not in (int, float)]
    if not (arrays or is_vector) and len(set(values)) == 1:
        return values[0]
    xp = namespace(*arrays)
    like = next(filter(is_tensor, arrays), None)
    batch = np.broadcast_shapes(*(np.shape(array)[:-1] for array in arrays))
    if xp is np:
        parts = exactly_alike(*map(np.asarray, values))
    else:
        zero = sum((_as(xp, array, like).reshape(-1)[:0].sum() for array in arrays), 0)
        zero = _as(xp, zero, like) + 0 * sum(type(value)(1) for value in values if type(value) in (int, float))
        zero = widened(zero) if like is not None else zero
        parts = tuple(zero + (value if type(value) in (int, float) else _as(xp, value, like)) for value in values)
    pairs = zip(parts, counts, strict=True)
    return xp.concatenate([xp.broadcast_to(part, (*batch, count)) for part, count in pairs], axis=-1)


def _stacked(pieces: list[Array]) -> Array:
    """Put the pieces along a last axis. Only some may have a batch's axes."""
    xp = namespace(*pieces)
    shape = np.broadcast_shapes(*map(np.shape, pieces))
    return xp.stack([xp.broadcast_to(piece, shape) for piece in pieces], -1)


def _chosen(test: Any, then: Any, otherwise: Any) -> Array:
    """Choose between node ids, which need no gradient."""
    test = test.cpu().numpy() if is_tensor(test) else to_host(test) if library(test) == "cupy" else test
    return where(test, then, otherwise)


def _for_one(name: str, value: Any, axes: int) -> Any:
    """Widen a vector or a number, and flatten a tensor that has come as a row or a column."""
    if axes > 1 or value is None:
        return value
    return widened(value.reshape(-1) if getattr(value, "ndim", 0) == 2 else value)


def _for_batch(name: str, value: Any, axes: int) -> Any:
    """Widen a vector or a number, and give a number for each member a last axis."""
    if axes > 1 or value is None:
        return value
    return widened(value[..., None] if not axes and np.ndim(value) else value)


def _in_any_member(mask: Any) -> Any:
    return mask.reshape(-1, mask.shape[-1]).any(0) if np.ndim(mask) > 1 else mask


def _at(values: Array, index: np.ndarray) -> Array:
    return values[..., index] if np.shape(values)[-1:] > (1,) else values


def _piece(values: Array, k: int) -> Array:
    return widened((values if hasattr(values, "shape") else np.asarray(values))[..., k])


def may_be_negative(problem: MinCostFlow) -> bool:
    """Tell whether a flow may be negative. A lower bound that a derivative moves may fall below 0."""
    return "lower" in problem.tensor_facts.varied or is_traced(problem.lower) or _is_negative(problem.lower)


def _is_negative(lower: Array) -> bool:
    lower = lower.tocoo().data if hasattr(lower, "tocoo") else lower
    return not (library(lower) != "numpy" and is_traced(lower)) and bool((to_host(lower) < 0).any())
