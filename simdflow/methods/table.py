"""Every form of every method. Dispatch, error messages, the docs and the tests all read this table."""

import dataclasses
from typing import Any, NamedTuple

from simdflow.errors import InputError
from simdflow.kernels import BACKENDS, HOST_BACKENDS, Backend
from simdflow.methods.bulk.alternating_step import AlternatingStep
from simdflow.methods.bulk.alternating_transport import AlternatingTransport
from simdflow.methods.bulk.convex_relaxation import ConvexJacobi
from simdflow.methods.bulk.dual_newton import DualNewton
from simdflow.methods.bulk.dual_relaxation import ORDERS, DualRelaxation
from simdflow.methods.bulk.epsilon_relaxation import JacobiRelaxation
from simdflow.methods.bulk.interior_point import InteriorPoint
from simdflow.methods.bulk.pmd import Pmd
from simdflow.methods.bulk.row_action import RowAction
from simdflow.methods.bulk.transport_auction import TransportAuction
from simdflow.methods.protocol import BulkMethod
from simdflow.methods.serial.commodities.path_generation import PathGeneration
from simdflow.methods.serial.convex.stepped import ActiveSet, GainPaths, GainSweeps, Paths, Sweeps
from simdflow.methods.settings import (
    AUCTION_ORDERS,
    AlgorithmB,
    Auction,
    AuctionPath,
    EpsilonRelaxation,
    NetworkSimplex,
    PrimalNewton,
    Relax,
    SearchTrees,
    ShortestPath,
)


class Form(NamedTuple):
    name: str
    order: str | None
    problems: tuple[str, ...]
    """The costs that it takes in min-cost flow, and the other kinds of problem."""
    backends: tuple[str, ...]
    exact: bool
    """Whether it gives the exact optimum of whole-number data."""
    settings: Any
    """What to pass as `method=` to get this form."""

    def runs_on(self, ops: Backend) -> bool:
        return ops.is_among(self.backends)


FLOWS = ("linear", "quadratic", "convex")
CURVED = ("quadratic", "convex", "quadratic transport", "convex transport")
ASSIGNMENTS = ("assignment", "sparse assignment")
LINEAR = ("linear", "max flow", "linear transport")
TRANSPORTS = ("linear transport", "quadratic transport", "convex transport")
CURVED_TABLES = ("quadratic transport", "entropy transport", "balancing")
GAINS = ("linear with gains", "convex with gains")
STRICT = (*CURVED, *CURVED_TABLES[1:], GAINS[1])
SHARED = ("multicommodity flow", "equilibrium", "stochastic flow")
HIGHEST_LABEL = EpsilonRelaxation(order="highest_label")
TABLE = (
    Form("alternating_step", None, FLOWS + TRANSPORTS + GAINS, BACKENDS, False, AlternatingStep()),
    Form("epsilon_relaxation", "gauss_seidel", LINEAR, HOST_BACKENDS, True, EpsilonRelaxation(order="gauss_seidel")),
    Form("epsilon_relaxation", "jacobi", LINEAR, BACKENDS, True, EpsilonRelaxation(order="jacobi")),
    Form("epsilon_relaxation", "highest_label", ("max flow",), HOST_BACKENDS, True, HIGHEST_LABEL),
    Form("search_trees", None, ("max flow",), HOST_BACKENDS, True, SearchTrees()),
    Form("network_simplex", None, LINEAR, HOST_BACKENDS, True, NetworkSimplex()),
    Form("relax", None, LINEAR, HOST_BACKENDS, True, Relax()),
    Form("auction_path", None, LINEAR, HOST_BACKENDS, True, AuctionPath()),
    Form("shortest_path", None, LINEAR, HOST_BACKENDS, True, ShortestPath()),
    Form("interior_point", None, LINEAR, BACKENDS, True, InteriorPoint()),
    Form("interior_point", None, CURVED + GAINS, BACKENDS, False, InteriorPoint()),
    Form("row_action", None, CURVED_TABLES, BACKENDS, False, RowAction()),
    Form("dual_newton", None, STRICT, BACKENDS, False, DualNewton()),
    Form("pmd", None, FLOWS + TRANSPORTS + GAINS, BACKENDS, False, Pmd()),
    Form("alternating_transport", None, TRANSPORTS[:2], BACKENDS, False, AlternatingTransport()),
    *(
        Form("dual_relaxation", order, STRICT, backends, False, DualRelaxation(order=order))
        for order, backends in zip(ORDERS, (BACKENDS, BACKENDS, HOST_BACKENDS), strict=True)
    ),
    Form(
        "epsilon_relaxation",
        "gauss_seidel",
        CURVED + GAINS,
        HOST_BACKENDS,
        False,
        EpsilonRelaxation(order="gauss_seidel"),
    ),
    Form("epsilon_relaxation", "jacobi", CURVED, BACKENDS, False, EpsilonRelaxation(order="jacobi")),
    Form("auction_path", None, CURVED + GAINS, HOST_BACKENDS, False, AuctionPath()),
    Form("primal_newton", None, (*CURVED, GAINS[1]), HOST_BACKENDS, False, PrimalNewton()),
    Form("network_simplex", None, GAINS[:1], HOST_BACKENDS, False, NetworkSimplex()),
    *(
        Form(
            "auction", order, ASSIGNMENTS, BACKENDS if order == "jacobi" else HOST_BACKENDS, True, Auction(order=order)
        )
        for order in AUCTION_ORDERS
    ),
    Form("auction", "jacobi", TRANSPORTS[:1], BACKENDS, False, Auction(order="jacobi")),
    Form("shortest_path", None, ASSIGNMENTS, HOST_BACKENDS, True, ShortestPath()),
    Form("shortest_path", None, ASSIGNMENTS[:1], ("jax", "cupy"), True, ShortestPath()),
    Form("alternating_step", None, SHARED, BACKENDS, False, AlternatingStep()),
    Form("interior_point", None, SHARED[::2], HOST_BACKENDS, False, InteriorPoint()),
    Form("path_generation", None, ("multicommodity flow",), HOST_BACKENDS, False, PathGeneration()),
    Form("algorithm_b", None, ("equilibrium",), HOST_BACKENDS, False, AlgorithmB()),
)
NAMES = tuple(dict.fromkeys(form.name for form in TABLE))


def resolve(method: Any, kind: str, ops: Backend) -> Form:
    """The form that a name or settings ask for, with those settings; or an error that names forms that can run."""
    if isinstance(method, str) and method in NAMES:
        method = next(type(form.settings)() for form in TABLE if form.name == method)
    forms = [form for form in TABLE if type(form.settings) is type(method)]
    if not forms:
        if not isinstance(method, BulkMethod):
            raise InputError(
                f"method: {method!r} is not one of auto, {', '.join(NAMES)}, or settings from simdflow.methods"
            )
        problems = FLOWS + TRANSPORTS + CURVED_TABLES + (GAINS if method.takes_gains else ())
        forms = [Form(method.name, None, problems, BACKENDS, False, method)]
    if isinstance(method, EpsilonRelaxation | Auction) and method.order is None:
        method = dataclasses.replace(method, order=_default_order(method, forms, kind, ops))
    forms = [form for form in forms if form.order == getattr(method, "order", None)]
    taken = (
        f"{kind} costs"
        if kind in FLOWS
        else kind.replace(" with", " costs with")
        if kind in GAINS
        else f"{kind} problems"
    )
    if isinstance(method, Pmd):
        _check_proximal(method, kind, taken)
    if isinstance(method, ShortestPath) and method.paths > 1 and kind in ASSIGNMENTS:
        raise InputError("paths: in an assignment problem, shortest_path finds one path at a time")
    fitting = [form for form in forms if kind in form.problems]
    for form in fitting:
        if kind in CURVED and getattr(method, "direction", "up") != "up":
            raise InputError(f"direction: with {taken}, prices only go up")
        if kind in GAINS and getattr(method, "direction", "up") != "up":
            raise InputError("direction: with gains, prices go up and then down in each phase")
        if form.runs_on(ops):
            return form._replace(settings=method, problems=(kind,))
    if not fitting:
        takes_flows = any(one in form.problems for form in forms for one in FLOWS)
        cause = "take min-cost flow problems" if kind in FLOWS and not takes_flows else f"take {taken}"
    else:
        runs_there = any(form.runs_on(ops) for form in forms)
        cause = f"take {taken} on the {ops.name} back end" if runs_there else f"run on the {ops.name} back end"
    raise InputError(f"method: {_title(forms[0])} cannot {cause}; these can: {_able(kind, ops)}")


def in_bulk_form(method: Any) -> Any:
    """Return the settings of a method's bulk form, from its name or its settings. Refuse a serial method."""
    forms = [form for form in TABLE if "jax" in form.backends]
    named = next((form.settings for form in forms if isinstance(method, str) and form.name == method), method)
    if isinstance(named, EpsilonRelaxation | Auction) and named.order is None:
        named = dataclasses.replace(named, order="jacobi")
    known = [form for form in TABLE if type(form.settings) is type(named)]
    is_bulk = any(form in forms and form.order == getattr(named, "order", None) for form in known)
    if not (is_bulk or (isinstance(named, BulkMethod) and not known)):
        listed = ", ".join(dict.fromkeys(map(_title, forms)))
        raise InputError(f"method: {method!r} is not a bulk method, so it has no steps to show; these are: {listed}")
    return named


def _default_order(method: Any, forms: list[Form], kind: str, ops: Backend) -> str:
    if getattr(method, "direction", "up") != "up":
        return "gauss_seidel"
    is_serial = ops.favours_serial or kind in GAINS
    able = [form.order for form in forms if kind in form.problems] if is_serial else []
    return next((order for order in ("highest_label", "gauss_seidel") if order in able), "jacobi")


def _check_proximal(method: Pmd, kind: str, taken: str) -> None:
    if method.divergence == "entropy" and kind != "linear transport":
        raise InputError(f'method: pmd with divergence="entropy" cannot take {taken}, only linear transport')
    inner = kind if "convex" in kind else "quadratic" if kind in FLOWS else f"{method.divergence} transport"
    inner = GAINS[1] if kind in GAINS else inner
    forms = (form for form in TABLE if type(form.settings) is type(method.inner) and form.problems != SHARED)
    is_unfit = any(inner not in form.problems for form in forms)
    if is_unfit or (kind in GAINS and not method.takes_gains):
        able = ", ".join(dict.fromkeys(one.name for one in TABLE if inner in one.problems and _may_be_inner(one)))
        raise InputError(f"method: {method.inner.name} cannot solve pmd's subproblems on {taken}; these can: {able}")


def _may_be_inner(form: Form) -> bool:
    return isinstance(form.settings, BulkMethod) and form.name not in ("pmd", "interior_point", "path_generation")


def bulk_method(form: Form) -> BulkMethod | None:
    """For a problem on a network: what the driver runs, unless it is a serial method for linear costs."""
    if isinstance(form.settings, BulkMethod):
        return form.settings
    if isinstance(form.settings, PrimalNewton):
        return ActiveSet()
    if form.problems[0] in GAINS and form.name != "network_simplex":
        sweeps = GainSweeps if form.order else GainPaths
        return sweeps(form.settings.factor or sweeps.factor)
    if form.problems[0] in CURVED:
        scaling = ConvexJacobi if form.order == "jacobi" else Sweeps if form.order else Paths
        return scaling(form.settings.factor or scaling.factor)
    if form.order == "jacobi":
        if form.name == "auction":
            return TransportAuction(form.settings.factor or TransportAuction.factor)
        return JacobiRelaxation(form.settings.factor or JacobiRelaxation.factor, form.problems == ("max flow",))
    return None


def _able(kind: str, ops: Backend) -> str:
    return ", ".join(_title(form) for form in TABLE if kind in form.problems and form.runs_on(ops))


def is_exact(chain: str, kind: str) -> bool:
    """Whether the last method of a chain such as "a+b" is exact."""
    return any(form.exact and kind in form.problems and form.name == chain.rpartition("+")[2] for form in TABLE)


def _title(form: Form) -> str:
    return form.name + (f" ({form.order} order)" if form.order else "")
