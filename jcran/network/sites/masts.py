"""Which rows of a sites file stand on one mast, and which of those are one sector."""

import numpy as np
from jaxtyping import Complex, Float, Int, Shaped

from jcran.network.sites.table import Table

ONE_SITE_M = 100  # the antennas of a rooftop site stand at the building's corners
_DOUBTFUL_M = 50
Labels = Shaped[np.ndarray, " n"]


def masts_of(points_m: Complex[np.ndarray, " n"], labels: Labels) -> Int[np.ndarray, " n"]:
    """Each row's mast. Rows share one if they share a position, or else a label and a rooftop."""
    from scipy.sparse.csgraph import connected_components  # which most runs never need

    codes = np.unique(labels, return_inverse=True)[1]
    apart_m = abs(points_m[:, None] - points_m[None])
    same_label = (codes[:, None] == codes[None]) & (labels != "")[None]
    return connected_components((apart_m == 0) | (same_label & (apart_m <= ONE_SITE_M)))[1]


def lists_sectors(masts: np.ndarray, azimuths: np.ndarray) -> bool:
    """Whether some mast has two azimuths."""
    return len(set(zip(masts.tolist(), map(str, azimuths), strict=True))) > len(set(masts.tolist()))


def first_rows(
    table: Table, masts: Int[np.ndarray, " n"], values: dict[str, Float[np.ndarray, " n"]]
) -> Int[np.ndarray, " n"]:
    """The first row of each row's sector. A sector has a row for each band or cell id."""
    seen: dict[tuple, int] = {}
    sectors = zip(masts, map(repr, values["azimuth"].round(6) % 360), strict=True)
    first = np.array([seen.setdefault(sector, row) for row, sector in enumerate(sectors)])
    compared = {key: values[key].astype(str) for key in ("height", "fronthaul", "antennas")}
    for key, each in (compared | {"site": table.labels("site")}).items():
        if len(differ := np.flatnonzero(each != each[first])):
            raise ValueError(
                f"{table.rows[first[differ[0]]].place} and {table.rows[differ[0]].place} have one "
                f"place and azimuth, but differ in {table.used[key].title}. Keep one, give each "
                f"sector its own azimuth, or set scenario.columns.{key}=none"
            )
    return first


def require_whole_sites(table: Table, points_m: Complex[np.ndarray, " n"], sectors: int) -> None:
    """Refuse to give each row several sectors where the rows may themselves be sectors."""
    apart_m, sites = abs(points_m[:, None] - points_m[None]), table.labels("site")
    same_site = (sites[:, None] == sites[None]) & (sites != "")[None]
    close = (apart_m < _DOUBTFUL_M) & ("site" not in table.used)
    if len(pairs := np.argwhere(np.triu(same_site | close, 1))):
        first, second = pairs[0]
        remedy = "none" if "site" in table.used else "a column with a name for each"
        raise ValueError(
            f"{table.rows[first].place} and {table.rows[second].place} are "
            f"{apart_m[first, second]:.0f} m apart, and may be sectors of one site. If each row is "
            f"one sector, set scenario.sectors=1. If each is a site of {sectors}, set "
            f"scenario.columns.site to {remedy}"
        )
