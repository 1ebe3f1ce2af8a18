"""The progress bar."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def reporter(progress: Any, tol: float) -> Iterator[Callable[[dict[str, float]], Any] | None]:
    """What to call with each row of the history. The bar shows the share of the tolerance's digits won."""
    if progress is not True:
        yield progress or None
        return
    from tqdm import tqdm

    with tqdm(total=100, desc="solving", bar_format="{desc} {percentage:3.0f}%|{bar:24}| {elapsed}{postfix}") as bar:

        def show(row: dict[str, float]) -> None:
            gap = abs(row["objective"] - row["bound"]) / (abs(row["objective"]) or 1)
            error = max(gap, row["residual"], tol)
            if error < 1:
                bar.n = max(bar.n, int(100 * math.log(error) / math.log(tol)))
            bar.set_postfix_str(f"gap {gap:.1e}, imbalance {row['residual']:.1e}", refresh=False)
            bar.update(0)

        bar.miniters = 0
        yield show
