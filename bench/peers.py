"""What a user would pick instead of simdflow. Each peer takes a family's arguments and returns its answer:
the column of each row, the plan, or the flow. Building the peer's own input counts as its time."""

import numpy as np
import scipy.sparse as sp


def _each(solve, cost):
    return solve(cost) if cost.ndim == 2 else np.array([solve(matrix) for matrix in cost])


def scipy_dense(cost):
    from scipy.optimize import linear_sum_assignment

    return _each(lambda matrix: linear_sum_assignment(matrix)[1], cost)


def lap_jv(cost):
    import lap

    return _each(lambda matrix: lap.lapjv(matrix.astype(float, copy=False))[1], cost)


def lapcpp(cost):
    import lapcpp

    solve = lapcpp.lapjv if cost.ndim == 2 else lapcpp.lapjv_batch
    return np.array(solve(cost.astype(float, copy=False))[2])


def scipy_sparse(cost):
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    return min_weight_full_bipartite_matching(cost)[1]


def ortools_assignment(cost):
    from ortools.graph.python.linear_sum_assignment import SimpleLinearSumAssignment

    arcs, solver = sp.coo_array(cost + 1 if isinstance(cost, np.ndarray) else cost), SimpleLinearSumAssignment()
    solver.add_arcs_with_cost(arcs.row, arcs.col, arcs.data)
    solver.solve()
    return np.array([solver.right_mate(i) for i in range(cost.shape[0])])


def pot_assignment(cost):
    import ot

    ones = np.ones(len(cost))
    return ot.emd(ones, ones, cost.astype(float, copy=False), numItermax=10**9).argmax(1)


def pot_emd(supply, demand, cost):
    import ot

    return ot.emd(supply, demand, cost, numItermax=10**9)


def pot_sinkhorn(supply, demand, cost, entropy):
    import ot

    return ot.sinkhorn(supply, demand, cost, entropy, numItermax=10**6, stopThr=1e-8 * demand.max())


def ott_sinkhorn(supply, demand, cost, entropy):
    import jax
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import acceleration, solve

    with jax.enable_x64(True):
        geometry, momentum = Geometry(jax.numpy.asarray(cost), epsilon=entropy), acceleration.Momentum(start=100)
        answer = solve(
            geometry, supply, demand, threshold=1e-8, max_iterations=10**5, lse_mode=False, momentum=momentum
        )
        return np.asarray(answer.matrix)


def pot_smooth(supply, demand, cost, quadratic):
    import ot

    return ot.smooth.smooth_ot_dual(supply, demand, cost, 2 * quadratic, stopThr=1e-16, numItermax=10**5)


def regot_quadratic(supply, demand, cost, quadratic):
    import regot

    return regot.qrot_grssn(
        np.asfortranarray(cost), supply, demand, 2 * quadratic, tol=1e-8 * demand.max(), max_iter=10**4
    ).plan


def ortools_flow(tail, head, cost, supply, upper):
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    solver = SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(tail, head, upper, cost)
    solver.set_nodes_supplies(np.arange(supply.size), supply)
    solver.solve()
    return solver.flows(arcs)


def lemon_simplex(tail, head, cost, supply, upper):
    from pylmcf.pylmcf_cpp import lmcf

    return lmcf(supply, tail, head, upper, cost)


def lemon_scaling(tail, head, cost, supply, upper):
    from pylmcf.pylmcf_cpp import lmcf_cost_scaling

    return lmcf_cost_scaling(supply, tail, head, upper, cost)


def ortools_maxflow(tail, head, capacity, source, sink):
    from ortools.graph.python.max_flow import SimpleMaxFlow

    solver = SimpleMaxFlow()
    arcs = solver.add_arcs_with_capacity(tail, head, capacity)
    solver.solve(source, sink)
    return solver.flows(arcs)


def incidence(tail, head, nodes, gain=None):
    arcs, ones = np.arange(tail.size), np.ones(tail.size)
    entries = np.r_[ones, -(ones if gain is None else gain)]
    return sp.csc_matrix((entries, (np.r_[tail, head], np.r_[arcs, arcs])), shape=(nodes, tail.size))


def _program(tail, head, cost, supply, upper, quadratic=None, gain=None):
    hessian = sp.diags(np.zeros(tail.size) if quadratic is None else 2 * quadratic, format="csc")
    return (
        hessian,
        cost.astype(float),
        incidence(tail, head, supply.size, gain),
        supply.astype(float),
        upper.astype(float),
    )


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


# Family: (the speed-up that we aim for, its peers with the fastest first).
PEERS = {
    "assign_uniform": (5, [lapcpp, lap_jv, scipy_dense, pot_assignment]),
    "assign_geometric": (4, [pot_assignment, lapcpp, scipy_dense, lap_jv]),
    "assign_ties": (8, [ortools_assignment, pot_assignment, lapcpp, scipy_dense]),
    "assign_sparse": (2, [ortools_assignment, scipy_sparse]),
    "assign_batch": (1, [lapcpp, lap_jv, scipy_dense]),
    "transport_exact": (3, [pot_emd]),
    "transport_entropy": (8, [pot_sinkhorn, ott_sinkhorn]),
    "transport_quadratic": (2, [regot_quadratic, pot_smooth]),
    "maxflow_layers": (1.5, [ortools_maxflow]),
    "flow_random": (1.5, [lemon_simplex, lemon_scaling, ortools_flow]),
    "flow_grid": (1.2, [lemon_simplex, lemon_scaling, ortools_flow]),
    "flow_bipartite": (2.5, [lemon_scaling, lemon_simplex, ortools_flow]),
    "quadratic_random": (100, [osqp, clarabel, piqp]),
    "quadratic_illconditioned": (15, [clarabel, osqp, piqp]),
    "quadratic_mixed": (10, [clarabel, osqp, piqp]),
    "quadratic_grid": (2, [piqp, osqp, clarabel]),
    "gains_linear": (1.5, [highs, clarabel, piqp]),
    "gains_quadratic": (8, [clarabel, osqp, piqp]),
}
