"""The number that a cell holds, with decimal commas, marks between thousands, or in sexagesimal."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\x1a"}
_THOUSANDS = {".": ", '", ",": ". '"}  # for each decimal mark
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{marks}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"([eE][+-]?[0-9]+)?"
    )
    for mark, marks in _THOUSANDS.items()
}
_PLAIN = {mark: str.maketrans(mark, ".", marks) for mark, marks in _THOUSANDS.items()}
_TYPED = str.maketrans("\N{MINUS SIGN}\u2019\u2032\u201d\u2033\xba", "-''\"\"°")
_SEXAGESIMAL = re.compile(r"""-?\d+[° ] *[0-5]?\d((\.\d+)? *'?|[' ] *[0-5]?\d(\.\d+)? *"?)""")


class StoredNumber(str):
    """A cell that a workbook or JSON stores as a number, so that its point is a decimal one."""


def as_cell(value: Any) -> str:
    if type(value) in (int, float):
        return StoredNumber(repr(value).removesuffix(".0"))
    return "" if value is None else str(value).strip()


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def _in_ascii(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_TYPED))


def readings(cell: str) -> dict[str, float]:
    """The cell's number under each decimal mark that fits it."""
    text = _in_ascii(cell).strip().removeprefix("'")
    fitting = (mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text))
    return {mark: float(text.translate(_PLAIN[mark])) for mark in fitting}


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The one that the cells show, if any. Commas that stand only between cells imply a point."""
    typed = {cell for cell in cells if not isinstance(cell, StoredNumber)}
    if separator == "," and not any("," in cell for cell in typed):
        return "."
    shown = {mark for cell in typed if len(fits := readings(cell)) == 1 for mark in fits}
    return shown.pop() if len(shown) == 1 else None


def sexagesimal_deg(cell: str) -> float | None:
    """An angle in degrees, minutes and any seconds. None unless both of those are below 60."""
    text = _in_ascii(cell).replace("''", '"').replace(",", ".").replace(":", " ")
    if not _SEXAGESIMAL.fullmatch(text):
        return None
    from pygeodesy.dms import parseDMS

    return float(parseDMS(text))
