"""Settings of the methods that have a serial form. They load no compiled code."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

from simdflow.problems.inputs import require, require_count, take_scalars
from simdflow.problems.trees import joins_jax, register_with_jax


class Settings(Protocol):
    """Those of a serial method, or a bulk method itself."""

    name: ClassVar[str]


Choice: TypeAlias = str | Settings | None
"""A method as the caller names it. None leaves it to the automatic rule."""


class _AlsoInBulk:
    """The settings of a method that has a bulk form too. They are all static, so under JAX their pytree has no leaf."""

    def __init_subclass__(cls) -> None:
        joins_jax(cls, None)

    def __post_init__(self) -> None:
        register_with_jax()
        take_scalars(self)


@dataclass(frozen=True, kw_only=True)
class EpsilonRelaxation(_AlsoInBulk):
    """Bertsekas's ε-relaxation with ε-scaling, for linear and convex costs. It is also known as cost scaling.

    Parameters
    ----------
    order : str, optional
        "jacobi", in which all nodes act at once; "gauss_seidel", the tuned serial order; or for max flow
        "highest_label". The default is serial on the Numba back end, and Jacobi elsewhere.
    factor : int, optional
        Each phase divides ε by this, which is a power of two from 2 to 1024.
    direction : str
        Which way prices move in the Gauss-Seidel order: "up", "down", or "alternate" from phase to phase.
    """

    name: ClassVar[str] = "epsilon_relaxation"
    order: str | None = None
    factor: int | None = None
    direction: str = "up"

    def __post_init__(self) -> None:
        super().__post_init__()
        orders = (None, "jacobi", "gauss_seidel", "highest_label")
        require(self.order in orders, "order", self.order, '"jacobi", "gauss_seidel" or "highest_label"')
        _require_factor(self.factor)
        require(self.direction in ("up", "down", "alternate"), "direction", self.direction, "up, down or alternate")
        may_fall = self.order in (None, "gauss_seidel")
        require(may_fall or self.direction == "up", "direction", self.direction, f"up in the {self.order} order")


@dataclass(frozen=True, kw_only=True)
class AuctionPath:
    """The auction/sequential shortest path method, with ε-scaling.

    Parameters
    ----------
    factor : int, optional
        Each phase divides ε by this, which is a power of two from 2 to 1024.
    """

    name: ClassVar[str] = "auction_path"
    factor: int | None = None

    def __post_init__(self) -> None:
        take_scalars(self)
        _require_factor(self.factor)


@dataclass(frozen=True, kw_only=True)
class Relax:
    """Bertsekas and Tseng's relaxation method, as in RELAX-IV, for linear costs.

    Parameters
    ----------
    auction_phases : int
        A cold start takes its prices from so many phases of `AuctionPath`. It may be 0.
    """

    name: ClassVar[str] = "relax"
    auction_phases: int = 1

    def __post_init__(self) -> None:
        take_scalars(self)
        require_count("auction_phases", self.auction_phases, 0, 64)


@dataclass(frozen=True, kw_only=True)
class NetworkSimplex:
    """The primal network simplex method, for linear costs with or without gains.

    Parameters
    ----------
    block_size : int, optional
        Each pivot takes the best of so many arcs. By default that is the square root of their number.
    """

    name: ClassVar[str] = "network_simplex"
    block_size: int | None = None

    def __post_init__(self) -> None:
        take_scalars(self)
        if self.block_size is not None:
            require_count("block_size", self.block_size, 1)


@dataclass(frozen=True, kw_only=True)
class SearchTrees:
    """Boykov and Kolmogorov's method for max flow. It suits networks in which most nodes have an arc to a terminal."""

    name: ClassVar[str] = "search_trees"


@dataclass(frozen=True, kw_only=True)
class PrimalNewton:
    """The active-set truncated Newton method, for convex costs. The simplex method finds its first feasible flow."""

    name: ClassVar[str] = "primal_newton"


AUCTION_ORDERS = ("gauss_seidel", "block", "hybrid", "asynchronous", "jacobi")


@dataclass(frozen=True, kw_only=True)
class Auction(_AlsoInBulk):
    """The auction with ε-scaling, for assignment and linear transport.

    Parameters
    ----------
    order : str, optional
        "gauss_seidel", "block", "hybrid", "asynchronous" or "jacobi". The default is the first on the Numba back end,
        and the last elsewhere.
    factor : int, optional
        Each phase divides ε by this, which is a power of two from 2 to 1024.
    width : int, optional
        How many bids are made at once, in any order but Gauss-Seidel.
    seed : int
        It sets the delays of the asynchronous order.
    """

    name: ClassVar[str] = "auction"
    order: str | None = None
    factor: int | None = None
    width: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.order in (None, *AUCTION_ORDERS), "order", self.order, f"one of {', '.join(AUCTION_ORDERS)}")
        _require_factor(self.factor)
        if self.width is not None:
            require_count("width", self.width, 1)
        require_count("seed", self.seed, 0, 2**63 - 1)


@dataclass(frozen=True, kw_only=True)
class ShortestPath(_AlsoInBulk):
    """Shortest augmenting paths, for assignment and for linear flows.

    Parameters
    ----------
    paths : int
        On a network, how many searches are under way at once.
    asynchronous : bool
        If false, those searches start from the same prices. If true, they end in a random order.
    seed : int
        It sets that order.
    """

    name: ClassVar[str] = "shortest_path"
    paths: int = 1
    asynchronous: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("paths", self.paths, 1, 64)
        require(isinstance(self.asynchronous, bool), "asynchronous", self.asynchronous, "True or False")
        require_count("seed", self.seed, 0, 2**63 - 1)


@dataclass(frozen=True)
class ManyTrees:
    """For the automatic rule: the Hungarian method, with shortest paths from all waiting rows at once."""

    name: ClassVar[str] = "shortest_path"


@dataclass(frozen=True)
class SmallTransport:
    """For the automatic rule: the simplex method or Sinkhorn's on a small dense matrix, in one compiled call."""


@dataclass(frozen=True)
class SmallBalance:
    """For the automatic rule: RAS on a small dense table, in one compiled call."""


@dataclass(frozen=True)
class SmallFlow:
    """For the automatic rule: the simplex method or Newton's on a small network, in one compiled call."""


@dataclass(frozen=True)
class SmallCut:
    """For the automatic rule: shortest augmenting paths for a small max flow, in one compiled call."""


@dataclass(frozen=True)
class AsOneNetwork:
    """For a batch: the plan of the union of its members' networks."""


@dataclass(frozen=True)
class NorthWestCorner:
    """For the automatic rule: the north-west corner rule, which is optimal between points on a line."""


@dataclass(frozen=True)
class CloudSinkhorn:
    """For the automatic rule: Sinkhorn's method between large clouds, by fused sweeps or along a lattice's axes."""


@dataclass(frozen=True)
class Multiscale:
    """For the automatic rule: exact transport between large clouds, from coarse boxes to single points."""


@dataclass(frozen=True)
class ListedRoutes:
    """For the automatic rule: column generation on a dense table with `Soft` amounts and no entropy."""


@dataclass(frozen=True)
class AlgorithmB:
    """Dial's method for a traffic equilibrium, which keeps each origin's flow on a bush."""

    name: ClassVar[str] = "algorithm_b"


def _require_factor(factor: int | None) -> None:
    valid = factor is None or (type(factor) is int and factor in [2**k for k in range(1, 11)])
    require(valid, "factor", factor, "a power of two from 2 to 1024")
