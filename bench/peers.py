"""What a user would pick instead. Each peer takes a family's arguments and returns the flow.

Building the peer's own input counts as its time.
"""

import numpy as np
import scipy.sparse as sp


def lemon_simplex(tail, head, cost, supply, upper):
    from pylmcf.pylmcf_cpp import lmcf

    return lmcf(supply, tail, head, upper, cost)


def lemon_scaling(tail, head, cost, supply, upper):
    from pylmcf.pylmcf_cpp import lmcf_cost_scaling

    return lmcf_cost_scaling(supply, tail, head, upper, cost)


def ortools(tail, head, capacity, source, sink):
    from ortools.graph.python import max_flow

    graph = max_flow.SimpleMaxFlow()
    ids = graph.add_arcs_with_capacity(tail, head, capacity)
    graph.solve(source, sink)
    return graph.flows(ids)


def _program(tail, head, cost, supply, upper, quadratic=0.0, gain=1.0):
    arcs, ones = np.arange(tail.size), np.ones(tail.size)
    entries = (np.r_[ones, -gain * ones], (np.r_[tail, head], np.r_[arcs, arcs]))
    balance = sp.csc_matrix(entries, shape=(supply.size, tail.size))
    hessian = sp.diags(2 * quadratic * ones, format="csc")
    return hessian, cost.astype(float), balance, supply.astype(float), upper.astype(float)


def highs(**net):
    from scipy.optimize import linprog

    _, cost, balance, supply, upper = _program(**net)
    return linprog(cost, A_eq=balance, b_eq=supply, bounds=np.c_[0 * upper, upper]).x


def piqp(**net):
    import piqp

    hessian, cost, balance, supply, upper = _program(**net)
    solver = piqp.SparseSolver()
    solver.setup(hessian, cost, balance, supply, x_l=0 * upper, x_u=upper)
    solver.solve()
    return solver.result.x


def clarabel(**net):
    import clarabel

    hessian, cost, balance, supply, upper = _program(**net)
    eye, settings = sp.identity(cost.size), clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(supply.size), clarabel.NonnegativeConeT(2 * cost.size)]
    rows, bounds = sp.vstack([balance, -eye, eye], format="csc"), np.r_[supply, 0 * upper, upper]
    return np.array(clarabel.DefaultSolver(hessian, cost, rows, bounds, cones, settings).solve().x)


def osqp(**net):
    import osqp

    hessian, cost, balance, supply, upper = _program(**net)
    solver, rows = osqp.OSQP(), sp.vstack([balance, sp.identity(cost.size)], format="csc")
    solver.setup(
        hessian,
        cost,
        rows,
        np.r_[supply, 0 * upper],
        np.r_[supply, upper],
        eps_abs=1e-8,
        eps_rel=1e-8,
        max_iter=10**6,
        verbose=False,
    )
    return solver.solve(raise_error=False).x


# Each family's fastest peers.
PEERS = {
    "flow_random": [lemon_simplex, lemon_scaling],
    "flow_bipartite": [lemon_scaling],
    "flow_grid": [lemon_simplex],
    "maxflow_layers": [ortools],
    "quadratic_random": [osqp],
    "quadratic_illconditioned": [clarabel],
    "quadratic_mixed": [clarabel],
    "quadratic_grid": [piqp],
    "gains_linear": [highs],
    "gains_quadratic": [clarabel],
}
