"""Solves convex problems of the sizes in Bertsekas, Polymenakos and Tseng's tables, to twelve digits."""

from timing import header, row, timed

import simdflow as sf

METHODS = ("auto", "epsilon_relaxation", "auction_path", "dual_relaxation", "primal_newton")
LIMIT = 5  # seconds
NETGEN = (
    *((200, arcs) for arcs in (1300, 1500, 2000, 2200, 2900)),
    *((300, arcs) for arcs in (3150, 4500, 5155, 6075, 6300)),
    *((400, arcs) for arcs in (1500, 2250, 3000, 3750, 4500, 1306, 2443, 1416, 2836, 1382, 2676)),
    *((1000, arcs) for arcs in (3000, 5000, 10_000)),
)
CHAINS = tuple(zip(range(50, 501, 50), (4, 4, 4, 4, 4, 6, 6, 8, 8, 10), strict=True))


def cell(problems, method):
    """The range of the times. A method that another finished for, or that ran out of time, has not done it."""
    times = []
    for problem in problems:
        seconds, solution = timed(problem, method=method, tol=1e-12, time_limit=LIMIT, patience=0.2)
        if solution.status != "optimal" or (method != "auto" and not solution.method.endswith(method)):
            return (
                f"over {LIMIT} s" if solution.status == "limit" else "stalls"
            ) + f" at {problem.num_arcs:,} arcs" * (len(problems) > 1)
        times.append(seconds * 1e3)
    return f"{min(times):.0f}" + f" to {max(times):.0f}" * (len(times) > 1)


def main():
    for method in METHODS:
        sf.solve(sf.generate.convex_netgen(3000, small=1e-3), method=method, time_limit=0.5, strict=False)
    sets = {
        "24 NETGEN problems": [
            sf.generate.convex_netgen(nodes, arcs, max_capacity=2000 if nodes == 1000 else 500)
            for nodes, arcs in NETGEN
        ],
        "10 CHAINGEN problems": [sf.generate.chaingen(*size) for size in CHAINS],
    }
    for size in (200, 1300), (400, 4500):
        for small in (1, 0.1, 0.01, 0.001, 0.0001, 0):
            problem = sf.generate.convex_netgen(*size, small=small, supply=1000, max_capacity=300)
            sets[f"{size[1]:,} arcs, half with curvature {small:g}"] = [problem]
    header("Milliseconds", *METHODS)
    for name, problems in sets.items():
        row(name, *(cell(problems, method) for method in METHODS))


if __name__ == "__main__":
    main()
