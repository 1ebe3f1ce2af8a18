"""Every form of every method. Dispatch, error messages, the docs and the tests all read this table."""

import dataclasses
from typing import Any, NamedTuple

from simdflow.errors import InputError
from simdflow.kernels import BACKENDS, HOST_BACKENDS
from simdflow.methods.bulk.alternating_step import AlternatingStep
from simdflow.methods.protocol import BulkMethod
from simdflow.methods.settings import EpsilonRelaxation, NetworkSimplex


class Form(NamedTuple):
    name: str
    order: str | None
    problems: tuple[str, ...]
    """The costs that it takes."""
    backends: tuple[str, ...]
    exact: bool
    """Whether it gives the exact optimum of whole-number data."""
    settings: Any
    """What to pass as `method=` to get this form."""


TABLE = (
    Form("alternating_step", None, ("linear", "quadratic"), BACKENDS, False, AlternatingStep()),
    Form(
        "epsilon_relaxation", "gauss_seidel", ("linear",), HOST_BACKENDS, True, EpsilonRelaxation(order="gauss_seidel")
    ),
    Form("epsilon_relaxation", "jacobi", ("linear",), BACKENDS, True, EpsilonRelaxation(order="jacobi")),
    Form("network_simplex", None, ("linear",), HOST_BACKENDS, True, NetworkSimplex()),
)
NAMES = tuple(dict.fromkeys(form.name for form in TABLE))


def resolve(method: Any, costs: str, backend: str) -> Form:
    """The form that a name or settings ask for, with those settings; or an error that names forms that can run."""
    if isinstance(method, str) and method in NAMES:
        method = next(type(form.settings)() for form in TABLE if form.name == method)
    forms = [form for form in TABLE if type(form.settings) is type(method)]
    if not forms:
        if isinstance(method, BulkMethod):
            return Form(method.name, None, (costs,), BACKENDS, False, method)
        raise InputError(
            f"method: {method!r} is not one of auto, {', '.join(NAMES)}, or settings from simdflow.methods"
        )
    if isinstance(method, EpsilonRelaxation) and method.order is None:
        method = dataclasses.replace(method, order="gauss_seidel" if backend == "numba" else "jacobi")
    form = next(form for form in forms if form.order == getattr(method, "order", None))
    if costs in form.problems and backend in form.backends:
        return form._replace(settings=method)
    able = dict.fromkeys(_title(other) for other in TABLE if costs in other.problems and backend in other.backends)
    cause = f"take {costs} costs" if costs not in form.problems else f"run on the {backend} back end"
    raise InputError(f"method: {_title(form)} cannot {cause}; these can: {', '.join(able)}")


def is_exact(chain: str) -> bool:
    """Whether the last method of a chain such as "a+b" is exact."""
    return any(form.exact and form.name == chain.rpartition("+")[2] for form in TABLE)


def _title(form: Form) -> str:
    return form.name + (f" ({form.order} order)" if form.order else "")
