"""Reading and checking a sites file."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import pymap3d
from jaxtyping import Complex, Float

from jcran.network.sites import columns, doubts, spreadsheet
from jcran.network.sites.columns import Column
from jcran.network.sites.sites import Sites
from jcran.network.sites.spreadsheet import Sheet

_GEOGRAPHIC, _PLANE = ("latitude", "longitude"), ("x", "y")
_TOTALS = ("total", "totals", "subtotal", "grandtotal", "sum", "summe", "gesamt", "average", "mean")
_MOST_ROWS = 1000
_FARTHEST_M = 250e3  # from the middle: a plane then shortens no distance by over 0.3 %
_LEAST_SPAN_M = 1


def read_sites(path: Any) -> Sites:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"scenario.sites_file must be the path of a CSV file, not {path!r}")
    path = Path(os.path.expanduser(path))
    try:
        return _read(path)
    except OSError as error:
        raise ValueError(f"scenario.sites_file {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"scenario.sites_file {path}: {error}") from None


def _position_keys(header: list[str]) -> tuple[str, str] | None:
    keys = {column.kind.key for column in columns.recognise(header)}
    return next((pair for pair in (_GEOGRAPHIC, _PLANE) if keys >= set(pair)), None)


def _read(path: Path) -> Sites:
    sheet = spreadsheet.read_sheet(path, lambda cells: _position_keys(cells) is not None)
    if sheet is None:
        raise ValueError(
            "no row names the columns x_m and y_m, or latitude and longitude. "
            "Add such a header above the sites"
        )
    sheet = _with_units_in_header(sheet)
    if not 0 < len(sheet.rows) <= _MOST_ROWS:
        raise ValueError(f"it must list from 1 to {_MOST_ROWS} sites, not {len(sheet.rows)}")
    _refuse_totals(sheet)
    used = _used_columns(sheet)
    name = used.pop(columns.NAME.key, None)
    values = _numbers(sheet, used)
    positions_m, blank = _positions_m(sheet, values), np.full(len(sheet.rows), np.nan)
    titles = [column.title for column in sorted([*used.values(), *filter(None, [name])])]
    ignored = [title for title in sheet.header if title and title not in titles]
    by_sector = len(np.unique(positions_m)) < len(positions_m)
    sites = Sites(
        positions_m,
        np.pi / 2 - np.deg2rad(values.get("azimuth", blank) % 360),
        values.get("height", blank),
        values.get("fronthaul"),
        None if name is None else np.array([row.cells[name.place] for row in sheet.rows]),
        by_sector,
        f"{path.name}: {len(sheet.rows)} {'sectors' if by_sector else 'sites'}, with the columns "
        + ", ".join(titles)
        + f"; not read: {', '.join(ignored)}" * bool(ignored),
    )
    _check(sheet, sites)
    absent = [key for key in ("azimuth", "height", "fronthaul") if key not in used]
    warnings = doubts.about(path.name, sheet, sites, ignored, absent)
    return dataclasses.replace(sites, warnings=tuple(warnings))


def _with_units_in_header(sheet: Sheet) -> Sheet:
    """They may have a row of their own, under the names."""
    header, below = list(sheet.header), sheet.rows[0].cells if sheet.rows else []
    found = [column for column in columns.recognise(header) if column.kind.units and below]
    units = {column.place: columns.words(below[column.place]) for column in found}
    if not any(units.values()) or any(units[c.place] not in ("", *c.kind.units) for c in found):
        return sheet
    for column in found:
        if (unit := units[column.place]) and column.kind.units[unit] != column.scale:
            if column.scale != 1 or not columns.recognise([f"{column.title} ({unit})"]):
                raise ValueError(f"the column {column.title} has a second unit, {unit}, under it")
            header[column.place] += f" ({unit})"
    return Sheet(header, sheet.rows[1:], sheet.separator)


def _used_columns(sheet: Sheet) -> dict[str, Column]:
    """Latitude and longitude win over x and y, and a name over an id."""
    unused = {*_GEOGRAPHIC, *_PLANE} - set(_position_keys(sheet.header) or ())
    names = columns.NAME.names.split()
    used: dict[str, Column] = {}
    found = [each for each in columns.recognise(sheet.header) if each.kind.key not in unused]
    for column in found:
        if (first := used.setdefault(column.kind.key, column)) is column:
            continue
        if column.kind is not columns.NAME:
            raise ValueError(f"the columns {first.title} and {column.title} say the same. Keep one")
        used["name"] = min(first, column, key=lambda each: names.index(columns.words(each.title)))
    return used


def _refuse_totals(sheet: Sheet) -> None:
    for line, cells in sheet.rows:
        if columns.words(cells[0]) in _TOTALS:
            raise ValueError(f"line {line} looks like a total. Delete it, or rename the site")


def _numbers(sheet: Sheet, used: dict[str, Column]) -> dict[str, Float[np.ndarray, " n"]]:
    """A column that is blank throughout counts as absent."""
    digits = [
        columns.parts(row.cells[column.place], column)[0]
        for row in sheet.rows
        for column in used.values()
    ]
    mark, found = spreadsheet.decimal_mark(digits, sheet.separator), {}
    for key, column in used.items():
        values = []
        for line, cells in sheet.rows:
            try:
                values.append(columns.number(cells[column.place], column, mark))
            except ValueError as error:
                cell = cells[column.place]
                raise ValueError(f"line {line}: {column.title} {cell!r} {error}") from None
        missing = np.isnan(values)
        if missing.all() and key not in (*_GEOGRAPHIC, *_PLANE):
            continue
        if missing.any() and key not in ("azimuth", "height"):
            raise ValueError(f"line {sheet.rows[missing.argmax()].line} has no {column.title}")
        found[key] = np.array(values)
    return found


def _positions_m(
    sheet: Sheet, values: dict[str, Float[np.ndarray, " n"]]
) -> Complex[np.ndarray, " n"]:
    """Latitude and longitude go onto the plane that touches WGS 84 at the first site."""
    if "x" in values:
        points = np.stack([values["x"], values["y"]], 1)
    else:
        latitude, longitude = (values[key] for key in _GEOGRAPHIC)
        points = np.stack(
            pymap3d.geodetic2enu(latitude, longitude, 0, latitude[0], longitude[0], 0), 1
        )
    from_middle_m = np.linalg.norm(points - np.median(points, 0), axis=1)
    if from_middle_m.max() > _FARTHEST_M:
        raise ValueError(
            f"the site on line {sheet.rows[from_middle_m.argmax()].line} is "
            f"{from_middle_m.max() / 1e3:.0f} km from the middle of the others, and the limit is "
            f"{_FARTHEST_M / 1e3:.0f} km. Check its position"
        )
    return points[:, 0] + 1j * points[:, 1]


def _check(sheet: Sheet, sites: Sites) -> None:
    lines: dict[tuple[complex, str], int] = {}
    for row, position, angle in zip(
        sheet.rows, sites.positions_m, sites.boresight_rad, strict=True
    ):
        if (first := lines.setdefault((position, repr(angle)), row.line)) != row.line:
            raise ValueError(
                f"lines {first} and {row.line} have the same position and azimuth. "
                "Keep one, or give each sector its own azimuth"
            )
    if 0 < sites.span_m < _LEAST_SPAN_M:
        raise ValueError(
            f"all sites lie within {sites.span_m:.2g} m. If the positions are in degrees or km, "
            "name their columns latitude and longitude, or x_km and y_km"
        )
    if sites.fronthaul_mbps is not None and not sites.fronthaul_mbps.any():
        raise ValueError("the fronthaul is zero at every site")
