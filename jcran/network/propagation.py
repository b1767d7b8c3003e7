"""Path loss, antenna patterns and shadowing in a cellular network."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jcran.base.checks import Tensor
from jcran.network import wraparound
from jcran.network.drop import normal
from jcran.network.layout import Layout
from jcran.network.parameters import Generated, Network


def offsets(
    layout: Layout, users: Complex[Array, " K"], points: Complex[Tensor, " B"] | None = None
) -> Complex[Array, "K B"]:
    """The vectors from the nearest copy of each BS, or of each of `points`, to each user."""
    origins = jnp.asarray(layout.positions if points is None else points, users.dtype)
    return wraparound.shortest(users[:, None] - origins[None], layout.periods)


def rise_m(scenario: Generated, own_height_m: Float[Tensor, " B"]) -> Float[Array, " B"]:
    """How far each BS is above the users. A height of NaN stands for the scenario's."""
    own_height_m = jnp.asarray(own_height_m, float)
    height_m = jnp.where(jnp.isnan(own_height_m), scenario.bs_height_m, own_height_m)
    return height_m - scenario.user_height_m


def station_rise_m(network: Network, layout: Layout) -> Float[Array, " B"]:
    pico_m = jnp.nan if network.pico_height_m is None else network.pico_height_m
    return rise_m(network, jnp.where(layout.is_pico, pico_m, layout.height_m))


def off_boresight_rad(layout: Layout, offset: Complex[Array, "K B"]) -> Float[Array, "K B"]:
    boresight = jnp.exp(-1j * jnp.asarray(layout.boresight_rad, offset.real.dtype))[None]
    return jnp.angle(offset * boresight)


def mean_gain_db(
    network: Network, layout: Layout, users: Complex[Array, " K"]
) -> Float[Array, "K B"]:
    """Antenna gain less path loss."""
    offset = offsets(layout, users)
    rise = station_rise_m(network, layout)[None] / network.site_spacing_m
    decades = jnp.log10(jnp.hypot(jnp.abs(offset), rise) * network.site_spacing_m / 1000)
    macro = (
        network.antenna_gain_dbi
        - network.path_loss_at_1km_db
        - network.path_loss_db_per_decade * decades
    )
    off_axis = jnp.rad2deg(off_boresight_rad(layout, offset)) / network.beamwidth_deg
    pattern_db = jnp.minimum(12 * off_axis**2, network.front_to_back_db)
    macro -= jnp.where(layout.is_sector[None], pattern_db, 0)
    pico = network.pico_antenna_gain_dbi - network.pico_path_loss_at_1km_db
    return jnp.where(
        layout.is_pico[None], pico - network.pico_path_loss_db_per_decade * decades, macro
    )


def shadowing_db(key: Array, network: Network, layout: Layout, users: int) -> Float[Array, "K B"]:
    """Draw the shadowing: a part common to all of a user's links, and a part for each mast."""
    draws = normal(key, (users, layout.masts + 1))
    common, own = draws[:, -1:], draws[:, layout.mast]
    correlation = network.shadowing_correlation
    return network.shadowing_db * (jnp.sqrt(correlation) * common + jnp.sqrt(1 - correlation) * own)
