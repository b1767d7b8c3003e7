"""The starting point that all iterative methods share."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from jcran.compute import linalg
from jcran.model import fronthaul
from jcran.model.whitened import Design, Mode, Whitened, membership


def strongest_directions(problem: Whitened, streams: int) -> Complex[Array, "K M d"]:
    """Full power, split evenly over the strongest directions towards each user's cluster."""
    useful = (
        membership(problem).T
        & (problem.capacity_nats > 2 * fronthaul.least_load(problem.channel))[:, None]
    )
    channel = (
        problem.channel * jnp.where(useful, 1, 1e-3).astype(problem.channel.dtype)[:, None, None]
    )
    channel = channel.reshape(-1, *channel.shape[2:])
    _, directions = linalg.eigh(linalg.inner_by_user(channel, channel))
    return _part_twins(problem, directions[..., :streams] * streams**-0.5)


def _part_twins(problem: Whitened, beamformers: Complex[Array, "K M d"]) -> Complex[Array, "K M d"]:
    """Identical users that start alike stay on a saddle. The order puts them side by side."""
    channel = problem.channel
    apart = linalg.squared(jnp.diff(channel)).sum((0, 1, 2))
    twin = jnp.pad(apart < 1e-6 * linalg.squared(channel[..., 1:]).sum((0, 1, 2)), (1, 0))
    angles = jnp.arange(beamformers.size, dtype=apart.dtype).reshape(beamformers.shape)
    nudged = beamformers + 0.6 * beamformers[0].size ** -0.5 * jnp.exp(2.4j * angles**1.5)
    nudged *= 0.9 * lax.rsqrt(linalg.squared(nudged).sum((1, 2), keepdims=True))
    return jnp.where(twin[:, None, None], nudged, beamformers)


def uniform_quantizers(
    problem: Whitened, mode: Mode, beamformers: Complex[Array, "K M d"]
) -> Design:
    """Q = beta * noise at every BS, with each link exactly full."""
    if mode.compression is None:
        return Design(beamformers, None)
    stations, antennas = problem.channel.shape[:2]
    eye = jnp.broadcast_to(
        jnp.eye(antennas, dtype=beamformers.dtype), (stations, antennas, antennas)
    )
    targets = jnp.minimum(problem.capacity_nats, problem.ceiling_nats)
    return fronthaul.tighten(problem, mode, Design(beamformers, eye), targets)[0]


def initial_design(problem: Whitened, mode: Mode) -> Design:
    return uniform_quantizers(problem, mode, strongest_directions(problem, mode.streams))
