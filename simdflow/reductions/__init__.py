"""The reductions, in the order in which they are tried. A solve and `certify` walk the same lists."""

from simdflow.reductions.base import FlowModel, Reduction
from simdflow.reductions.equal_masses import EqualMasses
from simdflow.reductions.expansion.reduction import Expansion
from simdflow.reductions.minimum_cut import MinimumCut
from simdflow.reductions.node_terms.reduction import NodeTerms
from simdflow.reductions.own_objective import OwnObjective
from simdflow.reductions.pieces import LinearPieces
from simdflow.reductions.points import Points
from simdflow.reductions.scenario_pieces import ScenarioPieces
from simdflow.reductions.slack import SlackLines
from simdflow.reductions.slots import RepeatedColumns, SlotsAsTransport

__all__ = ["OF_NETWORKS", "OF_PROBLEMS", "FlowModel", "Reduction"]

OF_PROBLEMS: tuple[type[Reduction], ...] = (
    OwnObjective,
    Expansion,
    ScenarioPieces,
    SlackLines,
    NodeTerms,
    Points,
    SlotsAsTransport,
    RepeatedColumns,
    EqualMasses,
)
"""Each of these turns a problem into a plainer problem."""
OF_NETWORKS: tuple[type[Reduction], ...] = (LinearPieces, MinimumCut)
"""Each of these works on a `FlowModel`, once the problem's network has been built."""
