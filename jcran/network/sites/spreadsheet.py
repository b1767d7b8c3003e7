"""A table of text, as spreadsheets and editors save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

_MOST_BYTES = 2**24
_SEPARATORS = ("\t", ";", ",", "|", " ")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_MARKS = {".": ",", ",": "."}  # a decimal mark, and the mark that then groups the thousands


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """Every row has as many cells as the header."""

    header: list[str]
    rows: list[Row]
    separator: str


def read_sheet(path: Path, is_header: Callable[[list[str]], bool]) -> Sheet | None:
    """What stands above the header is a title. None if no row is a header, by any separator."""
    text = _decode(path)
    for separator in _SEPARATORS:
        rows = iter(_rows(text, separator))
        if header := next((row for row in rows if is_header(row.cells)), None):
            body = [row for row in rows if row.cells != header.cells and _is_data(row)]
            if separator == " ":
                header, body = _by_spaces(header, body)
            return Sheet(header.cells, [_fitted(row, header) for row in body], separator)
    return None


def _decode(path: Path) -> str:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"it is over {_MOST_BYTES // 2**20} MB, and so is no list of sites")
    raw = path.read_bytes()
    if raw.startswith(_WORKBOOKS):
        raise ValueError("it is a workbook or an archive. Save it as CSV")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError("it is not text in UTF-8. Save it as CSV")
    return text


def _rows(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be read: {error}") from None


def _is_data(row: Row) -> bool:
    """A name may start with # too, but then has numbers beside it."""
    if all(is_blank(cell.strip("\x1a")) for cell in row.cells):
        return False
    return not row.cells[0].startswith("#") or any(map(readings, row.cells[1:]))


def _by_spaces(header: Row, body: list[Row]) -> tuple[Row, list[Row]]:
    """Spaces cannot show a blank cell. NumPy starts such a header with a # of its own."""
    header, *body = (Row(row.line, list(filter(None, row.cells))) for row in (header, *body))
    if header.cells[0] == "#" and all(len(row.cells) < len(header.cells) for row in body):
        header = Row(header.line, header.cells[1:])
    for row in body:
        if len(row.cells) < len(header.cells):
            raise ValueError(
                f"line {row.line} has fewer cells than the header. Write - for a blank"
            )
    return header, body


def _fitted(row: Row, header: Row) -> Row:
    width = len(header.cells)
    if any(row.cells[width:]):
        raise ValueError(
            f"line {row.line} has more cells than the header on line {header.line}. "
            "Put quotes around a cell that holds the separator, as a decimal comma may"
        )
    return Row(row.line, (row.cells + [""] * width)[:width])


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def readings(cell: str) -> dict[str, float]:
    """The number that a cell holds under each decimal mark that fits it."""
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").strip()
    text = text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'").removeprefix("'")
    found = {}
    for mark, grouping in _MARKS.items():
        whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '][0-9]{{3}})+)"
        digits = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        if re.fullmatch(rf"[+-]?{digits}(?:[eE][+-]?[0-9]+)?", text):
            found[mark] = float(re.sub(f"[{grouping} ']", "", text).replace(mark, "."))
    return found


def decimal_mark(cells: list[str], separator: str) -> str | None:
    """The one that the cells show, if any. Commas that stand only between cells imply a point."""
    shown = {mark for cell in cells if len(fits := readings(cell)) == 1 for mark in fits}
    if separator == "," and not any("," in cell for cell in cells):
        return "."
    return shown.pop() if len(shown) == 1 else None
