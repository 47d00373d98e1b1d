"""OpenDocument, archives, polars, a workbook's typed numbers, and `where` on any table."""

import bz2
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from densurf import InputError
from densurf.tables.columns import require_columns
from densurf.tables.read import read_table

TEXT = "Sample.Label,area,depth,sea\n007,15835,0.5,calm\n8,2,120,rough\n9,2,300,calm\n"


def rows(table):
    return table.astype(object).to_numpy().tolist()


EXPECTED = [["007", 15835, 0.5, "calm"], ["8", 2, 120, "rough"], ["9", 2, 300, "calm"]]


def open_document(path, **sheets):
    """As LibreOffice writes one: equal neighbours are merged, and a sheet ends with a million empty rows."""
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    end = '<table:table-cell table:number-columns-repeated="16000"/></table:table-row>'
    tables = "".join(
        f'<table:table table:name="{name}">'
        + "".join(f"<table:table-row{row}{end}" for row in content)
        + f'<table:table-row table:number-rows-repeated="1048000">{end}</table:table>'
        for name, content in sheets.items()
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
        archive.writestr("content.xml", f"<office:document-content {spaces}>{body}</office:document-content>")
    return path


def text(value, more=""):
    return f'<table:table-cell office:value-type="string"{more}><text:p>{value}</text:p></table:table-cell>'


def number(value, shown, copies=1):
    kind = f'office:value-type="float" office:value="{value}" table:number-columns-repeated="{copies}"'
    return f"<table:table-cell {kind}><text:p>{shown}</text:p></table:table-cell>"


def test_an_open_document_sheet_gives_its_values_and_its_row_numbers(tmp_path):
    failed = text("#DIV/0!", ' table:formula="of:=1/0" office:string-value=""')
    effort = [
        ' table:number-rows-repeated="2">',
        ">" + text("Sample<text:s/>Label") + text("a") + text("b") + text("c"),
        ' table:number-rows-repeated="2">' + text("007") + number(1234.567, "1.234,57", 2) + number(1, "1"),
        ">" + text("<text:span>x</text:span>y") + "<table:covered-table-cell/>" + number(3, "3") + failed,
    ]
    path = open_document(tmp_path / "survey.ods", notes=[">" + text("By boat")], effort=effort)
    table = read_table({"path": path, "sheet": "effort"})
    assert list(table.index) == [4, 5, 6]
    assert list(table["Sample.Label"]) == ["007", "007", "xy"]
    assert list(table["b"]) == [1234.567, 1234.567, 3]
    assert list(table["a"].isna()) == [False, False, True]
    with pytest.raises(InputError, match=r"survey.ods \(effort\): 'c' has text \('#DIV/0!'\).* row 6"):
        require_columns(table, ["c"], "a model", numeric=True)


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def workbook(*content):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in content:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def test_the_only_table_of_an_archive_is_read(tmp_path):
    files = {"data/hauls.csv": TEXT, "README.txt": "Notes", "__MACOSX/data/._hauls.csv": "\0"}
    table = read_table(zipped(tmp_path / "a.zip", files))
    assert (rows(table), table.attrs["source"]) == (EXPECTED, "a.zip/data/hauls.csv")
    book = workbook(TEXT.split()[0].split(","), *EXPECTED)
    assert rows(read_table(zipped(tmp_path / "b.zip", {"b.xlsx": book}))) == EXPECTED


def test_an_archive_of_several_tables_is_read_by_role_or_member(tmp_path):
    path = zipped(tmp_path / "a.zip", {"Segments.csv": TEXT, "cells.csv": "x,y\n1,2\n"})
    assert rows(read_table(path, role="segments")) == EXPECTED
    assert rows(read_table({"path": path, "member": "cells.csv"}, role="segments")) == [[1, 2]]
    with pytest.raises(InputError, match=r'grid = \{ path = "a.zip", member = "Segments.csv" \}'):
        read_table(path, role="grid")
    with pytest.raises(InputError, match=r"Did you mean 'cells\.csv'"):
        read_table({"path": path, "member": "cell.csv"})
    with pytest.raises(InputError, match="no table in it"):
        read_table(zipped(tmp_path / "b.zip", {"map.png": "x"}))


@pytest.mark.parametrize("compress", [bz2.compress, lzma.compress])
def test_compressed_text_is_read(tmp_path, compress):
    (tmp_path / "a").write_bytes(compress(TEXT.encode()))
    assert rows(read_table(tmp_path / "a")) == EXPECTED


def test_polars_and_arrow_tables_are_read():
    polars = pytest.importorskip("polars")
    frame = polars.read_csv(TEXT.encode(), schema_overrides={"Sample.Label": str, "sea": polars.Categorical})
    arrow = pa.Table.from_pandas(pd.read_csv(io.StringIO(TEXT), dtype={"Sample.Label": str}))
    assert [rows(read_table(table)) for table in (frame, frame.lazy(), arrow)] == [EXPECTED] * 3


@pytest.mark.parametrize(
    ("cells", "other", "decimal", "expected"),
    [
        ([15.835, 2.125], 0.5, None, [15.835, 2.125]),
        ([15.835, 2.125], "0,5", ",", [15.835, 2.125]),
        (["15.835", 950], "0,5", None, [15835, 950]),
        (["15.835", 12.5], 0.5, ",", [15835, 12.5]),
        (["15.835", 12.5], "0.5", None, [15.835, 12.5]),
        (["1,5", 12.125], 0.5, None, [1.5, 12.125]),
        (["15.835", "84.734"], 0.5, None, None),
        (["15.835", 12.5], 0.5, None, None),
        (["15,835", 950], 0.5, None, None),
    ],
)
def test_a_workbooks_numbers_say_nothing_of_the_mark_in_its_text(tmp_path, cells, other, decimal, expected):
    (tmp_path / "a.xlsx").write_bytes(workbook(["Area", "distance"], *([cell, other] for cell in cells)))
    table = read_table(tmp_path / "a.xlsx", decimal=decimal)
    if expected is None:
        with pytest.raises(InputError, match="decimal mark is unclear"):
            require_columns(table, ["Area"], "a stratum", numeric=True)
    else:
        assert list(table["Area"]) == expected


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"SEA": "calm"}, [2, 4]),
        ({"sample_label": [8, "007"]}, [2, 3]),
        ({"depth": {"min": 1, "max": 120}}, [3]),
        ({"sea": {"not": "rough"}, "area": 2}, [4]),
    ],
)
def test_where_keeps_rows_under_their_own_numbers(tmp_path, where, kept):
    (tmp_path / "a.csv").write_text(TEXT)
    assert list(read_table({"path": tmp_path / "a.csv", "where": where}).index) == kept


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"sea": "clam"}, "which no row has. Its values are 'calm', 'rough'"),
        ({"see": "calm"}, "Did you mean 'sea'"),
        ({"depth": {"maxx": 3}}, "Did you mean 'max'"),
        ({"depth": {"max": "3"}}, "give a number"),
        ({"depth": {"max": 200}}, "'depth' is missing in row 5"),
        ({"sea": []}, "a list of values"),
        ("sea == 'calm'", "give a mapping"),
    ],
)
def test_a_bad_condition_is_refused(tmp_path, where, message):
    (tmp_path / "a.csv").write_text(TEXT + "10,2,,calm\n")
    with pytest.raises(InputError, match=message):
        read_table({"path": tmp_path / "a.csv", "where": where})
