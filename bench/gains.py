"""Times the methods for gains as the gains near 1, which is the slowest case in Tseng and Bertsekas's tables."""

from timing import header, row, timed

import simdflow as sf

METHODS = ("auto", "epsilon_relaxation", "auction_path", "pmd")
RANGES = ((0.2, 4), (0.5, 1.5), (0.9, 1.1), (0.999, 1.001), (0.999999, 1.000001))
LIMIT = 3  # seconds


def cell(problem, method):
    seconds, solution = timed(problem, method=method, time_limit=LIMIT, patience=0.2)
    if solution.status != "optimal":
        return f"over {LIMIT} s"
    return f"{seconds * 1e3:.0f}" if method in ("auto", solution.method) else "stalls"


def main():
    header("Milliseconds", *METHODS)
    for small, costs in ((None, "Linear"), (1, "Quadratic")):
        for method in METHODS:
            sf.solve(sf.generate.netgeng(200, small=small), method=method, time_limit=0.2, strict=False)
        for least, most in RANGES:
            problem = sf.generate.netgeng(200, least_gain=least, most_gain=most, small=small)
            row(f"{costs}, gains {least} to {most}", *(cell(problem, method) for method in METHODS))


if __name__ == "__main__":
    main()
