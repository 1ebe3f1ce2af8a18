"""Products of a plan with values and with its costs, for each form that a plan takes, in the caller's array library."""

import contextlib
import math
import sys
from typing import Any

import numpy as np

from simdflow.arrays import (
    added_at,
    cast,
    is_integer,
    is_tensor,
    is_traced,
    library,
    namespace,
    needs_derivative,
    to_host,
    widened,
    working_on,
)
from simdflow.costs import Entropy, Power
from simdflow.errors import InputError
from simdflow.kernels.computed import Computed, Entropic, MemberPlans, Scattered, Stored, between, blocks_of, product
from simdflow.kernels.rules import where
from simdflow.problems import clouds, families, labels
from simdflow.problems.inputs import as_array, tensors_in
from simdflow.problems.snapshots import unchanged
from simdflow.problems.sparse import Pattern, is_sparse
from simdflow.problems.union import stored_costs
from simdflow.size import lack_of_memory


def apply(solution: Any, values: Any, transpose: bool, mean: bool) -> Any:
    """See `Coupling.apply`."""
    with _scope(solution.prices, values):
        values, is_vector = _as_matrix(solution, values, transpose)
        xp = namespace(values)
        if mean:
            values = xp.concatenate([values, xp.ones_like(values[..., :1])], axis=-1)
        found = _product(solution, values, transpose)
        if mean:
            mass = found[..., -1:]
            found = found[..., :-1] * (mass != 0) / xp.where(mass != 0, mass, 1)
        return found[..., 0] if is_vector else found


def _scope(*arrays: Any) -> Any:
    return working_on(*arrays) if not is_tensor(arrays[0]) and library(*arrays) == "cupy" else contextlib.nullcontext()


def _shape_of(solution: Any) -> tuple[int, ...]:
    if solution.flow is None and hasattr(solution, "columns"):
        return solution.columns.shape[-1], solution.rows.shape[-1]
    rows = solution.potentials[0].shape[-1]
    return rows, solution.prices.shape[-1] - rows


def _as_matrix(solution: Any, values: Any, transpose: bool) -> tuple[Any, bool]:
    """Check the values, and give them a last axis and a type that holds their sums. Also say if they were a vector."""
    place, count = ("row", "column")[not transpose], _shape_of(solution)[not transpose]
    if labels.is_series(values) or labels.is_frame(values):
        names = getattr(solution.as_solved, "row_labels" if transpose else "col_labels")
        values = values if names is None else _in_order(values, labels.as_index(names), place)
    values = values if is_tensor(values) else as_array("values", values, place)
    batch, shape = tuple(solution.prices.shape[:-1]), tuple(values.shape)
    is_vector = shape == (count,) or (shape == (*batch, count) and shape[-2] != count)
    given = (*shape, 1) if is_vector else shape
    if (
        len(given) < 2
        or given[-2] != count
        or any(own not in (1, one) for own, one in zip(given[-3::-1], batch[::-1], strict=False))
        or len(given) > len(batch) + 2
    ):
        raise InputError(
            f"values: expected an entry or a row for each of the {count:,} {place}s, not the shape {shape}"
        )
    if type(values) is np.ndarray and not (is_finite := np.isfinite(values.reshape(given))).all():
        raise InputError(f"values: those of {place} {np.argwhere(~is_finite)[0][-2]} are not finite")
    values = _like(solution.prices, values) if type(values) is np.ndarray else values
    if namespace(solution.prices) not in (np, namespace(values)):
        raise InputError("values: they are in another array library than the solution")
    return (widened(values) if is_integer(values) else values).reshape(given), is_vector


def _in_order(values: Any, names: Any, place: str) -> Any:
    if values.index.equals(names):
        return values
    if not (values.index.is_unique and labels.are_alike(names, values.index)):
        raise InputError(f"values: its labels are not those of the {place}s; pass .to_numpy() to go by position")
    return values.reindex(names)


def _like(like: Any, array: Any) -> Any:
    """Move a NumPy array to the library and the device of another. Floats take on that one's precision."""
    if not isinstance(array, (np.ndarray, np.generic, float, int)) or namespace(like) is np:
        return array
    array = namespace(like).tensor(array, device=like.device) if is_tensor(like) else namespace(like).asarray(array)
    return array if is_integer(array) or is_integer(like) else cast(array, like.dtype)


def _alike(one: Any, other: Any) -> tuple[Any, Any]:
    """Bring two arrays to one library and one type."""
    one = _like(other, one)
    other = _like(one, other)
    dtype = namespace(one).promote_types(one.dtype, other.dtype)
    return cast(one, dtype), cast(other, dtype)


def _product(solution: Any, values: Any, transpose: bool) -> Any:
    flow = _flow_of(solution)
    shape = _shape_of(solution)
    batch = tuple(solution.prices.shape[:-1])
    if flow is None:
        return _of_matching(solution, values, transpose)
    if isinstance(flow, MemberPlans):
        values = namespace(values).broadcast_to(values, (*batch, *values.shape[-2:]))
        members = [_product(solution[index], values[index], transpose) for index in np.ndindex(batch)]
        return namespace(*members).stack(members).reshape(*batch, *members[0].shape)
    if isinstance(flow, Scattered) and (is_tensor(values) or library(values) == "jax"):
        rows, columns, amounts = _cells_of(solution, values)
        return _by_cells(rows, columns, amounts, values, shape, transpose)
    if isinstance(flow, Computed):
        return _of_computed(solution, flow, _alike(solution.prices[:0] * 1.0, values)[1], transpose)
    if flow.ndim == len(batch) + 1:
        return _by_cells(*_pattern_of(solution)[:2], flow, values, shape, transpose)
    return product(*_alike(flow.swapaxes(-1, -2) if transpose else flow, values))


def _flow_of(solution: Any) -> Any:
    """Return the plan in the form that is quickest to apply. One that left a JAX program may have only its prices."""
    flow = solution.flow
    if isinstance(flow, Stored):
        return solution.plan
    if flow is None and not hasattr(solution, "columns"):
        raise InputError("solution: the plan of a large cloud does not pass into a JAX program; solve it in there")
    return flow


def _pattern_of(solution: Any) -> Pattern:
    return Pattern.of(solution.as_solved.first_member().table)


def _by_cells(rows: Any, columns: Any, amounts: Any, values: Any, shape: tuple[int, ...], transpose: bool) -> Any:
    """Multiply by the matrix that has these amounts in these cells."""
    own, other = (columns, rows) if transpose else (rows, columns)
    amounts, values = _alike(amounts, values)
    other = _like(values, other.astype(np.int64)) if type(other) is np.ndarray else other
    terms = amounts[..., None, :] * values.swapaxes(-1, -2)[..., other]
    size = (*terms.shape[:-1], shape[transpose])
    zeros = terms.new_zeros(size) if is_tensor(terms) else namespace(terms).zeros(size, terms.dtype)
    return added_at(zeros, own, terms).swapaxes(-1, -2)


def _of_matching(solution: Any, values: Any, transpose: bool) -> Any:
    """A batch of matchings is one matching between all their rows and columns."""
    (rows, count), batch = _shape_of(solution), tuple(solution.columns.shape[:-1])
    members = math.prod(batch)
    columns = _like(values, solution.columns).reshape(members, rows)
    if not rows * count:
        return values.sum(-2)[..., None, :] * _like(values, np.zeros((*batch, (rows, count)[transpose], 1), int))
    places = columns.clip(0) + _like(columns, count * np.arange(members)[:, None])
    values = namespace(values).broadcast_to(values, (*batch, *values.shape[-2:])).reshape(-1, values.shape[-1])
    cells = np.arange(members * rows), places.reshape(-1), (columns >= 0).reshape(-1)
    found = _by_cells(*cells, values, (members * rows, members * count), transpose)
    return found.reshape(*batch, -1, values.shape[-1])


def _cells_of(solution: Any, like: Any) -> tuple[Any, ...]:
    """Return the rows, the columns and the amounts of a sparse plan between points. The amounts have no derivative."""
    cells = solution.flow.matrix.tocoo()
    amounts = _like(like if namespace(solution.prices) is np else solution.prices, cells.data)
    amounts_given = [getattr(solution.problem, name) for name in ("supply", "demand")]
    if is_tensor(amounts):
        from simdflow.interop.cloud_plans import with_no_rule

        data = (tensor for name in ("supply", "demand") for tensor in tensors_in(solution.given.get(name)))
        amounts = with_no_rule(amounts, list(filter(needs_derivative, data)))
    elif is_traced(solution.prices):
        from simdflow.interop.jax.rules import with_no_derivative

        amounts = with_no_derivative(amounts, sys.modules["jax"].tree.map(namespace(amounts).asarray, amounts_given))
    return cells.row, cells.col, amounts


def _of_computed(solution: Any, flow: Computed, values: Any, transpose: bool) -> Any:
    if is_tensor(values):
        from simdflow.interop import cloud_plans

        return cloud_plans.applied(flow, _moving(solution), values, transpose)
    if library(values) != "jax" or hasattr(flow, "band"):
        return flow.applied(values, transpose)
    if not is_traced(values):
        return namespace(values).asarray(flow.applied(to_host(values), transpose), values.dtype)
    from simdflow.kernels.jax import bands  # The host solved it, and a trace cannot call the host's sweeps.

    xp = namespace(values)
    cloud, weight = clouds.plain(solution.as_solved.cost), solution.as_solved.entropy
    costs = bands.Distances.of(xp.asarray(cloud.x, values.dtype), xp.asarray(cloud.y, values.dtype), cloud.norm, weight)
    u, prices = xp.split(xp.asarray(solution.prices, values.dtype), [flow.shape[0]])

    def band(start: Any, height: int) -> Any:
        return xp.exp((u[start + xp.arange(height), None] - prices - costs.band(start, height)) / weight)

    return bands.applied(band, flow.shape, values, transpose)


def _cloud_of(solution: Any) -> Any:
    """Return the cloud in the solution's library, as the caller's own tensors if it has any."""
    cloud = solution.given.get("cost") or solution.as_solved.cost
    sides = (
        _like(solution.prices, one if is_tensor(one) else as_array("cost", one, "point")) for one in (cloud.x, cloud.y)
    )
    sides = (cast(one, np.float64) if is_tensor(one) or is_integer(one) else one for one in sides)
    return clouds.plain(clouds.with_points(cloud, *(one[:, None] if one.ndim == 1 else one for one in sides)))


def _moving(solution: Any) -> Any:
    """Return the tensors of an entropic plan between points, or None if it is a constant."""
    from simdflow.interop.cloud_plans import Moving

    if not (is_tensor(solution.prices) and needs_derivative(solution.prices)):
        return None
    cloud = _cloud_of(solution)
    weight = solution.given.get("entropy", solution.as_solved.entropy)
    return Moving(
        cloud.x, cloud.y, cast(_like(cloud.x, weight), np.float64), cast(solution.prices, np.float64), cloud.norm
    )


def whole_plan(solution: Any) -> Any:
    """Form the plan of a large cloud as a dense array, in the solution's library."""
    flow, like = solution.flow, solution.prices
    if not is_traced(like) and (lack := lack_of_memory(16 * math.prod(flow.shape))):
        sparse = "; `flow.matrix` is the plan as SciPy sparse" * isinstance(flow, Scattered)
        shown = " x ".join(f"{count:,}" for count in flow.shape)
        raise InputError(f"plan: its {shown} cells {lack}. Use `apply`, which stores none{sparse}")
    with _scope(like):
        if isinstance(flow, MemberPlans) and is_tensor(like):
            members = [solution[index].plan for index in np.ndindex(flow.batch)]
            return namespace(like).stack(members).reshape(flow.shape)
        if isinstance(flow, Scattered):
            rows, columns, amounts = _cells_of(solution, like)
            size = math.prod(flow.shape)
            zeros = amounts.new_zeros(size) if is_tensor(amounts) else namespace(amounts).zeros(size, amounts.dtype)
            return added_at(zeros, rows.astype(np.int64) * flow.shape[1] + columns, amounts).reshape(flow.shape)
        if is_tensor(like) and (moving := _moving(solution)) is not None:
            return moving.block(slice(None))[0].to(like.dtype)
        whole = flow.whole()
        return _like(like, to_host(whole) if is_tensor(like) else whole)


def transport_cost(solution: Any) -> Any:
    """See `Coupling.transport_cost`."""
    with _scope(solution.prices):
        if hasattr(solution, "columns"):
            return _cost_of_matching(solution)
        cost = solution.given["cost"] if "cost" in solution.given else getattr(solution.as_solved, "cost", None)
        cost = cost.linear if isinstance(cost, (Power, Entropy)) else cost
        if cost is None or families.is_family(cost):
            raise InputError("transport_cost: it needs a transport problem with a linear cost for each route")
        if solution.problem is not None and not (solution.as_solved.is_curved() or "entropy" in solution.given):
            return solution.objective
        if solution.problem is not None and not tensors_in(cost):
            cost = getattr(unchanged(solution.as_solved, "transport_cost").cost, "linear", solution.as_solved.cost)
        paid = _paid(solution, _flow_of(solution), cost)
        return cast(paid, solution.objective.dtype) if hasattr(solution.objective, "dtype") else float(paid)


def _cost_of_matching(solution: Any) -> Any:
    problem = solution.as_solved
    single, mask = (solution.given.get(name, getattr(problem, name, None)) for name in ("unmatched_cost", "row_mask"))
    if single is None:
        return solution.objective
    is_single = solution.columns < 0
    is_single = is_single if mask is None else is_single & (_like(is_single, mask) != 0)
    return solution.objective - where(is_single, _like(solution.prices, single), 0).sum(-1)


def _paid(solution: Any, flow: Any, cost: Any) -> Any:
    xp = namespace(solution.prices)
    if isinstance(flow, MemberPlans):
        members = [solution[index].transport_cost for index in np.ndindex(flow.batch)]
        return (xp.stack(members) if hasattr(members[0], "dtype") else xp.asarray(members)).reshape(flow.batch)
    if isinstance(flow, Scattered):
        cloud = _cloud_of(solution)
        rows, columns, amounts = _cells_of(solution, solution.prices)
        return (amounts * between(cloud.x[rows], cloud.y[columns], cloud.norm, xp)).sum()
    if isinstance(flow, Computed):
        return _paid_by_computed(solution, flow)
    if flow.ndim == solution.prices.ndim:
        cost = _pattern_of(solution).values if is_sparse(cost) or np.ndim(cost) else cost
    elif clouds.is_cloud(cost):
        cost = stored_costs(_cloud_of(solution))
    flow, cost = _alike(flow, cost if hasattr(cost, "dtype") else np.asarray(cost))
    return (flow * where(cost < np.inf, cost, 0)).reshape(*solution.prices.shape[:-1], -1).sum(-1)


def _paid_by_computed(solution: Any, flow: Any) -> Any:
    if hasattr(flow, "band"):
        from simdflow.kernels.jax import bands

        cloud, xp = _cloud_of(solution), namespace(solution.prices)

        def paid(start: Any, height: int) -> Any:
            x = sys.modules["jax"].lax.dynamic_slice_in_dim(cloud.x, start, height, -2)
            return flow.band(start, height) * between(x[..., None, :], cloud.y[..., None, :, :], cloud.norm, xp)

        return bands.applied(paid, flow.shape, xp.ones((flow.shape[1], 1), flow.dtype), False).sum((-2, -1))
    if isinstance(flow, Entropic):
        masses, found = flow.swept()
        value = masses @ found.spent
    else:
        costs = clouds.computed(clouds.on_host(solution.as_solved.cost))
        value = sum((to_host(flow.rows(*rows)) * costs.rows(*rows)).sum() for rows in blocks_of(flow.shape))
    value = _like(solution.prices, np.asarray(value))
    if is_tensor(value) and (moving := _moving(solution)) is not None:
        from simdflow.interop import cloud_plans

        return cloud_plans.transport_cost(value, moving)
    return value
