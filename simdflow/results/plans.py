"""The solution of a transport or balancing problem."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from simdflow.arrays import Array, is_tensor, is_traced, library, to_host, working_on
from simdflow.kernels.computed import Computed, MemberPlans, Scattered
from simdflow.problems.clouds import is_cloud
from simdflow.problems.families import is_absent
from simdflow.problems.sparse import Pattern, format_of, is_sparse
from simdflow.results import applying
from simdflow.results.solutions import Coupling, Solution


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Solution, Coupling):
    """The solution of a transport or balancing problem.

    Its `flow` is the plan of a dense problem. For a sparse one, it holds the plan's entries in row order.
    """

    @functools.cached_property
    def plan(self) -> Any:
        """The transport plan: dense, or with the pattern and the format of a sparse input, which traced is a BCOO.

        The exact plan between two NumPy clouds is SciPy sparse. The size of a problem never changes the plan's type.
        """
        problem = self.as_solved
        table = getattr(problem, problem.CELLS[0])
        is_on_host = is_cloud(table) and library(*problem.arrays()) == "numpy" and not is_tensor(self.prices)
        if is_on_host and self.prices.ndim == 1 and not is_traced(self.prices) and is_absent(problem.entropy):
            from scipy.sparse import csr_array

            flow = self.flow if self.outcome is None else self.outcome.flow  # A small `flow` is made dense when read.
            return flow.matrix if isinstance(flow, Scattered) else csr_array(to_host(self.flow))
        if isinstance(self.flow, Computed | MemberPlans):
            return applying.whole_plan(self)
        if not is_sparse(table := table if problem.batch_shape else problem.table):
            return self.flow
        rows, columns, _ = Pattern.of(table)
        if is_traced(self.flow) or (self.flow.ndim > 1 and library(self.flow) == "jax"):
            import jax.numpy as jnp
            from jax.experimental.sparse import BCOO

            cells = jnp.broadcast_to(jnp.stack([rows, columns], axis=1), (*self.flow.shape, 2))
            return BCOO((self.flow, cells), shape=(*self.flow.shape[:-1], *table.shape))
        import scipy.sparse

        kind = scipy.sparse.coo_matrix if scipy.sparse.isspmatrix(table) else scipy.sparse.coo_array
        plans = np.empty(self.flow.shape[:-1], object)
        for member in np.ndindex(plans.shape):
            plans[member] = kind((to_host(self.flow[member]), (rows, columns)), table.shape).asformat(format_of(table))
        return plans[()]

    @property
    def potentials(self) -> tuple[Array, Array]:
        """The dual variables `u, v`. On a route strictly between its bounds, ``u[i] + v[j]`` is the marginal cost."""
        with contextlib.nullcontext() if is_traced(self.prices) else working_on(self.prices):
            rows = self.flow.shape[-2] if self.problem is None else self.as_solved.num_origins
            return self.prices[..., :rows], 0 - self.prices[..., rows:]
