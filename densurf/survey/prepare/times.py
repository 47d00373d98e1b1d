"""Times of fixes, sightings and segments."""

import numpy as np
import pandas as pd

from densurf.tables.columns import LARGEST, as_labels, is_numeric, quoted
from densurf.tables.findings import Findings

_EPOCH = pd.Timestamp(0, tz="UTC")


def seconds_in(table: pd.DataFrame, name: str, findings: Findings) -> tuple[np.ndarray, str]:
    """A column of times as numbers, (rows,), and their kind: "number", "clock" or "date".

    Dates must have the year first, since 01/02/2024 is two different days. One with no zone is taken as UTC.
    """
    column = table[name]
    text = as_labels(column).astype(object)
    if is_numeric(column):
        seconds, kind = column, "number"
    elif text.dropna().astype(str).str.fullmatch(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?").all():
        whole = text.map(lambda clock: clock + ":00" * (clock.count(":") == 1), na_action="ignore")
        seconds = pd.to_timedelta(whole, errors="coerce").dt.total_seconds()
        kind = "clock"
    else:
        moments = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        seconds = (moments - _EPOCH).dt.total_seconds()
        kind = "date"
    unread = ~(seconds.abs() < LARGEST)
    cause = f"'{name}' is not a time ({quoted(text[unread])})"
    findings.refuse(table, unread, cause, "Write it with the year first, as in 2022-06-15 09:30:00.")
    return seconds.to_numpy(float), kind


def times_from(seconds: np.ndarray, kind: str) -> np.ndarray | pd.Index:
    """The way back from `seconds_in`."""
    if kind == "number":
        return seconds
    moments = pd.to_datetime(np.round(seconds * 1e3), unit="ms")
    return moments.strftime("%H:%M:%S.%f") if kind == "clock" else moments
