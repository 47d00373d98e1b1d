"""What each design of a joint study keeps of the sources, as the weights of their rows."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, suggest
from densurf.joint.problem import JointProblem
from densurf.tables.conditions import rows_where

_ROUNDING = 1e-9
"""So that a third of three rows is one."""


def weights_of(problem: JointProblem, design: str, kept: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The weights (rows,) of each source that a design changes."""
    tables = {source.name: source.table for source in problem.data_sources if source.measured}
    weights: dict[str, np.ndarray] = {}
    for name, wanted in kept.items():
        if name not in tables:
            raise InputError(f"{design}: the model has no source '{name}'. {suggest(str(name), tables)}")
        try:
            weights |= problem.keeping(name, _mask(tables[name], wanted))
        except InputError as error:
            raise InputError(*(f"{design}, {name}: {fault}" for fault in error.problems)) from None
    return weights


def kept_rows(
    problem: JointProblem, weights: Mapping[str, Mapping[str, np.ndarray]], fitted: JointProblem
) -> pd.DataFrame:
    """A row for each design and measured source. One that was not `fitted` is planned."""
    rows = [
        {
            "design": design,
            "source": source.name,
            "rows": np.count_nonzero(changed.get(source.name, source.weights)),
            "of": np.count_nonzero(source.weights),
            "planned": source.name not in fitted.bound,
        }
        for design, changed in weights.items()
        for source in problem.data_sources
        if source.measured
    ]
    return pd.DataFrame(rows)


def _mask(table: pd.DataFrame, wanted: Any) -> np.ndarray:
    count = len(table)
    if isinstance(wanted, Mapping):
        return np.isin(np.arange(count), rows_where(table.reset_index(drop=True), wanted).index)
    if isinstance(wanted, Real) and 0 <= float(wanted) <= 1:
        return np.diff(np.floor(np.arange(count + 1) * float(wanted) + _ROUNDING)) > 0
    mask = np.asarray(wanted)
    if mask.dtype != bool or mask.shape not in ((), (count,)):
        raise InputError(
            "give false to drop the source, a share of its rows from 0 to 1, conditions on its columns, or "
            f"true or false for each of its {count:,} rows."
        )
    return mask
