"""NetworkX's back end, which runs the drop-ins on the caller's own graph."""

import functools
from collections.abc import Callable
from typing import Any

from simdflow.compat import networkx as drop_ins

FEW_EDGES = 1000  # NetworkX solves a smaller graph in less time than it takes to load the compiled code.


def convert_from_nx(graph: Any, *_: Any, **__: Any) -> Any:
    return graph


def convert_to_nx(result: Any, **_: Any) -> Any:
    return result


def _graph_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return args[0] if args else kwargs.get("G", kwargs.get("flowG"))


def can_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    """Decline a call that names its own algorithm. NetworkX's connectivity functions rely on that one's results."""
    takes_algorithm = name.startswith(("maximum_flow", "minimum_cut"))
    flow_func = args[4] if len(args) > 4 else kwargs.get("flow_func")
    return "it names a flow_func" if takes_algorithm and flow_func is not None else True


def should_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    return _graph_of(args, kwargs).number_of_edges() >= FEW_EDGES or "the graph is small"


def __getattr__(name: str) -> Callable[..., Any]:
    if name not in drop_ins.__all__:
        raise AttributeError(name)
    function = getattr(drop_ins, name)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        # NetworkX has cached the graph as its own conversion, and would warn of that at the next call.
        (getattr(_graph_of(args, kwargs), "__networkx_cache__", None) or {}).get("backends", {}).pop("simdflow", None)
        return function(*args, **kwargs)

    return run
