"""A solution and its problem in one `.npz` file: arrays, and an index of them in JSON. Nothing is pickled."""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from typing import Any, BinaryIO

import numpy as np

from simdflow import costs, problems
from simdflow.answers import Certificate, Status
from simdflow.arrays import is_traced, to_host
from simdflow.errors import InputError
from simdflow.formats.files import name_of
from simdflow.formats.sheet import as_objects
from simdflow.formats.writing import written_whole
from simdflow.kernels.computed import Computed, Entropic, MemberPlans, Metric, Scattered
from simdflow.problems import clouds
from simdflow.problems.base import KINDS
from simdflow.problems.linear_program import Program, Recognised
from simdflow.problems.snapshots import unchanged
from simdflow.problems.sparse import format_of, is_sparse
from simdflow.records import fields_of

FORMAT, VERSION = "simdflow solution", 1
NARROW_FLOATS = np.float16, np.float32  # their type sets the tolerance, so even a scalar keeps it
MOST_COMPUTED_CELLS, MOST_SWELLING = 1 << 24, 200
FAMILIES = costs.Power, costs.Entropy, costs.PiecewiseLinear, costs.PointCloud, costs.Grid
PARTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (problems.Between, problems.Soft, problems.Periods, *FAMILIES, Certificate, Program, Recognised)
}
"""The classes that a file may name, besides those of problems and solutions."""
ADDED = {
    "MulticommodityFlow": ("gain", "weight", "node_capacity", "supply_cost", "shortage_cost", "periods"),
    None: ("sizes", "supply_cost", "periods", "stock", "stock_direction", "storage_prices", "capacity_prices"),
}
"""By class, or for any other: the parts that the first files did not have."""
PLAIN_NAMES = frozenset((str, int))  # A list of these needs no visit to each.


def save(solution: Any, path: Any) -> None:
    if hasattr(path, "write"):
        return write(path, solution)
    with written_whole(os.fspath(path)) as file:
        return write(file, solution)


def write(file: BinaryIO, solution: Any) -> None:
    if is_traced(solution.prices):
        raise InputError("solution: it cannot be saved under a JAX trace")
    parts = {"problem": unchanged(solution.as_solved, "save")}
    if solution.ROWS == "origin" and solution.is_pending("skims"):  # They may be far larger than all else.
        parts["skims"] = None
    arrays: dict[str, Any] = {}
    encoded = _encoded_record(solution.restate(**parts), arrays)
    index = {"format": FORMAT, "version": VERSION, "solution": encoded}
    np.savez(file, index=np.frombuffer(json.dumps(index).encode(), np.uint8), **arrays)


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON's own values stand for themselves, and any other is an object with a `kind`."""
    value = value.names() if isinstance(value, Status) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, problems.Problem) or PARTS.get(type(value).__name__) is type(value):
        return _encoded_record(value, arrays)
    if isinstance(value, dict):
        return {"kind": "dict", "parts": {name: _encoded(part, arrays) for name, part in value.items()}}
    if isinstance(value, tuple | list):
        return [_encoded(part, arrays) for part in value]
    if isinstance(value, Scattered):
        return _encoded({"matrix": value.matrix}, arrays) | {"kind": "scattered"}
    if isinstance(value, Entropic):
        parts = {"x": value.cost.x, "y": value.cost.y, "metric": value.cost.metric, "potentials": value.potentials}
        return _encoded(parts | {"weight": value.weight}, arrays) | {"kind": "entropic"}
    if is_sparse(value):
        cells = value.tocoo()
        parts = {
            "data": cells.data,
            "row": cells.row,
            "col": cells.col,
            "shape": cells.shape,
            "format": format_of(value),
        }
        return _encoded(parts | {"shape": list(map(int, cells.shape))}, arrays) | {"kind": "sparse"}
    if isinstance(value, costs.Custom) or (
        isinstance(value, Computed | MemberPlans) and math.prod(value.shape) > MOST_COMPUTED_CELLS
    ):
        what = "a Custom cost" if isinstance(value, costs.Custom) else "the plan of so large a point cloud"
        raise InputError(f"solution: {what} cannot be saved; keep its prices, which serve as a start")
    array = to_host(value.rows(0, value.shape[0]) if isinstance(value, Computed) else value)
    if array.dtype == object:
        return {"kind": "labels", "parts": {"names": _labels(array.tolist())}}
    if not array.ndim and array.dtype not in NARROW_FLOATS:
        return array.item()
    is_uniform = not any(array.strides) and array.size  # one number that stands for all
    arrays[key := f"a{len(arrays)}"] = array.flat[0] if is_uniform else array
    return {"kind": "array", "parts": {"key": key, "shape": list(array.shape)}}


def _encoded_record(record: Any, arrays: dict[str, Any]) -> dict[str, Any]:
    parts = record._asdict() if hasattr(record, "_asdict") else fields_of(record)
    # A part that later releases have added is left out where it is unused, so that those before can read the file.
    defaults = (
        {field.name: field.default for field in dataclasses.fields(record)} if dataclasses.is_dataclass(record) else {}
    )
    for name in ADDED.get(type(record).__name__, ADDED[None]):
        if name in parts and (parts[name] is None or (np.isscalar(parts[name]) and parts[name] == defaults[name])):
            del parts[name]
    return {"kind": type(record).__name__, "parts": {name: _encoded(part, arrays) for name, part in parts.items()}}


def _labels(names: list[Any]) -> list[Any]:
    return names if PLAIN_NAMES.issuperset(map(type, names)) else list(map(_label, names))


def _label(name: Any) -> Any:
    name = name.item() if isinstance(name, np.generic) else name
    if isinstance(name, tuple):
        return list(map(_label, name))
    return name if name is None or isinstance(name, bool | int | float | str) else str(name)


def load(path: Any, solution_kinds: dict[str, Any]) -> Any:
    """Read a saved solution, whose class must be one of these."""
    name = name_of(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if any(one.file_size > MOST_SWELLING * one.compress_size + 2**20 for one in archive.infolist()):
                raise ValueError(f"it unpacks to over {MOST_SWELLING} times its size")
            index = json.loads(_array(archive, "index").tobytes())
            if index["format"] != FORMAT or index["version"] != VERSION:
                raise ValueError(f"it is version {index['version']!r:.20}, and this release reads up to {VERSION}")
            solution = _decoded(index["solution"], archive, PARTS | KINDS | solution_kinds)
        problems.require_problem(solution.problem)
        if hasattr(problem := solution.problem, "tail") and not (
            solution.flow.shape[-1] == problem.num_arcs and problem.num_nodes in (None, solution.prices.shape[-1])
        ):
            raise ValueError("its answer does not fit its problem")
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}") from None
    except (
        zipfile.BadZipFile, zlib.error, ValueError, LookupError, TypeError, AttributeError, EOFError, RuntimeError,
        MemoryError, OverflowError,
    ) as error:  # fmt: skip
        raise InputError(f"{name}: it is no saved solution, or it is damaged ({error})") from None
    return solution


def _array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    with archive.open(f"{key}.npy") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        if file.read(1):  # reading to the end also has the checksum tested
            raise ValueError(f"{key} is too long")
    return array


def _decoded(value: Any, archive: zipfile.ZipFile, kinds: dict[str, Any]) -> Any:
    if isinstance(value, list) and PLAIN_NAMES.issuperset(map(type, value)):
        return tuple(value)
    if not isinstance(value, dict):
        return tuple(_decoded(part, archive, kinds) for part in value) if isinstance(value, list) else value
    kind, parts = value["kind"], {name: _decoded(part, archive, kinds) for name, part in value["parts"].items()}
    if kind == "array":
        array = _array(archive, parts["key"])
        return array if array.ndim else np.broadcast_to(array, parts["shape"])
    if kind == "sparse":
        from scipy.sparse import coo_array

        return coo_array((parts["data"], (parts["row"], parts["col"])), parts["shape"]).asformat(parts["format"])
    if kind == "scattered":
        return Scattered(parts["matrix"].tocsr())
    if kind == "entropic":
        return _entropic(**parts)
    return parts if kind == "dict" else as_objects(parts["names"]) if kind == "labels" else kinds[kind](**parts)


def _entropic(
    x: np.ndarray, y: np.ndarray, metric: tuple[float, float], potentials: tuple[np.ndarray, ...], weight: float
) -> Entropic:
    """Make an entropic plan on the host. Its sweeps check no bounds, so the arrays are checked here."""
    from simdflow.kernels.numba.distances import Distances

    cloud = clouds.checked(costs.PointCloud(x, y, metric[0]))
    is_sound = [one.shape for one in potentials] == [(count,) for count in cloud.shape] and min(*metric, weight) > 0
    if not (is_sound and all(np.isfinite(one).all() for one in potentials)):
        raise ValueError("its plan does not fit its points")
    return Entropic(
        Distances(cloud.x, cloud.y, Metric(*metric)), float(weight), *(one.astype(float) for one in potentials)
    )
