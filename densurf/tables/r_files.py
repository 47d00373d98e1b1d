"""Data frames in R's .RData and .rds files.

The rdata package parses the file. Only the frame asked for is converted, so that the fitted models, functions
and spatial objects of a saved workspace do no harm.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, listed
from densurf.tables.source import Source

_LATIN1, _UTF8 = 1 << 2, 1 << 3
_DEEPEST_LIST = 3


def read_r(source: Source, role: str) -> pd.DataFrame:
    """A data frame, tibble, sf table or numeric matrix. One inside a list is named as `list$member`."""
    import rdata

    with source.decoding("an R data file"):
        with warnings.catch_warnings():
            # rdata warns where the extension and the content disagree, and reads the content.
            warnings.simplefilter("ignore", UserWarning)
            parsed = rdata.parser.parse_file(source.path)
        reader = _RObjects(source, source.encoding or parsed.extra.encoding)
        root = parsed.object
        objects = reader.pairs(root) if root.info.type.name == "LIST" else {"": root}
        tables = dict(reader.tables(objects, 0))
        if source.part is None:
            # Distance saves a table of units beside each of its data sets.
            beside = {f"{name}_units" for name in tables}
            tables = {name: node for name, node in tables.items() if name not in beside}
        ends = {name.rpartition("$")[2]: name for name in tables}
        if len(ends) == len(tables) and source.part not in tables:
            tables = {end: tables[name] for end, name in ends.items()}
        named = {name: node for name, node in objects.items() if name == source.part}
        if not tables or (named and source.part not in tables):
            reader.refuse(named or objects, tables)
        part = source.choose(list(tables), "object", role)
        table = reader.table(tables[part])
    table.attrs["part"] = part if len(tables) > 1 else None
    return table


@dataclass(frozen=True)
class _RObjects:
    source: Source
    encoding: str | None

    def pairs(self, node: Any) -> dict[str, Any]:
        """A pairlist, which is how R stores a workspace and an object's attributes."""
        members = {}
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            members[str(self.text(symbol.value))], node = node.value
        return members

    def text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        native = self.encoding if self.encoding not in (None, "ANSI_X3.4-1968", "US-ASCII") else "utf-8"
        encoding = "utf-8" if node.info.gp & _UTF8 else "latin-1" if node.info.gp & _LATIN1 else native
        try:
            return node.value.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(
                f'{self.source.name}: its text is not {encoding}. State it, as in encoding = "cp1252".'
            ) from None

    def texts(self, node: Any, attribute: str) -> list[Any]:
        """An attribute that is a vector of text, or nothing."""
        value = self.pairs(node.attributes).get(attribute)
        return [self.text(item) for item in value.value] if value and value.info.type.name == "STR" else []

    def tables(self, objects: dict[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
        for name, node in objects.items():
            kind = node.info.type.name
            classes = self.texts(node, "class")
            shape = self.pairs(node.attributes).get("dim")
            if "data.frame" in classes or (kind in ("REAL", "INT") and shape and len(shape.value) == 2):
                yield name, node
            elif kind == "VEC" and not classes and depth < _DEEPEST_LIST:
                members = zip(self.texts(node, "names"), node.value, strict=False)
                yield from self.tables(
                    {f"{name}${key}".lstrip("$"): item for key, item in members}, depth + 1
                )

    def refuse(self, objects: dict[str, Any], tables: dict[str, Any]) -> None:
        """Say what objects that are not tables are, such as sp's classes and spatstat's point patterns."""
        found = []
        for name, node in objects.items():
            classes = self.texts(node, "class")
            found.append((f"'{name}'" if name else "its object") + (f" ({classes[0]})" if classes else ""))
        remedy = "In R, convert it with as.data.frame() or sf::st_as_sf(), and save that."
        if tables:
            raise InputError(
                f"{self.source.path.name}: {found[0]} is not a table. {remedy} Or choose from: "
                f"{listed(list(tables))}."
            )
        raise InputError(f"{self.source.path.name}: there is no table in it, only {listed(found)}. {remedy}")

    def table(self, node: Any) -> pd.DataFrame:
        attributes = self.pairs(node.attributes)
        if node.info.type.name != "VEC":
            table = pd.DataFrame(_floats(node).reshape(attributes["dim"].value, order="F"))
            if "dimnames" in attributes and (names := attributes["dimnames"].value[1].value):
                table.columns = pd.Index([self.text(name) for name in names])
            return table
        columns = []
        crs = None
        for name, column in zip(self.texts(node, "names"), node.value, strict=True):
            if "sfc" in self.texts(column, "class"):
                system = self.pairs(column.attributes)["crs"]
                parts = dict(zip(self.texts(system, "names"), system.value, strict=True))
                crs = self.text((parts.get("wkt") or parts["proj4string"]).value[0])
                columns.append(
                    pd.Series([self.shape(item) for item in column.value], dtype=object, name="geometry")
                )
            elif (values := self.column(column)) is not None:
                columns.append(pd.Series(values, name=name))
        # A matrix held as one column, as scale() leaves it, fits only if it is one wide.
        rows = min((len(column) for column in columns), default=0)
        table = pd.concat([column for column in columns if len(column) == rows], axis=1)
        table.attrs["crs"] = crs
        return table

    def column(self, node: Any) -> Any:
        """A vector's values, or None for a list, which no model can use."""
        kind = node.info.type.name
        classes = self.texts(node, "class")
        if kind == "STR":
            return np.array([self.text(item) for item in node.value], object)
        if kind not in ("LGL", "INT", "REAL"):
            return None
        if "integer64" in classes:
            whole = np.ma.getdata(node.value).astype(np.float64).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        values = _floats(node)
        if "factor" in classes:
            levels = self.texts(node, "levels")
            labels = np.array([None, *levels], object)[np.nan_to_num(values).astype(int)]
            return pd.Categorical(labels, [level for level in dict.fromkeys(levels) if level is not None])
        if "Date" in classes or "POSIXct" in classes:
            return pd.to_datetime(values * (86_400 if "Date" in classes else 1), unit="s")
        return pd.arrays.BooleanArray(values == 1, np.isnan(values)) if kind == "LGL" else values

    def shape(self, node: Any) -> Any:
        """An sf geometry, whose nested lists and matrices are laid out as GeoJSON's are."""
        import shapely.geometry

        def coordinates(part: Any) -> Any:
            if part.info.type.name == "VEC":
                return [coordinates(item) for item in part.value]
            shape = self.pairs(part.attributes).get("dim")
            values = _floats(part)
            return (values.reshape(shape.value, order="F") if shape else values)[..., :2].tolist()

        kind = self.texts(node, "class")[1]
        if kind == "GEOMETRYCOLLECTION":
            return shapely.GeometryCollection([self.shape(item) for item in node.value])
        return shapely.geometry.shape({"type": kind, "coordinates": coordinates(node)})


def _floats(node: Any) -> np.ndarray:
    """R's NA is a signalling NaN, which would warn in every later sum, so it becomes a quiet one."""
    with np.errstate(invalid="ignore"):
        values = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
        return np.where(np.isnan(values), np.nan, values)
