"""The table of sites within a sheet: its header, the columns to read, and the rows of data."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jcran.network.sites import cells, columns, sheets
from jcran.network.sites.columns import Column, Columns
from jcran.network.sites.sheets import Row, Sheet

GEOGRAPHIC, PLANE = ("longitude", "latitude"), ("x", "y")
_TOTALS = ("total", "totals", "subtotal", "grandtotal", "sum", "summe", "gesamt", "average", "mean")
_ROWS_THAT_SHOW_THE_FORM = 2000


class Table(NamedTuple):
    """Every row has as many cells as the header. `mark` is the decimal mark, if it shows."""

    sheet: Sheet
    header: list[str]
    rows: list[Row]
    used: dict[str, Column]
    mark: str | None

    def numbers(self, key: str) -> Float[np.ndarray, " n"]:
        """NaN for a blank, and throughout if there is no such column."""
        if (column := self.used.get(key)) is None:
            return np.full(len(self.rows), math.nan)
        values = []
        for place, row in self.rows:
            try:
                values.append(column.number(row[column.place], self.mark))
            except ValueError as error:
                raise ValueError(f"{place}: {column.title} {row[column.place]!r} {error}") from None
        return np.array(values)

    def texts(self, key: str) -> Shaped[np.ndarray, " n"]:
        column = self.used.get(key)
        return np.array([row.cells[column.place] if column else "" for row in self.rows], object)

    def labels(self, key: str) -> Shaped[np.ndarray, " n"]:
        """Texts in lower case, to tell which rows belong together."""
        return np.array(
            ["" if cells.is_blank(t) else t.casefold() for t in self.texts(key)], object
        )

    def only(self, indices: Sequence[int] | np.ndarray) -> "Table":
        return self._replace(rows=[self.rows[index] for index in indices])


def read_table(path: Path, named: Columns, sheet_name: str | None, projected: bool) -> Table:
    """Latitude and longitude win over x and y, unless those are named or said to be `projected`."""
    titles = [columns.joined(title) for title in dataclasses.astuple(named)[:4] if title]

    def may_be_header(line: str) -> bool:
        hinted = (all(columns.may_be(key, line) for key in pair) for pair in (GEOGRAPHIC, PLANE))
        return any(hinted) or any(title in columns.joined(line) for title in titles)

    found = sheets.read_sheets(path, may_be_header)
    if sheet_name is not None and sheet_name not in found:
        raise ValueError(f"scenario.sheet is {sheet_name}, but its sheets are: {', '.join(found)}")
    found = found if sheet_name is None else {sheet_name: found[sheet_name]}
    if any(each.crs for each in found.values()) and not titles:
        named = dataclasses.replace(named, **sheets.GEOMETRY)
    on_plane = projected or (named.x is not None and named.latitude is None)
    pairs = (PLANE, GEOGRAPHIC) if on_plane else (GEOGRAPHIC, PLANE)
    headers = {name: at for name, each in found.items() if (at := _find_header(each, named, pairs))}
    if not headers:
        raise ValueError(_without_positions([row for each in found.values() for row in each.rows]))
    if len(headers) > 1:
        raise ValueError(f"set scenario.sheet to one of its lists of sites: {', '.join(headers)}")
    ((name, (index, pair)),) = headers.items()
    return _table(
        found[name],
        index,
        [*pair, "azimuth", "height", "fronthaul", "antennas", "site", "name"],
        named,
    )


def _find_header(sheet: Sheet, named: Columns, pairs: tuple) -> tuple[int, tuple[str, str]] | None:
    """The first row that names both coordinates, and which those are."""
    for index, row in enumerate(sheet.rows[: sheets.MOST_TITLE_ROWS]):
        for pair in pairs:
            if all(columns.matches(key, row.cells, named) for key in pair):
                return index, pair
    return None


def _without_positions(rows: list[Row]) -> str:
    worded = [r for r in rows[: sheets.MOST_TITLE_ROWS] if not any(map(cells.readings, r.cells))]
    header = max(worded, key=lambda row: len(set(row.cells) - {""}), default=Row("", []))
    text = "no row names the columns x_m and y_m, or latitude and longitude. "
    if len(titles := [title for title in header.cells if title]) < 2:
        return text + "Add such a header above the sites"
    like = {k: [t for t in titles if columns.may_be(k, t)] for k in (*GEOGRAPHIC, *PLANE)}
    pair = PLANE if like["x"] and not like["latitude"] else GEOGRAPHIC
    typed = " ".join(columns.setting(key, [*like[key], "TITLE"][0]) for key in pair)
    return (
        text + f"Name them, as in {typed}. The columns of {header.place} are: {', '.join(titles)}"
    )


def _table(sheet: Sheet, index: int, keys: list[str], named: Columns) -> Table:
    place, header = sheet.rows[index]
    rows = [row for row in sheet.rows[index + 1 :] if row.cells != header and _is_data(row.cells)]
    if by_spaces := sheet.separator == " ":  # which cannot show a blank cell
        header = list(filter(None, header))
        rows = [Row(row.place, list(filter(None, row.cells))) for row in rows]
        if header[0] == "#" and all(len(row.cells) < len(header) for row in rows):  # as from NumPy
            header = header[1:]
    for row in rows:
        if any(row.cells[len(header) :]):
            raise ValueError(
                f"{row.place} has more cells than the header on {place}. "
                "Put quotes around a cell that holds the separator, as a decimal comma may"
            )
        if by_spaces and len(row.cells) < len(header):
            raise ValueError(f"{row.place} has fewer cells than the header. Write - for a blank")
        if next(filter(None, row.cells)).casefold().strip(":").replace(" ", "") in _TOTALS:
            raise ValueError(f"{row.place} looks like a total. Delete it, or rename the site")
        row.cells.extend([""] * (len(header) - len(row.cells)))
    first = [row.cells for row in rows[:_ROWS_THAT_SHOW_THE_FORM]]
    numeric = [
        t for i, t in enumerate(header) if any(map(str.isdigit, "".join(r[i] for r in first)))
    ]
    try:
        used = columns.choose(keys, header, named, numeric)
    except ValueError as error:
        raise ValueError(f"{error}. The columns of {place} are: {', '.join(header)}") from None
    if rows and (with_units := _with_units_below(used, rows[0])):
        used, rows = with_units, rows[1:]
    if not rows:
        raise ValueError(f"it lists no site under the header on {place}")
    digits = (c.split(row[c.place])[0] for row in first for c in used.values() if c.kind.units)
    return Table(sheet, header, rows, used, cells.decimal_mark(digits, sheet.separator))


def _is_data(row: list[str]) -> bool:
    """Whether a row is no comment. A name may start with # too, but has numbers beside it."""
    if all(map(cells.is_blank, row)):
        return False
    return not row[0].startswith("#") or any(map(cells.readings, row[1:]))


def _with_units_below(used: dict[str, Column], row: Row) -> dict[str, Column] | None:
    """The columns with the units that this row gives them, if it is a row of units."""
    units = {key: columns.joined(row.cells[c.place]) for key, c in used.items() if c.kind.units}
    if not any(units.values()) or any(u not in ("", *used[k].kind.units) for k, u in units.items()):
        return None
    for key, unit in units.items():
        column = used[key]
        if unit and column.unit and column.kind.units[unit] != column.kind.units[column.unit]:
            raise ValueError(f"the column {column.title} has a second unit, {unit}, on {row.place}")
    return {key: c._replace(unit=units.get(key) or c.unit) for key, c in used.items()}
