"""What a joint model is asked to estimate."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import pandas as pd

from densurf.joint.expressions import (
    Expression,
    as_expression,
)
from densurf.joint.parts.arguments import as_table, column_names, data_expression, set_fields


@dataclass(frozen=True, eq=False)
class Values:
    """An expression to estimate at each row of a table, as for a map.

    Parameters
    ----------
    expression : Expression
        Any expression.
    table : table or path, optional
        Its rows. An expression of parameters alone needs none.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> depths = pd.DataFrame({"depth": [0.0, 1.0]})
    >>> fit.predict(joint.Values(joint.exp(density), depths)).cells["estimate"].round().tolist()
    [5.0, 8.0]
    """

    expression: Expression
    table: Any = None

    def __post_init__(self) -> None:
        table = pd.DataFrame({"row": [1.0]}) if self.table is None else self.table
        set_fields(self, expression=as_expression(self.expression), table=as_table(table, "grid"))


@dataclass(frozen=True, eq=False)
class Total(Values):
    """An expression to estimate at each row of a table, and its weighted sum.

    Parameters
    ----------
    expression : Expression
        Any expression, such as a density.
    table : table or path
        Its rows, such as a grid.
    weights : float, str or Expression
        What multiplies each row's value in the sum.
    by : str or sequence of str
        Columns with a total for each of their values. By default there is one total.
    time : str, optional
        A column, which joins `by`, for each value of which the cells are listed again. With `x` and `y`, any
        such column of `by` is found from them.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> by_side = joint.Total(joint.exp(density), plots.assign(deep=plots["depth"] > 0), by="deep")
    >>> len(fit.predict(by_side).totals)
    2
    """

    _: KW_ONLY
    weights: Any = "area"
    by: Any = ()
    time: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        by = tuple(dict.fromkeys((*column_names(self.by), *column_names(self.time))))
        set_fields(self, weights=data_expression(self.weights, "Total", "weights"), by=by)
