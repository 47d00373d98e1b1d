"""A State as a tree of groups and plain arrays: what a file holds, and what a digest is taken of."""

import datetime
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
from scipy import sparse

_MOMENTS: dict[str, Any] = {"timestamp": pd.Timestamp, "date": datetime.date, "time": datetime.time}
_MISSING = {"none": None, "na": pd.NA, "nat": pd.NaT}


@dataclass(frozen=True, eq=False)
class StoredNode:
    """A group or a dataset. `type` names the value that it stands for, and `notes` add details."""

    type: str
    content: "np.ndarray | dict[str, StoredNode]"
    notes: dict[str, str] = field(default_factory=dict)

    def digest(self) -> str:
        """SHA-256 of the values, types and order, whatever the memory layout or the bits of a NaN."""
        content = self.content
        running = hashlib.sha256()
        if isinstance(content, dict):
            outline: list[Any] = [(name, child.digest()) for name, child in content.items()]
        else:
            outline = [content.dtype.kind, content.dtype.itemsize, content.shape]
            if content.dtype.kind == "f" and (missing := np.isnan(content)).any():
                content = np.where(missing, content.dtype.type("nan"), content)
            running.update(np.ascontiguousarray(content, content.dtype.newbyteorder("<")).ravel().data)
        running.update(json.dumps([self.type, sorted(self.notes.items()), outline]).encode())
        return running.hexdigest()


def fingerprint(state: Any) -> str:
    """64 hexadecimal digits that change with any value, type or order in a State, but not by storing it."""
    return flatten(state).digest()


def flatten(value: Any) -> StoredNode:
    for name, missing in _MISSING.items():
        if value is missing:
            return StoredNode(name, {})
    match value:
        case np.ndarray():
            return _array(value)
        case np.datetime64() | datetime.datetime():
            return _text("timestamp", np.array(pd.Timestamp(value).isoformat()))
        case datetime.date() | datetime.time():
            return _text("date" if isinstance(value, datetime.date) else "time", np.array(value.isoformat()))
        case str():
            return _text("scalar", np.array(str.__str__(value), dtype=object))
        case int() if not -(2**63) <= value < 2**63:
            return _text("integer", np.array(str(value)))
        case np.bool_() | np.integer() | np.floating() if type(value.item()) is not type(value):
            return flatten(value.item())
        case bool() | int() | float():
            return _array(np.array(value), "scalar")
        case Mapping():
            if not all(isinstance(key, str) for key in value):
                raise TypeError(f"A State's keys are text, but here they are {list(value)[:5]}.")
            return _group("mapping", value)
        case list() | tuple():
            return _list(value)
        case pd.DataFrame():
            return _table(value)
        case _ if sparse.issparse(value):
            return _sparse(value)
    raise TypeError(f"A State cannot hold a {type(value).__name__}.")


def restore(node: StoredNode) -> Any:
    if isinstance(node.content, dict):
        return _BUILDERS[node.type](
            {name: restore(child) for name, child in node.content.items()}, node.notes
        )
    values = _values(node.content, node.notes)
    if node.type == "array":
        return values.astype(node.notes["dtype"], copy=False)
    if node.type == "integer":
        return int(values.item())
    return _MOMENTS[node.type].fromisoformat(values.item()) if node.type in _MOMENTS else values.tolist()


def _group(kind: str, parts: Mapping[str, Any], **notes: str) -> StoredNode:
    children = {name: part if isinstance(part, StoredNode) else flatten(part) for name, part in parts.items()}
    return StoredNode(kind, children, notes)


def _array(values: np.ndarray, kind: str = "array") -> StoredNode:
    match values.dtype.kind:
        case "b":
            return StoredNode(kind, values.astype(np.uint8), {"dtype": "bool"})
        case "i" | "u" | "f":
            return StoredNode(kind, np.asarray(values), {"dtype": values.dtype.name})
        case "M" | "m":
            return StoredNode(kind, values.astype(np.int64), {"dtype": values.dtype.name})
        case "U" | "T":
            return _text(kind, values, "str" if values.dtype.kind == "U" else "T")
        case "O" if all(isinstance(value, str) for value in values.flat):
            return _text(kind, values)
        case "O":
            return _objects(values)
    raise TypeError(f"A State cannot hold an array of {values.dtype}.")


def _text(kind: str, values: np.ndarray, dtype: str = "object") -> StoredNode:
    """Fixed-width UTF-8, which HDF5 can compress and checksum. NUL pads it, so a real one is escaped."""
    words = values.ravel().tolist()
    notes = {"dtype": dtype}
    if any("\0" in word for word in words):
        words, notes["escaped"] = [word.replace("%", "%25").replace("\0", "%00") for word in words], "percent"
    encoded = np.array([word.encode(errors="surrogatepass") for word in words], dtype=bytes)
    return StoredNode(kind, encoded.reshape(values.shape), notes)


def _values(stored: np.ndarray, notes: dict[str, str]) -> np.ndarray:
    if stored.dtype.kind != "S":
        return stored.astype(notes["dtype"], copy=False)
    words = [word.decode(errors="surrogatepass") for word in stored.ravel().tolist()]
    return np.array(list(map(unquote, words)) if "escaped" in notes else words, object).reshape(stored.shape)


def _objects(values: np.ndarray) -> StoredNode:
    """Mixed values, such as text with gaps: a list for each type, so that a long column is a few datasets."""
    items = values.ravel().tolist()
    kinds = dict[type, int]()
    which = np.array([kinds.setdefault(type(item), len(kinds)) for item in items], np.uint8)
    parts = [[item for item in items if type(item) is kind] for kind in kinds]
    parts = [part[:1] if any(part[0] is gap for gap in _MISSING.values()) else part for part in parts]
    return _group("objects", {"part": which.reshape(values.shape), "parts": parts})


def _build_objects(parts: dict[str, Any], notes: dict[str, str]) -> np.ndarray:
    values = np.empty(parts["part"].shape, object)
    for number, items in enumerate(parts["parts"]):
        values[parts["part"] == number] = np.fromiter(items, object)
    return values


def _list(values: Sequence[Any]) -> StoredNode:
    items: list[Any] = [
        item.item() if isinstance(item, np.number | np.bool_ | np.str_) else item for item in values
    ]
    kinds = {type(item) for item in items}
    if kinds == {str}:
        return _text("list", np.array(items, object))
    if kinds in ({bool}, {float}) or (kinds == {int} and max(map(abs, items)) < 2**63):
        return _array(np.array(items), "list")
    return _group("list", {str(at): item for at, item in enumerate(items)})


def _sparse(matrix: Any) -> StoredNode:
    packed = matrix if matrix.format == "csc" else matrix.tocsr()
    parts = {"data": packed.data, "indices": packed.indices, "indptr": packed.indptr, "shape": matrix.shape}
    return _group("sparse", parts, layout=packed.format, format=matrix.format)


def _build_sparse(parts: dict[str, Any], notes: dict[str, str]) -> Any:
    build = sparse.csc_array if notes["layout"] == "csc" else sparse.csr_array
    matrix = build((parts["data"], parts["indices"], parts["indptr"]), shape=tuple(parts["shape"]))
    matrix.check_format(full_check=True)
    return matrix.asformat(notes["format"])


def _table(table: pd.DataFrame) -> StoredNode:
    named = table.columns.is_unique and all(isinstance(name, str) for name in table.columns)
    columns = {name if named else str(at): _column(values) for at, (name, values) in enumerate(table.items())}
    parts = {"names": _index(table.columns), "index": _index(table.index), "attrs": table.attrs}
    return _group("table", {"columns": columns, **parts})


def _build_table(parts: dict[str, Any], notes: dict[str, str]) -> pd.DataFrame:
    columns = {
        at: pd.Series(values, dtype=values.dtype) for at, values in enumerate(parts["columns"].values())
    }
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(parts["index"])))
    table.index, table.columns, table.attrs = parts["index"], parts["names"], parts["attrs"]
    return table


def _index(index: pd.Index) -> StoredNode:
    if isinstance(index, pd.RangeIndex):
        return _group("range", {"limits": [index.start, index.stop, index.step], "name": index.name})
    levels = [_column(index.get_level_values(level)) for level in range(index.nlevels)]
    return _group("index", {"levels": levels, "names": list(index.names)})


def _build_index(parts: dict[str, Any], notes: dict[str, str]) -> pd.Index:
    levels = [pd.Index(level, dtype=level.dtype) for level in parts["levels"]]
    if len(levels) == 1:
        return levels[0].set_names(parts["names"])
    return pd.MultiIndex.from_arrays(levels, names=parts["names"])


def _column(column: pd.Series | pd.Index) -> StoredNode:
    dtype, values = column.dtype, column.array
    if isinstance(dtype, np.dtype):
        return _array(column.to_numpy())
    if isinstance(dtype, pd.CategoricalDtype):
        parts = {"codes": values.codes, "categories": _index(dtype.categories), "ordered": dtype.ordered}
        return _group("categorical", parts)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _group("zoned", {"utc": values.tz_convert(None).to_numpy(), "zone": str(dtype.tz)})
    if isinstance(dtype, pd.IntervalDtype):
        return _group(
            "intervals", {"left": _column(values.left), "right": _column(values.right)}, closed=dtype.closed
        )
    missing = np.asarray(values.isna())
    if dtype.kind in "biuf":
        filled = values.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
    else:
        filled = np.where(missing, "", np.asarray(values.astype(str), object))
    return _group("nullable", {"values": filled, "missing": missing}, dtype=str(dtype))


def _build_nullable(parts: dict[str, Any], notes: dict[str, str]) -> Any:
    values = np.where(parts["missing"], np.array(None), parts["values"].astype(object))
    # Before pandas 3, "str" meant objects, and turned a gap into the word "None".
    old_text = notes["dtype"] == "str" and isinstance(pd.api.types.pandas_dtype("str"), np.dtype)
    return values if old_text else pd.Series(values, dtype=object).astype(notes["dtype"]).array


_BUILDERS: dict[str, Callable[[dict[str, Any], dict[str, str]], Any]] = {
    "none": lambda parts, notes: None,
    "na": lambda parts, notes: pd.NA,
    "nat": lambda parts, notes: pd.NaT,
    "mapping": lambda parts, notes: parts,
    "list": lambda parts, notes: list(parts.values()),
    "objects": _build_objects,
    "sparse": _build_sparse,
    "table": _build_table,
    "range": lambda parts, notes: pd.RangeIndex(*parts["limits"], name=parts["name"]),
    "index": _build_index,
    "categorical": lambda parts, notes: pd.Categorical.from_codes(**parts),
    "zoned": lambda parts, notes: pd.DatetimeIndex(parts["utc"], tz="UTC").tz_convert(parts["zone"]).array,
    "intervals": lambda parts, notes: pd.arrays.IntervalArray.from_arrays(**parts, closed=notes["closed"]),
    "nullable": _build_nullable,
}
