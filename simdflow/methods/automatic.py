"""The rule behind `method="auto"`."""

from typing import NamedTuple

from simdflow.kernels import HOST_BACKENDS
from simdflow.methods.bulk.row_action_first import CoarseFirst, FirstTry
from simdflow.methods.table import Form, resolve

SIMPLEX_NODES = 2000
DEVICE_PATHS_LINES = 256


class Shape(NamedTuple):
    """All that the rule reads, besides the kind of problem and the back end."""

    nodes: int
    scales: bool
    """Whether the costs are entropic."""
    is_traced: bool


def choose(kind: str, backend: str, shape: Shape) -> tuple[Form, ...]:
    """The methods to try, each from the prices of the last, until one has a proof.

    Min-cost flow: quadratic costs go to `alternating_step`, and linear ones to `epsilon_relaxation`. On the Numba
    back end, a linear problem of up to 2,000 nodes goes straight to `network_simplex`. On the CPU that method also
    finishes every other linear problem, so that the answer is a vertex.

    Transport and balancing: entropic costs go to `row_action` for as long as it is quick, and then to
    `dual_newton`, which takes the quadratic ones too. Linear costs are solved on the host as a flow is, on a
    shortlist that `row_action` picks if the problem is large; under a trace they go to `pmd`.
    """
    if kind == "quadratic":
        return (resolve("alternating_step", kind, backend),)
    if kind == "max flow":
        return (resolve("epsilon_relaxation", kind, backend),)
    if kind == "linear":
        small = backend == "numba" and shape.nodes <= SIMPLEX_NODES
        return (resolve("network_simplex" if small else "epsilon_relaxation", kind, backend),)
    if kind == "linear transport":
        if shape.is_traced:
            return (resolve("pmd", kind, backend),)
        return (resolve("network_simplex" if shape.nodes <= SIMPLEX_NODES else "epsilon_relaxation", kind, "numba"),)
    newton = resolve("dual_newton", kind, backend)
    return (
        (
            resolve("row_action", kind, backend)._replace(settings=CoarseFirst() if backend == "numba" else FirstTry()),
            newton,
        )
        if shape.scales
        else (newton,)
    )


def choose_for_assignment(kind: str, backend: str, shape: tuple[int, ...]) -> Form | None:
    """On a device: `shortest_path` for dense matrices of up to 256 lines, and `auction` for the rest.

    On the CPU it is None, which stands for `shortest_path` while its paths are short, and then for `auction`, which
    `shortest_path` finishes.
    """
    if backend in HOST_BACKENDS:
        return None
    is_small = kind == "assignment" and min(shape[-2:]) <= DEVICE_PATHS_LINES
    return resolve("shortest_path" if is_small else "auction", kind, backend)
