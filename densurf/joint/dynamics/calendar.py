"""The table of a population: a row for each site at each time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, listed, source_of
from densurf.bases.columns import complete_column, has_columns, labels_of, numbers
from densurf.joint.parts import as_table
from densurf.joint.tables import keys_of, refuse


def calendar(given: Any, site: str, time: str, times: Iterable[int] | None = None) -> pd.DataFrame:
    """Sorted by time and then by site, from such rows in any order, or from a row a site and the `times`."""
    table = as_table(given, "sites")
    source = source_of(table)
    if has_columns(table, (time,)) == (times is not None):
        raise InputError(
            f"{source}: give either a row for each site at each time, with a column '{time}', or a row for "
            "each site and `times`, such as range(1991, 2015)."
        )
    table = table.assign(**{site: labels_of(complete_column(table, site))})
    if times is not None:
        refuse(
            table, table[site].duplicated().to_numpy(), f"a '{site}' is repeated", "Keep one row for each."
        )
        if not isinstance(times, Iterable) or isinstance(times, str) or not (times := list(times)):
            raise InputError(f"times is {times!r}. Give every time in turn, as in range(1991, 2015).")
        table = pd.concat([table.assign(**{time: each}) for each in times], ignore_index=True)
        table.attrs["source"] = source
    steps = numbers(table, (time,))[:, 0]
    refuse(table, steps % 1 != 0, f"'{time}' is not a whole number", "Number the steps of the dynamics.")
    table = table.assign(**{time: steps.astype(int)})
    fault = f"a '{site}' is repeated at the same '{time}'"
    refuse(table, keys_of(table, (site, time)).duplicated(), fault, "Keep one row for each.")
    _require_complete(table, site, time)
    return table.sort_values([time, site], kind="stable")


def unchanging(table: pd.DataFrame, site: str) -> pd.DataFrame:
    """A row a site, with the columns that are the same at all times."""
    same = table.groupby(site).nunique(dropna=False).max() == 1
    return table.drop_duplicates(site)[[site, *same.index[same]]]


def require_places(table: pd.DataFrame, site: str, on: tuple[str, ...]) -> None:
    """Each site keeps one place, which is its own."""
    places = pd.DataFrame(numbers(table, on), table.index).assign(site=table[site].to_numpy())
    fresh = ~places.duplicated().to_numpy()
    moved = fresh & places.duplicated("site").to_numpy()
    refuse(table, moved, "a site has moved", f"Give it the same {' and '.join(on)} at all times.")
    shared = fresh & places.duplicated([0, 1]).to_numpy()
    refuse(table, shared, "a site has the place of another", "Merge them, or give each its own centre.")


def _require_complete(table: pd.DataFrame, site: str, time: str) -> None:
    remedy = (
        "The dynamics run through every site at every time, surveyed or not: add the rows. One step is 1 in "
        f"'{time}'."
    )
    present = np.unique(table[time])
    if (gaps := np.diff(present) > 1).any():
        raise InputError(
            f"{source_of(table)}: there is no '{time}' {listed(present[:-1][gaps] + 1)}. {remedy}"
        )
    absent = pd.crosstab(table[site].to_numpy(), table[time].to_numpy()).stack() == 0
    if absent.any():
        pairs = [f"'{label}' in {step}" for label, step in absent.index[absent]]
        raise InputError(f"{source_of(table)}: there is no row for {listed(pairs)}. {remedy}")
