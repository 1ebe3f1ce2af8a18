"""The plan: which methods run, in what order, and where. No other code chooses a method or a fallback."""

import math
from typing import Any, Literal, NamedTuple

from simdflow import kernels, thresholds, tunables
from simdflow.answers import LIMIT, OPTIMAL, UNBOUNDED
from simdflow.costs.quadratic import Linear, Quadratic
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.methods import table
from simdflow.methods.bulk import column_generation
from simdflow.methods.bulk.alternating_step import AlternatingStep
from simdflow.methods.bulk.column_generation import ColumnGeneration
from simdflow.methods.bulk.commodity_step import CommodityStep
from simdflow.methods.bulk.dual_newton import DualNewton
from simdflow.methods.bulk.epsilon_relaxation import fits_in_int64
from simdflow.methods.bulk.interior_point import InteriorPoint
from simdflow.methods.bulk.least_max_flow import LeastMaxFlow
from simdflow.methods.bulk.near_optimum import NearOptimum
from simdflow.methods.bulk.pmd import Pmd
from simdflow.methods.bulk.row_action import RowAction, Tuning
from simdflow.methods.bulk.scenario_step import ScenarioStep
from simdflow.methods.protocol import BulkMethod
from simdflow.methods.serial.commodities.barrier import CommodityBarrier
from simdflow.methods.serial.commodities.path_generation import PathGeneration
from simdflow.methods.serial.convex.stepped import ActiveSet
from simdflow.methods.serial.scenarios.barrier import ScenarioBarrier
from simdflow.methods.serial.sparse_sinkhorn import SparseSinkhorn
from simdflow.methods.settings import (
    AlgorithmB,
    AsOneNetwork,
    Auction,
    Choice,
    CloudSinkhorn,
    EpsilonRelaxation,
    ListedRoutes,
    ManyTrees,
    Multiscale,
    NetworkSimplex,
    NorthWestCorner,
    SearchTrees,
    Settings,
    ShortestPath,
    SmallBalance,
    SmallCut,
    SmallFlow,
    SmallTransport,
)
from simdflow.methods.table import FLOWS, GAINS, TRANSPORTS, Form
from simdflow.models.network import Network, is_oblong, needs_column_generation
from simdflow.options import Options
from simdflow.problems import clouds
from simdflow.problems.families import is_absent
from simdflow.problems.inputs import is_being_traced
from simdflow.sites import Site, is_left_to_host
from simdflow.solver import traits


class Stage(NamedTuple):
    """One method's part in a solve."""

    method: Any
    """A `BulkMethod`, the settings of a serial method, or a `Race`."""
    goal: Literal["sample", "warm_start", "feasibility", "attempt", "tolerance", "exact", "vertex"] = "tolerance"
    """A "sample" solves a few of an oblong matrix's lines, to give a warm start. An "attempt" may give up early."""
    start: Literal["prices", "flow", "kept", "cold"] = "prices"
    """What it takes from the last answer. With "kept" it takes what a feasibility stage or a warm start left."""
    takes_over: tuple[int, ...] = (LIMIT,)
    """The statuses of the last answer after which it runs."""
    repairs_round_off: bool = False
    """Whether it also runs where round-off has put flow on very costly arcs."""
    on_host: bool = False
    """Whether a bulk method's data are copied to the host for it, as a serial method's always are."""
    caps_costs: bool = False
    """Whether it lowers the costs that are far above any that the last answer paid. It runs only if there are some."""
    steps: float = math.inf
    finisher: Settings | None = None
    """It takes over from a serial method that is slow, on that method's own copy of the data."""
    stragglers: int = 0
    """How many bidders an auction on a device leaves to the next stage."""

    @property
    def is_bulk(self) -> bool:
        """Whether the driver runs it on the whole network. One with a finisher runs on column generation's lists."""
        return isinstance(self.method, BulkMethod) and self.finisher is None

    @property
    def needs_list(self) -> bool:
        """Whether a transport problem must be turned into a list of arcs."""
        return self.is_bulk and not self.method.takes_any_network


class Race(NamedTuple):
    """Two plans that run side by side. The one that ends with less counted work gives the answer."""

    entrants: tuple[tuple[Stage, ...], tuple[Stage, ...]]
    head_start: float
    """The work that the first does alone, so that a quick solve needs no second thread."""


class Request(NamedTuple):
    """What the plan reads besides the network and the back end."""

    kind: str
    method: Choice = None
    """None leaves the choice to the automatic rule."""
    is_traced: bool = False
    has_prices: bool = False
    has_flow: bool = False
    """Whether the start holds a flow for these arcs."""
    limits_iterations: bool = False
    has_free_arcs: bool = False
    """Whether a transport problem's arcs have no bounds but 0, and its cost cannot fall without end."""
    is_double: bool = False
    """Whether the caller's floats are all float64."""
    has_fallback: bool = True


SIMPLEX = (Stage(NetworkSimplex(), "vertex", "kept"),)
SCALING = (Stage(EpsilonRelaxation(order="gauss_seidel"), "vertex", "kept", finisher=NetworkSimplex()),)
INTERIOR = (Stage(NearOptimum(), "warm_start"), *SIMPLEX)
PATHS = (Stage(ShortestPath()), Stage(ShortestPath(), start="cold"))
"""A warm start can leave prices so large that they lose digits. Paths from no prices keep them least."""


SMALL = {
    "MinCostFlow": (traits.is_small_flow, Stage(SmallFlow(), "attempt")),
    "MaxFlow": (traits.is_small_cut, Stage(SmallCut(), "attempt")),
    "Transport": (traits.is_small_transport, Stage(SmallTransport(), "attempt")),
    "Balance": (traits.is_small_balance, Stage(SmallBalance(), "attempt")),
}
"""By kind of problem: the test of whether one compiled call is quickest, and that call."""


def first_stages(problem: Any, options: Options) -> tuple[Stage, ...]:
    """Choose the solver that uses a problem's smallness or structure, if one may go before any other."""
    if options.rows or problem.needs_expansion:
        return ()
    is_small, stage = SMALL.get(type(problem).__name__, (None, None))
    is_on_host = is_left_to_host(problem, options)
    # The compiled call looks at no limit, but a batch looks at the clock between its members.
    is_unlimited = options.max_iterations is None and (options.time_limit is None or problem.batch_shape)
    if is_small and stage and is_on_host and is_unlimited and is_small(problem, options):
        return (stage,)
    # Sorting looks at no limit. Under one, a batch's members are taken in turn, so that some of them are solved.
    is_timed = options.time_limit is not None if problem.batch_shape else options.time_limit == 0
    is_limited = options.max_iterations is not None or is_timed
    by_sorting = (Stage(NorthWestCorner(), "attempt"),) * (is_on_host and not is_limited and traits.is_line(problem))
    if problem.batch_shape:
        return by_sorting + (Stage(AsOneNetwork(), "attempt"),) * _is_worth_joining(problem, options)
    if is_on_host and traits.is_large_soft_table(problem):
        return (Stage(ListedRoutes(), "attempt"),)
    cloud: Any = getattr(problem, "cost", None)
    if problem.MODEL != "network" or not clouds.is_cloud(cloud):
        return ()
    return by_sorting + _for_large_cloud(problem, options)


def _for_large_cloud(problem: Any, options: Options) -> tuple[Stage, ...]:
    """Choose the solver that keeps nothing for each pair of points, if the solve is eager and on one device."""
    site = Site.of(problem, options)
    ops = site.ops
    if site.is_program or not clouds.is_large(problem.cost, ops) or traits.needs_every_route(problem):
        return ()
    if is_absent(problem.entropy):
        # On JAX the reduction for points first puts them on the device, in 64 bits.
        is_placed = not ops.can_trace or problem.derived_from is not None
        is_matched = options.is_automatic and ops.is_host and traits.suits_stored_matching(problem)
        return (
            (Stage(Multiscale(), "attempt"),) if options.named_method is None and is_placed and not is_matched else ()
        )
    if options.named_method not in (None, RowAction.name) or ops.can_trace or (ops.is_host and not ops.favours_serial):
        return ()
    is_stored = ops.is_host and options.named_method is None and traits.suits_stored_kernel(problem)
    return () if is_stored else (Stage(CloudSinkhorn(), "attempt"),)


def _is_worth_joining(problem: Any, options: Options) -> bool:
    """Tell whether a batch is solved as one network. Steps and progress are by member, and JAX has `vmap`.

    Under a time limit the host takes the members in turn, so that some of them are solved.
    """
    is_free = options.max_iterations is None and not options.progress
    if problem.MODEL != "network" or not is_free or math.prod(problem.batch_shape) < 2:
        return False
    ops = Site.of(problem, options).ops
    if ops.can_trace or (ops.is_host and not (options.is_automatic and options.time_limit is None)):
        return False
    arcs = traits.arcs_of_member(problem)
    is_small = arcs <= (thresholds.JOINED_ARCS_ON_HOST if ops.is_host else thresholds.JOINED_ARCS_ON_DEVICE)
    return is_small and arcs * math.prod(problem.batch_shape) <= thresholds.UNION_ARCS


def for_network(ops: Backend, network: Network, request: Request, is_exact: bool = False) -> tuple[Stage, ...]:
    """Plan the solve of a network. `is_exact` says that the data are linear and whole, so an exact optimum is due."""
    return as_allowed(_with_all_stages(ops, network, request, is_exact), request.method, request.has_fallback)


def _with_all_stages(ops: Backend, network: Network, request: Request, is_exact: bool) -> tuple[Stage, ...]:
    is_automatic = request.method is None
    is_linear = isinstance(network.curve, Linear)
    if network.penalty is not None:
        row_action = RowAction(tuning=Tuning(starts_in_float32=ops.favours_serial))
        return (Stage(row_action if is_automatic else _named(ops, network, request).settings),)
    if is_automatic and ops.favours_serial and request.kind in ("linear", "linear with gains"):
        return _for_linear_flow(network, request)
    form = _automatic(ops, network, request) if is_automatic else _named(ops, network, request)
    method = table.bulk_method(form)
    if type(method) is InteriorPoint and _generates_columns(network, request):
        method = ColumnGeneration()
    first = _warm_starts(ops, network, request, method) if is_automatic else ()
    if is_automatic and (budget := _steps_before_interior_point(ops, network, request, method)):
        interior, *later = _with_fallbacks(network, request.kind, InteriorPoint())
        return Stage(method, steps=budget), interior._replace(start="cold"), *([] if request.is_traced else later)
    if request.is_traced:
        # With gains no forest makes up for rounding, so in float32 the interior method can stall near the optimum.
        may_stall = is_automatic and request.kind == "linear with gains"
        return *first, Stage(method), *[Stage(AlternatingStep(), start="flow")] * may_stall
    if is_for_cuts(form.settings):
        return (Stage(form.settings, "exact", finisher=table.HIGHEST_LABEL if is_automatic else None),)
    wants_vertex = is_automatic and request.kind != "max flow" and ops.is_host
    if method is None:
        finisher = None if isinstance(form.settings, NetworkSimplex) else NetworkSimplex()
        stage = Stage(form.settings, "vertex" if wants_vertex else "exact", finisher=finisher)
        if is_automatic and finisher is not None and _has_vast_lists(ops, network, request):
            stage = stage._replace(method=InteriorPoint())
        return *first, stage
    if is_linear:
        stage, finish = _with_simplex(ops, network, form, method, is_exact, wants_vertex)
        if request.kind == "max flow" and type(method) is InteriorPoint and (is_exact or request.is_double):
            return stage._replace(method=LeastMaxFlow()), stage._replace(start="cold"), finish
        return *first, stage, finish
    stages = *first, *_with_fallbacks(network, request.kind, method)
    # A start skips the continuation, which a small weight needs unless the prices are very near.
    is_risky = is_automatic and request.has_prices and network.curve.scales
    return *stages, *[Stage(DualNewton(), start="cold")] * is_risky


def as_allowed(stages: tuple[Stage, ...], method: Choice, has_fallback: bool) -> tuple[Stage, ...]:
    """Leave out the stages in which another method would take over from a named one, if the caller wants none."""
    if has_fallback or method is None:
        return stages
    name = method if isinstance(method, str) else method.name
    last = max(place for place, stage in enumerate(stages) if stage.method.name == name)
    return tuple(stage._replace(finisher=None) for stage in stages[: last + 1])


def _for_linear_flow(network: Network, request: Request) -> tuple[Stage, ...]:
    """Race the simplex method against the method whose time depends least on the data. Each ends on a vertex."""
    if network.num_arcs <= thresholds.SIMPLEX_ARCS:
        return SIMPLEX
    degree = network.num_arcs / network.supply.size
    first: tuple[Stage, ...]
    second: tuple[Stage, ...]
    if network.gain is not None:
        rough = Stage(AlternatingStep(), "warm_start", steps=thresholds.WARM_STEPS_WITH_GAINS)
        is_cold_and_dense = not request.has_flow and degree > 2 * thresholds.SPARSE_DEGREE
        first, second = (rough, *SIMPLEX) if is_cold_and_dense else SIMPLEX, INTERIOR
    else:
        # ε-relaxation is slow where prices must travel far: along chains, and across maps.
        has_long_paths = degree <= thresholds.SPARSE_DEGREE or traits.has_great_diameter(network)
        first, second = SIMPLEX, INTERIOR if has_long_paths else SCALING
    an_arc = thresholds.HEAD_START_AN_ARC
    if network.gain is None and traits.moves_units(network):
        # The paths go before the less likely of the two, which takes over if they fall behind.
        if second is SCALING:
            first, second = second, first
        first, second = (Stage(ShortestPath(), "attempt"), *second), first
        an_arc = thresholds.UNITS_HEAD_START_AN_ARC
    return (Stage(Race((first, second), thresholds.HEAD_START + an_arc * network.num_arcs)),)


def _steps_before_interior_point(ops: Backend, network: Network, request: Request, method: BulkMethod | None) -> int:
    """Return the budget of a method that wins only on well curved costs, or 0 for any other."""
    if isinstance(method, DualNewton) and request.kind in ("quadratic", "convex with gains"):
        return thresholds.NEWTON_STEPS if _suits_interior_point(ops, network, request) else 0
    return thresholds.ALTERNATING_STEPS if isinstance(method, AlternatingStep) else 0


def _has_vast_lists(ops: Backend, network: Network, request: Request) -> bool:
    """Tell whether the lists of column generation outgrow the cache. Each price rise then waits for the memory."""
    is_listed = request.kind == "linear transport" and request.has_free_arcs and needs_column_generation(network)
    return is_listed and ops.favours_serial and network.supply.size > thresholds.CACHED_NODES


def _generates_columns(network: Network, request: Request) -> bool:
    """Tell whether column generation pays. With no prices to start from, it takes several times the steps."""
    is_cold = (request.is_traced or request.method is not None) and not request.has_prices
    length = column_generation.length_for(network)
    is_long = network.num_arcs > (max(8 * length, thresholds.COLD_LISTED_ARCS) if is_cold else 3 * length)
    return (
        request.kind == "linear transport" and request.has_free_arcs and (is_long or isinstance(network.cost, Computed))
    )


def _named(ops: Backend, network: Network, request: Request) -> Form:
    is_custom = traits.is_custom(network)  # its rules run as NumPy runs them, on either CPU back end
    form = table.resolve(request.method, request.kind, kernels.backend("numpy") if is_custom and ops.is_host else ops)
    if is_custom and (form.order == "gauss_seidel" or form.name == "auction_path"):
        raise InputError(f"method: serial {form.name} cannot call a Custom cost; bulk methods and primal_newton can")
    is_entropic = getattr(form.settings, "divergence", None) == "entropy"
    if is_entropic and not request.is_traced and (network.lower < 0).any():
        raise InputError('lower: pmd with divergence="entropy" takes no negative bound')
    return form


def _automatic(ops: Backend, network: Network, request: Request) -> Form:
    """Apply the rule behind `method="auto"`, which docs/methods.md gives as a table."""
    kind = request.kind
    nodes = network.supply.shape[0]
    if isinstance(network.curve, Linear) and not ops.is_host:
        return table.resolve("interior_point", kind, ops)
    if kind in ("linear transport", "linear with gains"):
        is_large = (
            kind == "linear transport"
            and nodes > thresholds.SIMPLEX_TRANSPORT_NODES
            and not _starts_close(network, request)
        )
        return table.resolve("epsilon_relaxation" if is_large else "network_simplex", kind, kernels.host())
    if kind == "max flow" and ops.favours_serial:
        name = "search_trees"
    elif kind in ("linear", "max flow"):
        name = "epsilon_relaxation"
    elif kind == "quadratic" and not ops.is_host:
        name = "alternating_step"
    elif kind in ("quadratic", "convex with gains") and ops.is_host and _is_easy(ops, network, request):
        name = "dual_newton"
    elif kind in ("quadratic", "convex", "convex with gains") and _suits_interior_point(ops, network, request):
        name = "interior_point"
    elif kind == "convex with gains" and ops.is_host and network.num_arcs <= thresholds.PRIMAL_ARCS:
        name = "primal_newton"  # it does not mind how gains scale the prices
    elif kind == "convex" and ops.favours_serial and not traits.is_custom(network) and traits.has_short_paths(network):
        name = "epsilon_relaxation"
    elif kind in ("quadratic", "convex", "convex transport", "convex with gains"):
        name = "pmd"
    else:
        name = "row_action" if isinstance(network.cost, Computed) else "dual_newton"
    return table.resolve(name, kind, ops)


def _warm_starts(ops: Backend, network: Network, request: Request, method: BulkMethod | None) -> tuple[Stage, ...]:
    """Choose the stages that the automatic rule runs before its main method."""
    kind = request.kind
    is_listed = isinstance(method, ColumnGeneration)
    # A sweep costs a device far less than the Newton steps that finer prices save.
    approach = Tuning(patience=24, first_weight=1 / 250, last_weight=1e-4 if is_listed else 1e-3)
    if not request.has_free_arcs:  # Bounds make a sweep several times as long, and finer prices then save less.
        approach = approach._replace(first_weight=1 / 50, last_weight=1 / 50)
    # On vast lists most of a sweep's time would go on the acceleration's memory.
    memory = 4 if _has_vast_lists(ops, network, request) else RowAction.memory
    entropic = Stage(RowAction(memory=memory, tuning=approach), "warm_start")
    if is_listed:
        return () if request.is_traced or request.has_prices else (entropic,)
    if isinstance(network.cost, Computed):
        return ()
    if kind in table.CURVED_TABLES and network.curve.scales:
        tuning = Tuning(patience=24, least_weight=thresholds.SHARPEST_ENTROPY, starts_in_float32=ops.favours_serial)
        general = Stage(RowAction(tuning=tuning), "attempt", "kept")
        return (
            (Stage(SparseSinkhorn(), "attempt"), general)
            if ops.favours_serial and traits.is_scalable_list(network)
            else (general,)
        )
    if not ops.is_host or request.has_flow:
        return ()
    if kind == "linear transport" and needs_column_generation(network) and not (network.lower < 0).any():
        return (
            Stage(None, "sample") if _starts_close(network, request) and not request.limits_iterations else entropic,
        )
    return ()


def _with_simplex(
    ops: Backend, network: Network, form: Form, method: BulkMethod, is_exact: bool, wants_vertex: bool
) -> tuple[Stage, ...]:
    """Plan a bulk method on linear costs. The simplex method finishes if that stalls, or falls short of its promise."""
    on_integers = form.exact and is_exact and (not method.takes_integers or fits_in_int64(network))
    falls_short = form.exact and not on_integers
    # Floats need only meet `tol` on a device. The interior method's crossover takes them to rounding anywhere.
    may_round = falls_short and not is_exact and not (ops.is_host and method.takes_integers)
    statuses: tuple[int, ...] = (LIMIT, OPTIMAL) if wants_vertex else (LIMIT,)
    if falls_short and not may_round:
        statuses = (LIMIT, OPTIMAL, UNBOUNDED)
    finish = Stage(NetworkSimplex(), "vertex", "flow", statuses, repairs_round_off=may_round)
    return Stage(method, "exact" if on_integers else "tolerance"), finish


def _with_fallbacks(network: Network, kind: str, method: BulkMethod) -> tuple[Stage, ...]:
    """Plan a method for curved costs, and those that follow if it stalls. Each copes with scales that the last cannot.

    The simplex method first tells whether the stall was for want of a feasible flow.
    """
    feasibility, primal = Stage(NetworkSimplex(), "feasibility"), Stage(ActiveSet(), start="kept", on_host=True)
    stages = [feasibility, primal] if isinstance(method, ActiveSet) else [Stage(method), feasibility]
    if kind in FLOWS + GAINS:
        fallbacks = [primal] if kind in GAINS or network.num_arcs <= thresholds.PRIMAL_ARCS else []
        fallbacks += [Stage(Pmd()), Stage(AlternatingStep(), start="cold")]
    elif network.curve.scales:
        fallbacks = [Stage(DualNewton())]
    else:
        fallbacks = [Stage(Pmd())] if kind in TRANSPORTS else [Stage(DualNewton()), Stage(Pmd())]
    return *stages, *(stage for stage in fallbacks if stage.method.name != method.name)


def for_commodities(ops: Backend, problem: Any, method: Choice) -> tuple[Stage, ...]:
    """Plan the solve for several commodities. Each stage runs if those before it end with no proof."""
    if problem.is_stochastic:
        return _for_scenarios(ops, method)
    is_traffic = problem.is_traffic
    is_on_host = method is None and ops.is_host
    kind, automatic = ("equilibrium", AlgorithmB()) if is_traffic else ("multicommodity flow", InteriorPoint())
    settings = table.resolve(method or (automatic if is_on_host else AlternatingStep()), kind, ops).settings
    if any(map(is_being_traced, tunables.split(settings)[1])) or settings != type(settings)():
        raise InputError(f"method: with several commodities, {settings.name} takes no settings")
    if isinstance(settings, PathGeneration):
        if problem.has_gains() or not traits.has_plain_costs(problem):
            terms = "gains, ranges, shortages or stock"
            raise InputError(f"method: path_generation takes only linear costs that are not negative, and no {terms}")
        return _then_capped(settings)
    if isinstance(settings, InteriorPoint):
        settings = CommodityBarrier(thresholds.FACTOR_WORK if is_on_host else math.inf)
    elif isinstance(settings, AlternatingStep):
        settings = CommodityStep(offers_rays=not is_traffic)
    if is_traffic and is_on_host:
        # On jammed roads the origins undo each other's shifts. Newton's steps move them all at once.
        return tuple(
            map(Stage, (settings, CommodityBarrier(thresholds.FACTOR_WORK), settings, CommodityStep(offers_rays=False)))
        )
    if is_traffic:
        return (Stage(settings),)
    methods = (settings, CommodityStep()) if is_on_host else (settings,)
    if problem.has_gains():
        search = (
            [Stage(CommodityBarrier(settings.most_work, seeks_ray=True), "feasibility")]
            if isinstance(settings, CommodityBarrier)
            else []
        )
        return Stage(settings), *search, *map(Stage, methods[1:])
    stages = _then_capped(*methods)
    if is_on_host and ops.favours_serial and traits.has_plain_costs(problem):
        head_start = thresholds.PATHS_HEAD_START + thresholds.PATHS_HEAD_START_A_FLOW * problem.num_arcs * len(
            problem.supply
        )
        return (Stage(Race((_then_capped(PathGeneration()), stages), head_start)),)
    return stages


def _for_scenarios(ops: Backend, method: Choice) -> tuple[Stage, ...]:
    """Plan a two-stage program. If the interior point method stalls, it runs again with no costs, to look for a ray."""
    automatic = InteriorPoint() if ops.is_host else AlternatingStep()
    settings = table.resolve(method or automatic, "stochastic flow", ops).settings
    if any(map(is_being_traced, tunables.split(settings)[1])) or settings != type(settings)():
        raise InputError(f"method: with scenarios, {settings.name} takes no settings")
    if isinstance(settings, AlternatingStep):
        return (Stage(ScenarioStep()),)
    interior = Stage(ScenarioBarrier()), Stage(ScenarioBarrier(seeks_ray=True), "feasibility")
    return *interior, *[Stage(ScenarioStep())] * (method is None)


def _then_capped(*methods: BulkMethod) -> tuple[Stage, ...]:
    """Have each method run again with any idle big-M brought down, if it ends with no proof."""
    return tuple(Stage(one, caps_costs=caps_costs) for one in methods for caps_costs in (False, True))


def for_steps(ops: Backend, network: Network, request: Request) -> BulkMethod:
    """Choose the bulk form of the method whose steps the caller wants to see."""
    form = _named(ops, network, request)
    method = table.bulk_method(form)
    assert method is not None
    return method


def for_derivative(last: Stage) -> BulkMethod | None:
    """Choose the method that sharpens an answer for its derivative, if one is needed.

    A derivative turns on exactly which arcs are at their bounds, and a first-order method's flow is accurate only to
    the root of the tolerance. So this method goes on from its prices.
    """
    return None if isinstance(last.method, DualNewton | RowAction) else DualNewton()


def for_assignment(
    ops: Backend, method: Choice, shape: tuple[int, ...], is_sparse: bool, is_warm: bool, is_program: bool = False
) -> tuple[Stage, ...]:
    """Plan an assignment.

    On the CPU the automatic rule tries shortest paths while they are short, and then the auction.

    If that is slow to start on a sparse graph of great diameter, the Hungarian method takes over.

    On a device it takes shortest paths for small dense matrices, and the auction for the rest. Outside a program, that
    leaves its last few bidders to the host.
    """
    if method is None and ops.is_host:
        auction = Auction(order="hybrid" if is_sparse else "gauss_seidel")
        bids = Stage(auction, "warm_start", finisher=ManyTrees() if is_sparse else None)
        return Stage(ShortestPath(), "attempt"), bids, *PATHS
    if method is None:
        method = "shortest_path" if not is_sparse and min(shape[-2:]) <= thresholds.DEVICE_PATHS_ROWS else "auction"
        if method == "auction" and not is_program and math.prod(shape[:-2]) <= thresholds.HOSTED_MATRICES:
            bids, tail = Stage(Auction(order="jacobi")), Stage(ShortestPath(), on_host=True)
            later = (tail._replace(start="cold"),) if is_sparse else (bids, PATHS[1])
            return bids._replace(stragglers=thresholds.STRAGGLERS), tail, *later
    settings = table.resolve(method, "sparse assignment" if is_sparse else "assignment", ops).settings
    if isinstance(settings, ShortestPath):
        return PATHS if is_warm else PATHS[:1]
    if settings.order == "jacobi" and not is_sparse:  # the bulk paths cannot go on from an auction's matching
        return Stage(settings), PATHS[1]
    return Stage(settings), *PATHS


def is_for_cuts(method: Choice) -> bool:
    """Tell whether the method takes only max flow, and ends with the least cut."""
    return isinstance(method, SearchTrees) or getattr(method, "order", None) == "highest_label"


def _suits_interior_point(ops: Backend, network: Network, request: Request) -> bool:
    """Tell whether the interior point method suits.

    On a CPU the others win on a small network.
    """
    if request.is_traced or traits.is_custom(network):
        return False
    return not ops.is_host or (ops.favours_serial and network.num_arcs > thresholds.INTERIOR_ARCS)


def _is_easy(ops: Backend, network: Network, request: Request) -> bool:
    """Tell whether Newton's method on the prices will be quick. It needs even curvatures, and is slow on long paths."""
    if type(network.curve) is not Quadratic or (request.kind in GAINS and network.num_arcs <= thresholds.PRIMAL_ARCS):
        return False
    if request.kind in FLOWS and not traits.has_short_paths(network) and _suits_interior_point(ops, network, request):
        return False
    curvature = network.curve.quadratic
    return not curvature.size or float(curvature.min()) * thresholds.CURVATURE_SPREAD >= float(curvature.max())


def _starts_close(network: Network, request: Request) -> bool:
    """Tell whether a coarser transport problem leaves only a few pivots. It does with few columns."""
    return request.has_free_arcs and is_oblong(network)
