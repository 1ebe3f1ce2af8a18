"""A solve as one registered PyTorch operator, with another for its gradient, so that `torch.compile` needs no break.

An operator takes only tensors and constants. So a call is split into its tensors, and a text that holds all the rest.
"""

import dataclasses
import json
from typing import Any

import numpy as np
import torch

from simdflow import costs, methods
from simdflow.answers import Certificate, Status
from simdflow.arrays import from_tensor
from simdflow.interop.torch import mapping
from simdflow.interop.torch.tensors import floats_of, in_tensors
from simdflow.interop.torch.transforms import run_call
from simdflow.kernels.base import Backend
from simdflow.models.precision import coarsest_float, tolerance
from simdflow.options import DEFAULTS, Options
from simdflow.outcome import Outcome, Summary
from simdflow.problems import Between, Soft, batches
from simdflow.problems.base import KINDS
from simdflow.reductions.node_terms.reduction import NodeTerms
from simdflow.results import solutions
from simdflow.solver import pipeline

SETTINGS: Any = filter(dataclasses.is_dataclass, (getattr(methods, name) for name in methods.__all__))
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Soft, costs.Power, costs.Entropy, costs.PiecewiseLinear, costs.PointCloud, *SETTINGS)
}
"""The dataclasses that a text may name."""
NAMES_OF = {name: tuple(field.name for field in dataclasses.fields(kind)) for name, kind in RECORDS.items()}
FIGURES = ("status", "objective", "bound", "residual", "iterations")
BY_NODE = ("prices", "supply", "nodes", "ray")
TYPES = {"status": torch.int32, "nodes": torch.bool} | dict.fromkeys(("iterations", "columns", "rows"), torch.int64)
MOVING = ("objective", "bound", "prices", "supply", "flow", "arrival_prices")


def call(solve: Any, kind: Any, arguments: dict[str, Any], options: dict[str, Any]) -> Any:
    """Run a call in a process that has imported PyTorch. `torch.compile` traces this function and what it calls."""
    is_compiled = torch.compiler.is_compiling() and not torch._C._are_functorch_transforms_active()
    if is_compiled and kind.MODEL != "commodities" and not _is_large_cloud(arguments.get("cost")):
        tensors: list[Any] = []
        refused: list[Any] = []
        template = _split((options, arguments), tensors, refused)
        if tensors and not refused:
            return _solution_of(kind, options, _in_graph(kind.__name__, template, tensors), arguments)
    return run_call(solve, kind, arguments, options)


def _is_large_cloud(cost: Any) -> bool:
    """The plan of such a cloud is no tensor."""
    if not isinstance(cost, costs.PointCloud) or not (torch.is_tensor(cost.x) and torch.is_tensor(cost.y)):
        return isinstance(cost, costs.PointCloud)
    rows, columns = (points.shape[-2] if points.ndim > 1 else points.shape[0] for points in (cost.x, cost.y))
    return rows * columns > Backend.most_stored_cells


def _split(value: Any, tensors: list[Any], refused: list[Any]) -> Any:
    """Move the tensors and arrays to a list, and return the rest as nested tuples. Note what no text can hold."""
    if isinstance(value, solutions.Solution):
        return _split(value.prices, tensors, refused)
    if isinstance(value, (torch.Tensor, np.ndarray)):
        tensors.append(value if isinstance(value, torch.Tensor) else torch.from_numpy(value))
        return ("tensor" if isinstance(value, torch.Tensor) else "array", len(tensors) - 1)
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, dict):
        return ("dict", *[(name, _split(part, tensors, refused)) for name, part in value.items()])
    if isinstance(value, (list, tuple)):
        name = "Between" if isinstance(value, Between) else "list"
        if name == "list" and value and isinstance(value[0], (torch.Tensor, np.ndarray)):  # Their sizes may differ.
            refused.append(value)
        return (name, *[_split(part, tensors, refused) for part in value])
    if RECORDS.get(type(value).__name__) is type(value):
        own = {name: getattr(value, name) for name in NAMES_OF[type(value).__name__]}
        return (type(value).__name__, _split(own, tensors, refused))
    refused.append(value)
    return None


def _joined(template: Any, tensors: list[Any], as_array: Any) -> Any:
    """Undo `_split`. What came as a NumPy array is converted by `as_array`."""
    if not isinstance(template, list):
        return template
    kind, *parts = template
    if kind in ("tensor", "array"):
        return tensors[parts[0]] if kind == "tensor" else as_array(tensors[parts[0]])
    if kind == "dict":
        return {name: _joined(part, tensors, as_array) for name, part in parts}
    parts = [_joined(part, tensors, as_array) for part in parts]
    return parts if kind == "list" else Between(*parts) if kind == "Between" else RECORDS[kind](**parts[0])


def _read(
    text: str, tensors: list[Any], as_array: Any = torch.Tensor.numpy
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Return the kind of problem, the options and the arguments."""
    name, template = json.loads(text)
    options, arguments = _joined(template, tensors, as_array)
    return KINDS[name], options, arguments


def _names_for(kind: Any, arguments: dict[str, Any]) -> tuple[str, ...]:
    """List the operator's results."""
    if kind.MODEL == "assignment":
        return (*FIGURES, *BY_NODE, "direction", "columns", "rows")
    limit, fee = arguments.get("node_capacity", np.inf), arguments.get("node_cost", 0)
    is_plain = isinstance(limit, float) and limit == np.inf and isinstance(fee, (int, float)) and fee == 0
    return (*FIGURES, *BY_NODE, "direction", "flow") + (() if is_plain else ("arrival_prices",))


def _solution_of(kind: Any, options: dict[str, Any], outputs: list[Any], arguments: dict[str, Any]) -> Any:
    parts = dict(zip(_names_for(kind, arguments), outputs, strict=True))
    certificate = Certificate(parts.pop("nodes"), parts.pop("ray"), parts.pop("direction"))
    method = options.get("method", "auto")
    unknown = {
        "flow": None,
        "history": None,
        "problem": None,
        "tol": options.get("tol"),
        "backend": options.get("backend"),
    }
    parts = {**unknown, **parts, "status": Status(parts["status"]), "certificate": certificate}
    solution = solutions.KINDS[kind.RESULT](**parts, method=method if isinstance(method, str) else method.name)
    object.__setattr__(solution, "given", arguments)
    if kind.RESULT == "Plan":
        object.__setattr__(solution, "plan", parts["flow"])
    return solution


@torch.compiler.allow_in_graph
def _in_graph(name: str, template: Any, tensors: list[Any]) -> list[Any]:
    return list(_solve(json.dumps([name, template]), tensors))


@torch.library.custom_op("simdflow::solve", mutates_args=())
def _solve(text: str, tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    kind, options, arguments = _read(text, [tensor.detach() for tensor in tensors])
    like = _results_like(text, tensors, sized=False)
    solution = pipeline.solve(kind.for_solve(dict(arguments)), Options.of(options))
    found = {name: getattr(solution, name, None) for name in like} | solution.certificate._asdict()
    found["status"] = Status.of(solution.status).code
    if "arrival_prices" in like and solution.arrival_prices is None:
        found["arrival_prices"] = solution.prices
    layout = torch.contiguous_format
    return [
        torch.as_tensor(found[name]).to(one.device, one.dtype, copy=True, memory_format=layout)
        for name, one in like.items()
    ]


@_solve.register_fake
def _(text: str, tensors: list[Any]) -> list[Any]:
    return list(_results_like(text, tensors).values())


def _results_like(text: str, tensors: list[Any], sized: bool = True) -> dict[str, Any]:
    """Make empty results, from the arguments' declared axes alone. Unless they are `sized`, each is one number."""
    arrays: list[Any] = []
    kind, _, arguments = _read(text, tensors, lambda tensor: arrays.append(tensor) or tensor)  # type: ignore[func-returns-value]
    own = [tensor for tensor in tensors if not any(tensor is array for array in arrays)] or tensors
    device, dtype = floats_of(own)
    shapes = _shapes(kind, arguments) if sized else {}
    types = TYPES | dict.fromkeys(("objective", "bound", "residual"), torch.promote_types(dtype, torch.float32))
    return {
        name: torch.empty(shapes.get(name, ()), dtype=types.get(name, dtype), device=device)
        for name in _names_for(kind, arguments)
    }


def _shapes(kind: Any, arguments: dict[str, Any]) -> dict[str, tuple[Any, ...]]:
    axes = {name: count for name, count in mapping.axes_of(kind).items() if name in arguments}
    leading = {"cost": 2} if kind.MODEL == "assignment" else axes
    batch = tuple(batches.shape_among(leading, arguments, torch.broadcast_shapes))
    lengths: dict[str, Any] = {}

    def measure(name: str, value: Any, own: int) -> Any:
        shape = batches.shape_of_value(name, value)
        places = kind.FIELDS[name.split(".")[0]].axes
        if name in ("cost.x", "cost.y"):
            places, shape = places[name == "cost.y" :][:1], shape[-2:][:1]
        elif own > len(places):  # The last axis is for the pieces of a cost.
            shape = shape[:-1]
        elif len(places) == 1 and len(shape) == 2 and not batch:
            shape = (shape[0] * shape[1],)
        for place, length in zip(places[::-1], shape[::-1], strict=False):
            lengths[place] = length if lengths.get(place, 1) == 1 else lengths[place]
        return value

    batches.mapped(measure, axes | {name: 1 for name in ("tail", "head") if name in arguments}, arguments)
    arcs: tuple[Any, ...]
    if "tail" in arguments:
        arcs = (lengths.get("arc", 1),)
        nodes = lengths.get("node", arguments.get("num_nodes"))
        nodes = torch.library.get_ctx().new_dynamic_size() if nodes is None else nodes
    else:
        arcs = (lengths.get("row", 1), lengths.get("column", 1))
        nodes = arcs[0] + arcs[1]
    own = {
        "flow": arcs,
        "direction": (0,) if kind.MODEL == "assignment" else arcs,
        "columns": arcs[:1],
        "rows": arcs[1:],
    }
    own |= dict.fromkeys(FIGURES, ()) | dict.fromkeys((*BY_NODE, "arrival_prices"), (nodes,))
    return {name: (*batch, *shape) for name, shape in own.items()}


@torch.library.custom_op("simdflow::gradients", mutates_args=())
def _gradients(
    text: str, tensors: list[torch.Tensor], varied: list[int], results: list[torch.Tensor], used: list[int],
    weights: list[torch.Tensor],
) -> list[torch.Tensor]:  # fmt: skip
    """Return the gradients in the `varied` tensors, given the weights of the `used` results."""
    # An operator runs with autograd shut off, and the derivative's formulas need it.
    keys = (torch._C.DispatchKey.AutogradFunctionality, torch._C.DispatchKey.ADInplaceOrView)
    opened = [torch._C._SetExcludeDispatchKeyGuard(key, False) for key in keys]
    with opened[0], opened[1], torch.enable_grad():
        inputs = [tensor.detach().requires_grad_(k in varied) for k, tensor in enumerate(tensors)]
        kind, options, arguments = _read(text, inputs)
        names = _names_for(kind, arguments)
        solution = _restored(kind(**arguments), options, dict(zip(names, results, strict=True)))
        pairs = [(getattr(solution, names[k]), weight) for k, weight in zip(used, weights, strict=True) if weight.any()]
        total = sum((result * weight).sum() for result, weight in pairs if result is not None and result.requires_grad)
        wanted = [inputs[k] for k in varied]
        found = (
            torch.autograd.grad(total, wanted, materialize_grads=True)
            if torch.is_tensor(total)
            else map(torch.zeros_like, wanted)
        )
        return [gradient.clone(memory_format=torch.contiguous_format) for gradient in found]


def _restored(problem: Any, options: dict[str, Any], results: dict[str, Any]) -> Any:
    """Make the solution again from its results. Terms at the nodes need a network that those leave out."""
    if NodeTerms.applies(problem, DEFAULTS) or problem.needs_expansion:
        return pipeline.solve(problem, Options.of(options))
    arrays = {name: from_tensor(name, tensor) for name, tensor in results.items()}
    summary = Summary(tol=tolerance(options.get("tol"), coarsest_float([arrays["prices"]])))
    return in_tensors(solutions.build(problem, Outcome(**arrays, summary=summary)))


@_gradients.register_fake
def _(text: str, tensors: list[Any], varied: list[int], results: list[Any], used: list[int], weights: list[Any]) -> Any:
    return [tensors[k].new_empty(tensors[k].shape) for k in varied]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: list[Any]) -> None:
    ctx.text, tensors = inputs
    ctx.count = len(tensors)
    ctx.varied = [k for k, tensor in enumerate(tensors) if tensor.requires_grad]
    kind, _, arguments = _read(ctx.text, tensors, lambda tensor: tensor)
    ctx.moving = [k for k, name in enumerate(_names_for(kind, arguments)) if name in MOVING]
    ctx.mark_non_differentiable(*(one for k, one in enumerate(output) if k not in ctx.moving))
    ctx.save_for_backward(*tensors, *output)
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, weights: list[Any]) -> tuple[None, list[Any]]:
    tensors, results = list(ctx.saved_tensors[: ctx.count]), list(ctx.saved_tensors[ctx.count :])
    used = [k for k in ctx.moving if weights[k] is not None]
    found = _gradients(ctx.text, tensors, ctx.varied, results, used, [weights[k] for k in used])
    return None, list(map(dict(zip(ctx.varied, found, strict=True)).get, range(ctx.count)))


_solve.register_autograd(_backward, setup_context=_keep)
