"""The base class of the back ends: the sweeps, with computed matrices and Laplacian systems built on them."""

import math
from typing import Any

from simdflow.arrays import Array, Operand
from simdflow.kernels import blocks, laplacian, multilevel
from simdflow.kernels.layouts import Layout
from simdflow.kernels.sweeps import Sweeps


class Backend(Sweeps):
    """Array operations on one kind of device.

    A bulk method gets one as ``work.ops``, and `simdflow.kernels.backend` returns one by name. A method uses its sweeps
    `map`, `total`, `to_nodes`, `reduce` and `scan`, and the segmented primitives. docs/writing-methods.md lists them.

    Attributes
    ----------
    name : str
        "numba", "numpy", "jax" or "cupy".
    xp : module
        The array library, for the little arithmetic that is not a sweep.
    """

    _in_parts: Any = blocks

    def scattered(self, tail: Any, arcs: Array, flow: Array) -> Any:
        """Expand a flow on some arcs to all the arcs with these tails. A computed matrix's flow stays a list."""
        if getattr(tail, "is_computed", False):
            return self._in_parts.Listed(self.local, arcs, flow, tail.shape)
        return self.spread(math.prod(tail.shape), arcs, flow).reshape(tail.shape)

    def preconditioned(
        self, layout: Layout, weight: Array, ground: Array, gain: Operand, last: Any = None
    ) -> laplacian.Preconditioned:
        """Build the Laplacian of a list of arcs, with `ground` on its diagonal, and its multilevel preconditioner.

        `last` is the system of the step before, on the same arcs. A back end may reuse its pattern and its memory.
        """
        return laplacian.Preconditioned(weight, ground, multilevel.hierarchy_of(self, layout, weight, ground, gain))

    def solve_laplacian(
        self, system: laplacian.System, iterate: laplacian.Iterate, may_factor: bool
    ) -> laplacian.Iterate:
        """Take some steps of conjugate gradients on a Laplacian system.

        The diagonal preconditions them. With `may_factor`, a large system gets a stronger preconditioner.
        """
        is_large = isinstance(system.layout, Layout) and system.diagonal.shape[0] > multilevel.FEWEST_NODES
        return laplacian.iterated(self, system, iterate, may_factor and is_large)
