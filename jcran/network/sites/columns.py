"""The columns of a sites file: their names, their units, and the numbers in them."""

import math
import re
import unicodedata
from typing import NamedTuple

from jcran.network.sites import spreadsheet

_METRES = dict(m=1, metres=1, meters=1, km=1e3, ft=0.3048, feet=0.3048)
_DEGREES = {"deg": 1, "degrees": 1, "°": 1, "dd": 1, "rad": 180 / math.pi}
_MBPS = {
    f"{prefix}{name}": scale
    for prefix, scale in (("k", 1e-3), ("m", 1), ("g", 1e3))
    for name in ("bps", "bit/s")
}
_OMNIDIRECTIONAL = "omni"


class Kind(NamedTuple):
    """`units` gives each one's size in the first. `sides` are the letters for + and for -."""

    key: str
    names: str
    units: dict[str, float]
    least: float = -1e8
    most: float = 1e8
    sides: str = ""


NAME = Kind("name", "name site sitename siteid id", {})
KINDS = (
    Kind("x", "x east easting", _METRES),
    Kind("y", "y north northing", _METRES),
    Kind("latitude", "latitude lat", _DEGREES, -90, 90, "ns"),
    Kind("longitude", "longitude lon long lng", _DEGREES, -180, 360, "ew"),
    Kind("azimuth", "azimuth az bearing", _DEGREES, -360, 360),
    Kind("height", "height antennaheight mastheight", _METRES, 0, 1e3),
    Kind("fronthaul", "fronthaul fronthaulcapacity", _MBPS, 0),
    NAME,
)


class Column(NamedTuple):
    place: int
    title: str
    kind: Kind
    scale: float


def words(title: str) -> str:
    """A title in lower case, without its spaces and brackets."""
    return re.sub(r"[^\w/°]|_", "", unicodedata.normalize("NFKC", title).casefold())


def recognise(header: list[str]) -> list[Column]:
    """Each title that is a known name, with or without one of its units."""
    return [
        Column(place, title, kind, scale)
        for place, title in enumerate(header)
        for kind in KINDS
        for unit, scale in ({"": 1.0} | kind.units).items()
        if words(title) in (name + unit for name in kind.names.split())
    ]


def parts(cell: str, column: Column) -> tuple[str, float]:
    """A cell's digits, and the factor for any unit or compass letter that stands with them."""
    text, sign, kind = cell.casefold(), 1, column.kind
    if side := next((s for s in kind.sides if s in (text[:1], text[-1:])), None):
        text, sign = text.strip(side + " "), -1 if side == kind.sides[1] else 1
        if text.startswith(("-", "\N{MINUS SIGN}")):
            return cell, 1
    for unit in sorted(kind.units, key=len, reverse=True):
        if text.endswith(unit):
            return text.removesuffix(unit).strip(), sign * kind.units[unit]
    return text, sign * column.scale


def number(cell: str, column: Column, mark: str | None) -> float:
    """In the kind's first unit, or NaN for a blank. `mark` is the file's decimal mark, if known."""
    kind = column.kind
    if spreadsheet.is_blank(cell) or (kind.key, cell.casefold()) == ("azimuth", _OMNIDIRECTIONAL):
        return math.nan
    digits, factor = parts(cell, column)
    if not (readings := spreadsheet.readings(digits)):
        raise ValueError("is not a number" + ". Use decimal degrees" * bool(kind.sides))
    values = {each: factor * value for each, value in readings.items()}
    if kind.units is not _DEGREES and mark in values:  # no angle has thousands
        values = {mark: values[mark]}
    fitting = sorted({value for value in values.values() if kind.least <= value <= kind.most})
    if not fitting:
        raise ValueError(f"must be from {kind.least:g} to {kind.most:g} {next(iter(kind.units))}")
    if len(fitting) > 1:
        raise ValueError(
            f"could be {fitting[0] / factor:g} or {fitting[1] / factor:g}. Write it with no mark "
            "between the thousands, or with a fourth decimal"
        )
    return fitting[0]
