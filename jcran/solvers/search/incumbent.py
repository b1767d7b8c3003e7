"""The design that exchanges start from, and the SINR that it leaves room for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float, Int

from jcran.compute import linalg, roots
from jcran.compute.indexing import set_at
from jcran.compute.linalg import adjoint, contract, matmul, squared
from jcran.model.clusters import antenna_rows, in_cluster
from jcran.model.noise import EstimationError, filter_gains
from jcran.model.receivers import few_users
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened, transmit_power
from jcran.solvers import surrogate


class ErrorCosts(NamedTuple):
    """What a user's estimation error costs at a design, for each unit of its power.

    The filters are held, so these are exact at the margin. An exchange takes each inside a
    logarithm, as it would be for an error that the filter cannot avoid.

    Attributes:
        power: Each user's now.
        rates: In the rate of each user of the working set.
        loads: In each link's load.
        own: Over the rest of its noise, if the user took each place in the working set.
    """

    power: Float[Array, " K"]
    rates: Float[Array, "W K"]
    loads: Float[Array, "L K"] | None
    own: Float[Array, "W K"]


class Incumbent(NamedTuple):
    """A design on the working set `users`, as the central processor gets it.

    Attributes:
        channel: Every user's, after the quantizers.
        whiteners: Of all that is forwarded: one for each user's cluster, or one for all users.
        rows: The antennas of each user's cluster.
        link_whitener: The inverse of the compression's root.
    """

    users: Int[Array, " W"]
    signal: Complex[Array, "LN d W"]
    filters: Complex[Array, "LN W d"]
    rates_nats: Float[Array, " W"]
    channel: Complex[Array, "LN M K"]
    whiteners: Complex[Array, "#K r cN"]
    rows: Int[Array, "K cN"] | None
    link_whitener: Array | None
    prices: Float[Array, " L"] | None
    error: ErrorCosts | None = None


def incumbent(problem: Whitened, design: Design, users: Int[Array, " W"]) -> Incumbent:
    active = problem.of_users(users)
    forwarded = active.forward(design._replace(beamformers=design.beamformers[users]))
    reception = receive(active, forwarded.signal)
    channel = contract("lpn,lnmk->lpmk", forwarded.gain, problem.channel)
    link_whitener, prices = None, None
    if problem.fronthaul.quantizes:
        link_whitener = linalg.invert_lower(active.link_root(forwarded.signal))
        prices = surrogate.build_links(active, forwarded, reception).prices
    channel, signal, filters = (
        array.reshape(-1, *array.shape[2:])
        for array in (channel, forwarded.signal, reception.filters)
    )
    rows = None
    if problem.members is not None:
        rows = antenna_rows(problem.members, problem.channel.shape[1])
    whiteners = _whiteners(rows, signal.reshape(len(signal), -1), channel.reshape(len(signal), -1))
    now = Incumbent(
        users,
        signal.swapaxes(1, 2),
        filters,
        reception.rates_nats,
        channel,
        whiteners,
        rows,
        link_whitener,
        prices,
    )
    if not isinstance(problem.noise, EstimationError):
        return now
    error = problem.noise.after(forwarded.gain)
    return now._replace(error=_error_costs(now, error, transmit_power(design.beamformers)))


def _error_costs(now: Incumbent, error: EstimationError, power: Float[Array, " K"]) -> ErrorCosts:
    """The costs of an error that has passed the quantizers."""
    (white, freed), antennas = _resolved(now), error.covariances.shape[:2]
    own, newcomers = (
        each.reshape(*antennas, *each.shape[1:])
        for each in (now.filters, _filters_of_newcomers(now, white))
    )
    rates = error.costs(filter_gains(own))
    gains = linalg.pack(contract("lpmk,lqmk->lpqk", newcomers, newcomers.conj()))
    passed = jnp.maximum((gains * error.covariances).sum((0, 1, 2)), 0)[None] + rates * freed
    sinr = squared(white).sum((0, 1))[None] + freed
    loads = None if now.link_whitener is None else error.load_costs(now.link_whitener)
    return ErrorCosts(power, rates, loads, passed / (sinr + jnp.finfo(sinr.dtype).tiny))


def _whiteners(
    rows: Int[Array, "K cN"] | None, signal: Complex[Array, "LN q"], channel: Complex[Array, "LN p"]
) -> Complex[Array, "#K r cN"]:
    """Each cluster's whitener. With few users it covers only the span of the channels."""
    signal = in_clusters(rows, signal)
    if not few_users.applies(channel.shape[1], signal.shape[1]):
        return linalg.invert_lower(roots.covariance_root(signal))
    faint = linalg.by_precision(channel, 1e-5, 1e-2)  # a weaker direction is left out of the span
    basis = few_users.whitened_streams(adjoint(in_clusters(rows, channel)) / faint)[0]
    return matmul(linalg.invert_lower(roots.covariance_root(matmul(basis, signal))), basis)


def best_sinr(now: Incumbent) -> Float[Array, "W K"]:
    """About the most that each user could reach with a linear filter, in each user's place."""
    white, freed = _resolved(now)
    sinr = squared(white).sum((0, 1))[None] + freed
    return sinr if now.error is None else sinr / (1 + now.error.own)


def _resolved(now: Incumbent) -> tuple[Complex[Array, "r M K"], Float[Array, "W K"]]:
    """Each user's whitened channel, and the SINR that each user's leaving would add to its own."""
    (rows, streams, room), users = now.signal.shape, now.channel.shape[-1]
    signal = matmul(now.whiteners, in_clusters(now.rows, now.signal.reshape(rows, -1)))
    channel = whitened_for(now, jnp.arange(users), now.channel)
    if now.rows is None:
        freed = matmul(adjoint(signal[0]), channel.reshape(len(channel), -1)).reshape(
            -1, *channel.shape[1:]
        )
    else:
        freed = contract("kcw,cmk->wmk", signal.conj(), channel)
    error = jnp.maximum(1 - squared(signal).sum(1).T, jnp.finfo(signal.dtype).eps)
    return channel, (squared(freed).sum(1) / error).reshape(streams, room, users).sum(0)


def _filters_of_newcomers(
    now: Incumbent, white: Complex[Array, "r M K"]
) -> Complex[Array, "LN M K"]:
    """S^-1 H_k, which is zero outside user k's cluster."""
    if now.rows is None:
        return matmul(adjoint(now.whiteners[0]), white.reshape(len(white), -1)).reshape(
            now.channel.shape
        )
    own = matmul(adjoint(now.whiteners), white.transpose(2, 0, 1))
    places = now.rows, jnp.arange(len(own))[:, None]
    return set_at(jnp.zeros_like(now.channel.swapaxes(1, 2)), places, own).swapaxes(1, 2)


def in_clusters(
    rows: Int[Array, "k cN"] | None, columns: Complex[Array, "LN q"]
) -> Complex[Array, "#k cN q"]:
    return columns[None] if rows is None else columns.at[rows].get(mode="fill", fill_value=0)


def whitened_for(
    now: Incumbent, users: Int[Array, " n"], vectors: Complex[Array, "LN p n"]
) -> Complex[Array, "r p n"]:
    """Each of the vectors as its own user's cluster gets it."""
    if now.rows is None:
        return matmul(now.whiteners[0], vectors.reshape(len(vectors), -1)).reshape(
            -1, *vectors.shape[1:]
        )
    own = in_cluster(vectors.swapaxes(1, 2), now.rows[users])
    return matmul(now.whiteners[users], own).transpose(1, 2, 0)
