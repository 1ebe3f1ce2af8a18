"""Runs the assignment methods on one matrix, each finished by the next where that is due."""

from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.kernels.base import Backend
from simdflow.methods.matching import jacobi
from simdflow.methods.matching.auction import Auctioneer
from simdflow.methods.matching.contest import FLOAT, Contest
from simdflow.methods.settings import Auction, ShortestPath
from simdflow.methods.watch import Watch
from simdflow.problems.pairs import Pairs
from simdflow.solution import Matched

TO_ROUNDING = 2.0**-40

Guess = tuple[np.ndarray, np.ndarray] | None
Examine = Callable[[Matched], Any]
"""Gives the checker's ruling."""


def run(
    ops: Backend,
    pairs: Pairs,
    settings: Any,
    guess: Guess,
    tol: float,
    watch: Watch,
    examine: Examine,
    are_paths_long: bool,
) -> tuple[Matched, Any]:
    """The answer and its ruling. Settings of None ask for shortest paths while they are short, then the auction."""
    aim = 0 if pairs.is_exact else min(tol, TO_ROUNDING)
    if isinstance(settings, ShortestPath) or not min(pairs.shape):
        watch.begin((settings or ShortestPath).name)
        return _by_paths(pairs, guess, aim, watch, examine)

    contest = _started(pairs, FLOAT if settings else pairs.dtype, guess, watch)
    if settings is None:
        watch.begin(ShortestPath.name)
        if not are_paths_long and contest.search_paths(is_patient=False):
            return _concluded(contest, guess is not None, aim, examine)
        contest = contest if contest.dtype == FLOAT else _started(pairs, FLOAT, guess, watch)

    watch.begin(Auction.name)
    order = "gauss_seidel" if pairs.is_dense else "hybrid"
    auctioneer = Auctioneer(contest, settings or Auction(order=order), may_search=settings is None)
    may_prove = settings is not None and pairs.is_exact and pairs.dtype == FLOAT
    if settings is not None and settings.order == "jacobi":
        may_prove = pairs.dtype == FLOAT
        if not jacobi.run(ops, contest, settings, TO_ROUNDING / 2):
            watch.begin(ShortestPath.name)
            return _by_paths(pairs, None, aim, watch, examine)
    else:
        auctioneer.run(may_prove, lambda: examine(contest.answer()) if watch.is_reporting else None)
    if watch.limit_reached or contest.is_infeasible or may_prove:
        ruling = examine(answer := contest.answer())
        if watch.limit_reached or contest.is_infeasible or ruling.is_fine(aim):
            return answer, ruling

    watch.begin(ShortestPath.name)
    if pairs.dtype != FLOAT:
        return _by_paths(pairs, contest.answer().prices, aim, watch, examine)
    auctioneer.release()
    contest.search_paths()
    return _concluded(contest, True, aim, examine)


def _started(pairs: Pairs, dtype: np.dtype, guess: Guess, watch: Watch) -> Contest:
    contest = Contest(pairs, watch, dtype)
    if guess is not None:
        contest.start_from(guess[1 - contest.axis].astype(FLOAT))
    return contest


def _by_paths(pairs: Pairs, guess: Guess, aim: float, watch: Watch, examine: Examine) -> tuple[Matched, Any]:
    contest = _started(pairs, pairs.dtype, guess, watch)
    if min(pairs.shape):
        contest.search_paths()
    elif pairs.shape[contest.axis]:
        contest.look_for_crowding()
    return _concluded(contest, guess is not None, aim, examine)


def _concluded(contest: Contest, was_warm: bool, aim: float, examine: Examine) -> tuple[Matched, Any]:
    """Prices far larger than the optimum needs have cost digits. Paths from no prices keep them least."""
    pairs, watch = contest.pairs, contest.watch
    ruling = examine(answer := contest.answer())
    is_final = watch.limit_reached or contest.is_infeasible or ruling.is_fine(aim)
    return (answer, ruling) if is_final or not was_warm else _by_paths(pairs, None, aim, watch, examine)
