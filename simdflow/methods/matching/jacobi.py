"""The Jacobi auction on one sparse matrix: its data go to the back end in the segmented form, and its prices return."""

from typing import Any

import numpy as np

from simdflow.arrays import to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.bipartite import Ends
from simdflow.methods.bulk import auction
from simdflow.methods.bulk.matching import Batch, Setting, Turn
from simdflow.methods.matching.contest import Contest
from simdflow.methods.matching.loops import Eager
from simdflow.methods.settings import Auction


def run(ops: Backend, contest: Contest, settings: Auction, aim: float) -> bool:
    """False if the auction gave up."""
    shape, lists, axis = contest.pairs.shape, contest.lists(0), contest.axis
    if not (size := int(lists.stop[-1])):
        return False
    width = settings.width or max(auction.WIDTH, min(shape) // 64)  # a round's fixed work grows with the lines
    rows = np.repeat(np.arange(shape[0]), lists.stop - lists.first)
    ends = Ends.of(ops, shape, rows, lists.other[:size].astype(np.int64), lists.cost[:size], width)

    def member(value: Any, dtype: Any = None) -> Any:
        return ops._array(np.asarray(value, dtype)[None])

    floors = (member(contest.sides[0].floor), member(contest.sides[1].floor))
    batch = Batch(ends, floors, member(axis, np.int32), member(contest.spread), member(contest.pairs.is_exact))
    views = [
        array[:count] for side, count in zip(contest.sides, shape, strict=True) for array in (side.price, side.mate)
    ]
    start = Turn(*map(member, (*views, False, 0), (None, np.int32) * 3))
    turns, loops = (axis,) if contest.is_square else (axis, 1 - axis), Eager(ops, contest.watch)
    turn = auction.solve(loops, Setting(ops, 0, width), batch, start, turns, settings.factor or auction.FACTOR, aim)
    for view, array in zip(views, turn, strict=False):
        view[:] = to_host(array)[0]
    contest.sides[axis].paid[:] = to_host(ends.of_pairs(ops, axis, turn.facing(axis).mate))[0]
    return not turn.stuck.any()
