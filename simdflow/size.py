"""The limits on a network's size."""

import functools
import os
import sys
from pathlib import Path

MOST = 1 << 29  # nodes, and arcs
BYTES_A_NODE, BYTES_AN_ARC = 200, 150  # the least that a solve needs
UNLIMITED = 1 << 62
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int:
    """Return the bytes that this process may use: the least of the machine's, its container's and its own limits."""
    if sys.platform == "win32":
        return UNLIMITED
    import resource

    own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min(_memory_of_machine(), *(limit if limit > 0 else UNLIMITED for limit in own))


@functools.cache
def _memory_of_machine() -> int:
    stated = (Path(name).read_text().strip() for name in CONTAINER_LIMITS if os.access(name, os.R_OK))
    limits = [int(text) for text in stated if text.isdecimal()]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *limits])


def lack_of_memory(need: float) -> str | None:
    """If these bytes are too many, return the end of a sentence that says so."""
    there = memory()
    return f"need {need / 1e9:,.1f} GB, and this process may use {there / 1e9:,.1f} GB" if need > there else None


def too_large(nodes: int, arcs: int) -> str | None:
    """Why a network of this size cannot be held, if it cannot."""
    if max(nodes, arcs) > MOST:
        return f"{nodes:,} nodes and {arcs:,} arcs are past the limit of {MOST:,} of each"
    lack = lack_of_memory(nodes * BYTES_A_NODE + arcs * BYTES_AN_ARC)
    return lack and f"{nodes:,} nodes and {arcs:,} arcs {lack}"
