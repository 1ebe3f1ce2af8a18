"""What a planner asks of a solution: its routes, and how far each cost is from mattering."""

from typing import Any

from simdflow import frames
from simdflow.errors import InputError
from simdflow.solution import Solution


def single_optimum(solution: Solution, name: str) -> Any:
    solution = solution._on_arrays
    if not frames.is_single(solution) or hasattr(solution, "_ROWS"):
        raise InputError(f"{name}: it needs one solve of one commodity, outside a JAX trace")
    if solution.status != "optimal":
        raise InputError(f"{name}: it needs an optimum, and the status is {solution.status}")
    return solution
