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
        _require_factor(self.factor)


@dataclass(frozen=True, kw_only=True)
class NetworkSimplex:
    """The primal network simplex method. Each pivot takes the best of `block_size` arcs: by default, √arcs."""

    name: ClassVar[str] = "network_simplex"
    block_size: int | None = None

    def __post_init__(self) -> None:
        if self.block_size is not None:
            require_count("block_size", self.block_size, 1)


AUCTION_ORDERS = ("gauss_seidel", "block", "hybrid", "asynchronous", "jacobi")


@dataclass(frozen=True, kw_only=True)
class Auction:
    """The auction with ε-scaling, for assignment.

    `order` is one of AUCTION_ORDERS: by default "gauss_seidel" on the Numba back end, and "jacobi" elsewhere. In
    the other orders, `width` bids are made at once. Each phase divides ε by `factor`. `seed` sets the delays of
    the asynchronous order.
    """

    name: ClassVar[str] = "auction"
    order: str | None = None
    factor: int | None = None
    width: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require(self.order in (None, *AUCTION_ORDERS), "order", self.order, f"one of {', '.join(AUCTION_ORDERS)}")
        _require_factor(self.factor)
        if self.width is not None:
            require_count("width", self.width, 1)
        require_count("seed", self.seed, 0, 2**63 - 1)


@dataclass(frozen=True, kw_only=True)
class ShortestPath:
    """Shortest augmenting paths, for assignment."""

    name: ClassVar[str] = "shortest_path"


def _require_factor(factor: int | None) -> None:
    valid = factor is None or (type(factor) is int and factor in [2**k for k in range(1, 11)])
    require(valid, "factor", factor, "a power of two from 2 to 1024")
