"""Random drops of a cellular network: key -> users, channels and noise."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute.indexing import set_at
from jcran.network import propagation
from jcran.network.drop import Drop, uniform
from jcran.network.fading import Links, draw_channel
from jcran.network.layout import Layout, place
from jcran.network.parameters import Network

_MAX_ROUNDS = 2000


class Users(NamedTuple):
    """The users of all B cells, cooperating or not."""

    positions: Complex[Array, "B U"]
    gain_db: Float[Array, "B U B"]
    counts: Int[Array, " B"]


def _scatter(
    key: Array, network: Network, layout: Layout, count: int
) -> tuple[Complex[Array, " K"], Bool[Array, " K"]]:
    """Points uniform over each site's area, and whether a user may stand there.

    That area is its hexagon. For a site from a file, it is the part of the disc around such a
    hexagon that no other site is nearer to.
    """
    site, rhombus, a, b = uniform(key, (4, count))
    site = (site * len(layout.sites)).astype(jnp.int32)
    least = jnp.where(
        layout.is_pico, network.pico_min_distance_spacings, network.min_distance_spacings
    )
    if layout.spacings is None:
        corner = jnp.exp(1j * (math.pi / 6 + 2 * math.pi / 3 * jnp.floor(3 * rhombus)))
        positions = corner / math.sqrt(3) * (a + b * complex(-0.5, math.sqrt(0.75)))
    else:
        spacings = jnp.asarray(layout.spacings)
        positions = spacings[site] * jnp.sqrt(a / 3) * jnp.exp(2j * math.pi * b)
        least *= spacings[layout.mast]
    positions += jnp.asarray(layout.sites, positions.dtype)[site]
    distance = jnp.abs(propagation.offsets(layout, positions))
    allowed = (distance >= least[None]).all(1)
    if layout.spacings is not None:
        allowed &= jnp.asarray(layout.mast)[distance.argmin(1)] == site
    return positions, allowed


def _serving_cells(layout: Layout, gain_db: Float[Array, "K B"]) -> Int[Array, " K"]:
    """Each user's strongest cell.

    An omnidirectional cell would outdo the sectors of its own mast in every direction. So on such
    a mast, half of the users may join only that cell, and the other half only the sectors.
    """
    if layout.spacings is not None:
        same_mast = layout.mast[:, None] == layout.mast[None]
        mixed = (same_mast & (layout.is_sector[:, None] != layout.is_sector[None])).any(1)
        odd = jnp.arange(len(gain_db))[:, None] % 2 == 1
        gain_db = jnp.where(mixed[None] & (odd == layout.is_sector[None]), -jnp.inf, gain_db)
    return jnp.argmax(gain_db, axis=1)


def place_users(key: Array, network: Network, layout: Layout) -> Users:
    """Scatter users until every cell has its share, turning away those of full cells."""
    cells, quota = len(layout.positions), network.users_per_cell
    count = cells * (quota + 4)

    def admit(state: tuple[Array, Users]) -> tuple[Array, Users]:
        round_, users = state
        place_key, shadow_key = jax.random.split(jax.random.fold_in(key, round_))
        positions, allowed = _scatter(place_key, network, layout, count)
        mean = propagation.mean_gain_db(network, layout, positions)
        gain = mean + propagation.shadowing_db(shadow_key, network, layout, count)
        cell = _serving_cells(layout, gain if network.association == "strongest" else mean)
        joins = ((cell[:, None] == jnp.arange(cells)[None]) & allowed[:, None]).astype(jnp.int32)
        queue = jnp.take_along_axis(jnp.cumsum(joins, 0), cell[:, None], 1)[:, 0]
        position_in_cell = jnp.where(allowed, users.counts[cell] + queue - 1, quota)
        return round_ + 1, Users(
            set_at(users.positions, (cell, position_in_cell), positions),
            users.gain_db.at[cell, position_in_cell].set(gain, mode="drop"),
            users.counts + joins.sum(0, dtype=jnp.int32),
        )

    # A place that is never filled stays NaN, so its drop is counted as failed.
    empty = Users(
        jnp.zeros((cells, quota), complex),
        jnp.full((cells, quota, cells), jnp.nan, float),
        jnp.zeros(cells, jnp.int32),
    )
    return lax.while_loop(
        lambda state: (state[1].counts < quota).any() & (state[0] < _MAX_ROUNDS),
        admit,
        (jnp.int32(0), empty),
    )[1]


def generate(
    key: Array, network: Network, layout: Layout | None = None, draw: Int[Array, ""] | int = 0
) -> Drop:
    """One drop, in the precision that JAX is set to. Users are listed cell by cell."""
    layout = layout or place(network)
    stations = layout.cooperating
    users = stations * network.users_per_cell
    # The other counter layout is built from 64-bit integers.
    with jax.threefry_partitionable(False):
        user_key, fading_key = jax.random.split(key)
        placed = place_users(user_key, network, layout)
        gain = 10 ** (placed.gain_db[:, :, :stations] / 10)
        positions = placed.positions[:stations].ravel()
        offset = propagation.offsets(layout, positions)
        rise_m = propagation.station_rise_m(network, layout)[None]
        links = Links(
            gain[:stations].reshape(users, stations).T,
            propagation.off_boresight_rad(layout, offset).T[:stations],
            jnp.arctan2(rise_m, jnp.abs(offset) * network.site_spacing_m).T[:stations],
        )
        antennas = network.bs_antennas, network.user_antennas
        channel, prior = draw_channel(
            fading_key, draw, network, links, antennas, network.bandwidth_mhz
        )
    outside = network.outside_users_per_cell * network.power_mw * gain[stations:].mean(1).sum(0)
    sent_dbm = jnp.where(layout.is_pico[stations:], network.pico_power_dbm, network.bs_power_dbm)
    heard_mw = 10 ** ((placed.gain_db[:stations, :, stations:] + sent_dbm[None, None]) / 10)
    return Drop(
        channel,
        power_mw=jnp.asarray(network.power_mw),
        noise_mw=network.noise_mw + outside,
        serving=jnp.arange(users, dtype=jnp.int32) // network.users_per_cell,
        closeness=-jnp.abs(propagation.offsets(layout, positions, layout.centres[:stations])),
        positions_m=positions * network.site_spacing_m,
        prior=prior,
        interference_mw=jnp.minimum(network.outside_users_per_cell, 1) * heard_mw.sum(2).ravel(),
    )
