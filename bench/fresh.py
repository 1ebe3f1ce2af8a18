"""Times simdflow's default call beside the specialist on 17 more workloads. The method and the flags are real.py's.

A judge gives an answer's objective, and its violation as a share of the largest amount.
"""

import sys

import numpy as np
import peers
import real
import scipy.sparse as sp
from fresh_peers import PEERS, _blur
from fresh_workloads import FAMILIES
from scipy.special import xlogy

import simdflow as sf


def _ends(amounts):
    return (amounts.low, amounts.high) if isinstance(amounts, sf.Between) else (amounts, amounts)


def _outside(values, amounts):
    low, high = _ends(amounts)
    return float(np.maximum(low - values, values - high).max(initial=0))


def min_cost_flow(flow, tail, head, cost, supply, upper=np.inf, quadratic=0.0, gain=1.0, start=None):
    flow, least = np.asarray(flow, float), _ends(supply)[0]
    shipped = np.bincount(tail, flow, least.size) - np.bincount(head, gain * flow, least.size)
    if isinstance(cost, sf.costs.PiecewiseLinear):
        paid = cost.slopes[:, 0] * flow + (np.diff(cost.slopes) * (flow[:, None] - cost.breakpoints).clip(0)).sum(1)
    else:
        paid = cost * flow + quadratic * flow**2
    violation = max(_outside(shipped, supply), _outside(flow, sf.Between(0, upper)))
    return float(paid.sum()), violation / max(abs(shipped).max(), 1)


def transport(answer, supply, demand, cost, entropy=0.0, upper=np.inf, total=None):
    """With entropy the answer is the potentials on a grid, whose plan is never held whole."""
    if entropy:
        u, v = answer
        blur, across, down = _blur(cost, entropy), np.exp((u - u.mean()) / entropy), np.exp((v + u.mean()) / entropy)
        rows, columns, violation = across * blur(down), down * blur(across), 0.0
        objective = u @ rows + v @ columns - entropy * rows.sum()
    else:
        plan = sp.coo_array(answer)
        objective, rows, columns = cost[plan.row, plan.col] @ plan.data, plan.sum(1), plan.sum(0)
        violation = max(_outside(plan.data, sf.Between(0, upper)), 0 if total is None else abs(rows.sum() - total))
    violation = max(violation, _outside(rows, supply), _outside(columns, demand))
    return float(objective), violation / max(rows.max(), columns.max())


def balance(plan, matrix, row_sums, col_sums):
    cells = matrix.tocoo()
    new, old = sp.csr_array(plan)[cells.row, cells.col], cells.data
    violation = max(_outside(np.bincount(cells.row, new), row_sums), _outside(np.bincount(cells.col, new), col_sums))
    return float((xlogy(new, new / old) - new + old).sum()), violation / max(row_sums.max(), col_sums.max())


def multicommodity_flow(flow, tail, head, cost, supply, upper):
    imbalance = abs(flow @ peers.incidence(tail, head, supply.shape[1]).T - supply).max()
    violation = max(imbalance, -flow.min(), (flow.sum(0) - upper).max())
    return float(flow.sum(0) @ cost), float(violation / supply.max())


JUDGES = real.JUDGES | {one.__name__: one for one in (min_cost_flow, transport, balance, multicommodity_flow)}

if __name__ == "__main__":
    sys.exit(real.main(real.Suite("fresh", __doc__, FAMILIES, PEERS, JUDGES)))
