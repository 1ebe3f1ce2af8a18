"""Seeded problem generators."""

from simdflow.generate._assignments import assign_batch, assign_geometric, assign_sparse, assign_ties, assign_uniform
from simdflow.generate._convex import chaingen, convex_netgen, tseng
from simdflow.generate._gains import netgeng
from simdflow.generate._grids import genrmf, goto, gridgen, gridgraph, mesh
from simdflow.generate._netgen import netgen
from simdflow.generate._transports import transport_clouds

__all__ = [
    "assign_batch",
    "assign_geometric",
    "assign_sparse",
    "assign_ties",
    "assign_uniform",
    "chaingen",
    "convex_netgen",
    "genrmf",
    "goto",
    "gridgen",
    "gridgraph",
    "mesh",
    "netgen",
    "netgeng",
    "transport_clouds",
    "tseng",
]
