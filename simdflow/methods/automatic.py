"""The rule behind `method="auto"`."""

from simdflow.methods.table import Form, resolve

SIMPLEX_NODES = 2000


def choose(costs: str, backend: str, num_nodes: int) -> Form:
    """Quadratic costs go to `alternating_step`, and linear ones to `epsilon_relaxation`.

    On the Numba back end, a linear problem of up to 2,000 nodes goes straight to `network_simplex`. On the CPU
    that method also finishes every other linear problem, so that the answer is a vertex.
    """
    if costs == "quadratic":
        return resolve("alternating_step", costs, backend)
    small = backend == "numba" and num_nodes <= SIMPLEX_NODES
    return resolve("network_simplex" if small else "epsilon_relaxation", costs, backend)
