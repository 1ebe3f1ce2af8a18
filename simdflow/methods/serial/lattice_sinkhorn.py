"""Sinkhorn's method for entropic transport on a lattice, where a sweep is one small product for each axis.

Source: Solomon and others, "Convolutional Wasserstein Distances: Efficient Optimal Transportation on Geometric
Domains".

Invariant: the columns balance after each sweep, and the dual does not fall from one accepted point to the next. As in
`row_action`, each sweep starts from Anderson's extrapolation, and a continuation lowers the weight in stages.
"""

from collections.abc import Callable

import numpy as np

from simdflow.kernels import backend
from simdflow.kernels.numba.lattice import Lattice
from simdflow.methods.bulk.common.anderson import Memory
from simdflow.methods.watch import Chunks, Watch

FACTOR, ROUGH = 4, 1e-2  # by which the weight falls, and the share of misplaced flow at which it does
MEMORY, REACH, PATIENCE = 16, 32, 2000
SHUT = 800  # weights: a price this far under its routes gives them exactly no flow


def solve(
    cost: Lattice, weight: float, masses: tuple[np.ndarray, ...], guess: np.ndarray | None, tol: float,
    proves: Callable[[tuple[np.ndarray, ...]], bool], watch: Watch,
) -> Chunks[tuple[np.ndarray, ...]]:  # fmt: skip
    """Find the prices of the rows and of the columns. The masses must have one total."""
    back = cost.transposed()
    ops = backend("numpy")
    (supply, demand) = masses
    logs = (np.log(supply), np.log(demand))
    has_mass = supply > 0
    amounts = supply[has_mass]
    spread = sum(float(np.ptp(costs)) for costs in cost.by_axis)
    stage = max(weight, spread / 50) if guess is None else weight
    trial = np.zeros(amounts.size) if guess is None else (guess - guess.mean()).clip(-spread, spread)[has_mass]

    def swept(own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take a sweep.

        Return all the rows' prices, the columns' that answer them, and the rows' that answer those at a mass of 1.
        """
        rows = np.full(supply.size, -np.inf)
        rows[has_mass] = own
        columns = -(back.soft_least(-rows, stage) + stage * logs[1])
        return rows, columns, cost.soft_least(columns, stage)

    def finite(rows: np.ndarray, columns: np.ndarray, answer: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = np.where(has_mass, rows, answer - SHUT * stage)
        if not demand.all():
            columns = np.where(demand > 0, columns, SHUT * stage - back.soft_least(-rows, stage))
        centre = (amounts * rows[has_mass]).sum() / amounts.sum()
        return rows - centre, columns - centre

    memory = Memory.blank(trial, MEMORY)
    best = -np.inf
    least = np.inf
    idle = 0
    safe = trial
    point = swept(trial)
    while idle < PATIENCE and (yield 1):
        watch.iterations, idle = watch.iterations + 1, idle + 1
        terms = amounts * trial, (demand * np.where(demand > 0, point[1], 0))
        dual = terms[0].sum() - terms[1].sum()
        onward = (point[2] + stage * logs[0])[has_mass]
        if not dual >= best - 2.0**-48 * sum(abs(one).sum() for one in terms):
            trial = safe
            memory = memory.wiped(True)
            best = -np.inf
        else:
            step = (onward - trial) / stage
            best = dual
            safe = onward
            excess = amounts * abs(np.expm1(-step))
            error = excess.sum() / amounts.sum() if stage > weight else excess.max() / amounts.max()
            least, idle = (error, 0) if error < least / 2 else (least, idle)
            if stage > weight and error < ROUGH:
                stage = max(stage / FACTOR, weight)
                trial = onward
                memory = memory.wiped(True)
                best = -np.inf
                least = np.inf
            elif error <= tol and proves(finite(*point)):
                break
            else:
                memory, leap = memory.extrapolated(ops, step, onward / stage, amounts)
                trial = onward + stage * np.nan_to_num(leap * min(1, REACH / abs(leap).max()))
        point = swept(trial)
    if stage > weight:  # a limit has stopped it, and the plan must be that of the caller's weight
        stage = weight
        point = swept(trial)
    return finite(*point)
