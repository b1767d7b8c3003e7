"""From a file's coordinates to metres on the ground. Points are complex numbers, east + i north."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jcran.network.sites.table import GEOGRAPHIC, PLANE, Table

LOCAL = "local"
_FARTHEST_M = 250e3  # from the middle: a plane then shortens no distance by over 0.3 %
_MOST_LOCAL_M, _UTM_EASTINGS_M, _MOST_UTM_NORTHING_M = 300e3, (100e3, 900e3), 10e6
Points = Complex[np.ndarray, " n"]


class Frame(NamedTuple):
    """A file's coordinate reference system, as pyproj's `CRS`. None is a plane in metres."""

    crs: Any = None

    @property
    def in_degrees(self) -> bool:
        """Whether its coordinates are longitude and latitude, and not lengths."""
        return self.crs is not None and not self.crs.is_projected

    def metres(self, points: Points, origin: complex, projection: str = "ortho") -> Points:
        """Project points to metres east and north of the origin. A local plane stays as it is.

        `ortho` is the plane that touches WGS 84 there, and `aeqd` keeps all distances from there.
        """
        if self.crs is None:
            return points
        import pyproj

        to_degrees = pyproj.Transformer.from_crs(self.crs, 4326, always_xy=True).transform
        longitude, latitude = np.nan_to_num(to_degrees(origin.real, origin.imag), posinf=0)
        plane = pyproj.Proj(
            proj=projection, lon_0=longitude, lat_0=np.clip(latitude, -90, 90), ellps="WGS84"
        )
        east, north = plane(*to_degrees(points.real.tolist(), points.imag.tolist()))
        return np.column_stack([east, north]).view(complex)[:, 0]

    def distances_m(self, points: Points, origin: complex) -> Float[np.ndarray, " n"]:
        return np.abs(points - origin if self.crs is None else self.metres(points, origin, "aeqd"))


def frame_of(crs: str | int | None) -> Frame:
    if crs in (None, LOCAL):
        return Frame()
    import pyproj

    try:
        if (found := pyproj.CRS(crs)).is_projected or found.is_geographic:
            return Frame(found)
    except pyproj.exceptions.CRSError:
        pass
    raise ValueError(
        f"scenario.crs must be {LOCAL} or a map's EPSG code, such as 3857, not {crs!r}"
    )


def coordinates(table: Table, crs: str | int | None) -> tuple[Frame, Points]:
    """Each row's position in the frame's own units, or NaN where it has none."""
    pair = PLANE if "x" in table.used else GEOGRAPHIC
    frame = frame_of(crs or table.sheet.crs or (None if pair is PLANE else 4326))
    if pair is GEOGRAPHIC and not frame.in_degrees:
        raise ValueError(f"scenario.crs is {crs}, but the positions are latitudes and longitudes")
    points = table.numbers(pair[0]) + 1j * table.numbers(pair[1])
    if frame.crs is not None and frame.crs.is_projected and table.used["x"].unit:
        points /= frame.crs.axis_info[0].unit_conversion_factor
    if crs is None and frame.crs is None and not np.isnan(points).all():
        _require_ground_metres(table, points)
    return frame, points


def _require_ground_metres(table: Table, points: Points) -> None:
    """Refuse a projection that may not be true to scale, as Web Mercator is not.

    Its numbers look like UTM's from 0.9 to 8.1 degrees east, so there the titles must say which.
    """
    x, y = points.real, points.imag
    large = np.maximum(abs(x), abs(y)) > _MOST_LOCAL_M
    is_utm = (_UTM_EASTINGS_M[0] <= x) & (x <= _UTM_EASTINGS_M[1])
    is_utm &= (y >= 0) & (y <= _MOST_UTM_NORTHING_M)
    is_surveyed = re.search("utm|east", table.used["x"].title, re.IGNORECASE)
    for doubtful, doubt in (
        (large & ~is_utm, "cannot be UTM"),
        (large & (not is_surveyed), "may be UTM or Web Mercator"),
    ):
        if 2 * doubtful.sum() >= np.isfinite(points).sum():
            raise ValueError(
                f"the position on {table.rows[doubtful.argmax()].place} {doubt}. Set scenario.crs "
                f"to its EPSG code, such as 3857 for Web Mercator, or to {LOCAL} for UTM and other "
                "true metres"
            )


def on_ground_m(table: Table, frame: Frame, points: Points) -> Points:
    """East and north of the first row, unless the file has a plane of its own."""
    rough = np.nan_to_num(frame.metres(points, points[0], "aeqd"), nan=1e9, posinf=1e9)
    from_middle_m = abs(rough - complex(np.median(rough.real), np.median(rough.imag)))
    if from_middle_m.max() > _FARTHEST_M or (rough.real == 1e9).any():
        raise ValueError(
            f"the site on {table.rows[from_middle_m.argmax()].place} is off the map, or over "
            f"{_FARTHEST_M / 1e3:.0f} km from the middle of the others. Check its position"
        )
    return frame.metres(points, points[0])
