"""The convex model of the problem around a design.

The receiver decides the objective and the compression decides the constraints. Quantization
noise is measured after the current A, so the current Q is the identity, whatever its true scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, inner_by_user, matmul
from jcran.model import fronthaul, receivers
from jcran.model.forwarding import Forwarded
from jcran.model.receivers import Reception, block_size, disturbs, in_blocks
from jcran.model.whitened import Mode, Whitened


class Links(NamedTuple):
    """The objective's term sum_m Tr(D_m Q_m), and an upper bound on each link's load:

        sum_k Tr(V_k^H G_lk V_k) + sum_m Tr(S_lm Q_m) - log |Q_l| + offset_l

    `noise_cost` is D, `signal_load` is G packed, `own_load` is S_ll, and `noise_load` is all of S,
    or None where S_ll is all there is. `prices` solves stationarity along the scale of each Q_l.
    """

    noise_cost: Complex[Array, "L N N"]
    signal_load: Float[Array, "L M M K"]
    own_load: Complex[Array, "L N N"]
    noise_load: Complex[Array, "L L N N"] | None
    offset: Float[Array, " L"]
    prices: Float[Array, " L"]


class Surrogate(NamedTuple):
    """`leakage` is the part of A_k owed to other users, and `own` is H_k^H Z_k."""

    leakage: Complex[Array, "K M M"]
    own: Complex[Array, "K M d"]
    root: Complex[Array, "K d d"]
    inverse_root: Complex[Array, "K d d"]
    links: Links | None


def build(problem: Whitened, mode: Mode, forwarded: Forwarded, reception: Reception) -> Surrogate:
    filters, links = reception.filters, None
    if forwarded.gain is not None:
        filters = contract("lpn,lpkd->lnkd", forwarded.gain.conj(), filters)
        links = build_links(problem, mode, forwarded, reception)
    leaked, own = leakage(problem, mode, filters), _own(problem, filters)
    return Surrogate(leaked, own, reception.root, reception.inverse_root, links)


def quadratic(
    surrogate: Surrogate, weights: Float[Array, " K"], bold: Array | bool = False
) -> tuple[Complex[Array, "K M M"], Complex[Array, "K M d"]]:
    """A_k and B_k of the objective sum_k Tr(V_k^H A_k V_k) - 2 Re Tr(B_k^H V_k).

    WMMSE overstates the curvature of a user's own rate by the factor W_k = 1 + SINR, which is why
    it crawls at high SNR. `bold` divides that out: the gradient stays, but it is no longer a bound.
    """
    own, inverse = surrogate.own, surrogate.inverse_root
    stiffness = jnp.where(bold, linalg.gram(inverse), linalg.identity_like(inverse))
    weighted = weights[:, None, None] * own
    curvature = surrogate.leakage + matmul(matmul(weighted, stiffness), adjoint(own))
    return curvature, matmul(
        weighted, inverse + matmul(stiffness, adjoint(surrogate.root) - inverse)
    )


def _own(problem: Whitened, filters: Complex[Array, "L N K d"]) -> Complex[Array, "K M d"]:
    channel = problem.channel.reshape(-1, *problem.channel.shape[2:])
    return inner_by_user(
        channel, filters.reshape(len(channel), channel.shape[-1], -1).swapaxes(1, 2)
    )


def leakage(
    problem: Whitened, mode: Mode, filters: Complex[Array, "L N K d"]
) -> Complex[Array, "K M M"]:
    """The sum of weight_j H_k^H Z_j Z_j^H H_k over the other users j that user k disturbs."""
    *_, antennas, users = problem.channel.shape
    streams = filters.shape[-1]
    channel = problem.channel.reshape(-1, antennas, users)
    rows = len(channel)
    own = _own(problem, filters)
    filters = filters.reshape(rows, users, streams) * jnp.sqrt(problem.weights)[None, :, None]
    columns, flat = filters.reshape(rows, -1), channel.reshape(rows, -1)
    if users * streams <= 2 * rows or linalg.is_single(channel):
        heard = matmul(adjoint(columns), flat).reshape(-1, antennas, users)
        heard = jnp.where(disturbs(problem, mode).repeat(streams, 0)[:, None], heard, 0)
        return inner_by_user(heard, heard)
    # With many users, going through sum_j Z_j Z_j^H keeps the cost linear in K.
    if mode.receiver == "sic" and problem.members is None:
        return _successive_leakage(channel, filters)
    everyone = inner_by_user(channel, matmul(linalg.gram(columns), flat).reshape(channel.shape))
    if mode.receiver == "mmse":
        return everyone - problem.weights[:, None, None] * linalg.gram(own)
    cluster = receivers.cluster_rows(problem)
    spared = receivers.masked_sum(
        ~disturbs(problem, mode).T, linalg.gram(receivers.in_cluster(filters, cluster))
    )
    local = receivers.in_cluster(channel.swapaxes(1, 2), cluster)
    return everyone - matmul(adjoint(local), matmul(spared, local))


def _successive_leakage(
    channel: Complex[Array, "n M K"], filters: Complex[Array, "n K d"]
) -> Complex[Array, "K M M"]:
    """A running sum covers the earlier blocks of users, and a mask the earlier users of a block."""
    (rows, antennas, users), streams = channel.shape, filters.shape[-1]
    size = block_size(users, streams)
    earlier = (jnp.arange(size).repeat(streams)[:, None] < jnp.arange(size)[None])[:, None]

    def add_block(total: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, channel = block[0].reshape(rows, -1), block[1].swapaxes(1, 2)
        both = matmul(jnp.concatenate([total, adjoint(columns)]), channel.reshape(rows, -1))
        both = both.reshape(-1, antennas, size)
        heard = jnp.where(earlier, both[rows:], 0)
        return total + linalg.gram(columns), inner_by_user(channel, both[:rows]) + inner_by_user(
            heard, heard
        )

    blocks = in_blocks(filters, size), in_blocks(channel.swapaxes(1, 2), size)
    _, leaked = lax.scan(add_block, jnp.zeros((rows, rows), channel.dtype), blocks)
    return leaked.reshape(-1, antennas, antennas)[:users]


def build_links(problem: Whitened, mode: Mode, forwarded: Forwarded, reception: Reception) -> Links:
    """Bound each load by the tangent of its (conditional) log-determinant."""
    assert forwarded.whitener is not None and forwarded.gain is not None
    stations, antennas = problem.channel.shape[:2]
    weighted = reception.filters * jnp.sqrt(problem.weights)[None, None, :, None]
    cost = linalg.gram(weighted.reshape(stations, antennas, -1))
    cost = matmul(adjoint(forwarded.whitener), matmul(cost, forwarded.whitener))
    root = fronthaul.link_root(problem, mode, forwarded.signal)
    inverse = linalg.invert_lower(root)
    least = fronthaul.least_load(cost) / 2
    if mode.side_information:
        inverse = inverse.reshape(stations, antennas, stations, antennas)
        on_noise = contract("lpmq,mqn->lmpn", inverse, forwarded.whitener)
        on_signal = contract("lpmq,mqn->lpmn", inverse, forwarded.gain)
        flat = problem.channel.reshape(stations * antennas, -1)
        seen = matmul(on_signal.reshape(len(flat), -1), flat).reshape(problem.channel.shape)
        noise_load = linalg.gram(adjoint(on_noise))
        own_load = noise_load[jnp.arange(stations), jnp.arange(stations)]
        # Entry (l, m) is the rise of load l when Q_m shrinks by one neper.
        slopes = antennas * jnp.eye(stations, dtype=cost.real.dtype) - linalg.trace(noise_load)
        slopes = jnp.where(jnp.eye(stations, dtype=bool), jnp.maximum(slopes, least), slopes)
        prices = lax.linalg.triangular_solve(slopes, linalg.trace(cost)[None], lower=True)[0]
    else:
        on_signal = matmul(inverse, forwarded.gain)
        seen = contract("lpn,lnmk->lpmk", on_signal, problem.channel)
        noise_load, own_load = None, linalg.gram(adjoint(matmul(inverse, forwarded.whitener)))
        prices = linalg.trace(cost) / jnp.maximum(antennas - linalg.trace(own_load), least)
    thermal = linalg.squared(on_signal).reshape(stations, -1).sum(-1)
    offset = fronthaul.loads_from_root(forwarded, root) + thermal - antennas
    signal_load = linalg.pack(contract("lpak,lpbk->labk", seen.conj(), seen))
    return Links(cost, signal_load, own_load, noise_load, offset, prices)
