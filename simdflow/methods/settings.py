"""Settings of the methods that have a serial form. They load no compiled code."""

from dataclasses import dataclass
from typing import ClassVar

from simdflow.problems.inputs import require, require_count


@dataclass(frozen=True, kw_only=True)
class EpsilonRelaxation:
    """ε-relaxation with ε-scaling, for linear costs.

    `order` is "jacobi", in which all nodes act at once, or "gauss_seidel", the tuned serial order. The default
    is the serial order on the Numba back end, and Jacobi elsewhere. Each phase divides ε by `factor`.
    """

    name: ClassVar[str] = "epsilon_relaxation"
    order: str | None = None
    factor: int | None = None

    def __post_init__(self) -> None:
        require(self.order in (None, "jacobi", "gauss_seidel"), "order", self.order, '"jacobi" or "gauss_seidel"')
        valid = self.factor is None or (type(self.factor) is int and self.factor in [2**k for k in range(1, 11)])
        require(valid, "factor", self.factor, "a power of two from 2 to 1024")


@dataclass(frozen=True, kw_only=True)
class NetworkSimplex:
    """The primal network simplex method. Each pivot takes the best of `block_size` arcs: by default, √arcs."""

    name: ClassVar[str] = "network_simplex"
    block_size: int | None = None

    def __post_init__(self) -> None:
        if self.block_size is not None:
            require_count("block_size", self.block_size, 1)
