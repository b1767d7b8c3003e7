"""Random drops of a cell-free network: BSs and users anywhere in a square."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float, Int

from jcran.compute import linalg, roots
from jcran.network import propagation, wraparound
from jcran.network.drop import Drop, normal, uniform
from jcran.network.fading import Links, draw_channel
from jcran.network.layout import Layout
from jcran.network.parameters import CellFree


def generate(
    key: Array, scenario: CellFree, layout: Layout | None = None, draw: Int[Array, ""] | int = 0
) -> Drop:
    """Generate one drop. Without a layout, its BSs are placed at random too."""
    with jax.threefry_partitionable(False):
        station_key, user_key, shadow_key, fading_key = jax.random.split(key, 4)
        users = _scatter(user_key, scenario.users)
        stations = _scatter(station_key, scenario.stations) if layout is None else layout.positions
        offset_m = _offsets_m(scenario, jnp.asarray(stations, users.dtype), users)
        shadowing = _shadowing(shadow_key, scenario, users, len(offset_m))
        links = links_of(scenario, layout, offset_m, scenario.shadowing_db * shadowing)
        antennas = scenario.bs_antennas, scenario.user_antennas
        channel, prior = draw_channel(
            fading_key, draw, scenario, links, antennas, scenario.bandwidth_mhz
        )
    return Drop(
        channel,
        power_mw=jnp.asarray(scenario.power_mw),
        noise_mw=jnp.full(len(offset_m), scenario.noise_mw),
        serving=links.gain.argmax(0).astype(jnp.int32),
        closeness=-jnp.abs(offset_m).T,
        positions_m=users * scenario.side_m,
        prior=prior,
    )


def links_of(
    scenario: CellFree,
    layout: Layout | None,
    offset_m: Complex[Array, "L K"],
    shadowing_db: Float[Array, "L K"],
) -> Links:
    height_m = jnp.full(len(offset_m), jnp.nan) if layout is None else layout.height_m
    rise_m, ground_m = propagation.rise_m(scenario, height_m)[:, None], jnp.abs(offset_m)
    decades = jnp.log10(jnp.hypot(ground_m, rise_m) / 1000)
    loss_db = scenario.path_loss_at_1km_db + scenario.path_loss_db_per_decade * decades
    azimuth_rad = jnp.angle(offset_m) - (0 if layout is None else layout.boresight_rad[:, None])
    return Links(10 ** ((shadowing_db - loss_db) / 10), azimuth_rad, jnp.arctan2(rise_m, ground_m))


def _scatter(key: Array, count: int) -> Complex[Array, " n"]:
    return jax.lax.complex(*(uniform(key, (2, count)) - 0.5))


def _offsets_m(
    scenario: CellFree, origins: Complex[Array, " n"], users: Complex[Array, " K"]
) -> Complex[Array, "n K"]:
    periods = wraparound.OF_SQUARE if scenario.wraparound else None
    return scenario.side_m * wraparound.shortest(users[None] - origins[:, None], periods)


def _shadowing(
    key: Array, scenario: CellFree, users: Complex[Array, " K"], stations: int
) -> Float[Array, "L K"]:
    """Shadowing of unit variance: independent between BSs, correlated between nearby users."""
    apart_m = jnp.abs(_offsets_m(scenario, users, users))
    halvings = jnp.where(apart_m > 0, apart_m / scenario.shadowing_decorrelation_m, 0)
    root = roots.hermitian_root((2**-halvings).astype(users.dtype)).real
    # Wrapped distances can make a long correlation slightly indefinite, which the root rounds up.
    root /= jnp.sqrt(linalg.squared(root).sum(0, keepdims=True))
    return jnp.matmul(normal(key, (stations, len(users))), root, precision="highest")
