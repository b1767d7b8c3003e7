"""The rows of a CSV file, a workbook or GeoJSON. Each library is imported when a file needs it."""

import csv
import io
import json
import re
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jcran.network.sites.cells import as_cell

GEOMETRY = {"x": "geometry x", "y": "geometry y"}  # the titles of a GeoJSON point's coordinates
MOST_TITLE_ROWS = 100
_MOST_BYTES = 2**27
_MERGED_ROWS = re.compile(rb'number-rows-spanned="(?!1")')  # in an OpenDocument file


class Row(NamedTuple):
    place: str
    cells: list[str]


class Sheet(NamedTuple):
    """The cells of one table. `form` says how it was read, and only GeoJSON has a `crs`."""

    rows: list[Row]
    form: str
    separator: str = ""
    crs: str | None = None


def read_sheets(path: Path, may_be_header: Callable[[str], bool]) -> dict[str, Sheet]:
    """A workbook's sheets by name. Any other file has one sheet, with an empty name."""
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"it is over {_MOST_BYTES // 2**20} MB. Save the part that you need")
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"):
        return _workbook(path)
    is_json = path.suffix.lower() in (".geojson", ".json")
    return {"": _geojson(path.read_bytes()) if is_json else _csv(path.read_bytes(), may_be_header)}


def _csv(raw: bytes, may_be_header: Callable[[str], bool]) -> Sheet:
    import chardet
    import clevercsv

    found = chardet.detect(raw, encoding_era=chardet.EncodingEra.MODERN_WEB, max_bytes=_MOST_BYTES)
    if (encoding := found["encoding"]) is None:
        raise ValueError("it is not text. Save it as CSV, or give a workbook its suffix .xlsx")
    lines = io.StringIO(raw.decode(encoding, "replace"), newline=None).readlines()
    if damaged := [number for number, line in enumerate(lines, 1) if "\0" in line]:
        raise ValueError(f"line {damaged[0]} holds a zero byte, so the file is damaged")
    # Titles above the header follow no dialect.
    start = next((i for i, line in enumerate(lines[:MOST_TITLE_ROWS]) if may_be_header(line)), 0)
    sample = "".join(line[:2000] for line in lines[start : start + 30])
    dialect = clevercsv.Sniffer().sniff(sample, delimiters=list("\t;,| "))
    separator = (dialect and dialect.delimiter) or ","
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(f"line {reader.line_num}", list(map(str.strip, cells))) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be read: {error}") from None
    return Sheet(rows, f"text in {encoding}", separator)


def _workbook(path: Path) -> dict[str, Sheet]:
    import python_calamine as calamine

    merges = path.suffix.lower() != ".ods"  # The reader knows of none in that format.
    try:
        with calamine.load_workbook(path) as book:
            shown = calamine.SheetVisibleEnum.Visible
            names = [each.name for each in book.sheets_metadata if each.visible == shown]
            sheets = (book.get_sheet_by_name(name, load_merged_cells=merges) for name in names)
            read = {
                sheet.name: _worksheet(sheet, sheet.merged_cell_ranges if merges else ())
                for sheet in sheets
            }
    except calamine.CalamineError as error:
        raise ValueError(f"it is damaged, locked, or no workbook ({error})") from None
    if not merges and _MERGED_ROWS.search(zipfile.Path(path, "content.xml").read_bytes()):
        raise ValueError("it has cells that are merged over rows. Save it as .xlsx, or split them")
    return read


def _worksheet(sheet: Any, merged: Iterable[tuple[tuple[int, int], ...]]) -> Sheet:
    """Read a worksheet. A cell that is merged over several rows holds for each of them."""
    values = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in merged:
        for row in values[top + 1 : bottom + 1]:
            row[left : left + 1] = values[top][left : left + 1]
    rows = [Row(f"row {i}", list(map(as_cell, row))) for i, row in enumerate(values, 1)]
    return Sheet(rows, f"sheet {sheet.name}")


def _geojson(raw: bytes) -> Sheet:
    """Read GeoJSON, with each point as a row and its properties as further columns."""
    place = "its top level"
    try:
        content = json.loads(raw)
        crs = content["crs"]["properties"]["name"] if content.get("crs") else "EPSG:4326"
        records = {}
        for number, feature in enumerate(content.get("features", [content]), 1):
            place, geometry = f"feature {number}", feature["geometry"] or {"type": "blank"}
            point = geometry.get("coordinates", ["", ""])
            if geometry["type"] == "MultiPoint" and len(point) == 1:
                (point,) = point
            elif geometry["type"] not in ("Point", "blank"):
                raise ValueError(f"{place} is a {geometry['type']}, and a site must be a Point")
            position = dict(zip(GEOMETRY.values(), point, strict=False))
            records[place] = position | dict(feature.get("properties") or {})
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
    except (AttributeError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{place} is not GeoJSON. Save the sites as GeoJSON, or as CSV") from None
    titles = [*dict.fromkeys([*GEOMETRY.values(), *(t for each in records.values() for t in each)])]
    rows = [Row(place, [as_cell(each.get(t)) for t in titles]) for place, each in records.items()]
    return Sheet([Row("the features", titles), *rows], "GeoJSON", crs=crs)
