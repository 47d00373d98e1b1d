"""Data frames on their way to and from a running R session. `r_session.R` is the other half.

reticulate's own conversion loses R's missing values and an sf table's shapes, and its older releases cannot
read pandas 3 or NumPy 2. So a column travels as a dictionary of bytes and text, which every release carries.
Its `values` are doubles, with NaN for a missing one, and its `kind` says what they stand for.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

Packed = dict[str, Any]

_EPOCH = pd.Timestamp(0, tz="UTC")


def r_script() -> str:
    """The path of a short R script, which lets tables pass between R and densurf through reticulate.

    In R, run `source(densurf$r_script())` once after `densurf <- reticulate::import("densurf")`. Data frames
    and sf objects can then be given wherever a table or a polygon is wanted, and tables come back as data
    frames.

    Returns
    -------
    str
        The path.

    Examples
    --------
    >>> densurf.r_script().endswith(".R")
    True
    """
    return str(Path(__file__).with_suffix(".R"))


def frame_from_r(names: list[str], columns: list[Packed], rows: list[str] | None, attrs: str) -> pd.DataFrame:
    """A data frame from R's packed columns, its row names and the JSON of its `attrs`."""
    frame = pd.DataFrame({place: _unpacked(column) for place, column in enumerate(columns)})
    frame = frame.set_axis(names, axis=1)
    if rows is not None:
        frame = frame.set_axis(rows)
    frame.attrs = json.loads(attrs)
    for column in columns:
        if column.get("crs"):
            frame.attrs["crs"] = column["crs"]
    return frame


def frame_for_r(frame: pd.DataFrame) -> Packed:
    """A data frame for R. A named index becomes columns, and an unnamed one of text the row names."""
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" - ".join(map(str, names)) for names in frame.columns], axis=1)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    labelled = pd.api.types.is_string_dtype(frame.index) and frame.index.is_unique
    plain = {key: value for key, value in frame.attrs.items() if key != "source" and _is_plain(value)}
    return {
        "names": [str(name) for name in frame.columns],
        "columns": [_packed(column) for _, column in frame.items()],
        "length": len(frame),
        "rows": list(frame.index) if labelled else None,
        "crs": plain.get("crs"),
        "attrs": json.dumps(plain) if plain else None,
    }


def vector_for_r(values: pd.Series | np.ndarray) -> Packed:
    """A series with its labels, or an array with its shape and in R's order."""
    if isinstance(values, pd.Series):
        counted = pd.api.types.is_integer_dtype(values.index) and values.index.name is None
        return _packed(values) | {"labels": None if counted else [str(label) for label in values.index]}
    shape = list(values.shape) if values.ndim > 1 else None
    return _packed(pd.Series(values.ravel(order="F"))) | {"shape": shape}


def _is_plain(value: object) -> bool:
    return isinstance(value, str | int) or (isinstance(value, dict) and all(map(_is_plain, value.values())))


def _unpacked(column: Packed) -> Any:
    kind = column["kind"]
    if kind == "shapes":
        return shapely.from_wkb(np.array([bytes(shape) for shape in column["shapes"]], dtype=object))
    if kind == "objects":
        return pd.Series(column["objects"], dtype=object)
    doubles = np.frombuffer(bytes(column["values"]), dtype=float)
    missing = np.isnan(doubles)
    values = np.where(missing, np.nan, doubles)  # R's NA is a NaN that signals in arithmetic.
    if kind in ("factor", "text"):
        levels = pd.Index(column["levels"], dtype="str")
        factor = pd.Categorical.from_codes(np.where(missing, 0, values).astype(int) - 1, levels)
        return factor if kind == "factor" else pd.Series(factor).astype("str")
    if kind == "time":
        times = pd.Series(pd.to_datetime(np.round(values * 1e6), unit="us", utc=True))
        return times.dt.tz_convert(column["zone"] or None)
    if kind == "logical":
        return pd.Series(values).astype("boolean" if missing.any() else bool)
    return values.astype(np.int64) if kind == "integer" and not missing.any() else values


def _packed(column: pd.Series) -> Packed:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _coded("factor", column.cat.codes.to_numpy(), column.cat.categories)
    if pd.api.types.is_datetime64_any_dtype(column):
        seconds = (pd.to_datetime(column, utc=True) - _EPOCH).dt.total_seconds()
        return {"kind": "time", "values": _doubles(seconds)}
    if pd.api.types.is_numeric_dtype(column):
        kind = "logical" if pd.api.types.is_bool_dtype(column) else "number"
        return {"kind": kind, "values": _doubles(column)}
    if pd.api.types.infer_dtype(column) in ("string", "empty"):
        return _coded("text", *pd.factorize(column))
    if shapely.is_geometry(column.dropna().to_numpy()).all():
        shapes = [shape if shapely.is_geometry(shape) else shapely.GeometryCollection() for shape in column]
        return {"kind": "shapes", "shapes": [shape.wkb_hex for shape in shapes]}
    return {"kind": "objects", "objects": list(column)}


def _coded(kind: str, codes: np.ndarray, levels: pd.Index) -> Packed:
    counted_from_one = pd.Series(np.where(codes < 0, np.nan, codes + 1.0))
    return {"kind": kind, "values": _doubles(counted_from_one), "levels": [str(level) for level in levels]}


def _doubles(column: pd.Series) -> bytearray:
    return bytearray(column.to_numpy(float, na_value=np.nan).tobytes())
