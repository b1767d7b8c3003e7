"""Reading a sites file: choose its rows, place them, and join them into sectors and sites."""

import dataclasses
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from jcran.base import schema
from jcran.network.sites import masts, positions
from jcran.network.sites.columns import NOT_READ, Columns
from jcran.network.sites.positions import Frame, Points
from jcran.network.sites.sites import Sites
from jcran.network.sites.table import Table, read_table

_MOST_ROWS, _MOST_SECTORS = 5000, 1000
_LEAST_SPAN_M, _LEAST_USUAL_SPAN_M = 1, 20
_CHOOSE = "Choose among them with scenario.centre and scenario.radius_m"


def read_sites(scenario: Any, sectors: int | None) -> Sites:
    """Read the BSs of a scenario's sites file.

    A row that is a whole site gives `sectors` BSs. None is for access points, which form no sites.
    """
    if not isinstance(path := scenario.sites_file, str | os.PathLike):
        raise ValueError(f"scenario.sites_file must be the path of a file, not {path!r}")
    path = Path(os.path.expanduser(path))
    try:
        return _read(path, scenario, sectors)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"scenario.sites_file {path}: {reason}") from None


def _read(path: Path, scenario: Any, sectors: int | None) -> Sites:
    named, crs = schema.build(Columns, scenario.columns, "scenario.columns."), scenario.crs
    projected = crs is not None and not positions.frame_of(crs).in_degrees
    whole = read_table(path, named, scenario.sheet, projected)
    frame, points = positions.coordinates(whole, crs)
    labels = whole.labels("site" if "site" in whole.used or "azimuth" not in whole.used else "name")
    labels = labels if sectors is not None and named.site != NOT_READ else whole.labels("")
    chosen = _chosen(whole, frame, points, labels, scenario.centre, scenario.radius_m)
    table = whole.only(chosen)
    points_m = positions.on_ground_m(table, frame, points[chosen])
    values = {key: table.numbers(key) for key in ("azimuth", "height", "fronthaul", "antennas")}
    mast = masts.masts_of(points_m, labels[chosen])
    by_sector = masts.lists_sectors(mast, values["azimuth"].round(6) % 360)
    if len(chosen) < len(points):  # a part of a register is read as the whole would be
        known = np.where(whole.labels("site") != "", labels, points)[np.isfinite(points)]
        by_sector |= masts.lists_sectors(known, whole.labels("azimuth")[np.isfinite(points)])
    first = masts.first_rows(table, mast, values)
    if len(kept := np.unique(first)) > _MOST_SECTORS:
        raise ValueError(f"it has {len(kept)} sectors, and the limit is {_MOST_SECTORS}. {_CHOOSE}")
    warnings = tuple(_doubts(path.name, table, first, points, whole))
    table, points_m, mast = table.only(kept), points_m[kept], mast[kept]
    azimuth, height, mbps, antennas = (each[kept] for each in values.values())
    if (
        not by_sector
        and (sectors or 1) > 1
        and named.site != NOT_READ
        and np.isfinite(azimuth).any()
    ):
        masts.require_whole_sites(table, points_m, sectors or 1)
    counts = f"{len(kept)} sectors at " * by_sector + f"{len(set(mast))} sites"
    sites = Sites(
        points_m,
        np.array([np.unique(points_m[mast == each]).mean() for each in mast]),
        np.pi / 2 - np.deg2rad(azimuth % 360),
        height,
        antennas,
        None if np.isnan(mbps).all() else mbps,
        table.texts("name").astype(str) if "name" in table.used else None,
        np.array([row.place for row in table.rows]),
        by_sector,
        f"{path.name}: {counts} from {len(chosen)} of {len(points)} rows, "
        + _describe_reading(table, frame),
        warnings,
    )
    return _checked(sites, path.name, table, frame).by_sector(sectors or 1)


def _checked(sites: Sites, name: str, table: Table, frame: Frame) -> Sites:
    """Refuse values that cannot be meant, and warn of sites too close together to be in metres."""
    mbps, places, span_m = sites.fronthaul_mbps, sites.places, sites.span_m
    if mbps is not None and np.isnan(mbps).any():
        raise ValueError(
            f"{places[np.isnan(mbps).argmax()]} has no {table.used['fronthaul'].title}"
        )
    if (broken := sites.antennas % 1 > 0).any():
        raise ValueError(f"{places[broken.argmax()]}: the antennas must be a whole number")
    if mbps is not None and not mbps.any():
        raise ValueError(f"the fronthaul is zero at every site, from {places[0]} on")
    if 0 < span_m < _LEAST_SPAN_M:
        raise ValueError(
            f"all sites lie within {span_m:.2g} m of the one on {places[0]}. If the "
            "positions are in degrees, set scenario.crs=4326. For km, write x_km and y_km"
        )
    if 0 < span_m < _LEAST_USUAL_SPAN_M and frame.crs is None:
        doubt = f"all sites of {name} lie within {span_m:.3g} m. For km, write x_km and y_km"
        return dataclasses.replace(sites, warnings=(*sites.warnings, doubt))
    return sites


def _chosen(
    table: Table,
    frame: Frame,
    points: Points,
    labels: masts.Labels,
    centre: Any,
    radius_m: float | None,
) -> Int[np.ndarray, " rows"]:
    """The rows within the radius, and the other sectors of their sites. Without one, all rows."""
    if (centre is None) != (radius_m is None):
        raise ValueError("set scenario.centre and scenario.radius_m together")
    inside = np.isfinite(points)
    if not inside.all() and (radius_m is None or not inside.any()):
        row, pair = table.rows[inside.argmin()], list(table.used.values())[:2]
        raise ValueError(f"{row.place} has no {' or no '.join(each.title for each in pair)}")
    if radius_m is not None:
        away_m = np.nan_to_num(
            frame.distances_m(points, _point(table, frame, points, centre)), nan=np.inf
        )
        if not (inside := away_m <= radius_m).any():
            order = "latitude, longitude" if frame.in_degrees else "x, y"
            raise ValueError(
                f"no site is within scenario.radius_m of scenario.centre, read as [{order}]. The "
                f"nearest, on {table.rows[away_m.argmin()].place}, is {away_m.min():,.0f} m away"
            )
        near = np.flatnonzero(away_m <= radius_m + masts.ONE_SITE_M)
        sites = set(labels[inside]) - {""}
        inside[near] |= np.array([label in sites for label in labels[near]])
    if inside.sum() > _MOST_ROWS:
        raise ValueError(f"it has {inside.sum()} rows, and the limit is {_MOST_ROWS}. {_CHOOSE}")
    return np.flatnonzero(inside)


def _point(table: Table, frame: Frame, points: Points, centre: Any) -> complex:
    """The centre, given as a site's name or as two coordinates."""
    if isinstance(centre, str | int):
        named = np.any([table.labels(key) == str(centre).casefold() for key in ("name", "site")], 0)
        if not len(found := points[named & np.isfinite(points)]):
            raise ValueError(f"scenario.centre is {centre}, but no site has that name")
        if frame.distances_m(found, found[0]).max() > masts.ONE_SITE_M:
            raise ValueError(f"several sites are named {centre}: set scenario.centre to a position")
        return complex(found[0])
    if np.shape(centre) != (2,) or np.asarray(centre).dtype.kind not in "iuf":
        raise ValueError("scenario.centre must be [latitude, longitude], [x, y] or a site's name")
    if not frame.in_degrees:
        return complex(*centre)
    if abs(centre[0]) > 90:
        raise ValueError(
            f"scenario.centre is [latitude, longitude], and {centre[0]} is no latitude"
        )
    return complex(centre[1], centre[0])


def _doubts(
    name: str, table: Table, first: Int[np.ndarray, " rows"], points: Points, whole: Table
) -> Iterator[str]:
    if len(repeats := np.flatnonzero(first != np.arange(len(first)))):
        yield (
            f"{len(repeats)} rows of {name} repeat a sector, as for another band, and are merged: "
            f"{table.rows[repeats[0]].place} repeats {table.rows[first[repeats[0]]].place}"
            + ". Its fronthaul counts once"
            * ("fronthaul" in table.used)
        )
    if len(blank := np.flatnonzero(np.isnan(points))):
        first_place = whole.rows[blank[0]].place
        yield f"{len(blank)} rows of {name} have no position and are left out, as is {first_place}"
    if places := [place for place, cells in table.rows if re.match(r"#(?!\d)", cells[0])]:
        yield f"{places[0]} of {name} starts with #, but is read as a site: delete it if not"


def _describe_reading(table: Table, frame: Frame) -> str:
    read = [f"{key} from {each.title}" for key, each in table.used.items()]
    unread = [
        t for t in table.header if t and t not in [each.title for each in table.used.values()]
    ]
    where = "metres on the ground" if frame.crs is None else frame.crs.name
    text = f"read as {table.sheet.form}, with positions in {where}: {', '.join(read)}"
    return text + f"; not read: {', '.join(unread)}" * bool(unread)
