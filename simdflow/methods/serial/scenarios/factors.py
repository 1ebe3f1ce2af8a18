"""Factors each scenario's second-stage Laplacian. All have one pattern, so the eliminations are listed once.

A pivot is its row's sum less the other entries, as in `kernels/numba/cholesky.py`. The nodes are numbered here by their
turn in the elimination.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.ordering import minimum_degree

MOST_PRODUCTS = 1 << 22  # in one scenario's factor. Each is listed
FLOOR = 1e-15  # With gains, this share of a node's terms is added to its pivot, for they may cancel.
SHUT = 1e100  # the ground of a node whose price stays 0


class Pattern(NamedTuple):
    """The entries under the diagonal, column by column."""

    first: np.ndarray
    rows: np.ndarray
    targets: np.ndarray
    """For each pair of entries in each column, in order: the entry that their product changes."""
    tail: np.ndarray
    head: np.ndarray
    slots: np.ndarray
    """By second-stage arc: its ends, and its entry. A loop's is a spare one at the end."""
    arcs: np.ndarray
    """Those arcs' places among all."""
    linked: np.ndarray
    """The nodes that have arcs of both stages."""
    needed: np.ndarray
    """In order, those and the nodes that their columns lead to. No other changes the inverse between linked nodes."""
    depth: np.ndarray
    """By node, its place among the `needed`."""


def pattern_of(
    tail: np.ndarray, head: np.ndarray, arcs: np.ndarray, is_linked: np.ndarray
) -> tuple[np.ndarray, Pattern] | None:
    """Plan the factor for these second-stage arcs. Return each node's turn too; or None if the factor is too dense."""
    nodes = is_linked.size
    own, other = np.r_[tail, head], np.r_[head, tail]
    first = np.append(0, np.bincount(own, minlength=nodes).cumsum()).astype(np.int32)
    order = minimum_degree(first, other[np.argsort(own, kind="stable")].astype(np.int32), MOST_PRODUCTS)
    if order is None:
        return None
    turn = np.argsort(order)
    tail, head = turn[tail], turn[head]
    low, high = np.minimum(tail, head), np.maximum(tail, head)
    columns: list[set[int]] = [set() for _ in range(nodes)]
    for column, row in zip(low[low < high].tolist(), high[low < high].tolist(), strict=True):
        columns[column].add(row)
    is_needed = is_linked[order]
    for node, column in enumerate(columns):
        if column:
            parent = min(column)
            columns[parent] |= column - {parent}
            is_needed[parent] |= is_needed[node]
    counts = np.array([len(column) for column in columns])
    rows = np.array([row for column in columns for row in sorted(column)], np.int64)
    keys = np.arange(nodes).repeat(counts) * nodes + rows
    starts = np.append(0, counts.cumsum())
    # Each entry pairs with the later entries of its column.
    later = starts[1:].repeat(counts) - np.arange(rows.size) - 1
    upper = np.arange(rows.size).repeat(later)
    lower = upper + 1 + np.arange(upper.size) - (later.cumsum() - later).repeat(later)
    targets = np.searchsorted(keys, rows[upper] * nodes + rows[lower])
    slots = np.where(low < high, np.searchsorted(keys, low * nodes + high), rows.size)
    linked = np.sort(turn[is_linked])
    parts = (
        starts,
        rows,
        targets,
        tail,
        head,
        slots,
        arcs,
        linked,
        np.flatnonzero(is_needed),
        (is_needed.cumsum() - 1).clip(0),
    )
    return turn, Pattern(*(part.astype(np.uint32) for part in parts))


class Factors(NamedTuple):
    """Each has a row for each scenario."""

    entries: np.ndarray
    inverses: np.ndarray
    """Of the pivots."""
    weight: np.ndarray
    gain: np.ndarray
    """By arc of either stage. The gains may be one row for all."""


@kernel
def factorise(
    pattern: Pattern,
    factors: Factors,
    ground: np.ndarray,
    scratch: np.ndarray,
    total: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Factor these scenarios, and add their inverses between the linked nodes to the lower triangle of `total`."""
    for scenario in range(start, stop):
        entries, inverses = factors.entries[scenario], factors.inverses[scenario]
        gain = factors.gain[min(scenario, len(factors.gain) - 1)]
        _assemble(pattern, factors.weight[scenario], gain, ground, entries, inverses)
        _eliminate(pattern, entries, inverses)
        _add_inverse(pattern, entries, inverses, scratch, total)


@helper
def _assemble(
    pattern: Pattern, weight: np.ndarray, gain: np.ndarray, ground: np.ndarray, entries: np.ndarray, sums: np.ndarray
) -> None:
    for entry in range(entries.size):
        entries[entry] = 0
    for node in range(sums.size):
        sums[node] = ground[node]
    for k in range(pattern.arcs.size):
        own, ratio = weight[pattern.arcs[k]], gain[pattern.arcs[k]]
        entries[pattern.slots[k]] -= own * ratio
        if ratio != 1:
            lost = own * (1 - ratio)
            sums[pattern.tail[k]] += lost + FLOOR * abs(lost)
            sums[pattern.head[k]] += ratio * (FLOOR * abs(lost) - lost)


@helper
def _eliminate(pattern: Pattern, entries: np.ndarray, sums: np.ndarray) -> None:
    """Divide each column by its pivot, and leave the pivot's inverse in place of the row's sum."""
    product = np.uint64(0)
    for node in range(sums.size):
        begin, end = pattern.first[node], pattern.first[node + 1]
        others = 0.0
        for entry in range(begin, end):
            others -= entries[entry]
        inverse = 1 / max(sums[node] + others, FLOOR * others, 1e-300)
        for entry in range(begin, end):
            share = entries[entry] * inverse
            sums[pattern.rows[entry]] -= share * sums[node]
            for later in range(entry + np.uint32(1), end):
                entries[pattern.targets[product]] -= share * entries[later]
                product += np.uint64(1)
            entries[entry] = share
        sums[node] = inverse


@helper
def _add_inverse(
    pattern: Pattern, entries: np.ndarray, inverses: np.ndarray, scratch: np.ndarray, total: np.ndarray
) -> None:
    """Solve for a unit at each linked node. The units lie side by side, in vector lanes.

    Only the lanes of the linked nodes up to a row's own are needed there, since the inverse is symmetric.
    """
    linked, depth = pattern.linked, pattern.depth
    for place in range(len(scratch)):
        for lane in range(linked.size):
            scratch[place, lane] = 0
    lanes = 0
    for node in pattern.needed:
        own = scratch[depth[node]]
        if lanes < linked.size and linked[lanes] == node:
            own[lanes] = 1
            lanes += 1
        for entry in range(pattern.first[node], pattern.first[node + 1]):
            _subtract(scratch[depth[pattern.rows[entry]]], entries[entry], own, lanes)
    for place in range(len(scratch) - 1, -1, -1):
        node = pattern.needed[place]
        own = scratch[place]
        for lane in range(np.uint64(lanes)):
            own[lane] *= inverses[node]
        for entry in range(pattern.first[node], pattern.first[node + 1]):
            _subtract(own, entries[entry], scratch[depth[pattern.rows[entry]]], lanes)
        if lanes and linked[lanes - 1] == node:
            _subtract(total[lanes - 1], -1.0, own, lanes)
            lanes -= 1


@helper
def _subtract(target: np.ndarray, factor: float, source: np.ndarray, lanes: int) -> None:
    for lane in range(np.uint64(lanes)):
        target[lane] -= factor * source[lane]


@helper
def _substitute(pattern: Pattern, entries: np.ndarray, inverses: np.ndarray, values: np.ndarray) -> None:
    for node in range(values.size):
        own = values[node]
        for entry in range(pattern.first[node], pattern.first[node + 1]):
            values[pattern.rows[entry]] -= entries[entry] * own
    for node in range(values.size - 1, -1, -1):
        own = values[node] * inverses[node]
        for entry in range(pattern.first[node], pattern.first[node + 1]):
            own -= entries[entry] * values[pattern.rows[entry]]
        values[node] = own


@kernel
def solve_apart(pattern: Pattern, factors: Factors, force: np.ndarray, rise: np.ndarray, start: int, stop: int) -> None:
    """Replace each scenario's surpluses by the rise in prices that ships them, if the first stage does not move."""
    for scenario in range(start, stop):
        own, weight = rise[scenario], factors.weight[scenario]
        gain = factors.gain[min(scenario, len(factors.gain) - 1)]
        for k in range(pattern.arcs.size):
            arc = pattern.arcs[k]
            change = weight[arc] * force[scenario, arc]
            own[pattern.tail[k]] -= change
            own[pattern.head[k]] += gain[arc] * change
        _substitute(pattern, factors.entries[scenario], factors.inverses[scenario], own)


@kernel
def take_in(
    pattern: Pattern, factors: Factors, force: np.ndarray, sent: np.ndarray, scratch: np.ndarray, rise: np.ndarray,
    change: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Correct the rise for what the first stage now has `sent` from each node. Write the second stage's `change`."""
    for scenario in range(start, stop):
        own, weight = rise[scenario], factors.weight[scenario]
        gain = factors.gain[min(scenario, len(factors.gain) - 1)]
        for node in range(own.size):
            scratch[node] = sent[node]
        _substitute(pattern, factors.entries[scenario], factors.inverses[scenario], scratch)
        for node in range(own.size):
            own[node] -= scratch[node]
        for k in range(pattern.arcs.size):
            arc = pattern.arcs[k]
            tension = own[pattern.tail[k]] - gain[arc] * own[pattern.head[k]]
            change[scenario, arc] = weight[arc] * (force[scenario, arc] + tension)
