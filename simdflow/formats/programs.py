"""MPS and LP files whose linear program is a network. HiGHS parses them."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from simdflow.errors import InputError
from simdflow.extras import needed
from simdflow.formats import files
from simdflow.problems import MinCostFlow
from simdflow.problems.linear_program import NetworkProgram, Program, recognise
from simdflow.records import fields_of


def read_network(source: Any, kind: str) -> MinCostFlow:
    """Read a file of the kind "MPS" or "LP"."""
    name = files.name_of(source)
    program = _parse(name, files.whole_text(source), kind)
    try:
        problem, recognised = recognise(program)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return NetworkProgram(**fields_of(problem), program=recognised)


def _parse(name: str, text: str, kind: str) -> Program:
    highspy = needed("highspy", f"Reading an {kind} file")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    with tempfile.TemporaryDirectory() as folder:  # HiGHS reads only a file, and tells its format by its name.
        path = Path(folder, f"program.{kind.lower()}")
        path.write_text(text, encoding="utf-8")
        status = highs.readModel(str(path))
    model = highs.getModel()
    lp = model.lp_
    if status == highspy.HighsStatus.kError or not lp.num_col_:
        raise InputError(f"{name}: this is no {kind} file, or a damaged one")
    if model.hessian_.dim_:
        raise InputError(f"{name}: its objective is quadratic, and only a linear program can be read")
    kinds = np.array([int(one) for one in lp.integrality_] or [0] * lp.num_col_)
    for column in np.flatnonzero(kinds > 1)[:1]:
        raise InputError(f"{name}: column {lp.col_names_[column]!r} is semi-continuous, which no flow can be")
    cells = lp.a_matrix_
    matrix = sparse.csc_array((cells.value_, cells.index_, cells.start_), (lp.num_row_, lp.num_col_))
    cost, *limits = (
        np.array(part, float) for part in (lp.col_cost_, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)
    )
    sense = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    low, high, lower, upper = limits
    return Program(cost, matrix, low, high, lower, upper, kinds == 1, lp.offset_, sense, lp.row_names_, lp.col_names_)
