"""A spreadsheet's last row of totals, which would pass for one more segment, sighting or cell."""

import numpy as np
import pandas as pd

from densurf.tables.columns import folded, is_numeric
from densurf.tables.findings import Findings

_WORDS = ("total", "totals", "total:", "sum", "grandtotal")
# With fewer rows above it, a value may be their sum by chance.
_CONVINCING_ROWS = 10


def refuse_totals(table: pd.DataFrame, findings: Findings) -> None:
    """A last row is one of totals if it is labelled so and adds up, or has all the rest's effort or area."""
    if len(table) < 2:
        return
    last = table.iloc[-1]
    above = table.iloc[:-1]
    numeric = [name for name in table if is_numeric(table[name])]
    with np.errstate(all="ignore"):
        summed = {name for name in numeric if last[name] > 0 and np.isclose(last[name], above[name].sum())}
    labelled = {name for name in table if folded(last[name]) in _WORDS and last[name] not in set(above[name])}
    if (
        "Sample.Label" in labelled
        or (labelled and summed)
        or (len(above) >= _CONVINCING_ROWS and summed & {"Effort", "area"})
    ):
        at_fault = np.arange(len(table)) == len(above)
        findings.refuse(table, at_fault, "there are totals, which would count as data,", "Remove that row.")
