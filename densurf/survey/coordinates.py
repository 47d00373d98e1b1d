import pandas as pd
from typing import Any
from densurf.survey.columns import numbers_in
from densurf.survey.findings import Findings

POSITIONS = ("x", "y", "longitude", "latitude")


def place(tables: dict[str, pd.DataFrame], crs: Any, unit: str, findings: Findings) -> tuple[str | None, str]:
    for role, table in tables.items():
        for name in "xy":
            if name in table:
                table[name] = numbers_in(table, name, findings, complete=role != "observations")
    return crs, unit
