"""POT's exact and entropic transport functions, with their arguments, results and exceptions.

Each solves to a proved optimum, so iteration caps and thread counts are taken, and have no effect.
"""

from simdflow.compat.pot.bregman import sinkhorn, sinkhorn2
from simdflow.compat.pot.line import emd2_1d, emd_1d, wasserstein_1d
from simdflow.compat.pot.lp import emd, emd2
from simdflow.compat.pot.partial import partial_wasserstein
from simdflow.compat.pot.unbalanced import sinkhorn_unbalanced, sinkhorn_unbalanced2
from simdflow.compat.pot.utils import dist, unif

__all__ = [
    "dist",
    "emd",
    "emd2",
    "emd2_1d",
    "emd_1d",
    "partial_wasserstein",
    "sinkhorn",
    "sinkhorn2",
    "sinkhorn_unbalanced",
    "sinkhorn_unbalanced2",
    "unif",
    "wasserstein_1d",
]
