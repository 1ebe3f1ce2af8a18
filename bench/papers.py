"""Reruns the papers' experiments that bench/convex.py and bench/gains.py do not. docs/papers.md has the claims."""

import numpy as np
from scipy.sparse import csr_array
from timing import header, row, timed

import simdflow as sf
from simdflow.methods import Auction, DualRelaxation, Pmd, Relax, RowAction

LIMIT = 3  # seconds


def table(problems, methods, **options):
    """A method that another finished for has not done it. Those that have must agree."""
    header("Milliseconds", *methods)
    for name, problem in problems.items():
        cells, values = [], []
        for method in methods.values():
            sf.solve(problem, method=method, time_limit=0.5, strict=False, **options)  # each size may compile its own
            seconds, solution = timed(problem, 0.3, method=method, time_limit=LIMIT, **options)
            is_own = solution.method.split("+")[0] == solution.method or isinstance(method, Relax)
            cells.append(
                f"over {LIMIT} s" if solution.status == "limit" else f"{seconds * 1e3:.1f}" if is_own else "stalls"
            )
            values += [solution.objective] * (solution.status == "optimal")
        assert np.allclose(values, values[:1], rtol=10 * options.get("tol", 1e-8))
        row(name, *cells)


def persons(density):
    """A thousand, with costs from 1 to 1000."""
    rng = np.random.default_rng(0)
    cost = rng.integers(1, 1001, (1000, 1000))
    return sf.Assignment(
        cost if density == 1 else csr_array(cost * ((rng.random(cost.shape) < density) | np.eye(1000, dtype=bool)))
    )


def main():
    tseng = {f"TSENG{number}": sf.generate.tseng(number) for number in range(1, 9)}
    published = {"Dual relaxation": DualRelaxation(), "Row action": RowAction(accelerated=False)}
    table(tseng, published | {"Alternating step": "alternating_step", "auto": "auto"}, tol=1e-3)

    orders = {order: Auction(order=order) for order in ("gauss_seidel", "block", "hybrid", "asynchronous", "jacobi")}
    table({f"Density {density:.0%}": persons(density) for density in (0.02, 0.2, 1)}, orders)

    proximal = {f"{kind.capitalize()} pmd": Pmd(divergence=kind) for kind in ("quadratic", "entropy")}
    linear = {f"{name}, linear": problem.replace(quadratic=0) for name, problem in list(tseng.items())[::3]}
    table(linear, proximal | {"network_simplex": "network_simplex"}, tol=1e-6)

    generated = ("netgen", 4096), ("gridgen", 64), ("gridgraph", 64), ("goto", 40), ("mesh", 64)
    networks = {f"{name}({size})": getattr(sf.generate, name)(size) for name, size in generated}
    table(networks, {"relax, no auction": Relax(auction_phases=0), "relax, with the auction": Relax()})


if __name__ == "__main__":
    main()
