"""How the parts of a joint model read and check what they are given."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from densurf._support.errors import InputError
from densurf.bases.protocol import Basis
from densurf.joint.expressions import (
    Column,
    Expression,
    as_expression,
    degree,
)
from densurf.tables.read import read_table, require_rows


def as_table(source: Any, role: str) -> pd.DataFrame:
    """A table or a file, checked. One that densurf has read already keeps its name and row numbers."""
    if isinstance(source, pd.DataFrame) and "source" in source.attrs:
        table = source.copy()
    else:
        table = read_table(source, role=role, labels=())
    require_rows(table)
    return table


def column_names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())


def data_expression(given: Any, owner: str, key: str) -> Expression:
    expression = Column(given) if isinstance(given, str) else as_expression(given)
    if degree(expression):
        raise InputError(f"{owner}: `{key}` holds something to be estimated. Give columns and numbers alone.")
    return expression


def require_basis(part: Any) -> None:
    if isinstance(part.basis, type) or not isinstance(part.basis, Basis):
        raise InputError(f"{part.name}: {part.basis!r} is not a basis. Give one such as densurf.SPDE().")


def set_fields(part: Any, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(part, name, value)
