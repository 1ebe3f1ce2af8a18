"""The limits on a network's size."""

import os

MOST = 1 << 29  # nodes, and arcs
BYTES_A_NODE, BYTES_AN_ARC = 200, 150  # the least that a solve needs


def memory() -> int:
    """The machine's, in bytes. Where it is not known, it is no limit."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 1 << 62


def too_large(nodes: int, arcs: int) -> str | None:
    """Why a network of this size cannot be held, if it cannot."""
    if max(nodes, arcs) > MOST:
        return f"{nodes:,} nodes and {arcs:,} arcs are past the limit of {MOST:,} of each"
    need = nodes * BYTES_A_NODE + arcs * BYTES_AN_ARC
    if need > (there := memory()):
        return f"{nodes:,} nodes and {arcs:,} arcs need {need / 1e9:.0f} GB, and this machine has {there / 1e9:.0f} GB"
    return None
