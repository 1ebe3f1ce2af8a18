"""Every form of every method. Dispatch, error messages, the docs and the tests all read this table."""

import dataclasses
from typing import Any, NamedTuple

from simdflow.errors import InputError
from simdflow.kernels import BACKENDS, HOST_BACKENDS
from simdflow.methods.bulk.alternating_step import AlternatingStep
from simdflow.methods.protocol import BulkMethod
from simdflow.methods.settings import AUCTION_ORDERS, Auction, EpsilonRelaxation, NetworkSimplex, ShortestPath


class Form(NamedTuple):
    name: str
    order: str | None
    problems: tuple[str, ...]
    """The costs that it takes in min-cost flow, or the kinds of assignment."""
    backends: tuple[str, ...]
    exact: bool
    """Whether it gives the exact optimum of whole-number data."""
    settings: Any
    """What to pass as `method=` to get this form."""


ASSIGNMENTS = ("assignment", "sparse assignment")
TABLE = (
    Form("alternating_step", None, ("linear", "quadratic"), BACKENDS, False, AlternatingStep()),
    Form(
        "epsilon_relaxation", "gauss_seidel", ("linear",), HOST_BACKENDS, True, EpsilonRelaxation(order="gauss_seidel")
    ),
    Form("epsilon_relaxation", "jacobi", ("linear",), BACKENDS, True, EpsilonRelaxation(order="jacobi")),
    Form("network_simplex", None, ("linear",), HOST_BACKENDS, True, NetworkSimplex()),
    *(
        Form(
            "auction", order, ASSIGNMENTS, BACKENDS if order == "jacobi" else HOST_BACKENDS, True, Auction(order=order)
        )
        for order in AUCTION_ORDERS
    ),
    Form("shortest_path", None, ASSIGNMENTS, HOST_BACKENDS, True, ShortestPath()),
    Form("shortest_path", None, ASSIGNMENTS[:1], ("jax", "cupy"), True, ShortestPath()),
)
NAMES = tuple(dict.fromkeys(form.name for form in TABLE))


def resolve(method: Any, costs: str, backend: str) -> Form:
    """The form that a name or settings ask for, with those settings; or an error that names forms that can run."""
    if isinstance(method, str) and method in NAMES:
        method = next(type(form.settings)() for form in TABLE if form.name == method)
    forms = [form for form in TABLE if type(form.settings) is type(method)]
    if not forms:
        if isinstance(method, BulkMethod) and costs in ASSIGNMENTS:
            raise InputError(f"method: {method.name} cannot take {costs} problems; these can: {_able(costs, backend)}")
        if isinstance(method, BulkMethod):
            return Form(method.name, None, (costs,), BACKENDS, False, method)
        raise InputError(
            f"method: {method!r} is not one of auto, {', '.join(NAMES)}, or settings from simdflow.methods"
        )
    if isinstance(method, EpsilonRelaxation | Auction) and method.order is None:
        method = dataclasses.replace(method, order="gauss_seidel" if backend == "numba" else "jacobi")
    forms = [form for form in forms if form.order == getattr(method, "order", None)]
    for form in forms:
        if costs in form.problems and backend in form.backends:
            return form._replace(settings=method)
    form, taken = forms[0], f"{costs} problems" if costs in ASSIGNMENTS else f"{costs} costs"
    if costs not in form.problems:
        cause = "take min-cost flow problems" if form.problems == ASSIGNMENTS else f"take {taken}"
    else:
        cause = f"take {taken} on the {backend} back end" if forms[1:] else f"run on the {backend} back end"
    raise InputError(f"method: {_title(form)} cannot {cause}; these can: {_able(costs, backend)}")


def _able(costs: str, backend: str) -> str:
    return ", ".join(_title(form) for form in TABLE if costs in form.problems and backend in form.backends)


def is_exact(chain: str) -> bool:
    """Whether the last method of a chain such as "a+b" is exact."""
    return any(form.exact and form.name == chain.rpartition("+")[2] for form in TABLE)


def _title(form: Form) -> str:
    return form.name + (f" ({form.order} order)" if form.order else "")
