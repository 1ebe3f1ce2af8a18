"""The matrix balancing problem."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Operand
from simdflow.costs.entropy import Divergence, PositiveDivergence
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import Squares
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.models.network import Network
from simdflow.problems.amounts import Soft
from simdflow.problems.base import problem_kind
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Given, require
from simdflow.problems.rules import Rule, beside, number_rules
from simdflow.problems.tables import PLACES, Table, as_operand

DIVERGENCES = ("entropy", "gras", "quadratic")


@problem_kind
class Balance(Table):
    """The data of a matrix balancing problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    matrix, row_sums, col_sums, divergence, weights, lower, upper
        As in `balance`.
    row_labels, col_labels : array, optional
        Names for the rows and the columns in messages and files.
    sizes : array, optional
        The rows and columns of each member, in a batch that was padded from a list of matrices. The padding sets it.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    """

    TITLE = "a balance"
    CELLS = ("matrix", "weights", "lower", "upper")
    SIDES = ("row_sums", "col_sums")
    may_be_unbounded = False

    matrix: Given = declare("cost", *PLACES, missing=0)
    row_sums: Operand = declare("supply", "row")
    col_sums: Operand = declare("supply", "column")
    _: KW_ONLY
    divergence: str = declare("setting", default="entropy")
    weights: Operand = declare("cost", *PLACES, default=None, missing=1)
    lower: Operand = declare("amount", *PLACES, default=None, missing=-np.inf)
    upper: Operand = declare("amount", *PLACES, default=None, missing=np.inf)
    row_labels: Operand = declare("labels", "row", default=None)
    col_labels: Operand = declare("labels", "column", default=None)
    sizes: Operand = declare("setting", default=None)

    def __post_init__(self) -> None:
        is_known = isinstance(self.divergence, str) and self.divergence in DIVERGENCES
        require(is_known, "divergence", self.divergence, '"entropy", "gras" or "quadratic"')
        if self.weights is not None and self.divergence != "quadratic":
            raise InputError(f'weights: only divergence="quadratic" takes them, not "{self.divergence}"')
        for name in (name for name in self.SIDES if isinstance(getattr(self, name), Soft)):
            raise InputError(f"{name}: a sum may be fixed or Between, but not Soft")
        super().__post_init__()

    def rules(self) -> Iterator[Rule]:
        matrix, weights, lower, upper = self.by_arc()[1].values()
        yield from number_rules("matrix", matrix, "cell", np.inf, -np.inf)
        if self.divergence == "entropy":
            yield Rule(matrix < 0, "cell", 'matrix has a negative entry, {}, which needs divergence="gras"', (matrix,))
        yield from self._side_rules(may_be_negative=self.divergence != "entropy")
        yield from self._bound_rules(lower, upper)
        if weights is not None:
            is_good, is_zero = beside((weights > 0) & (weights < np.inf), matrix == 0)
            yield Rule(~(is_zero | is_good), "cell", "weights: {} is not a positive number", (weights,), "weights")
        for name, bound, sign in (("lower", lower, 1), ("upper", upper, -1)):
            if bound is not None:  # a scalar is for the cells that are not zero
                keeps = (matrix <= 0 if sign > 0 else matrix >= 0) & ((matrix != 0) | (np.ndim(bound) > 0))
                forces, keeps = beside(bound > 0 if sign > 0 else bound < 0, keeps)
                message = f"{name}: a bound of {{}} would change the sign of an entry of {{}}"
                yield Rule(keeps & forces, "cell", message, (bound, matrix))

    def category(self, curve: Curve) -> str:
        return "balancing"

    def network(self, ops: Backend, dtype: DTypeLike | None = None) -> Network:
        pattern, given = self.by_arc()
        matrix, weights, lower, upper = (as_operand(ops, value, dtype) for value in given.values())
        curve: Any = Squares(matrix, weights)
        if self.divergence != "quadratic":
            curve = Divergence(matrix) if self.divergence == "gras" else PositiveDivergence(matrix)
        return self.network_of(ops, dtype, pattern, as_operand(ops, 0.0, dtype), curve, lower, upper)
