"""How a kind of problem declares its arguments. The intake, batches, pytrees and derivatives all read these."""

import dataclasses
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

Role: TypeAlias = Literal["ids", "cost", "amount", "supply", "gain", "mask", "labels", "setting", "periods"]
NUMBERS = ("cost", "amount", "supply", "gain")
"""The roles of the arguments that may have batch axes, and in which a solve can be differentiated."""
FINITE = (np.inf, -np.inf)


class Field(NamedTuple):
    """The declaration of one argument."""

    role: Role
    """Node "ids"; a "cost"; an "amount" of flow; a "supply", which may be a `Between` or `Soft`; a "gain"; a "mask";
    "labels"; a "setting", which fixes the problem's structure; or the "periods"."""
    axes: tuple[str, ...]
    """What one member's array is indexed by, such as ("arc",) or ("row", "column")."""
    barred: tuple[float, ...]
    """The infinities that it may not hold. No argument may hold NaN."""
    if_negative: str | None
    """How the error message for a negative value ends, or None if it may be negative."""
    missing: float
    """What a cell holds if a list of cells leaves it out."""
    default: Any

    @property
    def is_bound(self) -> bool:
        """Whether it is a limit on amounts, so that a huge integer may stand for infinity."""
        return self.role == "amount" and self.barred != FINITE


def declare(
    role: Role,
    *axes: str,
    default: Any = dataclasses.MISSING,
    barred: tuple[float, ...] = FINITE,
    if_negative: str | None = None,
    missing: float = np.nan,
) -> Any:
    """Declare an argument of a problem class, as in ``upper: Operand = declare("amount", "arc", default=np.inf)``."""
    declared = Field(role, axes, barred, if_negative, missing, default)
    return dataclasses.field(default=default, metadata={"declared": declared})


def declarations_of(kind: Any) -> dict[str, Field]:
    return {field.name: field.metadata["declared"] for field in dataclasses.fields(kind)}
