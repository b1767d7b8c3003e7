"""The starting points that the iterative methods share."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex

from jcran.compute import linalg
from jcran.compute.loops import select
from jcran.model.compressions import least_load
from jcran.model.fronthaul.vector import filled, of_full_rank
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened, within_power

_SILENT_SHARE = 1e-6  # of the rate that a user has at the usual start
_SAME, _TURN = 1e-4, 0.1  # BSs that differ by more than the first part by themselves


def useful_channel(problem: Whitened) -> Complex[Array, "LN M K"]:
    """The channel, made faint at dead links and outside each user's cluster."""
    useful = (
        problem.membership.T
        & (problem.fronthaul.capacities.links > 2 * least_load(problem.channel))[:, None]
    )
    channel = (
        problem.channel * jnp.where(useful, 1, 1e-3).astype(problem.channel.dtype)[:, None, None]
    )
    return linalg.materialize(channel.reshape(-1, *channel.shape[2:]))


def strongest_directions(problem: Whitened) -> Complex[Array, "K M d"]:
    """Full power, split evenly over the strongest directions towards each user's cluster."""
    channel = useful_channel(problem)
    _, directions = linalg.eigh(linalg.inner_by_user(channel, channel))
    return _break_user_symmetry(problem, directions[..., : problem.streams] * problem.streams**-0.5)


def isotropic(problem: Whitened) -> Complex[Array, "K M M"]:
    """Full power, split evenly over all of each user's antennas."""
    *_, antennas, users = problem.channel.shape
    root = jnp.eye(antennas, dtype=problem.channel.dtype) * antennas**-0.5
    return jnp.broadcast_to(root, (users, antennas, antennas))


def _break_user_symmetry(
    problem: Whitened, beamformers: Complex[Array, "K M d"]
) -> Complex[Array, "K M d"]:
    """Perturb the beam of each user whose channel equals its neighbour's, to leave the saddle."""
    channel = problem.channel
    apart = linalg.power_by_user(jnp.diff(channel))
    twin = jnp.pad(apart < 1e-6 * linalg.power_by_user(channel)[1:], (1, 0))
    angles = jnp.arange(beamformers.size, dtype=apart.dtype).reshape(beamformers.shape)
    nudged = beamformers + 0.6 * beamformers[0].size ** -0.5 * jnp.exp(2.4j * angles**1.5)
    nudged *= 0.9 * lax.rsqrt(linalg.squared(nudged).sum((1, 2), keepdims=True))
    return jnp.where(twin[:, None, None], nudged, beamformers)


def break_symmetry(problem: Whitened, matrices: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
    """Turn the quantizer of each BS that hears the same as an earlier one.

    Such BSs would otherwise go on sending the same directions, which is a saddle. They are known
    by sums that do not change when antennas are rotated or users are permuted.
    """
    power = linalg.squared(problem.channel).sum((1, 2))
    sums = jnp.stack([power.sum(1), jnp.sqrt(power).sum(1)])
    twin = jnp.tril((jnp.abs(sums[:, None] - sums[..., None]) < _SAME * sums[:, None]).all(0), -1)
    angles = np.arange(matrices.size).reshape(matrices.shape) ** 1.5
    turn = jnp.asarray(_TURN * np.exp(2.4j * angles) / matrices.shape[-1] ** 0.5, matrices.dtype)
    return jnp.where(twin.any(1)[:, None, None], matrices + linalg.matmul(turn, matrices), matrices)


def uniform_quantizers(problem: Whitened, beamformers: Complex[Array, "K M d"]) -> Design:
    """Q = beta * noise at every BS, with each link exactly full."""
    return filled(problem, white_quantizers(problem, beamformers))


def unscaled_design(problem: Whitened, beamformers: Complex[Array, "K M d"]) -> Design:
    """A start that accelerated SCA, which fills the links itself, turns into uniform quantizers."""
    if problem.fronthaul.has_separate_limits:
        return white_quantizers(problem, beamformers)
    return uniform_quantizers(problem, beamformers)


def white_quantizers(problem: Whitened, beamformers: Complex[Array, "K M d"]) -> Design:
    """Q = noise at every BS, whatever load that gives."""
    white = problem.noise_under(beamformers).from_white(problem.identity_quantizers)
    return Design(beamformers, white)


def initial_design(problem: Whitened) -> Design:
    beamformers, quantizers = white_quantizers(problem, strongest_directions(problem))
    return filled(problem, Design(beamformers, break_symmetry(problem, quantizers)))


def repaired(problem: Whitened, design: Design) -> Design:
    """A given design, scaled down to its limits, with quantizers that the methods can move."""
    design = Design(within_power(design.beamformers), of_full_rank(design.quantizers))
    design = problem.allotted(design, decorrelated=False).each(_within_links, design)
    return _serving_all(problem, design) if problem.utility.fair else design


def _within_links(problem: Whitened, design: Design) -> Design:
    links = problem.fronthaul
    loads = links.loads(problem, problem.forward(design, decorrelated=False))
    targets = links.compression.fit_loads(
        jnp.maximum(loads, least_load(loads)), links.capacities, False
    )
    return links.scale_to_capacity(problem, design, targets)[0]


def _serving_all(problem: Whitened, design: Design) -> Design:
    """The design, or the usual start if it leaves a user silent, whom no ascent would wake."""

    def rates(flat: Whitened, own: Design) -> Array:
        return receive(flat, flat.forward(own).signal).rates_nats

    usual = problem.each(initial_design)
    given, least = (problem.mean(problem.each(rates, each)) for each in (design, usual))
    return select(((given > _SILENT_SHARE * least) | (problem.weights == 0)).all(), design, usual)
