"""The methods, their settings, and the protocol for writing a bulk method of your own."""

from simdflow.methods.bulk.alternating_step import AlternatingStep
from simdflow.methods.protocol import BulkMethod, Work
from simdflow.methods.settings import Auction, EpsilonRelaxation, NetworkSimplex, ShortestPath
from simdflow.methods.table import TABLE
from simdflow.solution import Answer

__all__ = [
    "TABLE",
    "AlternatingStep",
    "Answer",
    "Auction",
    "BulkMethod",
    "EpsilonRelaxation",
    "NetworkSimplex",
    "ShortestPath",
    "Work",
]
