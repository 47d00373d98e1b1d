import gzip
import hashlib
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_array_equal

from densurf._support.errors import InputError
from densurf.tables import source
from densurf.tables.columns import require_columns
from densurf.tables.read import read_numbers, read_table
from tests.survey.samples import write_layer

FILES = Path(__file__).parent / "files"
CLEAN = "Sample.Label,Effort,depth,sea\n007,10.5,1200.25,calm\n1e3,8,NA,houle légère\nB,0.125,-3,calm\n"
GERMAN = CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",25").replace(".125", ",125")
FRAME = pd.DataFrame(
    {
        "Sample.Label": ["007", "1e3", "B"],
        "Effort": [10.5, 8, 0.125],
        "depth": [1200.25, np.nan, -3],
        "sea": ["calm", "houle légère", "calm"],
    }
)


def read(source, **options):
    return read_table(source, names=["Effort", "depth", "sea"], **options)


def written(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_clean(table):
    assert list(table["Sample.Label"]) == ["007", "1e3", "B"]
    assert_array_equal(table[["Effort", "depth"]], FRAME[["Effort", "depth"]])
    assert table["Effort"].dtype == float
    assert list(table["sea"]) == list(FRAME["sea"])
    assert list(table["sea"].cat.categories) == ["calm", "houle légère"]


SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "careless header": CLEAN.replace("Sample.Label,Effort,depth", " sample label ,EFFORT , Depth"),
    "padded cells": CLEAN.replace(",", " , "),
    "title": "Survey of June, second leg\n\n" + CLEAN,
    "spreadsheet title": "Survey of June,,,\n,,,\n" + CLEAN + ",,,\n",
    "comments": "# exported today\n" + CLEAN + "# the end\n",
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "empty cell": CLEAN.replace("NA", ""),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("B,", "Sample.Label,Effort,depth,sea\nB,"),
    "write.csv": "".join(f'"{n or ""}",{line}\n' for n, line in enumerate(CLEAN.splitlines())),
    "write.table": 'Sample.Label Effort depth sea\n"1" "007" 10.5 1200.25 "calm"\n'
    '"2" "1e3" 8 NA "houle légère"\n"3" "B" 0.125 -3 "calm"\n',
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_text_saved_in_any_way_gives_the_clean_table(tmp_path, way):
    assert_clean(read(written(tmp_path, SAVED_AS[way])))


def test_rows_are_numbered_as_a_spreadsheet_shows_them(tmp_path):
    path = written(tmp_path, "A title\n\n" + CLEAN.replace("\nB", "\n\nB"))
    table = read(path)
    assert list(table.index) == [4, 5, 7]
    assert table.attrs == {"source": "table.csv", "checksum": hashlib.sha256(path.read_bytes()).hexdigest()}


def test_a_code_page_is_assumed_aloud_or_stated(tmp_path):
    table = read(written(tmp_path, CLEAN.encode("cp1252")))
    assert_clean(table)
    assert "line 3 is not UTF-8" in table.attrs["warnings"][0]
    path = written(tmp_path, "Sample.Label,Effort\nЮж,1\n".encode("cp1251"))
    table = read({"path": path, "encoding": "cp1251"})
    assert (list(table["Sample.Label"]), "warnings" in table.attrs) == (["Юж"], False)
    with pytest.raises(InputError, match="line 2 is not utf-8"):
        read(path, encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "point", "comma"), [("a;b\n1.234;1\n", 1.234, 1234), ("a\tb\n1,234\t1\n", 1234, 1.234)]
)
def test_an_unclear_decimal_mark_is_refused_when_used_and_can_be_stated(tmp_path, text, point, comma):
    path = written(tmp_path, text)
    assert require_columns(read(path), ["b"], "a test")["b"].item() == 1
    with pytest.raises(InputError, match=r"decimal mark is unclear \('1[.,]234'\) in row 2"):
        require_columns(read(path), ["a"], "a test")
    assert [read(path, decimal=mark)["a"].item() for mark in ".,"] == [point, comma]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (CLEAN.replace("10.5", "10,5"), "more cells than the header's 4 in row 2"),
        (CLEAN[:-9], "fewer cells than the header's 4 in row 4"),
        (CLEAN.replace("houle", '"houle'), r'a quote \("\) opens in line 3'),
        (CLEAN.replace(",calm\n1e3", ',"calm\n1e3').replace("légère", 'légère"'), "opens in line 2"),
        (CLEAN.replace("depth", "Effort"), "more than one column is named 'Effort'"),
        (CLEAN.replace("Effort,depth", "effort,EFFORT"), "could each be 'Effort'"),
        (CLEAN.encode().replace(b"B", b"\xe9"), "line 4 is not UTF-8, though other text"),
        ("0,1,2\n3,4,5\n", "could be data or column numbers"),
        (b"%PDF-1.4", "it is a PDF"),
        (b"PAR1\0\0\0", "cannot be read as Parquet"),
        ('{"a": 1}', "not GeoJSON"),
    ],
)
def test_a_damaged_or_ambiguous_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, content))


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    written(tmp_path, CLEAN)
    with pytest.raises(InputError, match=r"no such file. Did you mean 'table.csv'"):
        read(tmp_path / "tabel.csv")
    with pytest.raises(InputError, match="Did you mean 'sheet'"):
        read({"path": tmp_path / "table.csv", "sheeet": "a"})


def test_a_table_past_the_limit_on_rows_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MOST_ROWS", 2)
    FRAME.to_parquet(tmp_path / "table.parquet")
    for table in (written(tmp_path, CLEAN), tmp_path / "table.parquet", FRAME):
        with pytest.raises(InputError, match="over 2 rows, the limit"):
            read(table)


def test_columns_can_be_mapped(tmp_path):
    path = written(tmp_path, CLEAN.replace("Sample.Label,Effort", "id,Length km"))
    assert_clean(read(path, columns={"Sample.Label": "ID", "Effort": "length_km"}))
    swapped = read({"path": written(tmp_path, CLEAN), "columns": {"Effort": "depth"}})
    assert (swapped["Effort"].iloc[0], swapped["Effort.original"].iloc[0]) == (1200.25, 10.5)


def test_data_frames_of_any_types_are_read_and_left_as_they_were(tmp_path):
    FRAME.to_parquet(tmp_path / "table.parquet")
    assert_clean(read(tmp_path / "table.parquet"))
    for frame in (FRAME.astype(object), FRAME.convert_dtypes(), FRAME.set_index("Sample.Label")):
        before = frame.copy()
        assert_clean(read(frame))
        assert frame.equals(before)
        assert not frame.attrs
    assert list(read(pd.DataFrame({"object": [7.0, 100000.0]}))["object"]) == ["7", "100000"]


def test_a_workbook_gives_the_sheet_that_is_named_or_that_fits(tmp_path):
    path = tmp_path / "survey.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Collected in June"]}).to_excel(book, sheet_name="notes", index=False)
        FRAME.to_excel(book, sheet_name="Segments", index=False, startrow=2, startcol=1)
    table = read(path, decimal=",")
    assert_clean(table)
    assert list(table.index) == [4, 5, 6]
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME.iloc[:1].to_excel(book, sheet_name="other", index=False)
    assert_clean(read(path, role="segments"))
    assert read({"path": path, "sheet": "other"}).attrs["source"] == "survey.xlsx (other)"
    with pytest.raises(InputError, match=r"several tables \(Segments, other\). Name one"):
        read(path)


def test_an_old_workbook_is_read():
    table = read(FILES / "segments.xls")
    assert table.to_numpy().tolist() == [["007", 1.234, "2022-06-15"], ["12", 8.0, "2022-06-16"]]


@pytest.mark.parametrize(
    "file", [FILES / "segments.rds", {"path": FILES / "workspace.RData", "object": "segdata"}]
)
def test_r_files_keep_their_factors_and_missing_values(file):
    table = read(file)
    assert list(table["Sample.Label"]) == ["007", "1e3", "Süd"]
    assert_array_equal(table[["depth", "count"]], [[1.234, 1], [np.nan, np.nan], [5.678, 3]])
    assert (list(table["sea"].cat.categories), list(table["sea"].cat.codes)) == (
        ["rough", "calm"],
        [0, 1, -1],
    )
    assert list(table["ice"].dropna()) == ["TRUE", "FALSE"]
    assert list(table["day"]) == ["2022-06-15", "2022-06-16", "2022-06-17"]


def test_the_units_beside_one_of_distances_data_sets_are_passed_over():
    assert list(read(FILES / "with_units.RData")["distance"]) == [0.1, 0.2, 0.3]


def test_a_workspace_gives_tibbles_sf_tables_and_members_of_lists():
    path = FILES / "workspace.RData"
    assert list(read({"path": path, "object": "obsdata"})["Sample.Label"]) == ["1e3", "007", "1e3"]
    cells = read({"path": path, "object": "cells"})
    assert cells.attrs["crs"] == "EPSG:32633"
    assert cells["geometry"].iloc[1].equals(shapely.box(501e3, 0, 502e3, 1e3))
    assert_array_equal(read_numbers({"path": path, "object": "study$knots"}), [[1, 3], [2, 4]])
    with pytest.raises(InputError, match=r"several tables \(segdata, obsdata, cells, knots\)"):
        read(path)


def test_r_objects_that_are_not_tables_are_named_with_their_classes():
    with pytest.raises(InputError, match=r"only 'nests' \(ppp\), 'plots' \(SpatialPointsDataFrame\). In R"):
        read(FILES / "no_tables.RData")
    with pytest.raises(InputError, match=r"'model' \(lm\) is not a table.*choose from: segdata"):
        read({"path": FILES / "workspace.RData", "object": "model"})


def test_a_binary_file_is_not_taken_for_text_with_bad_accents(tmp_path):
    (tmp_path / "Rdata.rdb").write_bytes(b"\0\0\1\7x\x9c" + np.random.default_rng(1).bytes(5000))
    with pytest.raises(InputError, match="not text, nor of a known format"):
        read(tmp_path / "Rdata.rdb")


def test_spatial_files_give_their_attributes_shapes_and_system(tmp_path):
    points = shapely.points([[5e5, 6e6], [5.1e5, 6e6], [5.2e5, 6e6]])
    write_layer(tmp_path / "a.gpkg", FRAME, points, "EPSG:32633")
    write_layer(tmp_path / "a.geojson", FRAME, points, "EPSG:32633")
    write_layer(
        tmp_path / "a.shp", FRAME.rename(columns={"Sample.Label": "Sample_Lab"}), points, "EPSG:32633"
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for suffix in ("shp", "shx", "dbf", "prj", "cpg"):
            archive.write(tmp_path / f"a.{suffix}", f"folder/a.{suffix}")
    frame = FRAME.assign(geom=shapely.to_wkb(points))
    write_geoparquet(tmp_path / "a.parquet", frame, "EPSG:32633")
    for suffix in ("gpkg", "geojson", "shp", "zip", "parquet"):
        table = read(tmp_path / f"a.{suffix}")
        assert_clean(table)
        assert shapely.equals(table["geometry"].to_numpy(), points).all()
        assert "32633" in table.attrs["crs"]


def write_geoparquet(path, frame, crs):
    import pyarrow.parquet
    import pyproj

    column = {"encoding": "WKB", "crs": pyproj.CRS(crs).to_json_dict()}
    geo = json.dumps({"version": "1.0.0", "primary_column": "geom", "columns": {"geom": column}})
    pyarrow.parquet.write_table(pyarrow.Table.from_pandas(frame).replace_schema_metadata({"geo": geo}), path)


@pytest.mark.parametrize(
    "text", ["x,y\n1.5,2\n3,4\n", "Y,note,X\n2,a,1.5\n4,b,3\n", "1.5,2\n3,4\n", "1.5 2\n 3  4\n"]
)
def test_numbers_are_read_with_x_first_or_with_no_header(tmp_path, text):
    assert_array_equal(read_numbers(written(tmp_path, text)), [[1.5, 2], [3, 4]])


def test_a_table_of_numbers_refuses_text_and_gaps_together(tmp_path):
    with pytest.raises(InputError) as caught:
        read_numbers(written(tmp_path, "x,y\n1,2\noops,4\n5,\n"))
    assert "'x' has text ('oops') where a number belongs in row 3" in caught.value.problems[0]
    assert "is missing in row 4" in caught.value.problems[1]
