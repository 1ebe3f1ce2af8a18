"""The progress bar."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from simdflow.methods.watch import Watch


@contextlib.contextmanager
def reporter(progress: Any, tol: float, is_shy: bool = False) -> Iterator[Callable[[dict[str, float]], Any] | None]:
    """What to call with each row of the history. The bar shows the share of the tolerance's digits won.

    A shy bar shows only in a long solve, and is wiped at the end.
    """
    if progress is not True:
        yield progress or None
        return
    from tqdm import tqdm

    form = "{desc} {percentage:3.0f}%|{bar:24}| {elapsed}{postfix}"
    with tqdm(total=100, desc="solving", bar_format=form, delay=0.5 * is_shy, leave=not is_shy) as bar:

        def show(row: dict[str, float]) -> None:
            gap = abs(row["objective"] - row["bound"]) / (abs(row["objective"]) or 1)
            error = max(gap, row["residual"], tol)
            if error < 1:
                bar.n = max(bar.n, int(100 * math.log(error) / math.log(tol)))
            shown = f"{gap:.1e}" if gap < math.inf else "not yet known"
            bar.set_postfix_str(f"gap {shown}, imbalance {row['residual']:.1e}", refresh=False)
            bar.update(0)

        bar.miniters = 0
        yield show


@contextlib.contextmanager
def watching(options: Any, tol: float, limits: Watch) -> Iterator[Watch]:
    """Give a first stage a watch of its own, which reports as the options ask."""
    with reporter(options.progress, tol) as report:
        yield limits.reporting(report)
