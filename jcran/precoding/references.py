"""The downlink's usual precoders, with white quantization noise. Each is given its best scaling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import contract, squared
from jcran.precoding.model import Design, Whitened

# Multiples of the regulariser that would be best under a limit on the total power, and no links.
REGULARISERS = tuple(4.0**power for power in range(-1, 9))


def _directions(channel: Complex[Array, "K M L N"], problem: Whitened) -> Complex[Array, "L N Kd"]:
    """H_k v for each user's strongest receive directions v. Users without a weight have none."""
    users, antennas, *sent = channel.shape
    _, vectors = linalg.eigh(linalg.gram(channel.reshape(users, antennas, -1)))
    vectors = vectors[..., : problem.streams] * (problem.weights > 0)[:, None, None]
    return contract("kmln,kmd->lnkd", channel.conj(), vectors).reshape(*sent, -1)


def _of_unit_power(precoders: Complex[Array, "L N Kd"]) -> Complex[Array, "L N Kd"]:
    """Each stream gets the same power."""
    size = jnp.abs(precoders).max((0, 1), keepdims=True)
    precoders /= jnp.where(size > 0, size, 1)
    return precoders * lax.rsqrt(squared(precoders).sum((0, 1), keepdims=True) + (size == 0))


def _inverted(
    cost: Complex[Array, "*batch n n"],
    regulariser: Float[Array, ""],
    directions: Complex[Array, "*batch n Kd"],
) -> Complex[Array, "*batch n Kd"]:
    rounding = 8 * jnp.finfo(cost.dtype).eps * linalg.trace(cost)
    root = linalg.cholesky(linalg.plus_identity(cost, regulariser + rounding))
    return linalg.solve_cholesky(root, directions)


def with_white_noise(problem: Whitened, precoders: Complex[Array, "L N Kd"]) -> Design:
    """Each link filled, and all BSs scaled alike until one is at its limit."""
    strongest = jnp.abs(precoders).max()
    precoders /= jnp.where(strongest > 0, strongest, 1)
    design = problem.filled(Design(precoders, linalg.identity_like(linalg.gram(precoders))))
    return design.scaled(jnp.full_like(design.power, lax.rsqrt(design.power.max())))


def _best(
    make: Callable[[Array], Design], score: Callable[[Design], Array], values: Array
) -> Design:
    def scored(value: Array) -> tuple[Design, Array]:
        return (design := make(value)), score(design)

    designs, scores = lax.map(scored, values)
    return jax.tree.map(lambda leaf: leaf[jnp.nan_to_num(scores, nan=-1).argmax()], designs)


def zero_forcing(problem: Whitened, regularisers: tuple[float, ...] = REGULARISERS) -> Design:
    """Regularised zero-forcing, or with an infinite regulariser, maximum ratio.

    The best regulariser is taken. The BSs are scaled alike, or each to its limit if that is better.
    """
    directions = _directions(problem.channel, problem)
    stations, _, columns = directions.shape

    def make(choice: Float[Array, " 2"]) -> Design:
        rows, regulariser = directions.reshape(-1, columns), choice[0] * columns / stations
        rows = jnp.where(
            jnp.isinf(regulariser), rows, _inverted(linalg.gram(rows), regulariser, rows)
        )
        design = with_white_noise(problem, _of_unit_power(rows.reshape(directions.shape)))
        return design.scaled(
            jnp.where((choice[1] > 0) & design.precoders.any((1, 2)), lax.rsqrt(design.power), 1)
        )

    choices = [(regulariser, alone) for regulariser in regularisers for alone in (0, 1)]
    return _best(
        make,
        lambda each: problem.objective(problem.receive(each).rates_nats),
        jnp.array(choices, problem.weights.dtype),
    )


def without_cooperation(problem: Whitened) -> tuple[Design, Float[Array, " K"], Float[Array, " L"]]:
    """Each BS gets the bits of the users who hear it best. Returns the design, rates and loads.

    It sends at full power, by regularised zero-forcing against all users. The users of an
    overloaded link are slowed in proportion.
    """
    snr = squared(problem.channel).sum((1, 3))
    serves: Bool[Array, "K L"] = snr.argmax(1)[:, None] == jnp.arange(snr.shape[1])[None]
    directions = _directions(problem.channel * serves[:, None, :, None], problem)
    antennas, columns = directions.shape[1:]
    everyone = problem.channel.conj().transpose(2, 3, 0, 1).reshape(len(directions), antennas, -1)
    cost = linalg.gram(
        everyone * (problem.weights > 0).repeat(problem.channel.shape[1])[None, None]
    )

    def make(regulariser: Float[Array, ""]) -> Design:
        precoders = _of_unit_power(_inverted(cost, regulariser * columns / len(cost), directions))
        design = Design(precoders, jnp.zeros_like(cost))
        return design.scaled(lax.rsqrt(jnp.maximum(design.power, 1)))

    def carried(design: Design) -> tuple[Array, Array]:
        rates = problem.receive(design).rates_nats
        loads = rates @ serves
        shares = jnp.where(loads > problem.capacity_nats, problem.capacity_nats / loads, 1)
        return rates * (serves @ shares), loads * shares

    design = _best(
        make, lambda each: problem.objective(carried(each)[0]), jnp.array(REGULARISERS, snr.dtype)
    )
    return design, *carried(design)
