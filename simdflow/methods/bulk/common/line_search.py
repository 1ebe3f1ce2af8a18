"""A search for the top of a concave function along a step, from its values and slopes.

A dual is nearly straight until some arc opens, and then bends sharply. A step that stopped short of that bend would
learn nothing, so the search brackets the top and aims just past the bend.
"""

from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels.rules import clip, log, where

ENOUGH_GAIN, ENOUGH_BEND = 0.02, 0.9
MOST_TRIALS = 16


class Sample(NamedTuple):
    length: Array
    gain: Array
    slope: Array


class Search(NamedTuple):
    length: Array
    """To try next, as a share of the step."""
    short: Sample
    long: Sample
    trials: Array

    @classmethod
    def opened(cls, zero: Array, count: Array) -> "Search":
        return cls(zero + 1, Sample(zero, zero, zero), Sample(zero + 1, zero, zero), 0 * count)

    def after(
        self, gain: Operand, slope: Array, first_slope: Array, is_faint: Array, scales: bool
    ) -> tuple["Search", Array]:
        """Return the next trial, and whether this one will do. If `is_faint`, the dual's rise is lost in rounding."""
        short = self.short._replace(slope=where(self.short.length == 0, first_slope, self.short.slope))
        gain = where(is_faint, short.gain + (self.length - short.length) * (short.slope + slope) / 2, gain)
        has_gained = gain >= ENOUGH_GAIN * self.length * first_slope
        has_bent = (slope <= ENOUGH_BEND * first_slope) | (self.trials == 0)
        is_last = self.trials >= MOST_TRIALS
        is_short = has_gained | (is_faint & (slope > 0))
        found = Sample(self.length, gain, slope)
        short, long = (
            Sample(*(where(test, new, old) for new, old in zip(found, kept, strict=True)))
            for test, kept in ((is_short, short), (~is_short, self.long))
        )
        width, fall = long.length - short.length, short.slope - long.slope
        bend = where(is_faint, width / 2, (short.gain + width * short.slope - long.gain) / fall)
        back = bend * (log(fall / short.slope) if scales else 2 * (1 - short.slope / fall))
        share = where(abs(back) < np.inf, clip(1 - back / width, 1e-3, 0.999), 0.1)
        share = where((self.trials > 2) & (self.trials // 2 * 2 != self.trials), clip(share, 0.3, 0.7), share)
        length = where(self.trials == MOST_TRIALS - 1, short.length, short.length + share * width)
        return Search(length, short, long, self.trials + 1), (has_gained & has_bent) | is_last
