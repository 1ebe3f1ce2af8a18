"""How arrays are cut among a mesh's devices, and how they enter and leave its programs.

Arrays by node are on every device. Longer vectors, and the rows of a matrix, are cut into one chunk for each device.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from simdflow.errors import InputError
from simdflow.kernels.jax.backend import JaxBackend
from simdflow.kernels.layouts import index_dtype

AXIS = "arcs"
CUT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Padded:
    """A sharded array on its way into a program, or out. Only inside one may its length not divide by the devices."""

    values: Array
    length: int = dataclasses.field(metadata={"static": True})


def _cut_axis(ndim: int) -> int:
    return max(ndim - 2, 0)


def _spec(ndim: int) -> PartitionSpec:
    return PartitionSpec(*[None] * _cut_axis(ndim), AXIS)


def padded_to(array: Array, length: int, value: Any = 0) -> Array:
    axis = _cut_axis(array.ndim)
    if array.shape[axis] == length:
        return array
    padded = jnp.pad(array, [(0, (length - size) * (k == axis)) for k, size in enumerate(array.shape)])
    # Where one sharded array is padded with two values, XLA gives both the same. So only zeros are padded.
    is_real = jax.lax.broadcasted_iota(index_dtype(length), padded.shape, axis) < array.shape[axis]
    return jnp.where(is_real, padded, value).astype(array.dtype) if value else padded


@dataclasses.dataclass(frozen=True)
class Sharding(JaxBackend):
    mesh: Mesh
    nodes: int

    @classmethod
    def of(cls, mesh: Any, nodes: int) -> Self:
        """All of the mesh's axes count as one."""
        if not isinstance(mesh, Mesh):
            raise InputError(f"mesh: expected a jax.sharding.Mesh, not {type(mesh).__name__}")
        return cls(Mesh(mesh.devices.ravel(), (AXIS,)), nodes)

    @property
    def everywhere(self) -> NamedSharding:
        return NamedSharding(self.mesh, WHOLE)

    @contextlib.contextmanager
    def scope(self, arrays: Sequence[Array]) -> Iterator[None]:
        with jax.enable_x64(self.float_type(np.dtype(np.float64), arrays) == np.float64), np.errstate(all="ignore"):
            yield

    def greatest(self, values: Array) -> int:
        return int(np.asarray(jax.jit(jnp.max, out_shardings=self.everywhere)(values)))

    def _is_cut(self, shape: tuple[int, ...]) -> bool:
        return all(shape) and (len(shape) > 1 or (len(shape) == 1 and shape[0] > self.nodes + 2))

    def _chunk(self, length: int) -> int:
        return max(-(-length // self.mesh.size), 1)

    def _run(self, function: Callable[..., Any], arrays: list[Array], out: Any, *shared: Any) -> Any:
        """The function gets a chunk of each of the arrays, and then all of what is `shared`."""
        specs = (*(_spec(array.ndim) for array in arrays), *[WHOLE] * len(shared))
        return jax.shard_map(function, mesh=self.mesh, in_specs=specs, out_specs=out, check_vma=False)(*arrays, *shared)

    def placed(self, tree: Any) -> Any:
        def placed(array: Any) -> Any:
            if type(array) is not np.ndarray:
                return array
            if not self._is_cut(array.shape):
                return jax.make_array_from_callback(array.shape, self.everywhere, array.__getitem__)
            axis = _cut_axis(array.ndim)
            chunk = self._chunk(array.shape[axis])

            def piece(index: tuple[slice, ...]) -> np.ndarray:
                part = array[index]
                return np.pad(part, [(0, (chunk - size) * (k == axis)) for k, size in enumerate(part.shape)])

            shape = tuple(chunk * self.mesh.size if k == axis else size for k, size in enumerate(array.shape))
            values = jax.make_array_from_callback(shape, NamedSharding(self.mesh, _spec(array.ndim)), piece)
            return Padded(values, array.shape[axis])

        return jax.tree.map(placed, tree)

    def opened(self, tree: Any) -> Any:
        def opened(one: Any) -> Any:
            if type(one) is Padded:
                one = jax.lax.slice_in_dim(one.values, 0, one.length, axis=_cut_axis(one.values.ndim))
            if self._is_cut(np.shape(one)):
                return jax.lax.with_sharding_constraint(one, NamedSharding(self.mesh, _spec(one.ndim)))
            return one

        return jax.tree.map(opened, tree, is_leaf=lambda one: type(one) is Padded)

    def closed(self, tree: Any) -> Any:
        def closed(one: Array) -> Any:
            if not self._is_cut(np.shape(one)):
                return one
            length = one.shape[_cut_axis(one.ndim)]
            return Padded(self.opened(padded_to(one, self._chunk(length) * self.mesh.size)), length)

        return jax.tree.map(closed, tree)

    def collected(self, tree: Any, to_host: bool) -> Any:
        """JAX cannot cut an array unevenly, and would copy it to every device. So such a one goes to the host."""

        def collected(one: Any) -> Array:
            if type(one) is not Padded:
                return one
            is_even = one.values.shape[_cut_axis(one.values.ndim)] == one.length
            return one.values if is_even and not to_host else self._on_host(one.values)[: one.length]

        return jax.tree.map(collected, tree, is_leaf=lambda one: type(one) is Padded)

    def _on_host(self, values: Array) -> np.ndarray:
        """The whole array, on the host of every process.

        Other processes' chunks pass through the devices one at a time.
        """
        if values.is_fully_addressable:
            return np.asarray(values)
        return np.concatenate([np.asarray(_chunk_of(self, values, owner)) for owner in range(self.mesh.size)])


@functools.partial(jax.jit, static_argnums=0)
def _chunk_of(ops: Sharding, values: Array, owner: Array) -> Array:
    def local(own: Array, owner: Array) -> Array:
        return jax.lax.psum(jnp.where(jax.lax.axis_index(AXIS) == owner, own, 0), AXIS)

    return ops._run(local, [values], WHOLE, owner)
