"""Telling a file's format from its first bytes."""

import zipfile
from typing import Literal, TypeAlias

from densurf._support.errors import InputError
from densurf.tables.archives import COMPRESSION_MARKS, decompressed
from densurf.tables.source import Source

Format: TypeAlias = Literal["text", "xlsx", "xls", "ods", "parquet", "r", "geojson", "layers", "zip"]

SHAPEFILE_MARK = b"\x00\x00\x27\x0a"
_R_MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0", b"A\n2\n", b"A\n3\n")
_OTHER_FILES = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"II*\0": "a TIFF picture",
    b"MM\0*": "a TIFF picture",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"<?xml": "an XML file",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b"version https://git-lfs": "a Git LFS pointer, and not the file that it stands for",
}
_ADVICE = "Save the table as CSV, Excel, ODS, Parquet, RData, GeoJSON, GeoPackage or a shapefile."


def format_of(source: Source) -> Format:
    with source.decoding("a table"):
        with source.path.open("rb") as file:
            start = file.read(1024)
        if start.startswith(COMPRESSION_MARKS):
            with decompressed(source.path) as content:
                return "r" if content.read(8).startswith(_R_MARKS) else "text"
        if start.startswith(b"PK\x03\x04"):
            return _format_of_zip(source)
    if source.member is not None:
        raise InputError(f"{source.name}: it is not a zip archive, so it has no `member`. Remove that key.")
    for mark, kind in _OTHER_FILES.items():
        if start.lstrip().startswith(mark):
            raise InputError(f"{source.name}: it is {kind}. {_ADVICE}")
    if start.startswith(_R_MARKS):
        return "r"
    if start.startswith((SHAPEFILE_MARK, b"SQLite format 3\0")):
        return "layers"
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return "xls"
    if start.startswith(b"PAR1") and b"\0" in start:
        return "parquet"
    return "geojson" if start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{") else "text"


def _format_of_zip(source: Source) -> Format:
    with zipfile.ZipFile(source.path) as archive:
        members = [name.lower() for name in archive.namelist()]
    if "xl/workbook.xml" in members:
        return "xlsx"
    if "content.xml" in members:
        return "ods"
    return "layers" if source.member is None and any(name.endswith(".shp") for name in members) else "zip"
