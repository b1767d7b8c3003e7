"""Where the BSs stand. Positions are complex numbers, x + iy."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.schema import STATIC
from jcran.network import wraparound
from jcran.network.parameters import CellFree, Network
from jcran.network.sites import FIRST_SECTOR_RAD, Sites

_NEIGHBOURS = 3  # that every site of a hexagonal patch has at one spacing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """B BSs at S sites, of which the first `cooperating` are the L BSs of the problem.

    Attributes:
        sites, positions: From `origin_m`. Lengths are in site spacings, or in sides of the square.
        centres: A point inside each cell.
        boresight_rad: Where each antenna points, from the x axis towards the y axis.
        is_sector: Whether its antenna has a pattern.
        mast: The sectors of a site share one of the `masts`, and so their shadowing.
        height_m: NaN where the scenario's holds.
        spacings: For sites from a file, each one's own.
        periods: Those of any wraparound.
    """

    sites: Complex[np.ndarray, " S"]
    positions: Complex[np.ndarray, " B"]
    centres: Complex[np.ndarray, " B"]
    boresight_rad: Float[np.ndarray, " B"]
    is_pico: Bool[np.ndarray, " B"]
    is_sector: Bool[np.ndarray, " B"]
    mast: Int[np.ndarray, " B"]
    height_m: Float[np.ndarray, " B"]
    masts: int = dataclasses.field(metadata=STATIC)
    cooperating: int = dataclasses.field(metadata=STATIC)
    spacings: Float[np.ndarray, " S"] | None = None
    periods: wraparound.Periods | None = dataclasses.field(default=None, metadata=STATIC)
    origin_m: complex = dataclasses.field(default=0j, metadata=STATIC)

    @property
    def mast_positions(self) -> Complex[np.ndarray, " B"]:
        """The middle of each BS's site, where a file gives its antennas places of their own."""
        return self.positions if self.spacings is None else self.sites[self.mast]


def hexagonal_sites(count: int) -> Complex[np.ndarray, " S"]:
    """The grid points nearest the origin."""
    steps = np.arange(-int(count**0.5) - 1, int(count**0.5) + 2)
    grid = (steps[:, None] + steps[None] * np.exp(1j * np.pi / 3)).ravel()
    return grid[np.lexsort((np.angle(grid).round(6) % (2 * np.pi), np.abs(grid).round(6)))[:count]]


def place(network: Network) -> Layout:
    """On the hexagonal grid, site by site from the centre outwards."""
    if network.cooperating_sites > network.sites:
        raise ValueError(
            f"scenario.cooperating_sites must be at most scenario.sites, {network.sites}"
        )
    sites, sectors, picos = hexagonal_sites(network.sites), network.sectors, network.picos_per_site
    turns = np.concatenate([np.arange(sectors) / sectors, (np.arange(picos) + 0.5) / max(picos, 1)])
    angle = FIRST_SECTOR_RAD + 2 * np.pi * turns
    is_pico = np.arange(sectors + picos) >= sectors
    is_sector = ~is_pico & (sectors > 1)
    offset = is_pico * network.pico_distance_spacings * np.exp(1j * angle)
    inwards = is_sector * np.exp(1j * angle) / 3
    mast = np.arange(len(sites))[:, None] * (1 + picos) + np.cumsum(is_pico)
    return Layout(
        sites,
        (sites[:, None] + offset).ravel(),
        (sites[:, None] + offset + inwards).ravel(),
        np.tile(angle, len(sites)),
        np.tile(is_pico, len(sites)),
        np.tile(is_sector, len(sites)),
        mast.ravel(),
        np.full(mast.size, np.nan),
        masts=len(sites) * (1 + picos),
        cooperating=network.cooperating_sites * (sectors + picos),
        periods=_hexagonal_periods(network.sites) if network.wraparound else None,
    )


def _hexagonal_periods(count: int) -> wraparound.Periods:
    if (periods := wraparound.of_hexagonal(hexagonal_sites(count))) is None:
        tiling = [n for n in range(1, 128) if wraparound.of_hexagonal(hexagonal_sites(n))]
        raise ValueError(
            f"scenario.wraparound needs sites whose copies tile the plane, which {count} do not. "
            f"Set scenario.sites to one of {', '.join(map(str, tiling))}"
        )
    return periods


def place_sites(network: Network, sites: Sites) -> Layout:
    """Lay out a file's sites, which all cooperate. `sites` has a row for each BS."""
    origin_m = sites.centre_m
    masts_m, mast = np.unique(sites.masts_m - origin_m, return_inverse=True)
    if network.coverage_radius_m is not None:
        spacings = np.full(len(masts_m), math.sqrt(3) * network.coverage_radius_m)
    elif len(masts_m) > 1:
        apart_m = np.sort(np.abs(masts_m[:, None] - masts_m[None]))
        spacings = apart_m[:, min(_NEIGHBOURS, len(masts_m) - 1)]
    else:
        spacings = np.full(1, network.site_spacing_m)
    masts, spacings = masts_m / network.site_spacing_m, spacings / network.site_spacing_m
    is_sector = ~np.isnan(sites.boresight_rad)
    boresight = np.where(is_sector, sites.boresight_rad, FIRST_SECTOR_RAD)
    positions = (sites.positions_m - origin_m) / network.site_spacing_m
    return Layout(
        masts,
        positions,
        positions + is_sector * spacings[mast] * np.exp(1j * boresight) / 3,
        boresight,
        np.zeros(len(mast), bool),
        is_sector,
        mast,
        sites.height_m,
        masts=len(masts),
        cooperating=len(mast),
        spacings=spacings,
        origin_m=origin_m,
    )


def place_in_square(scenario: CellFree, sites: Sites | None) -> Layout | None:
    """The square is centred on the origin. None if the BSs move from drop to drop."""
    if sites is not None:
        positions = (sites.positions_m - sites.centre_m) / scenario.side_m
        if sites.span_m > scenario.side_m:
            raise ValueError(
                f"scenario.side_m must be at least {math.ceil(sites.span_m)}, for the square to "
                "hold all sites of scenario.sites_file"
            )
    elif scenario.placement == "random":
        return None
    elif (side := math.isqrt(scenario.stations)) ** 2 == scenario.stations:
        steps = (np.arange(side) + 0.5) / side - 0.5
        positions = (steps[None] + 1j * steps[:, None]).ravel()
    else:
        raise ValueError(
            f"scenario.stations must be a square number for a grid, such as {side**2} or "
            f"{(side + 1) ** 2}, not {scenario.stations}"
        )
    count = len(positions)
    return Layout(
        positions,
        positions,
        positions,
        np.zeros(count) if sites is None else np.nan_to_num(sites.boresight_rad),
        np.zeros(count, bool),
        np.zeros(count, bool),
        np.arange(count),
        np.full(count, np.nan) if sites is None else sites.height_m,
        masts=count,
        cooperating=count,
        origin_m=0j if sites is None else sites.centre_m,
    )
