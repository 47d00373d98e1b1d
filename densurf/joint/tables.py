"""What a joint model reads from its tables: numbers, labels that match rows, and weights."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.errors import InputError, listed, rows_of, source_of
from densurf.bases.columns import complete_column, labels_of, numbers
from densurf.joint.expressions import (
    Column,
    Constant,
    Expression,
    Operation,
    Renamed,
    Renames,
    leaves,
)
from densurf.joint.parts import Integral, Likelihood
from densurf.tables.columns import spellings_of

Varied: TypeAlias = Mapping[str, np.ndarray]
"""Columns (batch, rows) that take the place of a table's own."""


def renamed(table: pd.DataFrame, renames: Renames) -> pd.DataFrame:
    return (
        table.assign(**{name: complete_column(table, column) for name, column in renames})
        if renames
        else table
    )


def columns_read(expression: Expression, renames: Renames = ()) -> list[str]:
    found = (
        dict(own).get(leaf.name, leaf.name)
        for leaf, own in leaves(expression, renames)
        if isinstance(leaf, Column)
    )
    return list(dict.fromkeys(found))


def data_values(
    expression: Expression, table: pd.DataFrame, renames: Renames = (), varied: Varied | None = None
) -> np.ndarray:
    """An expression of data alone: (rows,), or (batch, rows) where it reads a varied column.

    All are finite.
    """

    def value(node: Expression, own: Renames) -> Any:
        if isinstance(node, Renamed):
            return value(node.expression, node.within(own))
        if isinstance(node, Operation):
            return node(np, *(value(argument, own) for argument in node.arguments))
        if isinstance(node, Constant):
            return np.float64(node.value)
        name = columns_read(node, own)[0]
        return varied[name] if varied and name in varied else numbers(table, (name,))[:, 0]

    with np.errstate(all="ignore"):
        found = value(expression, renames) + np.zeros(len(table))
    columns = listed([f"'{name}'" for name in columns_read(expression, renames)]) or "numbers"
    remedy = "It may be the log of zero, as where there was no effort. Correct them, or leave them out."
    refuse(table, ~np.isfinite(found), f"an expression of {columns} is not finite", remedy)
    return np.asarray(found, dtype=float)


def refuse(table: pd.DataFrame, wrong: np.ndarray, fault: str, remedy: str) -> None:
    """Name the rows under a mask (rows,) or (batch, rows)."""
    if wrong.any():
        rows = rows_of(table, wrong.reshape(-1, len(table)).any(axis=0))
        which = " of a replicate" if wrong.ndim > 1 else ""
        raise InputError(f"{source_of(table)}: {fault} in {rows}{which}. {remedy}")


def observed(likelihood: Likelihood, varied: Varied | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The response and the weights, which the family must be able to hold."""
    table, family = likelihood.table, likelihood.family
    y, weights = (
        data_values(each, table, varied=varied) for each in (likelihood.response, likelihood.weights)
    )
    refuse(table, weights < 0, f"the weight of '{likelihood.name}' is negative", "Correct it.")
    wrong, fault = {
        "real": (np.zeros(y.shape, dtype=bool), ""),
        "binary": ((y != 0) & (y != 1), "is not 0 or 1"),
        "positive": (y <= 0, "is not above zero"),
    }.get(family.support, (y < 0, "is negative"))
    remedy = f"The {family.name} family cannot give that. Correct it, or use another family."
    refuse(table, wrong, f"the response of '{likelihood.name}' {fault}", remedy)
    return y, weights


def keys_of(table: pd.DataFrame, on: Sequence[str]) -> pd.Index:
    """Each row's labels, as text, so that 2017.0 matches "2017"."""
    columns = [pd.factorize(complete_column(table, name)) for name in on]
    texts = [np.array(labels_of(values), dtype=object)[codes] for codes, values in columns]
    return pd.MultiIndex.from_arrays(texts or [np.zeros(len(table))])


def alike(first: pd.DataFrame, second: pd.DataFrame, on: Sequence[str]) -> np.ndarray:
    """Whether each row of one table agrees with each of another in some columns: (first, second)."""
    codes, labels = keys_of(second, on).factorize()
    return np.asarray(labels.get_indexer(keys_of(first, on))[:, None] == codes)


def groups_of(table: pd.DataFrame, by: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct values of some columns, sorted, and each row's position among them."""
    if not by:
        return pd.DataFrame({"total": ["all"]}), np.zeros(len(table), dtype=int)
    labels = pd.DataFrame({name: complete_column(table, name).to_numpy() for name in by})
    whole = [name for name in by if labels[name].dtype.kind == "f" and not (labels[name] % 1).any()]
    groups = labels.astype(dict.fromkeys(whole, int)).groupby(list(by))
    return groups.size().index.to_frame(index=False), groups.ngroup().to_numpy()


def integration_weights(integral: Integral, table: pd.DataFrame) -> sparse.csr_array:
    """(rows, points)."""
    shape = len(table), len(integral.points)
    if isinstance(integral.weights, Expression):
        codes, distinct = keys_of(integral.points, integral.on).factorize()
        own = distinct.get_indexer(keys_of(table, integral.on))
        fault = f"no point of {source_of(integral.points)} has the same {listed(integral.on)}"
        refuse(table, own < 0, fault, "Add their points, or leave them out.")
        weights = data_values(integral.weights, integral.points)
        return sparse.csr_array((weights, (codes, np.arange(shape[1]))), (len(distinct), shape[1]))[own]
    if np.shape(integral.weights) != shape:
        raise InputError(
            f"{source_of(table)}: an integral's weights have shape {np.shape(integral.weights)}. Give "
            f"{shape}: a row for each of its rows, and a column for each of {source_of(integral.points)}."
        )
    matrix = sparse.csr_array(integral.weights, dtype=float)
    refuse(table, ~np.isfinite(matrix.sum(axis=1)), "an integral's weights are not finite", "Correct them.")
    return matrix


def together(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of several tables, in the columns that all of them have, spelled as in the first."""
    if len(tables) == 1:
        return tables[0]
    headers = {name: [spellings_of(name, table) for table in tables] for name in tables[0].columns}
    shared = [name for name, matches in headers.items() if all(len(match) == 1 for match in matches)]
    pieces = [
        table[[headers[name][position][0] for name in shared]].set_axis(shared, axis=1)
        for position, table in enumerate(tables)
    ]
    joined = pd.concat(pieces)
    texts = [name for name in shared if not pd.api.types.is_numeric_dtype(joined[name])]
    for name in (name for name in texts if not isinstance(joined[name].dtype, pd.CategoricalDtype)):
        values = joined[name].astype(object)
        joined[name] = pd.Categorical(np.where(values.isna(), np.array(None), labels_of(values)))
    joined.attrs = {"source": " and ".join(dict.fromkeys(map(source_of, tables)))}
    return joined
