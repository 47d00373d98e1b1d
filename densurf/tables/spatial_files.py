"""GeoJSON, GeoPackage and shapefiles, as tables with a column of shapes."""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd

from densurf._support.errors import InputError
from densurf.tables.delimited import encoding_of
from densurf.tables.formats import SHAPEFILE_MARK
from densurf.tables.projection import DEGREES, could_be_degrees
from densurf.tables.source import Source, check_size


def read_geojson(source: Source) -> pd.DataFrame:
    """Features, or a bare geometry. With no `crs` member, coordinates that can be degrees are assumed so."""
    import shapely.geometry

    with source.decoding("GeoJSON"):
        encoding, notes = encoding_of(source)
        document = json.loads(source.path.read_text(encoding))
        if not isinstance(document, dict) or "type" not in document:
            raise InputError(f"{source.name}: it is JSON, but not GeoJSON. Save the table as CSV or GeoJSON.")
        features = document["features"] if document["type"] == "FeatureCollection" else [document]
        features = [item if item["type"] == "Feature" else {"geometry": item} for item in features]
        check_size(source.name, len(features))
        table = pd.DataFrame([item.get("properties") or {} for item in features], index=range(len(features)))
        shapes = np.empty(len(features), object)
        with np.errstate(invalid="ignore"):
            shapes[:] = [
                shapely.geometry.shape(item["geometry"]) if item.get("geometry") else None
                for item in features
            ]
        table["geometry"] = shapes
        named = ((document.get("crs") or {}).get("properties") or {}).get("name")
    table.attrs = {"warnings": notes}
    # GDAL labels GeoJSON as CRS84 even where it was given plain numbers.
    if named is not None and "CRS84" not in str(named):
        table.attrs["crs"] = named
    elif could_be_degrees(shapely.get_coordinates(shapes)):
        table.attrs |= {"crs": DEGREES, "crs_assumed": True}
    return table


def read_layer(source: Source, role: str) -> pd.DataFrame:
    """One layer of a GeoPackage, a shapefile, or a zip of shapefiles."""
    import pyogrio
    import pyogrio.raw
    import shapely

    with source.decoding("a GeoPackage or shapefile"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = str(source.path.resolve())
        if zipfile.is_zipfile(path):
            path = f"/vsizip/{{{path}}}/{_zipped_shapefile(source, role)}"
            layer = None
        else:
            layer = source.choose([str(name) for name, _ in pyogrio.list_layers(path)], "layer", role)
        check_size(source.name, pyogrio.read_info(path, layer=layer)["features"])
        encoding = source.encoding if path.lower().endswith(".shp") else None
        meta, _, geometry, fields = pyogrio.raw.read(path, layer=layer, encoding=encoding, force_2d=True)
        table = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)))
        if geometry is not None:
            table["geometry"] = shapely.from_wkb(geometry)
    # GeoPackage's stand-ins for "no system" are not systems.
    undefined = (
        meta["crs"] is None or meta["crs"].startswith(("LOCAL_CS", "ENGCRS")) or "Undefined" in meta["crs"]
    )
    notes = [f"{source.name}: {item.message}" for item in caught if item.category is RuntimeWarning]
    table.attrs = {"crs": None if undefined else meta["crs"], "warnings": notes}
    return table


def _zipped_shapefile(source: Source, role: str) -> str:
    with zipfile.ZipFile(source.path) as archive:
        members = [
            name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name
        ]
        layers = {name.rpartition("/")[2][:-4]: name for name in members}
        member = layers[source.choose(list(layers), "layer", role)]
        with archive.open(member) as file:
            if file.read(4) != SHAPEFILE_MARK:
                raise InputError(f"{source.name}: {member} is not a shapefile. Save it again.")
    return member
