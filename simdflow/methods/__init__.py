"""The methods, their settings, and the protocol for writing a bulk method of your own."""

from simdflow.answers import Answer
from simdflow.methods.bulk.alternating_step import AlternatingStep
from simdflow.methods.bulk.alternating_transport import AlternatingTransport
from simdflow.methods.bulk.dual_newton import DualNewton
from simdflow.methods.bulk.dual_relaxation import DualRelaxation
from simdflow.methods.bulk.interior_point import InteriorPoint
from simdflow.methods.bulk.pmd import Pmd
from simdflow.methods.bulk.row_action import RowAction
from simdflow.methods.protocol import BulkMethod, Work
from simdflow.methods.serial.commodities.path_generation import PathGeneration
from simdflow.methods.settings import (
    AlgorithmB,
    Auction,
    AuctionPath,
    EpsilonRelaxation,
    NetworkSimplex,
    PrimalNewton,
    Relax,
    SearchTrees,
    ShortestPath,
)
from simdflow.methods.table import TABLE
from simdflow.problems.inputs import Range

__all__ = [
    "TABLE",
    "AlgorithmB",
    "AlternatingStep",
    "AlternatingTransport",
    "Answer",
    "Auction",
    "AuctionPath",
    "BulkMethod",
    "DualNewton",
    "DualRelaxation",
    "EpsilonRelaxation",
    "InteriorPoint",
    "NetworkSimplex",
    "PathGeneration",
    "Pmd",
    "PrimalNewton",
    "Range",
    "Relax",
    "RowAction",
    "SearchTrees",
    "ShortestPath",
    "Work",
]
