"""Reads the iterates of a bulk method for assignment."""

import functools
from typing import Any, cast

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.errors import InputError
from simdflow.kernels.bipartite import Cells
from simdflow.methods.bulk.common.matching import Batch, MatchingMethod, Setting, opening, priced
from simdflow.methods.protocol import Hint
from simdflow.models.network import Network
from simdflow.models.precision import DOUBLE, tolerance
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import Assignment
from simdflow.problems.assignment.matrices import as_network, by_member, is_valid, scales_of
from simdflow.problems.sparse import is_sparse
from simdflow.proof.network.checker import Judge
from simdflow.sites import Site
from simdflow.solver import driver, iterating
from simdflow.solver.assignment import bulk
from simdflow.solver.assignment.bulk import Frame
from simdflow.solver.driver import Data, Setup
from simdflow.solver.iterating import Iterate, Reader
from simdflow.solver.plan import Stage


def of_matrices(
    site: Site, problem: Assignment, stage: Stage, guess: Operand, dtype: np.dtype, options: Options
) -> Outcome:
    """Take the steps that the options ask for. The members of a batch take them together."""
    if is_sparse(problem.cost) or not problem.cost.size:
        raise InputError("cost: iterate takes a dense matrix that has some pairs, with inf for the forbidden ones")
    if not site.is_traced:
        problem.check_values()
    ops = site.ops
    *batch, rows, columns = problem.cost.shape
    tol = tolerance(None, dtype)
    dtype = np.dtype(np.float64) if ops.is_host else dtype
    frame = Frame.of(ops, problem, tol, tol, False)._replace(has_big_m=False)
    with site.scope(problem.arrays()):
        guess = None if guess is None else by_member(ops, guess, tuple(batch), rows + columns, dtype)
        setup = Setup(ops, DOUBLE, bulk.method_of(frame, stage), Judge(ops))
        network = as_network(ops, problem, dtype)
        are_valid = not site.is_traced or is_valid(network).all()
        outcome = iterating.take_steps(site, setup, _reader_for(frame), options, (network, guess), are_valid)

        def with_batch_axes(values: Array) -> Array:
            return ops.xp.moveaxis(values, 0, 1).reshape(*batch, len(values), *values.shape[2:])

        by_row = {name: with_batch_axes(getattr(outcome, name)) for name in ("prices", "objective", "residual")}
        mates = outcome.flow.reshape(*batch, rows)
        return outcome._replace(**by_row, flow=None, columns=mates, nodes=None)


@functools.cache
def _reader_for(frame: Frame) -> Reader:
    return Reader(functools.partial(_open, frame), functools.partial(_read, frame))


def _open(frame: Frame, setup: Setup, network: Network, guess: Operand) -> tuple[Network, Any, Hint]:
    scales = scales_of(frame.has_singles, network)
    batch = bulk.batch_of(frame, network, scales)
    hints = bulk.hints_of(frame, network, guess)
    return network, batch, opening(setup.ops, batch, hints, ~scales.is_valid, is_binding=guess is not None)


def _read(frame: Frame, setup: Setup, data: Data, state: Any) -> Iterate:
    """A person who is still waiting has no price yet, and is shown the one at which their best object breaks even."""
    ops = setup.ops
    batch = cast(Batch, data.layout)
    xp = ops.xp
    view = cast(MatchingMethod, setup.method).view_of(driver.work_of(setup, data), state)
    waiting: Any = sum(view.facing(axis).waiting(batch.dual_bounds[axis]).sum(axis=1) for axis in (0, 1))
    for axis in frame.leading:
        members = batch.leads == axis
        own = priced(Setting(ops, axis), batch, view.facing(axis), members)
        best = (batch.form.cost + xp.expand_dims(own.price, 1 + axis)).min(axis=2 - axis)
        is_priced = (own.own_price < np.inf) | ~members[:, None]
        even = xp.maximum(xp.where(best < np.inf, -best, 0), batch.dual_bounds[axis])
        view = own._replace(own_price=xp.where(is_priced, own.own_price, even)).facing(axis)
    single = xp.where(batch.dual_bounds[0] > -np.inf, -batch.dual_bounds[0], 0)
    paid = xp.where(view.mate >= 0, Cells(data.given.cost).of_pairs(ops, 0, view.mate), single)
    prices = xp.concatenate([0 - frame.sign * view.own_price, frame.sign * view.price], axis=1)
    residual = waiting.astype(prices.dtype) / min(view.mate.shape[1], view.owner.shape[1])
    return Iterate(prices, frame.sign * paid.sum(axis=1), residual, view.mate)
