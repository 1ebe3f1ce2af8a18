"""The rule behind `method="auto"`."""

from simdflow.kernels import HOST_BACKENDS
from simdflow.methods.table import Form, resolve

SIMPLEX_NODES = 2000
DEVICE_PATHS_LINES = 256


def choose(costs: str, backend: str, num_nodes: int) -> Form:
    """Quadratic costs go to `alternating_step`, and linear ones to `epsilon_relaxation`.

    On the Numba back end, a linear problem of up to 2,000 nodes goes straight to `network_simplex`. On the CPU
    that method also finishes every other linear problem, so that the answer is a vertex.
    """
    if costs == "quadratic":
        return resolve("alternating_step", costs, backend)
    small = backend == "numba" and num_nodes <= SIMPLEX_NODES
    return resolve("network_simplex" if small else "epsilon_relaxation", costs, backend)


def choose_for_assignment(kind: str, backend: str, shape: tuple[int, ...]) -> Form | None:
    """On a device: `shortest_path` for dense matrices of up to 256 lines, and `auction` for the rest.

    On the CPU it is None, which stands for `shortest_path` while its paths are short, and then for `auction`, which
    `shortest_path` finishes.
    """
    if backend in HOST_BACKENDS:
        return None
    is_small = kind == "assignment" and min(shape[-2:]) <= DEVICE_PATHS_LINES
    return resolve("shortest_path" if is_small else "auction", kind, backend)
